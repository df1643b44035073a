"""Writing a stage's arrays afresh, with another tile or more axes, so that no kill loses a cell.

Object stores cannot rename. So the new arrays are written aside, and the record is pointed at them.
Then they are copied over the old ones, and the record is pointed back. At every moment the record
names a whole copy, and the next run finishes a move that was cut short.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sweepfarm.farm._cells.axes import Axis, Mask
from sweepfarm.farm._cells.limits import check_bytes
from sweepfarm.farm._cells.outputs import PENDING, STATUS
from sweepfarm.farm._storage.layout import Layout
from sweepfarm.farm._storage.left_out import read_left_out
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.survey import Survey, take_inventories
from sweepfarm.farm._storage.tiles import ASIDE, Tiles

_MOST_WASTE = 2  # The ratio to a fresh store's chunks beyond which a stage is rewritten.
_QUICKLY_COPIED = 2**30


def with_axes(stage: Stage, axes: dict[str, Axis]) -> Stage:
    """`stage` among further `axes` of one label each. It can be read at once; `widen` stores it."""
    shape = tuple(map(len, axes.values()))
    steps = dict(zip(stage.axes, stage.layout.tile or stage.layout.shape, strict=True))
    written = [name for at, name in enumerate(stage.axes) if at not in stage.layout.unwritten]
    layout = replace(
        stage.layout,
        shape=shape,
        coordinates=frozenset(key for axis in axes.values() for key in axis.coordinates),
        tile=None if stage.layout.tile is None else tuple(steps.get(name, 1) for name in axes),
        unwritten=tuple(at for at, name in enumerate(axes) if name not in written),
    )
    return replace(stage, axes=axes, layout=layout)


def left_out_cells(stage: Stage) -> Mask:
    """As `read_left_out`, also of a stage that has yet to be widened."""
    layout = stage.layout
    shape = tuple(size for at, size in enumerate(layout.shape) if at not in layout.unwritten)
    mask = read_left_out(replace(stage, layout=replace(layout, shape=shape)))
    return np.broadcast_to(mask, shape).reshape(layout.shape)


def move_left_out(stage: Stage, mask: Mask) -> None:
    """Put the same cells on another grid, for the next commit."""
    if stage.left_out is not None:
        arrays = {"bits": np.packbits(mask), "shape": np.array(mask.shape, dtype=int)}
        stage.left_out = stage.store.put_arrays(stage.store.get_arrays(stage.left_out) | arrays)


def widen(stage: Stage) -> None:
    """Give its arrays the axes that `with_axes` added."""
    move_left_out(stage, left_out_cells(stage))
    if stage.layout.tile is None:
        stage.layout = replace(stage.layout, unwritten=())
        stage.save()
    else:
        _rewrite(stage, stage.tiles, stage.layout)


def save_grown(stage: Stage, before: Tiles) -> None:
    """Save a stage that has grown from `before`, with another tile if it has outgrown its own."""
    layout, cells = stage.layout, math.prod(before.layout.shape)
    if layout.tile is None or layout.shape == before.layout.shape:
        return stage.save()
    has_doubled = math.prod(layout.shape) >= 2 * cells
    stage.is_pilot = has_doubled and bool(layout.dimensions)
    is_wasteful = layout.tile_count > _MOST_WASTE * layout.tiled(list(stage.axes)).tile_count
    if is_wasteful and (has_doubled or cells * layout.bytes_per_cell < _QUICKLY_COPIED):
        return _rewrite(stage, before, layout)
    return stage.save()


def make_room(stage: Stage, layout: Layout) -> None:
    """Adopt new outputs. A pilot's tile does not suit cells that are far larger than its own."""
    is_pilot, stage.is_pilot = stage.is_pilot, False
    if is_pilot and layout.bytes_per_cell > _MOST_WASTE * stage.layout.bytes_per_cell:
        check_bytes(math.prod(layout.shape) * layout.bytes_per_cell)
        _rewrite(stage, stage.tiles, layout)
    elif layout is not stage.layout:
        stage.adopt(layout)


def _rewrite(stage: Stage, source: Tiles, layout: Layout) -> None:
    """The cells of `source` are a corner of `layout`. `stage` changes only once they are safe."""
    layout = replace(layout.tiled(list(stage.axes)), moves=layout.moves + 1, unwritten=())
    new = replace(stage, layout=layout)
    stage.store.folder.delete(new.tiles.folder)
    new.make_arrays()
    corner = replace(layout, shape=source.layout.shape)
    boxes = [corner.box(tile) for tile, _ in corner.tiles(np.asarray(source.status() != PENDING))]

    def copy(name: str) -> None:
        for box in boxes:
            new.tiles.put(name, box, source.read(name, box))

    source.for_each(copy, [STATUS, *source.layout.variables])
    Survey(new.tiles).take_inventories(afresh=True)
    new.commit()
    stage.layout = layout
    _move_back(stage)


def _move_back(stage: Stage) -> None:
    folder, aside = stage.store.folder, stage.tiles.folder
    # Without its zarr.json, other zarr readers do not take a part of the group for all of it.
    folder.delete(f"{stage.name}/zarr.json")
    folder.delete(stage.name)
    folder.copy(aside, stage.name, last="zarr.json")
    home = replace(stage, layout=replace(stage.layout, moves=stage.layout.moves + 1))
    home.commit()
    stage.layout = home.layout
    folder.delete(aside)


def finish_moves(store: Store, stages: Iterable[Stage]) -> None:
    """Those that a kill cut short. Then every tile is given its inventory, if it has none."""
    for stage in stages:
        if stage.layout.is_aside:
            _move_back(stage)
        take_inventories(stage)
    store.folder.delete(ASIDE)

"""Cells that the latest job leaves out: neither failed nor pending.

Those without a result have the status `LEFT_OUT`. One that was done before it was left out keeps
its status and values, and the stage's mask hides it from that job's results and gathers.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm.farm._cells.axes import Mask, as_labels
from sweepfarm.farm._cells.outputs import LEFT_OUT, PENDING, STATUS
from sweepfarm.farm._storage.stage import Stage

if TYPE_CHECKING:
    import xarray as xr


def read_left_out(stage: Stage) -> Mask:
    """The mask over the stage's grid, or a scalar False."""
    if stage.left_out is None:
        return np.asarray(False)
    arrays, grid = stage.store.get_arrays(stage.left_out), stage.layout.shape
    shape = tuple(arrays["shape"].tolist())
    mask = np.unpackbits(arrays["bits"], count=math.prod(shape)).view(bool).reshape(shape)
    mask = mask.reshape(shape + (1,) * (len(grid) - len(shape)))
    room = [(0, now - then) for now, then in zip(grid, mask.shape, strict=True)]
    return np.pad(mask, room) if mask.shape != grid else mask


def count_left_out(stage: Stage) -> int:
    """Among the cells that the latest job lists."""
    return 0 if stage.left_out is None else int(stage.store.get_arrays(stage.left_out)["listed"])


def write_left_out(stage: Stage, mask: Mask, listed: int) -> None:
    arrays = {"bits": np.packbits(mask), "shape": np.array(mask.shape), "listed": np.array(listed)}
    if (blob := stage.store.put_arrays(arrays) if mask.any() else None) != stage.left_out:
        stage.left_out = blob
        stage.commit()


def set_status(stage: Stage, mask: Mask, status: int) -> None:
    """For cells that hold no values."""
    for tile, cells in stage.layout.tiles(mask):
        box = stage.layout.box(tile)
        with stage.tiles.editing(STATUS, box) as stored:
            stored[stage.layout.offsets(cells, box)] = status


def mark_left_out(stage: Stage) -> None:
    """Write their status. The first result settles the tile, so before that there is nowhere to."""
    if stage.left_out is not None and stage.layout.tile is not None:
        empty = read_left_out(stage) & (stage.tiles.status() == PENDING)
        set_status(stage, np.asarray(empty), LEFT_OUT)


def without_left_out(dataset: xr.Dataset, stage: Stage) -> xr.Dataset:
    """Some cells of a stage, as if those that are left out had never been computed."""
    if stage.left_out is None:
        return dataset
    mask = read_left_out(stage)
    for dimension, (name, axis) in enumerate(stage.axes.items()):
        mask = mask.take(axis.positions(as_labels(dataset[name].values)), dimension)
    hidden = dataset[STATUS].transpose(*stage.axes).copy(data=mask)
    if not (hidden & (dataset[STATUS] != LEFT_OUT)).any():
        return dataset
    empty = {k: v.empty(())[()] for k, v in stage.layout.variables.items() if k in dataset}
    fills = {**empty, STATUS: np.int8(LEFT_OUT)}
    return dataset.assign({k: dataset[k].where(~hidden, fill) for k, fill in fills.items()})

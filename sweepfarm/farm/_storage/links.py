"""How a stored stage's cells relate to their inputs, from the store alone."""

import contextlib
import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import DATE, Array, Axis, Mask, Positions, along, ravel, unravel
from sweepfarm.farm._cells.outputs import DONE, FAILED, LEFT_OUT, PENDING
from sweepfarm.farm._cells.table import Catalogue
from sweepfarm.farm._code.fixed_values import decode
from sweepfarm.farm._storage.inputs import StageInput, TableInput
from sweepfarm.farm._storage.left_out import read_left_out, set_status, write_left_out
from sweepfarm.farm._storage.stage import Stage

_BLOBS_HELD = 128


def _positions(stage: Stage, cells: Positions) -> dict[str, Positions]:
    return dict(zip(stage.axes, unravel(cells, stage.layout.shape), strict=True))


def over_grid(values: Array, dims: Sequence[str], grid: Collection[str]) -> Array:
    """An array along some of a grid's axes, shaped to broadcast over it."""
    sizes = dict(zip(dims, values.shape, strict=True))
    values = values.transpose([dims.index(name) for name in grid if name in sizes])
    return values.reshape([sizes.get(name, 1) for name in grid])


def at_earlier_dates(mask: Mask, earlier: Positions, key: str, grid: Collection[str]) -> Mask:
    """A mask that runs along an earlier stage's dates, at the one that each key and date reads."""
    found = over_grid(earlier, (key, DATE), grid)
    return np.asarray(np.take_along_axis(mask, found, list(grid).index(DATE)) & (found >= 0))


def by_key(view: Mapping[str, Array], name: str, keys: Axis, fill: object) -> Array:
    """An array of a keyed view, with a row for each of `keys`."""
    rows = view[name]
    padded = np.concatenate([rows, np.full((1, *rows.shape[1:]), fill, rows.dtype)])
    return padded[Axis(keys.name, view["keys"]).positions(keys.values)]


class TableLink:
    """Its view holds, for each date or once for all, a catalogue and a run of days in it.

    That of a keyed input names such a view for each key.
    """

    bytes_per_cell = 0

    def __init__(self, stage: Stage, parameter: str) -> None:
        self._stage = stage
        self._spec = stage.recipe["inputs"][parameter]
        self._arrays = lru_cache(_BLOBS_HELD)(stage.store.get_arrays)
        self._by: str | None = self._spec.get("by")
        self._views = np.array([stage.views[parameter]])
        view = self._arrays(stage.views[parameter])
        self._dated = bool(view["dated"])
        if self._by:
            self._views = by_key(view, "views", stage.axes[self._by], "")

    def has_data(self) -> Mask:
        """Which cells some job has given data to; it broadcasts."""
        if not self._by:
            return np.asarray(True)
        has = np.zeros((len(self._views), len(self._stage.axes[DATE]) if self._dated else 1), bool)
        for row, blob in zip(has, self._views.tolist(), strict=True):
            if blob:
                seen = self._arrays(blob)["catalogue"] != ""
                row[: len(seen)] = seen
        if self._dated:
            return over_grid(has, (self._by, DATE), self._stage.axes)
        return over_grid(has[:, 0], (self._by,), self._stage.axes)

    def _pieces(self, key: int, entry: int) -> list[tuple[str, int, int]]:
        view = self._arrays(str(self._views[key]))
        catalogue = Catalogue(**self._arrays(str(view["catalogue"][entry])))
        cut = view["cut"][entry] if "cut" in view else 0
        return catalogue.pieces(view["start"][entry], view["stop"][entry], cut)

    def input_for(self, cells: Positions) -> TableInput:
        own, first = _positions(self._stage, cells), np.zeros(len(cells), np.intp)
        dates = len(self._stage.axes[DATE]) if self._dated else 1
        entry = (own[self._by] if self._by else first) * dates + (own[DATE] if self._dated else 0)
        entries, keys = np.unique(entry, return_inverse=True)
        pieces = [self._pieces(*divmod(each, dates)) for each in entries.tolist()]
        return TableInput(self._stage.store.address, keys, pieces, self._spec.get("rows"))


class StageLink:
    """Its view holds the values gathered on each axis and, with a lag, the date each date saw.

    With a key, that is for each key and date.
    """

    def __init__(self, stage: Stage, parameter: str, upstream: Stage) -> None:
        self._stage, self.upstream = stage, upstream
        view = stage.store.get_arrays(stage.views[parameter])
        across = stage.recipe["inputs"][parameter].get("across", [])
        self.gathered: dict[str, Positions] = {}
        self._shared: dict[str, Positions] = {}
        self._by = str(view["by"]) if "by" in view else None
        for name, axis in upstream.axes.items():
            if name in across:
                seen = Axis.from_arrays(name, stage.store.get_arrays(str(view[f"across:{name}"])))
                self.gathered[name] = axis.positions(seen.values)
            elif name == DATE and self._by:
                dates = by_key(view, "dates", stage.axes[self._by], "NaT")
                self._shared[name] = axis.positions(dates.ravel()).reshape(dates.shape)
            else:
                lagged = name == DATE and "dates" in view
                self._shared[name] = axis.positions(
                    view["dates"] if lagged else stage.axes[name].values
                )

    @property
    def bytes_per_cell(self) -> int:
        return math.prod(map(len, self.gathered.values())) * self.upstream.layout.bytes_per_cell

    def project(self, mask: Mask) -> Mask:
        """Which of this stage's cells read a cell of the earlier stage's `mask`; it broadcasts."""
        mask = np.asarray(mask)
        for dimension, name in reversed(list(enumerate(self.upstream.axes))):
            if name in self.gathered:
                mask = np.asarray(mask.take(self.gathered[name], dimension).any(dimension))
            elif (found := self._shared[name]).ndim == 1:
                mask = mask.take(found, dimension) & along(found >= 0, dimension, mask.ndim)
        own = self._stage.axes
        mask = over_grid(mask, list(self._shared), own)
        return at_earlier_dates(mask, self._shared[DATE], self._by, own) if self._by else mask

    def has_data(self) -> Mask:
        """Which cells read one that is not left out; it broadcasts."""
        return self.project(np.broadcast_to(~self._left_out, self.upstream.layout.shape))

    def has_input(self) -> Mask:
        """A cell needs its one earlier cell done. One that gathers can count the failures."""
        done = (self.upstream.tiles.status() == DONE) & ~self._left_out
        if not self.gathered:
            return self.project(done)
        return np.asarray(done.any() & (not self._left_out.ndim or self.project(~self._left_out)))

    @cached_property
    def _left_out(self) -> Mask:
        return read_left_out(self.upstream)

    @cached_property
    def _fixed(self) -> dict[str, object]:
        fixed = {}
        for name, value in self.upstream.recipe["fixed"].items():
            with contextlib.suppress(InputError):  # A Python object, which no store holds.
                fixed[name] = decode(value, self.upstream.store.get)
        return fixed

    def input_for(self, cells: Positions) -> StageInput:
        own = _positions(self._stage, cells)
        positions, inverses = dict(self.gathered), {}
        for name, found in self._shared.items():
            at = found[own[self._by], own[name]] if self._by and name == DATE else found[own[name]]
            positions[name], inverses[name] = np.unique(at, return_inverse=True)
        keys = ravel(inverses.values(), (len(positions[name]) for name in inverses), len(cells))
        upstream = self.upstream
        left_out = None
        if self.gathered and self._left_out.ndim:
            left_out = self._left_out[np.ix_(*(positions[name] for name in upstream.axes))]
        return StageInput(
            upstream.tiles,
            keys,
            [axis.take(positions[name]) for name, axis in upstream.axes.items()],
            [positions[name] for name in upstream.axes],
            list(self.gathered),
            self._fixed,
            {"study": upstream.recipe["study"]},
            left_out=left_out,
        )


Link = TableLink | StageLink


def links_of(stage: Stage, stages: Mapping[str, Stage]) -> dict[str, Link]:
    upstream = stage.upstream
    return {
        key: StageLink(stage, key, stages[upstream[key]])
        if key in upstream
        else TableLink(stage, key)
        for key in stage.recipe["inputs"]
    }


def reset_dependants(name: str, mask: Mask, stages: Mapping[str, Stage]) -> None:
    """Make pending every stored cell that was computed from `mask` of stage `name`."""
    for stage in stages.values():
        for parameter, upstream in stage.upstream.items():
            if upstream == name and stage.layout.tile is not None:
                reset(stage, StageLink(stage, parameter, stages[name]).project(mask), stages)


def reset(stage: Stage, mask: Mask, stages: Mapping[str, Stage]) -> None:
    """Dependants go first, so that a crash cannot leave a result whose input has gone."""
    if not mask.any() or not (mask := mask & (stage.tiles.status() != PENDING)).any():
        return
    reset_dependants(stage.name, mask, stages)
    for tile, cells in stage.layout.tiles(np.asarray(mask)):
        stage.tiles.reset(tile, cells)


def leave_out(stage: Stage, mask: Mask, listed: Mask, stages: Mapping[str, Stage]) -> None:
    """Record that a job leaves out `mask` of the cells that it has `listed`, and wants the rest.

    In a keyed stage, one job's keys have no cells on the dates that only another job brought.
    """
    before = unlisted = read_left_out(stage)
    if "by" in stage.recipe and not listed.all():
        for link in links_of(stage, stages).values():
            unlisted = unlisted | (~link.has_data() & (stage.tiles.status() == PENDING))
    if stage.left_out is None and not mask.any() and not unlisted.any():
        return
    now = np.asarray(np.where(listed, mask, unlisted))
    reset(stage, np.asarray(now & (stage.tiles.status() == FAILED)), stages)  # No result is lost.
    status = stage.tiles.status()
    # What gathered these cells, or gathered without them, is out of date, unless none is left.
    if (changed := np.asarray((now != before) & (status == DONE))).any():
        for other in stages.values():
            for parameter in (key for key, name in other.upstream.items() if name == stage.name):
                if (link := StageLink(other, parameter, stage)).gathered:
                    reset(other, link.project(changed) & link.project(~now), stages)
    set_status(stage, np.asarray((status == LEFT_OUT) & ~now), PENDING)
    write_left_out(stage, now, int(np.count_nonzero(now & listed)))

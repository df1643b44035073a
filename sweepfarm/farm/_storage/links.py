"""How a stored stage's cells relate to their inputs, from the store alone."""

import contextlib
import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import DATE, Axis, Mask, Positions, along, ravel, unravel
from sweepfarm.farm._cells.outputs import DONE, FAILED, LEFT_OUT, PENDING
from sweepfarm.farm._cells.table import Catalogue
from sweepfarm.farm._code.fixed_values import decode
from sweepfarm.farm._storage.inputs import StageInput, TableInput
from sweepfarm.farm._storage.left_out import read_left_out, set_status, write_left_out
from sweepfarm.farm._storage.stage import Stage


def _positions(stage: Stage, cells: Positions) -> dict[str, Positions]:
    return dict(zip(stage.axes, unravel(cells, stage.layout.shape), strict=True))


class TableLink:
    """Its view holds, for each date or once for all, a catalogue and a run of days in it."""

    bytes_per_cell = 0

    def __init__(self, stage: Stage, parameter: str) -> None:
        self._stage = stage
        self._spec = stage.recipe["inputs"][parameter]
        self._view = stage.store.get_arrays(stage.views[parameter])
        self._catalogues: dict[str, Catalogue] = {}

    def _pieces(self, entry: int) -> list[tuple[str, int, int]]:
        name = str(self._view["catalogue"][entry])
        if name not in self._catalogues:
            self._catalogues[name] = Catalogue(**self._stage.store.get_arrays(name))
        start, stop = self._view["start"][entry], self._view["stop"][entry]
        cut = self._view["cut"][entry] if "cut" in self._view else 0
        return self._catalogues[name].pieces(start, stop, cut)

    def input_for(self, cells: Positions) -> TableInput:
        dated = self._view["dated"]
        entry = _positions(self._stage, cells)[DATE] if dated else np.zeros(len(cells), np.intp)
        entries, keys = np.unique(entry, return_inverse=True)
        pieces = [self._pieces(each) for each in entries]
        return TableInput(self._stage.store.address, keys, pieces, self._spec.get("rows"))


class StageLink:
    """Its view holds the values gathered on each axis and, with a lag, the date each date saw."""

    def __init__(self, stage: Stage, parameter: str, upstream: Stage) -> None:
        self._stage, self.upstream = stage, upstream
        view = stage.store.get_arrays(stage.views[parameter])
        across = stage.recipe["inputs"][parameter].get("across", [])
        self.gathered: dict[str, Positions] = {}
        self._shared: dict[str, Positions] = {}
        for name, axis in upstream.axes.items():
            if name in across:
                seen = Axis.from_arrays(name, stage.store.get_arrays(str(view[f"across:{name}"])))
                self.gathered[name] = axis.positions(seen.values)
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
            else:
                found = self._shared[name]
                mask = mask.take(found, dimension) & along(found >= 0, dimension, mask.ndim)
        names = list(self._shared)
        own = self._stage.axes
        mask = mask.transpose([names.index(name) for name in own if name in names])
        return mask.reshape([len(axis) if name in names else 1 for name, axis in own.items()])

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
            positions[name], inverses[name] = np.unique(found[own[name]], return_inverse=True)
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
    """Record that a job leaves out `mask` of the cells that it has `listed`, and wants the rest."""
    if stage.left_out is None and not mask.any():
        return
    before = read_left_out(stage)
    now = np.asarray(np.where(listed, mask, before))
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

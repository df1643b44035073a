"""The doubts of a stage's cells, also of those that were stored before today's checks."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm._core import (
    DOUBT_OUTPUTS,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    ON_BOUND,
    Doubt,
    doubt_outputs,
    doubts_in,
)
from sweepfarm.farm._cells.axes import Array, Mask, Positions
from sweepfarm.farm._cells.outputs import DONE, STATUS
from sweepfarm.farm._storage.layout import Variable
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.survey import Survey

if TYPE_CHECKING:
    import xarray as xr

CODES, MESSAGES = DOUBT_OUTPUTS
_TEXT = Variable("text", ())
_UNCHECKED = "unchecked"
# The fits that format 1 first held without doubts, and the outputs from which theirs follow.
_FITTERS = ["calibrate", "fast-scale", "slow-scale", "two-scale", "risk-premium"]
_OLDER_FITS = [*_FITTERS, "estimate", "garch-volatility", "indirect-inference"]
# Version 1 of these made fewer checks, and its `<name>_se` assumed independent quotes.
_FITS_TO_QUOTES = [*_FITTERS, "compare-models"]
_ERROR, _INDEPENDENT_ERROR = "_se", "_independent_se"
_REMEDY = "Run its command with --recompute to have it checked."
_EVIDENCE = ("converged", "at_bounds", "identified", "message")
# Their remarks that only repeat what the user chose.
_HARMLESS = re.compile(
    r"(sigma_bar is the mean at-the-money volatility|\d+ quotes filtered out);? ?"
)


def _older_doubts(cell: Mapping[str, object]) -> Iterator[Doubt]:
    said = _HARMLESS.sub("", str(cell.get("message", ""))).removeprefix("converged").strip("; ")
    if cell.get("converged") == 0:
        yield Doubt(NOT_CONVERGED, said)
    if str(cell.get("at_bounds", "")) not in ("", "feller lower"):
        yield Doubt(ON_BOUND, said)
    if cell.get("identified") == 0:
        yield Doubt(NOT_IDENTIFIED, said)
    if said and "identified" not in cell and cell.get("converged") != 0:
        yield Doubt(_UNCHECKED, f"It was stored before doubts were, with this remark: {said}")


@dataclass(frozen=True)
class _Lack:
    """What the cells of a stage lack, given the release that stored them.

    `errors` are the outputs whose standard error assumes independent quotes.
    """

    doubts: bool
    review: bool
    errors: list[str]

    @classmethod
    def of(cls, study: object, version: int, has_codes: bool, outputs: Collection[object]) -> _Lack:
        review = study in _FITS_TO_QUOTES and version == 1
        errors = [str(name) for name in outputs if review and f"{name}{_ERROR}" in outputs]
        return cls(study in _OLDER_FITS and not has_codes, review, errors)

    def __bool__(self) -> bool:
        return self.doubts or self.review

    @property
    def evidence(self) -> tuple[str, ...]:
        return _EVIDENCE if self.doubts else (MESSAGES,)

    def outputs(self, cell: Mapping[str, object], *, is_moved: bool = False) -> dict[str, str]:
        """The `DOUBT_OUTPUTS` of a cell, from its `evidence`."""
        own = _older_doubts(cell) if self.doubts else doubts_in({CODES: [cell.get(MESSAGES, "")]})
        words = "It was stored by a release that made fewer checks of a fit."
        if self.errors:
            kept = f", and are kept as <name>{_INDEPENDENT_ERROR}" * is_moved
            words += f" Its standard errors assume independent quotes, so are too small{kept}."
        return doubt_outputs([*own, *[Doubt(_UNCHECKED, f"{words} {_REMEDY}")] * self.review])


def _lack(stage: Stage) -> _Lack:
    recipe = stage.recipe
    has_codes = CODES in recipe["outputs"]
    return _Lack.of(recipe["study"], recipe["version"], has_codes, stage.layout.variables)


def _derived(stage: Stage, tile: int, cells: Positions, *, is_moved: bool) -> dict[str, Array]:
    lack = _lack(stage)
    names = [name for name in lack.evidence if name in stage.layout.variables]
    columns = {name: stage.tiles.read_cells(name, tile, cells) for name in names}
    rows = ({name: each[at] for name, each in columns.items()} for at in range(len(cells)))
    found = [lack.outputs(row, is_moved=is_moved) for row in rows]
    return {name: np.array([each[name] for each in found], object) for name in DOUBT_OUTPUTS}


def with_older_doubts(data: xr.Dataset) -> xr.Dataset:
    """A stage's Dataset, with the doubts that `read_doubts` gives its cells."""
    import xarray as xr

    version = int(data.attrs.get("version", 1))
    lack = _Lack.of(data.attrs.get("study"), version, CODES in data, data.data_vars)
    names = [name for name in (*lack.evidence, STATUS) if name in data.data_vars]
    if not lack or not names:
        return data

    def texts(*values: object) -> tuple[str, ...]:
        cell = dict(zip(names, values, strict=True))
        return tuple(lack.outputs(cell).values()) if cell.get(STATUS, DONE) == DONE else ("", "")

    found = xr.apply_ufunc(
        np.vectorize(texts, otypes=[object] * 2),
        *(data[name] for name in names),
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[object] * 2,
        keep_attrs=False,
    )
    return data.assign(dict(zip(DOUBT_OUTPUTS, found, strict=True)))


def has_doubts(stage: Stage) -> bool:
    """Whether its cells can have any."""
    return stage.layout.variables.get(CODES) == _TEXT or bool(_lack(stage))


def read_doubts(stage: Stage, name: str, tile: int, cells: Positions) -> Array:
    """The `CODES` or the `MESSAGES` of some done cells of a tile."""
    if _lack(stage):
        return _derived(stage, tile, cells, is_moved=False)[name]
    if stage.layout.variables.get(name) != _TEXT:
        return np.full(len(cells), "", object)
    return stage.tiles.read_cells(name, tile, cells)


def unchecked_cells(stage: Stage) -> Mask:
    """The done cells that today's checks have not seen."""
    if not has_doubts(stage) or stage.layout.tile is None:
        return np.asarray(False)
    found = np.zeros(stage.layout.shape, dtype=bool)
    for tile, cells in stage.layout.tiles(np.asarray(stage.tiles.status() == DONE)):
        codes = read_doubts(stage, CODES, tile, cells)
        found.flat[cells] = [_UNCHECKED in each.split(",") for each in codes]
    return found


def older_errors_in_words(stage: Stage) -> str | None:
    """What `record_older_doubts` will do to its standard errors, if anything."""
    if not _lack(stage).errors:
        return None
    return (
        f"Stage {stage.name} has fits of an earlier release, whose standard errors assume "
        f"independent quotes. Those move from <name>{_ERROR} to <name>{_INDEPENDENT_ERROR}, and "
        "the fits are marked unchecked. --recompute (recompute=True) brings them up to date."
    )


def record_older_doubts(stage: Stage) -> None:
    """Fill in the doubts of stored cells, which would else pass for sound beside new ones.

    Errors that assume independent quotes move to the name that new cells give that figure. All this
    may be repeated until the stage has its new recipe.
    """
    if not (lack := _lack(stage)) and (stage.upstream or CODES in stage.recipe["outputs"]):
        return
    if not (done := np.asarray(stage.tiles.status() == DONE)).any():
        return
    variables, moving = stage.layout.variables, lack.errors
    added = {name + _INDEPENDENT_ERROR: variables[name + _ERROR] for name in moving}
    stage.adopt(
        replace(stage.layout, variables={**variables, **added, CODES: _TEXT, MESSAGES: _TEXT})
    )
    unchecked = doubt_outputs([Doubt(_UNCHECKED, f"It was stored before doubts were. {_REMEDY}")])
    for tile, cells in stage.layout.tiles(done):
        box = stage.layout.box(tile)
        found = _derived(stage, tile, cells, is_moved=True) if lack else unchecked
        for name in DOUBT_OUTPUTS:
            with stage.tiles.editing(name, box) as stored:
                stored[stage.layout.offsets(cells, box)] = found[name]
        for name in moving:
            with stage.tiles.editing(name + _ERROR, box) as old:
                # The copy is written first, so that an interruption loses nothing.
                with stage.tiles.editing(name + _INDEPENDENT_ERROR, box) as new:
                    np.copyto(new, old, where=~np.isnan(old))
                old[...] = np.nan
    Survey(stage.tiles).take_inventories(afresh=True)

"""The doubts of a stage's cells, also of those that were stored before today's checks."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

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
from sweepfarm.farm._cells.outputs import DONE
from sweepfarm.farm._storage.layout import Variable
from sweepfarm.farm._storage.stage import Stage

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


def _is_older_fit(stage: Stage) -> bool:
    return stage.recipe["study"] in _OLDER_FITS and CODES not in stage.recipe["outputs"]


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


def _is_unreviewed(stage: Stage) -> bool:
    return stage.recipe["study"] in _FITS_TO_QUOTES and stage.recipe["version"] == 1


def _errors(stage: Stage) -> list[str]:
    """The outputs that have a standard error."""
    variables = stage.layout.variables
    return [name for name in variables if name + _ERROR in variables]


def _unreviewed_doubt(stage: Stage, *, is_moved: bool) -> Doubt:
    words = "It was stored by a release that made fewer checks of a fit."
    if _errors(stage):
        kept = f", and are kept as <name>{_INDEPENDENT_ERROR}" * is_moved
        words += f" Its standard errors assume independent quotes, so are too small{kept}."
    return Doubt(_UNCHECKED, f"{words} {_REMEDY}")


def _derived(stage: Stage, tile: int, cells: Positions, *, is_moved: bool) -> dict[str, Array]:
    is_older = _is_older_fit(stage)
    names = [n for n in (_EVIDENCE if is_older else [MESSAGES]) if n in stage.layout.variables]
    columns = {name: stage.tiles.read_cells(name, tile, cells) for name in names}
    added = [_unreviewed_doubt(stage, is_moved=is_moved)] * _is_unreviewed(stage)
    found = []
    for at in range(len(cells)):
        row = {name: each[at] for name, each in columns.items()}
        own = _older_doubts(row) if is_older else doubts_in({CODES: [row.get(MESSAGES, "")]})
        found.append(doubt_outputs([*own, *added]))
    return {name: np.array([each[name] for each in found], object) for name in DOUBT_OUTPUTS}


def _needs_deriving(stage: Stage) -> bool:
    return _is_older_fit(stage) or _is_unreviewed(stage)


def has_doubts(stage: Stage) -> bool:
    """Whether its cells can have any."""
    return stage.layout.variables.get(CODES) == _TEXT or _needs_deriving(stage)


def read_doubts(stage: Stage, name: str, tile: int, cells: Positions) -> Array:
    """The `CODES` or the `MESSAGES` of some done cells of a tile."""
    if _needs_deriving(stage):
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


def record_older_doubts(stage: Stage) -> None:
    """Fill in the doubts of stored cells, which would else pass for sound beside new ones.

    Errors that assume independent quotes move to the name that new cells give that figure. All this
    may be repeated until the stage has its new recipe.
    """
    if not _needs_deriving(stage) and (stage.upstream or CODES in stage.recipe["outputs"]):
        return
    if not (done := np.asarray(stage.tiles.status() == DONE)).any():
        return
    variables, moving = stage.layout.variables, _errors(stage) if _is_unreviewed(stage) else []
    added = {name + _INDEPENDENT_ERROR: variables[name + _ERROR] for name in moving}
    stage.adopt(
        replace(stage.layout, variables={**variables, **added, CODES: _TEXT, MESSAGES: _TEXT})
    )
    unchecked = doubt_outputs([Doubt(_UNCHECKED, f"It was stored before doubts were. {_REMEDY}")])
    for tile, cells in stage.layout.tiles(done):
        box = stage.layout.box(tile)
        found = _derived(stage, tile, cells, is_moved=True) if _needs_deriving(stage) else unchecked
        for name in DOUBT_OUTPUTS:
            with stage.tiles.editing(name, box) as stored:
                stored[stage.layout.offsets(cells, box)] = found[name]
        for name in moving:
            with stage.tiles.editing(name + _ERROR, box) as old:
                # The copy is written first, so that an interruption loses nothing.
                with stage.tiles.editing(name + _INDEPENDENT_ERROR, box) as new:
                    np.copyto(new, old, where=~np.isnan(old))
                old[...] = np.nan

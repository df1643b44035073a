"""The doubts of a stage's cells, also of those that were stored before doubts were recorded."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm._core import (
    DOUBT_OUTPUTS,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    ON_BOUND,
    Doubt,
    doubt_outputs,
)
from sweepfarm.farm._cells.axes import Array, Positions
from sweepfarm.farm._cells.outputs import DONE
from sweepfarm.farm._storage.layout import Variable
from sweepfarm.farm._storage.stage import Stage

if TYPE_CHECKING:
    import xarray as xr

CODES, MESSAGES = DOUBT_OUTPUTS
_TEXT = Variable("text", ())
_UNCHECKED = "unchecked"
# The fits that format 1 first held without doubts, and the outputs from which theirs follow.
_OLDER_FITS = [
    "calibrate",
    "fast-scale",
    "slow-scale",
    "two-scale",
    "risk-premium",
    "estimate",
    "garch-volatility",
    "indirect-inference",
]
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


def _derived(stage: Stage, tile: int, cells: Positions) -> dict[str, Array]:
    names = [name for name in _EVIDENCE if name in stage.layout.variables]
    columns = [stage.tiles.read_cells(name, tile, cells) for name in names]
    rows = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    found = [doubt_outputs(_older_doubts(row)) for row in rows]
    return {name: np.array([each[name] for each in found], object) for name in DOUBT_OUTPUTS}


def with_older_doubts(data: xr.Dataset) -> xr.Dataset:
    """A stage's Dataset, with the doubts that follow from its outputs if it stores none."""
    import xarray as xr

    names = [name for name in _EVIDENCE if name in data.data_vars]
    if data.attrs.get("study") not in _OLDER_FITS or CODES in data or not names:
        return data

    def texts(*cell: object) -> tuple[str, ...]:
        return tuple(doubt_outputs(_older_doubts(dict(zip(names, cell, strict=True)))).values())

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
    return stage.layout.variables.get(CODES) == _TEXT or _is_older_fit(stage)


def read_doubts(stage: Stage, name: str, tile: int, cells: Positions) -> Array:
    """The `CODES` or the `MESSAGES` of some done cells of a tile."""
    if _is_older_fit(stage):
        return _derived(stage, tile, cells)[name]
    if stage.layout.variables.get(name) != _TEXT:
        return np.full(len(cells), "", object)
    return stage.tiles.read_cells(name, tile, cells)


def record_older_doubts(stage: Stage) -> None:
    """Fill in the doubts of stored cells, which would else pass for sound beside new ones.

    It may be repeated until the stage's recipe declares the outputs.
    """
    if not _is_older_fit(stage) and (stage.upstream or CODES in stage.recipe["outputs"]):
        return
    if not (done := np.asarray(stage.tiles.status() == DONE)).any():
        return
    stage.adopt(
        replace(stage.layout, variables={**stage.layout.variables, CODES: _TEXT, MESSAGES: _TEXT})
    )
    advice = "It was stored before doubts were. Compute it in a new store to have it checked."
    unchecked = doubt_outputs([Doubt(_UNCHECKED, advice)])
    for tile, cells in stage.layout.tiles(done):
        box = stage.layout.box(tile)
        found = _derived(stage, tile, cells) if _is_older_fit(stage) else unchecked
        for name in DOUBT_OUTPUTS:
            with stage.tiles.editing(name, box) as stored:
                stored[stage.layout.offsets(cells, box)] = found[name]

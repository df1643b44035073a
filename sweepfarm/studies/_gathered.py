"""Reading an earlier stage that a study has gathered across axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sweepfarm._core import InputError, unknown_name

if TYPE_CHECKING:
    import xarray as xr

DONE, FAILED = 1, 2


def in_doubt(runs: xr.Dataset) -> xr.DataArray:
    """Which cells are done, and have a doubt."""
    is_doubted = runs["doubts"].fillna("") != "" if "doubts" in runs else False
    return (runs["status"] == DONE) & is_doubted


def require_outputs(runs: xr.Dataset, *names: str) -> None:
    """Check that `runs` was gathered, has a finished cell, and holds these numeric outputs."""
    if not hasattr(runs, "data_vars"):
        raise InputError('gather the earlier stage: runs = { from = "stage", across = ["axis"] }.')
    if not (runs["status"] == DONE).any():
        raise InputError(f"none of the {runs['status'].size:,} cells to summarise has finished.")
    valid = {str(name) for name, each in runs.data_vars.items() if each.dtype.kind == "f"}
    for name in names:
        if name not in valid:
            raise unknown_name("numeric output of the earlier stage", name, valid)

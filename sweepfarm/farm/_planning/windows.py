"""Which days of a table a cell sees. None of them is ever later than the cell's date."""

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, Mask, Positions
from sweepfarm.farm._cells.table import Table
from sweepfarm.farm._planning.job import InputSpec

# A history that ended longer ago than this does not describe the cell's date.
_STALE_AFTER = np.timedelta64(10, "D")


def sees_dates(spec: InputSpec, stage_has_dates: bool) -> bool:
    """False if every cell sees the whole table."""
    if spec.across:
        raise InputError("`across` gathers an earlier stage. For all of the data, use `whole`.")
    if bool(spec.window) + bool(spec.rows) + spec.whole > 1:
        raise InputError("give only one of `window`, `rows` and `whole`.")
    if spec.lag and not stage_has_dates:
        raise InputError("`lag` needs a date axis; add a `window`.")
    return stage_has_dates


def windows(table: Table, spec: InputSpec, dates: Array) -> tuple[Positions, Positions]:
    """For each date, the first day seen and one past the last; the first is negative if too few."""
    catalogue = table.catalogue
    if spec.lag:
        stop = np.searchsorted(catalogue.day, dates.astype("datetime64[D]")) - (spec.lag - 1)
    else:
        stop = np.searchsorted(catalogue.day, dates, side="right")
    stop = np.maximum(stop, 0)
    if spec.rows:
        before = np.concatenate([[0], np.cumsum(catalogue.rows)])
        return np.searchsorted(before, before[stop] - spec.rows, side="right") - 1, stop
    length = spec.window or ("all" if table.is_series else 1)
    return (np.where(stop > 0, 0, -1) if length == "all" else stop - int(length)), stop


def usable_dates(table: Table, spec: InputSpec, dates: Array) -> Mask:
    start, _ = windows(table, spec, dates)
    return np.asarray((start >= 0) & (dates <= table.catalogue.day[-1] + _STALE_AFTER))


def dates_offered(table: Table, spec: InputSpec) -> Array | None:
    """The date axis that this input brings, if it brings one."""
    if spec.whole or (table.is_series and not (spec.window or spec.rows)):
        return None
    days = table.catalogue.day
    return days[usable_dates(table, spec, days)][:: spec.every]

"""Which rows of a table, or cell of a stage, a dated cell sees. None is later than its date.

A plain date is that whole day in the data's own zone. A time of day, or any date with a zone, is a
moment.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, Axis, Mask, Positions, show
from sweepfarm.farm._cells.labels import Labels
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


class Windows(NamedTuple):
    """For each date: the first day seen, which is negative if there are too few; one past the
    last; and the number of that last day's rows which come too late."""

    start: Positions
    stop: Positions
    cut: Positions


def _moments(table: Table, dates: Labels) -> tuple[Array, Positions]:
    """What the data's clock reads at each moment, and the number of rows up to and including it."""
    times, aware = table.times, dates.is_aware()
    wall = times.tz_localize(None).to_numpy()
    instants = wall if times.tz is None else times.tz_convert(None).to_numpy()
    local = dates.wall_clock()
    if times.tz is None and aware.any() and table.has_times:
        raise InputError(
            f"date {show(dates.take(aware).given()[0])} has a time zone and the data's times have "
            "none, so nothing says which rows are later. Give the data its zone with tz_localize. "
            "A `prices` entry keeps no zone: give the Series itself as the data, or write the "
            "dates without a zone, on the data's clock."
        )
    if not aware.all() and table.has_times and not np.array_equal(wall, instants):
        raise InputError(
            f"date {show(dates.values[~aware][0])} has no time zone and the data is in {times.tz}, "
            "so nothing says which rows are later. Give the dates their zone, as "
            "2020-01-02T10:00:00-05:00 or with tz_localize."
        )
    rows = np.searchsorted(wall, local, side="right")
    if times.tz is not None and aware.any():
        moments = pd.DatetimeIndex(dates.values[aware], tz="UTC")
        local[aware] = moments.tz_convert(times.tz).tz_localize(None).to_numpy()
        rows[aware] = np.searchsorted(instants, dates.values[aware], side="right")
    return local, rows


def windows(table: Table, spec: InputSpec, dates: Labels) -> Windows:
    catalogue, timed = table.catalogue, dates.is_timed()
    before = np.concatenate([[0], np.cumsum(catalogue.rows)])
    local = dates.values.copy()
    end = before[np.searchsorted(catalogue.day, local, side="right")]
    if timed.any():
        local[timed], end[timed] = _moments(table, dates.take(timed))
    if spec.lag:
        earlier = np.searchsorted(catalogue.day, local.astype("datetime64[D]")) - (spec.lag - 1)
        end = before[np.maximum(earlier, 0)]
    stop = np.searchsorted(before, end)
    if spec.rows:
        start = np.searchsorted(before, end - spec.rows, side="right") - 1
    else:
        length = spec.window or ("all" if table.is_series else 1)
        start = np.where(stop > 0, 0, -1) if length == "all" else stop - int(length)
    return Windows(start, stop, before[stop] - end)


def usable_dates(table: Table, spec: InputSpec, dates: Labels) -> Mask:
    is_recent = dates.wall_clock() <= table.catalogue.day[-1] + _STALE_AFTER
    return np.asarray((windows(table, spec, dates).start >= 0) & is_recent)


def may_be_early(table: Table, spec: InputSpec, dates: Labels) -> Mask:
    """Which dates are times within a day whose rows they see, although those bear no time."""
    early = dates.is_timed() & (not table.has_times and not spec.lag)
    if early.any():
        local = _moments(table, dates.take(early))[0]
        day = local.astype("datetime64[D]")
        early[early] = (local != day) & np.isin(day, table.catalogue.day)
    return early


def in_time_order(axis: Axis) -> Positions:
    """By what the cells have seen, so a plain date comes after every time of that day."""
    if axis.kind != "dates":
        return np.argsort(axis.values)
    whole_day = np.timedelta64(86_400 * 10**9 - 1, "ns")
    return np.argsort(axis.values + whole_day * ~axis.labels().is_timed())


def lagged(upstream: Axis, dates: Array, lag: int) -> Positions:
    """The positions of an earlier stage's dates that are `lag` before each of `dates`."""
    order = in_time_order(upstream)
    return np.asarray(order[np.argsort(order)[upstream.positions(dates)] - lag])


def dates_offered(table: Table, spec: InputSpec) -> Array | None:
    """The date axis that this input brings, if it brings one."""
    if spec.whole or (table.is_series and not (spec.window or spec.rows)):
        return None
    days = table.catalogue.day
    return days[usable_dates(table, spec, Labels(days))][:: spec.every]

"""Which days an exchange is open.

Building an exchange-calendars calendar takes most of a second, so the usual question, whether
United States exchanges were closed on one day, is answered from their holiday rules directly.
"""

import datetime as dt
from functools import lru_cache

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, unknown_name
from sweepfarm.market._report import Stamps

US = "XNYS"
_US_UNSCHEDULED = (
    "1985-09-27 1994-04-27 2001-09-11 2001-09-12 2001-09-13 2001-09-14 2004-06-11 2007-01-02 "
    "2012-10-29 2012-10-30 2018-12-05 2025-01-09"
)


@lru_cache(maxsize=1)
def _us_days() -> np.busdaycalendar:
    def nth(weekday: str, year: int, month: int, n: int) -> np.datetime64:
        return np.busday_offset(f"{year}-{month:02}-01", n, roll="forward", weekmask=weekday)

    def observed(year: int, month: int, day: int) -> dt.date:
        date = dt.date(year, month, day)
        return date + dt.timedelta({5: -1, 6: 1}.get(date.weekday(), 0))

    closed: list[object] = [*_US_UNSCHEDULED.split()]
    for year in range(1981, 2071):
        closed += [
            max(observed(year, 1, 1), dt.date(year, 1, 1)),
            *([nth("Mon", year, 1, 2)] if year >= 1998 else []),
            nth("Mon", year, 2, 2),
            (pd.Timestamp(year, 1, 1) + pd.offsets.Easter()).date() - dt.timedelta(2),
            nth("Mon", year, 6, -1),
            *([observed(year, 6, 19)] if year >= 2022 else []),
            observed(year, 7, 4),
            nth("Mon", year, 9, 0),
            nth("Thu", year, 11, 3),
            observed(year, 12, 25),
        ]
    return np.busdaycalendar(holidays=np.array([str(day) for day in closed], "M8[D]"))


def open_days(name: str, date: np.datetime64) -> np.busdaycalendar:
    """The exchange's trading days, from `date` to well beyond any expiry."""
    return _us_days() if name == US else exchange_days(name, date)


def exchange_days(name: str, date: np.datetime64) -> np.busdaycalendar:
    return _decade_days(name, int(str(date)[:4]) // 10 * 10)


@lru_cache(maxsize=16)
def _decade_days(name: str, decade: int) -> np.busdaycalendar:
    """Outside the years whose holidays are on record, every usual weekday counts as open."""
    import exchange_calendars

    names = exchange_calendars.get_calendar_names()
    if name not in names:
        raise unknown_name("calendar", name, [*names, "none"])
    kind = type(exchange_calendars.get_calendar(name))
    start, end = f"{decade}-01-01", f"{decade + 24}-12-31"
    if kind.bound_min() is not None:
        start = max(start, str(kind.bound_min().date()))
    if kind.bound_max() is not None:
        end = min(end, str(kind.bound_max().date()))
    if start >= end:
        raise InputError(f"the calendar {name} has no record of the {decade}s. Choose another.")
    calendar = kind(start=start, end=end)
    sessions: Stamps = calendar.sessions.to_numpy().astype("M8[D]")
    closed = np.setdiff1d(np.arange(start, end, dtype="M8[D]"), sessions)
    return np.busdaycalendar(weekmask=calendar.weekmask, holidays=closed)

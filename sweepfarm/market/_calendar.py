"""Which days an exchange is open.

Building an exchange-calendars calendar takes most of a second, so the usual question, whether
United States exchanges were closed on one day, is answered from their holiday rules directly.
"""

import datetime as dt
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from sweepfarm._core import unknown_name
from sweepfarm.market._report import Stamps

US = "XNYS"
_US_RULES_FROM = np.datetime64("1981-01-01")
_WEEK_SAMPLE = np.timedelta64(140, "D")
_YEARS_BEYOND = 50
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


@dataclass(frozen=True)
class Sessions:
    """An exchange's trading days. Its holidays are on record from `first` to `last`."""

    days: np.busdaycalendar
    first: np.datetime64
    last: np.datetime64
    per_year: int = 252


def open_days(name: str, date: np.datetime64) -> np.busdaycalendar:
    """The exchange's trading days, from `date` to well beyond any expiry."""
    return _us_days() if name == US and date >= _US_RULES_FROM else exchange_days(name, date)


def exchange_days(name: str, date: np.datetime64) -> np.busdaycalendar:
    return sessions(name, date).days


def sessions(name: str, date: np.datetime64) -> Sessions:
    return _decade_sessions(name, int(str(date)[:4]) // 10 * 10)


@lru_cache(maxsize=16)
def _decade_sessions(name: str, decade: int) -> Sessions:
    """Weeks change, so every day that has no session is listed as closed, weekends too.

    Beyond the record, the week is that of the nearest sessions, and has no holidays.
    """
    import exchange_calendars

    names = exchange_calendars.get_calendar_names()
    if name not in names:
        raise unknown_name("calendar", name, [*names, "none"])
    kind = type(exchange_calendars.get_calendar(name))
    bounds = (kind.bound_min() or "1700-01-01", kind.bound_max() or "2200-12-31")
    earliest, latest = (np.datetime64(str(bound)[:10]) for bound in bounds)
    start, end = np.datetime64(f"{decade - 1}-12-01"), np.datetime64(f"{decade + 24}-12-31")
    first = max(min(start, latest - _WEEK_SAMPLE), earliest)
    last = min(max(end, earliest + _WEEK_SAMPLE), latest)
    held: Stamps = kind(start=str(first), end=str(last)).sessions.to_numpy().astype("M8[D]")
    days = np.arange(start, end + _YEARS_BEYOND * 365)
    is_open = np.isin(days, held)
    for beyond, nearest in (
        (days < first, held[held < first + _WEEK_SAMPLE]),
        (days > last, held[held > last - _WEEK_SAMPLE]),
    ):
        counts = np.bincount(nearest.view(np.int64) % 7, minlength=7)
        is_open[beyond] = (2 * counts > counts.max())[days[beyond].view(np.int64) % 7]
    calendar = np.busdaycalendar(weekmask="1111111", holidays=days[~is_open])
    return Sessions(calendar, first, last, 365 if is_open.mean() > 0.95 else 252)

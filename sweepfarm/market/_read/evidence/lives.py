"""An option's life, as a file counts it, against its dates."""

import re
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.market._options import setting
from sweepfarm.market._read.dates import DAY, NO_TIME, rows_by_stamp
from sweepfarm.market._read.fields import Cells
from sweepfarm.market._read.layouts import plain
from sweepfarm.market._report import Stamps

CALENDAR, TRADING, YEARS, MONTHS = "calendar days", "trading days", "years", "months"
TRADING_YEARS, WEEKS = "years of trading days", "weeks"
_TRADING_YEAR = 252
# Days in each unit, and whether they are trading days. The first that fits best is taken.
_UNITS = {
    CALENDAR: (1.0, False),
    YEARS: (365.0, False),
    TRADING: (1.0, True),
    TRADING_YEARS: (float(_TRADING_YEAR), True),
    MONTHS: (365 / 12, False),
    WEEKS: (7.0, False),
    "hours": (1 / 24, False),
}
_NAMED_UNITS = {
    TRADING: "trading|business|busdays|workdays|uteis|handelstage|ouvres|交易日",
    CALENDAR: "calendar|corridos|kalender|自然日",
    MONTHS: "month|monat|mois|meses",
    WEEKS: "week|woche|semaine",
    YEARS: "^tau|year|yrs|^ano|jahre|annee",
}
_FRIDAY, _SATURDAY, _SUNDAY = 1, 2, 3
_SATURDAYS_ENDED = np.datetime64("2015")


@dataclass(frozen=True)
class Count:
    """A column of lives, in a unit that is yet to be settled."""

    field: str
    index: int
    header: str
    values: Floats

    @property
    def source(self) -> str:
        return f"column {self.header!r}"

    def fits(self, unit: str, date: Stamps, expiry: Stamps) -> Flags:
        """Which rows this count does not contradict. Vendors differ by a day on where it starts."""
        per_unit, trading = _UNITS[unit]
        days = (expiry - date) / DAY
        counted = self.values * per_unit
        # A count to Saturday may stop at Friday, and years may have 360 days.
        slack = 1.5 + (_weekday(expiry) == _SATURDAY) + (0 if per_unit == 1 else 0.015 * days)
        if per_unit > 1:
            slack = slack + per_unit * self._rounding() * (0.5 if per_unit > 100 else 1)
        if not trading:
            return np.asarray(~(np.abs(counted - days) > slack) | ~(days > 0))
        known = np.isfinite(days)
        weekdays = np.zeros(len(days))
        weekdays[known] = np.busday_count(
            date[known].astype("M8[D]"), expiry[known].astype("M8[D]")
        )
        holidays = np.minimum(0.4 * weekdays, 5 + 0.05 * weekdays)
        wrong = (counted > weekdays + slack) | (counted < weekdays - slack - holidays)
        return np.asarray(~wrong | ~(days > 0))

    def _rounding(self) -> float:
        known = self.values[np.isfinite(self.values)][:2000]
        whole = (n for n in (1, 0.1, 0.01, 0.001) if np.allclose(known / n, np.rint(known / n)))
        return next(whole, 0.0)

    def best_unit(self, date: Stamps, expiry: Stamps, kept: Flags) -> tuple[str, Flags]:
        """The unit that suits most rows, and the rows that it does not suit."""
        misfits = {}
        for unit in _UNITS:
            misfits[unit] = ~self.fits(unit, date, expiry) & kept
            if not misfits[unit].any():
                break
        unit = min(misfits, key=lambda unit: np.count_nonzero(misfits[unit]))
        return unit, misfits[unit]

    def dates(self, expiry: Stamps, kept: Flags) -> tuple[Stamps, bool]:
        """Each expiry less its count, and whether distant expiries agree on every such date."""
        in_years = self.field != "days" and np.nanmax(self.values, initial=0) < 10
        days = np.rint(self.values * 365) if in_years else np.floor(self.values + 0.01)
        date = expiry - np.where(np.abs(days) < 36_500, days, np.nan).astype("m8[D]")
        rows = np.flatnonzero(kept & ~np.isnat(date))
        spans = (np.ptp(expiry[rows[run]]) for run in rows_by_stamp(date[rows]))
        exact = not in_years or self._rounding() < 0.01
        return date, exact and len(rows) > 0 and all(span >= 7 * DAY for span in spans)


def stated_unit(cells: Cells, count: Count) -> str | None:
    """The unit that the user gave, or else the one that the header names."""
    options = cells.options
    by_hand = options.columns or {}
    if options.unit("days") and not (count.field == "tau" and by_hand.get("tau")):
        return f"{options.unit('days')} days"
    if options.unit("tau") and count.field != "days":
        return options.unit("tau")
    named = next(
        (u for u, words in _NAMED_UNITS.items() if re.search(words, plain(count.header))), None
    )
    if count.field == "days":
        return TRADING if named == TRADING else None if named != CALENDAR else named
    if count.field == "tau" and "tau" in by_hand:
        return MONTHS if named == MONTHS else YEARS
    return named if named in (YEARS, MONTHS, WEEKS) else None


def unit_of(cells: Cells, count: Count, date: Stamps) -> str:
    """The unit of a count that no expiry stands beside."""
    unit = stated_unit(cells, count)
    if unit is None:
        unit = CALENDAR if count.field == "days" else _unit_by_size(cells, count)
        if unit == CALENDAR:
            _check_calendar_days(cells, count, date)
    elif unit not in (CALENDAR, YEARS):
        cells.account.note(f"{count.source} is in {unit}")
    return unit


def ends_of(date: Stamps, values: Floats, unit: str) -> tuple[Stamps, Floats | None]:
    """The expiries of a count, and the years to them if calendar days would lose something."""
    if unit == TRADING:
        known = (np.abs(values) < 25_000) & ~np.isnat(date)
        expiry = np.full(len(date), NO_TIME)
        steps = np.rint(values[known]).astype(int)
        expiry[known] = np.busday_offset(date[known].astype("M8[D]"), steps, "backward")
        return expiry, values / _TRADING_YEAR
    years = values / {CALENDAR: 365, WEEKS: 365 / 7, MONTHS: 12, YEARS: 1}[unit]
    days = np.where(np.abs(years) < 100, np.rint(years * 365), np.nan)
    return date + days.astype("m8[D]"), None if unit == CALENDAR else years


def _unit_by_size(cells: Cells, count: Count) -> str:
    values = count.values[np.isfinite(count.values)]
    whole, longest = not (values % 1 > 0).any(), values.max(initial=0)
    compared = f"the sizes in {count.source} with each unit"
    # Terms are listed as 1, 2, 3, 6, 12, 18 months, or as 1, 2, 5, 10, 15, 20 years.
    beyond = values[values > 12]
    as_months = not (beyond % 3).any() and (longest <= 60 or 12 in values)
    as_years = not (beyond % 5).any() and longest <= 30
    if whole:
        unclear = longest <= 10 or ((as_months or as_years) and values.min() < 7)
        unclear |= longest > 1900 and not np.median(values) < 1900
    else:
        # Long terms in years are whole, as days with a fraction for the hours left are not.
        unclear = longest > 10 and not (longest <= 30 and not (values[values > 3] % 1).any())
    if unclear:
        raise cells.account.refused(
            "expiry",
            compared,
            f"{count.source} could hold days or years, or months. Give "
            f"{setting('units.days', 'calendar')}, or {setting('units.tau', 'years')} or 'months'",
        )
    unit = CALENDAR if whole else YEARS
    cells.account.followed("expiry", compared, f"{count.source} is taken to be in {unit}")
    return unit


def _check_calendar_days(cells: Cells, count: Count, date: Stamps) -> None:
    """With no expiry to compare, weekends still tell trading days from calendar days."""
    rows = np.flatnonzero(cells.sieve.kept & (np.abs(count.values) < 25_000) & ~np.isnat(date))
    runs = [rows[run] for run in rows_by_stamp(date[rows])]
    days = [date[run[0]].astype("M8[D]") for run in runs]
    lives = [np.unique(np.rint(count.values[run]).astype(int)) for run in runs]
    compared = f"{count.source} with the weekends"
    remedy = f"Give {setting('units.days', 'trading')} or 'calendar'"
    by_calendar = by_trading = total = 0
    for start, end, before, after in zip(days, days[1:], lives, lives[1:], strict=False):
        passed, sessions = int((end - start) / DAY), int(np.busday_count(start, end))
        if passed != sessions and passed < 7 and not np.array_equal(before, after):
            by_calendar += int(np.isin(before - passed, after).sum())
            by_trading += int(np.isin(before - sessions, after).sum())
            total += len(before)
    if by_trading > max(2 * by_calendar, total / 2) and "days" not in (cells.options.columns or {}):
        evidence = f"{count.source} does not fall over weekends, as if it counted trading days"
        raise cells.account.refused("expiry", compared, f"{evidence}. {remedy}")
    suspect = np.full(cells.rows, by_trading > max(2 * by_calendar, total / 2))
    fridays, scattered = True, False
    for run, day, life in zip(runs, days, lives, strict=True):
        as_calendar = _weekday(day + life)
        on_fridays = (_weekday(np.busday_offset(day, life, "backward")) == _FRIDAY).all()
        closed = (as_calendar == _SUNDAY) | (as_calendar == _SATURDAY) & (day > _SATURDAYS_ENDED)
        # Round numbers are the terms of a fitted surface, which fall on any day.
        listed = len(life) > 1 and (life % 30).any()
        # A month has 21 trading days.
        months = life[life > 20]
        monthly = len(months) > 2 and not (months % 21).any() and bool({126, 252} & {*months})
        suspect[run] |= monthly or (listed and on_fridays and closed.any())
        fridays &= bool(on_fridays)
        scattered |= bool(listed and len(set(as_calendar)) > 1)
    suspect |= fridays and scattered
    evidence = (
        f"{count.source} is taken for calendar days, but the weekends or its round figures "
        f"suggest trading days. {remedy}"
    )
    cells.doubt("expiry", compared, evidence, suspect)


def _weekday(days: Stamps) -> Floats:
    """Thursday is 0."""
    return (days.astype("M8[D]").view(np.int64) % 7).astype(float)


def same_expiry(first: Stamps, second: Stamps) -> Flags:
    """Until 2015, monthly options expired on a Saturday, and files name it or the last session."""
    same: Flags = (first == second) | np.isnat(first) | np.isnat(second)
    if same.all():
        return same
    near = np.abs(first - second) <= 2 * DAY
    return np.asarray(same | (near & (_weekday(np.maximum(first, second)) == _SATURDAY)))

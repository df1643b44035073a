"""Which trading day a time stamp belongs to, and how many make a year. Stamps are nanoseconds."""

import numpy as np

from sweepfarm._core import Integers

TRADING_DAYS = 252
MINUTE = 60 * 10**9
DAY = 1440 * MINUTE
_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6
_WEEK = 7
# A market that pauses for no longer than this at midnight trades round the clock.
_LONGEST_BREAK = DAY // 4
_LONGEST_STUB = DAY // 8


def weekday_of(days: Integers) -> Integers:
    """Monday is 0."""
    return (days + 3) % 7


def usual_gap(stamps: Integers) -> int:
    """The median time between distinct stamps, or 0 if there are not two."""
    gaps = np.diff(stamps)
    return int(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else 0


def days_in_year(stamps: Integers) -> int:
    """365 for a market that trades all week, and not just from Saturday to Wednesday."""
    dates = np.unique(stamps // DAY)
    if usual_gap(dates) > _WEEK:  # Month ends fall on any weekday, whatever the market.
        return TRADING_DAYS
    weekdays = np.bincount(weekday_of(dates), minlength=7)
    every_day = weekdays.min() > 0.02 * len(dates) or np.all(np.diff(dates) == 1)
    return 365 if every_day and weekdays[_SATURDAY:].min() > 0.1 * len(dates) else TRADING_DAYS


def trading_days(stamps: Integers) -> Integers:
    """Each stamp's trading day, in days since 1970.

    It is the date, unless a five-day market spills into the weekend. Round-the-clock futures and
    currencies do, and their days then end at the time of day at which their week does: a Sunday
    evening belongs to Monday, and a Saturday morning to Friday. A market that trades all week, or
    has Sunday sessions of its own, keeps its dates.
    """
    dates = stamps // DAY
    weekday = weekday_of(dates)
    if not (weekday >= _SATURDAY).any() or days_in_year(stamps) == 365:
        return dates
    usual, gaps = usual_gap(stamps), np.diff(stamps)
    if usual > 0.8 * DAY:
        # A daily bar on a Sunday is an evening if that market also trades on Fridays.
        by_friday = np.isin(dates - 2, dates) | np.isin(dates + 5, dates)
        return np.where((weekday == _SUNDAY) & by_friday & (usual < 2 * DAY), dates + 1, dates)
    midnight = (np.diff(dates) == 1) & (gaps <= _LONGEST_BREAK)
    if not np.isin(weekday[:-1][midnight], (_FRIDAY, _SUNDAY)).any():
        return dates
    # How long before Saturday each week closes. The later closes win where clocks change.
    early = _SATURDAY * DAY - (stamps[:-1][gaps > DAY] + 3 * DAY) % (7 * DAY)
    early = early[np.abs(early) < DAY]
    shift = int(np.quantile(early, 0.25, method="lower")) if len(early) else 1
    days = (stamps + shift - 1) // DAY
    return _without_stubs(
        stamps, days + (weekday_of(days) == _SUNDAY) - (weekday_of(days) == _SATURDAY)
    )


def _without_stubs(stamps: Integers, days: Integers) -> Integers:
    """Around a holiday, an hour's trading may spill over the usual close. It joins its session."""
    last = last_of_each(days)
    first = np.append(0, last[:-1] + 1)
    joined = stamps[first[1:]] - stamps[last[:-1]] <= _LONGEST_BREAK
    stub, labels = stamps[last] - stamps[first] < _LONGEST_STUB, days[last]
    forward = np.flatnonzero(stub[:-1] & joined)
    backward = np.flatnonzero(stub[1:-1] & joined[:-1] & ~joined[1:]) + 1
    labels[forward], labels[backward] = labels[forward + 1], labels[backward - 1]
    return np.repeat(labels, last + 1 - first)


def last_of_each(groups: Integers) -> Integers:
    return np.flatnonzero(np.append(groups[1:] != groups[:-1], True))


def ends_early(stamps: Integers, closes: Integers) -> bool:
    """Whether the last of the days that end at the rows `closes` is under half as long as most."""
    lengths = stamps[closes] - stamps[np.append(0, closes[:-1] + 1)]
    if not (usual := np.median(lengths[-20:])):  # Daily bars, of which a Sunday's is an evening.
        return bool(trading_days(stamps)[-1] > stamps[-1] // DAY)
    return bool(2 * lengths[-1] < usual)


def spacing(stamps: Integers) -> float | None:
    """The years of trading that each of the returns with these stamps stands for."""
    stamps = np.sort(stamps)
    if not (usual := usual_gap(stamps)):
        return None
    if usual > 1.5 * DAY:
        gaps = np.diff(stamps)
        return float(gaps[gaps <= 2 * usual].mean()) / (365.25 * DAY)
    counts = np.unique(trading_days(stamps), return_counts=True)[1]
    whole_days = counts[1:-1] if len(counts) > 2 else counts.max()
    return 1 / (days_in_year(stamps) * float(np.mean(whole_days)))

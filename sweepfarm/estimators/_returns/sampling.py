"""From stamped prices to returns within trading sessions, in trading time."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweepfarm._core import Flags, Floats, InputError, Integers
from sweepfarm.estimators._returns.calendar import (
    DAY,
    MINUTE,
    ends_early,
    last_of_each,
    spacing,
    trading_days,
    usual_gap,
)

_TICK_STEP = 5 * MINUTE
_TICK_STEPS = tuple(minutes * MINUTE for minutes in (5, 15, 30, 60, 120, 240))
_LONGEST_PAUSE = 30 * MINUTE
# Trades at random times leave a gap of this many medians once in 30,000.
_GAPS_IN_A_PAUSE = 15
_UNITS = {"s": MINUTE // 60, "min": MINUTE, "h": 60 * MINUTE, "d": DAY}


@dataclass(frozen=True, eq=False)
class Sample:
    """Moves between sampled prices. Stamps are in nanoseconds, and every array has one per move.

    `span` is a move's length in steps. `slot` numbers its time of day (None for daily data), and
    `closing` is the time of day at which its session ends. `averaged` prices make up each price.
    """

    end: Integers
    before: Floats
    after: Floats
    span: Floats
    slot: Integers | None
    closing: Integers
    per_day: float
    step: str
    averaged: int
    notes: list[str]

    def take(self, rows: slice | Flags) -> "Sample":
        arrays: dict[str, Any] = {
            name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, **arrays)


def parse_step(step: object) -> int | None:
    """Nanoseconds; 0 for "tick", and None for "auto"."""
    if step in (None, "auto", "tick"):
        return 0 if step == "tick" else None
    match = re.fullmatch(r"([1-9]\d{0,4}) ?(s|min|h|d)", str(step).lower())
    length = int(match[1]) * _UNITS[match[2]] if match else 0
    if not length or (length > DAY and length % DAY):
        raise InputError(
            f'step must be such as "30s", "5min", "1h", "1d" or "5d" (trading days), or "tick" '
            f'or "auto", not {step!r}.'
        )
    return length


def parse_hours(hours: object) -> tuple[int, int]:
    """The opening and closing times of day, in nanoseconds."""
    clock = r"([01]?\d|2[0-4]):([0-5]\d)"
    if not (match := re.fullmatch(f"{clock} ?- ?{clock}", str(hours))):
        raise InputError(f'hours must be such as "09:30-16:00", not {hours!r}.')
    opens, closes = ((60 * int(match[i]) + int(match[i + 1])) * MINUTE for i in (1, 3))
    return opens, closes


def counted(count: int | np.integer, noun: str = "return") -> str:
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


def show_step(length: int) -> str:
    units = [unit for unit, size in _UNITS.items() if length % size == 0]
    return f"{length // _UNITS[units[-1]]}{units[-1]}" if units else f"{length / 1e9:g}s"


def sample_prices(
    stamps: Integers, prices: Floats, step: str, average: bool, year: float
) -> Sample:
    wanted, notes = parse_step(step), list[str]()
    gaps, usual = np.diff(stamps), usual_gap(stamps)
    if usual > 0.8 * DAY:
        apart = 1 if usual < 4 * DAY else round(usual / DAY * year / 365)
        if wanted and wanted % (apart * DAY):
            raise InputError(f"these prices are {apart}d apart, so step cannot be {step!r}.")
        sample = _daily(stamps, prices, apart, (wanted or apart * DAY) // DAY, average, notes)
        if apart > 1 and (years := spacing(stamps)):
            # Weeks and months divide the calendar's year: it has 52.2 weeks, and not 252/5.
            return replace(sample, per_day=sample.per_day * apart / (years * year))
        return sample
    if wanted and wanted >= DAY:
        return _daily(stamps, prices, 1, wanted // DAY, average, notes)
    # Bars are mostly a step apart, or, where many are missing, whole steps.
    regular = np.mean(gaps == usual) > (0.25 if np.mean(gaps % usual == 0) > 0.9 else 0.49)
    bar = usual if regular else 0
    if wanted is None and bar >= MINUTE:
        wanted = bar
    elif wanted is None:
        wanted = next((each for each in _TICK_STEPS if each >= 2 * usual), DAY)
        wanted = -(-wanted // bar) * bar if bar else wanted
        if wanted == DAY:
            return _daily(stamps, prices, 1, 1, average, notes)
    if bar and wanted % bar:
        raise InputError(f"step must be a multiple of the {show_step(bar)} bars, not {step!r}.")
    pause = max(_LONGEST_PAUSE, bar or max(wanted, _GAPS_IN_A_PAUSE * usual))
    return _intraday(stamps, prices, bar, wanted, pause, average, notes)


def _means(prices: Floats, last: Integers) -> Floats:
    first = np.append(0, last[:-1] + 1)
    return np.asarray(np.add.reduceat(prices[: last[-1] + 1], first) / (last + 1 - first))


def _daily(
    stamps: Integers, prices: Floats, apart: int, days: int, average: bool, notes: list[str]
) -> Sample:
    """Close to close, by trading days. A weekend or holiday takes no trading time."""
    day = trading_days(stamps)
    closes = last_of_each(day)
    if moved := np.count_nonzero(day != stamps // DAY):
        notes.append(
            f"The week spills into the weekend, so {counted(moved, 'price')} count to the next or "
            "the previous date, as a Sunday evening does to Monday."
        )
        if ends_early(stamps, closes):
            closes = closes[:-1]
            notes.append("Left out the last trading day, which has only begun.")
    # Steps are counted back from the last close, which matters most to a forecast.
    last = closes[(len(closes) - 1) % (days // apart) :: days // apart]
    if len(last) < 3:
        raise InputError(f"a step of {days}d is longer than half of this history.")
    if len(last) < len(stamps):
        what = "the mean price" if average else "the last close"
        notes.append(f"Took {what} of every {days}d: {len(last):,} of {len(stamps):,} prices.")
    values = _means(prices, last) if average else prices[last]
    kept = np.diff(stamps[last]) <= (2 * days + 12) * DAY
    if not kept.all():
        notes.append(f"Dropped {counted(np.count_nonzero(~kept))} across long gaps in the dates.")
    end = stamps[last][1:][kept]
    averaged = round(len(stamps) / len(last)) if average else 1
    return Sample(
        end, values[:-1][kept], values[1:][kept], np.ones(len(end)), None, np.zeros_like(end),
        1 / days, f"{days}d", averaged, notes,
    )  # fmt: skip


def _intraday(
    stamps: Integers,
    prices: Floats,
    bar: int,
    step: int,
    pause: int,
    average: bool,
    notes: list[str],
) -> Sample:
    gaps = np.diff(stamps)
    overnight = (np.diff(stamps // DAY) != 0) & (gaps > max(bar or step, _TICK_STEP))
    breaks = (gaps > pause) | overnight | (gaps < 0)
    session = np.append(0, np.cumsum(breaks))
    resampled = step not in (0, bar)
    marks = -(-stamps // step) * step if resampled else stamps
    chosen = np.append((marks[1:] != marks[:-1]) | breaks, True)
    if resampled and not average:
        chosen |= np.append(True, breaks)
    last = np.flatnonzero(chosen)
    values = _means(prices, last) if average else prices[last]
    times, session = stamps[last], session[last]
    inside = session[1:] == session[:-1]
    if resampled and not bar:
        # A tick's price stands until the end of its step, unless it opens or closes a session.
        times = np.where(np.append(inside, False) & np.append(False, inside), marks[last], times)
    if len(last) < len(stamps):
        what = "mean" if average else "last"
        each = f"every {show_step(step)}" if resampled else "each time stamp"
        notes.append(f"Took the {what} price of {each}: {len(last):,} of {len(stamps):,} prices.")
    elapsed = np.diff(times)
    kept = inside & (2 * elapsed >= max(step, 1))
    if not kept.any():
        raise InputError("no two prices lie a step apart within a session; use another step.")
    squares = np.diff(np.log(values)) ** 2
    if not inside.all():
        notes.append(
            f"Dropped {counted(np.count_nonzero(~inside))} across nights and halts, holding "
            f"{squares[~inside].sum() / max(squares.sum(), 1e-300):.0%} of the variance, which "
            "the estimates leave out."
        )
    if short := np.count_nonzero(inside & ~kept):
        notes.append(f"Dropped {counted(short)} shorter than half a step.")
    steps = elapsed / (step or elapsed[kept].mean())
    span = steps[kept]
    if uneven := np.count_nonzero(span != 1):
        notes.append(f"Divided {counted(uneven)} of uneven length by the root of that length.")
    end = times[1:][kept]
    # Returns too short to keep are still part of the day's trading time.
    dates = (times[1:] - 1) // DAY
    timed = inside & np.isin(dates, dates[kept])
    day = np.unique(dates[timed], return_inverse=True)[1]
    averaged = round(len(stamps) / len(last)) if average else 1
    width = max(step or _TICK_STEP, MINUTE)
    closing = times[last_of_each(session)][session[1:][kept]]
    return Sample(
        end, values[:-1][kept], values[1:][kept], span, (end - 1) % DAY // width,
        (closing - 1) % DAY // max(width, _LONGEST_PAUSE),
        float(np.quantile(np.bincount(day, steps[timed]), 0.5, method="higher")),
        show_step(step) if step else "tick", averaged, notes,
    )  # fmt: skip

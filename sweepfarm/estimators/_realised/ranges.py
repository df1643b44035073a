"""Daily variance from the open, high, low and close."""

import math
import warnings

import numpy as np
import pandas as pd

from sweepfarm._core import (
    Doubt,
    Flags,
    Floats,
    InputError,
    SweepfarmWarning,
    unknown_name,
    whole_number,
)
from sweepfarm.estimators._realised.intraday import LONGEST_CLOSURE, by_day, is_intraday
from sweepfarm.estimators._returns.calendar import DAY, last_of_each, trading_days, usual_gap
from sweepfarm.estimators._returns.history import History, checked_history, named
from sweepfarm.estimators._returns.sampling import counted

METHODS = ("parkinson", "garman-klass", "rogers-satchell", "yang-zhang")
# An open or close from another source, such as an auction, is often a little outside the range.
_SLACK = 0.005
# A high or low is a misprint if it lies this many of the largest nearby moves beyond the body.
_LONGEST_WICK, _NEARBY_DAYS = 8.0, 21
# Measures whose means differ by this factor, and by this many standard errors, disagree.
_FAR_RATIO, _FAR_ERRORS = 1.3, 4.0


def range_variance(
    bars: pd.DataFrame, *, method: str = "garman-klass", window: int = 1, overnight: bool = True
) -> pd.Series:
    """The variance of a day's log return, averaged over the last `window` days.

    With u, d and c the logarithms of the high, low and close over the open, and o that of the open
    over the last close, a day's variance is o² plus:

        parkinson         (u − d)² / (4 log 2)
        garman-klass      ½ (u − d)² − (2 log 2 − 1) c²
        rogers-satchell   u (u − c) + d (d − c), which a drift does not bias

    "yang-zhang" is var(o) + k var(c) + (1 − k) rogers-satchell over a window of n ≥ 2 days, with
    k = 0.34/(1.34 + (n + 1)/(n − 1)).

    A bad bar is named in a warning. It also warns if the ranges contradict the variance from close
    to close.

    Parameters
    ----------
    bars
        As from `read_prices(path, bars=True)`. Intraday bars are joined into days.
    method
        One of the four above.
    window
        A number of trading days.
    overnight
        False leaves o out.

    Returns
    -------
    Series
        Variance per day, by date; NaN where the window holds a bad bar, or is not yet full.
    """
    history = checked_history(bars, bad_ticks="keep")
    variances, bad = from_ranges(history, method, window, overnight)
    if bad:
        warnings.warn(" ".join(each.message for each in bad), SweepfarmWarning, stacklevel=2)
    return variances


def has_ranges(history: History) -> bool:
    """Whether most bars have a range. Old index data repeats the close in its place."""
    ranges = history.ranges
    return ranges is not None and bool(np.mean(ranges[:, 1] > ranges[:, 2]) > 0.5)


def from_ranges(
    history: History, method: str = "garman-klass", window: int = 1, overnight: bool = True
) -> tuple[pd.Series, list[Doubt]]:
    """The variances, and a doubt for each kind of bad bar, and if the closes disagree."""
    if method not in METHODS:
        raise unknown_name("range estimator", method, METHODS)
    window = whole_number("window", window, least=1)
    if method == "yang-zhang" and window < 2:
        raise InputError("yang-zhang needs a window of at least 2 days, such as window=21.")
    if usual_gap(history.stamps) > 1.5 * DAY:
        raise InputError("these bars are more than a day apart; give daily or intraday ones.")
    bars, days = _daily_bars(history)
    faults = _faults(bars)
    bars[np.any(list(faults.values()), axis=0)] = np.nan
    ends = bars[["open", "close"]]
    u = np.maximum(bars["high"], ends.max(axis=1)) - bars["open"]
    d = np.minimum(bars["low"], ends.min(axis=1)) - bars["open"]
    c, o = bars["close"] - bars["open"], (bars["open"] - bars["before"]) if overnight else 0 * u
    if method == "parkinson":
        session = (u - d) ** 2 / (4 * math.log(2))
    elif method == "garman-klass":
        session = (u - d) ** 2 / 2 - (2 * math.log(2) - 1) * c**2
    else:
        session = u * (u - c) + d * (d - c)
    if method == "yang-zhang":
        k = 0.34 / (1.34 + (window + 1) / (window - 1))
        total = o.rolling(window).var() + k * c.rolling(window).var()
        total += (1 - k) * session.rolling(window).mean()
    else:
        total = (o**2 + session).rolling(window).mean()
    doubts = [
        Doubt(
            "bad-bar",
            f"{counted(rows.sum(), 'bar')} cannot be used, as {fault}: "
            f"{named([str(day) for day in days[rows].astype('datetime64[D]')])}. "
            "Correct them, or use a period without them.",
        )
        for fault, rows in faults.items()
        if rows.any()
    ]
    if overnight:
        doubts += disagreement((o**2 + session).to_numpy(), ((o + c) ** 2).to_numpy())
    notes = [*history.notes, *(each.message for each in doubts)]
    return by_day(total.to_numpy(), days, method, notes), doubts


def disagreement(measured: Floats, squared_returns: Floats) -> list[Doubt]:
    """A doubt if two measures of the same days' variance have clearly different means."""
    both = measured + squared_returns > 0
    if np.count_nonzero(both) < _NEARBY_DAYS:
        return []
    ours, closes = measured[both], squared_returns[both]
    # Each day is weighed by the level around it, so that a crash does not decide.
    level = pd.Series(ours + closes).rolling(_NEARBY_DAYS, center=True, min_periods=1).mean()
    ours, closes = ours / level.to_numpy(), closes / level.to_numpy()
    ratio, gaps = ours.sum() / max(closes.sum(), 1e-300), ours - closes
    is_clear = abs(gaps.mean()) * math.sqrt(len(gaps)) > _FAR_ERRORS * gaps.std()
    if not is_clear or 1 / _FAR_RATIO < ratio < _FAR_RATIO:
        return []
    cause = "Stale opens or few trades" if ratio < 1 else "Bid-ask bounce or stray prices"
    text = (
        f"The measured variance is typically {ratio:.2f} times that from close to close. {cause} "
        "cause that. For the level of volatility, trust a model of the closes, such as garch."
    )
    return [Doubt("biased-variance", text)]


def _daily_bars(history: History) -> tuple[pd.DataFrame, np.typing.NDArray[np.int64]]:
    """The logarithms of each trading day's prices and of the close `before`, and the days."""
    if history.ranges is None or np.isnan(history.ranges).all(axis=0).any():
        raise InputError(
            "this needs the columns open, high, low and close, as read_prices(path, bars=True) "
            "gives; in a job, put bars = true in the data entry."
        )
    day = trading_days(history.stamps)
    last = last_of_each(day)
    first = np.append(0, last[:-1] + 1)
    opens, highs, lows = np.log(np.where(history.ranges > 0, history.ranges, np.nan)).T
    closes = np.log(history.prices[last])
    # One incomplete bar among a day's many does not spoil the day.
    highest, lowest = (np.fmax, np.fmin) if is_intraday(history) else (np.maximum, np.minimum)
    before = np.where(np.diff(day[last]) <= LONGEST_CLOSURE, closes[:-1], np.nan)
    columns = {
        "open": opens[first],
        "high": highest.reduceat(highs, first),
        "low": lowest.reduceat(lows, first),
        "close": closes,
        "before": np.append(np.nan, before),
    }
    return pd.DataFrame(columns), day[last]


def _faults(bars: pd.DataFrame) -> dict[str, Flags]:
    """The bars with each fault. None has two."""
    width, ends = bars["high"] - bars["low"], bars[["open", "close"]]
    above, below = bars["high"] - ends.max(axis=1), ends.min(axis=1) - bars["low"]
    moves = (bars["close"] - bars["before"]).abs()
    nearby = moves.rolling(_NEARBY_DAYS, center=True, min_periods=5).max().clip(lower=_SLACK)
    tests = {
        "a price is missing": ~np.isfinite(width + bars["open"]),
        "the high is under the low": width < 0,
        "the price moved but the high equals the low": (width == 0) & (moves > 0),
        "the open or close is outside the range": np.minimum(above, below) < -_SLACK - width / 2,
        "the high or low is far from all nearby prices": np.maximum(above, below)
        > _LONGEST_WICK * nearby,
    }
    first = np.select([each.to_numpy() for each in tests.values()], list(tests), "")
    return {fault: first == fault for fault in tests}

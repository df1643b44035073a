"""Realised variance: each trading day's sum of squared intraday returns."""

import warnings

import numpy as np
import pandas as pd

from sweepfarm._core import Floats, InputError, Integers, SweepfarmWarning, unknown_name
from sweepfarm.estimators._returns.calendar import (
    DAY,
    ends_early,
    last_of_each,
    trading_days,
    usual_gap,
)
from sweepfarm.estimators._returns.history import History, checked_history
from sweepfarm.estimators._returns.sampling import counted, parse_step

OVERNIGHT = ("add", "scale", "omit")
# In days, as for daily returns. More than this lies between two prices only if data is missing.
LONGEST_CLOSURE = 14


def realised_variance(
    prices: pd.Series | pd.DataFrame,
    *,
    step: str = "5min",
    hours: str | None = None,
    overnight: str = "add",
    bad_ticks: str = "name",
) -> pd.Series:
    """Each trading day's variance, Σ r², in squared log returns. × 252 makes it annual.

    A return across missing bars or a halt counts whole, so gaps add noise but no bias. A short
    day keeps its own, smaller variance. `.attrs["notes"]` counts such days, and any left out.

    Parameters
    ----------
    prices
        Ticks or intraday bars, as `read_prices` gives.
    step
        The last price of each such step is used. Shorter steps pick up bid-ask bounce. Longer bars
        are used as they are.
    hours, bad_ticks
        As in `prepare_returns`.
    overnight
        The return from the last close to the day's first price: "add" its square, which gives the
        variance from close to close; "omit" it; or "scale" the rest up to the same mean, which is
        less noisy but uses the whole history, and so looks ahead.

    Returns
    -------
    Series
        The variance of each day's log return, by date.
    """
    history = checked_history(prices, hours, bad_ticks)
    variances, used = summed_squares(history, step, overnight)
    if suspect := history.bad_ticks_among(used):
        warnings.warn(" ".join(each.message for each in suspect), SweepfarmWarning, stacklevel=2)
    return variances


def is_intraday(history: History) -> bool:
    return usual_gap(history.stamps) <= 0.8 * DAY


def summed_squares(
    history: History, step: str = "5min", overnight: str = "add"
) -> tuple[pd.Series, Floats]:
    """The realised variances, and the prices that they were made of."""
    if overnight not in OVERNIGHT:
        raise unknown_name("treatment of the overnight return:", overnight, OVERNIGHT)
    if (length := parse_step(step)) is None or length >= DAY:
        raise InputError(f'step must be shorter than a day, such as "5min", not {step!r}.')
    if not is_intraday(history):
        raise InputError(
            "realised variance needs several prices a day. For daily bars use range_variance."
        )
    day = trading_days(history.stamps)
    closes = last_of_each(day)
    marks = -(-history.stamps // max(length, 1))
    rows = np.unique(np.concatenate([[0], closes, closes[:-1] + 1, last_of_each(marks)]))
    days, number = np.unique(day[rows], return_inverse=True)
    squares, night = np.diff(np.log(history.prices[rows])) ** 2, np.diff(number) > 0
    within, nights, counts = (
        np.bincount(number[1:], each, len(days)).astype(np.float64)
        for each in (squares * ~night, squares * night, ~night)
    )
    follows = np.append(False, np.diff(days) <= LONGEST_CLOSURE)
    kept, notes = follows.copy() if overnight == "add" else counts > 0, list(history.notes)
    if lost := np.count_nonzero(~kept):
        why = "no close just before" if overnight == "add" else "only one price"
        notes.append(f"Left out {counted(lost, 'day')} with {why}.")
    if ends_early(history.stamps, closes):
        kept[-1] = False
        notes.append("Left out the last day, which has only begun.")
    if not kept.any() or (overnight == "scale" and not within[follows].any()):
        raise InputError("these prices do not cover a whole day after a close; more are needed.")
    usual = pd.Series(counts).rolling(21, center=True, min_periods=1).median().to_numpy()
    if thin := np.count_nonzero(kept & (counts < 0.75 * usual)):
        notes.append(f"Kept {counted(thin, 'day')} with under three quarters of the usual bars.")
    share = nights[follows].sum() / max((within + nights)[follows].sum(), 1e-300)
    notes.append(f'Nights hold {share:.0%} of the variance; overnight is "{overnight}".')
    total = within / (1 - share) if overnight == "scale" else within + nights * (overnight == "add")
    return by_day(total[kept], days[kept], "realised_variance", notes), history.prices[rows]


def by_day(values: Floats, days: Integers, name: str, notes: list[str]) -> pd.Series:
    dates = pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[ns]"), name="date")
    series = pd.Series(values, dates, name=name)
    series.attrs["notes"] = notes
    return series

"""Preparing a price history for estimation."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray

from sweepfarm._core import (
    POSITIVE,
    Doubt,
    Flags,
    Floats,
    Indices,
    InputError,
    Integers,
    SweepfarmWarning,
    whole_number,
)
from sweepfarm.estimators._returns.calendar import days_in_year, last_of_each, trading_days
from sweepfarm.estimators._returns.history import History, checked_history
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_returns, checked_step
from sweepfarm.estimators._returns.pattern import FEWEST_DAYS, time_of_day_pattern
from sweepfarm.estimators._returns.rounding import ZERO_SIZE, stale_rows, tick_sizes
from sweepfarm.estimators._returns.sampling import Sample, counted, sample_prices
from sweepfarm.estimators._returns.warning_signs import price_limit, unchanged_prices

_NOTABLE_CORRELATION = 0.1


@dataclass(frozen=True, eq=False)
class Recipe:
    """How sampled prices became returns, so that simulated ones can go the same way."""

    sample: Sample
    resolution: Floats
    pattern: Floats | None
    decimate: int

    def part(self, start: int, stop: int) -> "Recipe":
        """For the returns from `start` to `stop`."""
        rows = slice(start * self.decimate, stop * self.decimate)
        pattern = None if self.pattern is None else self.pattern[rows]
        return Recipe(self.sample.take(rows), self.resolution[rows], pattern, self.decimate)


@dataclass(frozen=True, eq=False)
class Source:
    """The prices behind some returns, and the ends of all the returns that were made of them."""

    history: History
    ends: Integers

    def days_of(self, ends: Integers) -> Integers:
        """The trading day of the returns with these ends."""
        stamps = self.history.stamps
        return trading_days(stamps)[np.searchsorted(stamps, ends, "right") - 1]

    @cached_property
    def closing_returns(self) -> pd.Series:
        """The trading day that each day's last return closes, by that return's end."""
        days = self.days_of(self.ends)
        last = last_of_each(days)
        return pd.Series(days[last].astype("datetime64[D]"), self.ends[last])


@dataclass(frozen=True, eq=False, repr=False)
class Returns:
    """Log returns that each stand for `dt` years of trading time. Every estimator takes them.

    Slicing gives a part of the history.

    Attributes
    ----------
    log_returns
        Each has been divided by √`span` and by `pattern`.
    dt
        The years of trading time in one step.
    times
        When each return ends.
    span
        Each one's length, in steps.
    pattern
        The relative volatility of its time of day.
    resolution
        One tick, in the units of `log_returns`, or 0.
    days_per_year
        The trading days in a year.
    notes
        What was done to the prices, in words.
    doubts
        Those that the prices were read with, and those found in preparing them.
    """

    log_returns: Floats
    dt: float
    times: NDArray[np.datetime64]
    span: Floats
    pattern: Floats
    resolution: Floats
    days_per_year: float = TRADING_DAYS
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = field(default=(), kw_only=True)
    _recipe: Recipe | None = field(default=None, kw_only=True)
    _source: Source | None = field(default=None, kw_only=True)

    @property
    def fluctuations(self) -> Floats:
        """D = (r − mean)/√dt (Fouque, Papanicolaou and Sircar 2000, 22)."""
        return np.asarray((self.log_returns - self.log_returns.mean()) / math.sqrt(self.dt))

    @property
    def log_sizes(self) -> Floats:
        """log|D|. A zero return counts as 0.22 of a tick, its expected size in logarithm."""
        sizes = np.abs(self.fluctuations)
        if self.resolution.any():
            floor = ZERO_SIZE * self.resolution / math.sqrt(self.dt)
            sizes = np.where(self.log_returns == 0, floor, np.maximum(sizes, floor))
        return np.asarray(np.log(np.maximum(sizes, 1e-8 * sizes.mean())))

    def __len__(self) -> int:
        return len(self.log_returns)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        return np.array(self.log_returns, dtype=dtype, copy=copy)

    def __iter__(self) -> Iterator[float]:
        return map(float, self.log_returns)

    def __getitem__(self, rows: slice | Indices | Flags) -> "Returns":
        names = ("log_returns", "times", "span", "pattern", "resolution")
        if not isinstance(rows, slice | np.ndarray):
            raise InputError("take a slice of returns; for one number, index `log_returns`.")
        recipe = None
        if self._recipe is not None and isinstance(rows, slice) and rows.step is None:
            recipe = self._recipe.part(*rows.indices(len(self))[:2])
        return replace(self, **{name: getattr(self, name)[rows] for name in names}, _recipe=recipe)

    def __repr__(self) -> str:
        per_day = 1 / (self.dt * self.days_per_year)
        return "\n".join([f"{len(self):,} returns, {per_day:.4g} a trading day", *self.notes])


def as_returns(log_returns: object, dt: float | None, least: int) -> Returns:
    """Prepared returns as they are, or a plain series with its ticks read from its zeros."""
    values, dt = checked_returns(log_returns, least), checked_step(log_returns, dt)
    if isinstance(log_returns, Returns):
        return replace(log_returns, dt=dt)
    ones, times = np.ones(len(values)), np.full(len(values), "NaT", "datetime64[ns]")
    return Returns(values, dt, times, ones, ones, tick_sizes(values))


def prepare_returns(
    prices: pd.Series | pd.DataFrame,
    *,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    average: bool = False,
    decimate: int = 1,
    days_per_year: float | None = None,
    bad_ticks: str = "name",
) -> Returns:
    """Turn ticks, bars or closes into returns in trading time.

    Returns across nights and halts of over 30 minutes are dropped, as are runs of unchanged
    prices that rounding cannot explain. The result's `notes` count all of it.

    Parameters
    ----------
    prices
        A Series on an ascending DatetimeIndex, as `read_prices` gives, or its table of bars.
    step
        Such as "5min", "1h" or "5d". "auto" keeps bars of a minute or more, and samples ticks every
        5 minutes, or less often if they are sparse. "tick" keeps every time stamp. Steps of days
        run close to close, and end at the last close. In a round-the-clock market a Sunday evening
        belongs to Monday.
    hours
        Keep only prices stamped within these times, such as "09:30-16:00".
    pattern
        Divide out the time-of-day pattern, which otherwise reads as mean reversion within a day.
    average
        Use each step's mean price, as Gómez (2010) does. It biases volatility down by about 18%.
    decimate
        Low-pass filter the returns and keep one in this many (Fouque et al. 2000, 4.2.1). It must
        be a product of twos and threes.
    days_per_year
        Trading days in a year: 252, or 365 if the prices run through weekends.
    bad_ticks
        For a price that leaps away from calm neighbours and comes straight back: "name" it in a
        warning and a doubt, "drop" it, or "keep" it unremarked. "keep" also vouches for a jump that
        looks like a split, in prices that `read_prices` has not checked.

    Returns
    -------
    Returns
        The log returns, with their step in years, notes and doubts.

    Examples
    --------
    >>> from sweepfarm.estimators import prepare_returns, simulate_history
    >>> returns = prepare_returns(simulate_history(bars=500, bars_per_day=1))
    >>> len(returns), round(1 / returns.dt)
    (500, 252)
    """
    for name, flag in (("pattern", pattern), ("average", average)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"{name} must be true or false, not {flag!r}.")
    history = checked_history(prices, hours, bad_ticks)
    stamps, values = history.stamps, history.prices
    year = POSITIVE.check(
        "days_per_year", days_in_year(stamps) if days_per_year is None else days_per_year
    )
    sample = sample_prices(stamps, values, step, average, year)
    moves = sample.after - sample.before
    if not moves.any():
        raise InputError(f"the price never changes over a step of {sample.step}.")
    raw, resolution = np.log(sample.after / sample.before), tick_sizes(moves) / sample.before
    notes = [
        f"The step is {sample.step}: {sample.per_day:.4g} a day, {year:g} days a year.",
        *history.notes,
        *sample.notes,
    ]
    root = np.sqrt(sample.span)
    daily = time_of_day_pattern(np.abs(raw) / root, sample)
    usual = root if daily is None else root * daily
    if (stale := stale_rows(raw / usual, resolution / usual)).any():
        notes.append(
            f"Dropped {np.count_nonzero(stale):,} zero returns in runs too long for rounding."
        )
        sample, raw, resolution = sample.take(~stale), raw[~stale], resolution[~stale]
    returns = normalised(
        raw, sample, resolution, pattern, whole_number("decimate", decimate, 1), year
    )
    notes += _notes_on(returns, raw, pattern)
    used = values if average else np.append(sample.before, sample.after)
    suspect = history.bad_ticks_among(used) + unchanged_prices(raw)
    if sample.step == "1d":
        suspect += price_limit(raw, resolution)
    if unsaid := history.own_doubts + suspect:
        warnings.warn(" ".join(each.message for each in unsaid), SweepfarmWarning, stacklevel=2)
    source = Source(history, returns.times.view(np.int64))
    return replace(returns, notes=tuple(notes), doubts=history.doubts + suspect, _source=source)


def normalised(
    raw: Floats, sample: Sample, resolution: Floats, use_pattern: bool, factor: int, year: float
) -> Returns:
    """The steps of preparation that follow sampling."""
    scale = np.sqrt(sample.span)
    found = time_of_day_pattern(np.abs(raw) / scale, sample) if use_pattern else None
    pattern = np.ones(len(raw)) if found is None else found
    scale = scale * pattern
    returns = Returns(
        raw / scale,
        1 / (year * sample.per_day),
        sample.end.view("datetime64[ns]"),
        sample.span,
        pattern,
        resolution / scale,
        year,
    )
    if factor > 1:
        returns = _decimated(returns, factor)
    return replace(returns, _recipe=Recipe(sample, resolution, found, factor))


def _decimated(returns: Returns, factor: int) -> Returns:
    """Eighth-order Chebyshev filters, by rates of two and three, with the variance restored."""
    from scipy.signal import decimate

    if len(returns) < 30 * factor:
        raise InputError(f"{len(returns):,} returns are too few to decimate by {factor}.")
    values, left = returns.fluctuations, factor
    for rate in (3, 2):
        while left % rate == 0:
            values, left = decimate(values, rate), left // rate
    if left > 1:
        raise InputError(f"decimate must be a product of twos and threes, not {factor}.")
    mean, sd = returns.log_returns.mean(), returns.log_returns.std()
    values = values * (sd * math.sqrt(factor) / values.std()) + mean * factor
    ones, times = np.ones(len(values)), returns.times[::factor]
    return Returns(values, returns.dt * factor, times, ones, ones, 0 * ones, returns.days_per_year)


def _notes_on(returns: Returns, raw: Floats, wanted_pattern: bool) -> list[str]:
    recipe, notes = returns._recipe, []
    assert recipe is not None
    if recipe.pattern is not None:
        low, high = np.quantile(recipe.pattern, [0.005, 0.995])
        notes.append(f"Divided out a {high / low:.1f}-fold time-of-day pattern in volatility.")
    elif recipe.sample.slot is not None and recipe.sample.per_day > 1:
        why = f", as it takes {FEWEST_DAYS} days to measure" if wanted_pattern else ""
        notes.append(f"Any time-of-day pattern is left in{why}; it reads as fast mean reversion.")
    if zeros := np.count_nonzero(raw == 0):
        sample = recipe.sample
        notes.append(
            f"Kept {counted(zeros, 'zero return')} ({zeros / len(raw):.1%}), treated as rounded to "
            f"a tick of about {np.median(recipe.resolution * sample.before):.2g}."
        )
    if recipe.decimate > 1:
        notes.append(f"Filtered and decimated by {recipe.decimate}, to {len(returns):,} returns.")
    centred = returns.fluctuations
    correlation = centred[1:] @ centred[:-1] / (centred @ centred + 1e-300)
    if abs(correlation) > max(_NOTABLE_CORRELATION, 4 / math.sqrt(len(centred))):
        notes.append(
            f"Successive returns have a correlation of {correlation:.2f}, where the models assume "
            "none. Bid-ask bounce, averaging and decimation all cause that."
        )
    return notes

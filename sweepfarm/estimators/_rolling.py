"""One fit's forecasts of daily variance, made at each close until the next refit.

Every forecast comes from prices that were cut at its own close before anything was done to them,
so nothing that preparation learns (pattern, ticks, bad ticks, calendar) can come from later.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sweepfarm._core import Doubt, Floats, InputError, Integers
from sweepfarm.estimators._declaration import Estimator, Options
from sweepfarm.estimators._fit import HistoryFit
from sweepfarm.estimators._forecasts import tail_chance
from sweepfarm.estimators._garch.fit import fit_garch
from sweepfarm.estimators._realised.daily import DailyVariances, daily_variances
from sweepfarm.estimators._realised.intraday import LONGEST_CLOSURE, is_intraday, summed_squares
from sweepfarm.estimators._returns.calendar import (
    DAY,
    ends_early,
    last_of_each,
    trading_days,
    usual_gap,
)
from sweepfarm.estimators._returns.history import checked_history
from sweepfarm.estimators._returns.period import dated
from sweepfarm.estimators._returns.prepare import Returns, prepare_returns
from sweepfarm.estimators._returns.sampling import Sample

Dates = NDArray[np.datetime64]

# Dates before the refit that are prepared along with later ones, to show the calendar and ticks.
_CONTEXT = 63
# Of the running level of variance, by which days are weighed so that no crash decides a ratio.
_HALF_LIFE_DAYS = 5
# With fewer overnight moves in a window, the nights' share of the variance is held constant.
_FEWEST_NIGHTS = 100
_EPOCH = np.datetime64(0, "ns")


class Rules(NamedTuple):
    """What is forecast, and how prices are prepared. `step` is for estimators that take any."""

    longest: int = 21
    levels: Sequence[float] = (0.95, 0.99)
    measure: str = "auto"
    nights: bool = True
    step: str = "auto"
    hours: str | None = None
    pattern: bool = True
    days_per_year: float | None = None
    bad_ticks: str = "name"


class Forecasts(NamedTuple):
    """A row for each trading `day` after the refit, with what was forecast at the close `origin`.

    `measured` is the day's variance, and `expected` [row, horizon − 1] the mean variance forecast
    from that day on, both per year. `value_at_risk` is [row, level]. `outlook` is like a row of
    `expected`, from the last close. `scale` took the fit's own variance to the `measure`.
    """

    origin: Dates
    day: Dates
    measured: Floats
    log_return: Floats
    expected: Floats
    value_at_risk: Floats
    outlook: Floats
    measure: str
    scale: float
    doubts: tuple[Doubt, ...]


@dataclass(frozen=True)
class _Past:
    """Prices from the first date of a window on, which are given out only up to a close."""

    prices: pd.Series | pd.DataFrame
    clock: Integers
    stamps: Integers  # Those within the trading hours.
    rules: Rules

    def last_close(self, date: int) -> tuple[int, np.datetime64]:
        """The time and the trading day of the last close up to a date. It looks at no price."""
        stamps = self.stamps[: np.searchsorted(self.stamps, (date + 1) * DAY)]
        days = trading_days(stamps)
        closes = last_of_each(days)
        overrun = stamps[closes[-20:]] // DAY - days[closes[-20:]]
        is_open = overrun[-1] < 0 or (overrun[-1] == 0 and np.median(overrun) > 0)
        row = closes[-2 if len(closes) > 1 and (is_open or ends_early(stamps, closes)) else -1]
        return int(stamps[row]), _EPOCH + np.timedelta64(int(days[row]), "D")

    def prepared(self, first_date: int, close: int, step: str, *, pattern: bool = False) -> Returns:
        start, stop = np.searchsorted(self.clock, [first_date * DAY, close + 1])
        returns = prepare_returns(
            self.prices.iloc[start:stop],
            step=step,
            pattern=pattern,
            hours=self.rules.hours,
            days_per_year=self.rules.days_per_year,
            bad_ticks=self.rules.bad_ticks,
        )
        if not self.rules.nights:
            _leave_out_nights(returns)
        return returns


def _leave_out_nights(returns: Returns) -> None:
    """From the realised variance that these returns remember, so that HAR is fitted to it too."""
    assert returns._source is not None
    history = returns._source.history
    if not is_intraday(history):
        raise InputError("nights = false needs intraday prices, and these are daily.")
    daily_variances(returns, "realised")
    table, sessions = history.measured["realised"], summed_squares(history, overnight="omit")[0]
    table["variance"] = sessions.reindex(table.index, fill_value=0.0)


def rolling_forecasts(
    prices: pd.Series | pd.DataFrame,
    window: tuple[np.datetime64, np.datetime64],
    estimator: Estimator,
    options: Options,
    rules: Rules,
) -> Forecasts:
    """Fit on the prices from the first to the last date of `window`, and filter through the rest.

    An estimator that declares a `default_dt` is given daily returns, and any other `rules.step`.
    """
    first, refit = (int(each.astype("datetime64[D]").astype(np.int64)) for each in window)
    prices = dated(prices)
    clock = np.maximum.accumulate(prices.index.tz_localize(None).as_unit("ns").asi8)
    start = np.searchsorted(clock, first * DAY)
    prices, clock = prices.iloc[start:], clock[start:]
    past = _Past(prices, clock, checked_history(prices, rules.hours, "keep").stamps, rules)
    if (apart := usual_gap(past.stamps) / DAY) >= 4:
        raise InputError(
            f"a race needs daily or intraday prices, and these are {apart:.0f} days apart. "
            "`sweepfarm estimate --window` rolls a fit over prices of any spacing."
        )

    close, refit_day = past.last_close(refit)
    daily = past.prepared(first, close, "1d")
    step = "1d" if estimator.default_dt else rules.step
    fitted = daily if step == "1d" else past.prepared(first, close, step, pattern=rules.pattern)
    if _sample(fitted).per_day < 1:
        raise InputError(f"a race needs a step of a day or less, not {_sample(fitted).step}.")
    fit, target = estimator(fitted, **options), daily_variances(daily, rules.measure)
    forecaster = _Forecaster(fit, fitted, daily, target, rules)

    past = replace(past, rules=rules._replace(days_per_year=daily.days_per_year))
    dates = np.unique(past.stamps // DAY)
    context = int(dates[dates <= refit][-_CONTEXT:][0])
    made = {refit_day: forecaster(fit, fitted)}
    for date in dates[dates > refit].tolist():
        close, day = past.last_close(date)
        if day not in made:
            later = past.prepared(context, close, _sample(fitted).step)
            made[day] = forecaster(fit.updated(_following(fitted, later)), later)

    whole = past.prepared(first, close, "1d")
    days = daily_variances(whole, target.measure)
    is_next = np.diff(days.dates) <= np.timedelta64(LONGEST_CLOSURE, "D")
    rows = 1 + np.flatnonzero(is_next & (days.dates[1:] > refit_day))
    blank = np.full(rules.longest + len(rules.levels), np.nan)
    table = np.reshape([made.get(each, blank) for each in days.dates[rows - 1]], (-1, len(blank)))
    doubts = (*whole.doubts, *fitted.doubts, *fit.doubts)
    return Forecasts(
        origin=days.dates[rows - 1],
        day=days.dates[rows],
        measured=days.variance[rows] * daily.days_per_year,
        log_return=days.log_return[rows],
        expected=table[:, : rules.longest],
        value_at_risk=table[:, rules.longest :],
        outlook=made[max(made)][: rules.longest],
        measure=target.measure if rules.nights else "session",
        scale=forecaster.scale,
        # Without nights, the measure is meant to fall short of the variance from close to close.
        doubts=tuple(each for each in doubts if rules.nights or each.code != "biased-variance"),
    )


def _sample(returns: Returns) -> Sample:
    assert returns._recipe is not None
    return returns._recipe.sample


def _following(fitted: Returns, later: Returns) -> Returns:
    """Those of `later` that follow the fitted returns, divided by the pattern of the fitted."""
    later = later[int(np.searchsorted(later.times, fitted.times[-1], "right")) :]
    old, new, pattern = _sample(fitted), _sample(later), np.ones(len(later))
    if old.slot is not None and new.slot is not None:
        # Sessions that end at another time have their own pattern, if the window had any such.
        for closing in np.unique(new.closing):
            alike = old.closing == closing if closing in old.closing else slice(None)
            slots, slot = np.unique(old.slot[alike], return_inverse=True)
            means = np.bincount(slot, fitted.pattern[alike]) / np.bincount(slot)
            pattern[new.closing == closing] = np.interp(
                new.slot[new.closing == closing], slots, means
            )
    return replace(
        later,
        log_returns=later.log_returns / pattern,
        resolution=later.resolution / pattern,
        pattern=pattern,
        dt=fitted.dt,
    )


class _Forecaster:
    """Takes a fit's forecasts to the target's terms, by what the fitted window shows."""

    def __init__(
        self, fit: HistoryFit, fitted: Returns, daily: Returns, target: DailyVariances, rules: Rules
    ) -> None:
        self._year, self._levels = daily.days_per_year, rules.levels
        per_day = 1 / (fit.dt * self._year)
        self._steps = np.maximum(np.rint(per_day * np.arange(1, rules.longest + 1)), 1).astype(int)
        own = _own_measure(fit, fitted, daily).reindex(target.dates).to_numpy()
        level, known = _level_before(target.variance), ~np.isnan(own)
        total = np.sum((own / level)[known])
        self.scale = float(np.sum((target.variance / level)[known]) / total)
        self._nights: _Nights | None = None
        if per_day > 1.5 and rules.nights:
            days = _nights_and_sessions(daily)
            if np.count_nonzero(days["night"] * days["session"]) >= _FEWEST_NIGHTS:
                self._nights = _Nights(days)

        # An intraday fit knows nothing of nights, so its risk takes the shape of the past days'.
        self._quantiles: Floats | None = None
        if per_day > 1.5 or type(fit).value_at_risk is HistoryFit.value_at_risk:
            shocks = (target.log_return / np.sqrt(level))[known]
            chances = [tail_chance(each) for each in rules.levels]
            if min(chances) * (len(shocks) + 1) < 1 - 1e-9:
                raise InputError(
                    f"{len(shocks):,} days are too few for a level of {max(rules.levels)}; lower "
                    "it, or lengthen the window."
                )
            tails = np.quantile(shocks, chances, method="weibull")
            self._quantiles = tails * np.sqrt(len(shocks) / total)

    def __call__(self, fit: HistoryFit, recent: Returns) -> Floats:
        """The mean variance per year over each horizon, and then each level's value at risk.

        `fit` has been filtered to the end of the `recent` returns.
        """
        own = np.asarray(fit.forecast(self._steps), np.float64) ** 2
        if own.shape != self._steps.shape:
            raise InputError("`forecast` must give one volatility for each of an array of steps.")
        if self._nights is not None:
            own *= self._nights.factors(recent, len(own))
        if self._quantiles is None:
            risks = np.array([fit.value_at_risk(each, 1) for each in self._levels])
        else:
            risks = -self._quantiles * np.sqrt(own[0] / self._year)
        return np.append(self.scale * own, risks)


class _Nights:
    """How the nights' share of the variance moves, which an intraday fit cannot see.

    Each overnight return is divided by the root of its day's session variance, and follows
    GARCH(1,1). If such ratios do not cluster, the share stays the window's.
    """

    def __init__(self, days: pd.DataFrame) -> None:
        nights, sessions = days["night"].to_numpy() ** 2, days["session"].to_numpy()
        level = _level_before(nights + sessions)
        self._share = np.sum(nights / level) / np.sum((nights + sessions) / level)
        # A session that barely moves, as when locked at a limit, must not make its night boundless.
        self._least_session = np.quantile(sessions[sessions > 0], 0.01)
        self._refit_day, ratios = days.index[-1], self._ratios(days)
        self._fit = fit_garch(ratios)
        self._usual = ratios.var() / self._fit.dt

    def _ratios(self, days: pd.DataFrame) -> Floats:
        """In hundredths, the size of the daily returns that `fit_garch` expects."""
        sessions = np.maximum(days["session"].to_numpy(), self._least_session)
        return np.asarray(days["night"].to_numpy() / np.sqrt(sessions) / 100)

    def factors(self, recent: Returns, longest: int) -> Floats:
        """The variance of the next 1 to `longest` days, over what the window's share implies."""
        days = _nights_and_sessions(recent)
        since = self._ratios(days[days.index > self._refit_day])
        fit = self._fit.updated(since) if len(since) else self._fit
        relative = np.asarray(fit.forecast(np.arange(1, longest + 1))) ** 2 / self._usual
        return np.asarray(1 + self._share * (relative - 1))


def _nights_and_sessions(returns: Returns) -> pd.DataFrame:
    """By day, the log return of the `night` before, and the `session`'s realised variance."""
    assert returns._source is not None
    history, days = returns._source.history, daily_variances(returns, "realised")
    day = trading_days(history.stamps)
    opens = last_of_each(day)[:-1] + 1
    dates = day[opens].astype("datetime64[D]").astype("datetime64[ns]")
    nights = pd.Series(np.diff(np.log(history.prices))[opens - 1], dates)[days.dates]
    return pd.DataFrame({"night": nights, "session": (days.variance - nights**2).clip(lower=0)})


def _level_before(variances: Floats) -> Floats:
    usual = pd.Series(np.append(variances.mean(), variances[:-1]))
    return np.asarray(usual.ewm(halflife=_HALF_LIFE_DAYS, adjust=False).mean())


def _own_measure(fit: HistoryFit, fitted: Returns, daily: Returns) -> pd.Series:
    """By day, the variance that the fit forecasts: its `measure`, or its returns' squares."""
    if hasattr(fit, "measure") or _sample(fitted).slot is None:
        days = daily_variances(daily, getattr(fit, "measure", "squared"))
        return pd.Series(days.variance, days.dates)
    assert fitted._source is not None
    day = fitted._source.days_of(fitted.times.view(np.int64)).astype("datetime64[D]")
    squares = pd.Series(fitted.log_returns**2 * _sample(fitted).per_day)
    return squares.groupby(day.astype("datetime64[ns]")).mean()

"""Corsi's heterogeneous autoregression (HAR) of daily variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sweepfarm._core import NOT_IDENTIFIED, Floats, InputError, unknown_name, whole_number
from sweepfarm.estimators._declaration import Options, attributes, estimator
from sweepfarm.estimators._fit import HistoryFit, Remark, warn_and_record
from sweepfarm.estimators._forecasts import checked_steps, last_time, later_returns, tail_chance
from sweepfarm.estimators._garch.fit import term_structure
from sweepfarm.estimators._garch.result import RISK_PATHS, risk_steps
from sweepfarm.estimators._realised.daily import MEASURES, DailyVariances, daily_variances
from sweepfarm.estimators._realised.ranges import disagreement
from sweepfarm.estimators._residuals import LARGE_CORRELATION, clustering_remarks
from sweepfarm.estimators._returns.history import named
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_returns, checked_step
from sweepfarm.estimators._returns.prepare import Returns

ERRORS = ("robust", "newey-west")
_LAGS, _NAMES = (1, 5, 22), ("day", "week", "month")
_IN_WORDS = {
    "realised": "realised variance",
    "range": "daily ranges",
    "squared": "squared returns",
    "given": "the given variances",
}
_SQUARED = Remark(
    "With closes alone, HAR is fitted to squared returns, which measure a day's variance poorly.",
    "noisy-variance",
    'Give intraday prices or open, high and low, or use garch; measure="squared" confirms it.',
)
# No forecast, and no day whose logarithm is taken, is under this quantile of the positive days.
_FLOOR = 0.001
# Measured variances have less noise than returns, so the same flaw leaves more correlation in them.
_NOTABLE_IN_VARIANCES = 0.25


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HarFit(HistoryFit):
    """A step is a trading day, whatever the step of the returns.

    `measured` is each day's variance by `measure`, and `variance` its forecast from the day before
    (NaN for the first days). `covariance` follows the order of `parameters`.
    """

    measure: str
    logs: bool
    lags: tuple[int, ...]
    measured: Floats
    variance: Floats
    covariance: Floats
    r_squared: float
    _recent: Floats  # The latest first, and in logarithms if the model is.
    _residuals: Floats
    _shocks: Floats  # Each return over its forecast volatility.
    _floor: float
    _returns_dt: float
    _seen_until: np.datetime64

    @property
    def volatility(self) -> Floats:
        """Each day's volatility as forecast the day before, per √year."""
        return np.sqrt(self.variance / self.dt)

    def forecast(self, steps: ArrayLike, /) -> Floats:
        """Volatility per √year over the next `steps` trading days, from close to close."""
        counts = checked_steps(steps)
        expected = self._expected(int(counts.max(initial=1)))
        return np.asarray(np.sqrt(np.cumsum(expected)[counts - 1] / counts / self.dt))[()]

    def updated(self, log_returns: ArrayLike, /) -> Self:
        """The same estimates after later days, which are measured as the fitted ones were.

        Give a slice of returns prepared from the longer history, so that the first new day has its
        overnight return. A day counts once its last return is given.
        """
        fit = None if self.measure == "given" else self
        values = later_returns(log_returns, self._returns_dt, self._seen_until, fit)
        if not len(values):
            return self
        if self.measure == "given":
            later = _given(values).variance
        else:
            later = daily_variances(log_returns, self.measure).variance
        later = np.log(np.maximum(later, self._floor)) if self.logs else later
        recent = np.append(later[::-1], self._recent)[: len(self._recent)]
        return replace(self, _recent=recent, _seen_until=last_time(log_returns))

    def value_at_risk(self, level: float = 0.99, steps: int = 1) -> float:
        """The loss in log return, over the next `steps` days, exceeded with chance 1 − `level`.

        HAR has no law for returns, so the shocks are the sample's returns over their forecast
        volatility. Several days are drawn, with a fixed seed, along the forecast's path.
        """
        chance, steps, shocks = tail_chance(level), risk_steps(steps), self._shocks
        if self.measure == "given":
            raise InputError("a value at risk needs returns; fit HAR to prepare_returns(prices).")
        if chance * (len(shocks) + 1) < 1 - 1e-9:
            raise InputError(f"{len(shocks):,} days are too few for a level of {level}; lower it.")
        vols = np.sqrt(self._expected(steps))
        if steps == 1:
            return -float(vols[0] * np.quantile(shocks, chance, method="weibull"))
        drawn = np.random.default_rng(0).choice(shocks, (RISK_PATHS, steps))
        return -float(np.quantile(drawn @ vols, chance))

    def _expected(self, days: int) -> Floats:
        """The variance expected of each of the next `days`."""
        from scipy.signal import lfilter, lfiltic

        constant, *slopes = self.parameters.values()
        poles = np.append(1.0, -np.array(slopes) @ _averaging(self.lags))
        state = lfiltic([1.0], poles, self._recent)
        path = lfilter([1.0], poles, np.full(days, constant), zi=state)[0]
        if self.logs:
            # Each shock still to come multiplies the mean by E exp(response × residual).
            responses = lfilter([1.0], poles, np.eye(1, days)[0])
            with np.errstate(over="ignore"):
                factors = [np.exp(each * self._residuals).mean() for each in responses]
                path = np.exp(path + np.cumsum(np.log(factors)))
        return np.asarray(np.maximum(path, self._floor))

    def _title(self) -> str:
        return f"HAR of {'the logarithm of ' * self.logs}{_IN_WORDS[self.measure]}"


def fit_har(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    measure: str = "auto",
    logs: bool = False,
    lags: Sequence[int] = _LAGS,
    errors: str = "robust",
) -> HarFit:
    """Regress a day's variance on its means over the last day, week and month, by least squares.

        v' = constant + day × v + week × mean(last 5 v) + month × mean(last 22 v)

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, at a step of a day or less, or a series of daily returns.
    dt
        The years between the entries of a plain series; by default 1/252.
    measure
        Of v, per day: "realised" variance, a "range" estimator, or "squared" returns; "auto" takes
        the first that the prices allow. With "given", the series holds your own daily variances.
    logs
        Model log v, on the means of log v. Forecasts are of v itself.
    lags
        The days in each mean. Other than the default, they name the slopes `mean_<days>`.
    errors
        "robust" to heteroskedasticity (White), or also to autocorrelation ("newey-west").

    Returns
    -------
    HistoryFit
        The coefficients of Corsi's model. Its steps are trading days. It also has `measured`, each
        day's variance; `variance`, its forecast from the day before; `covariance` and `r_squared`.
    """
    lags = _check({"measure": measure, "logs": logs, "lags": lags, "errors": errors})
    step = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    days, day = _measured(log_returns, measure, step)
    if len(days.variance) < (least := lags[-1] + 10 * (len(lags) + 1)):
        raise InputError(f"HAR needs at least {least} days, and there are {len(days.variance)}.")
    if np.ptp(days.variance) == 0:
        raise InputError("every day has the same variance, so there is nothing to regress.")
    floor = float(np.quantile(days.variance[days.variance > 0], _FLOOR, method="lower"))
    values = np.log(np.where(days.variance > 0, days.variance, floor)) if logs else days.variance
    earlier = sliding_window_view(values[:-1], lags[-1])[:, ::-1] @ _averaging(lags).T
    target = values[lags[-1] :]
    estimates, residuals, spread = _regression(earlier, target, errors)
    fitted = np.exp(target - residuals) * np.exp(residuals).mean() if logs else target - residuals
    fitted = np.maximum(fitted, floor)
    names = ["constant", *(_NAMES if lags == _LAGS else (f"mean_{lag}" for lag in lags))]
    remarks = [_SQUARED] if (measure, days.measure) == ("auto", "squared") else []
    remarks += _remarks(days, logs, estimates[1:] @ _averaging(lags))
    if days.measure == "realised":
        remarks += _hidden_bad_ticks(log_returns)
    shocks = days.log_return[lags[-1] :] / np.sqrt(fitted)
    sizes, notable = shocks, LARGE_CORRELATION
    if measure == "given":
        sizes, notable = np.sqrt(days.variance[lags[-1] :] / fitted), _NOTABLE_IN_VARIANCES
    remedy = f"Look for a break or a pattern, or try {'other lags' if logs else 'logs=True'}."
    remarks += clustering_remarks(sizes, 1.0, remedy, notable)
    return HarFit(
        parameters=dict(zip(names, estimates.tolist(), strict=True)),
        standard_errors=dict(zip(names, np.sqrt(spread.diagonal()).tolist(), strict=True)),
        covariance=spread,
        dt=day,
        returns_used=len(values),
        measure=days.measure,
        logs=logs,
        lags=lags,
        measured=days.variance,
        variance=np.append(np.full(lags[-1], np.nan), fitted),
        r_squared=float(1 - residuals.var() / target.var()),
        _recent=values[::-1][: lags[-1]],
        _residuals=residuals,
        _shocks=shocks,
        _floor=floor,
        _returns_dt=step,
        _seen_until=last_time(log_returns),
        **warn_and_record(remarks, log_returns),
    )


def _check(options: Options) -> tuple[int, ...]:
    """The lags, if all the options are valid."""
    if (measure := options.get("measure", "auto")) not in (*MEASURES, "given"):
        raise unknown_name("measure of variance", measure, (*MEASURES, "given"))
    if (errors := options.get("errors", "robust")) not in ERRORS:
        raise unknown_name("kind of errors", errors, ERRORS)
    if not isinstance(logs := options.get("logs", False), bool | np.bool_):
        raise InputError(f"logs must be true or false, not {logs!r}.")
    given = np.ravel(options.get("lags", _LAGS)).tolist()
    lags = tuple(whole_number("each of the lags", each, least=1) for each in given)
    if not lags or (np.diff(lags) <= 0).any():
        raise InputError(f"lags must ascend, such as [1, 5, 22], not {given}.")
    return lags


def _given(series: ArrayLike) -> DailyVariances:
    try:
        values = np.array(series, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.all((values >= 0) & (values < np.inf)):
        raise InputError(
            'with measure="given", pass one series of daily variances, none negative or NaN.'
        )
    return DailyVariances.undated(values, np.full(len(values), np.nan), "given")


def _measured(log_returns: ArrayLike, measure: str, step: float) -> tuple[DailyVariances, float]:
    """The days, and the years that one lasts."""
    if measure == "given":
        return _given(log_returns), step
    checked_returns(log_returns, least=2)
    has_prices = isinstance(log_returns, Returns) and log_returns._source is not None
    year = getattr(log_returns, "days_per_year", TRADING_DAYS)
    if step * year > 1.5 or (step * year < 0.6 and not has_prices):
        raise InputError(
            f"HAR works on days, and each of these returns lasts {step * year:.3g}. Give daily "
            "returns, or prices prepared at a step of 1d or less."
        )
    return daily_variances(log_returns, measure), 1 / year if has_prices else step


def _averaging(lags: Sequence[int]) -> Floats:
    """[mean, days back − 1]: each earlier day's weight in each mean."""
    return np.array([(np.arange(lags[-1]) < lag) / lag for lag in lags])


def _regression(earlier: Floats, target: Floats, errors: str) -> tuple[Floats, Floats, Floats]:
    """The constant and slopes, the residuals, and the estimates' covariance."""
    design = np.column_stack([np.ones(len(target)), earlier])
    sizes = np.abs(design).max(axis=0) + 1e-300  # Variances are tiny beside the constant.
    solver = np.linalg.pinv(design / sizes) / sizes[:, None]
    estimates = solver @ target
    residuals = target - design @ estimates
    influence = solver * residuals
    spread = influence @ influence.T
    width = int(4 * (len(target) / 100) ** (2 / 9)) if errors == "newey-west" else 0
    for lag in range(1, width + 1):
        cross = influence[:, lag:] @ influence[:, :-lag].T
        spread += (1 - lag / (width + 1)) * (cross + cross.T)
    return estimates, residuals, spread


def _remarks(days: DailyVariances, logs: bool, weights: Floats) -> list[Remark]:
    biased = disagreement(days.variance, days.log_return**2)
    remarks = [Remark(each.message, each.code) for each in biased]
    if days.replaced.any():
        dates = named([str(each) for each in days.dates[days.replaced].astype("datetime64[D]")])
        text = f"Squared returns stand in for the bad bars of {dates}."
        remarks.append(Remark(text, "bad-bar", "range_variance says what is wrong with each."))
    if logs and (zeros := np.count_nonzero(days.variance == 0)):
        text = f"The variance is 0 on {zeros:,} of the days, which count as the calmest others do."
        remarks.append(Remark(text))
    if np.abs(np.roots(np.append(1.0, -weights))).max(initial=0) >= 1:
        text = "The fitted variance does not revert, so its forecasts grow without limit."
        remarks.append(Remark(text, NOT_IDENTIFIED, "Use logs=True, or a longer history."))
    return remarks


def _hidden_bad_ticks(returns: ArrayLike) -> list[Remark]:
    """Those between the prices that the returns were made of."""
    assert isinstance(returns, Returns)
    assert returns._source is not None
    history = returns._source.history
    found = history.bad_ticks_among(history.prices)
    return [Remark(each.message, each.code) for each in found if each not in returns.doubts]


def _on_each_return(fit: HarFit, returns: Returns) -> Floats:
    """The fitted volatility of the day that each return lies in."""
    dates = daily_variances(returns, fit.measure).dates
    if returns._source is None:
        return fit.volatility
    days = returns._source.days_of(returns.times.view(np.int64)).astype("datetime64[D]")
    at = np.minimum(np.searchsorted(dates, days), len(dates) - 1)
    return np.where(dates[at] == days, fit.volatility[at], math.nan)


def _check_options(options: Options) -> None:
    _check(options)
    if options.get("measure") == "given":
        raise InputError('measure="given" is for fit_har; a study is given prices.')


HAR = estimator(
    name="har",
    check=_check_options,
    default_dt=1 / TRADING_DAYS,
    time_scales=lambda parameters, dt: [_LAGS[-1] / TRADING_DAYS],
    outputs=attributes("r_squared", "measure") | {"forecast": term_structure},
    curves={"volatility": _on_each_return},
)(fit_har)

"""The variogram of log|D|, 2c² + 2ν²(1 − exp(−α·lag)) (Almeida and Dana 2005, 2)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sweepfarm._core import NOT_IDENTIFIED, Floats, InputError, whole_number
from sweepfarm.estimators._declaration import Options, Refit
from sweepfarm.estimators._exp_ou.method_result import FASTEST, Curve, MethodResult
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._returns.prepare import Returns

_LAGS, _DAYS = 200, 10
_DIRECT_LAGS = 500
_OWN_OPTIONS = ("lags", "median_filter", "first_lag")


def last_lag(returns: Returns, lags: int | None, days: float = _DAYS) -> int:
    """By default 200 steps or `days`, whichever is longer, up to a quarter of the sample."""
    if lags is None:
        wanted = max(_LAGS, round(days / (returns.dt * returns.days_per_year)))
        return min(wanted, len(returns) // 4)
    if (lags := whole_number("lags", lags, least=4)) > len(returns) // 2:
        raise InputError(f"lags can be at most half of the {len(returns):,} returns, not {lags:,}.")
    return lags


def lagged_products(earlier: Floats, later: Floats, lags: int) -> Floats:
    """Σ earlier[t]·later[t + lag], for each lag from 0."""
    size = 1 << (len(earlier) + lags).bit_length()
    product = np.fft.rfft(earlier, size).conj() * np.fft.rfft(later, size)
    return np.fft.irfft(product, size)[: lags + 1]


def observed_variogram(
    returns: Returns, last: int, median_filter: int = 1, first_lag: int | None = None
) -> tuple[Floats, Floats]:
    """Lags in steps, and the variogram. It starts past the lags that a running median distorts."""
    from sweepfarm.estimators._exp_ou.variogram_kernels import fill_variogram

    width, logs = whole_number("median_filter", median_filter, least=1), returns.log_sizes
    first = width if first_lag is None else whole_number("first_lag", first_lag, least=1)
    if max(first, width) + 3 > last:
        raise InputError(
            f"the last lag, {last}, must exceed first_lag and median_filter by at least 3."
        )
    if width > 1:
        logs = np.median(sliding_window_view(logs, width), axis=1)
    lags, values = np.arange(first, last + 1), np.empty(last + 1 - first)
    if len(lags) <= _DIRECT_LAGS:
        fill_variogram(logs, first, values)
    else:
        logs = logs - logs.mean()
        squares = np.append(0.0, np.cumsum(logs**2))
        both = squares[len(logs) - lags] + squares[-1] - squares[lags]
        values = (both - 2 * lagged_products(logs, logs, last)[first:]) / (len(logs) - lags)
    return lags.astype(np.float64), values


def variogram_curve(returns: Returns, factors: list[tuple[float, float]]) -> Curve:
    """Over years. `factors` are (α·dt, ν), and the level under them is fitted."""
    lags, values = observed_variogram(returns, last_lag(returns, None))
    rise = np.sum([-2 * nu**2 * np.expm1(-rate * lags) for rate, nu in factors], axis=0)
    return Curve(lags * returns.dt, values, rise + np.mean(values - rise))


def least_squares(values: Floats, first: int) -> tuple[float, float, float]:
    """α·dt, 2c² and 2ν², for a variogram at consecutive lags from `first`."""
    from sweepfarm.estimators._exp_ou.variogram_kernels import fit_curve

    return fit_curve(values, first, 0.5 / (first + len(values) - 1), FASTEST / first)


def fit_variogram(
    returns: Returns, lags: int | None = None, median_filter: int = 1, first_lag: int | None = None
) -> MethodResult:
    """c, ν and α together, by least squares."""
    steps, values = observed_variogram(returns, last_lag(returns, lags), median_filter, first_lag)
    return _result(returns, steps, values, *least_squares(values, int(steps[0])), median_filter)


def fit_variogram_plateau(
    returns: Returns, lags: int | None = None, median_filter: int = 1, first_lag: int | None = None
) -> MethodResult:
    """Gómez's (2010, 2.2) rule: c from the first lag, ν from the last half, then α alone."""
    steps, values = observed_variogram(returns, last_lag(returns, lags), median_filter, first_lag)
    base = float(values[0])
    height = max(float(values[len(values) // 2 :].mean()) - base, 0.0)

    def loss(rates: Floats) -> Floats:
        misses = values - base + height * np.expm1(-np.outer(rates, steps))
        return np.asarray(np.sum(misses**2, axis=1))

    rate = best_rate(loss, 0.5 / steps[-1], FASTEST / steps[0])
    return _result(returns, steps, values, rate, base, height, median_filter)


def best_rate(loss: Callable[[Floats], Floats], low: float, high: float) -> float:
    """The rate of least `loss`, on ever finer grids."""
    for _ in range(6):
        rates = np.geomspace(low, high, 17)
        best = int(np.argmin(loss(rates)))
        low, high = rates[max(best - 1, 0)], rates[min(best + 1, 16)]
    return float(rates[best])


def residual_refit(returns: Returns, options: Options) -> Refit:
    """Almeida and Dana's (2005, 3.1) bootstrap. It says nothing of σ̄."""
    if options.get("method") != "variogram":
        raise InputError('the residual bootstrap needs a fit with method = "variogram".')
    own = {name: value for name, value in options.items() if name in _OWN_OPTIONS}
    curve, dt = fit_variogram(returns, **own).variogram, returns.dt
    fixed = {} if options.get("rho") is None else {"rho": float(options["rho"])}

    def refit(rng: np.random.Generator) -> dict[str, float]:
        assert curve is not None
        values = curve.fitted + rng.choice(curve.observed - curve.fitted, len(curve.x))
        rate, base, height = least_squares(values, round(curve.x[0] / dt))
        return fixed | {
            "time_scale_days": returns.days_per_year * dt / rate,
            "alpha": rate / dt,
            "nu": math.sqrt(height / 2),
            "c": math.sqrt(max(base, 0.0) / 2),
        }

    return refit


def _result(
    returns: Returns, steps: Floats, values: Floats, rate: float, base: float, height: float,
    width: int,
) -> MethodResult:  # fmt: skip
    remarks = []
    if steps[0] < width:
        text = (
            "The fit starts inside the median filter's window, which reads as fast mean reversion "
            "and can double alpha."
        )
        remarks.append(Remark(text, "biased", "Leave first_lag at its default."))
    if steps[0] > 1 and rate > 0.999 * FASTEST / steps[0]:
        text = "The variogram is flat from its first lag, so alpha and nu are undetermined."
        remarks.append(Remark(text, NOT_IDENTIFIED, "Lower first_lag and median_filter."))
    return MethodResult(
        rate,
        math.sqrt(height / 2),
        0.5 / steps[-1],
        others={"c": math.sqrt(max(base, 0.0) / 2)},
        remarks=remarks,
        variogram=Curve(steps * returns.dt, values, base - height * np.expm1(-rate * steps)),
    )

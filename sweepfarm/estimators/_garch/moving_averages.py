"""Historical, windowed and exponentially weighted volatility (Lin 2002, 2.5, 4.1 and 4.4)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, whole_number
from sweepfarm.estimators._fit import warn_and_record
from sweepfarm.estimators._forecasts import last_time
from sweepfarm.estimators._garch import fit as garch
from sweepfarm.estimators._garch.result import GarchFit
from sweepfarm.estimators._garch.search import scores
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_returns, checked_step
from sweepfarm.models import Garch

# Estimates are sought on this grid first, as the likelihood may have two maxima.
_DECAYS = 1 - np.geomspace(0.5, 1e-4, 25)


def historical_volatility(log_returns: ArrayLike, *, dt: float | None = None) -> float:
    """The returns' standard deviation (divisor n − 1) over √dt.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns, which only annualises: by default their own, or else 1/252.

    Returns
    -------
    float
        Volatility per √year.

    Examples
    --------
    >>> from sweepfarm.estimators import historical_volatility
    >>> round(historical_volatility([0.01, -0.01, 0.0]), 4)  # 1% a day.
    0.1587
    """
    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    return float(np.std(checked_returns(log_returns, least=2), ddof=1)) / math.sqrt(dt)


def windowed_volatility(
    log_returns: ArrayLike, *, window: int = 90, dt: float | None = None
) -> Floats:
    """√(mean of the last `window` squared returns / dt).

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    window
        A number of returns.
    dt
        The years between returns, which only annualises: by default their own, or else 1/252.

    Returns
    -------
    ndarray
        Volatility per √year after each return; NaN until the window fills.
    """
    dt, window = checked_step(log_returns, dt, 1 / TRADING_DAYS), whole_number("window", window, 1)
    sums = np.cumsum(np.concatenate([[0.0], checked_returns(log_returns, least=window) ** 2]))
    variance = (sums[window:] - sums[:-window]) / (window * dt)
    return np.concatenate([np.full(window - 1, np.nan), np.sqrt(variance)])


def ewma_volatility(
    log_returns: ArrayLike, *, decay: float = 0.94, dt: float | None = None
) -> Floats:
    """√(h/dt) after each return, with h' = decay·h + (1 − decay) r².

    h starts at the first squared return, so that no entry depends on a later return.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    decay
        The weight of the past at each step, between 0 and 1.
    dt
        The years between returns, which only annualises: by default their own, or else 1/252.

    Returns
    -------
    ndarray
        Volatility per √year after each return.
    """
    from sweepfarm.estimators._garch.kernels import filter_variance

    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    _check_decay(decay)
    returns = checked_returns(log_returns, least=2)
    variance, first = np.empty(len(returns) + 1), max(float(returns[0]) ** 2, 1e-300)
    filter_variance(returns, np.array([0.0, 0.0, 1 - decay, decay]), first, variance)
    return np.sqrt(variance[1:] / dt)


def _check_decay(decay: float) -> None:
    if not 0 < FINITE.check("decay", decay) < 1:
        raise InputError(f"decay must lie between 0 and 1, such as 0.94, not {decay}.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EwmaFit(GarchFit):
    """Its `model` is GARCH with ω = 0 and α + β = 1, so every horizon has the same forecast."""

    def _title(self) -> str:
        return "EWMA"


def fit_ewma(
    log_returns: ArrayLike, *, dt: float | None = None, decay: float | str = 0.94
) -> EwmaFit:
    """h' = decay·h + (1 − decay) r², as a fit that forecasts. Returns are normal with mean 0.

    h starts at the mean squared return.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns, which only annualises: by default their own, or else 1/252.
    decay
        The weight of the past at each step, or "estimate" to maximise the likelihood.

    Returns
    -------
    GarchFit
        Its `model` has ω = 0 and α + β = 1, so every horizon has the same forecast.
    """
    from sweepfarm.estimators._garch.kernels import filter_variance

    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    returns, _, scale = garch.standardised(log_returns, 0.0)
    variance, spread, remarks = np.empty(len(returns) + 1), math.nan, []

    def loss(decay: float) -> float:
        return filter_variance(returns, np.array([0.0, 0.0, 1 - decay, decay]), 1.0, variance)

    if decay == "estimate":
        from scipy.optimize import minimize_scalar

        at = int(np.nanargmin([loss(each) for each in _DECAYS]))
        if 0 < at < len(_DECAYS) - 1:
            bounds = _DECAYS[at - 1], _DECAYS[at + 1]
            decay = float(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x)
            rows, step = scores(returns, np.array([0, 0, 1 - decay, decay]), 1.0)[0], 1e-5
            curvature = (loss(decay + step) - 2 * loss(decay) + loss(decay - step)) / step**2
            spread = float(np.sum((rows[3] - rows[2]) ** 2)) / curvature**2
        else:
            decay, remarks = float(_DECAYS[at]), garch.on_bounds(["decay"])
    elif isinstance(decay, str):
        raise InputError(f'decay must be a number such as 0.94, or "estimate", not {decay!r}.')
    _check_decay(decay)
    log_likelihood = garch.log_likelihood(loss(decay), len(returns), scale)
    shocks = returns / np.sqrt(np.maximum(variance[:-1], 1e-300))
    remarks += garch.shock_remarks(shocks, dt, log_returns)
    return EwmaFit(
        model=Garch(0.0, 1 - decay, decay, variance0=float(variance[-1]) * scale**2, period=dt),
        parameters={"decay": float(decay)},
        standard_errors={"decay": math.sqrt(spread)},
        covariance=np.array([[spread]]),
        log_likelihood=log_likelihood,
        variance=variance[:-1] * scale**2,
        dt=dt,
        returns_used=len(returns),
        _shocks=shocks,
        _seen_until=last_time(log_returns),
        **warn_and_record(remarks, log_returns),
    )


# Simulated EWMA variances collapse to zero, so it declares no model, and is resampled in blocks.
EWMA = garch.variance_estimator(
    name="ewma", time_scales=lambda parameters, dt: [dt / (1 - parameters["decay"])]
)(fit_ewma)

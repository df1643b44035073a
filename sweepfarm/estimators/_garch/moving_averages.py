"""Historical, windowed and exponentially weighted volatility (Lin 2002, 2.5, 4.1 and 4.4)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, whole_number
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_returns, checked_step


def historical_volatility(log_returns: ArrayLike, *, dt: float | None = None) -> float:
    """The standard deviation (divisor n − 1) over √dt. For a plain array `dt` defaults to 1/252."""
    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    return float(np.std(checked_returns(log_returns, least=2), ddof=1)) / math.sqrt(dt)


def windowed_volatility(
    log_returns: ArrayLike, *, window: int = 90, dt: float | None = None
) -> Floats:
    """√(mean of the last `window` squared returns / dt), after each return; NaN until it fills."""
    dt, window = checked_step(log_returns, dt, 1 / TRADING_DAYS), whole_number("window", window, 1)
    sums = np.cumsum(np.concatenate([[0.0], checked_returns(log_returns, least=window) ** 2]))
    variance = (sums[window:] - sums[:-window]) / (window * dt)
    return np.concatenate([np.full(window - 1, np.nan), np.sqrt(variance)])


def ewma_volatility(
    log_returns: ArrayLike, *, decay: float = 0.94, dt: float | None = None
) -> Floats:
    """√(h/dt) after each return, with h' = decay·h + (1 − decay) r².

    h starts at the first squared return, so that no entry depends on a later return.
    """
    from sweepfarm.estimators._garch.kernels import filter_variance

    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    if not 0 < FINITE.check("decay", decay) < 1:
        raise InputError(f"decay must lie between 0 and 1, such as 0.94, not {decay}.")
    returns = checked_returns(log_returns, least=2)
    variance, first = np.empty(len(returns) + 1), max(float(returns[0]) ** 2, 1e-300)
    filter_variance(returns, np.array([0.0, 0.0, 1 - decay, decay]), first, variance)
    return np.sqrt(variance[1:] / dt)

"""Estimators from the moments of D (Fouque et al. 2000, 4.3 and 4.4.4; Almeida and Dana, 7.1)."""

import math

import numpy as np

from sweepfarm._core import ON_BOUND, Floats
from sweepfarm.estimators._exp_ou.method_result import FASTEST, MethodResult
from sweepfarm.estimators._exp_ou.variogram import best_rate, lagged_products, last_lag
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._returns.prepare import Returns


def mean_volatility(returns: Returns) -> float:
    """σ̄ = √mean(D²) (23), less the variance that rounding adds."""
    variance = float(returns.log_returns.var())
    rounding = float(returns.resolution @ returns.resolution) / (6 * len(returns))
    return math.sqrt(max(variance - rounding, variance / 2) / returns.dt)


def pattern_error(returns: Returns) -> float:
    """The relative error that a daily pattern adds to σ̄, by resting it on the busiest hours."""
    squares = returns.log_returns**2
    return math.sqrt(np.var(returns.pattern**2) * squares.var() / len(returns)) / (
        2 * float(squares.mean())
    )


def mean_square_variance(nu: float, rate: float, count: int) -> float:
    """Var(mean D²)/σ̄⁴ over `count` steps, where `rate` is α·dt (Almeida and Dana 2005, 33)."""
    lags = np.arange(1, min(count, math.ceil(40 / rate)))
    excess = np.expm1(4 * nu**2 * np.exp(-rate * lags))
    return float((3 * math.exp(4 * nu**2) - 1) / count + 2 * (count - lags) @ excess / count**2)


def leverage_moment(lags: Floats, rate: float, nu: float) -> Floats:
    """E[Dₙ |Dₙ₊ₖ|] / (σ̄² βρ √dt), at lags in steps.

    The paper's (27) has the root of the lag where the root of the step belongs.
    """
    return np.asarray(
        math.sqrt(2 / math.pi) * np.exp(-rate * lags + nu**2 * np.expm1(-rate * lags))
    )


def fit_moments(line: bool, returns: Returns, lags: int | None = None) -> MethodResult:
    """ν from the kurtosis, α from E[Dₙ² Dₙ₊ₖ²] = σ̄⁴ exp(4ν² e^(−αs)), and βρ from (27).

    `line` takes the paper's 1 − αs for e^(−αs), by default until the curve has halved.
    """
    shocks = returns.fluctuations
    shocks = shocks / shocks.std()
    last, count, squares = last_lag(returns, lags), len(shocks), shocks**2
    nu_squared = max(math.log(np.mean(squares**2) / 3) / 4, 0.0)
    steps, slowest = np.arange(1.0, last + 1), 0.5 / last
    products = lagged_products(squares, squares, last)[1:] / (count - steps)
    decay = np.log(np.maximum(products, 1e-3)) / (4 * max(nu_squared, 1e-4))

    def loss(rates: Floats) -> Floats:
        """The height is free, since fat tails raise the kurtosis and not the lagged moments."""
        shapes = np.exp(-np.outer(rates, steps))
        return np.asarray(-(shapes @ decay) / np.linalg.norm(shapes, axis=1))

    rate = best_rate(loss, slowest, FASTEST)
    if line:
        used = last if lags else min(max(round(math.log(2) / rate), 4), last)
        rate = float(np.clip(-np.polyfit(steps[:used], decay[:used], 1)[0], slowest, FASTEST))

    nu, sizes = math.sqrt(nu_squared), np.abs(shocks)
    crossed = lagged_products(shocks, sizes - sizes.mean(), last)[1:] / (count - steps)
    shape = leverage_moment(steps, rate, nu)
    beta_rho = float(crossed @ shape / (shape @ shape))
    rho = beta_rho / (nu * math.sqrt(2 * rate)) if nu else 0.0
    clipped = f"The moments give rho = {rho:.2f}, which was clipped."
    return MethodResult(
        rate,
        nu,
        slowest,
        others={"rho": min(max(rho, -1.0), 1.0), "beta_rho": beta_rho / math.sqrt(returns.dt)},
        remarks=[Remark(clipped, ON_BOUND, "Use the likelihood.")] if abs(rho) > 1 else [],
    )

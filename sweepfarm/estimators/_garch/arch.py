"""ARCH(m) by Gaussian maximum likelihood."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, whole_number
from sweepfarm._numerics import damped_newton
from sweepfarm.estimators._fit import warn_and_record
from sweepfarm.estimators._forecasts import checked_steps, last_time
from sweepfarm.estimators._garch import fit as garch
from sweepfarm.estimators._garch.result import RISK_PATHS, VarianceFit
from sweepfarm.estimators._garch.search import better_of
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_step

# The sum of the weights at each start. One huge return makes maxima at both extremes.
_STARTS = (0.5, 0.02, 2.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ArchFit(VarianceFit):
    """`weights` are α₁ … α_m, and `recent` the last m squared shocks, the latest first."""

    weights: Floats
    recent: Floats

    def forecast(self, periods: ArrayLike) -> Floats:
        """The term structure: volatility per √year over the next `periods`."""
        counts = checked_steps(periods)
        recent, expected = self.recent, np.empty(counts.max(initial=1))
        for step in range(len(expected)):
            expected[step] = self.parameters["omega"] + self.weights @ recent
            recent = np.concatenate([expected[step : step + 1], recent[:-1]])
        average = np.cumsum(expected)[counts - 1] / counts
        return np.asarray(np.sqrt(average / self.dt))[()]

    def _after(self, shocks: Floats) -> Self:
        return replace(self, recent=np.append(shocks[::-1] ** 2, self.recent)[: len(self.recent)])

    def _summed_shocks(self, steps: int) -> Floats:
        rng, total = np.random.default_rng(0), np.zeros(RISK_PATHS)
        recent = np.repeat(self.recent[:, None], RISK_PATHS, axis=1)
        for _ in range(steps):
            shocks = rng.normal(0, np.sqrt(self.parameters["omega"] + self.weights @ recent))
            total, recent = total + shocks, np.vstack([shocks**2, recent[:-1]])
        return total

    def _title(self) -> str:
        return f"ARCH({len(self.weights)}) with persistence {self.weights.sum():.4f}"


def fit_arch(
    log_returns: ArrayLike,
    *,
    order: int = 1,
    dt: float | None = None,
    mean: float | None = None,
    errors: str = "robust",
) -> ArchFit:
    """Fit r = μ + u, hₙ = ω + Σ αᵢ u²ₙ₋ᵢ for i up to `order` (Lin 2002, 4.3).

    Squared shocks before the sample equal the sample variance.

    Parameters
    ----------
    log_returns, dt, mean, errors
        As in `fit_garch`.
    order
        How many past shocks enter the variance.

    Returns
    -------
    HistoryFit
        `mu`, `omega`, `alpha_1` and so on, per period. As a `GarchFit` does, it has `variance`,
        `volatility`, `covariance` and `log_likelihood`.
    """
    dt, order = checked_step(log_returns, dt, 1 / TRADING_DAYS), whole_number("order", order, 1)
    returns, centre, scale = garch.standardised(log_returns, mean)
    count = len(returns)
    if count < 10 * order:
        raise InputError(f"order {order} needs at least {10 * order} returns, not {count}.")
    lower, upper = np.array([-10, 1e-10] + [0.0] * order), np.array([10, 100] + [5.0] * order)
    if mean is not None:
        lower[0] = upper[0] = 0.0

    def objective(theta: Floats) -> tuple[float, Floats, Floats]:
        loss, rows, hessian, _ = _derivatives(returns, theta)
        return loss, -rows.sum(axis=1), hessian

    starts = (np.array([0.0, max(1 - total, 0.3)] + [total / order] * order) for total in _STARTS)
    best, *others = (damped_newton(objective, start, lower, upper) for start in starts)
    best = better_of(best, others)
    _, rows, hessian, variance = _derivatives(returns, best.point)
    names = ["mu", "omega", *(f"alpha_{lag + 1}" for lag in range(order))]
    free = (best.point > lower) & (best.point < upper)
    bounded = [name for name, inside in zip(names[1:], free[1:], strict=True) if not inside]
    units = np.array([scale, scale**2] + [1.0] * order)
    spread = garch.chosen_covariance(errors, hessian, rows, free) * np.outer(units, units)
    estimates, weights = best.point * units, best.point[2:]
    estimates[0] += centre
    shocks = (returns - best.point[0]) / np.sqrt(variance)
    remarks = garch.remarks_on(best, count / 2, weights.sum(), bounded)
    remarks += garch.shock_remarks(shocks, dt, log_returns, errors_need_normal=errors != "robust")
    return ArchFit(
        weights=weights,
        recent=(scale * (returns[::-1][:order] - best.point[0])) ** 2,
        parameters=dict(zip(names, estimates.tolist(), strict=True)),
        standard_errors=dict(zip(names, np.sqrt(spread.diagonal()).tolist(), strict=True)),
        covariance=spread,
        log_likelihood=garch.log_likelihood(best.value, count, scale),
        variance=variance * scale**2,
        dt=dt,
        returns_used=count,
        converged=best.converged,
        _shocks=shocks,
        _seen_until=last_time(log_returns),
        **warn_and_record(remarks, log_returns),
    )


def _lagged(values: Floats, order: int, before: float) -> Floats:
    """[lag − 1, t] holds values[t − lag]."""
    padded = np.concatenate([np.full(order, before), values[:-1]])
    return sliding_window_view(padded, len(values))[::-1]


def _derivatives(returns: Floats, theta: Floats) -> tuple[float, Floats, Floats, Floats]:
    """The loss ½ Σ (log h + u²/h), the scores, the loss's Hessian, and h."""
    shocks, weights, order = returns - theta[0], theta[2:], len(theta) - 2
    squares, earlier = _lagged(shocks**2, order, 1.0), _lagged(shocks, order, 0.0)
    variance = theta[1] + weights @ squares
    slopes = np.vstack([-2 * weights @ earlier, np.ones(len(shocks)), squares])
    ratio = shocks**2 / variance
    by_variance = 0.5 * (1 - ratio) / variance
    rows = -by_variance * slopes
    rows[0] += shocks / variance
    hessian = (slopes * (ratio - 0.5) / variance**2) @ slopes.T
    with_mean = slopes @ (shocks / variance**2)
    with_mean[2:] -= 2 * earlier @ by_variance
    in_sample = weights @ _lagged(np.ones(len(shocks)), order, 0.0)
    with_mean[0] += 0.5 * np.sum(1 / variance) + by_variance @ in_sample
    hessian[0] += with_mean
    hessian[:, 0] += with_mean
    return 0.5 * float(np.sum(np.log(variance) + ratio)), rows, hessian, variance


# A join between blocks spoils only the next `order` terms of the likelihood: no scale is long.
ARCH = garch.variance_estimator(name="arch", time_scales=lambda parameters, dt: ())(fit_arch)

"""ARCH(m) by Gaussian maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, whole_number
from sweepfarm._numerics import damped_newton
from sweepfarm.estimators._fit import warn_and_record
from sweepfarm.estimators._garch import fit as garch
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_step


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ArchFit(garch.VarianceFit):
    """`weights` are α₁ … α_m, and `recent` the last m squared shocks, the latest first."""

    weights: Floats
    recent: Floats

    def forecast(self, periods: ArrayLike) -> Floats:
        """The term structure: volatility per √year over the next `periods`."""
        counts = np.array([whole_number("periods", n, least=1) for n in np.ravel(periods)], int)
        recent, expected = self.recent, np.empty(counts.max(initial=1))
        for step in range(len(expected)):
            expected[step] = self.parameters["omega"] + self.weights @ recent
            recent = np.concatenate([expected[step : step + 1], recent[:-1]])
        average = np.cumsum(expected)[counts - 1] / counts
        return np.sqrt(average / self.dt).reshape(np.shape(periods))[()]  # type: ignore[no-any-return]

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

    Squared shocks before the sample equal the sample variance. The options are `fit_garch`'s.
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

    best = damped_newton(objective, np.array([0.0, 0.5] + [0.5 / order] * order), lower, upper)
    _, rows, hessian, variance = _derivatives(returns, best.point)
    names = ["mu", "omega", *(f"alpha_{lag + 1}" for lag in range(order))]
    free = (best.point > lower) & (best.point < upper)
    bounded = [name for name, inside in zip(names[1:], free[1:], strict=True) if not inside]
    units = np.array([scale, scale**2] + [1.0] * order)
    spread = garch.chosen_covariance(errors, hessian, rows, free) * np.outer(units, units)
    estimates, weights = best.point * units, best.point[2:]
    estimates[0] += centre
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
        **warn_and_record(garch.remarks_on(best, count, weights.sum(), bounded), log_returns),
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

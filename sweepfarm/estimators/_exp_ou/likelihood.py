"""The exp-OU model by exact maximum likelihood, with leverage."""

import itertools
import math

import numpy as np

from sweepfarm._core import NOT_IDENTIFIED, ON_BOUND, Floats
from sweepfarm._numerics import covariance, damped_newton
from sweepfarm.estimators._exp_ou.method_result import FASTEST, MethodResult
from sweepfarm.estimators._exp_ou.spectrum import fit_whittle
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.models import ExpOU

LARGEST_RHO = 0.99
_MOST_NODES = 601
_SCORE_STEP, _HESSIAN_STEP = 1e-5, 2e-3
_SCORE_BLOCKS = 100
_SECANTS = 5
# In standard errors of the Whittle fit, which a true model keeps within one or two of ours.
_DISAGREEMENT = 4.0


def nodes_needed(rate: float, nu: float, rho: float) -> int:
    """The grid must resolve both one step's noise and a return's density in log volatility."""
    from sweepfarm.estimators._exp_ou.filter_kernels import EXTENT

    noise = math.sqrt(-math.expm1(-2 * rate) * max(1 - rho**2, 1e-12))
    return math.ceil(2 * EXTENT * math.hypot(0.72 / noise, nu / 0.4)) + 1


class Likelihood:
    """As a function of (mean, log σ̄, log α·dt, log ν, atanh ρ), for returns of unit variance."""

    def __init__(self, returns: Returns) -> None:
        self.scale = float(returns.log_returns.std())
        self.returns = (returns.log_returns - returns.log_returns.mean()) / self.scale
        # Rounding both of a return's prices adds two uniform errors.
        self.noise = (returns.resolution / self.scale) ** 2 / 6
        self.nodes = 0
        self._secants: list[tuple[Floats, Floats]] = []

    def choose_grid(self, point: Floats) -> bool:
        """Change the grid only when it must, so that nearby values differ smoothly."""
        needed = nodes_needed(math.exp(point[2]), math.exp(point[3]), math.tanh(point[4]))
        if not 0.7 * self.nodes < needed <= self.nodes:
            self.nodes = min(4 * math.ceil(1.12 * needed / 4), _MOST_NODES)
        return needed <= self.nodes

    def terms(self, point: Floats, volatility: Floats | None = None) -> Floats:
        """Each return's log density given the earlier ones, plus ½ log 2π."""
        from sweepfarm.estimators._exp_ou.filter_kernels import run_filter

        density = np.empty(len(self.returns))
        sigma_bar, rate, nu = np.exp(point[1:4])
        run_filter(
            self.returns, self.noise, point[0], sigma_bar, rate, nu, math.tanh(point[4]),
            self.nodes, density, np.empty(0) if volatility is None else volatility,
        )  # fmt: skip
        return np.log(density, out=density)

    def search_step(self, point: Floats, free: list[int]) -> tuple[float, Floats, Floats]:
        """The loss and its gradient, with the scores' outer product as curvature.

        That is the Hessian only if the model is true, so BFGS updates correct it along the
        latest steps.
        """
        self.choose_grid(point)
        base, scores = self.terms(point), np.zeros((len(point), len(self.returns)))
        for i in free:
            scores[i] = (self.terms(point + _SCORE_STEP * np.eye(5)[i]) - base) / _SCORE_STEP
        gradient, curvature = -scores.sum(axis=1), scores @ scores.T
        self._secants = [*self._secants[-_SECANTS:], (point, gradient)]
        for (start, slope), (end, next_slope) in itertools.pairwise(self._secants):
            step, change = end - start, next_slope - slope
            implied = curvature @ step
            if np.abs(step).max() < 0.5 and step @ change > 0.1 * step @ implied > 0:
                curvature += np.outer(change, change) / (step @ change)
                curvature -= np.outer(implied, implied) / (step @ implied)
        return -float(base.sum()), gradient, curvature

    def covariance(self, point: Floats, free: list[int]) -> Floats:
        """The sandwich, with scores summed in blocks, as a false model correlates them."""
        count, steps = len(self.returns), _HESSIAN_STEP * np.eye(5)
        edges = np.linspace(0, count, min(_SCORE_BLOCKS, count), endpoint=False).astype(np.int64)
        scores, hessian, gains = np.zeros((5, len(edges))), np.zeros((5, 5)), np.zeros(5)
        base = self.terms(point)
        for i in free:
            up, down = self.terms(point + steps[i]), self.terms(point - steps[i])
            scores[i] = np.add.reduceat(up - down, edges) / (2 * _HESSIAN_STEP)
            hessian[i, i], gains[i] = np.sum(2 * base - up - down), np.sum(up - base)
        for i, j in itertools.combinations(free, 2):
            together = np.sum(self.terms(point + steps[i] + steps[j]) - base)
            hessian[i, j] = hessian[j, i] = gains[i] + gains[j] - together
        outer = scores @ scores.T * len(edges) / (len(edges) - len(free))
        return covariance(hessian / _HESSIAN_STEP**2, outer, np.isin(np.arange(5), free))


def fit_likelihood(returns: Returns, rho: float | None = None) -> MethodResult:
    """Start from the Whittle fit. `rho` holds the correlation fixed."""
    likelihood, pilot, count = Likelihood(returns), fit_whittle(returns), len(returns)
    slowest, turn = 2 / count, math.atanh(LARGEST_RHO)
    lower = np.array([-1.0, -5.0, math.log(slowest), math.log(0.01), -turn])
    upper = np.array([1.0, 5.0, math.log(FASTEST), math.log(3.0), turn])
    if rho is not None:
        lower[4] = upper[4] = math.atanh(min(max(rho, -LARGEST_RHO), LARGEST_RHO))
    free = [i for i in range(5) if lower[i] < upper[i]]
    rate = min(max(pilot.rate, 0.005, 20 / count), 0.5)
    start = np.array([0.0, 0.0, math.log(rate), math.log(max(pilot.nu, 0.1)), 0.0])
    best = damped_newton(
        lambda point: likelihood.search_step(point, free),
        start,
        lower,
        upper,
        tolerance=1e-3,
        evaluations=40,
        reach=1.0,
    )
    resolved = likelihood.choose_grid(best.point)
    inside = [i for i in free if lower[i] < best.point[i] < upper[i]]
    errors = np.sqrt(likelihood.covariance(best.point, inside).diagonal()).tolist()
    sigma_bar, rate, nu = np.exp(best.point[1:4]).tolist()
    found_rho = math.tanh(best.point[4])
    remarks = []
    if not resolved:
        text = "The factor moves too little in a step for the filter's grid."
        remarks.append(Remark(text, NOT_IDENTIFIED, "Use a longer step."))
    if 4 in free and 4 not in inside:
        remarks.append(Remark("rho is on its bound.", ON_BOUND, "Fix rho, or use more history."))
    if abs(math.log(rate / pilot.rate)) > max(_DISAGREEMENT * pilot.errors["alpha"], math.log(2)):
        text = (
            f"One factor does not describe these returns: their spectrum suggests a time scale of "
            f"{returns.dt * returns.days_per_year / pilot.rate:.2g} days. Expect the estimate to "
            "move with the step, and try two-scale-exp-ou."
        )
        remarks.append(Remark(text, NOT_IDENTIFIED))
    return MethodResult(
        rate,
        nu,
        slowest,
        others={
            "sigma_bar": sigma_bar * likelihood.scale / math.sqrt(returns.dt),
            "rho": found_rho,
        },
        errors=dict(zip(("sigma_bar", "alpha", "nu"), errors[1:4], strict=True))
        | {"rho": errors[4] * (1 - found_rho**2)},
        converged=best.converged,
        remarks=remarks,
        log_likelihood=-best.value - count * math.log(math.sqrt(2 * math.pi) * likelihood.scale),
    )


def filtered_volatility(returns: Returns, model: ExpOU) -> Floats:
    """The mean of each bar's volatility per √year, given the returns up to its end."""
    likelihood, volatility = Likelihood(returns), np.empty(len(returns))
    unit = likelihood.scale / math.sqrt(returns.dt)
    logs = np.log([model.sigma_bar / unit, model.alpha * returns.dt, max(model.nu, 1e-12)])
    point = np.array([0.0, *logs, math.atanh(min(max(model.rho, -LARGEST_RHO), LARGEST_RHO))])
    likelihood.choose_grid(point)
    likelihood.terms(point, volatility)
    return volatility * unit

"""The exp-OU model by maximum likelihood on a grid, with leverage, and normal or t shocks."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sweepfarm._core import NOT_IDENTIFIED, ON_BOUND, Floats
from sweepfarm._numerics import covariance, damped_newton
from sweepfarm.estimators._exp_ou.method_result import FASTEST, MethodResult
from sweepfarm.estimators._exp_ou.spectrum import fit_whittle
from sweepfarm.estimators._factors.likelihood import Maximum
from sweepfarm.estimators._factors.review import TOO_FAT
from sweepfarm.estimators._factors.search import (
    FATTEST,
    THINNEST,
    Secants,
    block_starts,
    cautious_covariance,
    standardised,
)
from sweepfarm.estimators._factors.state import FactorState
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.models import ExpOU

LARGEST_RHO = 0.99
_MOST_NODES = 601
_SCORE_STEP, _HESSIAN_STEP = 1e-5, 2e-3
_NOTHING = np.empty(0)


def nodes_needed(rate: float, nu: float, rho: float) -> int:
    """The grid must resolve both one step's noise and a return's density in log volatility."""
    from sweepfarm.estimators._exp_ou.filter_kernels import EXTENT

    noise = math.sqrt(-math.expm1(-2 * rate) * max(1 - rho**2, 1e-12))
    return math.ceil(2 * EXTENT * math.hypot(0.72 / noise, nu / 0.4)) + 1


class Likelihood:
    """As a function of (mean, log σ̄, log α·dt, log ν, atanh ρ), for returns of unit variance.

    A sixth coordinate, 1/degrees, makes the shocks Student's t.
    """

    def __init__(self, returns: Returns) -> None:
        self.returns, self.noise, self.scale = standardised(returns)
        self.nodes, self._secants = 0, Secants()

    def choose_grid(self, point: Floats) -> bool:
        """Change the grid only when it must, so that nearby values differ smoothly."""
        needed = nodes_needed(math.exp(point[2]), math.exp(point[3]), math.tanh(point[4]))
        if not 0.7 * self.nodes < needed <= self.nodes:
            self.nodes = min(4 * math.ceil(1.12 * needed / 4), _MOST_NODES)
        return needed <= self.nodes

    def terms(self, point: Floats, volatility: Floats = _NOTHING) -> Floats:
        """Each return's log density given the earlier ones, plus ½ log 2π."""
        from sweepfarm.estimators._exp_ou.filter_kernels import run_filter

        density = np.empty(len(self.returns))
        sigma_bar, rate, nu = np.exp(point[1:4])
        degrees = 1 / point[5] if len(point) > 5 else math.inf
        run_filter(
            self.returns, self.noise, point[0], sigma_bar, rate, nu, math.tanh(point[4]),
            degrees, self.nodes, density, volatility, _NOTHING,
        )  # fmt: skip
        return np.log(density, out=density)

    def search_step(self, point: Floats, free: list[int]) -> tuple[float, Floats, Floats]:
        """The loss and its gradient, with the scores' corrected outer product as curvature."""
        self.choose_grid(point)
        base, scores = self.terms(point), np.zeros((len(point), len(self.returns)))
        for i in free:
            scores[i] = (
                self.terms(point + _SCORE_STEP * np.eye(len(point))[i]) - base
            ) / _SCORE_STEP
        gradient = -scores.sum(axis=1)
        curvature = self._secants.corrected(point, gradient, scores @ scores.T)
        return -float(base.sum()), gradient, curvature

    def covariance(self, point: Floats, free: list[int]) -> Floats:
        """The sandwich."""
        size, edges = len(point), block_starts(len(self.returns))
        steps, gains = _HESSIAN_STEP * np.eye(size), np.zeros(size)
        scores, hessian = np.zeros((size, len(edges))), np.zeros((size, size))
        base = self.terms(point)
        for i in free:
            up, down = self.terms(point + steps[i]), self.terms(point - steps[i])
            scores[i] = np.add.reduceat(up - down, edges) / (2 * _HESSIAN_STEP)
            hessian[i, i], gains[i] = np.sum(2 * base - up - down), np.sum(up - base)
        for i, j in itertools.combinations(free, 2):
            together = np.sum(self.terms(point + steps[i] + steps[j]) - base)
            hessian[i, j] = hessian[j, i] = gains[i] + gains[j] - together
        outer = scores @ scores.T * len(edges) / (len(edges) - len(free))
        sandwich = cautious_covariance if size > 5 else covariance
        return sandwich(hessian / _HESSIAN_STEP**2, outer, np.isin(np.arange(size), free))


def fit_likelihood(
    returns: Returns, rho: float | None = None, *, student: Maximum | None = None
) -> MethodResult:
    """`rho` holds the correlation fixed.

    With normal shocks it starts from the Whittle fit. `student` is a start for t shocks.
    """
    likelihood, count = Likelihood(returns), len(returns)
    slowest, turn = 2 / count, math.atanh(LARGEST_RHO)
    lower = np.array([-1.0, -5.0, math.log(slowest), math.log(0.01), -turn])
    upper = np.array([1.0, 5.0, math.log(FASTEST), math.log(3.0), turn])
    if rho is not None:
        lower[4] = upper[4] = math.atanh(min(max(rho, -LARGEST_RHO), LARGEST_RHO))
    if student:
        nu = student.nus[0]
        start = np.array([0.0, student.point[0] + nu**2, *student.point[2:], 0.0, student.point[1]])
        lower, upper = np.append(lower, THINNEST), np.append(upper, FATTEST)
    else:
        pilot = fit_whittle(returns)
        rate = min(max(pilot.rate, 0.005, 20 / count), 0.5)
        start = np.array([0.0, 0.0, math.log(rate), math.log(max(pilot.nu, 0.1)), 0.0])
    free = [i for i in range(len(start)) if lower[i] < upper[i]]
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
    others = {"sigma_bar": sigma_bar * likelihood.scale / math.sqrt(returns.dt), "rho": found_rho}
    named = dict(zip(("sigma_bar", "alpha", "nu"), errors[1:4], strict=True))
    named["rho"] = errors[4] * (1 - found_rho**2)
    if student:
        tail = float(best.point[5])
        others["degrees"], named["degrees"] = 1 / tail, errors[5] / tail**2
        remarks += [TOO_FAT] * (tail >= FATTEST)
    return MethodResult(
        rate,
        nu,
        slowest,
        others=others,
        errors=named,
        converged=best.converged,
        remarks=remarks,
        log_likelihood=-best.value - count * math.log(math.sqrt(2 * math.pi) * likelihood.scale),
    )


def filtered_volatility(returns: Returns, model: ExpOU, degrees: float) -> Floats:
    """The mean of each bar's volatility per √year, given the returns up to its end."""
    likelihood, volatility = Likelihood(returns), np.empty(len(returns))
    unit = likelihood.scale / math.sqrt(returns.dt)
    logs = np.log([model.sigma_bar / unit, model.alpha * returns.dt, max(model.nu, 1e-12)])
    point = np.array([0.0, *logs, math.atanh(min(max(model.rho, -LARGEST_RHO), LARGEST_RHO))])
    likelihood.choose_grid(point)
    likelihood.terms(np.append(point, 1 / degrees) if degrees < math.inf else point, volatility)
    return volatility * unit


@dataclass(frozen=True, eq=False)
class GridState(FactorState):
    """One factor with leverage, whose law is a weight on each node of the filter's grid."""

    @classmethod
    def first(cls, returns: Returns, model: ExpOU, degrees: float) -> Self:
        from sweepfarm.estimators._exp_ou.filter_kernels import EXTENT

        state = cls.stationary(returns, model.sigma_bar, model.factors, degrees)
        rho = min(max(model.rho, -LARGEST_RHO), LARGEST_RHO)
        nodes = min(nodes_needed(state.rates[0], model.nu, rho) + 4, _MOST_NODES)
        grid = np.linspace(-EXTENT, EXTENT, nodes)
        bell = np.exp(-(grid**2) / 2)
        centres, spread = np.outer(grid, state.nus), np.zeros((1, 1))
        return replace(state, centres=centres, weights=bell / bell.sum(), spread=spread, rho=rho)

    def after(self, values: Floats, noise: Floats) -> Self:
        from sweepfarm.estimators._exp_ou.filter_kernels import run_filter

        law, nu = self.weights.copy(), self.nus[0]
        run_filter(
            values, noise, self.mean, math.exp(self.level + nu**2), self.rates[0], nu, self.rho,
            self.degrees, len(law), np.empty(len(values)), _NOTHING, law,
        )  # fmt: skip
        return replace(self, weights=law / law.sum())

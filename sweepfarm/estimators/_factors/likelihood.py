"""The likelihood of one to three independent factors with Student's t shocks, and its maximum."""

import math
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import damped_newton
from sweepfarm.estimators._factors.search import (
    FASTEST,
    FATTEST,
    THINNEST,
    Secants,
    block_starts,
    cautious_covariance,
    standardised,
)
from sweepfarm.estimators._returns.prepare import Returns

NOTHING = np.empty((0, 0))
_WEAKEST, _STRONGEST = 0.01, 2.0
_HESSIAN_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Maximum:
    """`point` is (mean log volatility, 1/degrees, log rates, log ν's), for unit returns and steps.

    Factors run from the fastest to the slowest. `free` marks what is not on a bound.
    """

    point: Floats
    log_likelihood: float
    converged: bool
    free: Flags

    @property
    def rates(self) -> Floats:
        return _factors(self.point)[0]

    @property
    def nus(self) -> Floats:
        return _factors(self.point)[1]


def _factors(point: Floats) -> tuple[Floats, Floats]:
    rates, nus = np.exp(point[2:]).reshape(2, -1)
    return rates, nus


class FactorLikelihood:
    def __init__(self, returns: Returns) -> None:
        self.returns, self.noise, self.scale = standardised(returns)
        self._slowest = 2 / len(returns)

    def one_factor(self, tolerance: float) -> Maximum:
        sizes = np.abs(self.returns)
        level = math.log(sizes.mean() * 1.15)
        rate = max(0.03, 20 / len(sizes))
        return self.maximise(np.array([level, 0.1, math.log(rate), math.log(0.4)]), tolerance)

    def with_normal_shocks(self, fitted: Maximum, tolerance: float) -> Maximum:
        """As near to normal as a search goes."""
        return self.maximise(fitted.point, tolerance, fattest=THINNEST)

    def with_another_factor(self, fitted: Maximum, tolerance: float) -> Maximum:
        """From factors spread evenly in log rate, to either side of those fitted."""
        count, rates = len(fitted.rates) + 1, fitted.rates
        fastest, slowest = min(6 * rates[0], 1.0), max(rates[-1] / 4, 2 * self._slowest)
        nus = np.full(count, math.sqrt(1.1 * fitted.nus @ fitted.nus / count))
        factors = np.log([*np.geomspace(fastest, slowest, count), *nus])
        return self.maximise(np.append(fitted.point[:2], factors), tolerance)

    def maximise(self, start: Floats, tolerance: float, fattest: float = FATTEST) -> Maximum:
        """The search ends when it expects to gain less than `tolerance` in log-likelihood."""
        count, secants = len(start) // 2 - 1, Secants()
        lower = np.array([-8.0, THINNEST, *np.log([self._slowest, _WEAKEST]).repeat(count)])
        upper = np.array([3.0, fattest, *np.log([FASTEST, _STRONGEST]).repeat(count)])

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            value, scores = self.scores(point)
            gradient = -(np.ones(len(scores)) @ scores)
            return -value, gradient, secants.corrected(point, gradient, scores.T @ scores)

        best = damped_newton(
            objective, start, lower, upper, tolerance=tolerance, evaluations=80, reach=1.0
        )
        order = 2 + np.argsort(-best.point[2 : 2 + count])
        point = best.point[[0, 1, *order, *(order + count)]]
        value = -best.value - len(self.returns) * math.log(self.scale)
        return Maximum(point, value, best.converged, (lower < point) & (point < upper))

    def scores(self, point: Floats) -> tuple[float, Floats]:
        """The log-likelihood of the unit returns, and its derivatives [return, coordinate]."""
        from scipy.special import digamma

        from sweepfarm.estimators._factors.filter_kernels import SLOTS

        scores, degrees = np.empty((len(self.returns), SLOTS)), 1 / point[1]
        value, half = self._run(point, scores, NOTHING), degrees / 2
        constant = math.lgamma(half + 0.5) - math.lgamma(half)
        constant -= math.log(math.pi * (degrees - 2)) / 2
        slope = (digamma(half + 0.5) - digamma(half) - 1 / (degrees - 2)) / 2
        scores[:, 1] = -(degrees**2) * (scores[:, 1] + slope)
        return value + len(scores) * constant, scores[:, : len(point)]

    def path(self, point: Floats) -> Floats:
        """For each unit return: log E[σ] before it and after it, and each factor's mean after."""
        path = np.empty((len(self.returns), 1 + len(point) // 2))
        self._run(point, NOTHING, path)
        return path

    def covariance(self, fitted: Maximum) -> Floats:
        """The sandwich; NaN for what is on a bound."""
        scores, size = self.scores(fitted.point)[1], len(fitted.point)
        blocks = np.add.reduceat(scores, block_starts(len(scores)))
        hessian, ones = np.zeros((size, size)), np.ones(len(scores))
        for i in np.flatnonzero(fitted.free):
            moved = self.scores(fitted.point + _HESSIAN_STEP * np.eye(size)[i])[1]
            hessian[i] = (blocks.sum(axis=0) - ones @ moved) / _HESSIAN_STEP
        outer = blocks.T @ blocks * len(blocks) / (len(blocks) - size)
        return cautious_covariance((hessian + hessian.T) / 2, outer, fitted.free)

    def _run(self, point: Floats, scores: Floats, path: Floats) -> float:
        from sweepfarm.estimators._factors.filter_kernels import run_filter

        rates, nus = _factors(point)
        return run_filter(
            self.returns, self.noise, point[0], 1 / point[1], rates, nus, np.zeros(len(rates)),
            np.diag(nus**2), scores, path,
        )  # fmt: skip

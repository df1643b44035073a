"""The highest likelihood of a GARCH model, for returns of about unit variance."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import Minimum, damped_newton

Asymmetry = Literal["none", "shift", "threshold"]
FEWEST_DEGREES, MOST_DEGREES = 2.05, 500.0
_LOWER = np.array([-10.0, 1e-10, 0.0, 0.0, -20.0])
_UPPER = np.array([10.0, 100.0, 5.0, 1.0, 20.0])
_TOLERANCE = 1e-10
# (α, β): the usual valley; then those of slow drifts, of short bursts, and of one huge return.
_USUAL = (0.09, 0.88)
_FURTHER = (
    *((0.008, 0.99), (0.001, 0.998), (0.02, 0.95)),
    *((0.1, 0.0), (0.6, 0.0), (0.2, 0.5), (0.3, 0.68), (1.2, 0.4)),
)
# (α, β, γ) at which NAGARCH's variance follows the sign of the shock more than its size.
_SHIFTED_STARTS = (
    *((0.05, 0.8, -1.5), (0.02, 0.3, -5.5), (0.003, 0.85, -7.0), (0.1, 0.3, -2.0)),
    *((0.05, 0.8, 1.5), (0.02, 0.3, 5.5), (0.003, 0.85, 7.0)),
)
# Other maxima occur in weak dynamics, and where one return could decide between two accounts. So
# the gain over constant variance must exceed this beyond the largest squared return (over its own
# variance or the sample's), and twice that return.
_CLEAR_GAIN = 30.0
# With less gain than this the likelihood is so flat that rough searches stall.
_FLAT_GAIN = 4.0
_SAME_MAXIMUM = 1e-7
# A rough search is finished properly if its loss is within this of the best, plus a share of that
# squared return, and its α or β differs by more than a share from those of each one finished.
_PROMISING, _SHARE_OF_LARGEST, _DISTINCT = 1.0, 0.1, 0.25


def maximise(
    returns: Floats, start: Floats, *, first: float = 0.0, fixed_mean: bool = False
) -> Minimum:
    """The Gaussian maximum nearest to `start`, (μ, ω, α, β[, γ]), of GARCH or NAGARCH."""
    from sweepfarm.estimators._garch.kernels import WORK_ROWS, derivatives

    size, work = len(start), np.empty((WORK_ROWS, len(returns) + 1))
    lower, upper = _LOWER[:size].copy(), _UPPER[:size].copy()
    if fixed_mean:
        lower[0] = upper[0] = start[0]

    def objective(theta: Floats) -> tuple[float, Floats, Floats]:
        gradient, hessian = np.empty(size), np.empty((size, size))
        return derivatives(returns, theta, first, work, gradient, hessian), gradient, hessian

    return damped_newton(objective, start, lower, upper, tolerance=_TOLERANCE)


def scores(returns: Floats, theta: Floats, first: float = 0.0) -> tuple[Floats, Floats]:
    """Its log-likelihood's gradients, [parameter, return], and the variances with the next one."""
    from sweepfarm.estimators._garch.kernels import WORK_ROWS, fill_scores

    work, rows = np.empty((WORK_ROWS, len(returns) + 1)), np.empty((len(theta), len(returns)))
    fill_scores(returns, theta, first, work, rows)
    return rows, work[0]


def _omega(news: float, beta: float) -> float:
    """For a start: that which gives unit variance, if any does."""
    return 1 - news - beta if news + beta < 1 else 0.1


def better_of(best: Minimum, others: Iterable[Minimum]) -> Minimum:
    """The lowest loss. Of searches that end at one maximum, the first that converged."""
    for found in others:
        margin = -_SAME_MAXIMUM if found.converged and not best.converged else _SAME_MAXIMUM
        if found.value < best.value - margin:
            best = found
    return best


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A point is (μ, ω, α, β), then any asymmetry, then 1/ν for t shocks.

    The asymmetry is NAGARCH's γ for a "shift", and GJR's α + γ for a "threshold", so that the valid
    points form a box. The loss is minus the log-likelihood, less ½ log 2π for each return.
    """

    returns: Floats
    asymmetry: Asymmetry
    student: bool
    first: float = 0.0
    fixed_mean: bool = False

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        size = 4 if self.asymmetry == "none" else 5
        lower, upper = _LOWER[:size].copy(), _UPPER[:size].copy()
        if self.asymmetry == "threshold":
            lower[4], upper[4] = lower[2], upper[2]
        if self.fixed_mean:
            lower[0] = upper[0] = 0.0
        if self.student:
            return np.append(lower, 1 / MOST_DEGREES), np.append(upper, 1 / FEWEST_DEGREES)
        return lower, upper

    @cached_property
    def constant_loss(self) -> float:
        """The least loss of a constant variance, with the same kind of shocks."""
        if not self.student:
            return len(self.returns) / 2
        plain = Likelihood(self.returns, "none", True, 0.0, self.fixed_mean)
        plain.box[1][2:4] = 0.0
        return plain.nearest(plain._start(0.0, 0.0)).value

    def highest(self) -> tuple[Minimum, Floats, Floats]:
        """The best of as many searches as the first one's residuals call for, and its `scores`."""
        best = self.nearest(self._start(*_USUAL))
        rows, variance = self.scores(best.point)
        largest = float((self.returns**2 / np.minimum(variance[:-1], 1.0)).max())
        gain = self.constant_loss - best.value
        if best.converged and gain > largest + max(_CLEAR_GAIN, largest):
            return best, rows, variance
        can_scout = self.asymmetry == "none" and not self.student and gain > _FLAT_GAIN
        starts = self._scouted(best, largest) if can_scout else self._further_starts()
        found = better_of(best, map(self.nearest, starts))
        return (best, rows, variance) if found is best else (found, *self.scores(found.point))

    def nearest(self, start: Floats) -> Minimum:
        if self._is_common:
            return maximise(self.returns, start, first=self.first, fixed_mean=self.fixed_mean)
        return damped_newton(self.objective, start, *self.box, tolerance=10 * _TOLERANCE)

    @np.errstate(invalid="ignore", over="ignore")  # A trial point may make the variance explode.
    def objective(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The loss, with its gradient and Hessian."""
        loss, rows, hessian, _ = self._derivatives(point)
        return loss, -rows.sum(axis=1), hessian

    def scores(self, point: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood's gradients, [parameter, return], and the variances with the next."""
        if self._is_common:
            return scores(self.returns, point, self.first)
        _, rows, _, variance = self._derivatives(point)
        return rows, variance

    @property
    def _is_common(self) -> bool:
        return not self.student and self.asymmetry != "threshold"

    def _start(self, alpha: float, beta: float, asymmetry: float | None = None) -> Floats:
        """By default a symmetric one."""
        if asymmetry is None:
            asymmetry = alpha if self.asymmetry == "threshold" else 0.0
        news = (alpha + asymmetry) / 2 if self.asymmetry == "threshold" else alpha
        omega = _omega(news * (1 + asymmetry**2 * (self.asymmetry == "shift")), beta)
        rest = [asymmetry] * (self.asymmetry != "none") + [1 / 8] * self.student
        return np.array([0.0, omega, alpha, beta, *rest])

    def _scouted(self, best: Minimum, largest: float) -> Iterator[Floats]:
        """The ends of rough searches that may lead higher than `best`."""
        from sweepfarm.estimators._garch.scout_kernels import scout

        mu, points = best.point[0], np.array([(_omega(a, b), a, b) for a, b in _FURTHER])
        losses = scout((self.returns - mu) ** 2, self.first, points, _LOWER[1:4], _UPPER[1:4])
        limit = best.value + _PROMISING + _SHARE_OF_LARGEST * largest
        seen = [best.point[2:].tolist()] if best.converged else []
        for loss, (omega, alpha, beta) in sorted(
            zip(losses.tolist(), points.tolist(), strict=True)
        ):
            is_new = all(
                abs(alpha - a) > _DISTINCT * a or abs(beta - b) > _DISTINCT * (1 - b)
                for a, b in seen
            )
            if loss < limit and (is_new or loss < best.value - 1e-4):
                seen.append([alpha, beta])
                yield np.array([mu, omega, alpha, beta])

    def _further_starts(self) -> Iterator[Floats]:
        yield from (self._start(*each) for each in _FURTHER)
        if self.asymmetry == "shift":
            yield from (self._start(*each) for each in _SHIFTED_STARTS)
        elif self.asymmetry == "threshold":
            for alpha, beta in (_USUAL, *_FURTHER):
                yield from (self._start(0.0, beta, 2 * alpha), self._start(2 * alpha, beta, 0.0))

    def _derivatives(self, point: Floats) -> tuple[float, Floats, Floats, Floats]:
        from scipy.special import digamma, zeta

        from sweepfarm.estimators._garch.general_kernels import DEGREES, SIZE, derivatives

        count, nu = len(self.returns), 1 / point[-1] if self.student else math.inf
        used = [*range(len(point) - self.student), *[DEGREES] * self.student]
        theta, threshold = np.zeros(SIZE), self.asymmetry == "threshold"
        theta[used], theta[DEGREES] = point, nu
        variance, hessian = np.empty(count + 1), np.empty((SIZE, SIZE))
        rows = np.empty((count, SIZE))
        loss = derivatives(self.returns, theta, threshold, self.first, variance, rows, hessian)
        rows, hessian = -rows.T[used], hessian[used][:, used]
        if self.student:  # The density's constant, and then the change from ν to 1/ν.
            up, down = (nu + 1) / 2, nu / 2
            loss -= count * (math.lgamma(up) - math.lgamma(down) - math.log(down - 1) / 2)
            rows[-1] += (digamma(up) - digamma(down) - 1 / (nu - 2)) / 2
            hessian[-1, -1] -= count * ((zeta(2, up) - zeta(2, down)) / 4 + 0.5 / (nu - 2) ** 2)
            hessian[-1] *= -(nu**2)
            hessian[:, -1] *= -(nu**2)
            hessian[-1, -1] -= 2 * nu**3 * rows[-1].sum()
            rows[-1] *= -(nu**2)
        return loss, rows, hessian, variance

"""The highest likelihood of a GARCH model, for returns of about unit variance."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import Minimum, damped_newton

Asymmetry = Literal["none", "shift", "threshold"]
FEWEST_DEGREES, MOST_DEGREES = 2.05, 500.0
_BOX = np.array([[-10.0, 1e-10, 0.0, 0.0, -20.0], [10.0, 100.0, 5.0, 1.0, 20.0]])
# (α, β): the usual valley; then those of slow drifts, of short bursts, and of one huge return.
_USUAL = (0.09, 0.88)
_FURTHER = (
    *((0.008, 0.99), (0.001, 0.998), (0.02, 0.95)),
    *((0.1, 0.0), (0.6, 0.0), (0.2, 0.5), (0.3, 0.68), (1.2, 0.4)),
    # GJR tries only those above for rises alone and for falls alone.
    *((0.0, 0.9999), (0.0, 0.99), (0.003, 0.98), (0.03, 0.8)),
    *((0.02, 0.4), (0.05, 0.94), (2.5, 0.05)),
)
# (α, β, γ) at which NAGARCH's variance follows the sign of the shock more than its size. Each is
# also tried with −γ.
_SHIFTED = (
    *((0.05, 0.8, 1.5), (0.02, 0.3, 5.5), (0.003, 0.85, 7.0), (0.1, 0.3, 2.0)),
    *((0.005, 0.97, 2.0), (0.003, 0.2, 16.0), (0.0005, 0.88, 15.0), (0.3, 0.1, 0.8)),
)
# Other maxima occur in weak dynamics, and where one return could decide between two accounts. So
# the gain over constant variance must exceed this beyond the largest squared return (over its own
# variance or the sample's), and twice that return.
_CLEAR_GAIN = 30.0
_SAME_MAXIMUM = 1e-7
# A rough search is finished properly unless it is within a share of one that has been, or its loss
# is over the least by more than freeing μ and ν might gain. That grows with the largest squared
# return, which matters as far as the weights of news differ.
_PROMISING, _SHARE_OF_LARGEST, _DISTINCT = 0.3, 0.1, 0.25
# Some maxima exist only at another μ or ν, which rough searches hold. They occur with less gain
# than the clear one, or when one return has this share of the sum of squares.
_CRASH = 0.15


class _Effort(NamedTuple):
    tolerance: float
    evaluations: int


# For the first search, for each further one, and to finish the best. NAGARCH needs patience in a
# long curved valley, where α shrinks as γ grows.
_FULL, _BRIEF, _PATIENT = _Effort(1e-10, 200), _Effort(1e-4, 25), _Effort(1e-10, 2000)


def maximise(
    returns: Floats,
    start: Floats,
    first: float = 0.0,
    box: Floats | None = None,
    effort: _Effort = _FULL,
) -> Minimum:
    """The Gaussian maximum nearest to `start`, (μ, ω, α, β[, γ]), of GARCH or NAGARCH."""
    from sweepfarm.estimators._garch.kernels import descend

    point = np.array(start, dtype=np.float64)
    box = _BOX[:, : len(point)].copy() if box is None else box
    return Minimum(point, *descend(returns, point, first, box, *effort))


def scores(returns: Floats, theta: Floats, first: float = 0.0) -> tuple[Floats, Floats]:
    """Its log-likelihood's gradients, [parameter, return], and the variances with the next one."""
    from sweepfarm.estimators._garch.kernels import WORK_ROWS, fill_scores

    work, rows = np.empty((WORK_ROWS, len(returns) + 1)), np.empty((len(theta), len(returns)))
    fill_scores(returns, theta, first, work, rows)
    return rows, work[0]


def _start(asymmetry: Asymmetry, alpha: float, beta: float, a: float | None = None) -> list[float]:
    """(ω, α, β) and any asymmetry, by default none. ω gives unit variance, if any does."""
    if a is None:
        a = alpha if asymmetry == "threshold" else 0.0
    news = (alpha + a) / 2 if asymmetry == "threshold" else alpha * (1 + a**2)
    omega = 1 - news - beta if news + beta < 1 else 0.1
    return [omega, alpha, beta, *[a] * (asymmetry != "none")]


@cache
def _scouts(asymmetry: Asymmetry) -> Floats:
    """The starts of the rough searches, which fill whole sets of lanes."""
    starts: list[tuple[float, ...]] = [_USUAL, *_FURTHER]
    if asymmetry == "shift":
        starts += [(alpha, beta, sign * a) for alpha, beta, a in _SHIFTED for sign in (-1, 1)]
    elif asymmetry == "threshold":
        for alpha, beta in _FURTHER[:8]:
            starts += [(0.0, beta, 2 * alpha), (2 * alpha, beta, 0.0)]
    return np.array([_start(asymmetry, *each) for each in starts])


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
    def box(self) -> Floats:
        """The lower bounds, and the upper."""
        box = _BOX[:, : 4 if self.asymmetry == "none" else 5].copy()
        if self.asymmetry == "threshold":
            box[:, 4] = box[:, 2]
        if self.fixed_mean:
            box[:, 0] = 0.0
        if self.student:
            return np.column_stack([box, [1 / MOST_DEGREES, 1 / FEWEST_DEGREES]])
        return box

    @cached_property
    def constant_loss(self) -> float:
        """The least loss of a constant variance, with the same kind of shocks."""
        if not self.student:
            return len(self.returns) / 2
        plain = Likelihood(self.returns, "none", True, 0.0, self.fixed_mean)
        plain.box[1][2:4] = 0.0
        return plain.nearest(plain.start(0.0, 0.0)).value

    def highest(self) -> tuple[Minimum, Floats, Floats]:
        """The best of as many searches as the first one's residuals call for, and its `scores`."""
        from sweepfarm.estimators._residual_kernels import largest_square

        best = self.nearest(self.start(*_USUAL))
        rows, variance = self.scores(best.point)
        largest = largest_square(self.returns, variance)
        gain = self.constant_loss - best.value
        if best.converged and gain > largest + max(_CLEAR_GAIN, largest):
            return best, rows, variance
        starts = (*self._scouted(best, largest), *self._unscouted(gain, largest))
        ends = [self.nearest(start, _BRIEF) for start in starts]
        lead = min([best, *ends], key=lambda end: end.value)
        if lead is best and best.converged:
            return best, rows, variance
        found = better_of(best, [self.nearest(lead.point, _PATIENT)])
        return (best, rows, variance) if found is best else (found, *self.scores(found.point))

    def nearest(self, start: Floats, effort: _Effort = _FULL) -> Minimum:
        if self._is_common:
            return maximise(self.returns, start, self.first, self.box, effort)
        tolerance, evaluations = 10 * effort.tolerance, effort.evaluations
        return damped_newton(
            self.objective,
            start,
            self.box[0],
            self.box[1],
            tolerance=tolerance,
            evaluations=evaluations,
        )

    def objective(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The loss, with its gradient and Hessian."""
        gradient, hessian = np.empty(len(point)), np.empty((len(point), len(point)))
        kernels, work = self._general
        kind = self.asymmetry == "threshold", self.student, self.first
        loss = kernels.derivatives(self.returns, point, *kind, work, gradient, hessian)
        return loss, gradient, hessian

    def scores(self, point: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood's gradients, [parameter, return], and the variances with the next."""
        if self._is_common:
            return scores(self.returns, point, self.first)
        self.objective(point)
        (kernels, work), size = self._general, len(point) - self.student
        rows, terms = np.empty((len(point), len(self.returns))), work[:, :-1]
        rows[:size] = -terms[kernels.BY_H] * terms[kernels.SLOPE :][:size]
        rows[0] += terms[kernels.BY_U]
        if self.student:
            nu = 1 / point[-1]
            rows[-1] = nu**2 * (terms[kernels.BY_NU] + kernels.student_constant(nu)[1])
        return rows, work[kernels.VARIANCE].copy()

    def start(self, alpha: float, beta: float, a: float | None = None) -> Floats:
        return np.array([0.0, *_start(self.asymmetry, alpha, beta, a), *[1 / 8] * self.student])

    @property
    def _is_common(self) -> bool:
        return not self.student and self.asymmetry != "threshold"

    @cached_property
    def _general(self) -> tuple[ModuleType, Floats]:
        """The kernels, imported when first needed, and their work space."""
        from sweepfarm.estimators._garch import general_kernels

        return general_kernels, np.empty((general_kernels.WORK_ROWS, len(self.returns) + 1))

    def _scouted(self, best: Minimum, largest: float) -> Iterator[Floats]:
        """The ends of rough searches that may lead higher than `best`."""
        from sweepfarm._numerics import LANES
        from sweepfarm.estimators._garch.scout_kernels import is_near, scout

        points = _scouts(self.asymmetry).copy()
        nu = 1 / best.point[-1] if self.student else math.inf
        moved, losses = slice(1, 1 + points.shape[1]), np.empty(len(points))
        threshold = self.asymmetry == "threshold"
        given = self.returns - best.point[0], threshold, nu, self.first
        box = self.box[:, moved].copy()
        points[0] = best.point[moved]  # Searches that approach it end early.
        for at in range(0, len(points), LANES):
            scout(*given, box, points[at : at + LANES], losses[at : at + LANES])
        if self.student:
            losses += len(self.returns) * self._general[0].student_constant(nu)[0]
        ends = sorted(zip(losses.tolist(), range(len(points)), strict=True))
        limit, known = min(best.value, ends[0][0]) + _PROMISING, best.point[moved]
        seen, weights = [(known, best.value)] * best.converged, (1, 3) if threshold else (1,)
        for loss, at in ends:
            if not loss < limit + _SHARE_OF_LARGEST * largest:
                break
            point = points[at]
            if any(loss > value - 1e-3 and is_near(point, p, _DISTINCT) for p, value in seen):
                continue
            gap = max(abs(point[i] - known[i]) for i in weights)
            if loss < limit + _SHARE_OF_LARGEST * largest * 2 * gap:
                seen.append((point, loss))
                start = best.point.copy()
                start[moved] = point
                yield start

    def _unscouted(self, gain: float, largest: float) -> Iterator[Floats]:
        """Starts of the maxima that rough searches cannot see."""
        weak, huge = gain < _CLEAR_GAIN, _CRASH * len(self.returns)
        crash = largest > huge and (self.returns**2).max() > huge  # The first is known already.
        if crash:
            yield self.start(1.2, 0.4)
        if crash and self.asymmetry == "threshold":
            yield from (self.start(0.0, 0.4, 2.4), self.start(2.4, 0.4, 0.0))
        if (weak or crash) and self.asymmetry == "shift":
            yield from (self.start(0.003, 0.85, -7.0), self.start(0.003, 0.85, 7.0))
        if weak and (self.student or self.asymmetry == "shift"):
            yield self.start(0.001, 0.998)

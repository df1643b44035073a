"""Levenberg-Marquardt for a few parameters, under linear inequalities such as bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics.secant import Secant

Linearise = Callable[[Floats], Floats]
"""From a point to its residuals, followed by one row of their derivatives per coordinate."""

_MOST_EVALUATIONS = 300
_SMALLEST_STEP = 1e-9
_LEAST_GAIN, _LEAST_ROUGH_GAIN = 1e-8, 1e-4  # of the loss, for a step to be worth taking
_STALL_STEPS, _STALL_GAIN = 6, 1e-5
_WALL_DISTANCE = 1e-3
_LEAST_DAMPING = 1e-14  # of the largest curvature


@dataclass(frozen=True)
class Region:
    """The points x with normals · x ≤ limits."""

    normals: Floats
    limits: Floats

    def slack(self, point: Floats) -> Floats:
        return np.maximum(self.limits - self.normals @ point, 0.0)


@dataclass(frozen=True)
class Solution:
    """Where a search ended. `rows` are what `linearise` gave there, and `curvature` is JᵀJ.

    `walls` are the normals of any coordinates along which the residuals end just beyond it.
    """

    point: Floats
    loss: float
    curvature: Floats
    converged: bool
    evaluations: int
    walls: Floats
    rows: Floats


@dataclass(frozen=True)
class Tactics:
    """How a search goes about it. Stored results depend on the defaults to the last bit.

    Attributes
    ----------
    rough_above
        While the loss is above this, four of its digits are enough, not eight.
    learns_curvature
        Whether to add `Secant`'s estimate, which saves steps near an optimum with flat directions.
    is_known
        The search ends at residuals of which this is true.
    """

    rough_above: float = math.inf
    learns_curvature: bool = False
    is_known: Callable[[Floats], bool] | None = None


def gram_of(rows: Floats) -> Floats:
    """The product of each row with each."""
    # Not a matrix product: BLAS rounds differently with different numbers of threads.
    with np.errstate(all="ignore"):
        products: Floats = np.einsum("in,jn->ij", rows, rows)
    return products


def levenberg_marquardt(
    linearise: Linearise,
    start: Floats,
    region: Region,
    negligible: float,
    to_gram: Callable[[Floats], Floats] = gram_of,
    tactics: Tactics | None = None,
) -> Solution:
    """Minimise the sum of squared residuals from a feasible start.

    Coordinates should be scaled so that 1 is a large change. The damping is set by a trust
    radius, so that steps are Gauss-Newton's wherever those can be trusted. A loss below
    `negligible` is a perfect fit. With its own `to_gram`, `linearise` may leave out the zeros of a
    sparse Jacobian.
    """
    tactics = tactics or Tactics()
    found, was_refused = _descend(linearise, to_gram, start, region, negligible, tactics)
    if not was_refused:
        return found
    # Steps have been shrinking against the edge of the residuals' domain, which holds back the
    # other coordinates too. Make that edge a constraint, and let them move along it.
    point = found.point
    ways = [
        way
        for way in np.vstack([-np.eye(len(point)), np.eye(len(point))])
        if (_WALL_DISTANCE * region.normals @ way <= region.slack(point)).all()
    ]
    walls = np.array([w for w in ways if np.isnan(linearise(point + _WALL_DISTANCE * w)).any()])
    evaluations = found.evaluations + len(ways)
    if not len(walls):
        return replace(found, evaluations=evaluations)
    walled = Region(np.vstack([region.normals, walls]), np.append(region.limits, walls @ point))
    found = _descend(linearise, to_gram, point, walled, negligible, tactics)[0]
    touching = walls @ (point - found.point) < _SMALLEST_STEP
    return replace(found, evaluations=evaluations + found.evaluations, walls=walls[touching])


def _descend(
    linearise: Linearise,
    to_gram: Callable[[Floats], Floats],
    start: Floats,
    region: Region,
    negligible: float,
    tactics: Tactics,
) -> tuple[Solution, bool]:
    """The search itself, and whether any trial point had no residuals."""
    point, rows = start, linearise(start)
    gram = to_gram(rows)
    losses = [gram[0, 0]]
    radius, is_known = 1.0, tactics.is_known
    converged = was_refused = False
    evaluations = 1
    secant = Secant(len(start), to_gram) if tactics.learns_curvature else None
    while np.isfinite(gram).all() and evaluations < _MOST_EVALUATIONS:
        loss, slope, curvature = gram[0, 0], gram[0, 1:], gram[1:, 1:]
        if loss <= negligible or not slope.any() or (is_known and is_known(rows[0])):
            converged = True
            break
        if secant:
            curvature = secant.added_to(curvature)
        slack = region.slack(point)
        least = _LEAST_DAMPING * curvature.diagonal().max()
        step = _best_step(curvature, least, slope, region.normals, slack)
        gain = -step @ (2 * slope + curvature @ step)
        least_gain = _LEAST_ROUGH_GAIN if loss > tactics.rough_above else _LEAST_GAIN
        stall_gain = max(_STALL_GAIN, _STALL_STEPS * least_gain)
        stalled = len(losses) > _STALL_STEPS and losses[-_STALL_STEPS] < loss * (1 + stall_gain)
        if gain <= least_gain * loss or np.abs(step).max() < _SMALLEST_STEP or stalled:
            converged = True
            break
        if radius < _SMALLEST_STEP:  # The residuals' own rounding hides any further descent.
            converged = gain <= 1e-3 * loss or loss <= 1e6 * negligible
            break
        if step @ step > radius**2:
            step = _step_of_length(radius, curvature, least, slope, region.normals, slack)
            gain = -step @ (2 * slope + curvature @ step)

        trial_rows = linearise(point + step)
        trial = to_gram(trial_rows)
        evaluations += 1
        achieved = loss - trial[0, 0] if np.isfinite(trial).all() else -np.inf
        was_refused |= achieved == -np.inf
        if secant and achieved > -np.inf:
            secant.learn(step, rows, gram, trial_rows[0], trial)
        length = math.sqrt(step @ step)
        if achieved > 0.7 * gain:
            radius = max(radius, 2 * length)
        elif achieved < 0.25 * gain:
            radius = length / (2 if achieved > 0 else 4)
        if achieved > 0:
            point, rows, gram = point + step, trial_rows, trial
            losses.append(gram[0, 0])
    loss = gram[0, 0] if np.isfinite(gram).all() else np.inf
    no_walls = np.empty((0, len(point)))
    found = Solution(point, float(loss), gram[1:, 1:], bool(converged), evaluations, no_walls, rows)
    return found, was_refused


def nearest_inside(point: Floats, inside: Floats, region: Region) -> Floats:
    """The point of the region nearest to `point`, given any one point `inside` it."""
    identity = np.eye(len(point))
    return inside + _best_step(identity, 0.0, inside - point, region.normals, region.slack(inside))


def _step_of_length(
    radius: float, curvature: Floats, least: float, slope: Floats, normals: Floats, slack: Floats
) -> Floats:
    """Bisect on the damping's logarithm for a step of nearly this length."""
    low, high = least, max(math.sqrt(slope @ slope) / radius, least)
    for _ in range(12):
        damping = math.sqrt(low) * math.sqrt(high)
        step = _best_step(curvature, damping, slope, normals, slack)
        length = math.sqrt(step @ step)
        if 0.75 * radius < length < 1.25 * radius:
            return step
        low, high = (damping, high) if length > radius else (low, damping)
    return _best_step(curvature, high, slope, normals, slack)


def _best_step(
    curvature: Floats, damping: float, slope: Floats, normals: Floats, slack: Floats
) -> Floats:
    """Minimise d·(curvature + damping)·d/2 + slope·d with normals·d ≤ slack, by active sets."""
    size = len(slope)
    hessian = curvature.copy()
    hessian.flat[:: size + 1] += damping
    target: Floats = np.linalg.solve(hessian, -slope).astype(np.float64, copy=False)
    if (normals @ target <= slack).all():
        return target
    # The equations with every constraint, of which each round takes those of the active ones.
    scale = hessian.diagonal().max()
    system = np.zeros((size + len(slack),) * 2)
    system[:size, :size], system[size:, :size] = hessian / scale, normals
    system[:size, size:] = normals.T
    sides = np.concatenate([-slope / scale, slack])
    step, multipliers = np.zeros(size), np.zeros(0)
    active: list[int] = []
    for _ in range(4 * len(slack)):
        approach, room = normals @ (target - step), np.maximum(slack - normals @ step, 0.0)
        blocking = [
            at for at in (approach > room + 1e-12).nonzero()[0].tolist() if at not in active
        ]
        if blocking and len(active) < size:
            share, first = min((room[at] / approach[at], at) for at in blocking)
            active.append(first)
            step = step + share * (target - step)
        elif active and multipliers.min() < 0:
            step = target
            del active[multipliers.argmin()]
        else:
            return target
        kept = np.array([*range(size), *(size + at for at in active)])
        try:
            solved = np.linalg.solve(system.take(kept, 0).take(kept, 1), sides[kept])
        except np.linalg.LinAlgError:  # Redundant constraints meet here.
            break
        target, multipliers = solved[:size].astype(np.float64), solved[size:].astype(np.float64)
    return step

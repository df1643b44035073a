"""Damped Newton minimisation inside a box, and the covariance of what it finds.

The likelihoods here take microseconds, so a general optimiser's overhead would dominate them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweepfarm._core import Floats

Objective = Callable[[Floats], tuple[float, Floats, Floats]]


class Minimum(NamedTuple):
    point: Floats
    value: float
    curvature: Floats
    converged: bool


def damped_newton(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    *,
    tolerance: float = 1e-9,
    evaluations: int = 200,
    reach: float | None = None,
) -> Minimum:
    """`objective` returns a value, its gradient and a Hessian or a stand-in for one.

    The search has converged when a full step would gain less than `tolerance`. No parameter moves
    further than `reach` in one step.
    """
    from sweepfarm._numerics.newton_kernels import boxed_step

    point = np.minimum(np.maximum(start, lower), upper)
    value, gradient, curvature = objective(point)
    damping, low, high = 0.0, lower, upper
    while evaluations and damping < 1e12:
        trial = np.empty(len(point))
        if reach is not None:
            low, high = np.maximum(lower, point - reach), np.minimum(upper, point + reach)
        expected = boxed_step(point, gradient, curvature, low, high, damping, trial)
        if 0 <= expected < tolerance:
            # A heavily damped step is short whether or not the point is a minimum.
            return Minimum(point, value, curvature, damping < 1e3)
        if expected > 0:
            evaluations -= 1
            found = objective(trial)
            if found[0] < value:
                point, (value, gradient, curvature) = trial, found
                damping = damping / 10 if damping > 1e-4 else 0.0
                continue
        damping = max(5 * damping, 1e-3)
    return Minimum(point, value, curvature, False)


def covariance(
    hessian: Floats, outer: Floats | None, free: np.typing.NDArray[np.bool_] | None = None
) -> Floats:
    """H⁻¹, or the sandwich H⁻¹ G H⁻¹ given the scores' outer product G.

    Rows that are not `free` are NaN, and all are if H is not positive definite.
    """
    from sweepfarm._numerics.newton_kernels import _solve

    if free is not None and not all(free.tolist()):
        (rows,) = free.nonzero()
        result, block = np.full(hessian.shape, np.nan), (rows[:, None], rows)
        result[block] = covariance(hessian[block], None if outer is None else outer[block])
        return result
    # NumPy's Cholesky factorisation would tell too, with ten times the overhead.
    if not _solve(np.array(hessian, np.float64, order="C"), np.zeros(len(hessian))):
        return np.full(hessian.shape, np.nan)
    try:
        inverse: Floats = np.linalg.inv(hessian).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        return np.full(hessian.shape, np.nan)
    return inverse if outer is None else inverse @ outer @ inverse

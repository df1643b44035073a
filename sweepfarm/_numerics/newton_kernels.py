"""One Newton step inside a box, for problems with a handful of parameters."""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics.jit import kernel


@kernel
def _solve(matrix: Floats, right: Floats) -> bool:
    """Gaussian elimination in place; False unless the symmetric matrix is positive definite."""
    size = len(right)
    for i in range(size):
        if not matrix[i, i] > 0.0:
            return False
        for j in range(i + 1, size):
            ratio = matrix[j, i] / matrix[i, i]
            right[j] -= ratio * right[i]
            for k in range(i, size):
                matrix[j, k] -= ratio * matrix[i, k]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            right[i] -= matrix[i, k] * right[k]
        right[i] /= matrix[i, i]
    return True


@kernel
def boxed_step(
    point: Floats,
    gradient: Floats,
    curvature: Floats,
    lower: Floats,
    upper: Floats,
    damping: float,
    trial: Floats,
) -> float:
    """Fill `trial` with the damped Newton point, and return the decrease that it should bring.

    A parameter that would leave the box is pinned to its side, and the others are solved again.
    The result is NaN if the damped curvature is not positive definite.
    """
    size = len(point)
    matrix, step = np.empty((size, size)), np.empty(size)
    pinned = np.empty(size, np.bool_)
    for i in range(size):
        trial[i] = point[i]
        pinned[i] = point[i] <= lower[i] if gradient[i] > 0.0 else point[i] >= upper[i]
    for _ in range(size + 1):
        for i in range(size):
            step[i] = 0.0 if pinned[i] else -gradient[i]
            for j in range(size):
                matrix[i, j] = 0.0 if pinned[i] or pinned[j] else curvature[i, j]
                if pinned[j] and not pinned[i]:
                    step[i] -= curvature[i, j] * (trial[j] - point[j])
            matrix[i, i] += 1.0 if pinned[i] else damping * abs(curvature[i, i]) + 1e-10
        if not _solve(matrix, step):
            return math.nan
        first, reach = -1, 1.0
        for i in range(size):
            if not pinned[i]:
                trial[i] = min(max(point[i] + step[i], lower[i]), upper[i])
                if trial[i] != point[i] + step[i] and (trial[i] - point[i]) / step[i] < reach:
                    first, reach = i, (trial[i] - point[i]) / step[i]
        if first < 0:
            break
        pinned[first] = True
    decrease = 0.0
    for i in range(size):
        slope = gradient[i]
        for j in range(size):
            slope += 0.5 * curvature[i, j] * (trial[j] - point[j])
        decrease -= slope * (trial[i] - point[i])
    return decrease

"""A linear fit, and how it moves when each group of observations is left out."""

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Floats
from sweepfarm._numerics import inline, kernel

# The caller scales the whole sample's matrix to the identity, so this is an absolute test.
_SINGULAR = 1e-8


@inline
def _solve(system: Floats, size: int) -> None:
    """Gauss-Jordan on [matrix | vector]. The last column becomes the solution, or NaN."""
    for column in range(size):
        best = column
        for row in range(column + 1, size):
            if abs(system[row, column]) > abs(system[best, column]):
                best = row
        pivot = system[best, column]
        scale = 1 / pivot if abs(pivot) > _SINGULAR else np.nan
        for index in range(column, size + 1):
            value = system[best, index] * scale
            system[best, index] = system[column, index]
            system[column, index] = value
        for row in range(size):
            if row != column:
                factor = system[row, column]
                for index in range(column + 1, size + 1):
                    system[row, index] -= factor * system[column, index]


@kernel
def solve_and_leave_out(
    instruments: Floats,
    design: Floats,
    errors: Floats,
    group: NDArray[np.intp],
    counts: Floats,
    step: Floats,
    shifts: Floats,
    covariance: Floats,
) -> None:
    """Solve Σ counts·Hᵀ(errors − X·step) = 0, where `counts` runs over the groups.

    shifts[g] is how `step` changes with one copy fewer of group g, and zero if it has none.
    `covariance` is the jackknife's estimate from those.
    """
    size = design.shape[1]
    blocks = np.zeros((len(counts), size, size + 1))
    for row in range(len(errors)):
        g = group[row]
        if counts[g] > 0:
            for i in range(size):
                for j in range(size):
                    blocks[g, i, j] += instruments[row, i] * design[row, j]
                blocks[g, i, size] += instruments[row, i] * errors[row]
    total, system = np.zeros((size, size + 1)), np.zeros((size, size + 1))
    for i in range(size):
        for j in range(size + 1):
            summed = 0.0
            for g in range(len(counts)):
                summed += counts[g] * blocks[g, i, j]
            total[i, j] = system[i, j] = summed
    _solve(system, size)
    for i in range(size):
        step[i] = system[i, size]
    for g in range(len(counts)):
        if counts[g] > 0:
            for i in range(size):
                for j in range(size + 1):
                    system[i, j] = total[i, j] - blocks[g, i, j]
            _solve(system, size)
        for i in range(size):
            shifts[g, i] = system[i, size] - step[i] if counts[g] > 0 else 0.0
    for i in range(size):
        for j in range(i + 1):
            summed = 0.0
            for g in range(len(counts)):
                summed += counts[g] * shifts[g, i] * shifts[g, j]
            covariance[i, j] = covariance[j, i] = summed * (1 - 1 / len(counts))

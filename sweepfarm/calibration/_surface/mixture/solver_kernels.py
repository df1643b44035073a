"""The steps of an interior-point method, for sparse rows whose normal matrix is nearly banded.

A matrix of rows is the CSR triple (starts, columns, values), with ascending columns. The lower
triangle of the normal matrix is packed by row: row i runs from column first[i] to the diagonal,
and its column j is at offset[i] + j.
"""

import math

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm._numerics import kernel, summing_kernel

Rows = tuple[Indices, Indices, Floats]
Packed = tuple[Indices, Indices, Floats]
"""first, offset and the entries."""

_LEAST_PIVOT = 1e-14  # of its diagonal; below that it is rounding error


@summing_kernel
def _dot(left: Floats, i: int, right: Floats, j: int, count: int) -> float:
    total = 0.0
    for step in range(count):
        # An unsigned index needs no test for wrapping, so the loop vectorises.
        total += left[np.uint64(i + step)] * right[np.uint64(j + step)]
    return total


@kernel
def factor(rows: Rows, weight: Floats, packed: Packed) -> None:
    """Cholesky's L of Aᵀ diag(weight) A, with the reciprocals of its diagonal."""
    starts, columns, values = rows
    first, offset, entries = packed
    entries[:] = 0.0
    for row in range(len(weight)):
        for p in range(starts[row], starts[row + 1]):
            at, scaled = offset[columns[p]], weight[row] * values[p]
            for q in range(starts[row], p + 1):
                entries[np.uint64(at + columns[np.uint64(q)])] += scaled * values[np.uint64(q)]
    for i in range(len(first)):
        own = offset[i]
        for j in range(first[i], i):
            since, other = max(first[i], first[j]), offset[j]
            done = _dot(entries, own + since, entries, other + since, j - since)
            entries[np.uint64(own + j)] -= done
            entries[np.uint64(own + j)] *= entries[np.uint64(other + j)]
        diagonal, begin = entries[own + i], own + first[i]
        pivot = diagonal - _dot(entries, begin, entries, begin, i - first[i])
        entries[own + i] = 1 / math.sqrt(max(pivot, _LEAST_PIVOT * diagonal))


@kernel
def solve(packed: Packed, x: Floats) -> None:
    """Replace x by (LLᵀ)⁻¹x."""
    first, offset, entries = packed
    for i in range(len(x)):
        done = _dot(entries, offset[i] + first[i], x, first[i], i - first[i])
        x[i] = (x[i] - done) * entries[offset[i] + i]
    for i in range(len(x) - 1, -1, -1):
        own = offset[i]
        x[i] = value = x[i] * entries[own + i]
        for j in range(first[i], i):
            x[np.uint64(j)] -= value * entries[np.uint64(own + j)]

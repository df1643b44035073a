"""The loops over a fit's residuals."""

from sweepfarm._core import Floats
from sweepfarm._numerics import kernel, summing_kernel

_CAP = 4.0  # times the mean size
_MOST_PASSES, _SETTLED = 10, 0.9


@kernel
def largest_square(returns: Floats, variance: Floats) -> float:
    """Of a return over its variance, or over 1 if that is less."""
    largest = 0.0
    for t in range(len(returns)):
        square, under = returns[t] * returns[t], min(variance[t], 1.0)
        if square > largest * under:
            largest = square / under
    return largest


@summing_kernel
def centred_sizes(shocks: Floats, sizes: Floats) -> float:
    """Fill `sizes` with |shocks|, capped and less their mean, and return their skewness."""
    count, total = len(shocks), 0.0
    for t in range(count):
        total += abs(shocks[t])
    for _ in range(_MOST_PASSES):  # A forecast near zero gives a shock that inflates the cap.
        before, cap, total = total, _CAP * total / count, 0.0
        for t in range(count):
            sizes[t] = min(abs(shocks[t]), cap)
            total += sizes[t]
        if total > _SETTLED * before:
            break
    mean, squares, cubes = total / count, 0.0, 0.0
    for t in range(count):
        size = sizes[t] - mean
        sizes[t] = size
        squares += size * size
        cubes += size * size * size
    return float(cubes / count / ((squares / count) ** 1.5 + 1e-300))


@summing_kernel
def lagged_products(values: Floats, products: Floats) -> None:
    """Fill products[lag] with Σ values[t] values[t + lag]."""
    for lag in range(len(products)):
        later, total = values[lag:], 0.0
        for t in range(len(later)):
            total += values[t] * later[t]
        products[lag] = total

"""Robust fits of put-call parity, C - P = D (F - K), one for each stretch of a day's pairs."""

import math

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Floats
from sweepfarm._numerics import kernel

Edges = NDArray[np.int64]

_TUKEY = 4.685
_MAD_TO_SD = 1.4826
_REWEIGHTINGS = 3
_STARTING_PAIRS = 24
_FORWARD_PAIRS = 12


@kernel
def _median(work: Floats, count: int) -> float:
    """The median of work[:count], which is reordered (Hoare's selection)."""
    if count == 0:
        return math.nan
    middle, left, right = count // 2, 0, count - 1
    while left < right:
        pivot, low, high = work[middle], left, right
        while low <= high:
            while work[low] < pivot:
                low += 1
            while pivot < work[high]:
                high -= 1
            if low <= high:
                work[low], work[high] = work[high], work[low]
                low, high = low + 1, high - 1
        if high < middle:
            left = low
        if middle < low:
            right = high
    below = work[(count - 1) // 2]
    for index in range(middle):
        below = max(below, work[index])
    return float(below + work[middle]) / 2


@kernel
def group_medians(values: Floats, edges: Edges, work: Floats, out: Floats) -> None:
    """The median of the finite values between each two edges."""
    for group in range(len(out)):
        count = edges[group] * 0  # Not the literal, for which numba would compile `_median` again.
        for index in range(edges[group], edges[group + 1]):
            if math.isfinite(values[index]):
                work[count] = values[index]
                count += 1
        out[group] = _median(work, count)


@kernel
def _centre(values: Floats, count: int, work: Floats) -> float:
    """Subtract their median from values[:count], and return it."""
    for index in range(count):
        work[index] = values[index]
    middle = _median(work, count)
    for index in range(count):
        values[index] -= middle
    return middle


@kernel
def _reweigh(residual: Floats, noise: Floats, count: int, floor: float, weights: Floats) -> float:
    """Tukey's biweight over the noise. Returns the robust scale of residual over noise."""
    for index in range(count):
        weights[index] = abs(residual[index]) / noise[index]
    scale = max(_MAD_TO_SD * _median(weights, count), floor / noise[0])
    for index in range(count):
        closeness = max(1 - (residual[index] / (noise[index] * _TUKEY * scale)) ** 2, 0.0)
        weights[index] = (closeness / noise[index]) ** 2
    return float(scale)


@kernel
def _repeated_median_slope(strike: Floats, gap: Floats, inner: Floats, outer: Floats) -> float:
    """Siegel's slope, which survives nearly half the points being wrong."""
    count = len(strike)
    used = min(count, _STARTING_PAIRS)
    for one in range(used):
        i = one * (count - 1) // (used - 1)
        for other in range(used - 1):
            j = (other + (other >= one)) * (count - 1) // (used - 1)
            inner[other] = (gap[i] - gap[j]) / (strike[i] - strike[j])
        outer[one] = _median(inner, used - 1)
    return _median(outer, used)


@kernel
def fit_discounts(
    strikes: Floats, gaps: Floats, noises: Floats, edges: Edges, work: Floats, out: Floats
) -> None:
    """out[0] is each discount factor and out[1] its standard error, given three pairs or more."""
    residual, weights = work[0], work[1]
    for group in range(len(edges) - 1):
        start, stop = edges[group], edges[group + 1]
        strike, gap, noise = strikes[start:stop], gaps[start:stop], noises[start:stop]
        count = stop - start
        if count < 3:
            continue
        slope = _repeated_median_slope(strike, gap, residual, weights)
        for index in range(count):
            residual[index] = gap[index] - slope * strike[index]
        _centre(residual, count, weights)
        level, step, centre = 0.0, 0.0, 0.0
        scale, leverage, used = 0.0, 0.0, 0
        for _ in range(_REWEIGHTINGS):
            for index in range(count):
                residual[index] -= level + step * (strike[index] - centre)
            scale = _reweigh(residual, noise, count, 1e-12 * strike[-1], weights)
            mass, centre, level, used = 0.0, 0.0, 0.0, 0
            for index in range(count):
                mass += weights[index]
                centre += weights[index] * strike[index]
                level += weights[index] * residual[index]
                used += weights[index] > 0
            centre, level, leverage, step = centre / mass, level / mass, 0.0, 0.0
            for index in range(count):
                leverage += weights[index] * (strike[index] - centre) ** 2
                step += weights[index] * (strike[index] - centre) * residual[index]
            if used < 3:
                break
            step /= leverage
            slope += step
        if used >= 3:
            out[0, group] = -slope
            # The scale of a handful of residuals understates the noise.
            out[1, group] = scale / math.sqrt(leverage) * (1 + 12 / (count - 2) ** 2)


@kernel
def fit_forwards(
    strikes: Floats,
    gaps: Floats,
    noises: Floats,
    edges: Edges,
    discount: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Each forward, from the sound strikes nearest to it, where quotes are freshest."""
    residual, weights, strike, noise = work[0], work[1], work[2], work[3]
    for group in range(len(out)):
        start, count = edges[group], edges[group + 1] - edges[group]
        if count == 0:
            continue
        for index in range(count):
            strike[index], noise[index] = strikes[start + index], noises[start + index]
            residual[index] = strike[index] + gaps[start + index] / discount[group]
        forward = _centre(residual, count, weights)
        _reweigh(residual, noise, count, 1e-12 * strike[0], weights)
        sound = 0
        for index in range(count):
            strike[sound], noise[sound] = strike[index], noise[index]
            residual[sound] = residual[index]
            sound += weights[index] > 0
        low = 0
        while sound - low > _FORWARD_PAIRS:
            if forward - strike[low] > strike[sound - 1] - forward:
                low += 1
            else:
                sound -= 1
        near, count = residual[low:sound], sound - low
        forward += _centre(near, count, weights)
        _reweigh(near, noise[low:sound], count, 1e-12 * strike[0], weights)
        mass, shift = 0.0, 0.0
        for index in range(count):
            mass += weights[index]
            shift += weights[index] * near[index]
        out[group] = forward + shift / mass

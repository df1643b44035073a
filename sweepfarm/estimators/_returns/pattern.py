"""The time-of-day pattern of volatility."""

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, Integers
from sweepfarm.estimators._returns.calendar import DAY
from sweepfarm.estimators._returns.sampling import Sample

FEWEST_DAYS = 5
_FEWEST_IN_SLOT = 40
_SWEEPS = 3


def time_of_day_pattern(sizes: Floats, sample: Sample) -> Floats | None:
    """Each return's volatility relative to its day's; None if there is too little to go on.

    `sizes` are absolute returns, whose mean, unlike their mean square, is not changed by rounding
    to ticks. Sessions that close at different times, as when clocks change, get their own patterns.
    """
    day = np.unique((sample.end - 1) // DAY, return_inverse=True)[1]
    if sample.slot is None or day[-1] + 1 < FEWEST_DAYS or np.ptp(sample.slot) == 0:
        return None
    pattern = _two_way_fit(sizes, day, sample.slot)
    closings, counts = np.unique(sample.closing, return_counts=True)
    common = closings[counts >= _FEWEST_IN_SLOT * sample.per_day]
    for closing in common if len(common) > 1 else ():
        rows = sample.closing == closing
        own = _two_way_fit(sizes[rows], day[rows], sample.slot[rows])
        pattern[rows] = own * np.sqrt(np.mean(pattern[rows] ** 2) / np.mean(own**2))
    return np.asarray(pattern / np.sqrt(np.average(pattern**2, weights=sample.span)))


def _two_way_fit(sizes: Floats, day: Integers, slot: Integers) -> Floats:
    """The slots' factors in size ≈ level(day) × factor(slot), so that no wild day dominates."""
    factor, in_day = np.ones(len(sizes)), np.maximum(np.bincount(day), 1)
    slot = np.unique(slot, return_inverse=True)[1]
    for _ in range(_SWEEPS):
        level = (np.bincount(day, sizes / factor) / in_day)[day]
        moved = level > 0
        relative = np.divide(sizes, level, out=np.zeros(len(sizes)), where=moved)
        means = _pooled_means(np.bincount(slot, relative), np.bincount(slot, moved))
        factor = np.maximum(means, 0.02 * means.max() or 1.0)[slot]
    return factor


def _pooled_means(sums: ArrayLike, counts: ArrayLike) -> Floats:
    """sums/counts, with thin slots widened to their neighbours."""
    totals, numbers = (np.append(0.0, np.cumsum(each)) for each in (sums, counts))
    slots = len(totals) - 1
    low, high = np.arange(slots), np.arange(slots) + 1
    # Pooling more than an eighth of the day would leave its pattern in the returns.
    for _ in range(slots // 16):
        thin = numbers[high] - numbers[low] < _FEWEST_IN_SLOT
        if not thin.any():
            break
        low, high = np.maximum(low - thin, 0), np.minimum(high + thin, slots)
    found = numbers[high] - numbers[low]
    means = (totals[high] - totals[low]) / np.maximum(found, 1)
    return np.asarray(np.where(found >= FEWEST_DAYS, means, totals[-1] / max(numbers[-1], 1)))

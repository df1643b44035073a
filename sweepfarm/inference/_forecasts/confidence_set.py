"""The models that the losses cannot tell from the best (Hansen, Lunde and Nason 2011)."""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.inference._bootstrap.resampling import stationary_blocks


def confidence_set(
    losses: Floats, rng: np.random.Generator, *, horizon: int = 1, resamples: int = 1000
) -> Floats:
    """Each model's p-value: the set at 90% holds those with at least 0.1.

    `losses` are [model, period]. While models remain, the statistic is the largest t ratio of a
    difference between two of their mean losses, and the worse of that pair leaves. Its law is from
    the stationary bootstrap, with blocks of mean length √periods, or 2 × `horizon` if that is more.
    """
    count, periods = losses.shape
    length, means = max(int(math.sqrt(periods)), 2 * horizon), losses.mean(axis=1)
    rows = (stationary_blocks(periods, length, rng) for _ in range(resamples))
    drawn = np.array([losses[:, each].mean(axis=1) for each in rows]) - means
    gaps = drawn[:, :, None] - drawn[:, None, :]
    errors = np.maximum(np.sqrt(np.mean(gaps**2, axis=0)), 1e-150)
    # Long blocks resemble the sample, and so understate the variance of its mean.
    widening = 1 / math.sqrt(max(1 - 2 * length / periods, 0.25))
    ratios, null = (means[:, None] - means) / errors, widening * gaps / errors
    left, p_values, highest = list(range(count)), np.ones(count), 0.0
    while len(left) > 1:
        among = ratios[np.ix_(left, left)]
        largest = null[:, left][:, :, left].max(axis=(1, 2))
        highest = max(highest, float(np.mean(largest >= among.max())))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = highest
    return p_values

"""The models that the losses cannot tell from the best (Hansen, Lunde and Nason 2011)."""

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.inference._bootstrap.resampling import stationary_blocks
from sweepfarm.inference._forecasts.tests import overlap_lags


def confidence_set(
    losses: Floats, rng: np.random.Generator, *, horizon: int = 1, resamples: int = 1000
) -> Floats:
    """Each model's p-value: the set at 90% holds those with at least 0.1.

    `losses` are [model, period]. While models remain, the statistic is the largest t ratio of a
    difference between two of their mean losses, and the worse of that pair leaves. Its law is from
    the stationary bootstrap. Each resample estimates its own standard errors: holding them fixed,
    as the paper does, rejects equal models far too often on a year of overlapping forecasts.
    """
    count, periods = losses.shape
    # What all the models share cancels from their differences, and would only cost precision.
    losses = losses - losses.mean(axis=0)
    span, centred = overlap_lags(periods, horizon) + 1, losses - losses.mean(axis=1, keepdims=True)
    ratios = _pairwise_ratios(losses, span)
    rows = (stationary_blocks(periods, span, rng) for _ in range(resamples))
    null = np.array([_pairwise_ratios(centred.take(each, axis=1), span) for each in rows])
    left, p_values, highest = list(range(count)), np.ones(count), 0.0
    while len(left) > 1:
        among = ratios[np.ix_(left, left)]
        largest = null[:, left][:, :, left].max(axis=(1, 2))
        highest = max(highest, float(np.mean(largest >= among.max())))
        p_values[left.pop(int(among.max(axis=1).argmax()))] = highest
    return p_values


def _pairwise_ratios(losses: Floats, span: int) -> Floats:
    """Each difference of mean losses, over the spread of its sums across `span` periods."""
    means = losses.mean(axis=1)
    totals = np.cumsum(losses - means[:, None], axis=1)
    sums = totals[:, span:] - totals[:, :-span]
    products = sums @ sums.T
    own = products.diagonal()
    spread = np.maximum(own[:, None] + own - 2 * products, 1e-12 * own.max() + 1e-300)
    return np.asarray((means[:, None] - means) / np.sqrt(spread))

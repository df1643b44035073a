"""From a scheme's records to prices and payoffs. Log prices here are relative to the forward."""

import math

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import exp, expm1, inline, kernel, select, summing_kernel
from sweepfarm.models._pricing.black_kernels import normalised_price
from sweepfarm.models._simulation.scheme import RESIDUAL, SHIFT, VARIANCE


@kernel
def draw_log_prices(records: Floats, normals: Floats, latest: Floats) -> None:
    """Replace each record's shift by the log price, continuing from `latest` and updating it."""
    for row in range(records.shape[0]):
        for i in range(latest.size):
            deviation = math.sqrt(records[row, RESIDUAL, i])
            latest[i] += records[row, SHIFT, i] + deviation * (normals[row, i] - 0.5 * deviation)
            records[row, SHIFT, i] = latest[i]


@kernel
def survive(
    records: Floats,
    dt: Floats,
    barrier: Floats,
    side: float,
    is_integral: bool,
    before: Floats,
    survival: Floats,
) -> None:
    """Multiply survival[record, lane] by the chance of not touching a barrier in that step.

    Between its ends a step is taken as a Brownian bridge with their mean variance; dt = 0 watches
    the ends alone. `barrier` starts one step before the records, as does `before`, which holds
    the variance and log price. `side` is 1 for a lower barrier and −1 for an upper one.
    `is_integral` is the scheme's `integrates_variance`.
    """
    for row in range(records.shape[0]):
        previous = records[row - 1] if row else before
        for i in range(records.shape[2]):
            start = side * (previous[SHIFT, i] - barrier[row])
            end = side * (records[row, SHIFT, i] - barrier[row + 1])
            variance = 0.5 * dt[row] * (previous[VARIANCE, i] + records[row, VARIANCE, i])
            if is_integral:
                variance = records[row, VARIANCE, i] - previous[VARIANCE, i]
            untouched = -expm1(-2.0 * start * end / variance)
            survival[row, i] *= select((start > 0.0) & (end > 0.0), untouched, 0.0)


@inline
def _sample_values(
    log_forward: Floats,
    root: Floats,
    total_vol: Floats,
    diffuse: bool,
    weight: Floats,
    k: float,
    is_call: bool,
    group: int,
    x: Floats,
    value: Floats,
) -> None:
    """Start `value` with one option's Black value in each sample. `root` is the forward's."""
    sign, root_strike = 1.0 if is_call else -1.0, math.exp(0.5 * k)
    for i in range(value.size):
        x[i], value[i] = log_forward[i] - k, 0.0
    if diffuse:
        normalised_price(x, total_vol, value)
    for i in range(value.size):
        gap = sign * (root[i] - root_strike) * (root[i] + root_strike)
        value[i] = weight[i] * (select(gap < 0.0, 0.0, gap) + root[i] * root_strike * value[i])
    if group == 2:
        for j in range(value.size // 2):
            value[j] = 0.5 * (value[2 * j] + value[2 * j + 1])


@kernel
def add_payoffs(
    log_forward: Floats,
    total_vol: Floats,
    weight: Floats,
    log_strike: Floats,
    is_call: Flags,
    group: int,
    seen: int,
    mean: Floats,
    squares: Floats,
) -> None:
    """Merge a block's Black values into each option's mean and sum of squared deviations.

    A sample is the average of `group` neighbouring lanes, and `seen` samples came before.
    """
    lanes = log_forward.size
    samples = lanes // group
    root, x, value = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    diffuse = False
    for i in range(lanes):
        root[i] = exp(0.5 * log_forward[i])
        diffuse |= total_vol[i] != 0.0
    for option in range(log_strike.size):
        k, call = log_strike[option], is_call[option]
        _sample_values(log_forward, root, total_vol, diffuse, weight, k, call, group, x, value)
        # Centred on one of the samples, a single pass loses nothing to cancellation.
        centre, total, square = value[0], 0.0, 0.0
        for j in range(samples):
            total += value[j] - centre
            square += (value[j] - centre) * (value[j] - centre)
        move = centre + total / samples - mean[option]
        share = samples / (seen + samples)
        mean[option] += move * share
        squares[option] += max(square - total * total / samples, 0.0) + move * move * seen * share


@summing_kernel
def _add_products(value: Floats, terms: Floats, sums: Floats) -> None:
    """Add value·terms[row] to sums[fold, row], where a fold is a run of neighbouring samples."""
    folds, samples = len(sums), terms.shape[1]
    for fold in range(folds):
        first, end = fold * samples // folds, (fold + 1) * samples // folds
        for row in range(len(terms)):
            left, right, total = value[first:end], terms[row, first:end], 0.0
            for j in range(left.size):
                total += left[j] * right[j]
            sums[fold, row] += total


@kernel
def add_controlled_payoffs(
    log_forward: Floats,
    total_vol: Floats,
    controls: Floats,
    log_strike: Floats,
    is_call: Flags,
    group: int,
    gram: Floats,
    products: Floats,
) -> None:
    """Add a block to the sums of a regression of each option's Black value on 1 and the controls.

    gram[term, fold, term] holds the products of those terms with each other, and
    products[option, fold, term] with the value. A last term there is the value itself.
    """
    lanes, size = log_forward.size, len(gram)
    terms = np.zeros((size + 1, lanes // group))
    for j in range(lanes // group):
        terms[0, j] = 1.0
        for row in range(1, size):
            terms[row, j] = 0.5 * (
                controls[row - 1, group * j] + controls[row - 1, group * j + group - 1]
            )
    for row in range(size):
        _add_products(terms[row], terms[:size], gram[row])
    root, x, value, weight = np.empty(lanes), np.empty(lanes), np.empty(lanes), np.ones(lanes)
    for i in range(lanes):
        root[i] = exp(0.5 * log_forward[i])
    for option in range(log_strike.size):
        k, call = log_strike[option], is_call[option]
        _sample_values(log_forward, root, total_vol, True, weight, k, call, group, x, value)
        for j in range(lanes // group):
            terms[size, j] = value[j]
        _add_products(terms[size], terms, products[option])

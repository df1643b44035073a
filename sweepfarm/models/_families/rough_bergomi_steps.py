"""The step of the rough Bergomi model. See `_simulation.steps` for the arguments.

A rough variance at one instant says little of the step that follows, and sampling it there
converges very slowly for a small H. So a step takes the mean of Y over its whole length, given the
increments of Z: `past` from the earlier steps, and c·z from its own. What those leave unknown is
averaged out. It lowers the price's correlation with z from ρ to ρ·m, and the rest joins the
residual variance, where Black's formula integrates it exactly.
"""

import math

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import exp, expm1, inline, kernel, log_positive, select
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record

SUMS, CONTROLS = 5, 4
# Sums since time 0: the shifts, the martingale M = ∫σ dZ as far as z explains it, a hedge of |M|,
# the volatility less its mean, and Z.
_SHIFTS, _MARTINGALE, _HEDGE, _VOL, _BROWNIAN = range(EXTRA, EXTRA + SUMS)
_SKEW_MAKE_UP = 0.85  # ⅔ restores the step's own third cumulant; the rest is fitted to fine steps.
_KERNEL_ERROR = 3e-3  # Of the variance of Y, at most, from the sum of exponentials.


@inline
def _variance_of(loadings: Floats, covariance: Floats) -> float:
    total = 0.0
    for j in range(loadings.size):
        for k in range(loadings.size):
            total += loadings[j] * covariance[j, k] * loadings[k]
    return total


@inline
def _write_controls(rho: float, variance: float, time: float, state: Floats, out: Floats) -> None:
    """The forward, the hedge, the volatility and Z², each less its mean.

    Their tails are no heavier than a put's, which cannot be said of the variance or of M².
    """
    scale = 1.0 / math.sqrt(variance * time)
    for i in range(state.shape[1]):
        # With ρ > 0 the forward is no true martingale. M is its limit at ρ = 0.
        forward = expm1(state[_SHIFTS, i]) / rho
        out[EXTRA, i] = scale * select(rho < -1e-8, forward, state[_MARTINGALE, i])
    for i in range(state.shape[1]):
        out[EXTRA + 1, i] = scale * state[_HEDGE, i]
        out[EXTRA + 2, i] = scale * state[_VOL, i] / math.sqrt(time)
        out[EXTRA + 3, i] = state[_BROWNIAN, i] ** 2 / time - 1.0


@kernel
def advance(
    parameters: Floats,
    dt: Floats,
    record: Flags,
    normals: Floats,
    state: Floats,
    out: Floats,
    rates: Floats,
    weights: Floats,
    factors: Floats,
    covariance: Floats,
    clock: Floats,
) -> None:
    """ηY is Σ weights·factors, each an integral of dZ that decays at its rate.

    The factors are [rate, lane], with their `covariance` at the time `clock[0]`. A second normal
    gives the variance at the step's end, as in the hybrid scheme of Bennedsen, Lunde and Pakkanen.
    Without one, that row is the variance's integral, and the records have controls. With
    `holds_start` the price's step is theirs too: it holds the variance at the step's start.
    """
    variance, eta, rho, hurst, holds_start = parameters
    lanes, shows_variance, row = state.shape[1], normals.shape[1] == 2, 0
    alpha, power = hurst + 0.5, 2.0 * hurst + 1.0
    decay, gain = np.empty(rates.size), np.empty(rates.size)
    in_mean, at_end = np.empty(rates.size), np.empty(rates.size)
    past, ending, deviation = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    move, integral = np.empty(lanes), np.empty(lanes)
    for step in range(dt.size):
        h, z, root_h = dt[step], normals[step, 0], math.sqrt(dt[step])
        clock[0] = time = clock[0] + h
        if step == 0 or h != dt[step - 1]:
            for j in range(rates.size):
                decay[j], gain[j] = math.exp(-rates[j] * h), decayed_time(rates[j], h) / root_h
                in_mean[j], at_end[j] = weights[j] * gain[j] / root_h, weights[j] * decay[j]
        own, whole = eta * h**hurst, eta * eta * time ** (2.0 * hurst)
        c = own * math.sqrt(2.0 * hurst) / (alpha * (alpha + 1.0))

        if shows_variance:
            by_z = c * (alpha + 1.0)
            older = _variance_of(at_end, covariance)
            # After a longer step, what that one left unknown has not yet died away.
            total = max(older + own * own, (1.0 - _KERNEL_ERROR) * whole)
            rest = math.sqrt(max(total - older - by_z * by_z, 0.0))
            for i in range(lanes):
                ending[i] = by_z * z[i] + rest * normals[step, 1, i] - 0.5 * total
            for j in range(rates.size):
                for i in range(lanes):
                    ending[i] += at_end[j] * factors[j, i]

        known = _variance_of(in_mean, covariance)
        mean_whole = -whole * time * math.expm1(power * math.log1p(-h / time)) / (power * h)
        m = math.exp(-0.125 * max(mean_whole - known, own * own / power))
        # Milstein's term, raised to make up the skew within the step, as far as variance is left.
        b = min(0.5 * m * c * (1.0 + _SKEW_MAKE_UP * c * c), math.sqrt(0.5 * (1.0 - m * m)))
        level = 0.5 * math.log(variance * h) - 0.25 * known

        past[:] = 0.0
        for j in range(rates.size):
            factor, weight, kept, fresh = factors[j], in_mean[j], decay[j], gain[j]
            for i in range(lanes):
                past[i] += weight * factor[i]
                factor[i] = kept * factor[i] + fresh * z[i]
            for k in range(rates.size):
                covariance[j, k] = kept * covariance[j, k] * decay[k] + fresh * gain[k]
        if holds_start:
            m, b, c = 1.0, 0.0, 0.0
            for i in range(lanes):
                deviation[i] = math.sqrt(state[VARIANCE, i] * h)
        else:
            for i in range(lanes):
                deviation[i] = exp(level + 0.5 * past[i])
        # The shift is linear·z + square·z², less the logarithm of its exact exponential mean.
        for i in range(lanes):
            linear, square = rho * m * deviation[i], rho * b * deviation[i]
            square = select(square < 0.25, square, 0.25)
            narrowing = 1.0 - 2.0 * square
            move[i] = z[i] * (linear + square * z[i])
            move[i] += 0.5 * (log_positive(narrowing) - linear * linear / narrowing)
        for i in range(lanes):
            integral[i] = deviation[i] * deviation[i] * exp(c * (z[i] - 0.5 * c))
        unexplained = max(1.0 - rho * rho * (m * m + 2.0 * b * b), 0.0)
        for i in range(lanes):
            state[SHIFT, i] += move[i]
            state[RESIDUAL, i] += unexplained * integral[i]

        if shows_variance:
            for i in range(lanes):
                state[VARIANCE, i] = variance * exp(ending[i])
        else:
            mean, width = math.exp(level + 0.125 * known), 1.5 * math.sqrt(variance * time)
            for i in range(lanes):
                state[VARIANCE, i] += integral[i]
                state[_SHIFTS, i] += move[i]
            for i in range(lanes):
                state[_VOL, i] += root_h * (deviation[i] - mean)
                state[_BROWNIAN, i] += root_h * z[i]
            for i in range(lanes):
                before = state[_MARTINGALE, i]
                change = deviation[i] * (z[i] * (m + b * z[i]) - b)
                state[_HEDGE, i] += change * before / (abs(before) + width)
                state[_MARTINGALE, i] = before + change
            if record[step]:
                _write_controls(rho, variance, time, state, out[row])
        if record[step]:
            row = write_record(state, out, row)

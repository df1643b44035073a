"""Steps of the models outside Heston's family. See `steps` for the arguments."""

import math

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import exp, gamma, kernel, log_positive, select, to_bits
from sweepfarm.models._simulation.steps import (
    EXTRA,
    RESIDUAL,
    SHIFT,
    VARIANCE,
    decayed_time,
    write_record,
)

_VOL, _FAST, _SLOW = EXTRA, EXTRA + 1, EXTRA + 2


@kernel
def advance_exp_ou(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact joint steps of two OU factors and the price's Brownian motion; σ is held over a step.

    With one normal a step the slow factor is absent. The premia shift each factor's Brownian
    motion by −(ρ·equity/σ + its own constant) dt.
    """
    level, alpha, nu, rho = parameters[0], parameters[1], parameters[2], parameters[3]
    delta, nu_slow, rho_slow, rho_both = parameters[4], parameters[5], parameters[6], parameters[7]
    equity, fast_premium, slow_premium = parameters[8], parameters[9], parameters[10]
    beta, beta_slow = nu * math.sqrt(2.0 * alpha), nu_slow * math.sqrt(2.0 * delta)
    second = normals.shape[1] - 1
    row, h = 0, -1.0
    span = span_slow = norm = shared = own = on_first = on_second = explained = 0.0
    for step in range(dt.size):
        if dt[step] != h:
            h = dt[step]
            span, span_slow = decayed_time(alpha, h), decayed_time(delta, h)
            # The Cholesky factor of (∫e^(−α(h−t))dW¹, ∫e^(−δ(h−t))dW², ∫dW⁰).
            norm = math.sqrt(span * (1.0 - 0.5 * alpha * span))
            shared = rho_both * decayed_time(alpha + delta, h) / norm if second else 0.0
            own = math.sqrt(max(span_slow * (1.0 - 0.5 * delta * span_slow) - shared * shared, 0.0))
            on_first = rho * span / norm
            on_second = (
                (rho_slow * span_slow - shared * on_first) / own if own > 1e-6 * norm else 0.0
            )
            explained = min(on_first * on_first + on_second * on_second, h)
        for i in range(state.shape[1]):
            vol, first, other = state[_VOL, i], normals[step, 0, i], normals[step, second, i]
            fast, slow, variance = state[_FAST, i], state[_SLOW, i], state[VARIANCE, i]
            state[SHIFT, i] += (
                vol * (on_first * first + on_second * other) - 0.5 * explained * variance
            )
            state[RESIDUAL, i] += (h - explained) * variance
            state[_FAST, i] = (1.0 - alpha * span) * fast + beta * (
                norm * first - span * fast_premium
            )
            state[_SLOW, i] = (1.0 - delta * span_slow) * slow + beta_slow * (
                shared * first + own * other - span_slow * slow_premium
            )
        if equity:
            for i in range(state.shape[1]):
                sharpe = equity / state[_VOL, i]
                state[_FAST, i] -= beta * span * rho * sharpe
                state[_SLOW, i] -= beta_slow * span_slow * rho_slow * sharpe
        for i in range(state.shape[1]):
            vol = exp(level + state[_FAST, i] + state[_SLOW, i])
            state[_VOL, i], state[VARIANCE, i] = vol, vol * vol
        if record[step]:
            row = write_record(state, out, row)


@kernel
def advance_stein_stein(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact OU steps of σ, with ∫σ dW from Itô's formula for σ² and the trapezoid rule.

    The shift is then a·z + b·z², less the logarithm of its exact exponential mean.
    """
    kappa, pull, xi, rho = parameters[0], parameters[1], parameters[2], parameters[3]
    row, h = 0, -1.0
    span = norm = load = b = offset = 0.0
    for step in range(dt.size):
        if dt[step] != h:
            h = dt[step]
            span, norm = decayed_time(kappa, h), math.sqrt(decayed_time(2.0 * kappa, h))
            load = rho * norm * (1.0 + kappa * h - 0.5 * rho * xi * h)
            b = min(0.5 * load * xi * norm, 0.25)
            offset = 0.5 * math.log1p(-2.0 * b)
        for i in range(state.shape[1]):
            vol, z = state[_VOL, i], normals[step, 0, i]
            mean = vol + span * (pull - kappa * vol)
            new, a = mean + xi * norm * z, load * mean - 0.5 * rho * norm * pull * h
            state[SHIFT, i] += z * (a + b * z) - a * a * (0.5 / (1.0 - 2.0 * b)) + offset
            state[RESIDUAL, i] += 0.5 * (1.0 - rho * rho) * h * (vol * vol + new * new)
            state[_VOL, i], state[VARIANCE, i] = new, new * new
        if record[step]:
            row = write_record(state, out, row)


@kernel
def advance_hull_white(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact lognormal steps of the variance, with Milstein's term in ∫σ dW.

    The shift is a·z + b·z², less the logarithm of its exact exponential mean.
    """
    growth, xi, rho = parameters[0], parameters[1], parameters[2]
    row = 0
    for step in range(dt.size):
        h = dt[step]
        spread = xi * math.sqrt(h)
        if rho:
            span = decayed_time(-growth, h) * (1.0 - 0.125 * min(spread * spread, 1.0))
            for i in range(state.shape[1]):
                z, scale = normals[step, 0, i], rho * math.sqrt(state[VARIANCE, i] * span)
                b = 0.25 * spread * scale
                b = select(b < 0.25, b, 0.25)
                a, factor = scale * (1.0 - b), 1.0 - 2.0 * b
                state[SHIFT, i] += z * (a + b * z) + 0.5 * (log_positive(factor) - a * a / factor)
        for i in range(state.shape[1]):
            v = state[VARIANCE, i]
            new = v * exp(growth * h + spread * (normals[step, 0, i] - 0.5 * spread))
            state[VARIANCE, i] = new
            state[RESIDUAL, i] += 0.5 * (1.0 - rho * rho) * h * (v + new)
        if record[step]:
            row = write_record(state, out, row)


@kernel
def advance_cev(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact CEV steps: the reciprocal of the local variance is a squared Bessel process.

    Its law is a non-central chi-square with two degrees of freedom and a gamma variable, which
    is added for β > 1 and taken from the non-centrality for β < 1. Where that leaves nothing,
    the price has been absorbed: the shift is −∞, and the variance 0 from then on.
    """
    power, drift = 1.0 - parameters[0], parameters[1]
    row = 0
    for step in range(dt.size):
        clock = power * power * decayed_time(2.0 * drift * power, dt[step])
        carry = math.exp(-2.0 * drift * power * dt[step])
        for i in range(state.shape[1]):
            v, first, other = state[VARIANCE, i], normals[step, 0, i], normals[step, 1, i]
            # A hash of a normal's bits is as good as an independent draw.
            mixing = 2.0 * v * clock * gamma(0.5 / abs(power), np.uint64(to_bits(other)))
            if power > 0.0 and mixing >= 1.0:
                state[VARIANCE, i], state[SHIFT, i] = 0.0, -math.inf
                continue
            centre = math.sqrt(1.0 - mixing) if power > 0.0 else 1.0
            change = 2.0 * centre * math.sqrt(v * clock) * first - math.copysign(mixing, power)
            change += v * clock * (first * first + other * other)
            state[VARIANCE, i] = v * carry / (1.0 + change)
            state[SHIFT, i] += 0.5 * math.log1p(change) / power
        if record[step]:
            row = write_record(state, out, row)


@kernel
def advance_garch(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """NAGARCH periods, with the variance held per year. `convexity` is 1/2 for a price's paths.

    Under Duan's (1995) pricing measure the recursion sees the shock less its Sharpe ratio.
    """
    omega, alpha, beta, asymmetry = parameters[0], parameters[1], parameters[2], parameters[3]
    period, equity, convexity = parameters[4], parameters[5], parameters[6]
    row = 0
    for step in range(dt.size):
        for i in range(state.shape[1]):
            v, z = state[VARIANCE, i], normals[step, 0, i]
            deviation = math.sqrt(v * period)
            news = z + asymmetry
            if equity:
                news -= equity * period / deviation
            state[SHIFT, i] += deviation * z - convexity * period * v
            state[VARIANCE, i] = omega / period + v * (beta + alpha * news * news)
        if record[step]:
            row = write_record(state, out, row)

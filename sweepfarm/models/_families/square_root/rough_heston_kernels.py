"""Rough Heston's characteristic function and its derivatives, from the fractional Riccati equation.

With s = p + iu and time in units of τ, ψ solves D^α ψ = τ^α (s(s − 1)/2 + (ρξs − κ)ψ + ξ²ψ²/2), and

    log E[(S/F)^s] = v0 τ^(1−α) I^(1−α) ψ + κθτ I ψ.

`fractional` has the weights. Each step is implicit and quadratic, so it is solved exactly, for the
root that attracts. One sweep back through the adjoint equation gives every derivative.
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import inline, kernel, select, vecmath
from sweepfarm.models._families.square_root.complex_rows import (
    ROW,
    TILE,
    get,
    inverse,
    put,
    root,
    times,
)

# Offsets of complex rows in one buffer. A, B and C are the quadratic's coefficients, by falling
# power, and the span is τ^α.
_S, _TAU, _SPAN, _A, _B, _C, _SUM, _LATEST, _BY_A, _BY_B, _BY_C, _BY_ALPHA, _NOW, _MEAN, _VALUE = (
    row * ROW for row in range(15)
)
# Real rows come in pairs: log τ, v0 τ^(1−α) and τ^(1−α) are the second halves.
_LOG_TAU, _OF_NOW, _REST = _TAU + TILE, _SPAN + TILE, _A + TILE
_ROWS = 7  # the value, and its derivative by each of v0, κ, θ, ξ, ρ and H


@inline
def _combine(out: Floats, weights: Floats, rows: Floats, first: int, end: int) -> None:
    """out = Σ weights[j] · rows[j] over a range of j, four rows at a pass."""
    for i in range(ROW):
        out[i] = 0.0
    j = first
    while j + 4 <= end:
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        four = rows[j * ROW :]
        for i in range(ROW):
            out[i] += (
                a * four[i] + b * four[ROW + i] + c * four[2 * ROW + i] + d * four[3 * ROW + i]
            )
        j += 4
    while j < end:
        a, one = weights[j], rows[j * ROW :]
        for i in range(ROW):
            out[i] += a * one[i]
        j += 1


@inline
def _march(work: Floats, derivative: Floats, psi: Floats, roots: Floats) -> None:
    """Fill in ψ, and the root of each step's discriminant, which is the step's own derivative."""
    for n in range(len(derivative)):
        _combine(work[_SUM:], derivative[n], psi, 0, n)
        own, psi_now, root_now = derivative[n, n], psi[n * ROW :], roots[n * ROW :]
        for i in range(TILE):
            b, c = own - get(work, _B + i), get(work, _C + i) - get(work, _SUM + i)
            put(work, _LATEST + i, root(b * b - times(4.0 * work[_A + i], c)))
        for i in range(TILE):
            b, c = own - get(work, _B + i), get(work, _C + i) - get(work, _SUM + i)
            put(work, _SUM + i, times(2.0, c * inverse(b + get(work, _LATEST + i))))
        for i in range(ROW):
            psi_now[i] = work[_SUM + i]
        for i in range(ROW):
            root_now[i] = work[_LATEST + i]


@inline
def _sweep_back(
    work: Floats, tables: Floats, integrals: Floats, psi: Floats, roots: Floats, level: float
) -> None:
    """The exponent's derivatives by A, B, C and the weights. Multipliers overwrite `roots`."""
    steps = integrals.shape[1]
    for i in range(4 * ROW):
        work[_BY_A + i] = 0.0
    for n in range(steps - 1, -1, -1):
        psi_now, root_now = psi[n * ROW :], roots[n * ROW :]
        _combine(work[_SUM:], tables[1, n], roots, n + 1, steps)
        for i in range(ROW):
            work[_LATEST + i] = root_now[i]
        of_now, of_mean = integrals[0, n], level * integrals[1, n]
        for i in range(TILE):
            direct = of_now * work[_OF_NOW + i] + of_mean * work[_TAU + i]
            put(work, _LATEST + i, (direct - get(work, _SUM + i)) * inverse(get(work, _LATEST + i)))
        for i in range(ROW):
            root_now[i] = work[_LATEST + i]
        _combine(work[_SUM:], tables[2, n], psi, 0, n + 1)
        for i in range(TILE):
            multiplier = get(work, _LATEST + i)
            put(work, _BY_ALPHA + i, get(work, _BY_ALPHA + i) - multiplier * get(work, _SUM + i))
        for i in range(ROW):
            work[_SUM + i] = psi_now[i]
        for i in range(TILE):
            multiplier, value = get(work, _LATEST + i), get(work, _SUM + i)
            put(work, _BY_C + i, get(work, _BY_C + i) + multiplier)
            put(work, _BY_B + i, get(work, _BY_B + i) + multiplier * value)
            put(work, _BY_A + i, get(work, _BY_A + i) + multiplier * value * value)


@inline
def _chain_rule(work: Floats, v0: float, kappa: float, theta: float, xi: float, rho: float) -> None:
    """`_SUM` and `_LATEST` hold the derivatives of the two integrals by their weights' α."""
    for i in range(TILE):
        span, now, mean = work[_SPAN + i], get(work, _NOW + i), get(work, _MEAN + i)
        by_a, by_b = get(work, _BY_A + i), get(work, _BY_B + i)
        by_leverage = times(span, get(work, _S + i) * by_b)
        by_log_span = times(work[_A + i], by_a) + get(work, _B + i) * by_b - times(v0, now)
        by_log_span += get(work, _C + i) * get(work, _BY_C + i)
        by_weights = get(work, _BY_ALPHA + i) + times(work[_OF_NOW + i], get(work, _SUM + i))
        by_weights += times(kappa * theta * work[_TAU + i], get(work, _LATEST + i))
        put(work, _VALUE + ROW + i, now)
        put(work, _VALUE + 2 * ROW + i, times(theta, mean) - times(span, by_b))
        put(work, _VALUE + 3 * ROW + i, times(kappa, mean))
        put(work, _VALUE + 4 * ROW + i, times(xi * span, by_a) + times(rho, by_leverage))
        put(work, _VALUE + 5 * ROW + i, times(xi, by_leverage))
        put(work, _VALUE + 6 * ROW + i, by_weights + times(work[_LOG_TAU + i], by_log_span))


@kernel
def exponent(nodes: Floats, parameters: Floats, tables: Floats, integrals: Floats) -> Floats:
    """log φ at the nodes (p, u, tau), as [row, real or imaginary, node].

    `tables` holds the fractional derivative's weights. If it also has their transpose and their
    derivative by α, and `integrals` two more rows for theirs, the derivatives by the `parameters`
    (v0, κ, θ, ξ, ρ, H) follow the value. At u = 0, an infinite moment has an infinite logarithm.
    """
    v0, kappa, theta, xi, rho, hurst = parameters
    size, steps, level = nodes.shape[1], integrals.shape[1], kappa * theta
    result = np.empty((1 if len(tables) == 1 else _ROWS, 2, size))
    work = np.empty(_VALUE + _ROWS * ROW)
    psi, roots = np.empty(steps * ROW), np.empty(steps * ROW)
    for base in range(0, size, TILE):
        # Every tile is full, so that no node falls in a scalar tail, which might round otherwise.
        count = min(TILE, size - base)
        for row in range(3):
            for i in range(TILE):
                work[_S + row * TILE + i] = nodes[row, base + min(i, count - 1)]
        for i in range(TILE):
            work[_LOG_TAU + i] = vecmath.log_positive(work[_TAU + i] + 1e-300)
        for i in range(TILE):
            work[_SPAN + i] = vecmath.exp((hurst + 0.5) * work[_LOG_TAU + i])
        for i in range(TILE):
            s, span = get(work, _S + i), work[_SPAN + i]
            work[_REST + i] = work[_TAU + i] / span
            work[_OF_NOW + i] = v0 * work[_REST + i]
            work[_A + i] = 0.5 * xi * xi * span
            put(work, _B + i, times(span, times(rho * xi, s) - kappa))
            put(work, _C + i, times(0.5 * span, s * (s - 1.0)))
        _march(work, tables[0], psi, roots)
        _combine(work[_NOW:], integrals[0], psi, 0, steps)
        _combine(work[_MEAN:], integrals[1], psi, 0, steps)
        for i in range(TILE):
            now = times(work[_REST + i], get(work, _NOW + i))
            mean = times(work[_TAU + i], get(work, _MEAN + i))
            put(work, _NOW + i, now)
            put(work, _MEAN + i, mean)
            put(work, _VALUE + i, times(v0, now) + times(level, mean))
        for i in range(TILE):
            # A real ψ that runs away leaves a step with no real root, or with two negative ones.
            s, last = get(work, _S + i), get(psi, (steps - 1) * ROW + i)
            is_lost = (last.imag != 0.0) | (last.real * work[_C + i] < 0.0)
            work[_VALUE + i] = select((s.imag == 0.0) & is_lost, math.inf, work[_VALUE + i])
        if len(tables) > 1:
            _sweep_back(work, tables, integrals, psi, roots, level)
            _combine(work[_SUM:], integrals[2], psi, 0, steps)
            _combine(work[_LATEST:], integrals[3], psi, 0, steps)
            _chain_rule(work, v0, kappa, theta, xi, rho)
        for row in range(2 * len(result)):
            source, target = work[_VALUE + row * TILE :], result[row // 2, row % 2, base:]
            for i in range(count):
                target[i] = source[i]
    return result

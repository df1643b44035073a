"""Rough searches of the GARCH family's likelihood from many starts, for the cost of about one.

The starts advance together in vector lanes, by scoring, with μ and ν held. A point is (ω, α, β),
then any asymmetry a. That, `threshold`, `first` and the loss are as in `general_kernels`.
"""

import math
from typing import Any

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import (
    LANES,
    Table,
    boxed_step,
    frexp_lanes,
    kernel,
    load_lanes,
    spread_lanes,
    sqrt_lanes,
    store_lanes,
)

# Rows of the lanes' table. Sums of logarithms are kept as products, each a mantissa and a power.
POINT, VARIANCE, SLOPE, MISFIT, PRODUCT, TAILS, GRADIENT, INFORMATION, ROWS = (
    0, 4, 5, 9, 10, 12, 14, 18, 28,
)  # fmt: skip
_ROUNDS, _TOLERANCE, _ROUNDING = 24, 0.003, 2e-4
# A search ends once its α, β and a are within this share of those of a higher point.
_NEAR = 0.1


@kernel
def _evaluate(shocks: Floats, size: int, threshold: bool, nu: float, table: Table) -> None:
    """The sums for the loss, twice its gradient, and four times the information's triangle."""
    omega, alpha = load_lanes(table, POINT), load_lanes(table, POINT + 1)
    beta, a = load_lanes(table, POINT + 2), load_lanes(table, POINT + 3)
    by_omega, by_alpha = load_lanes(table, SLOPE), load_lanes(table, SLOPE + 1)
    by_beta, by_a = load_lanes(table, SLOPE + 2), load_lanes(table, SLOPE + 3)
    h, product, tails = load_lanes(table, VARIANCE), spread_lanes(1.0), spread_lanes(1.0)
    misfit = power = tail_power = g0 = g1 = g2 = g3 = spread_lanes(0.0)
    i00 = i10 = i11 = i20 = i21 = i22 = i30 = i31 = i32 = i33 = spread_lanes(0.0)
    narrowing = 1.0 / (nu - 2.0)
    for t in range(len(shocks)):
        u: Any = np.float32(shocks[t])
        square, inverse = u * u, 1.0 / h
        ratio = square * inverse
        product, carried = frexp_lanes(product * h)
        power += carried
        if nu < math.inf:
            tail = 1.0 + narrowing * ratio
            tails, carried = frexp_lanes(tails * tail)
            tail_power += carried
            ratio *= (nu + 1.0) * narrowing / tail
        # The weight's mean is 2, and it steadies the step at an outlier.
        miss, weight = 1.0 - ratio, 1.0 + ratio
        misfit += miss
        s0, s1, s2 = by_omega * inverse, by_alpha * inverse, by_beta * inverse
        w0, w1, w2 = weight * s0, weight * s1, weight * s2
        g0, g1, g2 = g0 + miss * s0, g1 + miss * s1, g2 + miss * s2
        i00, i10, i11 = i00 + w0 * s0, i10 + w1 * s0, i11 + w1 * s1
        i20, i21, i22 = i20 + w2 * s0, i21 + w2 * s1, i22 + w2 * s2
        if size == 3:
            by_omega, by_alpha = beta * by_omega + 1.0, beta * by_alpha + square
            by_beta, h = beta * by_beta + h, omega + alpha * square + beta * h
            continue
        s3 = by_a * inverse
        g3, w3 = g3 + miss * s3, weight * s3
        i30, i31, i32, i33 = i30 + w3 * s0, i31 + w3 * s1, i32 + w3 * s2, i33 + w3 * s3
        if threshold:
            carry, of_a = beta, spread_lanes(u * ((u - abs(u)) * np.float32(0.5)))
            of_alpha = square - of_a
            news = alpha * of_alpha + a * of_a
        else:
            vol = sqrt_lanes(h)
            shifted = u + a * vol
            of_alpha, of_a = shifted * shifted, 2.0 * alpha * shifted * vol
            carry, news = beta + 0.5 * a * of_a * inverse, alpha * of_alpha
        by_omega, by_alpha = carry * by_omega + 1.0, carry * by_alpha + of_alpha
        by_beta, by_a, h = carry * by_beta + h, carry * by_a + of_a, omega + beta * h + news
    sums = (
        misfit, product, power, tails, tail_power, g0, g1, g2, g3,
        i00, i10, i11, i20, i21, i22, i30, i31, i32, i33,
    )  # fmt: skip
    for row in range(len(sums)):
        store_lanes(table, MISFIT + row, sums[row])


@kernel
def is_near(point: Floats, other: Floats, share: float) -> bool:
    """Whether α, 1 − β and any asymmetry are each within a share of the other's."""
    for j in range(1, len(point)):
        if abs(point[j] - other[j]) > share * abs(1.0 - other[j] if j == 2 else other[j]):
            return False
    return True


@kernel
def _has_joined(lane: int, points: Floats, losses: Floats) -> bool:
    joined = False
    for other in range(LANES):
        joined |= losses[other] < losses[lane] and is_near(points[lane], points[other], _NEAR)
    return joined


@kernel
def scout(
    shocks: Floats,
    threshold: bool,
    nu: float,
    first: float,
    box: Floats,
    points: Floats,
    losses: Floats,
) -> None:
    """Move `points`[LANES] downhill within `box` (lower, upper), and fill in their `losses`.

    The loss is infinite for a search that has joined a better one.
    """
    size, table, square = points.shape[1], np.empty((ROWS, LANES), np.float32), 0.0
    trials, moving = np.empty((LANES, 4)), np.empty(LANES, np.bool_)
    gradient, information = np.empty(size), np.empty((size, size))
    for u in shocks:
        square += u * u
    square /= len(shocks)
    for i in range(LANES):
        moving[i], losses[i] = True, math.inf
        for j in range(4):
            trials[i, j] = points[i, j] if j < size else 0.0
    for _ in range(_ROUNDS):
        for i in range(LANES):
            omega, alpha, beta, a = trials[i, 0], trials[i, 1], trials[i, 2], trials[i, 3]
            by_alpha, by_a = (0.5, 0.5) if threshold else (1.0 + a * a, 2.0 * alpha * a)
            persistence = beta + alpha * by_alpha + (0.5 * a if threshold else 0.0)
            table[VARIANCE, i] = first if first > 0.0 else omega + persistence * square
            slopes = (1.0, by_alpha * square, square, by_a * square)
            for j in range(4):
                table[POINT + j, i] = trials[i, j]
                table[SLOPE + j, i] = 0.0 if first > 0.0 else slopes[j]
        _evaluate(shocks, size, threshold, nu, table)
        settled = True
        for i in range(LANES):
            if not moving[i]:
                continue
            loss = 0.5 * (math.log(table[PRODUCT, i]) + math.log(2.0) * table[PRODUCT + 1, i])
            if nu < math.inf:
                tails = math.log(table[TAILS, i]) + math.log(2.0) * table[TAILS + 1, i]
                loss += 0.5 * (nu + 1.0) * tails
            else:
                loss += 0.5 * (len(shocks) - table[MISFIT, i])
            if not loss <= losses[i] + _ROUNDING:
                for j in range(size):
                    trials[i, j] = 0.7 * points[i, j] + 0.3 * trials[i, j]
                settled = False
                continue
            losses[i] = loss
            for j in range(size):
                points[i, j], gradient[j] = trials[i, j], table[GRADIENT + j, i] / 2
                for k in range(j + 1):
                    entry = table[INFORMATION + j * (j + 1) // 2 + k, i] / 4
                    information[j, k] = information[k, j] = entry
            moving[i] = not _has_joined(i, points, losses)
            if moving[i]:
                gain = boxed_step(points[i], gradient, information, box[0], box[1], 2e-5, trials[i])
                moving[i] = gain > _TOLERANCE
            settled &= not moving[i]
        if settled:
            break
    for i in range(LANES):
        if _has_joined(i, points, losses):
            losses[i] = math.inf

"""Levenberg-Marquardt for all of a day's SVI slices at once, with penalties on arbitrage.

Slice 0 is that of time zero, and never moves. A condition ties a slice to the one before at most,
so the normal equations are banded, and a step costs time in proportion to the number of slices.
The fifth coordinate of a step is in log σ.
"""

import math
from typing import NamedTuple

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm._numerics import kernel, summing_kernel
from sweepfarm.calibration._surface.slices.svi_kernels import variance_at

CALENDAR, BUTTERFLY, ROUNDNESS = 0, 1, 2
_SIZE, BAND = 5, 10
_LEAST_VARIANCE = 1e-4  # of the variance at the money, in a trial step
# Where the variance nears zero, g is too wild to steer by, and the calendar conditions act.
_AMPLE_G = 1.5
_LINEAR_DAMPING = 0.1  # for a and the slopes, which err less than m and σ in a long step


class Smiles(NamedTuple):
    """The loss is Σ weight (√w(k) − total_vol)². Slice i has the rows from starts[i] on."""

    starts: Indices
    k: Floats
    total_vol: Floats
    weight: Floats
    unit: Floats
    """Each slice's total volatility at the money."""


class Conditions(NamedTuple):
    """Each asks that a quantity of the slice `owner`, at k, be at least `margin`."""

    kind: Indices
    owner: Indices
    k: Floats
    margin: Floats


@summing_kernel
def _fit(
    smiles: Smiles, rows: Floats, moved: Floats, loss: Floats, slope: Floats, curvature: Floats
) -> None:
    """Each slice's rᵀr, Jᵀr and JᵀJ, with J at `rows` and r at `moved`."""
    work = np.empty((_SIZE + 1, len(smiles.k)))
    for i in range(1, len(rows)):
        first, last = smiles.starts[i], smiles.starts[i + 1]
        k, vol, weight = smiles.k[first:last], smiles.total_vol[first:last], smiles.weight[first:]
        least = _LEAST_VARIANCE * smiles.unit[i] ** 2
        a, m, square = rows[i, 0], rows[i, 3], rows[i, 4] ** 2
        b, tilt = (rows[i, 2] + rows[i, 1]) / 2, (rows[i, 2] - rows[i, 1]) / 2
        for n in range(len(k)):
            x = k[n] - m
            root = math.sqrt(x * x + square)
            factor = 0.5 / (root * math.sqrt(max(a + tilt * x + b * root, least)))
            work[0, n], work[4, n] = factor * root, factor * b * square
            work[1, n], work[2, n] = factor * root * (root - x) / 2, factor * root * (root + x) / 2
            work[3, n] = -factor * (tilt * root + b * x)
        a, m, square = moved[i, 0], moved[i, 3], moved[i, 4] ** 2
        b, tilt = (moved[i, 2] + moved[i, 1]) / 2, (moved[i, 2] - moved[i, 1]) / 2
        for n in range(len(k)):
            x = k[n] - m
            variance = a + tilt * x + b * math.sqrt(x * x + square)
            work[_SIZE, n] = math.sqrt(max(variance, least)) - vol[n]
        for p in range(_SIZE + 1):
            for q in range(p + 1):
                total = 0.0
                for n in range(len(k)):
                    total += weight[n] * work[p, n] * work[q, n]
                if p < _SIZE:
                    curvature[i, p, q] = curvature[i, q, p] = total
                elif q < _SIZE:
                    slope[i, q] = total
                else:
                    loss[i] = total


@kernel
def slacks(conditions: Conditions, unit: Floats, rows: Floats, slack: Floats, by: Floats) -> None:
    """Each quantity less its margin; and in `by`, its derivatives by two slices' coordinates.

    The quantities are the rise in variance, over a scale that grows with |k| so that far out it
    is the rise in slope; Gatheral's g; and log(σ/unit).
    """
    for j in range(len(slack)):
        kind, i, k = conditions.kind[j], conditions.owner[j], conditions.k[j]
        for p in range(BAND):
            by[j, p] = 0.0
        if kind == ROUNDNESS:
            slack[j], by[j, BAND - 1] = math.log(rows[i, 4] / unit[i]) - conditions.margin[j], 1.0
            continue
        value = 0.0
        for side in range(0 if kind == CALENDAR and i > 1 else 1, 2):
            row, at = rows[i - 1 + side], _SIZE * side
            w, slope, bend, root = variance_at(row, k)
            if kind == CALENDAR:
                by_w = (2 * side - 1) / (unit[i] * math.sqrt(unit[i] ** 2 + k * k))
                by_slope, by_bend, value = 0.0, 0.0, value + by_w * w
            else:
                inverse = 1 / w
                skew = 1 - k * slope * inverse / 2
                value = skew * skew - slope * slope / 4 * (inverse + 0.25) + bend / 2
                if value > _AMPLE_G or w < 0.01 * unit[i] ** 2:
                    value = _AMPLE_G
                    continue
                by_w = (skew * k + slope / 4) * slope * inverse * inverse
                by_slope, by_bend = -skew * k * inverse - slope / 2 * (inverse + 0.25), 0.5
            x, over = k - row[3], 1 / root
            share = (row[4] * over) ** 2
            both = by_w * root + by_slope * x * over + by_bend * share * over
            by[j, at] = by_w
            by[j, at + 1] = (both - by_w * x - by_slope) / 2
            by[j, at + 2] = (both + by_w * x + by_slope) / 2
            by[j, at + 3] = -by_w * slope + bend * (3 * by_bend * x * over * over - by_slope)
            by[j, at + 4] = bend * (by_w * root * root - by_slope * x + by_bend * (2 - 3 * share))
        slack[j] = value - conditions.margin[j]


@kernel
def _charge(conditions: Conditions, slack: Floats, penalty: float, loss: Floats) -> float:
    """Add the penalties to the slices that incur them, and return the whole loss."""
    for j in range(len(slack)):
        if not slack[j] >= 0:
            i, half = conditions.owner[j], penalty * slack[j] ** 2 / 2
            loss[i] += half
            loss[i - 1 if conditions.kind[j] == CALENDAR and i > 1 else i] += half
    total = 0.0
    for i in range(1, len(loss)):
        total += loss[i]
    return total


@kernel
def _effects(owner: Indices, by: Floats, step: Floats, change: Floats) -> None:
    """The linear effect of a step on each condition."""
    for j in range(len(change)):
        total, first = 0.0, _SIZE * (owner[j] - 1)
        for p in range(BAND):
            total += by[j, p] * step[np.uintp(first + p)]
        change[j] = total


@kernel
def _solve_banded(band: Floats, right: Floats) -> None:
    """In place, for a positive definite matrix whose element (i, i + d) is band[i, d]."""
    for i in range(len(right)):
        width, inverse = min(BAND - i % _SIZE, len(right) - i), 1 / band[i, 0]
        for d in range(1, width):
            ratio = band[i, d] * inverse
            if ratio != 0:
                right[i + d] -= ratio * right[i]
                for e in range(d, width):
                    band[i + d, e - d] -= ratio * band[i, e]
    for i in range(len(right) - 1, -1, -1):
        for d in range(1, min(BAND - i % _SIZE, len(right) - i)):
            right[i] -= band[i, d] * right[i + d]
        right[i] /= band[i, 0]


@kernel
def _improve_step(
    owner: Indices,
    by: Floats,
    penalty: float,
    curvature: Floats,
    damping: Floats,
    slope: Floats,
    slack: Floats,
    step: Floats,
) -> None:
    """Minimise the linearised loss by Newton's method, so that a step sees every condition ahead.

    `slope` and `slack` hold at `step`, and are kept so.
    """
    size = len(step)
    band, way, gradient = np.empty((size, BAND)), np.empty(size), np.empty(size)
    change = np.empty(len(slack))
    for _ in range(12):
        for n in range(size):
            i, p = n // _SIZE, n % _SIZE
            for d in range(BAND):
                band[n, d] = curvature[i, p, p + d] if p + d < _SIZE else 0.0
            band[n, 0] += damping[n]
            gradient[n] = slope[i, p] + damping[n] * step[n]
        for j in range(len(slack)):
            if slack[j] < 0:
                first = _SIZE * (owner[j] - 1)
                for p in range(BAND):
                    gradient[first + p] += penalty * slack[j] * by[j, p]
                    for q in range(p, BAND):
                        band[first + p, q - p] += penalty * by[j, p] * by[j, q]
        for n in range(size):
            way[n] = -gradient[n]
            band[n, 0] *= 1 + 1e-13
        _solve_banded(band, way)
        _effects(owner, by, way, change)
        descent = 0.0
        for n in range(size):
            descent -= gradient[n] * way[n]
        # The slope along the way is piecewise linear, and bends where a condition turns.
        length, low, high, is_exact = 1.0, 0.0, np.inf, False
        for attempt in range(20):
            rise, bend = (length - 1) * descent, descent
            for j in range(len(slack)):
                after = slack[j] + length * change[j]
                if (after < 0) != (slack[j] < 0):
                    turn = penalty * change[j] * (1.0 if after < 0 else -1.0)
                    rise, bend = rise + turn * after, bend + turn * change[j]
            if not abs(rise) > 1e-3 * descent:
                is_exact = attempt == 0
                break
            low, high = (length, high) if rise < 0 else (low, length)
            length -= rise / bend
            if not low < length < high:
                length = min((low + high) / 2, 2 * low + 1)
        for j in range(len(slack)):
            slack[j] += length * change[j]
        for n in range(size):
            step[n] += length * way[n]
            for q in range(_SIZE):
                slope[n // _SIZE, q] += curvature[n // _SIZE, n % _SIZE, q] * length * way[n]
        if is_exact:
            return


@kernel
def descend(
    smiles: Smiles,
    conditions: Conditions,
    penalty: float,
    tolerance: float,
    negligible: float,
    most_steps: int,
    rows: Floats,
    caution: Floats,
) -> int:
    """Move `rows` until a step would gain under `tolerance` of the loss. Returns the steps taken.

    Each slice has its own damping, `caution`, so that a hard one does not hold back the others.
    SVI's valleys are curved, so a step that disappoints is corrected from the residuals at its end.
    """
    count, size, owner, unit = len(rows), len(conditions.k), conditions.owner, smiles.unit
    loss, hoped, found = np.zeros(count), np.zeros(count), np.zeros(count)
    slope, curvature = np.zeros((count, _SIZE)), np.zeros((count, _SIZE, _SIZE))
    slack, by, spare = np.empty(size), np.empty((size, BAND)), np.empty((size, BAND))
    step, damping, moved = np.zeros(count * _SIZE), np.ones(count * _SIZE), rows.copy()
    for steps in range(most_steps):
        _fit(smiles, rows, rows, loss, slope, curvature)
        slacks(conditions, unit, rows, slack, by)
        for n in range(_SIZE, count * _SIZE):
            i, p = n // _SIZE, n % _SIZE
            scale = unit[i] ** 2 if p == 0 else unit[i] if p < 4 else 1.0
            step[n], damping[n] = 0.0, caution[i] * (_LINEAR_DAMPING if p < 3 else 1.0) / scale**2
        for i in range(count):
            hoped[i] = loss[i]
        before, at_start = _charge(conditions, slack, penalty, loss), slope.copy()
        _improve_step(owner, by, penalty, curvature, damping, slope, slack, step)
        for n in range(_SIZE, count * _SIZE):
            i, p = n // _SIZE, n % _SIZE
            hoped[i] += (at_start[i, p] + slope[i, p]) * step[n]
        gain, after = before - _charge(conditions, slack, penalty, hoped), np.inf
        for attempt in range(3):
            if attempt:
                _improve_step(owner, by, penalty, curvature, damping, slope, slack, step)
            for n in range(_SIZE, count * _SIZE):
                i, p = n // _SIZE, n % _SIZE
                moved[i, p] = rows[i, p] + step[n] if p < 4 else rows[i, p] * math.exp(step[n])
            _fit(smiles, rows, moved, found, slope, curvature)
            slacks(conditions, unit, moved, slack, spare)
            earlier, after = after, _charge(conditions, slack, penalty, found)
            if before - after > 0.5 * gain or not after < earlier:
                break
        stakes = 1e-300
        for i in range(1, count):
            stakes += abs(loss[i] - hoped[i])
        for i in range(1, count):
            allowed = gain * (abs(loss[i] - hoped[i]) / stakes + 1 / count) / 4
            if not found[i] - hoped[i] < allowed:
                caution[i] = min(4 * caution[i], 1e12)
            elif after < before:
                caution[i] = max(caution[i] / 3, 1e-9)
        if after < before:
            for n in range(_SIZE, count * _SIZE):
                rows[n // _SIZE, n % _SIZE] = moved[n // _SIZE, n % _SIZE]
        if not gain > tolerance * before + negligible:
            return steps + 1
    return most_steps

"""Rough searches of GARCH(1,1)'s Gaussian likelihood from many starts, for the cost of about one.

The starts advance together in vector lanes, by scoring, with the mean held. A point is (ω, α, β).
"""

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import boxed_step, inline, kernel, log_positive

LANES = 8
# Rows of the lanes' state. It is one flat array, so that the compiler sees that none overlap.
POINT, VARIANCE, SLOPE, PRODUCT, LOSS, GRADIENT, INFORMATION, ROWS = 0, 3, 4, 7, 8, 9, 12, 21
_ROUNDS, _TOLERANCE = 14, 0.01
# The variances of this many returns are multiplied before a logarithm is taken.
_BLOCK = 16


@inline
def _add(state: Floats, row: int, lane: int, value: float) -> None:
    state[row * LANES + lane] += value


@kernel
def _evaluate(squares: Floats, state: Floats) -> None:
    """Twice each lane's loss and gradient, and four times its information's upper triangle."""
    lanes = min(len(state) // ROWS, LANES)  # A constant would be unrolled, and not vectorised.
    for start in range(0, len(squares), _BLOCK):
        for square in squares[start : start + _BLOCK]:
            for i in range(lanes):
                h, beta = state[VARIANCE * LANES + i], state[(POINT + 2) * LANES + i]
                inverse = 1.0 / h
                ratio = square * inverse
                slopes = (
                    state[SLOPE * LANES + i],
                    state[(SLOPE + 1) * LANES + i],
                    state[(SLOPE + 2) * LANES + i],
                )
                a, b, c = slopes[0] * inverse, slopes[1] * inverse, slopes[2] * inverse
                state[PRODUCT * LANES + i] *= h
                _add(state, LOSS, i, ratio)
                _add(state, GRADIENT, i, (1.0 - ratio) * a)
                _add(state, GRADIENT + 1, i, (1.0 - ratio) * b)
                _add(state, GRADIENT + 2, i, (1.0 - ratio) * c)
                weight = 1.0 + ratio  # Its mean is 2, and it steadies the step at an outlier.
                _add(state, INFORMATION, i, weight * a * a)
                _add(state, INFORMATION + 1, i, weight * a * b)
                _add(state, INFORMATION + 2, i, weight * a * c)
                _add(state, INFORMATION + 4, i, weight * b * b)
                _add(state, INFORMATION + 5, i, weight * b * c)
                _add(state, INFORMATION + 8, i, weight * c * c)
                state[SLOPE * LANES + i] = beta * slopes[0] + 1.0
                state[(SLOPE + 1) * LANES + i] = beta * slopes[1] + square
                state[(SLOPE + 2) * LANES + i] = beta * slopes[2] + h
                news = state[POINT * LANES + i] + state[(POINT + 1) * LANES + i] * square
                state[VARIANCE * LANES + i] = news + beta * h
        for i in range(LANES):
            _add(state, LOSS, i, log_positive(state[PRODUCT * LANES + i]))
            state[PRODUCT * LANES + i] = 1.0


@kernel
def scout(squares: Floats, first: float, points: Floats, lower: Floats, upper: Floats) -> Floats:
    """Move `points`[lane] downhill, given the squared shocks. Returns the losses reached."""
    state, trials, losses = np.empty(ROWS * LANES), points.copy(), np.full(LANES, np.inf)
    gradient, information = np.empty(3), np.empty((3, 3))
    # The first variance's slopes by the point, unless it is given.
    presample = np.zeros(3)
    if first == 0.0:
        presample[0], presample[1], presample[2] = 1.0, squares.mean(), squares.mean()
    for _ in range(_ROUNDS):
        state[:] = 0.0
        for i in range(LANES):
            state[VARIANCE * LANES + i], state[PRODUCT * LANES + i] = first, 1.0
            for j in range(3):
                state[(POINT + j) * LANES + i] = trials[i, j]
                _add(state, SLOPE + j, i, presample[j])
                _add(state, VARIANCE, i, presample[j] * trials[i, j])
        _evaluate(squares, state)
        settled = True
        for i in range(LANES):
            loss = state[LOSS * LANES + i] / 2
            if not loss <= losses[i] + 1e-6:
                for j in range(3):
                    trials[i, j] = 0.7 * points[i, j] + 0.3 * trials[i, j]
                settled &= loss < losses[i] + _TOLERANCE
                continue
            losses[i] = loss
            for j in range(3):
                points[i, j], gradient[j] = trials[i, j], state[(GRADIENT + j) * LANES + i] / 2
                for k in range(j, 3):
                    entry = state[(INFORMATION + 3 * j + k) * LANES + i] / 4
                    information[j, k] = information[k, j] = entry
            gain = boxed_step(points[i], gradient, information, lower, upper, 1e-6, trials[i])
            settled &= not gain > _TOLERANCE
        if settled:
            break
    return losses

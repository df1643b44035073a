"""Least piecewise-quadratic loss under linear inequalities, by an interior-point method."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, Indices
from sweepfarm.calibration._surface.mixture.solver_kernels import factor, solve

_MOST_STEPS = 80
_FIRST_GAP, _LAST_GAP = 100.0, 1e-5  # of each barrier, in the units of the loss
_LEFT_OVER = 1e-7  # the share of the first residuals that may remain
_TO_THE_WALL = 0.995


class Losses(NamedTuple):
    """Each is the greatest of y·e − softness·y²/2 for y from low to high, at e = row·x − target.

    So the slope of the loss is e/softness, kept between `low` and `high`. A square has no limits,
    Huber's loss has two, a hinge has no softness, and e ≥ 0 is a hinge from −∞ to 0.
    """

    row: Indices
    target: Floats
    low: Floats
    high: Floats
    softness: Floats

    @classmethod
    def of(cls, *parts: tuple[Indices, ArrayLike, ArrayLike, ArrayLike, ArrayLike]) -> "Losses":
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


def minimise(matrix: "scipy.sparse.csr_array", losses: Losses, x: Floats) -> tuple[Floats, bool]:
    """Mehrotra's predictor and corrector from any x. Returns the least point, and if it settled.

    Each finite limit of a slope y has a barrier, with its `room` from y and its multiplier `push`.
    """
    matrix.sort_indices()
    starts, columns = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
    first = np.arange(len(x))
    np.minimum.at(first, columns, columns[np.repeat(starts[:-1], np.diff(starts))])
    ends = np.cumsum(np.arange(len(x)) - first + 1)
    packed, transposed = (first, ends - 1 - np.arange(len(x)), np.empty(ends[-1])), matrix.T
    row, target, low, high, softness = losses
    limits = np.concatenate([low, high])
    limited = np.flatnonzero(np.isfinite(limits))
    loss, side = limited % len(row), np.where(limited < len(row), 1.0, -1.0)

    error = (matrix @ x)[row] - target
    y = np.where(
        softness > 0, 0.0, np.clip(np.where(low < 0, -_FIRST_GAP, _FIRST_GAP), low / 2, high / 2)
    )
    room = side * (y[loss] - limits[limited])
    push = _FIRST_GAP / room + np.maximum(-side * error[loss], 0)

    def direction(aim: Floats | float) -> tuple[Floats, Floats, Floats, Floats, float]:
        """Newton's step towards room × push = aim, and how much of it keeps both positive."""
        wanted = aim / room
        excess = error - softness * y + np.bincount(loss, side * wanted, len(row))
        dx = -(transposed @ np.bincount(row, y + stiffness * excess, matrix.shape[0]))
        solve(packed, dx)
        dy = stiffness * ((matrix @ dx)[row] + excess)
        more_room = side * dy[loss]
        more_push = wanted - push - ratio * more_room
        fastest = -min((more_room / room).min(), (more_push / push).min())
        return dx, dy, more_room, more_push, _TO_THE_WALL / max(fastest, _TO_THE_WALL)

    left_over = 1.0
    for _ in range(_MOST_STEPS):
        gap = np.mean(room * push)
        if gap < _LAST_GAP and left_over < _LEFT_OVER:
            return x, True
        ratio = push / room
        stiffness = 1 / (softness + np.bincount(loss, ratio, len(row)))
        weight = np.asarray(np.bincount(row, stiffness, matrix.shape[0]), dtype=float)
        factor((starts, columns, matrix.data), weight, packed)
        _, _, more_room, more_push, share = direction(0.0)
        reached = np.mean((room + share * more_room) * (push + share * more_push))
        aim = max(gap * (reached / gap) ** 3, _LAST_GAP / 2)
        dx, dy, more_room, more_push, share = direction(aim - more_room * more_push)
        x, y = x + share * dx, y + share * dy
        room, push = room + share * more_room, push + share * more_push
        error, left_over = (matrix @ x)[row] - target, left_over * (1 - share)
    return x, False

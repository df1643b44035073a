"""Prices move in ticks, so some returns are exactly zero."""

import math

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Floats

_BLOCK = 500
_NEIGHBOURS = 100
_IMPLAUSIBLE = math.log(1e-6)
# The true move behind an unchanged price is triangular on ±1 tick, with E log|x| = −3/2.
ZERO_SIZE = math.exp(-1.5)


def tick_sizes(moves: Floats) -> Floats:
    """The tick near each move, or zeros if no move is zero.

    On a lattice, moves of one tick are about twice as common as none. A tick is read at that
    rank and not as the smallest move, which adjusted prices and odd lots would make tiny.
    """
    ticks = np.zeros(len(moves))
    if moves.all() or not moves.any():
        return ticks
    for rows in np.array_split(np.arange(len(moves)), max(len(moves) // _BLOCK, 1)):
        zero = moves[rows] == 0
        sizes = np.abs(moves[moves != 0] if zero.all() else moves[rows][~zero])
        runs = int(np.count_nonzero(zero[1:] & ~zero[:-1]))
        rank = min(runs // 2, len(sizes) // 4)
        ticks[rows] = np.partition(sizes, rank)[rank]
    return ticks


def stale_rows(returns: Floats, resolution: Floats) -> NDArray[np.bool_]:
    """Runs of zeros too long for rounding to explain: a closed market, or a filled gap."""
    zero: NDArray[np.bool_] = returns == 0
    if not zero.any():
        return zero
    sums, place = np.append(0.0, np.cumsum(np.abs(returns))), np.arange(len(returns))
    run = np.cumsum(zero & ~np.append(False, zero[:-1])) * zero
    # A run counts once, so that it cannot make its own neighbourhood look quiet.
    counted = np.append(0, np.cumsum(~(zero & np.append(False, zero[:-1]))))
    low = np.searchsorted(counted, counted[place] - _NEIGHBOURS)
    high = np.minimum(np.searchsorted(counted, counted[place] + _NEIGHBOURS), len(returns))
    typical = (sums[high] - sums[low]) / (counted[high] - counted[low])
    # About three times the chance for a normal return, to allow for quiet spells.
    chance = np.clip(resolution / np.maximum(typical, 1e-300), 1e-4, 0.97)
    return np.asarray(zero & (np.bincount(run, np.log(chance))[run] < _IMPLAUSIBLE))


def rounded(returns: Floats, resolution: Floats, offset: float) -> Floats:
    """What is seen of `returns` when the price, starting `offset` into a tick, is rounded."""
    if not resolution.all():
        return returns
    return np.diff(np.floor(offset + np.cumsum(returns / resolution)), prepend=0.0) * resolution

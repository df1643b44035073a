"""Keeping each expiry's curve under the next one's, away from the quotes as well."""

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.calibration._surface.calls import ROUNDING, Calls
from sweepfarm.calibration._surface.curve import Curve

_MOST_ROUNDS = 25
_ROOM = 100 * ROUNDING


def ordered_curves(calls: Calls, call: Floats, smooth: bool) -> list[Curve]:
    """Algorithm A, from the last expiry back. A curve that crosses the next gets extra knots.

    This is common in the tails, where the algorithm's end slopes are a guess.
    """
    curves: list[Curve] = []
    for nodes in reversed(calls.by_expiry()):
        curve = Curve(calls.k[nodes], call[nodes], smooth)
        if curves:
            k, later = np.append(curve.samples(), curves[-1].samples()), slice(nodes[-1] + 1, None)
            ceiling = np.append(curves[-1].calls(k), call[later])
            curve = _lowered(curve, np.append(k, calls.k[later]), ceiling)
        curves.append(curve)
    return curves[::-1]


def _lowered(curve: Curve, k: Floats, ceiling: Floats) -> Curve:
    for _ in range(_MOST_ROUNDS):
        excess, floor = curve.calls(k) - ceiling, _floor(curve, k)
        wanted = np.flatnonzero((excess > ROUNDING) & (ceiling - floor > _ROOM))
        knots, values, tried = curve.k, curve.call, set()
        for index in wanted[np.argsort(-excess[wanted], kind="stable")]:
            if (piece := int(np.searchsorted(curve.k, k[index]))) in tried:
                continue
            place = np.searchsorted(knots, k[index])
            value = 0.8 * ceiling[index] + 0.2 * floor[index]
            grown = np.insert(knots, place, k[index]), np.insert(values, place, value)
            if _is_convex(*grown):
                knots, values = grown
                tried.add(piece)
        if not tried:
            break
        curve = Curve(knots, values, curve.smooth, like=curve)
    return curve


def _floor(curve: Curve, k: Floats) -> Floats:
    """The least that a convex curve through these knots can be: the chords beside, extended."""
    knots, values = np.append(0.0, curve.k), np.append(1.0, curve.call)
    slopes, piece = np.append(-1.0, curve.chords), np.searchsorted(curve.k, k)
    from_left = values[piece] + slopes[piece] * (k - knots[piece])
    after = np.minimum(piece + 1, len(curve.k))
    from_right = values[after] + slopes[after + 1] * (k - knots[after])
    floor: Floats = np.maximum(from_left, np.where(piece < len(curve.k), from_right, 0.0))
    return floor


def _is_convex(k: Floats, call: Floats) -> bool:
    widths = np.diff(k, prepend=0.0)
    if not (widths > 1e-7 * k).all():
        return False
    chords = np.diff(call, prepend=1.0) / widths
    bends = np.diff(chords, prepend=-1.0, append=0.0)
    spans = 1 / (1 / np.append(np.inf, widths) + 1 / np.append(widths, np.inf))
    return bool((bends * spans > ROUNDING / 2).all())

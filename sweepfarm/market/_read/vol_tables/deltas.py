"""Strikes from deltas, under the conventions of the currency market."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from sweepfarm._core import Floats

_NEWTON_STEPS = 60


def log_strike_at_delta(delta: Floats, width: Floats, *, adjusted: bool) -> Floats:
    """ln(K/F) of the option with a given forward delta, or NaN if there is none.

    `delta` is positive for calls and negative for puts; a spot delta is first divided by the
    foreign discount factor. `width` is the volatility times the root of the years to expiry.
    The delta is φ N(φ d1), or adjusted for the premium φ (K/F) N(φ d2). Two calls have each
    adjusted delta, and the market means the one with the higher strike.
    """
    sign, size = np.sign(delta), np.abs(delta)
    with np.errstate(all="ignore"):
        d2 = sign * ndtri(size) - width
        if adjusted:
            # The log of the delta is concave in d2, and the start is on the outer side of the
            # root, so the steps approach it without passing to the other.
            d2 = np.where(np.isfinite(d2) | (sign > 0), d2, -width)
            for _ in range(_NEWTON_STEPS):
                log_share = log_ndtr(sign * d2)
                excess = log_share - width * (d2 + width / 2) - np.log(size)
                slope = sign * np.exp(-(d2**2) / 2 - log_share) / np.sqrt(2 * np.pi) - width
                if not (np.abs(excess) > 1e-14).any():
                    break
                d2 = np.where(sign * slope > 0, d2 - excess / slope, np.nan)
        return np.where(np.isfinite(d2), -width * (d2 + width / 2), np.nan)


def log_neutral_strike(width: Floats, *, adjusted: bool) -> Floats:
    """ln(K/F) of the straddle whose delta is zero."""
    return (-0.5 if adjusted else 0.5) * width**2

"""Student's t shocks, as normal ones times an independent scale."""

import math

import numpy as np

from sweepfarm._core import Floats, InputError


def checked_degrees(degrees: float | None) -> float:
    """Degrees of freedom; infinite for normal shocks, which None also means."""
    if degrees is None:
        return math.inf
    if not (isinstance(degrees, int | float | np.number) and degrees > 2):
        raise InputError(f"degrees must exceed 2, for a finite variance, and not be {degrees!r}.")
    return float(degrees)


def tail_scales(degrees: float, count: int, rng: np.random.Generator) -> Floats:
    """Multipliers that make normal shocks Student's t, of the same variance."""
    if degrees == math.inf:
        return np.ones(count)
    return np.sqrt((degrees - 2) / rng.chisquare(degrees, count))


def with_tails(moves: Floats, degrees: float, rng: np.random.Generator) -> Floats:
    """A model's simulated returns, with t shocks. Leverage stays with their normal part."""
    if degrees == math.inf:
        return moves
    mean = moves.mean()
    return np.asarray(mean + (moves - mean) * tail_scales(degrees, len(moves), rng))


def degrees_interval(degrees: float, half_width: float) -> tuple[float, float]:
    """Normal in 1/degrees, which is 0 for normal shocks."""
    tail, reach = 1 / degrees, half_width / degrees**2
    if math.isnan(reach):
        return math.nan, math.nan
    return max(1 / (tail + reach), 2.0), 1 / (tail - reach) if tail > reach else math.inf

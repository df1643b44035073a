"""Prices, probabilities, densities and local variance of moving atoms under a lognormal blur."""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import kernel

_NEGLIGIBLE = 80.0  # squared deviations of the blur more than the nearest atom's
_FARTHEST = 25.0  # deviations beyond the last atom. Then prices are nil, and local variance flat.
_LEAST_DENSITY = 1e-200
_ROOT_HALF, _ROOT_2PI = math.sqrt(0.5), math.sqrt(2 * math.pi)


@kernel
def _move(atoms: Floats, from_nothing: bool, share: float, now: Floats) -> None:
    """Each atom's place, its logarithm, and its derivative in `share`, as the rows of `now`."""
    count, mean, tilt = atoms.shape[1], 0.0, 0.0
    if from_nothing:
        for m in range(count):
            part = atoms[0, m] * atoms[2, m] ** share
            mean += part
            tilt += part * math.log(atoms[2, m])
    for m in range(count):
        if from_nothing:
            now[0, m] = atoms[2, m] ** share / mean
            now[2, m] = now[0, m] * (math.log(atoms[2, m]) - tilt / mean)
        else:
            now[0, m] = (1 - share) * atoms[1, m] + share * atoms[2, m]
            now[2, m] = atoms[2, m] - atoms[1, m]
        now[1, m] = math.log(now[0, m])


@kernel
def evaluate(
    atoms: Floats, from_nothing: bool, k: Floats, share: Floats, blur: Floats, out: Floats
) -> None:
    """The rows of `out` get the out-of-the-money price, P(S ≤ k), the density, and the part of the
    local variance that a unit speed of `share` causes.

    The rows of `atoms` are weights, and ascending places at share 0 and at share 1. Atoms move in
    straight lines; or `from_nothing`, as a power of their last place. `blur` is a σ√τ.
    """
    count = atoms.shape[1]
    now = np.empty((3, count))
    for i in range(len(k)):
        if i == 0 or share[i] != share[i - 1]:
            _move(atoms, from_nothing, share[i], now)
        s, asked = blur[i], math.log(k[i])
        x = min(max(asked, now[1, 0] - _FARTHEST * s), now[1, count - 1] + _FARTHEST * s)
        strike = k[i] if x == asked else math.exp(x)
        side = 1.0 if k[i] >= 1 else -1.0
        nearest = math.inf
        for m in range(count):
            nearest = min(nearest, abs(now[1, m] - x))
        # Atoms further than this from the strike add nothing to the density.
        reach = s + math.sqrt((nearest / s) ** 2 + _NEGLIGIBLE)
        value = chance = bell = flow = 0.0
        for m in range(count):
            d = (now[1, m] - x) / s
            if side * d > reach:
                first = second = 1.0
            elif side * d < -reach:
                continue
            else:
                first = math.erfc(-side * (d + s / 2) * _ROOT_HALF) / 2
                second = math.erfc(-side * (d - s / 2) * _ROOT_HALF) / 2
                bell += atoms[0, m] * math.exp(-((d - s / 2) ** 2) / 2)
            value += atoms[0, m] * (now[0, m] * first - strike * second)
            chance += atoms[0, m] * second
            flow += atoms[0, m] * first * now[2, m]
        bell /= _ROOT_2PI * s
        seen = 1.0 if x == asked else 0.0
        out[0, i] = seen * max(side * value, 0.0)
        out[1, i] = 1 - chance if side > 0 else seen * chance
        out[2, i] = seen * bell / strike
        out[3, i] = 2 * max(side * flow, 0.0) / max(bell * strike, _LEAST_DENSITY)

"""The likelihood of the exp-OU model, by filtering its factor on a grid.

    r = mean + σ(x) ε,    x' = φx + √(1 − φ²) (ρε + √(1 − ρ²) η),    σ(x) = σ̄ exp(νx − ν²)

x is the factor in units of its stationary standard deviation. The densities are smooth, so sums
over an even grid converge geometrically once the spacing is near the width of one step's noise.

A Student's t shock is a normal one times an independent scale, and leverage acts through the
normal part. The return does not fix that part, so its mean given the return stands for ε in the
second equation, and the variance that this leaves, averaged over returns, joins η's.
"""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import clamp, exp, kernel, log_positive, polynomial, summing_kernel

EXTENT = 6.0
# The step's noise in grid spacings, below which a sampled normal density loses its variance.
NARROWEST = 0.6
_TAIL = 6.5
# Keeps every product clear of the subnormal numbers, which are slow.
_FLOOR = 1e-60
# e^x to 1e-8 for |x| < 0.35, at a third of the cost of the full function.
_SMALL_EXP = tuple(1.0 / math.factorial(power) for power in range(8))


@summing_kernel
def _observe(
    shock: float, noise: float, variance: Floats, prior: Floats, mass: Floats, score: Floats
) -> float:
    """Weigh the prior by the return's density, and return their integral times √(2π)."""
    total = 0.0
    for i in range(len(mass)):
        inverse = 1.0 / math.sqrt(variance[i] + noise)
        z = shock * inverse
        weight = (prior[i] + _FLOOR) * inverse * exp(max(-0.5 * z * z, -200.0))
        score[i], mass[i] = z, weight
        total += weight
    return total


@summing_kernel
def _observe_student(
    shock: float, noise: float, variance: Floats, prior: Floats, mass: Floats, score: Floats,
    degrees: float, height: float, normal_part: float,
) -> float:  # fmt: skip
    """As `_observe`. `score` gets the mean of the shock's normal part."""
    total, power, narrowing = 0.0, 0.5 * (degrees + 1.0), 1.0 / (degrees - 2.0)
    for i in range(len(mass)):
        inverse = 1.0 / math.sqrt(variance[i] + noise)
        z = shock * inverse
        base = 1.0 + narrowing * z * z
        density = height * inverse * exp(max(-power * log_positive(base), -200.0))
        score[i], mass[i] = normal_part * z / math.sqrt(base), (prior[i] + _FLOOR) * density
        total += mass[i]
    return total


@kernel
def _aim(
    anchor: Floats, pull: float, width: float, scale: float, mass: Floats, score: Floats,
    growth: Floats,
) -> None:  # fmt: skip
    """Replace `score` by the node nearest to where each node goes, and `mass` by what lands there.

    j nodes further on, that is multiplied by growth^j exp(−j²/2width²).
    """
    precision, last = 1.0 / width**2, len(mass) - 1.0
    ripple = 2.0 * math.exp(-2.0 * (math.pi * width) ** 2)
    scale /= width * math.sqrt(2.0 * math.pi)
    for i in range(len(mass)):
        centre = clamp(anchor[i] + pull * score[i], 0.0, last)
        nearest = np.rint(centre)
        offset = centre - nearest
        # A sampled normal density sums to 1 + ripple·cos(2π offset), and not to 1.
        cosine = 1.0 - offset * offset * (24.0 - 32.0 * abs(offset))
        peak = polynomial(-0.5 * precision * offset * offset, _SMALL_EXP)
        mass[i] *= scale * (1.0 - ripple * cosine) * peak
        score[i], growth[i] = nearest, polynomial(0.25 * precision * offset, _SMALL_EXP) ** 4


@kernel
def _spread(mass: Floats, target: Floats, growth: Floats, bell: Floats, padded: Floats) -> None:
    # Unsigned indices spare the test for negative ones.
    reach = np.uint64(len(bell) - 1)
    for i in range(len(padded)):
        padded[i] = 0.0
    for i in range(len(mass)):
        centre = np.uint64(np.int64(target[i])) + reach
        rise, fall = growth[i], 1.0 / growth[i]
        above = below = mass[i]
        padded[centre] += above
        for j in range(1, len(bell)):
            above *= rise
            below *= fall
            padded[centre + np.uint64(j)] += above * bell[j]
            padded[centre - np.uint64(j)] += below * bell[j]


@kernel
def run_filter(
    returns: Floats, noise: Floats, mean: float, sigma_bar: float, rate: float, nu: float,
    rho: float, degrees: float, nodes: int, density: Floats, volatility: Floats, law: Floats,
) -> None:  # fmt: skip
    """Fill `density` with √(2π) times each return's density given the earlier ones.

    Everything is per step. `noise` is a variance added to each return's. `volatility`, unless it
    is empty, gets the mean of σ given the returns up to and including each one. `law`, unless it is
    empty, has the nodes' chances before the first return, in place of the stationary ones, and gets
    those before the next. `degrees` is infinite for normal shocks.
    """
    is_student, height, normal_part, explained = degrees < math.inf, 1.0, 1.0, rho
    if is_student:
        half, unit = 0.5 * degrees, math.sqrt(2.0 / (degrees - 2.0))
        ratio = math.exp(math.lgamma(half + 0.5) - math.lgamma(half))
        height, normal_part = unit * ratio, unit * half / ratio
        explained = rho * half / ratio / math.sqrt(half + 0.5)
    spacing = 2.0 * EXTENT / (nodes - 1)
    kept, fresh = math.exp(-rate), math.sqrt(-math.expm1(-2.0 * rate)) / spacing
    width = max(fresh * math.sqrt(1.0 - explained * explained), NARROWEST)
    reach = int(_TAIL * width + 0.5)
    bell, padded = np.empty(reach + 1), np.empty(nodes + 2 * reach)
    for j in range(reach + 1):
        bell[j] = math.exp(-0.5 * (j / width) ** 2)
    prior, vol, variance = padded[reach : reach + nodes], np.empty(nodes), np.empty(nodes)
    anchor, mass, score, growth = np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes)
    for i in range(nodes):
        x = i * spacing - EXTENT
        prior[i] = spacing * math.exp(-0.5 * x * x) / math.sqrt(2.0 * math.pi)
        vol[i] = sigma_bar * math.exp(nu * (x - nu))
        variance[i], anchor[i] = vol[i] ** 2, (kept * x + EXTENT) / spacing
    for i in range(len(law)):
        prior[i] = law[i]
    for t in range(len(returns)):
        shock = returns[t] - mean
        if is_student:
            total = _observe_student(
                shock, noise[t], variance, prior, mass, score, degrees, height, normal_part
            )
        else:
            total = _observe(shock, noise[t], variance, prior, mass, score)
        density[t] = total
        if len(volatility):
            expected = 0.0
            for i in range(nodes):
                expected += mass[i] * vol[i]
            volatility[t] = expected / total
        _aim(anchor, rho * fresh, width, 1.0 / total, mass, score, growth)
        _spread(mass, score, growth, bell, padded)
    for i in range(len(law)):
        law[i] = prior[i]

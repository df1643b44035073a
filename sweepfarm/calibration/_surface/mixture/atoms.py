"""Where each expiry's atoms lie, and a first guess at their weights."""

from typing import NamedTuple

import numpy as np
import scipy

from sweepfarm._core import Floats, Indices, InputError
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.layers import law_of_variance

BLUR = 0.06
"""The variance of each lognormal, as a share of the expiry's at-the-money variance."""

# In at-the-money deviations: 0.22 apart near the forward, and 0.45 far from it. That is under
# two deviations of the blur, so the density shows no single atom.
_STEPS = np.arange(-100, 101)
_PLACES = 0.45 * _STEPS - 4.6 * np.tanh(_STEPS / 20)
_LEAST_REACH, _USUAL_REACH, _NEGLIGIBLE = 7.0, 16.0, 1e-8
_LEAST_WEIGHT = 1e-9 * np.exp(-np.abs(_PLACES) / 2)
_LEAST_GROWTH = 0.02  # of log variance in log time, so that local volatility is never zero
_NEIGHBOURS = 0.2  # in log time: expiries this near share the shape of their guess
_RIDGE = np.diag([0.003, 0.03])
_MOST_CORRELATION = 0.9
_BOTH_WINGS = 0.01  # the share of a symmetric smile, as a steep skew would leave one tail too thin


class Atoms(NamedTuple):
    """Those of all the expiries in turn. Each has one at 1, and spans the one before."""

    variance: Floats
    """At the money, for each expiry; it rises."""
    starts: Indices
    """Of each expiry's atoms, and then their number."""
    place: Floats
    """As S/F."""
    guess: Floats
    """Positive, and nearly of mass 1 and mean 1."""

    @classmethod
    def of(cls, calls: Calls) -> "Atoms":
        vol, tau = calls.targets.vol[calls.row], calls.terms.tau
        if not (known := np.isfinite(vol)).any():
            raise InputError(
                f"none of the {len(calls.targets)} quotes has an implied volatility: each is at or "
                "beyond a no-arbitrage bound. Check the spot, and the units of the prices."
            )
        expiry, x = calls.expiry[known], np.log(calls.k[known])
        variance, slope, bend = _smiles(tau, expiry, x, vol[known] ** 2 * tau[expiry])
        width = np.sqrt(variance)[:, None]
        place = np.exp(width * _PLACES)
        cell = place * width * np.gradient(_PLACES)
        guess = _density(variance, slope, bend) * cell
        symmetric = _density(variance, 0 * slope, bend + slope**2 / 4) * cell
        size = np.maximum(place, 1)  # A far call depends on the mean, not on the mass.
        wanted = (guess * size > _NEGLIGIBLE) & (np.abs(_PLACES) < _USUAL_REACH)
        wanted |= np.abs(_PLACES) < _LEAST_REACH + width / 2
        ends = []
        for side in (-1, 1):
            reach = np.max(side * width * _PLACES, axis=1, where=wanted, initial=0.0)
            np.maximum.at(reach, expiry, 1.3 * side * x + 3 * width[expiry, 0])
            ends.append(_nested_steps(width[:, 0], reach)[:, None])
        kept = (-ends[0] <= _STEPS) & (ends[1] >= _STEPS)
        starts = np.append(0, np.cumsum(kept.sum(axis=1)))
        guess += _BOTH_WINGS * (symmetric - guess) + _LEAST_WEIGHT / size
        return cls(variance, starts, place[kept], guess[kept])

    @property
    def expiry(self) -> Indices:
        return np.repeat(np.arange(len(self.variance)), np.diff(self.starts))

    def by_expiry(self, values: Floats) -> list[Floats]:
        return np.split(values, self.starts[1:-1])


def _nested_steps(width: Floats, reach: Floats) -> Indices:
    """The step of each expiry's last atom: as far as `reach` in log(S/F), and as the one before."""
    steps, reached = [], 0.0
    for own, wanted in zip(width, reach, strict=True):
        last = min(int(np.searchsorted(own * _PLACES, max(wanted, reached))), len(_PLACES) - 1)
        reached = own * _PLACES[last]
        steps.append(last)
    return _STEPS[steps]


def _smiles(tau: Floats, expiry: Indices, x: Floats, w: Floats) -> tuple[Floats, Floats, Floats]:
    """For each expiry θ, a and b of the smile y = 1 + az + bz²/y, with y = w/θ and z = x/√θ.

    That is a slice of SSVI (Gatheral and Jacquier 2014), written so that it is a regression.
    """
    count = np.bincount(expiry, minlength=len(tau))
    order = np.lexsort((np.abs(x), expiry))
    nearest = np.split(w[order], np.cumsum(count)[:-1])
    level = np.array([np.median(each[:3]) if len(each) else np.nan for each in nearest])
    level = tau * np.interp(tau, tau[count > 0], (level / tau)[count > 0])
    y, z = w / level[expiry], x / np.sqrt(level[expiry])
    columns = np.array([z, z * z / y, y])
    closeness = np.exp(-((np.log(tau / tau[:, None]) / _NEIGHBOURS) ** 2) / 2)

    def summed(values: Floats) -> Floats:
        flat = values.reshape(-1, len(x))
        sums = [np.bincount(expiry, each, len(tau)) for each in flat]
        return np.reshape(sums, (*values.shape[:-1], len(tau)))

    weight = np.maximum(y, 1) ** -2
    for _ in range(3):  # Each pass gives less weight to the quotes that the last one missed.
        mean = summed(weight * columns) / np.maximum(summed(weight), 1e-300)
        centred = columns - mean[:, expiry]
        pooled = np.einsum("ij,abj->iab", closeness, summed(weight * centred[:2, None] * centred))
        slope, bend = np.linalg.solve(pooled[..., :2] + _RIDGE, pooled[..., 2:])[..., 0].T
        error = (centred[2] - slope[expiry] * centred[0] - bend[expiry] * centred[1]) / y
        weight = np.maximum(y, 1) ** -2 / (1 + (error / (4 * np.median(np.abs(error)) + 1e-3)) ** 2)
    ratio = np.where(count > 0, np.clip(mean[2] - slope * mean[0] - bend * mean[1], 0.25, 4), 1)
    trend = _LEAST_GROWTH * np.log(tau)
    rising = scipy.optimize.isotonic_regression(np.log(level * ratio) - trend, weights=count + 0.1)
    return np.exp(rising.x + trend), slope / np.sqrt(ratio), bend


def _density(variance: Floats, slope: Floats, bend: Floats) -> Floats:
    """Of the smiles less their blur, at `_PLACES`. They are first cut back to have a density."""
    bend = np.maximum(bend, slope**2 * (_MOST_CORRELATION**-2 - 1) / 4)
    size, width = np.sqrt(slope**2 + 4 * bend) + 1e-12, np.sqrt(variance)
    wing = size + np.abs(slope)
    cut = np.minimum(1, np.minimum(2 / np.sqrt(size * wing), 2 / (width * wing)))
    a, b, width, z = (cut * slope)[:, None], (cut**2 * bend)[:, None], width[:, None], _PLACES
    root = np.sqrt((1 + a * z) ** 2 + 4 * b * z * z)
    y = (1 + a * z + root) / 2
    smile = [width**2 * y, width * (a * y + 2 * b * z) / root, 2 * b / root**3]
    return np.maximum(law_of_variance(np.exp(width * z), (1 - BLUR) * np.array(smile)).density, 0)

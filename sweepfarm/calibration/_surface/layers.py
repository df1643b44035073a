"""The surface between, before and after the expiries, in forward terms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from sweepfarm._core import Floats
from sweepfarm.calibration._surface.curve import (
    Local,
    mills,
    mills_gap,
    normal_density,
    total_vol,
)
from sweepfarm.models._internal import black_price

_SHARES_CHECKED = np.concatenate([[1e-3, 1e-2], np.arange(1, 20) / 20, [0.99, 0.999]])[:, None]
_REFINEMENT = 16
SAME_TIME = 1e-12
_MIXTURE_NODES = 48


class Law(NamedTuple):
    """At a strike: the out-of-the-money price, P(S ≤ K), and the density of S/F."""

    value: Floats
    below: Floats
    density: Floats


class Slice(Protocol):
    """One expiry's prices."""

    def at(self, k: Floats) -> Local: ...

    def samples(self) -> Floats:
        """Strikes that show its shape."""


def _skew_terms(x: Floats, w: Floats, slope: Floats) -> Floats:
    """The density is n(d₂)/(k√w) times this plus w″/2, for total variance w(x)."""
    return (1 - x * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25)


def _variance(k: Floats, local: Local) -> Floats:
    """Total variance, and its first two derivatives in log k."""
    x = np.log(k)
    s = total_vol(x, local.log_value)
    z = np.abs(x) / s - s / 2
    scale = k * mills_gap(z, s)
    slope = 2 * s * (local.slope * scale + np.where(k < 1, -mills(z), mills(z + s)))
    shape = local.curvature * scale * k * s
    return np.array([s * s, slope, 2 * (shape - _skew_terms(x, s * s, slope))])


def local_of_variance(k: Floats, variance: Floats) -> Local:
    """The inverse of `_variance`."""
    w, slope, bend = variance
    x, s = np.log(k), np.sqrt(w)
    z = np.maximum(np.abs(x) / s - s / 2, -30.0)  # Below that, the price is at its upper bound.
    gap = mills_gap(z, s)
    return Local(
        np.log(gap * normal_density(np.zeros(1))) - z * z / 2 + np.minimum(x, 0),
        (slope / (2 * s) - np.where(k < 1, -mills(z), mills(z + s))) / gap / k,
        (_skew_terms(x, w, slope) + bend / 2) / gap / (k * k * s),
    )


def law_of_variance(k: Floats, variance: Floats) -> Law:
    w, slope, bend = variance
    x, s = np.log(k), np.sqrt(w)
    d2 = -x / s - s / 2
    kernel = normal_density(d2) / s
    shape = _skew_terms(x, w, slope) + bend / 2
    return Law(
        black_price(1.0, k, s, k >= 1),
        scipy.special.ndtr(-d2) + kernel * slope / 2,
        kernel * shape / k,
    )


def _law(k: Floats, local: Local) -> Law:
    value = np.exp(local.log_value)
    return Law(value, value * local.slope + (k >= 1), value * local.curvature)


class Layers:
    """Each expiry's prices are the highest of its own curve and the earlier ones.

    So no crossing that the extra knots left can become a calendar arbitrage.
    """

    def __init__(self, tau: Floats, curves: Sequence[Slice]) -> None:
        self.tau, self.curves = tau, curves
        self._money = np.array([each.log_value[0] for each in self._rising(np.ones(1))])
        self._money_variance = total_vol(np.zeros(len(tau)), self._money) ** 2
        self._in_price: dict[int, bool] = {}

    def in_price(self, later: int) -> bool:
        """Whether prices are interpolated up to this expiry, as total variance has no density."""
        if later not in self._in_price:
            self._in_price[later] = not self._stays_convex(later)
        return self._in_price[later]

    def at(self, k: Floats, tau: Floats) -> Law:
        law = np.array([np.zeros(len(k)), k >= 1, np.zeros(len(k))])
        later = np.searchsorted(self.tau, tau * (1 - SAME_TIME))
        for index in np.unique(later[tau > 0]).tolist():
            rows = (later == index) & (tau > 0)
            if index == len(self.tau):
                law[:, rows] = self._beyond(k[rows], tau[rows])
            else:
                law[:, rows] = self._before(index, k[rows], tau[rows])
        return Law(*law)

    def _rising(self, k: Floats) -> Iterator[Local]:
        highest = np.full((3, len(k)), -np.inf)
        for curve in self.curves:
            local = curve.at(k)
            highest = np.where(local.log_value >= highest[0], local, highest)
            yield Local(*highest)

    def _pair(self, later: int, k: Floats) -> list[Local]:
        return list(itertools.islice(self._rising(k), max(later - 1, 0), later + 1))

    def _stays_convex(self, later: int) -> bool:
        k = np.union1d(self.curves[later - 1].samples(), self.curves[later].samples())
        # Most gaps fail at once. In the others the density may still dip between these strikes.
        finer = np.interp(np.arange(_REFINEMENT * len(k)) / _REFINEMENT, np.arange(len(k)), k)
        return self._has_density(later, k) and self._has_density(later, finer)

    def _has_density(self, later: int, k: Floats) -> bool:
        start, end = (_variance(k, each)[:, None] for each in self._pair(later, k))
        w, slope, bend = start + _SHARES_CHECKED * (end - start)
        x = np.log(k)
        weight = normal_density(x / np.sqrt(w) + np.sqrt(w) / 2)
        return bool((weight * (_skew_terms(x, w, slope) + bend / 2) > -1e-12).all())

    def _before(self, later: int, k: Floats, tau: Floats) -> Floats:
        pair = self._pair(later, k)
        law = np.array(_law(k, pair[-1]))
        rows = tau < self.tau[later] * (1 - SAME_TIME)
        if not rows.any():
            return law
        begins = self.tau[later - 1] if later else 0.0
        k, share = k[rows], (tau[rows] - begins) / (self.tau[later] - begins)
        pair = [Local(*np.array(each)[:, rows]) for each in pair]
        if later and self.in_price(later):
            start, end = (np.array(_law(k, each)) for each in pair)
            law[:, rows] = start + self._price_share(later, share) * (end - start)
        else:
            variances = [_variance(k, each) for each in pair]
            start, end = variances[0] * bool(later), variances[-1]
            law[:, rows] = law_of_variance(k, start + share * (end - start))
        return law

    def _price_share(self, later: int, share: Floats) -> Floats:
        """The weight on the later prices that keeps at-the-money total variance linear."""
        low, high = np.exp(self._money[later - 1 : later + 1])
        if high - low < 1e-9:
            return share
        w = np.interp(share, [0, 1], self._money_variance[later - 1 : later + 1])
        weight: Floats = np.clip(
            (black_price(1.0, 1.0, np.sqrt(w), True) - low) / (high - low), 0, 1
        )
        return weight

    def _beyond(self, k: Floats, tau: Floats) -> Floats:
        """The last law, times an independent and nearly lognormal return of mean one."""
        nodes, weights = (each[:, None] for each in scipy.special.roots_hermitenorm(_MIXTURE_NODES))
        weights = weights / weights.sum()
        growth = np.exp(nodes * np.sqrt(self._money_variance[-1] * (tau / self.tau[-1] - 1)))
        growth /= (weights * growth).sum(axis=0)
        seen = (k / growth).ravel()
        last = _law(seen, self._pair(len(self.tau) - 1, seen)[-1])
        value, below, density = np.reshape(last, (3, *growth.shape))
        payoff = np.maximum(np.where(k >= 1, growth - k, k - growth), 0)
        parts = np.array([growth * value + payoff, below, density / growth])
        law: Floats = (weights * parts).sum(axis=1)
        return law

"""A day's quotes as a formula for each expiry fits them, and the SSVI surface that guides it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, Indices, InputError
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._tables import Quotes, aligned
from sweepfarm.calibration._targets import Targets

_ANCHORS = np.linspace(-2, 2, 5)  # standard deviations
_FAINT = 0.01  # of a quote's weight
_LEAST_FORWARD_VARIANCE = 0.02  # of the implied variance
_RHOS = np.linspace(-0.9, 0.9, 13)[:, None, None]
_ETAS = np.array([0.05, 0.25, 0.45, 0.7, 0.95])[:, None] * 2 / (1 + np.abs(_RHOS))
_QUOTES_TRIED = 200


@dataclass(frozen=True, eq=False)
class Guide:
    """w = θ (1 + ρφk + √((φk + ρ)² + 1 − ρ²))/2, with φ = η/√(θ(1 + θ)) and a θ for each expiry.

    θ rises and η(1 + |ρ|) ≤ 2, so it has no arbitrage (Gatheral and Jacquier 2014).
    """

    theta: Floats
    rho: float
    eta: float

    @property
    def phi(self) -> Floats:
        return self.eta / np.sqrt(self.theta * (1 + self.theta))

    @classmethod
    def of(cls, tau: Floats, expiry: Indices, k: Floats, vol: Floats, weight: Floats) -> "Guide":
        """The best of a few shapes, each through every expiry's quote nearest the money."""
        quoted, firsts, place = np.unique(expiry, return_index=True, return_inverse=True)
        nearest = np.lexsort((np.abs(k), expiry))[firsts]
        theta = total = vol[nearest] ** 2 * tau[quoted]
        for _ in range(4):
            theta = total / _shape(theta, _RHOS, _ETAS, k[nearest])
        some = slice(None, None, 1 + len(k) // _QUOTES_TRIED)
        own = theta[..., place[some]]
        vols = np.sqrt(own * _shape(own, _RHOS, _ETAS, k[some]) / tau[expiry[some]])
        losses = (weight[some] * (vols - vol[some]) ** 2).sum(axis=-1)
        best = np.unravel_index(losses.argmin(), losses.shape)
        variance = np.interp(tau, tau[quoted], theta[best] / tau[quoted])
        least = np.cumsum(_LEAST_FORWARD_VARIANCE * variance * np.diff(tau, prepend=0.0))
        rising = np.maximum.accumulate(np.maximum(variance * tau - least, 0.0)) + least
        return cls(rising, _RHOS[best[0]].item(), _ETAS[best].item())


def _shape(theta: Floats, rho: Floats | float, eta: Floats | float, k: Floats) -> Floats:
    x = eta / np.sqrt(theta * (1 + theta)) * k
    ratio: Floats = (1 + rho * x + np.sqrt((x + rho) ** 2 + 1 - rho**2)) / 2
    return ratio


@dataclass(frozen=True, eq=False)
class Day:
    """The points to fit, expiry by expiry, with k = log(K/F). The loss is Σ weight × error².

    Besides its quotes, each expiry has five faint points from the guide. They settle what a thin
    expiry leaves open, and fade to nothing as it has more quotes. The weights make each error in
    total volatility count as a share of the day's mean volatility.
    """

    calls: Calls
    guide: Guide
    counts: Indices
    """Of each expiry's strikes that are in the loss."""
    starts: Indices
    """Expiry i has the points from starts[i] up to starts[i + 1]."""
    k: Floats
    total_vol: Floats
    weight: Floats

    @classmethod
    def of(cls, quotes: Quotes, weights: ArrayLike | str | None) -> "Day":
        calls = Calls.of(quotes)
        targets = calls.targets if weights is None else Targets.of(quotes, aligned(weights, quotes))
        vol, weight = targets.vol[calls.row], targets.weight[calls.row]
        if not (used := np.isfinite(vol) & (weight > 0)).any():
            raise InputError(
                f"none of the {len(targets)} quotes has both an implied volatility and a weight. "
                "Check their prices, spot and units."
            )
        tau, expiry, k = calls.terms.tau, calls.expiry[used], np.log(calls.k[used])
        vol, weight = vol[used], weight[used] / weight[used].mean()
        guide = Guide.of(tau, expiry, k, vol, weight)

        counts = np.bincount(expiry, minlength=len(tau))
        some = np.maximum(counts, 1)
        typical = np.where(counts, np.bincount(expiry, weight, len(tau)) / some, 1.0)
        faint = _FAINT * typical * np.minimum(len(_ANCHORS) / some, 1) ** 6
        owner = np.repeat(np.arange(len(tau)), len(_ANCHORS))
        theta = guide.theta[owner]
        anchor = np.tile(_ANCHORS, len(tau)) * np.sqrt(theta)
        anchored = np.sqrt(theta * _shape(theta, guide.rho, guide.eta, anchor))
        every = np.append(expiry, owner)
        order = np.argsort(every, kind="stable")
        return cls(
            calls,
            guide,
            counts,
            np.searchsorted(every[order], np.arange(len(tau) + 1)),
            np.append(k, anchor)[order],
            np.append(vol * np.sqrt(tau[expiry]), anchored)[order],
            (np.append(weight, faint[owner]) / (vol.mean() ** 2 * tau[every]))[order],
        )

"""The mixture of lognormals, at and between its expiries."""

import dataclasses
import itertools
from functools import cached_property
from typing import Self

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm.calibration._review import POOR_FIT
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.layers import SAME_TIME, Law
from sweepfarm.calibration._surface.mixture.atoms import BLUR, Atoms
from sweepfarm.calibration._surface.mixture.law_kernels import evaluate
from sweepfarm.calibration._surface.mixture.weights import fit_weights
from sweepfarm.calibration._surface.verdict import MANY_QUOTES, shape_doubts, worst_named
from sweepfarm.calibration._tables import Quotes

_EDGE = 2.0  # at-the-money deviations inside the last atom, from where prices feel the tail's end
# After the last expiry its log returns widen, to twice their size and by this σ√τ at most. A higher
# power of the price would let the guessed right tail decide the mean.
_MOST_POWER, _MOST_WIDENING = 2.0, 0.25


class MixtureSurface(Surface):
    """c(k, τ) = Σ qᵢ Black(aᵢ, k, v), after SANOS (Buehler and others 2026, arXiv 2601.11209).

    The weights q are positive with Σq = Σqa = 1, the atoms' laws rise in convex order, and v rises,
    so there is no arbitrage. Between expiries each quantile of the atoms moves in a straight line.
    The integrals of the quantile function then move one way, which is convex order; and a single
    hump stays one, where a blend of the two laws would have a peak on a wide base. Before the
    first expiry and after the last, the atoms are a rising power of that expiry's, over its mean.

    An expiry's coefficients are v, the atoms a, and their weights.
    """

    method = "mixture"
    title = "Mixture of lognormals"

    @classmethod
    def fit(cls, quotes: Quotes) -> Self:
        """See `fit_surface`."""
        calls = Calls.of(quotes)
        atoms = Atoms.of(calls)
        weights, converged = fit_weights(calls, atoms)
        parts = zip(
            BLUR * atoms.variance[:, None], atoms.by_expiry(atoms.place), weights, strict=True
        )
        rows, doubts = list(map(np.concatenate, parts)), shape_doubts(np.bincount(calls.expiry))
        surface = cls._fitted(quotes, calls, rows, converged=converged, doubts=doubts)
        table = surface.quotes
        missed = table["outside"].to_numpy() & ~table["arbitrage"].to_numpy()
        if missed.sum() <= MANY_QUOTES * len(table):
            return surface
        doubt = Doubt(
            POOR_FIT,
            f"The surface leaves the spread of {missed.sum()} of the {len(table):,} quotes that "
            f"admit no arbitrage: {worst_named(table[missed])}. They need a sharper density "
            "than the mixture has. Check them, or use the method 'kahale'.",
        )
        return dataclasses.replace(surface, doubts=(*surface.doubts, doubt))

    def _law(self, k: Floats, tau: Floats) -> Law:
        return Law(*self._evaluate(k, tau)[:3])

    def _local_variance(self, k: Floats, tau: Floats) -> Floats:
        variance: Floats = self._evaluate(k, tau)[3]
        return variance

    def _total_vols(self, k: Floats, tau: Floats) -> Floats:
        """Flat from near the last atom on, where prices are next to nil and would soon vanish."""
        blurs = np.array([each[0] for each in self._coefficients])
        ends = np.array([each[[1, len(each) // 2]] for each in self._coefficients]).T
        ends *= np.exp(_EDGE * np.outer([1, -1], np.sqrt(blurs / BLUR)))
        near = np.clip(tau, *self._terms.tau[[0, -1]])
        blur = np.sqrt(np.interp(near, self._terms.tau, blurs))
        low, high = (np.interp(blur, np.sqrt(blurs), each) for each in ends)
        x = np.clip(np.log(k), *np.log([low, high]) * np.sqrt(tau / near))
        return super()._total_vols(np.exp(x), tau)

    @cached_property
    def _moving(self) -> list[Floats]:
        """Before, between and after the expiries: the weights, and where they start and end."""
        laws = [each[1:].reshape(2, -1) for each in self._coefficients]
        between = [
            np.hstack([_paired(early, late), _paired(early[:, ::-1], late[:, ::-1])[:, ::-1]])
            for early, late in itertools.pairwise(laws)
        ]
        return [laws[0][[1, 0, 0]], *between, *[laws[-1][[1, 0, 0]]] * 2]

    def _evaluate(self, k: Floats, tau: Floats) -> Floats:
        """The `Law` and the local variance, as [4, point]."""
        count, blurs = len(self._coefficients), np.array([each[0] for each in self._coefficients])
        last = np.sqrt(blurs[-1])
        power = min(_MOST_POWER, 1 + _MOST_WIDENING * np.sqrt(BLUR) / last)
        times, blurs = (np.r_[0.0, each, each[-1] * power**2] for each in (self._terms.tau, blurs))
        # In the end the atoms rest, and the blur grows at the last mean variance.
        rates = np.append(np.diff(blurs) / np.diff(times), blurs[-1] / BLUR / times[-1])
        gap = np.searchsorted(times[1:], tau * (1 - SAME_TIME))
        blur = np.sqrt(blurs[gap] + rates[gap] * (tau - times[gap]))
        # The atoms spread in step with the blur, so total variance is nearly linear in time.
        widening = np.r_[np.diff(np.sqrt(blurs[:-1])), last, np.inf][gap]
        share = np.clip((blur - np.sqrt(blurs[gap])) / widening, 0, 1)
        share += np.r_[np.zeros(count), 1.0, power][gap]
        found = np.empty((4, len(k)))
        for index in np.unique(gap).tolist():
            rows = np.flatnonzero(gap == index)
            part = np.empty((4, len(rows)))
            is_power = not 0 < index < count
            evaluate(self._moving[index], is_power, k[rows], share[rows], blur[rows], part)
            found[:, rows] = part
        found[3] = rates[gap] * (1 + found[3] / (2 * blur * widening))
        return found


def _paired(early: Floats, late: Floats) -> Floats:
    """The first half of the mass of two laws, matched by quantile: weight, start and end.

    Each tail is summed from its own end, so that its small weights keep their precision.
    """
    sums = [np.cumsum(each[1]) for each in (early, late)]
    edges = np.unique(np.minimum(np.concatenate(sums), 0.5))
    start, end = early[0, np.searchsorted(sums[0], edges)], late[0, np.searchsorted(sums[1], edges)]
    return np.array([np.diff(edges, prepend=0.0), start, end])

"""Put-call parity on one day's quotes, fitted so that a few bad ones do not move it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from sweepfarm._core import Floats, Indices


def edges_of(groups: Indices, count: int) -> Indices:
    """Where each of `count` groups starts in the sorted `groups`, and where the last one ends."""
    return np.searchsorted(groups, np.arange(count + 1))


def medians(values: Floats, edges: Indices) -> Floats:
    """The median of the finite values between each two edges, or NaN where there are none."""
    from sweepfarm.market._prepare.parity_kernels import group_medians

    out = np.empty(len(edges) - 1)
    group_medians(values, edges, np.empty(len(values)), out)
    return out


def median(values: Floats) -> float:
    """That of the finite values, or NaN. It is ten times as quick as numpy's on a day's quotes."""
    return float(medians(values, np.array([0, len(values)]))[0])


def paired(term: Indices, strike: Floats, price: Floats) -> Indices:
    """The calls that are followed by their put, among quotes sorted as for `Pairs.of`."""
    twins = (strike[1:] == strike[:-1]) & (term[1:] == term[:-1])
    return np.flatnonzero(twins & (price[1:] > 0) & (price[:-1] > 0))


@dataclass(frozen=True)
class Pairs:
    """The strikes that have both a call and a put, by expiry and then in ascending order."""

    strike: Floats
    gap: Floats
    """Call minus put."""
    noise: Floats
    """How uncertain each gap is, up to a factor common to its expiry."""
    edges: Indices
    term: Indices
    straddle: Floats
    """Call plus put."""
    slack: Floats
    """How far the bids and asks let each gap move, or NaN without them."""

    @classmethod
    def of(cls, term: Indices, terms: int, strike: Floats, price: Floats, spread: Floats) -> Self:
        """From quotes sorted by expiry (numbered in `term`), strike and kind, the call first."""
        calls = paired(term, strike, price)
        edges = edges_of(term[calls], terms)
        noise = np.hypot(spread[calls], spread[calls + 1])
        usual = medians(noise, edges)[term[calls]]
        # A spread much tighter than its neighbours' is luck, not precision.
        noise = np.where(usual > 0, np.fmax(noise, usual / 2), 1.0)
        call, put, slack = price[calls], price[calls + 1], (spread[calls] + spread[calls + 1]) / 2
        return cls(strike[calls], call - put, noise, edges, term[calls], call + put, slack)

    def cheapest_straddles(self) -> Floats:
        """For each expiry, or NaN. At the money, one costs 0.8 σ√τ of the discounted forward."""
        cheapest = np.full(len(self.edges) - 1, np.nan)
        np.fmin.at(cheapest, self.term, self.straddle)
        return cheapest

    def take(self, rows: Indices) -> Self:
        columns = {name: each[rows] for name, each in vars(self).items() if name != "edges"}
        return type(self)(**columns, edges=edges_of(columns["term"], len(self.edges) - 1))

    def distances(self, forward: Floats) -> Floats:
        """ln(K/F) in widths, a width being about σ√τ."""
        width = self.cheapest_straddles() / (0.8 * forward)
        return np.asarray(np.log(self.strike / forward[self.term]) / width[self.term])

    def spanning(self, distance: Floats, within: float, most: int) -> Indices:
        """Of each expiry, up to `most` evenly through those `within`, or the nearest three."""
        near = np.union1d(np.flatnonzero(np.abs(distance) <= within), self.nearest(distance, 3))
        chosen = [
            np.linspace(start, stop - 1, min(stop - start, most)).round().astype(np.intp)
            for start, stop in pairwise(edges_of(self.term[near], len(self.edges) - 1))
        ]
        return np.asarray(near[np.concatenate(chosen)])

    def nearest(self, distance: Floats, most: int) -> Indices:
        """Of each expiry, the `most` pairs that are nearest to the money."""
        order = np.lexsort((np.abs(distance), self.term))
        rank = np.arange(len(order)) - self.edges[self.term]
        return np.sort(order[(rank < most) & np.isfinite(distance[order])])

    def discounts(self) -> Floats:
        """Two rows: each discount factor, and its standard error."""
        from sweepfarm.market._prepare.parity_kernels import fit_discounts

        edges = self.edges
        out = np.full((2, len(edges) - 1), np.nan)
        fit_discounts(self.strike, self.gap, self.noise, edges, np.empty((2, len(self.gap))), out)
        return out

    def forwards(self, discount: Floats) -> Floats:
        from sweepfarm.market._prepare.parity_kernels import fit_forwards

        out, work = np.full(len(discount), np.nan), np.empty((4, len(self.gap)))
        fit_forwards(self.strike, self.gap, self.noise, self.edges, discount, work, out)
        return np.where(out > 0, out, np.nan)

"""The linear inequalities that hold exactly when call prices admit no static arbitrage.

No quote may lie above the convex hull of the other quotes of its own and later expiries, the
forward itself (a call struck at zero) among them; nor below its intrinsic value.
"""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.calibration._surface.calls import Calls

FORWARD = -1
"""In place of a node: the call struck at zero, which is worth 1."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """Portfolios that cannot pay less than nothing: `cash`, and `weights` of three `legs`."""

    kind: NDArray[np.str_]
    legs: Indices
    weights: Floats
    cash: Floats

    @classmethod
    def of(cls, kind: str, *held: tuple[Indices, ArrayLike], cash: ArrayLike = 0.0) -> "Conditions":
        count = len(held[0][0])
        legs, weights = np.full((count, 3), FORWARD), np.zeros((count, 3))
        for column, (nodes, weight) in enumerate(held):
            legs[:, column], weights[:, column] = nodes, weight
        return cls(np.full(count, kind), legs, weights, np.zeros(count) + np.asarray(cash))

    @classmethod
    def join(cls, *parts: "Conditions") -> "Conditions":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: Flags | Indices) -> "Conditions":
        return Conditions(*(getattr(self, each.name)[rows] for each in fields(self)))

    def cost(self, call: Floats, sold_at: Floats | None = None) -> Floats:
        """Of each portfolio; a negative cost is an arbitrage."""
        prices = np.append(call, 1.0)[self.legs]
        if sold_at is not None:
            prices = np.where(self.weights < 0, np.append(sold_at, 1.0)[self.legs], prices)
        cost: Floats = np.sum(self.weights * prices, axis=1, where=self.weights != 0) + self.cash
        return cost


def _between(kind: str, k: Floats, middle: Indices, left: Indices, right: Indices) -> Conditions:
    """Sell the middle, and buy the wings. If they are one node, buy that."""
    strikes = np.append(k, 0.0)
    width = strikes[right] - strikes[left]
    share = (strikes[middle] - strikes[left]) / np.where(width > 0, width, np.inf)
    return Conditions.of(kind, (middle, -1), (left, 1 - share), (right, share))


def within_expiries(calls: Calls, *, essential: bool) -> Conditions:
    """Bounds, spreads and butterflies. The `essential` ones imply the rest."""
    k, nodes = calls.k, np.arange(len(calls))
    is_first = np.append(True, np.diff(calls.expiry) > 0)
    is_last = np.append(is_first[1:], True)
    before = np.where(is_first, FORWARD, nodes - 1)
    inner = nodes[~is_last]
    bounded = nodes[is_first | is_last] if essential else nodes
    falling = nodes[is_last] if essential else nodes
    parts = [
        Conditions.of("bound", (bounded, 1), cash=-np.maximum(1 - k[bounded], 0)),
        _between("spread", k, falling, before[falling], before[falling]),
        _between("butterfly", k, inner, before[inner], inner + 1),
    ]
    if not essential:
        parts.append(Conditions.of("spread", (inner, -1), (inner + 1, 1), cash=np.diff(k)[inner]))
    return Conditions.join(*parts)


def across_expiries(calls: Calls, call: Floats) -> Conditions:
    """For each quote, the cheapest cover at these prices that holds a later option."""
    k, value = np.append(calls.k, 0.0), np.append(call, 1.0)
    expiries, hull = calls.by_expiry(), np.array([FORWARD])
    parts = [Conditions.of("calendar", (hull[:0], 0))]
    for later, own in zip(expiries[:0:-1], expiries[-2::-1], strict=True):
        hull = falling_hull(np.append(hull, later), k, value)
        place = np.searchsorted(k[hull], k[own], side="right")
        left, right = hull[place - 1], hull[np.minimum(place, len(hull) - 1)]
        covers = [_between("calendar", calls.k, own, left, right)]
        # One wing may also be the quote's own neighbour, with the later option that suits it best.
        for step in (-1, 1):
            neighbour = np.clip(own + step, own[0], own[-1])
            beyond = step * (k[hull] - k[own, None]) < 0
            distance = np.where(beyond, np.abs(k[hull] - k[neighbour, None]), 1.0)
            rise = np.where(beyond, (value[hull] - value[neighbour, None]) / distance, np.inf)
            other = hull[rise.argmin(axis=1)]
            exists = (neighbour != own) & beyond.any(axis=1) & (other != FORWARD)
            wings = (neighbour, other)[::-step]
            wings = np.where(exists, wings[0], left), np.where(exists, wings[1], right)
            covers.append(_between("calendar", calls.k, own, *wings))
        cheapest = np.argmin([each.cost(call) for each in covers], axis=0)
        parts.append(Conditions.join(*covers).take(cheapest * len(own) + np.arange(len(own))))
    return Conditions.join(*parts)


def falling_hull(nodes: Indices, k: Floats, value: Floats) -> Indices:
    """The vertices of the lower convex hull, up to its lowest."""
    nodes = nodes[np.lexsort((value[nodes], k[nodes]))]
    hull: list[tuple[float, float, int]] = []
    for x, y, node in zip(k[nodes].tolist(), value[nodes].tolist(), nodes.tolist(), strict=True):
        if hull and y >= hull[-1][1]:
            continue
        while len(hull) > 1:
            (x0, y0, _), (x1, y1, _) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y, node))
    return np.array([node for _, _, node in hull])

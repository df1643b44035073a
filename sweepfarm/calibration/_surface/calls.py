"""A day's quotes in forward terms: calls c = C/(DF) at strikes k = K/F."""

import warnings
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats, Indices, InputError, SweepfarmWarning
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import Targets, per_quote

ROUNDING = 1e-12
"""A share of the forward below which prices are not told apart."""


@dataclass(frozen=True, eq=False)
class Terms:
    """Each expiry's forward and discount factor, in ascending order."""

    spot: float
    tau: Floats
    forward: Floats
    discount: Floats

    def at(self, tau: Floats) -> tuple[Floats, Floats]:
        """Forwards and discount factors: log-linear in between, and at constant rates beyond."""
        times, stretch = np.append(0.0, self.tau), np.maximum(tau / self.tau[-1], 1.0)
        growth, discount = (
            np.exp(np.interp(tau, times, np.append(0.0, np.log(each))) * stretch)
            for each in (self.forward / self.spot, self.discount)
        )
        return self.spot * growth, discount


@dataclass(frozen=True, eq=False)
class Calls:
    """One node for each expiry and strike, in that order. Puts become calls by parity.

    Where a strike is quoted twice, its node takes the out-of-the-money quote.
    `bid` and `ask` are NaN where they are not known.
    """

    terms: Terms
    targets: Targets
    quoted: Floats
    """The quotes' price, bid and ask, as [3, row]."""
    node: Indices
    """Of each row; −1 for one that has expired or has no price."""
    row: Indices
    """The quote behind each node."""
    expiry: Indices
    k: Floats
    call: Floats
    bid: Floats
    ask: Floats

    @classmethod
    def of(cls, quotes: Quotes) -> "Calls":
        targets = Targets.of(quotes)
        options, unknown = targets.options, np.full(len(targets), np.nan)
        sides = [per_quote(s, quotes[s], options) if s in quotes else unknown for s in _SIDES]
        quoted = np.array([targets.price, *sides])
        rows = np.flatnonzero(_usable(targets))
        tau, expiry = np.unique(options.tau[rows], return_inverse=True)
        forward, discount = (
            np.array([np.median(each[rows[expiry == index]]) for index in range(len(tau))])
            for each in (options.forward, options.discount)
        )
        k = options.strike[rows] / forward[expiry]
        order = np.lexsort((options.is_call[rows] != (k >= 1), k, expiry))
        rows, expiry, k = rows[order], expiry[order], k[order]
        is_first = np.append(True, (np.diff(expiry) > 0) | (np.diff(k) > 1e-9 * k[1:]))
        node = np.full(len(targets), -1)
        node[rows] = np.cumsum(is_first) - 1
        rows, expiry, k = rows[is_first], expiry[is_first], k[is_first]
        parity = np.where(options.is_call[rows], 0.0, 1 - k)
        call, bid, ask = quoted[:, rows] / (forward * discount)[expiry] + parity
        terms = Terms(float(np.median(options.spot)), tau, forward, discount)
        return cls(terms, targets, quoted, node, rows, expiry, k, call, bid, ask)

    def __len__(self) -> int:
        return len(self.k)

    @property
    def unit(self) -> Floats:
        """DF, at each node."""
        unit: Floats = (self.terms.forward * self.terms.discount)[self.expiry]
        return unit

    @property
    def intrinsic(self) -> Floats:
        """Of each row, at its expiry's forward."""
        gap = (1 - self.k[self.node]) * np.where(self.targets.options.is_call, 1, -1)
        return np.maximum(gap, 0) * self.unit[self.node]

    def in_forward_terms(self, price: Floats) -> Floats:
        """The time value in a price for each row, over DF; NaN for a row that has no node."""
        return np.where(self.node >= 0, (price - self.intrinsic) / self.unit[self.node], np.nan)

    def by_expiry(self) -> list[Indices]:
        return np.split(np.arange(len(self)), np.flatnonzero(np.diff(self.expiry)) + 1)

    def prices(self, call: Floats) -> Floats:
        """Each row's price, were the nodes worth `call`. One that does not move is as quoted."""
        parity = np.where(self.targets.options.is_call, 0.0, 1 - self.k[self.node])
        unit = self.unit[self.node]
        price = (call[self.node] - parity) * unit
        stays = (np.abs(price - self.targets.price) <= ROUNDING * unit) | (self.node < 0)
        return np.where(stays, self.targets.price, price)


_SIDES = ("bid", "ask")


def _usable(targets: Targets) -> Flags:
    usable = np.isfinite(targets.price) & (targets.options.tau > 0)
    if not usable.any():
        raise InputError(f"all {len(targets)} quotes have expired or have no price.")
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum()} of {len(targets)} quotes have expired or have no price, and are "
            "left out.",
            SweepfarmWarning,
            stacklevel=4,
        )
    return usable

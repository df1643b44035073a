"""What exercising an American option delivers, and the premiums that follow from it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._prepare.forwards import Cash, Terms
from sweepfarm.market._prepare.parity import paired
from sweepfarm.market._prepare.smile import MISTIMING
from sweepfarm.models import _internal as pricing

_QUARTER, _UNSEEN_YIELD = 0.25, 0.1


@dataclass(frozen=True)
class Chain:
    """A day's quotes by expiry (numbered in `term`), strike and kind, the call first."""

    term: Indices
    strike: Floats
    is_call: Flags
    price: Floats
    bid: Floats
    ask: Floats
    may_be_american: Flags


@dataclass(frozen=True)
class Underlying:
    """What exercise delivers: a share at `spot`, NaN if unknown, or each expiry's own future."""

    spot: float
    cash: Cash
    is_future: bool = False
    spot_is_binding: bool = False
    given_yield: float = np.nan

    @property
    def is_inferred(self) -> bool:
        """Whether what exercise delivers is known only from the forwards."""
        return bool(np.isnan(self.spot)) and not self.is_future

    def invert(
        self, terms: Terms, term: Indices, strike: Floats, is_call: Flags, price: Floats
    ) -> tuple[Floats, Floats]:
        """The volatility and the premium of each American price, or NaN where it has none."""
        found = pricing.invert_american(
            price, strike, *self._market(terms, term, is_call), rough=True
        )
        return found.vol, np.maximum(price - found.european, 0.0)

    def premiums_at(
        self, terms: Terms, term: Indices, strike: Floats, is_call: Flags, vol: Floats
    ) -> Floats:
        return pricing.rough_premium(vol, strike, *self._market(terms, term, is_call))

    def premiums(self, terms: Terms, chain: Chain, wanted: Flags) -> Floats:
        """Those of the quotes `wanted`, and 0 for the rest. NaN where no volatility is to be had.

        In the money, a price near the exercise value says almost nothing of the volatility. So
        that of its twin is used; and without one, the bid must have its own.
        """
        term, strike, is_call = chain.term, chain.strike, chain.is_call
        calls, twin = paired(term, strike, chain.price), np.full(len(term), -1)
        twin[calls], twin[calls + 1] = calls + 1, calls
        wanted = wanted & chain.may_be_american & (chain.price > 0)
        call, put = chain.price[calls], chain.price[calls + 1]
        by_call = self.leads_by_call(terms, term[calls], strike[calls], call, put)
        led = wanted & np.isin(np.arange(len(term)), calls + by_call)
        own = wanted & ~led
        own[twin[led]] = True
        vol, premium = np.full((2, len(term)), np.nan)

        def at(rows: Flags) -> tuple[Terms, Indices, Floats, Flags]:
            return terms, term[rows], strike[rows], is_call[rows]

        vol[own], premium[own] = self.invert(*at(own), chain.price[own])
        if led.any():
            premium[led] = self.premiums_at(*at(led), vol[twin[led]])
        forward = terms.forward[term]
        spot = self.delivered(terms)[term]
        bid = np.where(np.isnan(chain.bid), chain.price - MISTIMING * forward, chain.bid)
        inside = np.where(is_call, strike < np.fmax(spot, forward), strike > np.fmin(spot, forward))
        alone = own & inside & (twin < 0) & (bid > 0)
        if self.is_inferred:  # Nor is the exercise value certain, which matters by the premium.
            bid = bid - np.fmax(MISTIMING * forward, np.fmin(self.spot_error(terms), premium))
        if alone.any():
            bid_vol, _ = self.invert(*at(alone), bid[alone])
            premium[alone] = np.where(bid_vol > 0, premium[alone], np.nan)
        return np.where(wanted, premium, 0.0)

    def leads_by_call(
        self, terms: Terms, term: Indices, strike: Floats, call: Floats, put: Floats
    ) -> Flags:
        """Which of a pair gives the volatility: the cheaper, unless it is mostly exercise value."""
        gain = self.delivered(terms)[term] - strike
        return np.where(call < put, gain < call / 2, -gain > put / 2)

    def delivered(self, terms: Terms) -> Floats:
        return terms.forward if self.is_future else np.full(len(terms.tau), self._spot(terms))

    def held(self, terms: Terms) -> "Underlying":
        """With the spot of these terms, which other forwards then leave alone."""
        return replace(self, spot=self._spot(terms), spot_is_binding=True)

    def spot_error(self, terms: Terms) -> float:
        """How far the spot may be out, if it was moved, or inferred from the nearest forward."""
        if self.is_future:
            return 0.0
        spot, life = self._spot(terms), terms.tau[np.argmax(np.isfinite(terms.forward))]
        inferred = spot * (MISTIMING + _UNSEEN_YIELD * life * np.isnan(self.given_yield))
        return float(np.fmin(inferred, 2 * abs(spot - self.spot)))

    def is_guessed(self, terms: Terms) -> bool:
        """Whether neither spot nor yield is given, and the forwards are too few or far to tell."""
        if self.is_future or self.cash.is_given or np.isfinite([self.spot, self.given_yield]).any():
            return False
        life = terms.tau[np.argmax(np.isfinite(terms.forward))]
        return self._later_yield(terms) is None or bool(life > _QUARTER)

    def _market(
        self, terms: Terms, term: Indices, is_call: Flags
    ) -> tuple[Floats, Floats, Floats, Floats, NDArray[np.str_], Floats | None]:
        tau, rate, kind = terms.tau[term], terms.rate[term], np.where(is_call, "call", "put")
        if self.is_future:
            return tau, terms.forward[term], rate, rate, kind, None
        spot = self._spot(terms)
        borrow = terms.rate - self.cash.growth(spot, terms.forward, terms.tau)
        return tau, np.full(len(term), spot), rate, borrow[term], kind, self.cash.pairs

    def carry(self, terms: Terms) -> float:
        """How fast the forwards grow, apart from the cash dividends. NaN if nothing shows it."""
        known = np.flatnonzero(np.isfinite(terms.forward))
        if self.is_future or not len(known):
            return np.nan
        spot = self._spot(terms)
        if self._later_yield(terms) is None and np.isnan(self.spot):
            return np.nan
        return float(self.cash.growth(spot, terms.forward, terms.tau)[known[-1]])

    def _later_yield(self, terms: Terms) -> float | None:
        """The yield from the first forward to the last, which no error in the spot touches."""
        ends = np.flatnonzero(np.isfinite(terms.forward))[[0, -1]]
        tau, rate = terms.tau[ends], terms.rate[ends]
        if tau[1] < 1.5 * tau[0]:
            return None
        before_cash = terms.forward[ends] + self.cash.value(rate, tau) * np.exp(rate * tau)
        return float(np.diff(rate * tau - np.log(before_cash))[0] / (tau[1] - tau[0]))

    def _spot(self, terms: Terms) -> float:
        """The spot, moved as little as makes the nearest forward's yield believable.

        One that was taken at another time than the quotes would pass for a vast yield over a short
        life, and so for a large premium.
        """
        first = int(np.argmax(np.isfinite(terms.forward)))
        tau, rate, later = terms.tau[first], terms.rate[first], self._later_yield(terms)

        def yielding(paid: float) -> float:
            growth = np.array([rate - paid / tau])
            cash = self.cash.value(growth, np.array([tau]))[0]
            return float(terms.forward[first] * np.exp(paid - rate * tau) + cash)

        if np.isnan(self.spot):
            paid = (later or 0.0) if np.isnan(self.given_yield) else self.given_yield
            return yielding(paid * tau)
        if later is None or self.spot_is_binding:
            return self.spot
        # A quarter's dividend may fall within the shortest life.
        least, most = min(later, 0.0) * tau, max(later, 0.0) * (tau + _QUARTER)
        return float(np.clip(self.spot, yielding(least), yielding(most)))

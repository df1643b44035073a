"""The early-exercise premiums of one day, solved together with its forwards and its rate.

Parity holds only once the premiums are removed, and they depend on the rate and the forward. So
each pair's premiums are priced at the volatility of one of its quotes, and Gauss-Newton
steps move the forwards, and the rate if it is wanted, until what is left obeys parity.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._prepare.forwards import Cash, Terms
from sweepfarm.market._prepare.parity import Pairs, median, medians, paired
from sweepfarm.market._prepare.smile import MISTIMING
from sweepfarm.models import _internal as pricing

# A rate is taken from the quotes if its standard error is below this.
RATE_ERROR = 0.01
# Above this range, so many puts are exercised at once that the search may stop short.
_RATE_RANGE = (-0.02, 0.2)
# The pairs used lie within so many widths of the money, a width being σ√τ.
_NEAR, _MOST_PAIRS = 1.5, 12
_MOST_STEPS, _RATE_BUMP, _LONGEST_RATE_STEP = 15, 0.002, 0.03
# A forward's bump, the step at which it is settled, and its longest step, in widths.
_BUMP, _SETTLED, _LONGEST_STEP = 0.01, 5e-4, 0.5
_QUARTER, _LEAST_SLOPE = 0.25, 0.05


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
        if (alone := own & inside & (twin < 0) & (bid > 0)).any():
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
            return yielding((later or 0.0) * tau)
        if later is None or self.spot_is_binding:
            return self.spot
        # A quarter's dividend may fall within the shortest life.
        least, most = min(later, 0.0) * tau, max(later, 0.0) * (tau + _QUARTER)
        return float(np.clip(self.spot, yielding(least), yielding(most)))


@dataclass(frozen=True)
class RateEstimate:
    """The one rate that suits the day's pairs best, and its standard error."""

    value: float = np.nan
    error: float = np.inf

    @property
    def is_reliable(self) -> bool:
        return self.error < RATE_ERROR and _RATE_RANGE[0] < self.value < _RATE_RANGE[1]


@dataclass(frozen=True)
class Unwound:
    """The pairs that were fitted, as `quoted` and as `european`, and each expiry's rate."""

    quoted: Pairs
    european: Pairs
    nearest: Pairs
    """Those nearest to the money, as European. They give the forwards."""
    rate: Floats
    estimate: RateEstimate
    settled: bool = True
    by_yield: bool = False


def unwind(
    pairs: Pairs, american: Flags, start: Terms, underlying: Underlying, given: Terms
) -> Unwound:
    """Remove the premiums from the pairs. `american` has a row for their calls, and one for puts.

    The rate is the one `given`; else a given yield plus the forwards' growth; else the estimate,
    if it is reliable; and else that growth alone, or zero.
    """
    distance = pairs.distances(start.forward)
    near = pairs.spanning(distance, _NEAR, _MOST_PAIRS)
    known = np.isfinite(given.rate).any()
    paid = median(given.dividend[-1:])

    def by_growth(terms: Terms) -> Terms:
        rate = np.nan_to_num(underlying.carry(terms) + np.nan_to_num(paid))
        return replace(terms, rate=np.full(len(terms.tau), rate if paid == paid else max(rate, 0)))

    terms = start if known else by_growth(start)
    if not len(near):
        none = pairs.take(near)
        return Unwound(none, none, none, terms.rate, RateEstimate())
    fit = _Fit(pairs.take(near), american[:, near], underlying, terms)
    by_yield = not known and bool(np.isfinite(paid + underlying.carry(terms)))
    is_free = not known and not by_yield
    terms, estimate = fit.solve(terms, free_rate=is_free)
    if not known and not (is_free and estimate.is_reliable):
        for _ in range(_MOST_STEPS):
            terms, _ = fit.solve(by_growth(terms), free_rate=False)
            if abs(by_growth(terms).rate[0] - terms.rate[0]) < 2e-5:
                break
    near = pairs.nearest(distance, _MOST_PAIRS)
    _, nearest = _Fit(pairs.take(near), american[:, near], underlying, terms).unwound(terms)
    quoted, european = fit.unwound(terms)
    settled = fit.settled and not _is_blind(quoted, european, underlying.delivered(terms))
    return Unwound(quoted, european, nearest, terms.rate, estimate, settled, by_yield)


def _is_blind(quoted: Pairs, european: Pairs, spot: Floats) -> bool:
    """Whether all pairs of an expiry have an option exercised at once, which hides the forward."""
    gain, term = spot[quoted.term] - quoted.strike, quoted.term
    time_value = (quoted.straddle + np.sign(gain) * quoted.gap) / 2 - np.abs(gain)
    cheaper = (quoted.straddle - np.abs(quoted.gap)) / 2
    matters = quoted.straddle - european.straddle > np.fmax(cheaper / 4, quoted.slack)
    exercised = matters & (time_value <= np.fmax(quoted.slack, 1e-4 * spot[term]))
    return not np.isin(term, term[~exercised]).all()


class _Fit:
    def __init__(self, pairs: Pairs, american: Flags, underlying: Underlying, start: Terms) -> None:
        self.pairs, self.american, self.underlying = pairs, american, underlying
        call, put = (pairs.straddle + pairs.gap) / 2, (pairs.straddle - pairs.gap) / 2
        self.by_call = underlying.leads_by_call(start, pairs.term, pairs.strike, call, put)
        self.settled = True

    def _premiums(self, terms: Terms) -> Floats:
        """A row for the calls, and one for the puts."""
        pairs, underlying = self.pairs, self.underlying
        by_call = self.by_call
        price = (pairs.straddle + np.where(by_call, pairs.gap, -pairs.gap)) / 2
        vol, own = underlying.invert(terms, pairs.term, pairs.strike, by_call, price)
        twin = underlying.premiums_at(terms, pairs.term, pairs.strike, ~by_call, vol)
        return np.where(self.american, np.where(by_call, (own, twin), (twin, own)), 0.0)

    def unwound(self, terms: Terms) -> tuple[Pairs, Pairs]:
        """The pairs that have a volatility: as quoted, and without their premiums."""
        quoted, (calls, puts) = self.pairs, self._premiums(terms)
        european = replace(
            quoted, gap=quoted.gap - calls + puts, straddle=quoted.straddle - calls - puts
        )
        sound = np.flatnonzero(np.isfinite(calls + puts))
        return quoted.take(sound), european.take(sound)

    def _misses(self, terms: Terms) -> Floats:
        pairs, (calls, puts) = self.pairs, self._premiums(terms)
        discount = np.exp(-terms.rate * terms.tau)[pairs.term]
        parity = discount * (terms.forward[pairs.term] - pairs.strike)
        return np.asarray(pairs.gap - calls + puts - parity)

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self.pairs.term, values, len(self.pairs.edges) - 1).astype(float)

    def solve(self, terms: Terms, *, free_rate: bool) -> tuple[Terms, RateEstimate]:
        term, count = self.pairs.term, np.diff(self.pairs.edges)
        width = np.nan_to_num(self.pairs.cheapest_straddles() / 0.8)
        # The first and last forwards set the spot, so only those with pairs may count.
        terms = replace(terms, forward=np.where(count > 0, terms.forward, np.nan))
        moved = left = np.inf
        for _ in range(_MOST_STEPS):
            miss = self._misses(terms)
            if left > 5 * _BUMP or abs(moved) > _RATE_BUMP:
                bumped = replace(terms, forward=terms.forward + _BUMP * width)
                by_forward = (miss - self._misses(bumped)) / (_BUMP * width[term])
                by_forward = np.fmax(by_forward, 0.0)
                bumped = replace(terms, rate=terms.rate + _RATE_BUMP)
                by_rate = np.nan_to_num(miss - self._misses(bumped)) / _RATE_BUMP
            weight, miss = self._weights(miss, width), np.nan_to_num(miss)
            mass, least = self._sums(weight * by_forward**2), self._sums(weight) * _LEAST_SLOPE**2
            mass = np.maximum(mass, least + 1e-300)
            shift, drag = (self._sums(weight * by_forward * one) / mass for one in (miss, by_rate))
            change, error = self._rate_step(
                miss - by_forward * shift[term], by_rate - by_forward * drag[term], weight
            )
            rate = float(terms.rate[term[-1]])
            estimate = RateEstimate(rate + change, error)
            moved = 0.0
            if free_rate and error < 5 * RATE_ERROR:
                moved = float(np.clip(change, -_LONGEST_RATE_STEP, _LONGEST_RATE_STEP))
                moved = (
                    float(np.clip(rate + moved, _RATE_RANGE[0], max(rate, _RATE_RANGE[1]))) - rate
                )
            longest = _LONGEST_STEP * np.minimum(width, terms.forward)
            shift = np.clip(shift - drag * moved, -longest, longest)
            terms = replace(terms, forward=terms.forward + shift, rate=terms.rate + moved)
            left = float(np.max(np.abs(shift[count > 0]) / width[count > 0]))
            if left < _SETTLED and abs(moved) < max(5e-5, 0.05 * error):
                break
        else:
            if free_rate:
                estimate = replace(estimate, error=max(error, abs(change)))
        self.settled = left < 20 * _SETTLED
        return terms, estimate

    def _weights(self, miss: Floats, width: Floats) -> Floats:
        """By the spreads, and less for a pair that is far from the rest of its expiry."""
        term, edges = self.pairs.term, self.pairs.edges
        noise = np.where(self.pairs.slack > 0, self.pairs.noise, 0.01 * width[term])
        apart = np.abs(miss - medians(miss, edges)[term]) / noise
        scale = np.fmax(3 * medians(apart, edges), 0.25)[term]
        return np.asarray(np.nan_to_num(1 / (noise**2 * (1 + (apart / scale) ** 2))))

    def _rate_step(self, miss: Floats, slope: Floats, weight: Floats) -> tuple[float, float]:
        """The step and its standard error, from the scatter of the pairs or of the expiries."""
        information = self._sums(weight * slope**2)
        total, freedom = information.sum(), np.count_nonzero(weight) - np.count_nonzero(information)
        if freedom < 3 or not total > 0:
            return 0.0, np.inf
        change = np.sum(weight * slope * miss) / total
        miss = miss - change * slope
        variance = np.sum(weight * miss**2) / (freedom - 1) / total * (1 + 12 / freedom**2) ** 2
        # The model's error is shared by an expiry's pairs, so it shows only between expiries.
        shares = information / total
        between = np.sum(self._sums(weight * slope * miss) ** 2) / total**2
        between /= max(1 - np.sum(shares**2), 0.05) ** 2
        return float(change), float(np.sqrt(max(variance, between)))

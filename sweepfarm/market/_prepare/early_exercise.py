"""The early-exercise premiums of one day, solved together with its forwards and its rate.

Parity holds only once the premiums are removed, and they depend on the rate and the forward. So
each pair's premiums are priced at the volatility of one of its quotes, and Gauss-Newton
steps move the forwards, and the rate if it is wanted, until what is left obeys parity.
"""

from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.market._prepare.forwards import Terms
from sweepfarm.market._prepare.parity import Pairs, median, medians
from sweepfarm.market._prepare.underlying import Underlying

# A rate is taken from the quotes if its standard error is below this.
RATE_ERROR = 0.01
# Above this range, so many puts are exercised at once that the search may stop short.
_RATE_RANGE = (-0.02, 0.2)
# The pairs used lie within so many widths of the money, a width being σ√τ.
NEAR, _MOST_PAIRS = 1.5, 12
_MOST_STEPS, _RATE_BUMP, _LONGEST_RATE_STEP = 15, 0.002, 0.03
# A forward's bump, the step at which it is settled, and its longest step, in widths.
_BUMP, _SETTLED, _LONGEST_STEP = 0.01, 5e-4, 0.5
# The share of a move in the forward that a pair's premiums leave to parity. Under the first it says
# nothing of the forward, and under the second too little to be relied on.
_LEAST_SLOPE, _SOUND_SLOPE = 0.02, 0.3
# The pairs, beyond one for each expiry, that a rate needs. An inferred spot moves with the rate,
# and so lets a few pairs fit closely at a wrong one.
_SPARE_PAIRS, _SPARE_WITHOUT_SPOT = 3, 6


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
    """Whether the rate is a given yield plus the forwards' growth."""
    spot_is_guessed: bool = False
    spot: float = np.nan
    """That which the premiums were priced at."""
    miss: float = np.nan
    """The mean of the pairs' misses of parity, and of their spreads where those are more."""


def unwind(
    pairs: Pairs, american: Flags, start: Terms, underlying: Underlying, given: Terms
) -> Unwound:
    """Remove the premiums from the pairs. `american` has a row for their calls, and one for puts.

    The rate is the one `given`; else a given yield plus the forwards' growth; else the estimate,
    if it is reliable; and else that growth alone, or zero.
    """
    distance = pairs.distances(start.forward)
    near = pairs.spanning(distance, NEAR, _MOST_PAIRS)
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
    quoted, nearest = _Fit(pairs.take(near), american[:, near], underlying, terms).unwound(terms)
    if np.isnan(underlying.spot):  # An exercised option would pass its error on to the forward.
        sound = ~_is_exercised(quoted, nearest, underlying, terms)
        nearest = nearest.take(np.flatnonzero(sound | ~np.isin(nearest.term, nearest.term[sound])))
    quoted, european = fit.unwound(terms)
    seen = quoted.term[~_is_exercised(quoted, european, underlying, terms)]
    settled = fit.settled and bool(np.isin(quoted.term, seen).all())
    guessed = underlying.is_guessed(terms)
    spot = float(underlying.delivered(terms)[0])
    misses = np.fmax(np.abs(off_parity(european, european.gap, terms)), european.slack)
    miss = float(np.sum(misses) / max(len(misses), 1))
    return Unwound(
        quoted, european, nearest, terms.rate, estimate, settled, by_yield, guessed, spot, miss
    )


def off_parity(pairs: Pairs, gap: Floats, terms: Terms) -> Floats:
    """How far each pair's `gap`, a call less a put, is from D (F − K)."""
    discount = np.exp(-terms.rate * terms.tau)[pairs.term]
    return np.asarray(gap - discount * (terms.forward[pairs.term] - pairs.strike))


def _is_exercised(quoted: Pairs, european: Pairs, underlying: Underlying, terms: Terms) -> Flags:
    """The pairs with an option at about its exercise value, which hides the forward."""
    spot = underlying.delivered(terms)
    gain, term = spot[quoted.term] - quoted.strike, quoted.term
    time_value = (quoted.straddle + np.sign(gain) * quoted.gap) / 2 - np.abs(gain)
    cheaper = (quoted.straddle - np.abs(quoted.gap)) / 2
    matters = quoted.straddle - european.straddle > np.fmax(cheaper / 4, quoted.slack)
    exercised = matters & (time_value <= np.fmax(quoted.slack, 1e-4 * spot[term]))
    error = underlying.spot_error(terms)
    # Such a spot follows the last forward, whose pairs on one side of it suit more than one answer.
    last = term == term.max(initial=0)
    is_open = error > 0 and len(set(gain[last] > 0)) == 1
    errors = np.where(is_open & last, np.inf, error)
    unsure = time_value < np.minimum(errors, np.abs(gain))
    return np.asarray(exercised | unsure)


class _Fit:
    def __init__(self, pairs: Pairs, american: Flags, underlying: Underlying, start: Terms) -> None:
        self.pairs, self.american, self.underlying = pairs, american, underlying
        call, put = (pairs.straddle + pairs.gap) / 2, (pairs.straddle - pairs.gap) / 2
        self.by_call = underlying.leads_by_call(start, pairs.term, pairs.strike, call, put)
        self.settled = True

    def _premiums(self, terms: Terms, underlying: Underlying) -> Floats:
        """A row for the calls, and one for the puts."""
        pairs, by_call = self.pairs, self.by_call
        price = (pairs.straddle + np.where(by_call, pairs.gap, -pairs.gap)) / 2
        vol, own = underlying.invert(terms, pairs.term, pairs.strike, by_call, price)
        twin = underlying.premiums_at(terms, pairs.term, pairs.strike, ~by_call, vol)
        return np.where(self.american, np.where(by_call, (own, twin), (twin, own)), 0.0)

    def unwound(self, terms: Terms) -> tuple[Pairs, Pairs]:
        """The pairs that have a volatility: as quoted, and without their premiums."""
        quoted, (calls, puts) = self.pairs, self._premiums(terms, self.underlying)
        european = replace(
            quoted, gap=quoted.gap - calls + puts, straddle=quoted.straddle - calls - puts
        )
        sound = np.flatnonzero(np.isfinite(calls + puts))
        return quoted.take(sound), european.take(sound)

    def _misses(self, terms: Terms, underlying: Underlying | None = None) -> Floats:
        pairs, (calls, puts) = self.pairs, self._premiums(terms, underlying or self.underlying)
        return off_parity(pairs, pairs.gap - calls + puts, terms)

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
                by_forward = self._slopes(terms, miss, _BUMP * width)
                bumped = replace(terms, rate=terms.rate + _RATE_BUMP)
                by_rate = np.nan_to_num(miss - self._misses(bumped)) / _RATE_BUMP
            weight = self._weights(np.where(by_forward > _LEAST_SLOPE, miss, np.nan), width)
            miss = np.nan_to_num(miss)
            mass = self._sums(weight * by_forward**2) + 1e-300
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
        is_seen = np.isin(term, term[by_forward > _SOUND_SLOPE]).all()
        self.settled = bool(left < 20 * _SETTLED and is_seen)
        return terms, estimate

    def _slopes(self, terms: Terms, miss: Floats, bump: Floats) -> Floats:
        """How fast each miss falls as its own forward rises. Only the nearest moves the spot."""
        term, held = self.pairs.term, self.underlying.held(terms)
        bumped = replace(terms, forward=terms.forward + bump)
        after = self._misses(bumped, held)
        if self.underlying.held(bumped).spot != held.spot:
            after = np.where(term == term[0], self._misses(bumped), after)
        return np.asarray(np.fmax((miss - after) / bump[term], 0.0))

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
        total = information.sum()
        freedom = np.count_nonzero(weight) - np.count_nonzero(self._sums(weight))
        needed = _SPARE_WITHOUT_SPOT if self.underlying.is_inferred else _SPARE_PAIRS
        if freedom < needed or not total > 0:
            return 0.0, np.inf
        change = np.sum(weight * slope * miss) / total
        miss = miss - change * slope
        variance = np.sum(weight * miss**2) / (freedom - 1) / total * (1 + 12 / freedom**2) ** 2
        # The model's error is shared by an expiry's pairs, so it shows only between expiries.
        shares = information / total
        between = np.sum(self._sums(weight * slope * miss) ** 2) / total**2
        between /= max(1 - np.sum(shares**2), 0.05) ** 2
        return float(change), float(np.sqrt(max(variance, between)))

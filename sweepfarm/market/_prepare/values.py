"""A day's European prices and volatilities, and the screens that need a forward."""

import numpy as np

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._checks import (
    STATED_VOL,
)
from sweepfarm.market._prepare.american import EarlyExercise
from sweepfarm.market._prepare.forwards import Terms
from sweepfarm.market._prepare.parity import edges_of, medians
from sweepfarm.market._prepare.rows import DayRows
from sweepfarm.market._prepare.smile import Smile, lacks_other_kind, least_time_value
from sweepfarm.models import implied_vol
from sweepfarm.models._internal import black_price

KEPT_IN_THE_MONEY = "kept in the money"
_OUT_OF_BOUNDS = "outside the no-arbitrage bounds"
_LITTLE_TIME_VALUE = "too little time value"


def screen_values(
    day: DayRows, rows: Indices, term: Indices, terms: Terms, early: EarlyExercise | None
) -> tuple[Indices, Smile]:
    """Returns the rows left, and their volatilities."""

    def keep(reason: str, good: Flags) -> tuple[Indices, Indices]:
        if good.all():
            return rows, term
        day.drop_rows(reason, rows[~good])
        return rows[good], term[good]

    solved = rows
    rows, term = keep("no forward", np.isfinite(terms.forward[term]))
    above = day.strike[rows] >= terms.forward[term]
    if day.quotes["kind"].null_count:
        unsided = ~day.is_call[rows] & ~day.where("kind", "put")[rows]
        day.is_call[rows[unsided]] = above[unsided]
    stand_ins = their_term = rows[:0]
    if not day.options.keep_in_the_money:
        outside = day.is_call[rows] == above
        alone = ~outside & lacks_other_kind(term, day.strike[rows], day.is_call[rows])
        stand_ins, their_term = rows[alone], term[alone]
        rows, term = keep("in the money", outside | alone)
    unexplained = _remove_premiums(day, solved, terms, early)
    if len(stand_ins):
        _screen_time_values(day, stand_ins, their_term, terms)
        rows, term = rows[day.sieve.kept[rows]], term[day.sieve.kept[rows]]
    vols = _volatilities(day, rows, term, terms)
    if len(unexplained):  # They cost no more than exercise would pay.
        day.drop_rows(_LITTLE_TIME_VALUE, np.intersect1d(unexplained, rows[vols > 0]))
        vols[~day.sieve.kept[rows]] = np.nan
    rows, term = keep(_OUT_OF_BOUNDS, vols > 0)
    vols = vols[vols > 0]
    moneyness = np.log(day.strike[rows] / terms.forward[term])
    distance = np.abs(moneyness)
    by_distance = np.lexsort((distance, term))
    edges = edges_of(term, len(terms.tau))
    nearest = np.where(np.arange(len(rows)) - edges[term] < 3, vols[by_distance], np.nan)
    at_the_money = medians(nearest, edges)
    deviation = (at_the_money * np.sqrt(terms.tau))[term]
    near = distance <= day.options.max_deviations * deviation
    rows, term = keep("too far from the money", near)
    if day.sieve.kept[stand_ins].any():
        day.flags.append(KEPT_IN_THE_MONEY)
    stated = day.numbers(STATED_VOL)[rows] if STATED_VOL in day.names else None
    # Those in the money that the user asked for are often a little under their bound.
    failed = 0 if day.options.keep_in_the_money else day.sieve.dropped.get(_OUT_OF_BOUNDS, 0)
    deviations = (moneyness / deviation)[near]
    return rows, Smile(
        term, day.is_call[rows], vols[near], deviations, at_the_money, stated, failed
    )


def _remove_premiums(
    day: DayRows, solved: Indices, terms: Terms, early: EarlyExercise | None
) -> Indices:
    """Make the prices European. Returns the rows that no American volatility explains."""
    if early is None:
        return solved[:0]
    premium = early.underlying.premiums(terms, early.chain, day.sieve.kept[solved])
    day.premium[solved] = np.nan_to_num(premium)
    day.price, day.ask = day.price - day.premium, day.ask - day.premium
    day.bid = np.maximum(day.bid - day.premium, np.minimum(day.bid, 0))
    return solved[np.isnan(premium)]


def _screen_time_values(day: DayRows, rows: Indices, term: Indices, terms: Terms) -> None:
    """Of quotes in the money, leave those that can stand in for the other kind."""
    spread = day.ask[rows] - day.bid[rows]
    intrinsic = np.abs(terms.forward[term] - day.strike[rows])
    value = day.price[rows] - np.exp(-terms.rate * terms.tau)[term] * intrinsic
    least = least_time_value(terms, term, spread, day.premium[rows])
    day.drop_rows(_OUT_OF_BOUNDS, rows[value < -least])
    day.drop_rows(_LITTLE_TIME_VALUE, rows[value <= least])


def _volatilities(day: DayRows, rows: Indices, term: Indices, terms: Terms) -> Floats:
    """Implied volatilities from prices, and prices for the rows quoted in volatility."""
    if not len(rows):
        return np.empty(0)
    strike, is_call, quoted = day.strike[rows], day.is_call[rows], day.quoted_vol[rows]
    tau, forward = terms.tau[term], terms.forward[term]
    market = {name: getattr(terms, name)[term] for name in ("spot", "rate", "dividend")}
    if (in_vol := quoted > 0).any():

        def priced(prices: Floats, vol: Floats) -> Floats:
            known, prices = in_vol & (vol > 0), prices.copy()
            total_vol = np.where(known, vol, 1.0) * np.sqrt(tau)
            undiscounted = black_price(forward, strike, total_vol, is_call)
            prices[rows[known]] = (np.exp(-market["rate"] * tau) * undiscounted)[known]
            return prices

        day.price = priced(day.price, quoted)
        if "bid_vol" in day.names:
            day.bid = priced(day.bid, day.numbers("bid_vol")[rows])
            day.ask = priced(day.ask, day.numbers("ask_vol")[rows])
    kind = np.where(is_call, "call", "put")
    vols = implied_vol(day.price[rows], strike, tau, kind=kind, **market)
    return np.where(in_vol & np.isfinite(vols), quoted, vols)

"""How well a surface holds its quotes, and which of them no surface could."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sweepfarm._core import NOT_IDENTIFIED, Doubt, Flags, Floats, Indices
from sweepfarm.calibration._review import review
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.conditions import FORWARD, falling_hull
from sweepfarm.calibration._surface.derived import LawAt, total_vols
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import bids_and_asks

_SLACK, _EXACT = 1e-9, 1e-6  # of the forward
# An arbitrage matters if it gains this share of the at-the-money price, which is a point at a
# volatility of 20%; or if it puts this share of the quotes outside their spreads.
_LARGE_GAIN, MANY_QUOTES = 0.05, 0.01
# Closing prices, of different moments, always admit some. In median errors: the miss that marks
# such a quote, and the gain that matters.
_MISSED, _BEYOND_NOISE = 5, 20
_MOST_NAMED = 4


class Verdict(NamedTuple):
    quotes: pd.DataFrame
    rmse: float
    inside_spread: float
    doubts: tuple[Doubt, ...]


def verdict(quotes: Quotes, calls: Calls, law: LawAt) -> Verdict:
    """The surface with this law, beside the quotes that it was fitted to."""
    tau = calls.terms.tau
    value = law(calls.k, tau[calls.expiry]).value
    targets, options, live = calls.targets, calls.targets.options, calls.node >= 0
    own = np.where(live, value[calls.node], np.nan)
    price = own * calls.unit[calls.node] + calls.intrinsic
    vol = total_vols(np.log(calls.k[calls.node]), own) / np.sqrt(options.tau)
    used = live & np.isfinite(targets.vol)
    errors = (np.nan_to_num(vol) - targets.vol)[used]
    rmse = math.sqrt(np.mean(errors**2)) if used.any() else math.nan
    bid, ask = bids_and_asks(quotes, options)
    slack = _SLACK * options.spot
    spread = live & (bid < ask)  # Some files give a close as both its bid and its ask.
    outside = spread & ((price < bid - slack) | (price > ask + slack))
    inside = 1 - float(outside[spread].mean()) if spread.any() else math.nan
    table = pd.DataFrame(
        {
            "tau": options.tau,
            "strike": options.strike,
            "kind": np.where(options.is_call, "call", "put"),
            "bid": bid,
            "ask": ask,
            "market_price": targets.price,
            "model_price": price,
            "market_vol": targets.vol,
            "model_vol": vol,
            "outside": outside,
            "arbitrage": False,
        }
    )
    doubts = []
    if used.any():
        # Far from the money, a price that is right may still have quite another volatility.
        is_right = (spread & ~outside) | (np.abs(price - targets.price) < _EXACT * options.spot)
        errors, design = np.where(is_right[used], 0.0, errors), np.empty((len(errors), 0))
        wrong = math.sqrt(np.mean(errors**2))
        found = review(quotes, targets, used, "vol", price, design, errors, rmse=wrong)
        # Each expiry has its own law, so an event bends nothing.
        doubts += [each for each in found.doubts if each.code != "event"]
    low, high = (calls.in_forward_terms(np.where(spread, s, targets.price)) for s in (bid, ask))
    money = law(np.ones(len(tau)), tau).value[calls.expiry[calls.node]]
    miss = np.where(spread, 0.0, np.abs(own - low) / money)
    noise = np.nanmedian(miss)
    if (missed := outside | (miss > max(_MISSED * noise, _EXACT))).any():
        gain, involved = _conflicts(calls, low, high)
        table["arbitrage"] = involved & missed
        is_large = (gain > max(_LARGE_GAIN, _BEYOND_NOISE * noise) * money).any()
        doubts += _arbitrage(table, bool(is_large))
    return Verdict(table, rmse, inside, tuple(doubts))


def _conflicts(calls: Calls, bid: Floats, ask: Floats) -> tuple[Floats, Flags]:
    """What selling each quote and buying the cheapest cover gains, and who takes part.

    The dearest surface under the asks is, at each expiry, the convex hull of its own and later
    ones. So the quotes can all be held exactly when no bid is above that, and no ask is below
    its intrinsic value. `bid` and `ask` are time values.
    """
    k = np.append(calls.k[calls.node], 0.0)
    intrinsic = np.maximum(1 - k, 0)
    cost = intrinsic + np.maximum(np.append(ask, 0.0), 0.0)
    expiry = np.where(calls.node >= 0, calls.expiry[calls.node], -1)
    gain, involved, hull = -ask, np.zeros(len(k), dtype=bool), np.array([FORWARD])
    for index in reversed(range(len(calls.terms.tau))):
        rows = np.flatnonzero(expiry == index)
        hull = falling_hull(np.append(hull, rows), k, cost)
        excess = bid[rows] + intrinsic[rows] - np.interp(k[rows], k[hull], cost[hull])
        gain[rows] = np.maximum(gain[rows], excess)
        dear = k[rows[excess > _SLACK]]
        involved[hull[np.searchsorted(k[hull], dear, side="right") - 1]] = True
        involved[hull[np.minimum(np.searchsorted(k[hull], dear), len(hull) - 1)]] = True
    return gain, involved[:-1] | (gain > _SLACK)


def _arbitrage(table: pd.DataFrame, is_large: bool) -> Iterator[Doubt]:
    guilty = table[table["arbitrage"]]
    if len(guilty) and (is_large or guilty["outside"].sum() > max(MANY_QUOTES * len(table), 1)):
        yield Doubt(
            "arbitrage",
            f"No surface free of arbitrage can hold {len(guilty)} of the {len(table):,} quotes "
            f"together with the others: {worst_named(guilty)}. Check them and their forwards; "
            "`surface.quotes` marks them all, and find_arbitrage names the trades.",
        )


def shape_doubts(counts: Indices) -> Iterator[Doubt]:
    """From the number of each expiry's strikes."""
    if counts.max() < 3:
        yield Doubt(
            NOT_IDENTIFIED,
            "No expiry has three strikes, so the quotes do not fix the shape of any smile. Keep "
            "more strikes, or use the surface only at those quoted.",
        )


def worst_named(rows: pd.DataFrame) -> str:
    """Those of a surface's `quotes` whose prices it misses most."""
    misses = (rows["model_price"] - rows["market_price"]).abs()
    names = [
        f"the {365 * each.tau:.0f}-day {each.kind} at {each.strike:.6g}"
        for each in rows.loc[misses.nlargest(_MOST_NAMED).index].itertuples()
    ]
    return ", ".join(names) + " and others" * (len(rows) > _MOST_NAMED)

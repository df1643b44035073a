"""Naming each static arbitrage in a day's quotes."""

import numpy as np
import pandas as pd

from sweepfarm._core import Floats, Indices
from sweepfarm.calibration._surface.calls import ROUNDING, Calls
from sweepfarm.calibration._surface.conditions import (
    FORWARD,
    Conditions,
    across_expiries,
    within_expiries,
)
from sweepfarm.calibration._tables import Quotes

KINDS = ("bound", "spread", "butterfly", "calendar", "parity")


def find_arbitrage(quotes: Quotes) -> pd.DataFrame:
    """Name each static arbitrage in one day's quotes.

    Expiries are compared at equal K/F, which takes dividends to be proportional.

    Parameters
    ----------
    quotes
        One day, as `calibrate` takes it, with or without bids and asks.

    Returns
    -------
    DataFrame
        A row for each, and so empty only if there is none. `kind` is "bound", "spread",
        "butterfly", "calendar", or "parity" for two quotes at one strike that disagree. `tau` and
        `strike` name the option that is too dear (for a bound, too cheap), and `against` those that
        it is compared with. `size` is the gain today from one such option, at the quoted prices.
        `tradable` says whether a gain is left after buying at the ask and selling at the bid, and
        is True where those are not known.

    Examples
    --------
    >>> from sweepfarm.calibration import find_arbitrage
    >>> calls = {"strike": [90, 100, 110], "price": [12, 8, 2], "kind": "call"}
    >>> find_arbitrage({**calls, "tau": 0.5, "spot": 100})[["kind", "strike"]]
            kind  strike
    0  butterfly   100.0
    """
    return violations(Calls.of(quotes))


def violations(calls: Calls) -> pd.DataFrame:
    every = Conditions.join(
        within_expiries(calls, essential=False), across_expiries(calls, calls.call)
    )
    broken = every.take(every.cost(calls.call) < -ROUNDING)
    bid, ask = (np.where(np.isnan(side), calls.call, side) for side in (calls.bid, calls.ask))
    first, options = broken.legs[:, 0], calls.targets.options
    against = [_others(calls, *each) for each in zip(broken.legs, broken.weights, strict=True)]
    alone = (broken.legs[:, 1:] == FORWARD).all(axis=1)
    portfolios = {
        "kind": np.where(alone, "bound", broken.kind),
        "tau": options.tau[calls.row[first]],
        "strike": options.strike[calls.row[first]],
        "against": np.array(against, dtype=str),
        "size": -broken.cost(calls.call) * calls.unit[first],
        "tradable": broken.cost(ask, bid) < -ROUNDING,
    }
    table = pd.concat(map(pd.DataFrame, (portfolios, _twice_quoted(calls, bid, ask))))
    return table.drop_duplicates().sort_values(["tau", "strike", "kind"], ignore_index=True)


def _others(calls: Calls, legs: Indices, weights: Floats) -> str:
    def name(node: int) -> str:
        if node == FORWARD:
            return "the underlying"
        options, row = calls.targets.options, calls.row[node]
        is_later = calls.expiry[node] != calls.expiry[legs[0]]
        return f"{options.strike[row]:g}" + (f" at tau {options.tau[row]:.4g}" if is_later else "")

    return " and ".join(map(name, legs[1:][weights[1:] != 0])) or "its intrinsic value"


def _twice_quoted(calls: Calls, bid: Floats, ask: Floats) -> dict[str, object]:
    options, price = calls.targets.options, calls.targets.price
    gap = np.abs(calls.prices(calls.call) - price)
    rows = np.flatnonzero(gap > 0)
    own_bid, own_ask = np.where(np.isnan(calls.quoted[1:]), price, calls.quoted[1:])
    return {
        "kind": np.full(len(rows), "parity"),
        "tau": options.tau[rows],
        "strike": options.strike[rows],
        "against": np.full(len(rows), "the other quote at this strike"),
        "size": gap[rows],
        "tradable": ((own_bid > calls.prices(ask)) | (own_ask < calls.prices(bid)))[rows],
    }


def describe(found: pd.DataFrame, most: int = 6) -> str:
    """The counts by kind, and the largest violations by name."""
    counts = found["kind"].value_counts()
    named = [
        f"{each.kind} at strike {each.strike:g}, tau {each.tau:.4g} (against {each.against})"
        for each in found.nlargest(most, "size").itertuples()
    ]
    kinds = ", ".join(f"{counts[kind]} {kind}" for kind in KINDS if kind in counts)
    return f"{kinds}{'; the largest' if len(found) > most else ''}: {'; '.join(named)}"

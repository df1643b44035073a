"""The least change to a day's prices that leaves no static arbitrage."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from sweepfarm._core import Floats
from sweepfarm.calibration._surface.arbitrage import violations
from sweepfarm.calibration._surface.calls import ROUNDING, Calls
from sweepfarm.calibration._surface.conditions import (
    FORWARD,
    Conditions,
    across_expiries,
    within_expiries,
)
from sweepfarm.calibration._tables import Quotes
from sweepfarm.models._internal import black_price

_OUTSIDE_COST = 1e3  # of a move beyond the bid or the ask, against one within them
_ROOMY, _TIGHT = 1e-2, 1e-6  # shares of what a regular surface has to spare in each condition
_MARGINS = 10 * ROUNDING, 1e-5  # the least and the most, as shares of the forward
_NEARLY_BINDING = 1e-4
_UNIT = 1e-5  # of the forward: the solver's tolerances are absolute
_MOST_ROUNDS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Repair:
    """Prices free of static arbitrage, and how they differ from the quotes.

    Attributes
    ----------
    price
        For each row of the quotes.
    violations
        Those of the quotes as given; see `find_arbitrage`.
    moved
        The quotes that changed, indexed by their position: tau, strike, kind, price, repaired,
        change, and outside (True beyond the bid or ask, or where they are not known).
    """

    price: Floats
    violations: pd.DataFrame
    moved: pd.DataFrame

    @classmethod
    def of(cls, calls: Calls, call: Floats) -> "Repair":
        options, (before, bid, ask), price = calls.targets.options, calls.quoted, calls.prices(call)
        slack = ROUNDING * calls.unit[calls.node]
        columns = {
            "tau": options.tau,
            "strike": options.strike,
            "kind": np.where(options.is_call, "call", "put"),
            "price": before,
            "repaired": price,
            "change": price - before,
            "outside": ~((bid - slack <= price) & (price <= ask + slack)),
        }
        moved = pd.DataFrame(columns)[(price != before) & (calls.node >= 0)]
        return cls(price, violations(calls), moved)

    def __repr__(self) -> str:
        found = f"{len(self.violations):,} arbitrage violations in {len(self.price):,} quotes"
        if self.moved.empty:
            return f"{found}; none moved"
        return (
            f"{found}; {len(self.moved):,} moved, by at most {self.moved.change.abs().max():.3g}, "
            f"{self.moved.outside.sum():,} of them not within a bid and ask"
        )


def repair_arbitrage(quotes: Quotes, *, smooth: bool = False) -> Repair:
    """Move prices as little as possible, so that no spread, butterfly or calendar is free.

    A linear programme minimises the sum of absolute changes, as shares of the forward. A change
    beyond the bid or the ask counts a thousandfold. Quotes with no arbitrage are left as they are.

    Parameters
    ----------
    quotes
        One day, as `calibrate` takes it, with or without bids and asks.
    smooth
        Measure changes from a spline through each smile instead: nearly every quote moves, and the
        implied density loses the noise of rounded prices.

    Returns
    -------
    Repair
        The new prices, the violations found, and the quotes that moved.
    """
    calls = Calls.of(quotes)
    return Repair.of(calls, repaired(calls, smooth))


def is_strict(calls: Calls, call: Floats) -> bool:
    """Whether every condition holds with something to spare, as Kahalé's curves need."""
    parts = within_expiries(calls, essential=True), across_expiries(calls, call)
    return all((each.cost(call) > ROUNDING).all() for each in parts)


def repaired(calls: Calls, smooth: bool) -> Floats:
    target = _smoothed(calls) if smooth else calls.call
    if is_strict(calls, target):
        return target

    def outside(call: Floats) -> int:
        return int(np.sum((call < calls.bid - ROUNDING) | (call > calls.ask + ROUNDING)))

    # A margin gives a better density, but is not worth leaving the bid-ask spread for.
    roomy = _with_margin(calls, target, _ROOMY)
    if outside(roomy) <= outside(target):
        return roomy
    return min(roomy, _with_margin(calls, target, _TIGHT), key=outside)


def _with_margin(calls: Calls, target: Floats, share: float) -> Floats:
    reference = _reference(calls)

    def margins(conditions: Conditions) -> Floats:
        """Never more than the quotes have already, where they meet the condition."""
        wanted = np.clip(share * conditions.cost(reference), *_MARGINS)
        own = conditions.cost(target)
        return np.where(own > 2 * ROUNDING, np.minimum(own, wanted), wanted)

    # There are too many calendar conditions to list, so those that matter are added in rounds.
    held, call = within_expiries(calls, essential=True), target
    for attempt in range(_MOST_ROUNDS):
        calendars = across_expiries(calls, call)
        cost = calendars.cost(call)
        if attempt and (cost >= 0.6 * margins(calendars)).all():
            return call
        held = Conditions.join(held, calendars.take(cost < _NEARLY_BINDING + margins(calendars)))
        held = held.take(np.sort(np.unique(np.c_[held.legs, held.cash], True, axis=0)[1]))
        call = _least_change(calls, target, held, margins(held))
    raise RuntimeError(f"the repair of these quotes did not settle in {_MOST_ROUNDS} rounds.")


def _least_change(calls: Calls, target: Floats, held: Conditions, margins: Floats) -> Floats:
    size, traded = len(calls), held.legs != FORWARD
    entries = held.weights[traded], (np.nonzero(traded)[0], held.legs[traded])
    matrix = scipy.sparse.csc_array(entries, shape=(len(margins), size))
    room = np.fmax(np.concatenate([calls.ask - target, target - calls.bid]), 0.0) / _UNIT
    solution = scipy.optimize.linprog(
        np.repeat([1.0, _OUTSIDE_COST], 2 * size),  # up and down within the spread, then beyond
        A_ub=scipy.sparse.hstack([-matrix, matrix] * 2),
        b_ub=(held.cost(target) - margins) / _UNIT,
        bounds=np.column_stack([np.zeros(4 * size), np.append(room, np.full(2 * size, np.inf))]),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-9},
    )
    if not solution.success:
        raise RuntimeError(f"the repair's linear programme failed: {solution.message}")
    up, down = solution.x.reshape(2, 2, size).sum(axis=0)
    moved: Floats = target + (up - down) * _UNIT
    return moved


def _reference(calls: Calls) -> Floats:
    """Log-logistic prices about as wide as the market's, whose tails stay clear of zero."""
    vols = calls.targets.vol[np.isfinite(calls.targets.vol)]
    width = 0.55 * (np.median(vols) if len(vols) else 0.2) * np.sqrt(calls.terms.tau[calls.expiry])
    width /= 1 + width
    reference: Floats = np.exp(width * np.logaddexp(0, np.log(calls.k) / width)) - calls.k
    return reference


def _smoothed(calls: Calls) -> Floats:
    """For each smile, the stiffest least-squares spline that keeps within bid and ask."""
    call, vol = calls.call.copy(), calls.targets.vol[calls.row]
    # Without bid and ask, every price is taken to be as precise as the next.
    spread = calls.ask - calls.bid
    spread = np.where(spread > 0, spread, np.nanmax(np.append(spread, ROUNDING)))
    weight = calls.targets.vega[calls.row] / spread
    for nodes, tau in zip(calls.by_expiry(), calls.terms.tau, strict=True):
        nodes = nodes[weight[nodes] > 0]
        x, bid, ask = np.log(calls.k[nodes]), calls.bid[nodes], calls.ask[nodes]
        most = min(len(nodes) // 5, 12 if np.isfinite(ask).any() else 4)
        for pieces in range(1, most + 1):
            inner = np.interp(np.linspace(0, len(x) - 1, pieces + 1), np.arange(len(x)), x)
            knots = np.pad(inner, 4, mode="edge")
            fitted = scipy.interpolate.make_lsq_spline(x, vol[nodes], knots, k=4, w=weight[nodes])(
                x
            )
            value = black_price(1.0, calls.k[nodes], np.abs(fitted) * np.sqrt(tau), True)
            call[nodes] = np.fmin(np.fmax(value, bid), ask)
            if ((bid <= value) & (value <= ask)).all():
                break
    return call

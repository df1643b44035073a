"""American options under Black-Scholes: prices, and the volatilities that prices imply."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Floats, Indices, InputError
from sweepfarm.models._pricing.black import _non_negative, price_at_vol
from sweepfarm.models._pricing.dividends import Dividends
from sweepfarm.models._pricing.implied_vol import REASONS, vols_at_price
from sweepfarm.models._pricing.options import Options, broadcastable

_INVALID, _EXPIRED, _BELOW_BOUND, _NO_TIME_VALUE, _ABOVE_BOUND = range(1, len(REASONS))
# The boundary's nodes and quadrature points, and the stiffness up to which they are enough.
_USUAL, _USUAL_UP_TO = (8, 7, 32), 1.5
_FINE, _FINE_UP_TO = (20, 31, 128), 10.0
# The lattice's steps: when in a hurry, out of the money with cash dividends, and otherwise.
_ROUGH_STEPS, _FEW_STEPS, _MANY_STEPS = 27, 147, 300
# Beyond these values of σ√τ, a price is at its bound.
_LEAST_TOTAL_VOL, _MOST_TOTAL_VOL = 1e-12, 1e4
# A secant step this small, relative to the volatility, leaves a far smaller error.
_CONVERGED = 2e-5


def american_price(
    vol: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    spot: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    kind: ArrayLike = "call",
    dividends: ArrayLike | None = None,
) -> Floats:
    """The Black-Scholes price of an option that may be exercised at any time up to `tau` years.

    Cash dividends are escrowed: `vol` is that of spot − Σ cash × exp(−(rate − dividend) time),
    which is lognormal. So without early exercise the price is Black's on the forward.

    One exercise boundary is found as in Andersen, Lake and Offengenden (2016). Cash dividends,
    and the two boundaries of negative rates, are priced on a lattice.

    Parameters
    ----------
    vol
        The volatility, per √year.
    strike, tau, spot, rate, dividend, kind
        As in `Model.price`. They broadcast with `vol`. The rate and the yield may be negative.
    dividends
        Pairs of (years to the ex-date, cash per share in the spot's units), of which those with 0 <
        time ≤ tau count.

    Returns
    -------
    ndarray
        Prices in the units of the spot.

    Examples
    --------
    >>> from sweepfarm.models import american_price
    >>> print(f"{american_price(0.2, 40, 1.0, spot=36, rate=0.06, kind='put'):.3f}")
    4.487
    """
    terms = {"strike": strike, "tau": tau, "spot": spot, "rate": rate, "dividend": dividend}
    (vols, strikes, *_), _, shape = broadcastable({"vol": vol, **terms}, kind)
    vols = np.broadcast_to(_non_negative("vol", vols), shape).reshape(-1)
    strikes = np.broadcast_to(strikes, shape)
    options = Options.of(strikes, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
    cash = Dividends.of(dividends)
    escrow = cash.escrow(options)
    if (short := np.flatnonzero(escrow >= options.spot)).size:
        raise InputError(
            f"the dividends up to expiry are worth {escrow[short[0]]:g}, which leaves nothing of a "
            f"spot of {options.spot[short[0]]:g}. Give them as cash per share, in the spot's units."
        )
    return options.reshape(_Pricer(options, cash).price(vols, np.arange(len(options))))


def american_implied_vol(
    price: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    spot: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    kind: ArrayLike = "call",
    dividends: ArrayLike | None = None,
) -> Floats:
    """The volatility at which `american_price` gives `price`.

    Parameters
    ----------
    price
        The option's, in the units of the spot.
    strike, tau, spot, rate, dividend, kind, dividends
        As in `american_price`.

    Returns
    -------
    ndarray
        Volatility per √year. A quote that has none, such as one at its exercise value, gives NaN
        and does not disturb the others; `implied_vol_reason(..., exercise="american")` says why.
    """
    return invert_american(price, strike, tau, spot, rate, dividend, kind, dividends).vol[()]


@dataclass(frozen=True, eq=False)
class Inverted:
    """For each quote: its volatility, the European price at that, and an index into `REASONS`."""

    vol: Floats
    european: Floats
    reason: NDArray[np.uint8]


def invert_american(
    price: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    spot: ArrayLike,
    rate: ArrayLike,
    dividend: ArrayLike,
    kind: ArrayLike,
    dividends: ArrayLike | None,
    *,
    rough: bool = False,
) -> Inverted:
    """Invert American quotes, and price them as European ones.

    `rough` takes a coarse lattice, for whole chains with cash dividends. It is about ten times as
    fast, and good to about 0.05 points near or out of the money.
    """
    terms = {"strike": strike, "tau": tau, "spot": spot, "rate": rate, "dividend": dividend}
    numbers, calls, shape = broadcastable({"price": price, **terms}, kind)
    flat = [np.broadcast_to(each, shape).ravel() for each in numbers]
    prices, strikes, taus, spots, rates, yields = flat
    is_call = np.broadcast_to(calls, shape).ravel()
    options = Options(strikes, taus, spots, rates, yields, is_call, shape)
    cash = Dividends.of(dividends)
    with np.errstate(all="ignore"):
        valid = np.isfinite(sum(flat) + options.forward + options.discount) & (strikes > 0)
        valid &= (spots > cash.escrow(options)) & (options.forward * options.discount > 0)
    reason = np.where(valid, np.where(taus > 0, 0, _EXPIRED), _INVALID).astype(np.uint8)
    rows = np.flatnonzero(reason == 0)
    pricer = _Pricer(options.take(rows), cash, rough=rough)
    reason[rows] = pricer.reasons(prices[rows])
    vol, european = np.full((2, len(options)), np.nan)
    vol[rows] = pricer.solve(prices[rows], np.flatnonzero(reason[rows] == 0))
    reason[np.isnan(vol) & (reason == 0)] = _ABOVE_BOUND
    european[rows] = price_at_vol(pricer.european, np.nan_to_num(vol[rows]))
    european[reason > 0] = np.nan
    return Inverted(vol.reshape(shape), european.reshape(shape), reason.reshape(shape))


def rough_premium(
    vol: Floats,
    strike: Floats,
    tau: Floats,
    spot: Floats,
    rate: Floats,
    dividend: Floats,
    kind: ArrayLike,
    dividends: ArrayLike | None,
) -> Floats:
    """The American price less the European, on the coarse lattice. NaN where `vol` is."""
    rows, premium = np.flatnonzero(vol > 0), np.full(len(vol), np.nan)
    options = Options(strike, tau, spot, rate, dividend, np.asarray(kind) == "call", vol.shape)
    pricer = _Pricer(options.take(rows), Dividends.of(dividends), rough=True)
    american = pricer.price(vol[rows], np.arange(len(rows)))
    premium[rows] = american - price_at_vol(pricer.european, vol[rows])
    return premium


class _Pricer:
    """Options to be priced at one volatility after another, remembering their boundaries."""

    def __init__(self, options: Options, cash: Dividends, *, rough: bool = False) -> None:
        escrow = cash.escrow(options)
        self.cash, self.has_cash = cash, escrow > 0
        self.european = replace(options, spot=options.spot - escrow)
        # A call is a put with the spot and strike, and the rate and yield, exchanged.
        call, rate, carry = options.is_call, options.rate, options.dividend
        self.put_spot = np.where(call, options.strike, self.european.spot)
        self.put_strike = np.where(call, self.european.spot, options.strike)
        self.put_rate = np.where(call, carry, rate) * options.tau
        self.put_yield = np.where(call, rate, carry) * options.tau
        # The prices at zero and at infinite volatility.
        self.lower = cash.best_exercise(options, options.spot)
        self.shift = cash.best_exercise(options, escrow)
        asset = self.european.spot * np.exp(np.maximum(-carry * options.tau, 0.0))
        self.upper = self.shift + np.where(call, asset, 0.0)
        steps = np.where(self.has_cash & (self.lower == 0), _FEW_STEPS, _MANY_STEPS)
        self.steps = np.where(rough, _ROUGH_STEPS, steps)
        self.depths = np.zeros((len(options), _USUAL[0]))

    def price(self, vol: Floats, rows: Indices) -> Floats:
        """The prices of some of the options, each at its own volatility."""
        options = self.european.take(rows)
        total_vol = vol * np.sqrt(options.tau)
        european = price_at_vol(options, vol)
        price = european + self._premium(options, np.minimum(total_vol, _MOST_TOTAL_VOL), rows)
        return np.clip(price, np.maximum(european, self.lower[rows]), self.upper[rows])

    def _premium(self, options: Options, s: Floats, rows: Indices) -> Floats:
        """The early-exercise premium at s = σ√τ, or −∞ where the price is its lower bound."""
        from sweepfarm.models._pricing.american_boundary_kernels import (
            boundary_premiums,
            quadrature,
        )
        from sweepfarm.models._pricing.american_lattice_kernels import lattice_premiums

        r, q, has_cash = self.put_rate[rows], self.put_yield[rows], self.has_cash[rows]
        early = (has_cash | (r > 0) | (q < r)) & (s > _LEAST_TOTAL_VOL)
        premium = np.where(early, np.nan, 0.0)

        one_boundary = early & ~has_cash & (r > 0)
        # Large when the boundary settles in a small part of the life.
        stiffness = np.maximum(s, (abs(r) + abs(q)) / np.maximum(s, _LEAST_TOTAL_VOL))
        terms = np.column_stack([self.put_spot[rows] / self.put_strike[rows], r, q, s])
        if (usual := one_boundary & (stiffness <= _USUAL_UP_TO)).any():
            depths = self.depths[rows[usual]]
            premium[usual] = boundary_premiums(terms[usual], *quadrature(*_USUAL), depths)
            self.depths[rows[usual]] = depths
        if (fine := one_boundary & ~usual & (stiffness <= _FINE_UP_TO)).any():
            depths = np.zeros((fine.sum(), _FINE[0]))
            premium[fine] = boundary_premiums(terms[fine], *quadrature(*_FINE), depths)
        premium *= self.put_strike[rows]

        # The lattice takes all the rest, and any boundary that did not converge.
        if (left := np.isnan(premium)).any():
            tau, call = options.tau, options.is_call
            market = options.spot, options.strike, options.rate * tau, options.dividend * tau
            terms = np.column_stack([*market, s, tau, call, call * self.shift[rows]])[left]
            steps = self.steps[rows[left]]
            premium[left] = lattice_premiums(terms, self.cash.times, self.cash.amounts, steps)
        return premium

    def reasons(self, price: Floats) -> Indices:
        """0 for a price strictly between its bounds, or else its index into `REASONS`."""
        # In the money, the bound itself is known only to a few roundings.
        noise = np.where(self.lower > 0, 1e-15 * self.upper, 0.0)
        faults = [price < self.lower - noise, price <= self.lower + noise, price >= self.upper]
        return np.select(faults, [_BELOW_BOUND, _NO_TIME_VALUE, _ABOVE_BOUND])

    def solve(self, price: Floats, rows: Indices) -> Floats:
        """The volatilities of `rows`; NaN elsewhere, and where even the largest is too small.

        It is the secant method, kept inside a bracket, on the square root of the time value:
        where exercise at once stops being best, the time value grows as a square.
        """
        answer = np.full(price.size, np.nan)
        options = self.european.take(rows)
        most = _MOST_TOTAL_VOL / np.sqrt(options.tau)
        vol = vols_at_price(options, price[rows])
        vol = np.where(vol < most, vol, 1 / np.sqrt(options.tau))
        target = np.sqrt(price[rows] - self.lower[rows])
        low, high = np.zeros(rows.size), np.full(rows.size, np.inf)
        last_vol, last_root = np.full((2, rows.size), np.nan)
        count = 0
        while rows.size:
            value = self.price(vol, rows)
            root = np.sqrt(np.maximum(value - self.lower[rows], 0.0))
            low, high = np.where(root < target, vol, low), np.where(root < target, high, vol)
            with np.errstate(all="ignore"):
                slope = (root - last_root) / (vol - last_vol)
                if count == 0:
                    slope = _european_vega(self.european.take(rows), vol) / (2 * root)
                new = np.where(root == target, vol, vol + (target - root) / slope)
            # Bisect now and then if the secant dawdles, so that the loop must end.
            sound = (root > 0) & (new >= low) & (new <= high) & (count < 12 or count % 2 == 0)
            sound &= (new > vol / 4) & (new < 4 * vol)
            new = np.where(sound, new, np.minimum((low + high) / 2, 4 * vol))
            done = abs(new - vol) <= np.where(sound, _CONVERGED, _CONVERGED**2) * vol
            done |= high < most * (_LEAST_TOTAL_VOL / _MOST_TOTAL_VOL)
            answer[rows[done]] = new[done]
            last_vol, last_root = np.where(root > 0, (vol, root), (last_vol, last_root))
            going = ~done & (low < most)
            state = np.array([new, target, low, high, most, last_vol, last_root])[:, going]
            vol, target, low, high, most, last_vol, last_root = state
            rows, count = rows[going], count + 1
        return answer


def _european_vega(options: Options, vol: Floats) -> Floats:
    s = vol * np.sqrt(options.tau)
    density = np.exp(-0.5 * (options.log_moneyness / s + s / 2) ** 2)
    vega: Floats = options.discount * options.strike * density * np.sqrt(options.tau / (2 * np.pi))
    return vega

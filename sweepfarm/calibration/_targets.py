"""One day's quotes as the arrays that a fit aims at."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Flags, Floats, Indices, InputError, unknown_name
from sweepfarm.calibration._tables import Quotes, check_table, days_of
from sweepfarm.models import Options, _internal as model_tools

WEIGHTINGS = ("spread", "vega")
_LEAST_SHARE = 0.1  # of the median spread or vega: no one quote may outweigh a hundred others


@dataclass(frozen=True, eq=False)
class Targets:
    """Options with their market prices and implied volatilities (NaN if none), and weights."""

    options: Options
    price: Floats
    vol: Floats
    weight: Floats
    _per_vol: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, quotes: Quotes, weights: ArrayLike | str | None = None, loss: str = "vol"
    ) -> "Targets":
        """Read a DataFrame, or a mapping from column names to arrays.

        The `WEIGHTINGS` depend on the `loss`. A column of the same name comes before them.
        """
        check_table(quotes)
        options = Options.of(
            quotes["strike"],
            quotes["tau"],
            spot=quotes["spot"],
            rate=quotes.get("rate", 0.0),
            dividend=quotes.get("dividend", 0.0),
            kind=quotes["kind"],
        )
        if not len(options):
            raise InputError(
                "there are no quotes to fit. See what prepare_quotes dropped, and why."
            )
        price = per_quote("price", quotes["price"], options)
        if "date" in quotes and (count := len(days_of(quotes)[0])) > 1:
            raise InputError(
                f"the quotes span {count} dates, and this takes one. Loop over "
                "quotes.groupby('date'). Only calibrate takes a `window` of days."
            )
        vol = vols_of_time_values(options, price - options.intrinsic)
        vol[~((vol > 0) & (options.tau > 0))] = np.nan
        if isinstance(weights, str) and weights in WEIGHTINGS and weights not in quotes:
            plain = cls(options, price, vol, np.ones(len(price)))
            return replace(plain, weight=_named_weights(quotes, weights, plain, loss))
        return cls(options, price, vol, _weights(quotes, weights, options))

    def __len__(self) -> int:
        return len(self.price)

    def take(self, rows: Indices | Flags) -> "Targets":
        return Targets(self.options.take(rows), self.price[rows], self.vol[rows], self.weight[rows])

    @cached_property
    def root_tau(self) -> Floats:
        return np.sqrt(self.options.tau)

    @cached_property
    def level(self) -> float:
        """The mean implied volatility."""
        vols = self.vol[np.isfinite(self.vol)]
        return float(vols.mean()) if len(vols) else math.nan

    @cached_property
    def price_unit(self) -> Floats:
        """D√(FK), in which the kernels measure prices."""
        return _price_unit(self.options)

    @cached_property
    def normalised(self) -> Floats:
        """The market's time values, in `price_unit`."""
        return (self.price - self.options.intrinsic) / self.price_unit

    @cached_property
    def vega(self) -> Floats:
        """Black-Scholes vega at the market's volatility."""
        variance = self.vol**2 * self.options.tau
        exponent = self.options.log_moneyness**2 / (2 * variance) + variance / 8
        return self.price_unit * np.exp(-exponent) * np.sqrt(self.options.tau / (2 * np.pi))

    def per_price(self, loss: str) -> Floats:
        """The unweighted residual that an error of 1 in each price causes; NaN if infinite."""
        unit = {"price": np.ones(len(self)), "relative": self.price}.get(loss)
        unit = self.vega if unit is None else unit
        return 1 / np.where(unit > 1e-150, unit, np.nan)

    def per_vol(self, loss: str) -> float:
        """The typical weighted residual that an error of 1 in volatility would cause."""
        if loss not in self._per_vol:
            vega = 1.0 if loss == "vol" else np.nan_to_num(self.vega)
            factor = np.sqrt(self.weight) / (self.price if loss == "relative" else 1.0)
            self._per_vol[loss] = float(np.sqrt(np.mean((factor * vega) ** 2)))
        return self._per_vol[loss]


def bids_and_asks(quotes: Quotes, options: Options) -> tuple[Floats, Floats]:
    """NaN for a quote that lacks either, or whose bid is above its ask."""
    if "bid" not in quotes or "ask" not in quotes:
        return np.full(len(options), np.nan), np.full(len(options), np.nan)
    bid, ask = (per_quote(side, quotes[side], options) for side in ("bid", "ask"))
    is_quoted = (bid <= ask) & (ask > 0)
    return np.where(is_quoted, bid, np.nan), np.where(is_quoted, ask, np.nan)


def vols_of_time_values(options: Options, time_value: Floats) -> Floats:
    """Implied volatilities, which are 0 where there is no time value."""
    total_vol = np.empty(len(options))
    model_tools.normalised_vol(options.log_moneyness, time_value / _price_unit(options), total_vol)
    with np.errstate(divide="ignore", invalid="ignore"):
        return total_vol / np.sqrt(options.tau)


def _price_unit(options: Options) -> Floats:
    return options.discount * np.sqrt(options.forward * options.strike)


def per_quote(label: str, values: ArrayLike, options: Options) -> Floats:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must hold numbers: {error}.") from None
    if array.shape != options.shape:
        raise InputError(
            f"{label} must hold one number for each of the {len(options)} quotes, not {array.size}."
        )
    return array.ravel()


def _named_weights(quotes: Quotes, name: str, plain: Targets, loss: str) -> Floats:
    """They average 1. A quote with no spread, or no vega, counts as little as any other does."""
    if name == "spread":
        bid, ask = bids_and_asks(quotes, plain.options)
        size = (ask - bid) * plain.per_price(loss)
    else:
        size = plain.vega if loss == "vol" else plain.vega * plain.per_price(loss)
    if not (size > 0).any():
        lack = "a bid below an ask" if name == "spread" else "an implied volatility"
        raise InputError(f"weights by {name} need quotes with {lack}, and these have none.")
    if name == "vega" and loss == "vol":
        weight = size
    else:
        weight = np.maximum(size, _LEAST_SHARE * np.median(size[size > 0])) ** -2
    weight = np.where(np.isnan(weight), np.nanmin(weight), weight)
    normalised: Floats = weight / weight.mean()
    return normalised


def _weights(quotes: Quotes, weights: ArrayLike | str | None, options: Options) -> Floats:
    if weights is None:
        return np.ones(len(options))
    if isinstance(weights, str):
        if weights not in quotes:
            raise unknown_name("column for weights", weights, {*map(str, quotes), *WEIGHTINGS})
        weights = quotes[weights]
    array = per_quote("weights", np.asarray(weights), options)
    if not (np.isfinite(array).all() and array.min() >= 0 and array.max() > 0):
        raise InputError("weights must be finite and not negative, and not all zero.")
    return array

"""One day's quotes as the arrays that a fit aims at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Flags, Floats, Indices, InputError, unknown_name
from sweepfarm.calibration._tables import Quotes
from sweepfarm.models import Options, _internal as model_tools

_REQUIRED = ("strike", "tau", "kind", "price", "spot")


@dataclass(frozen=True, eq=False)
class Targets:
    """Options with their market prices and implied volatilities (NaN if none), and weights."""

    options: Options
    price: Floats
    vol: Floats
    weight: Floats

    @classmethod
    def of(cls, quotes: Quotes, weights: ArrayLike | str | None = None) -> "Targets":
        """Read a DataFrame, or a mapping from column names to arrays."""
        _check_table(quotes)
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
        vol = vols_of_time_values(options, price - options.intrinsic)
        vol[~((vol > 0) & (options.tau > 0))] = np.nan
        return cls(options, price, vol, _weights(quotes, weights, options))

    def __len__(self) -> int:
        return len(self.price)

    def take(self, rows: Indices | Flags) -> "Targets":
        return Targets(self.options.take(rows), self.price[rows], self.vol[rows], self.weight[rows])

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


def vols_of_time_values(options: Options, time_value: Floats) -> Floats:
    """Implied volatilities, which are 0 where there is no time value."""
    total_vol = np.empty(len(options))
    model_tools.normalised_vol(options.log_moneyness, time_value / _price_unit(options), total_vol)
    with np.errstate(divide="ignore", invalid="ignore"):
        return total_vol / np.sqrt(options.tau)


def _price_unit(options: Options) -> Floats:
    return options.discount * np.sqrt(options.forward * options.strike)


def _check_table(quotes: Quotes) -> None:
    if not hasattr(quotes, "keys"):
        raise InputError(
            f"quotes must be a table of one day's quotes, not a {type(quotes).__name__}. "
            "Read files with sweepfarm.market.read_quotes and prepare_quotes."
        )
    if missing := [name for name in _REQUIRED if name not in quotes]:
        raise InputError(
            f"the quotes lack the columns {', '.join(missing)}. "
            "Pass them through sweepfarm.market.prepare_quotes first."
        )
    if "date" in quotes:
        dates = np.asarray(quotes["date"]).ravel()
        if (dates != dates[:1]).any() and (count := len(set(map(str, dates)))) > 1:
            raise InputError(
                f"the quotes span {count} dates, and a calibration takes one. Loop over "
                "quotes.groupby('date'), or drop the date column to pool them on purpose."
            )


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


def _weights(quotes: Quotes, weights: ArrayLike | str | None, options: Options) -> Floats:
    if weights is None:
        return np.ones(len(options))
    if isinstance(weights, str):
        if weights not in quotes:
            raise unknown_name("column for weights", weights, map(str, quotes.keys()))
        weights = quotes[weights]
    array = per_quote("weights", np.asarray(weights), options)
    if not (np.isfinite(array).all() and array.min() >= 0 and array.max() > 0):
        raise InputError("weights must be finite and not negative, and not all zero.")
    return array

"""A later day's prices and hedges, from a model fitted earlier."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import Floats, Indices, InputError, unknown_name
from sweepfarm.calibration._evaluation.held_surface import HeldSurface
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import Targets, vols_of_time_values
from sweepfarm.models import Model, Options

VARIANCES = ("held", "expected")
_BUMP = 1e-4
_YEAR = 252


@dataclass(frozen=True, eq=False, repr=False)
class OutOfSample:
    """A later day's prices and hedges. The arrays follow the rows of its quotes.

    Attributes
    ----------
    days_ahead
        The weekdays since the fit.
    market_price, model_price
        In the units of the quotes.
    market_vol, model_vol
        Their implied volatilities. The model's is 0 for a price at or under the no-arbitrage bound.
    delta, hedge_error
        The hedge set on the earlier day, in forwards to the option's expiry, and what the hedged
        option then gained, in price. Both are NaN where that day had no quote of the same expiry
        and strike.
    """

    days_ahead: int
    market_price: Floats
    model_price: Floats
    market_vol: Floats
    model_vol: Floats
    delta: Floats
    hedge_error: Floats

    def __repr__(self) -> str:
        error = np.mean(np.abs(self.model_price - self.market_price))
        return (
            f"{len(self.market_price):,} quotes priced {self.days_ahead} weekdays ahead, with a "
            f"mean absolute error of {error:.4g}; {np.sum(~np.isnan(self.delta)):,} hedged"
        )


def price_out_of_sample(
    model: Model | Surface,
    earlier: Quotes,
    later: Quotes,
    *,
    variance: str = "held",
    physical: Model | None = None,
) -> OutOfSample:
    """Price the quotes of the `later` day with a model fitted on the `earlier`, and hedge them.

    The later day's spot, rates and dividends are used, and no parameter changes.

    Parameters
    ----------
    model
        A model, such as `fit.model`, or a surface. A GARCH model prices by Black-Scholes at its
        mean variance over each option's life. A surface keeps its volatility at each strike/forward
        and time to expiry, whatever `variance` is.
    earlier, later
        Each is one day of prepared quotes.
    variance
        "held" keeps the model's state. "expected" moves it to its forecast given the return, by its
        `expected_after`, which also makes the hedge the minimum-variance one.
    physical
        The parameters under which the state moves; by default the model's own.

    Returns
    -------
    OutOfSample
        The later quotes' prices and volatilities, and the hedges' errors.
    """
    if variance not in VARIANCES:
        raise unknown_name("variance", variance, VARIANCES)
    model = HeldSurface(model) if isinstance(model, Surface) else model
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a model, such as fit.model, or a surface; not a {type(model).__name__}."
        )
    before, after = Targets.of(earlier), Targets.of(later)
    first, last = _day("earlier", earlier), _day("later", later)
    if not first < last:
        raise InputError(f"the later quotes are of {last}, which is not after {first}.")
    days = int(np.busday_count(first, last))
    years = float((last - first).astype(int)) / 365

    if variance == "expected" and type(model).expected_after is not Model.expected_after:
        model._warn_if_inherited("expected_after")

    def prices(options: Options, log_return: float, elapsed: float) -> Floats:
        if variance == "held":
            return model._forecast_prices(options)
        moved = model.expected_after(log_return, elapsed, physical or model)
        return moved._forecast_prices(options)

    options = after.options
    log_return = math.log(options.spot.mean() / before.options.spot.mean())
    price = prices(options, log_return, days / _YEAR)
    vol = vols_of_time_values(options, np.maximum(price - options.intrinsic, 0.0))

    delta, gain = np.full((2, len(after)), np.nan)
    rows, partners = _same_contracts(earlier, later)
    if len(rows):
        quoted = before.options.take(partners)
        held = replace(quoted, is_call=options.is_call[rows])
        # A strike that the price has crossed is quoted as the other kind; parity converts it.
        cost = before.price[partners] - quoted.intrinsic + held.intrinsic
        up, down = (
            prices(replace(held, spot=held.spot * math.exp(bump)), bump, 0.0)
            for bump in (_BUMP, -_BUMP)
        )
        delta[rows] = (up - down) / (2 * _BUMP * held.forward)
        gain[rows] = after.price[rows] - cost * np.exp(held.rate * years)
        gain[rows] -= delta[rows] * (options.forward[rows] - held.forward)
    return OutOfSample(days, after.price, price, after.vol, vol, delta, gain)


def _day(label: str, quotes: Quotes) -> np.datetime64:
    if "date" not in quotes or "expiry" not in quotes:
        raise InputError(f"the {label} quotes need date and expiry, as prepare_quotes gives.")
    day: np.datetime64 = np.ravel(quotes["date"])[:1].astype("M8[D]")[0]
    return day


def _same_contracts(earlier: Quotes, later: Quotes) -> tuple[Indices, Indices]:
    """Later rows, and for each the earlier row of its expiry and strike; of its kind if quoted."""

    def contracts(quotes: Quotes) -> list[tuple[object, ...]]:
        expiry = np.asarray(quotes["expiry"]).astype("M8[D]")
        columns = np.broadcast_arrays(expiry, quotes["strike"], np.asarray(quotes["kind"]))
        return list(zip(*(each.tolist() for each in columns), strict=True))

    exact = {key: row for row, key in enumerate(contracts(earlier))}
    either = {key[:2]: row for key, row in exact.items()}
    found = np.array([exact.get(key, either.get(key[:2], -1)) for key in contracts(later)])
    return np.flatnonzero(found >= 0), found[found >= 0]

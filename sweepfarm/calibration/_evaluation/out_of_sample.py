"""A later day's prices and hedges, from a model fitted earlier."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweepfarm._core import Floats, InputError, unknown_name
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Model, Options
from sweepfarm.models._internal import GarchFamily, SquareRootVariance, price_at_vol

VARIANCES = ("held", "expected")
_BUMP = 1e-4
_YEAR = 252


@dataclass(frozen=True, eq=False, repr=False)
class OutOfSample:
    """The arrays follow the rows of the later quotes.

    `model_vol` is 0 for a price at or under the no-arbitrage bound. `delta` is the hedge set on
    the earlier day, in forwards to the option's expiry, and `hedge_error` what the hedged option
    then gained. Both are NaN where that day had no quote of the same expiry and strike.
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
    model: Model,
    earlier: Any,
    later: Any,
    *,
    variance: str = "held",
    physical: Model | None = None,
) -> OutOfSample:
    """Price the quotes of the `later` day with a model fitted on the `earlier`, and hedge them.

    Both are one day of prepared quotes. The later day's spot, rates and dividends are used, and no
    parameter changes. With `variance="expected"`, the v0 of Heston or Bates moves to its forecast
    given the return, θ + (v0 − θ)exp(−κt) + ρξ × return, which also makes the hedge the
    minimum-variance one; κ and θ are those of `physical` if it is given. A GARCH model prices by
    Black-Scholes at its mean variance over each option's life.
    """
    if variance not in VARIANCES:
        raise unknown_name("variance", variance, VARIANCES)
    if not isinstance(model, Model):
        raise InputError(f"model must be a model, such as fit.model, not a {type(model).__name__}.")
    before, after = Targets.of(earlier), Targets.of(later)
    first, last = _day("earlier", earlier), _day("later", later)
    if not first < last:
        raise InputError(f"the later quotes are of {last}, which is not after {first}.")
    days = int(np.busday_count(first, last))
    years = float((last - first).astype(int)) / 365

    def moved(log_return: float, elapsed: float) -> Model:
        if variance == "held" or not isinstance(model, SquareRootVariance):
            return model
        drift = physical if isinstance(physical, SquareRootVariance) else model
        kept = math.exp(-drift.kappa * elapsed)
        # Shocks early in the period have partly decayed by its end.
        news = model.rho * model.xi * log_return * (1 + kept) / 2
        return replace(model, v0=max(drift.theta + (model.v0 - drift.theta) * kept + news, 0.0))

    options = after.options
    log_return = math.log(options.spot.mean() / before.options.spot.mean())
    price = _prices(moved(log_return, days / _YEAR), options)

    delta, gain = np.full((2, len(after)), np.nan)
    rows, partners = _same_contracts(earlier, later)
    if len(rows):
        quoted = before.options.take(partners)
        held = replace(quoted, is_call=options.is_call[rows])
        # A strike that the price has crossed is quoted as the other kind; parity converts it.
        cost = before.price[partners] - quoted.intrinsic + held.intrinsic
        up, down = (
            _prices(moved(bump, 0.0), replace(held, spot=held.spot * math.exp(bump)))
            for bump in (_BUMP, -_BUMP)
        )
        delta[rows] = (up - down) / (2 * _BUMP * held.forward)
        gain[rows] = after.price[rows] - cost * np.exp(held.rate * years)
        gain[rows] -= delta[rows] * (options.forward[rows] - held.forward)
    return OutOfSample(days, after.price, price, after.vol, _vols(after, price), delta, gain)


def _day(label: str, quotes: Any) -> Any:
    if "date" not in quotes or "expiry" not in quotes:
        raise InputError(f"the {label} quotes need date and expiry, as prepare_quotes gives.")
    return np.ravel(quotes["date"])[:1].astype("M8[D]")[0]


def _prices(model: Model, options: Options) -> Floats:
    if not isinstance(model, GarchFamily):
        return model.price_options(options)
    periods = np.maximum(np.rint(options.tau / model.period), 1)
    return price_at_vol(options, np.sqrt(model.average_variance(periods) / model.period))


def _vols(targets: Targets, price: Floats) -> Floats:
    from sweepfarm.models._internal import normalised_vol

    options, total = targets.options, np.empty(len(price))
    time_value = np.maximum(price - options.intrinsic, 0.0) / targets.price_unit
    normalised_vol(options.log_moneyness, time_value, total)
    return total / np.sqrt(options.tau)


def _same_contracts(earlier: Any, later: Any) -> tuple[Any, Any]:
    """Later rows, and for each the earlier row of its expiry and strike; of its kind if quoted."""

    def contracts(quotes: Any) -> list[tuple[Any, ...]]:
        expiry = np.asarray(quotes["expiry"]).astype("M8[D]")
        columns = np.broadcast_arrays(expiry, quotes["strike"], np.asarray(quotes["kind"]))
        return list(zip(*(each.tolist() for each in columns), strict=True))

    exact = {key: row for row, key in enumerate(contracts(earlier))}
    either = {key[:2]: row for key, row in exact.items()}
    found = np.array([exact.get(key, either.get(key[:2], -1)) for key in contracts(later)])
    return np.flatnonzero(found >= 0), found[found >= 0]

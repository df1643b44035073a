"""Black's formula: on the forward, on options, and for futures on two clocks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError
from sweepfarm.models._pricing.implied_vol import implied_vol
from sweepfarm.models._pricing.options import Options


def black_price(
    forward: ArrayLike, strike: ArrayLike, total_vol: ArrayLike, is_call: ArrayLike
) -> Floats:
    """Black's undiscounted price, with total_vol = σ√τ. It broadcasts, and checks nothing."""
    from sweepfarm.models._pricing.black_kernels import normalised_price

    ratio = np.divide(forward, strike)
    x, s = np.empty((2, 1, *np.broadcast(ratio, total_vol).shape))
    x[...], s[...] = np.log(ratio), total_vol
    normalised = np.empty(x.shape[1:])
    normalised_price(x.reshape(-1), s.reshape(-1), normalised.reshape(-1))
    gap = np.subtract(forward, strike)
    time_value = normalised * np.sqrt(np.multiply(forward, strike))
    price = time_value + np.maximum(np.where(is_call, gap, -gap), 0.0)
    capped: Floats = np.minimum(price, np.where(is_call, forward, strike))
    return capped


def price_at_vol(options: Options, vol: ArrayLike) -> Floats:
    """Black-Scholes prices, at one volatility or at one for each option."""
    total_vol = np.multiply(vol, np.sqrt(options.tau))
    return options.discount * black_price(
        options.forward, options.strike, total_vol, options.is_call
    )


@dataclass(frozen=True)
class Greeks:
    """Derivatives of a price, per unit of each input.

    Attributes
    ----------
    delta, gamma
        The first and the second in the spot.
    vega
        In the current volatility: a hundredth of it is the change for one volatility point.
    theta
        In calendar time: minus the derivative in `tau`, per year.
    rho
        In the interest rate.
    """

    delta: Floats
    gamma: Floats
    vega: Floats
    theta: Floats
    rho: Floats


def black76_price(
    sigma: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    futures: ArrayLike,
    rate: ArrayLike = 0.0,
    trading_tau: ArrayLike | None = None,
    kind: ArrayLike = "call",
) -> Floats:
    """Black's (1976) price of an option on a futures price, on two clocks.

    This is as in Fiorentini, León and Rubio (2000), section 2.2. All arguments broadcast.

    Parameters
    ----------
    sigma
        The volatility, per √year of `trading_tau`.
    strike, futures
        The strike and the futures price, in the same units.
    tau, rate
        The years over which interest accrues (calendar days/365), and its continuous rate.
    trading_tau
        The years over which variance accrues (trading days/252); by default `tau`.
    kind
        "call" or "put".

    Returns
    -------
    ndarray
        Prices in the units of the futures price.
    """
    variance_time = _non_negative("trading_tau", tau if trading_tau is None else trading_tau)
    total_vol = _non_negative("sigma", sigma) * np.sqrt(variance_time)
    strikes = np.add(strike, np.zeros_like(total_vol))
    options = Options.of(strikes, tau, spot=futures, rate=rate, dividend=rate, kind=kind)
    total_vol = np.broadcast_to(total_vol, options.shape).reshape(-1)
    price = black_price(options.spot, options.strike, total_vol, options.is_call)
    return options.reshape(options.discount * price)


def black76_implied_vol(
    price: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    futures: ArrayLike,
    rate: ArrayLike = 0.0,
    trading_tau: ArrayLike | None = None,
    kind: ArrayLike = "call",
) -> Floats:
    """The volatility at which `black76_price` gives `price`.

    Parameters
    ----------
    price
        The option's, in the units of the futures price.
    strike, tau, futures, rate, trading_tau, kind
        As in `black76_price`.

    Returns
    -------
    ndarray
        Volatility per √year of `trading_tau`, or NaN if there is none.
    """
    undiscounted = np.multiply(price, np.exp(np.multiply(rate, tau)))
    variance_time = tau if trading_tau is None else trading_tau
    return implied_vol(undiscounted, strike, variance_time, spot=futures, kind=kind)


def _non_negative(name: str, value: ArrayLike) -> Floats:
    array = np.asarray(value, dtype=np.float64)
    if not np.all((array >= 0) & (array < np.inf)):
        raise InputError(f"{name} must be finite and not negative, but holds {array.min():g}.")
    return array

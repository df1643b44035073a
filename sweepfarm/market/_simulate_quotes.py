"""A simulated option market whose true parameters are known."""

import dataclasses
import datetime as dt
import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, check_size, show_count
from sweepfarm.market._checks import SIMULATED
from sweepfarm.market._report import file_report
from sweepfarm.models import Heston
from sweepfarm.models._internal import black_price

_DAY = 1 / 252
_VOL_OF_LOG_VARIANCE = 1.5
_DEVIATIONS = (-2.5, 1.75)
_NUMBERS_A_QUOTE = 40  # Held at once.


def simulate_quotes(
    days: int = 252,
    *,
    seed: int = 0,
    model: Heston | None = None,
    start: str | dt.date = "2023-01-02",
    expiries: Sequence[int] = (14, 28, 63, 91, 182, 364),
    strikes: int = 15,
    noise: float = 0.001,
    spread: float = 0.004,
    spot: float = 100.0,
    rate: float = 0.03,
    dividend: float = 0.01,
) -> pd.DataFrame:
    """Simulate daily option chains, in the form that `read_quotes` returns.

    Each day's calls and puts are priced by `model` at that day's variance v0, whose logarithm
    reverts to ln θ at the speed κ and moves against the spot with the correlation ρ. The rate and
    dividend yield are left for put-call parity to find. A longer run begins with the shorter one.

    Parameters
    ----------
    days
        The number of business days.
    seed
        Of the path and of the quotes' errors.
    model
        The first day's parameters; by default v0 0.04, κ 2, θ 0.05, ξ 0.6 and ρ −0.7.
    start
        The first day.
    expiries, strikes
        Calendar days to each expiry, and the number of strikes in each.
    noise, spread
        The standard deviation of a quote's error, and its bid-ask spread, in implied volatility.
    spot
        The underlying's price on the first day.
    rate, dividend
        The interest rate and the dividend yield, per year and continuously compounded.

    Returns
    -------
    DataFrame
        Quotes on the underlying "SIMULATED", with the true parameters in true_v0, true_kappa and so
        on.

    Examples
    --------
    >>> from sweepfarm.market import simulate_quotes
    >>> len(simulate_quotes(days=2, expiries=[30, 90], strikes=5))  # Calls and puts.
    40
    """
    for name, count in (("days", days), ("strikes", strikes), *(("expiries", e) for e in expiries)):
        if not isinstance(count, numbers.Integral) or count < 1:
            raise InputError(f"{name} takes positive whole numbers, not {count!r}")
    if not (len(expiries) and noise >= 0 and spread >= 0):
        raise InputError("there must be an expiry, and noise and spread cannot be negative")
    rows = int(days) * len(set(expiries)) * 2 * int(strikes)
    check_size(
        f"{show_count(rows)} quotes",
        "Simulate fewer days, expiries or strikes.",
        numbers=_NUMBERS_A_QUOTE * rows,
    )
    model = model or Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)
    if not (isinstance(model, Heston) and model.v0 > 0 and model.theta > 0):
        raise InputError(f"model must be a Heston with positive v0 and theta, not {model!r}")
    rng = np.random.default_rng(seed)
    lives = np.repeat(sorted(set(expiries)), 2 * strikes)
    tau, is_call = lives / 365, np.arange(len(lives)) % 2 == 0
    kind = np.where(is_call, "call", "put")
    deviations = np.tile(np.repeat(np.linspace(*_DEVIATIONS, strikes), 2), len(set(expiries)))
    chains = []
    for date in np.busday_offset(np.datetime64(start, "D"), np.arange(days), roll="forward"):
        forward = spot * np.exp((rate - dividend) * tau)
        width = np.sqrt((model.v0 + model.theta) / 2 * tau)
        strike = np.round(forward * np.exp(deviations * width), 4 - int(np.log10(spot)))
        terms = {"spot": spot, "rate": rate, "dividend": dividend}
        true = model.price(strike, tau, kind=kind, **terms)
        vol = np.nan_to_num(model.implied_vol(strike, tau, **terms))
        quoted = np.abs(vol + noise * rng.standard_normal(len(tau)))
        exact, middle, lower = (
            np.exp(-rate * tau) * black_price(forward, strike, one * np.sqrt(tau), is_call)
            for one in (vol, quoted, np.maximum(quoted - spread / 2, quoted / 2))
        )
        price, half = true + (middle - exact), middle - lower
        chain = {
            "date": date.astype("M8[us]"),
            "expiry": (date + lives).astype("M8[us]"),
            "strike": strike,
            "kind": kind,
            "price": price,
            "bid": price - half,
            "ask": price + half,
            "spot": float(spot),
            "underlying": SIMULATED,
            **{f"true_{name}": value for name, value in model.parameters.items()},
        }
        chains.append({name: np.broadcast_to(cells, len(tau)) for name, cells in chain.items()})
        spot, model = _next_day(spot, model, rate - dividend, rng)
    quotes = pd.DataFrame({name: np.concatenate([one[name] for one in chains]) for name in chain})
    quotes.attrs["report"] = report = file_report([])
    report.update(rows=len(quotes), kept=len(quotes), notes=["The quotes are simulated."])
    return quotes


def _next_day(
    spot: float, model: Heston, drift: float, rng: np.random.Generator
) -> tuple[float, Heston]:
    shock, own = rng.standard_normal(2) * np.sqrt(_DAY)
    spot *= np.exp((drift - model.v0 / 2) * _DAY + np.sqrt(model.v0) * shock)
    step = _VOL_OF_LOG_VARIANCE * (model.rho * shock + np.sqrt(1 - model.rho**2) * own)
    excess = np.log(model.v0 / model.theta) * np.exp(-model.kappa * _DAY) + step
    return spot, dataclasses.replace(model, v0=float(model.theta * np.exp(excess)))

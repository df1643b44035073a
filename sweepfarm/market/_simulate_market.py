"""A simulated thin market: a price history and option quotes that come from one Heston path."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import (
    FINITE,
    POSITIVE,
    InputError,
    check_size,
    show_count,
    unknown_name,
    whole_number,
)
from sweepfarm.market._report import Stamps
from sweepfarm.models import Heston, Options, simulate_paths
from sweepfarm.models._internal import price_at_vol

# Fiorentini, León and Rubio (2000, table 2, column 3), but with an equity index's correlation.
_IBEX = {"kappa": 51.4, "theta": 0.01421, "xi": 0.722, "rho": -0.5}
_YEAR, _SUBSTEPS, _OPENING_HOUR, _MOST_HOURS = 252, 4, 11, 12
_SHORTEST_LIFE = 5  # trading days
_STRIKE_TICK = 0.005  # of the first day's price
_DEVIATIONS = 3.5  # from the lowest strike to the highest
_NUMBERS_A_PRICE, _NUMBERS_A_QUOTE = 10, 50  # held at once


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedMarket:
    """Hourly `prices`, as `read_prices` gives, and `quotes`, as `prepare_quotes` does."""

    prices: pd.Series
    quotes: pd.DataFrame

    def __repr__(self) -> str:
        days = self.quotes["date"].nunique()
        return (
            f"SimulatedMarket({len(self.prices):,} prices, and {len(self.quotes):,} calls on the "
            f"last {days:,} days)"
        )


def simulate_market(
    days: int = 80,
    *,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    risk_premium: float = -15.0,
    history_days: int = 490,
    hours_per_day: int = 5,
    expiries: int = 2,
    strikes: int = 5,
    noise: float = 0.002,
    spread: float = 0.015,
    spot: float = 3700.0,
    rate: float = 0.08,
    drift: float = 0.08,
    start: str | dt.date = "1996-01-03",
) -> SimulatedMarket:
    """Simulate hourly prices and each close's calls, from one path of Heston's model.

    Calls are priced at the path's own variance. A year is 252 trading days. A longer run begins
    with the shorter one.

    Parameters
    ----------
    days
        The trading days that have quotes.
    seed
        Of the path and of the quotes' errors.
    parameters
        The physical `kappa`, `theta`, `xi` and `rho`: 51.4, 0.01421, 0.722 and −0.5 unless given.
    risk_premium
        λ, per year, as in `Heston.risk_neutral`.
    history_days
        The trading days of prices before the first quotes.
    hours_per_day
        The length of a session, at most 12.
    expiries
        How many third Fridays are quoted, of those that are a week or more away.
    strikes
        How many each expiry has, from a fixed grid.
    noise, spread
        The standard deviation of a quote's error, and its bid-ask spread, in implied volatility.
    spot, start
        The first quoted day's opening price, and its date.
    rate, drift
        The interest rate and the price's drift, per year.

    Returns
    -------
    SimulatedMarket
        Hourly `prices`, as `read_prices` gives, and `quotes`, as `prepare_quotes` does. The truth
        is in the columns `true_v0`, `true_risk_premium`, `true_kappa` and so on.
    """
    days, history = whole_number("days", days, 1), whole_number("history_days", history_days, 0)
    expiries, strikes = whole_number("expiries", expiries, 1), whole_number("strikes", strikes, 1)
    if (hours := whole_number("hours_per_day", hours_per_day, 1)) > _MOST_HOURS:
        raise InputError(f"hours_per_day can be at most {_MOST_HOURS}, not {hours}.")
    if FINITE.check("noise", noise) < 0 or FINITE.check("spread", spread) < 0:
        raise InputError(f"noise and spread cannot be negative, but are {noise} and {spread}.")
    stamped, quoted = (history + days) * (hours + 1), days * expiries * strikes
    check_size(
        f"{show_count(stamped)} prices and {show_count(quoted)} quotes",
        "Simulate fewer days, expiries or strikes.",
        numbers=_NUMBERS_A_PRICE * stamped + _NUMBERS_A_QUOTE * quoted,
    )
    physical, spot = _physical(parameters), POSITIVE.check("spot", spot)
    pricing = physical.risk_neutral(FINITE.check("risk_premium", risk_premium))
    dates = _weekdays(start, history, days)
    path_rng, quote_rng = np.random.default_rng(whole_number("seed", seed, least=0)).spawn(2)
    times = np.arange(len(dates) * hours + 1) / (_YEAR * hours)
    path = simulate_paths(physical, times, seed=path_rng, drift=drift, substeps=_SUBSTEPS)
    price = spot * np.exp(path.log_price[0] - path.log_price[0, history * hours])

    # Each session opens at the last close, so no variance is lost overnight.
    day, hour = np.divmod(np.arange(len(dates) * (hours + 1)), hours + 1)
    stamps = dates[day].astype("M8[ns]") + (_OPENING_HOUR + hour).astype("m8[h]")
    index = pd.DatetimeIndex(stamps, name="date")
    prices = pd.Series(price[day * hours + hour], index=index, name="simulated")

    tick, chains = float(f"{_STRIKE_TICK * spot:.1g}"), []
    for close, date in enumerate(dates[history:], start=history + 1):
        model = replace(pricing, v0=float(path.variance[0, close * hours]))
        closing = float(price[close * hours])
        expiry = np.repeat(_third_fridays(date, expiries), strikes)
        tau = np.busday_count(date, expiry) / _YEAR
        forward, width = closing * np.exp(rate * tau), np.sqrt(model.theta * tau)
        # Steps double, so that most of a day's strikes are quoted the next day too.
        ticks = np.maximum(_DEVIATIONS * width * forward / strikes / tick, 1)
        step = tick * 2 ** np.rint(np.log2(ticks))
        offsets = np.tile(np.arange(strikes) - (strikes - 1) // 2, expiries)
        strike = step * (np.rint(forward / step) + offsets)
        if strike.min() <= 0:
            raise InputError("a strike would not be positive; lower strikes or expiries.")
        options = Options.of(strike, tau, spot=closing, rate=rate)
        vol = np.abs(model.vol_options(options) + noise * quote_rng.standard_normal(len(tau)))
        middle = price_at_vol(options, vol)
        half = middle - price_at_vol(options, np.maximum(vol - spread / 2, vol / 2))
        truth = physical.parameters | {"v0": model.v0, "risk_premium": float(risk_premium)}
        chain: dict[str, ArrayLike] = {
            **{"date": date.astype("M8[us]"), "expiry": expiry.astype("M8[us]"), "strike": strike},
            **{"kind": "call", "price": middle, "bid": middle - half, "ask": middle + half},
            **{"tau": tau, "spot": closing, "rate": float(rate), "dividend": 0.0},
            **{"forward": forward, "implied_vol": vol, "underlying": "SIMULATED"},
            **{f"true_{name}": value for name, value in truth.items()},
        }
        chains.append({name: np.broadcast_to(cells, len(tau)) for name, cells in chain.items()})
    columns = {name: np.concatenate([each[name] for each in chains]) for name in chains[0]}
    return SimulatedMarket(prices, pd.DataFrame(columns))


def _physical(parameters: Mapping[str, float] | None) -> Heston:
    if not isinstance(parameters, Mapping | None):
        raise InputError("`parameters` must be a table by name, such as { rho = -0.7 }.")
    values = _IBEX | dict(parameters or {})
    for name in sorted(values.keys() - _IBEX.keys()):
        raise unknown_name("parameter", name, _IBEX)
    return Heston(v0=POSITIVE.check("theta", values["theta"]), **values)


def _weekdays(start: str | dt.date, before: int, after: int) -> Stamps:
    try:
        first = np.datetime64(dt.date.fromisoformat(str(start)[:10]))
    except ValueError:
        raise InputError(f'start must be a date such as "1996-01-03", not {start!r}.') from None
    ends = np.busday_offset(first, [-before, after], roll="forward")
    if ends[0] < np.datetime64("1678") or ends[1] > np.datetime64("2262"):
        raise InputError("the days must lie between 1678 and 2262, the range of time stamps.")
    return np.busday_offset(ends[0], np.arange(before + after))


def _third_fridays(date: np.datetime64, count: int) -> Stamps:
    months = date.astype("M8[M]") + np.arange(count + 1)
    fridays: Stamps = np.busday_offset(months.astype("M8[D]"), 2, roll="forward", weekmask="Fri")
    return fridays[np.busday_count(date, fridays) >= _SHORTEST_LIFE][:count]

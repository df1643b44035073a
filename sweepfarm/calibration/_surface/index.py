"""A volatility index from one day's quotes, by the rule of Cboe's VIX."""

import math
import warnings

import numpy as np
import pandas as pd

from sweepfarm import market
from sweepfarm._core import FINITE, POSITIVE, Flags, InputError, SweepfarmWarning
from sweepfarm.calibration._tables import Quotes

_MORNING = 6.5 / 24  # days from the opening, when such a series settles, to the close
_FRIDAY, _WEEK = 4, 7 / 365
_UNCOVERED = 0.03  # of the price at the money: a strip that ends on more omits 1% of the variance
_READ = "Pass one day of what sweepfarm.market.read_quotes returns."


class VolatilityIndex(float):
    """A volatility as a decimal: a VIX of 13.69 is 0.1369."""

    expiries: pd.DataFrame
    """A row for each one used: tau, rate, forward, central_strike (K₀), the number of strikes,
    lowest_strike, highest_strike, variance (σ²) and weight."""


def volatility_index(
    quotes: Quotes, days: float = 30, *, rate: float | None = None
) -> VolatilityIndex:
    """Cboe's VIX rule: σ² = (2/τ) Σ (ΔK/K²) e^(rτ) Q(K) − (F/K₀ − 1)²/τ at two expiries.

    Q is the middle of an out-of-the-money quote. Zero bids are skipped, and two in a row end the
    strip. Total variance is then interpolated to `days`.

    Parameters
    ----------
    quotes
        One day as `read_quotes` returns it, before any screen: strike, kind, bid and ask, and
        either `tau` in years or date and expiry, which count whole days from the close.
    days
        The index's horizon, in calendar days.
    rate
        Continuously compounded. By default the column `rate`, or else that of put-call parity.

    Returns
    -------
    float
        The index as a decimal: a VIX of 13.69 is 0.1369. The working is in `.expiries`. A warning
        says if it is extrapolated in time, or if the strikes end too soon.
    """
    horizon = POSITIVE.check("days", days) / 365
    table = _checked(quotes)
    tau = _bracket(table, horizon)
    rates = _rates(table, tau) if rate is None else [FINITE.check("rate", rate)] * len(tau)
    expiries = pd.DataFrame(
        [_strip(table[table["life"] == t], t, r) for t, r in zip(tau, rates, strict=True)]
    )
    later = (horizon - tau[0]) / (tau[-1] - tau[0]) if len(tau) > 1 else 0.0
    expiries["weight"] = [1 - later, later][: len(tau)]
    total = (expiries["weight"] * expiries["variance"] * expiries["tau"]).sum()
    if not total > 0:
        raise InputError(
            f"the expiries at {_days(tau)} days give a negative variance at {days:g} days. Check "
            "their quotes, or choose `days` between two expiries."
        )
    if not tau[0] <= horizon <= tau[-1]:
        message = (
            f"no expiries lie around {days:g} days: the index is extrapolated from {_days(tau)}."
        )
        warnings.warn(message, SweepfarmWarning, stacklevel=2)
    index = VolatilityIndex(math.sqrt(total / (horizon if len(tau) > 1 else tau[0])))
    index.expiries = expiries
    return index


def _days(tau: list[float]) -> str:
    return " and ".join(f"{365 * each:.4g}" for each in tau)


def _checked(quotes: Quotes) -> pd.DataFrame:
    """The live rows, with their `life` in years; of two series, the morning-settled one."""
    if not hasattr(quotes, "keys"):
        raise InputError(f"quotes must be a table, not a {type(quotes).__name__}. {_READ}")
    table = pd.DataFrame(quotes)
    if "forward_source" in table:
        raise InputError(
            "these quotes are prepared, and the screen has dropped the zero bids and far strikes "
            f"that Cboe's rule reads. {_READ} For prepared quotes, use a surface's variance_swap."
        )
    needed = ["strike", "kind", "bid", "ask", *(["date", "expiry"] * ("tau" not in table))]
    if missing := [name for name in needed if name not in table]:
        raise InputError(
            f"the quotes lack the columns {', '.join(missing)}. {_READ} Without bids and asks, use "
            "a surface's variance_swap."
        )
    for name in ("date", "underlying"):
        if name in table and (count := table[name].nunique()) > 1:
            raise InputError(
                f"the quotes span {count} {name}s, and this takes one. Loop over "
                f"quotes.groupby('{name}')."
            )
    morning = table.get("settlement", pd.Series("", table.index)) == "morning"
    life = table.get("tau", pd.Series(np.nan, table.index))
    if "date" in table and "expiry" in table:
        table["expiry"] = pd.to_datetime(table["expiry"])
        whole = (table["expiry"] - pd.to_datetime(table["date"])) / pd.Timedelta(days=1)
        life = life.fillna((whole - _MORNING * morning) / 365)
        life = life.where(morning | ~table["expiry"].isin(table["expiry"][morning]))
    table["life"] = life
    if not (live := (life > 0) & life.isin(life[table["bid"] > 0])).any():
        raise InputError(f"all {len(table)} quotes have expired or have no bid.")
    return table[live]


def _bracket(table: pd.DataFrame, horizon: float) -> list[float]:
    """Fridays within a week on either side, as for the VIX; or else the nearest expiries."""
    tau = np.unique(table["life"])
    if "date" in table and "expiry" in table:
        fridays = np.unique(table["life"][table["expiry"].dt.day_of_week == _FRIDAY])
        fridays = fridays[np.abs(fridays - horizon) < 1.05 * _WEEK]
        if len(fridays) and fridays[0] <= horizon <= fridays[-1]:
            tau = fridays
    if horizon in tau:
        return [horizon]
    near = max(min(int(np.searchsorted(tau, horizon)), len(tau) - 1) - 1, 0)
    return [float(each) for each in tau[near : near + 2]]


def _rates(table: pd.DataFrame, tau: list[float]) -> list[float]:
    times = table["life"]
    if "rate" not in table or table["rate"].isna().any():
        if "date" not in table or "expiry" not in table:
            raise InputError("the quotes have no rate. Give rate=, as a decimal.")
        table = market.prepare_quotes(table.drop(columns="life"), min_days=1)
        if table.empty:
            raise InputError("put-call parity gives no rate. Give rate=, as a decimal.")
        times = table["tau"]
    rates = table["rate"].groupby(times.to_numpy()).median()
    return [float(each) for each in np.interp(tau, rates.index, rates)]


def _strip(rows: pd.DataFrame, tau: float, rate: float) -> dict[str, float]:
    """One expiry's variance."""
    expiry = f"the expiry at {_days([tau])} days"
    if "time" in rows:
        rows = rows.sort_values("time").drop_duplicates(["strike", "kind"], keep="last")
    rows = rows.drop_duplicates(["strike", "kind", "bid", "ask"])
    if rows.duplicated(["strike", "kind"]).any():
        raise InputError(f"{expiry} has two quotes for one contract. Keep one series of it.")
    rows = rows[(rows["ask"] > 0) & ~(rows["bid"] > rows["ask"]) | ~(rows["bid"] > 0)]
    rows = rows.assign(middle=((rows["bid"] + rows["ask"]) / 2).where(rows["bid"] > 0))
    call, put = (
        rows[rows["kind"] == kind].set_index("strike")["middle"].sort_index()
        for kind in ("call", "put")
    )
    gap, growth = (call - put).dropna(), math.exp(rate * tau)
    if gap.empty:
        raise InputError(f"{expiry} has no strike with bids for a call and a put, so no forward.")
    nearest = gap.abs().idxmin()
    forward = nearest + growth * gap[nearest]
    central = gap.index[gap.index <= forward].max()
    puts, calls = put[put.index < central][::-1], call[call.index > central]
    puts, calls = (each[_before_two_zeros(each.isna().to_numpy())] for each in (puts, calls))
    if puts.empty or calls.empty:
        raise InputError(f"{expiry} lacks bids on one side of its forward, {forward:.6g}.")
    strike = np.concatenate([puts.index[::-1], [central], calls.index])
    money = (call[central] + put[central]) / 2
    price = np.concatenate([puts[::-1], [money], calls])
    if max(price[0], price[-1]) > _UNCOVERED * money:
        warnings.warn(
            f"the strikes of {expiry} end at {strike[0]:g} and {strike[-1]:g}, where options are "
            "still dear, so the index is too low. A surface's variance_swap includes the tails.",
            SweepfarmWarning,
            stacklevel=4,
        )
    total = 2 * growth * np.sum(np.gradient(strike) / strike**2 * price)
    return {
        "tau": tau,
        "rate": rate,
        "forward": forward,
        "central_strike": central,
        "strikes": len(strike),
        "lowest_strike": strike[0],
        "highest_strike": strike[-1],
        "variance": (total - (forward / central - 1) ** 2) / tau,
    }


def _before_two_zeros(is_zero: Flags) -> Flags:
    ended = np.logical_or.accumulate(is_zero & np.append(is_zero[1:], False))
    kept: Flags = ~is_zero & ~ended
    return kept

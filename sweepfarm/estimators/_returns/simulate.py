"""Simulated price histories that look like a vendor's file."""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sweepfarm._core import (
    FINITE,
    POSITIVE,
    Floats,
    InputError,
    Integers,
    check_size,
    show_count,
    whole_number,
)
from sweepfarm.estimators._returns.inputs import TRADING_DAYS
from sweepfarm.estimators._returns.shocks import checked_degrees, with_tails
from sweepfarm.inference._internal import as_generator
from sweepfarm.models import ExpOU, Model, model_class, simulate_paths
from sweepfarm.models._internal import GarchFamily, build_model

# Almeida and Dana's (2005) estimates for Telemar.
TELEMAR = {"sigma_bar": 0.432, "alpha": 0.476 * TRADING_DAYS, "nu": 0.32}
_BAR_SECONDS = (3600, 1800, 900, 600, 300, 120, 60, 30, 10, 5, 1)
_OPENING, _LONGEST_SESSION = 10 * 3600, 8 * 3600
_NUMBERS_A_BAR = 10  # Held at once: the path, the prices and their stamps.


def simulate_history(
    model: Model | str = "exp-ou",
    *,
    parameters: Mapping[str, float] | None = None,
    bars: int = 4291,
    bars_per_day: int = 14,
    seed: int | np.random.Generator = 0,
    pattern: float = 1.0,
    tick: float = 0.0,
    spot: float = 25.0,
    drift: float = 0.0,
    substeps: int = 1,
    start: str = "2001-01-02",
    degrees: float | None = None,
) -> pd.Series:
    """Simulate a price history, on weekdays' time stamps.

    Parameters
    ----------
    model, parameters
        A model, or a name with its parameters. Those of "exp-ou" default to Almeida and Dana's.
    bars
        The number of returns.
    bars_per_day
        1 gives daily closes. With more, a session opens at 10:00 at the last close.
    seed
        An integer or a numpy Generator.
    pattern
        The ratio of the day's highest volatility, at the open, to its lowest.
    tick
        Prices are rounded to this; 0 leaves them exact.
    spot, start
        The first price, and its date.
    drift
        Of the price, per year.
    substeps
        The simulation's steps in each bar.
    degrees
        The degrees of freedom of Student's t shocks, in place of normal ones.

    Returns
    -------
    Series
        The prices, as `read_prices` gives them.
    """
    bars, per_day = whole_number("bars", bars, 2), whole_number("bars_per_day", bars_per_day, 1)
    if per_day > _LONGEST_SESSION:
        raise InputError(f"bars_per_day can be at most {_LONGEST_SESSION:,}, not {per_day:,}.")
    if FINITE.check("pattern", pattern) < 1 or FINITE.check("tick", tick) < 0:
        raise InputError(
            f"pattern must be at least 1 and tick at least 0, not {pattern} and {tick}."
        )
    check_size(f"{show_count(bars)} bars", "Simulate fewer.", numbers=_NUMBERS_A_BAR * bars)
    rows, stamps = _stamps(bars, per_day, start)
    dt = 1 / (TRADING_DAYS * per_day)
    dynamics = model_to_simulate(model, parameters, dt)
    if degrees is not None:  # A fit's model warns that it lacks the tails, and a copy does not.
        dynamics = copy.copy(dynamics)
    times = np.arange(bars + 1) * dt
    returns = simulate_paths(dynamics, times, seed=seed, drift=drift, substeps=substeps).log_returns
    # An integer seed has served the path, so the tails take a stream that is spawned from it.
    if (degrees := added_degrees(dynamics, degrees)) < np.inf:
        returns[0] = with_tails(returns[0], degrees, as_generator(seed).spawn(1)[0])
    moves = returns[0] * np.resize(_daily_shape(per_day, pattern), bars)
    prices = POSITIVE.check("spot", spot) * np.exp(np.append(0.0, np.cumsum(moves)))
    if tick:
        prices = np.round(prices / tick) * tick
    if not np.all(prices > 0):
        raise InputError("the simulated price fell to zero; raise spot or drift, or lower tick.")
    return pd.Series(prices[rows], index=pd.DatetimeIndex(stamps, name="date"), name="simulated")


def added_degrees(model: Model, degrees: float | None) -> float:
    """Those of t shocks that are to be laid on the model's paths; infinite for none."""
    if degrees is not None and isinstance(model, GarchFamily):
        raise InputError(
            "GARCH's shocks feed its variance, so tails cannot be added to its paths. Simulate a "
            "model with `degrees` among its parameters, such as garch-t."
        )
    return checked_degrees(degrees)


def model_to_simulate(
    model: Model | type[Model] | str, parameters: Mapping[str, float] | None, dt: float
) -> Model:
    """A model to simulate on bars of `dt` years, which is then a GARCH model's period."""
    if isinstance(model, Model):
        if parameters:
            raise InputError("give `parameters` with a model's name, not with a model.")
        return model
    if not isinstance(parameters, Mapping | None):
        raise InputError("`parameters` must be a table by name, such as { nu = 0.5 }.")
    family = model_class(model)
    given = dict(parameters or {})
    if family is ExpOU:
        given = TELEMAR | given
    if issubclass(family, GarchFamily):
        given.setdefault("period", dt)
    return build_model(family, given)


def _daily_shape(per_day: int, ratio: float) -> Floats:
    """A lopsided U with unit mean square."""
    curve = (np.linspace(0, 1, per_day) - 0.6) ** 2
    shape = 1 + (ratio - 1) * (curve - curve.min()) / (np.ptp(curve) or 1.0)
    return np.asarray(shape / np.sqrt(np.mean(shape**2)))


def _stamps(bars: int, per_day: int, start: str) -> tuple[Integers, NDArray[np.datetime64]]:
    """For each row of the history, which price it shows and when."""
    last_day = bars if per_day == 1 else (bars - 1) // per_day
    try:
        first, last = np.busday_offset(np.datetime64(start, "D"), [0, last_day], roll="forward")
    except ValueError:
        raise InputError(f'start must be a date such as "2001-01-02", not {start!r}.') from None
    if last > np.datetime64("2262-01-01"):
        raise InputError(f"{bars:,} bars from {start} run past 2262, the last year of time stamps.")
    dates = np.busday_offset(first, np.arange(last_day + 1))
    if per_day == 1:
        rows = day = np.arange(bars + 1)
        clock = np.zeros(bars + 1, np.int64)
    else:
        day, bar = np.divmod(np.arange(bars + -(-bars // per_day)), per_day + 1)
        seconds = next(each for each in _BAR_SECONDS if each * per_day <= _LONGEST_SESSION)
        rows, clock = day * per_day + bar, _OPENING + bar * seconds
    return rows, dates[day].astype("datetime64[ns]") + clock.astype("timedelta64[s]")

"""Volatilities that come from the underlying's past, for use beside a day's quotes."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from sweepfarm import estimators
from sweepfarm._core import Floats, InputError, SweepfarmWarning
from sweepfarm.calibration._tables import Quotes

_STALE_AFTER_DAYS = 10


def daily_returns(prices: pd.Series, quotes: Quotes) -> estimators.Returns:
    """Close to close, so that nights count, and only up to the quotes' last date."""
    if not (isinstance(prices, pd.Series) and isinstance(prices.index, pd.DatetimeIndex)):
        raise InputError(
            f"a price history must be a Series on dates, as read_prices gives, not a "
            f"{type(prices).__name__}."
        )
    if "date" in quotes:
        day = pd.DatetimeIndex(np.ravel(quotes["date"])).max().tz_localize(None).normalize()
        prices = prices[prices.index.tz_localize(None) < day + pd.Timedelta(days=1)]
        if prices.empty:
            raise InputError(f"the price history starts after the quotes of {day:%Y-%m-%d}.")
        if (gap := (day - prices.index.max().tz_localize(None)).days) > _STALE_AFTER_DAYS:
            warnings.warn(
                f"the price history ends {gap} days before the quotes of {day:%Y-%m-%d}.",
                SweepfarmWarning,
                stacklevel=3,
            )
    return estimators.prepare_returns(prices, step="1d")


def past_volatility(prices: pd.Series, quotes: Quotes) -> float:
    """The annualised standard deviation of daily log returns."""
    return estimators.historical_volatility(daily_returns(prices, quotes))


def garch_volatilities(prices: pd.Series, quotes: Quotes) -> Floats:
    """GARCH(1,1)'s forecast of the mean volatility over each option's life, in trading days."""
    returns = daily_returns(prices, quotes)
    periods = np.rint(np.asarray(quotes["tau"], dtype=float) / returns.dt)
    return estimators.fit_garch(returns).forecast(np.maximum(periods, 1))

"""Checks on what the estimators are given."""

import math

import numpy as np
import pandas as pd

from sweepfarm._core import POSITIVE, Floats, InputError
from sweepfarm.estimators._returns.calendar import TRADING_DAYS as TRADING_DAYS, spacing


def checked_returns(log_returns: object, least: int) -> Floats:
    """One row of at least `least` finite returns that vary, as a fresh array."""
    try:
        values = np.array(log_returns, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("log_returns must be numbers, such as np.diff(np.log(prices)).") from None
    if values.ndim != 1:
        raise InputError(f"log_returns must be one series, not an array of shape {values.shape}.")
    if len(values) < least:
        raise InputError(f"this needs at least {least} returns, and there are {len(values)}.")
    low, high = values.min(), values.max()
    if not -math.inf < low <= high < math.inf:
        bad = np.flatnonzero(~np.isfinite(values))
        raise InputError(
            f"{len(bad):,} of the returns are NaN or infinite, the first at position {bad[0]}. "
            "Remove them, or pass the prices through prepare_returns."
        )
    if low == high:
        raise InputError(f"every return equals {low:g}, so there is no volatility to estimate.")
    if not 1e-30 < high - low < 1e30:
        raise InputError(f"the returns run from {low:g} to {high:g}; check their units.")
    if low > 0 and len(values) >= 30:
        raise InputError(
            "every return is positive, so these look like prices. Pass prepare_returns(prices), "
            "or np.diff(np.log(prices))."
        )
    return values


def checked_step(log_returns: object, dt: float | None, default: float | None = None) -> float:
    """The years between returns: `dt`, that of prepared returns, their dates', or `default`."""
    if dt is None:
        dt = getattr(log_returns, "dt", None) or _dated_step(log_returns) or default
    if dt is not None:
        return POSITIVE.check("dt", dt)
    raise InputError(
        "give dt, the years between returns (1/252 for daily ones), or pass the result of "
        "prepare_returns."
    )


def _dated_step(log_returns: object) -> float | None:
    index = log_returns.index if isinstance(log_returns, pd.Series) else None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index is not None and index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    if not isinstance(index, pd.DatetimeIndex):
        return None
    return spacing(index.dropna().tz_localize(None).as_unit("ns").to_numpy().view(np.int64))

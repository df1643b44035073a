"""Checks on what the estimators are given."""

import math

import numpy as np

from sweepfarm._core import POSITIVE, Floats, InputError

TRADING_DAYS = 252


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
    """The years between returns: `dt`, else that of prepared returns, else `default`."""
    for step in (dt, getattr(log_returns, "dt", None), default):
        if step is not None:
            return POSITIVE.check("dt", step)
    raise InputError(
        "give dt, the years between returns (1/252 for daily ones), or pass the result of "
        "prepare_returns."
    )

"""Checks on the arguments of a fit's `forecast`, `updated` and `value_at_risk`."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, Integers, SweepfarmWarning, check_size
from sweepfarm.estimators._fit import HistoryFit
from sweepfarm.estimators._returns.prepare import Returns

# Percent is 100 times a decimal, and a crash about ten times what was expected.
_OTHER_UNITS = 25
_UNDATED = np.datetime64("NaT", "ns")


def checked_steps(steps: ArrayLike) -> Integers:
    counts = np.asarray(steps)
    is_numeric = counts.dtype.kind in "iuf" and np.isfinite(counts).all()
    if not is_numeric or not np.all((counts >= 1) & (counts % 1 == 0)):
        raise InputError(f"steps must be whole numbers of at least 1, not {steps!r}.")
    longest = int(counts.max(initial=1))
    check_size(f"{longest:,} steps", "Forecast fewer.", numbers=10 * longest)
    return counts.astype(np.int64)


def tail_chance(level: float) -> float:
    """1 − `level`, for a value at risk."""
    if not 0.5 <= FINITE.check("level", level) < 1:
        raise InputError(f"level must be at least 0.5 and under 1, such as 0.99, not {level}.")
    return 1 - level


def last_time(log_returns: object) -> np.datetime64:
    """When the returns end; NaT if they are a plain series."""
    if isinstance(log_returns, Returns) and len(log_returns):
        return np.datetime64(log_returns.times[-1], "ns")
    return _UNDATED


def later_returns(
    log_returns: ArrayLike, dt: float, after: np.datetime64, fit: HistoryFit | None
) -> Floats:
    """Any number of finite returns. Prepared ones must be `dt` apart, and later than `after`.

    Plain ones draw a warning if they are far larger than `fit` expects.
    """
    try:
        values = np.array(log_returns, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("the new returns must be numbers.") from None
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("the new returns must be one series, with no NaN or infinity.")
    if isinstance(log_returns, Returns) and len(values):
        if not math.isclose(log_returns.dt, dt, rel_tol=0.1):
            raise InputError(
                f"the new returns are {log_returns.dt:.3g} years apart, and the fitted ones "
                f"{dt:.3g}. Prepare both with the same step."
            )
        if log_returns.times[0] <= after:
            raise InputError(
                f"the fit has seen the returns up to {after.astype('datetime64[s]')}. Give "
                "`updated` only those that follow."
            )
    elif fit is not None and len(values):
        ratio = float(np.median(np.abs(values)) / (fit.forecast(1) * math.sqrt(dt)))
        if ratio > _OTHER_UNITS:
            text = (
                f"The new returns are typically {ratio:,.0f} times the size that the fit expects. "
                "Give log returns in the units of the fitted ones, and not prices or percent."
            )
            warnings.warn(text, SweepfarmWarning, stacklevel=3)
    return values

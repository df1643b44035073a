"""Why a quote, European or American, has no implied volatility."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import InputError, unknown_name
from sweepfarm.models._pricing.american import invert_american
from sweepfarm.models._pricing.implied_vol import REASONS, invert


def implied_vol_reason(
    price: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    spot: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    kind: ArrayLike = "call",
    exercise: str = "european",
    dividends: ArrayLike | None = None,
) -> NDArray[np.str_]:
    """Why `implied_vol` gives NaN for each quote, or "" where it gives a volatility.

    Parameters
    ----------
    price, strike, tau, spot, rate, dividend, kind
        As in `implied_vol`.
    exercise, dividends
        With "american" it answers for `american_implied_vol`, and takes its cash dividends.

    Returns
    -------
    ndarray
        For each quote "", "missing or invalid input", "expired", "below the lower bound", "no time
        value" (on the lower bound, within rounding) or "at or above the upper bound".
    """
    quotes = price, strike, tau, spot, rate, dividend, kind
    if exercise == "american":
        return np.array(REASONS)[invert_american(*quotes, dividends).reason]
    if exercise != "european":
        raise unknown_name("exercise", exercise, ["european", "american"])
    if dividends is not None:
        raise InputError(
            'dividends needs exercise="american". For a European option, take their present '
            "value from the spot."
        )
    return np.array(REASONS)[invert(*quotes)[1]]

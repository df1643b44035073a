"""Black-Scholes implied volatility, and the reason when a quote has none."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Floats
from sweepfarm.models._pricing.options import Options, broadcastable

# Indexed by the kernel's codes.
REASONS = (
    "",
    "missing or invalid input",
    "expired",
    "below the lower bound",
    "no time value",
    "at or above the upper bound",
)
# Quotes per kernel call: few enough that its work arrays stay in the cache.
_CHUNK = 2040


def implied_vol(
    price: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    spot: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    kind: ArrayLike = "call",
) -> Floats:
    """The volatility at which Black-Scholes gives `price`, to near machine precision.

    Parameters
    ----------
    price
        The option's, in the units of the spot.
    strike, tau, spot, rate, dividend, kind
        As in `Model.price`. They broadcast.

    Returns
    -------
    ndarray
        Volatility per √year. A quote that has none gives NaN and does not disturb the others;
        `implied_vol_reason` says why.

    Examples
    --------
    >>> from sweepfarm.models import implied_vol
    >>> implied_vol([10.4506, 1.0], 100, 1.0, spot=100, rate=0.05).round(4)
    array([0.2, nan])
    """
    return invert(price, strike, tau, spot, rate, dividend, kind)[0][()]


def vols_at_price(options: Options, price: ArrayLike) -> Floats:
    """`implied_vol` for each of the options."""
    terms = options.strike, options.tau, options.spot, options.rate, options.dividend
    return invert(price, *terms, np.where(options.is_call, "call", "put"))[0]


def invert(
    price: ArrayLike,
    strike: ArrayLike,
    tau: ArrayLike,
    spot: ArrayLike,
    rate: ArrayLike,
    dividend: ArrayLike,
    kind: ArrayLike,
) -> tuple[Floats, NDArray[np.uint8]]:
    """Volatilities, and indices into `REASONS`, in one pass."""
    from sweepfarm.models._pricing.black_kernels import invert_quotes

    terms = {"strike": strike, "tau": tau, "spot": spot, "rate": rate, "dividend": dividend}
    numbers, calls, shape = broadcastable({"price": price, **terms}, kind)
    vol, reason = np.empty(shape), np.empty(shape, np.uint8)
    access: Any = [["readonly", "contig", "aligned"]] * 7 + [["writeonly", "contig"]] * 2
    with np.nditer(
        [*numbers, calls, vol, reason],
        flags=["external_loop", "buffered", "zerosize_ok"],
        op_flags=access,
        buffersize=_CHUNK,
    ) as chunks:
        for chunk in chunks:
            invert_quotes(*chunk)
    return vol, reason

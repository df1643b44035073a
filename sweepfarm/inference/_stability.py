"""How much estimates move from one date to the next."""

import numpy as np

from sweepfarm._core import Floats


def stability(values: Floats) -> dict[str, Floats]:
    """Statistics of each row of `values`, which is [quantity, date]. One date gives NaN spreads."""
    mean, gaps = values.mean(axis=1), values.shape[1] - 1
    centred = values - mean[:, None]
    squares = (centred**2).sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(squares / gaps)
        return {
            "mean": mean,
            "sd": sd,
            "relative_sd": sd / abs(mean),
            "typical_change": np.sqrt((np.diff(values) ** 2).sum(axis=1) / gaps),
            "autocorrelation": (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / squares,
        }

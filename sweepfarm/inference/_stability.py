"""How much estimates move from one date to the next."""

import numpy as np

from sweepfarm._core import Flags, Floats


def stability(values: Floats, doubted: Flags | None = None) -> dict[str, Floats]:
    """Statistics of each row of `values`, which is [quantity, date]. One date gives NaN spreads.

    Given which dates are `doubted`, it adds the mean and the sd of the others.
    """
    if doubted is not None:
        sound = stability(
            np.full((len(values), 1), np.nan) if doubted.all() else values[:, ~doubted]
        )
        return stability(values) | {f"sound_{key}": sound[key] for key in ("mean", "sd")}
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

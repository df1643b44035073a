"""Cauchy's loss, c² log(1 + r²/c²), which gives a gross error almost no say."""

from collections.abc import Iterator

import numpy as np

from sweepfarm._core import Doubt, Floats
from sweepfarm.calibration._review import POOR_FIT, QUOTE_PRECISION

# c is 2.385 standard deviations, for 95% efficiency under normal errors.
_PER_MEDIAN_ERROR = 2.385 * 1.4826
MOST_ROUNDS, SETTLED = 20, 0.02
DISCOUNTED = 0.1
"""A quote whose weight is below this has been set aside, for the user's purposes."""
_MANY = 0.1


def outlier_scale(residuals: Floats, per_vol: float) -> float:
    """c, from the median error. No error within a quote's precision is gross."""
    return max(QUOTE_PRECISION * per_vol, _PER_MEDIAN_ERROR * float(np.median(np.abs(residuals))))


def cauchy_weights(residuals: Floats, scale: float) -> Floats:
    """Those with which least squares has the same solution."""
    return 1 / (1 + (residuals / scale) ** 2)


def cauchy_rows(rows: Floats, scale: float) -> Floats:
    """Residuals whose squares are the loss, and their derivatives; from the plain ones."""
    square = (rows[0] / scale) ** 2 + 1e-300
    shrink = np.sqrt(np.log1p(square) / square)
    changed: Floats = rows / (shrink * (1 + square))
    changed[0] = rows[0] * shrink
    return changed


def doubts(weights: Floats) -> Iterator[Doubt]:
    """The residuals that remain are small by construction, so they cannot show this."""
    if (share := float(np.mean(weights < DISCOUNTED))) > _MANY:
        yield Doubt(
            POOR_FIT,
            f"The robust fit sets aside {share:.0%} of the quotes, too many for stray errors. "
            "Check the data, keep fewer strikes or expiries, or try another model.",
        )


def error_inflation(weights: Floats) -> float:
    """What turns weighted residuals into Huber's pseudo-residuals.

    Weights that follow the residuals make a fit look surer than it is: the loss curves by
    ψ′ = w(2w − 1), not by w.
    """
    return float(weights.sum() / max(weights @ (2 * weights - 1), weights.sum() / 4))

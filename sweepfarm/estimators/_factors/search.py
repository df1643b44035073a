"""What the likelihoods of volatility factors share: their data, limits and curvature."""

import itertools

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import covariance
from sweepfarm.estimators._returns.prepare import Returns

# Mean reversion per step. Beyond it, successive volatilities are as good as independent.
FASTEST = 3.0
# Searches run over the tail, 1/degrees, in which the likelihood is near quadratic.
THINNEST, FATTEST = 1 / 200, 1 / 2.5
_SCORE_BLOCKS = 100
_SECANTS = 5


def rounding_noise(resolution: Floats) -> Floats:
    """Rounding both of a return's prices adds two uniform errors, with this variance."""
    return resolution**2 / 6


def standardised(returns: Returns) -> tuple[Floats, Floats, float]:
    """Centred returns of unit variance, their `rounding_noise`, and the scale."""
    scale = float(returns.log_returns.std())
    centred = returns.log_returns - returns.log_returns.mean()
    return centred / scale, rounding_noise(returns.resolution / scale), scale


def block_starts(count: int) -> np.typing.NDArray[np.int64]:
    """For the sandwich, scores are summed in blocks, as a false model correlates them."""
    return np.linspace(0, count, min(_SCORE_BLOCKS, count), endpoint=False).astype(np.int64)


def cautious_covariance(hessian: Floats, outer: Floats, free: Flags) -> Floats:
    """The sandwich, with no variance below the inverse Hessian's.

    Under fat tails the blocks' outer product is noisy, and more often too small than too large.
    """
    sandwich, plain = covariance(hessian, outer, free), covariance(hessian, None, free)
    np.fill_diagonal(sandwich, np.maximum(sandwich.diagonal(), plain.diagonal()))
    return sandwich


class Secants:
    """The scores' outer product is the Hessian only if the model is true.

    So BFGS updates correct it along the search's latest steps.
    """

    def __init__(self) -> None:
        self._latest: list[tuple[Floats, Floats]] = []

    def corrected(self, point: Floats, gradient: Floats, curvature: Floats) -> Floats:
        self._latest = [*self._latest[-_SECANTS:], (point, gradient)]
        for (start, slope), (end, next_slope) in itertools.pairwise(self._latest):
            step, change = end - start, next_slope - slope
            implied = curvature @ step
            if np.abs(step).max() < 0.5 and step @ change > 0.1 * step @ implied > 0:
                curvature += np.outer(change, change) / (step @ change)
                curvature -= np.outer(implied, implied) / (step @ implied)
        return curvature

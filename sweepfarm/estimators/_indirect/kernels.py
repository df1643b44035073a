"""Euler's scheme for a square-root variance, on draws that the caller holds fixed."""

import math

from sweepfarm._core import Floats
from sweepfarm._numerics import kernel


@kernel
def integrate_variance(kappa: float, xi: float, draws: Floats, sums: Floats) -> None:
    """For dv = κ(1 − v) dt + ξ √v dZ from v = 1, each period's ∫v dt and ∫√v dZ.

    `draws` is [period, substep] and `sums` is [2, period]. A negative v counts as zero but is
    kept, which biases the mean far less than resetting it does.
    """
    step = 1.0 / draws.shape[1]
    root, variance = math.sqrt(step), 1.0
    for period in range(draws.shape[0]):
        total = martingale = 0.0
        for substep in range(draws.shape[1]):
            level = max(variance, 0.0)
            vol, shock = math.sqrt(level), root * draws[period, substep]
            variance = (variance + kappa * step * (1.0 - level)) + vol * (xi * shock)
            total += level
            martingale += vol * shock
        sums[0, period], sums[1, period] = total * step, martingale

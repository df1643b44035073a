"""The rival to several time scales: none at all, with a spectrum that is a power law."""

import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import covariance, damped_newton
from sweepfarm.estimators._exp_ou.spectrum import NOISE, periodogram
from sweepfarm.estimators._returns.prepare import Returns

_BANDS = 200
LOWEST_HURST, HIGHEST_HURST = -0.5, 1.0


def fit_hurst(returns: Returns) -> tuple[float, float]:
    """H and its standard error, by Whittle's likelihood of c·ω^−(1 + 2H) + floor for log D².

    That is the spectrum of fractional Brownian motion seen through noise. Below H = 0, log
    volatility is stationary with long memory. Frequencies are pooled in bands even in log ω.
    """
    angles, power = periodogram(2 * returns.log_sizes, len(returns))
    starts = np.unique(np.geomspace(1, len(angles), _BANDS, endpoint=False).astype(np.int64)) - 1
    counts = np.diff(starts, append=len(angles))
    logs, power = (np.add.reduceat(each, starts) / counts for each in (np.log(angles), power))
    logs -= logs.mean()

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        law, floor = np.exp(point[1] - (1 + 2 * point[0]) * logs), math.exp(point[2])
        level = law + floor
        slopes = np.array([-2 * logs * law, law, np.full(len(law), floor)]) / level
        loss = float(counts @ (np.log(level) + power / level))
        return loss, slopes @ (counts * (1 - power / level)), (slopes * counts) @ slopes.T

    lower, upper = np.array([LOWEST_HURST, -10.0, -5.0]), np.array([HIGHEST_HURST, 15.0, 5.0])
    start = np.array([0.0, math.log(max(np.median(power) - NOISE, 0.5)), math.log(NOISE)])
    best = damped_newton(objective, start, lower, upper, tolerance=1e-6, reach=1.0)
    free = (lower < best.point) & (best.point < upper)
    return float(best.point[0]), math.sqrt(covariance(best.curvature, None, free)[0, 0])

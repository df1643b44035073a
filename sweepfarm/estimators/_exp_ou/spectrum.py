"""The spectrum of log D², a Lorentzian on a flat floor (Fouque et al. 2000, 4.4.1).

Spectra here are per step, and their mean over all frequencies is the variance.
"""

import math

import numpy as np

from sweepfarm._core import Floats, InputError, whole_number
from sweepfarm._numerics import covariance, damped_newton
from sweepfarm.estimators._exp_ou.method_result import FASTEST, Curve, MethodResult
from sweepfarm.estimators._returns.prepare import Returns

# The variance and fourth cumulant of log ε², for a normal ε.
NOISE, _NOISE_CUMULANT = math.pi**2 / 2, math.pi**4
_WINDOW = 512
# Rounding more returns than this to zero changes the floor.
_FEW_ZEROS = 0.005


def frequencies(window: int) -> Floats:
    """The Fourier frequencies strictly between 0 and π, in radians per step."""
    return np.arange(1, (window + 1) // 2, dtype=np.float64) * (2 * math.pi / window)


def periodogram(values: Floats, window: int) -> tuple[Floats, Floats]:
    """Radians per step and power, averaged over whole windows that do not overlap."""
    pieces = values[: len(values) // window * window].reshape(-1, window)
    transform = np.fft.rfft(pieces)[:, 1 : (window + 1) // 2]
    power = np.mean(transform.real**2 + transform.imag**2, axis=0) / window
    return frequencies(window), power


def sampled_shape(angles: Floats, rate: float) -> Floats:
    """The spectrum of an OU process of unit variance, sampled once a step: that of an AR(1)."""
    return np.asarray(math.sinh(rate) / (math.cosh(rate) - np.cos(angles)))


def lorentzian(angles: Floats, rate: float) -> Floats:
    """The same in continuous time, 2α/(α² + ω²). The frequency is angular."""
    return np.asarray(2 * rate / (rate**2 + angles**2))


def crossing(frequency: Floats, power: Floats) -> float:
    """The first frequency at which the power falls to its mean plus 5%, the paper's reading of α.

    It grows like √α, and so is not an estimator.
    """
    return float(frequency[np.argmax(power <= 1.05 * power.mean())])


def exact_crossing(alpha: float, nu: float, dt: float) -> float:
    """`crossing` on the model's own spectrum, in cycles a year."""
    angles = np.linspace(0, math.pi, 2**15)
    power = 4 * nu**2 * sampled_shape(angles, alpha * dt) + NOISE
    return crossing(angles / (2 * math.pi * dt), power)


def checked_window(window: int | None, count: int) -> int:
    if window is None:
        return min(_WINDOW, count)
    if (window := whole_number("window", window, least=16)) > count:
        raise InputError(f"window is {window:,}, but there are only {count:,} returns.")
    return window


def spectrum_curve(
    returns: Returns, factors: list[tuple[float, float]], window: int | None
) -> Curve:
    """Over cycles a year. `factors` are (α·dt, ν), and the floor under them is fitted."""
    angles, power = periodogram(2 * returns.log_sizes, checked_window(window, len(returns)))
    peak = np.sum([4 * nu**2 * sampled_shape(angles, rate) for rate, nu in factors], axis=0)
    floor = np.average(power - peak, weights=(peak + NOISE) ** -2)
    return Curve(angles / (2 * math.pi * returns.dt), power, peak + floor)


def fit_whittle(returns: Returns) -> MethodResult:
    """Whittle's likelihood on the whole periodogram, with the floor π²/2 of normal shocks."""
    free_floor = np.count_nonzero(returns.log_returns == 0) > _FEW_ZEROS * len(returns)
    return _fit(returns, len(returns), continuous=False, free_floor=bool(free_floor))


def fit_spectrum(returns: Returns, window: int | None = None) -> MethodResult:
    """The paper's window-averaged spectrum, with a Lorentzian and a floor fitted to it."""
    return _fit(returns, checked_window(window, len(returns)), continuous=True, free_floor=True)


def _fit(returns: Returns, window: int, *, continuous: bool, free_floor: bool) -> MethodResult:
    """Minimise Σ (log f + I/f) over (log rate, log ν, log floor), by Fisher scoring."""
    angles, power = periodogram(2 * returns.log_sizes, window)
    repeats, slowest = len(returns) // window, 2 / window
    bend = angles**2 / 2 if continuous else 2 * np.sin(angles / 2) ** 2

    def parts(point: Floats) -> tuple[Floats, Floats]:
        """The spectrum, and its logarithm's derivatives."""
        rate, nu, floor = np.exp(point)
        top, slope = (rate, 1.0) if continuous else (math.sinh(rate), math.cosh(rate))
        below = bend + (rate**2 / 2 if continuous else 2 * math.sinh(rate / 2) ** 2)
        peak = 4 * nu**2 * top / below
        by_rate = peak * rate * (slope / top - top / below)
        return peak + floor, np.array([by_rate, 2 * peak, np.full(len(peak), floor)]) / (
            peak + floor
        )

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        level, slopes = parts(point)
        loss = repeats * float(np.sum(np.log(level) + power / level))
        return loss, repeats * slopes @ (1 - power / level), repeats * slopes @ slopes.T

    lower = np.log([slowest, 0.01, 0.01 if free_floor else NOISE])
    upper = np.log([FASTEST, 3.0, 100.0 if free_floor else NOISE])
    floor = max(power[len(power) // 2 :].mean(), 0.01) if free_floor else NOISE
    starts = []
    for rate in np.geomspace(2 * slowest, 1.0, 6):
        shape = 4 * (lorentzian if continuous else sampled_shape)(angles, rate)
        weight = shape / (floor + 0.1 * shape) ** 2
        variance = float(np.clip(weight @ (power - floor) / (weight @ shape), 1e-3, 4.0))
        level = variance * shape + floor
        starts.append((np.sum(np.log(level) + power / level), rate, math.sqrt(variance), floor))
    best = damped_newton(
        objective, np.log(min(starts)[1:]), lower, upper, tolerance=1e-6, reach=1.0
    )

    # The noise is far from normal, which correlates the periodogram's values.
    level, slopes = parts(best.point)
    shared = repeats * slopes @ (1 / level)
    outer = best.curvature + _NOISE_CUMULANT / (repeats * window) * np.outer(shared, shared)
    free = (best.point > lower) & (best.point < upper)
    errors = np.sqrt(covariance(best.curvature, outer, free).diagonal()).tolist()
    return MethodResult(
        math.exp(best.point[0]),
        math.exp(best.point[1]),
        slowest,
        errors={"alpha": errors[0], "nu": errors[1]},
        converged=best.converged,
    )

"""Malliavin and Mancino's Fourier spot variance, and fits to it (Gómez 2010, 2.3-2.4)."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import NOT_IDENTIFIED, POSITIVE, Complexes, Floats, InputError, whole_number
from sweepfarm.estimators._exp_ou.method_result import FASTEST, MethodResult
from sweepfarm.estimators._fit import Remark
from sweepfarm.estimators._returns.inputs import checked_returns, checked_step
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.models._internal import as_floats

# The smoothing window's half-width in steps. Both of Gómez's choices of λ come to about this.
_HALF_WIDTH = 7
_TAYLOR_TERMS = 14
_FLOOR = 0.01
_STABLE_RATIO, _STABLE_UNDER_FLOOR = 1.5, 1.2


def spot_variance(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    times: ArrayLike | None = None,
    smoothing: float | None = None,
    modes: int | None = None,
) -> Floats:
    """Malliavin and Mancino's Fourier spot variance, in O(n log n) (Gómez 2010, 2.39).

    The estimate is periodic, so its two ends mix, and it can dip below zero.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns. Prepared returns, and a Series on dates, give their own.
    times
        In place of `dt`, the n + 1 times in years between which the returns lie.
    smoothing
        λ. Mode k is damped by (sin λk/λk)²: an average over λT/π either side, by default 7 steps.
    modes
        How many Fourier coefficients of the price and of the variance are kept; by default n/4.

    Returns
    -------
    ndarray
        The variance per year at the start of each return.
    """
    returns = checked_returns(log_returns, least=16)
    count = len(returns)
    if times is None:
        span = log_returns.span if isinstance(log_returns, Returns) else np.ones(count)
        clock = np.append(0.0, np.cumsum(span)) * checked_step(log_returns, dt)
        returns *= np.sqrt(span)
    else:
        clock = as_floats("times", times)
        if dt is not None or clock.shape != (count + 1,) or not np.all(np.diff(clock) > 0):
            raise InputError(f"times must be {count + 1:,} increasing years, given without dt.")
    modes = count // 4 if modes is None else whole_number("modes", modes, least=1)
    if modes > count // 2:
        raise InputError(f"modes can be at most half of the {count:,} returns, not {modes:,}.")
    length = clock[-1] - clock[0]
    phases = (clock[:-1] - clock[0]) / length
    weights = np.sinc(checked_smoothing(smoothing, count) * np.arange(modes + 1) / math.pi) ** 2
    return _series_at(phases, weights * variance_coefficients(returns, phases, modes) / length)


def checked_smoothing(smoothing: float | None, count: int) -> float:
    if smoothing is None:
        return _HALF_WIDTH * math.pi / count
    return POSITIVE.check("smoothing", smoothing)


def variance_coefficients(returns: Floats, phases: Floats, modes: int) -> Complexes:
    """T·c_k(variance) for k up to `modes`: the mean of c̄_s c_(s+k) over 1 ≤ s ≤ modes (2.35)."""
    price, size = _transform(phases, returns, 2 * modes)[1:], 1 << (2 * modes).bit_length()
    product = np.fft.ifft(np.fft.fft(price[:modes], size).conj() * np.fft.fft(price, size))
    return np.asarray(product[: modes + 1] / modes)


def _placed(phases: Floats, top: int) -> tuple[int, NDArray[np.int64], Floats, int]:
    """An even grid, each phase's node and its offset in radians, and the Taylor terms needed."""
    count = len(phases)
    if np.abs(phases * count - np.arange(count)).max() < 1e-9:
        return count, np.arange(count), np.zeros(count), 1
    size = 1 << (4 * top).bit_length()
    nodes = np.rint(phases * size)
    offsets = 2 * math.pi * (phases - nodes / size)
    return size, nodes.astype(np.int64) % size, offsets, _TAYLOR_TERMS


def _transform(phases: Floats, values: Floats, top: int) -> Complexes:
    """Σ values·exp(−2πik·phase) for k up to `top`. Uneven phases take a Taylor series of FFTs."""
    size, nodes, offsets, terms = _placed(phases, top)
    k = np.arange(top + 1)
    total, factor = np.zeros(top + 1, np.complex128), np.ones(top + 1, np.complex128)
    for term in range(1, terms + 1):
        total += factor * np.fft.fft(np.bincount(nodes, values, size))[k % size]
        values, factor = values * offsets, factor * (-1j * k / term)
    return total


def _series_at(phases: Floats, coefficients: Complexes) -> Floats:
    """The real Fourier series with these coefficients from k = 0, at each phase."""
    k = np.arange(len(coefficients))
    size, nodes, offsets, terms = _placed(phases, len(k))
    total, power = np.zeros(len(phases)), np.full(len(phases), float(size))
    coefficients = coefficients * np.where(k, 2, 1)
    for term in range(1, terms + 1):
        total += power * np.fft.ifft(coefficients, size).real[nodes]
        power, coefficients = power * offsets, coefficients * (1j * k / term)
    return total


def factor_regression(log_vol: Floats, shocks: Floats, rho: float) -> tuple[float, float, float]:
    """The slope and level of y' − βρu on y, and β, per step. `shocks` are u = (r − mean)/e^y.

    Both the discrete likelihood (2.46) and Bibby and Sørensen's equations (2.56) reduce to this
    regression: the slope is 1 − α·dt for the first, and exp(−α·dt) for the second. β is the root
    of the quadratic variation (2.47).
    """
    beta = math.sqrt(np.mean(np.diff(log_vol) ** 2))
    before, after = log_vol[:-1], log_vol[1:] - beta * rho * shocks[:-1]
    centred = before - before.mean()
    slope = float(centred @ after / (centred @ centred + 1e-300))
    return slope, float(after.mean() - slope * before.mean()) / (1 - slope or 1.0), beta


def fit_fourier(
    exact: bool,
    returns: Returns,
    rho: float | None = None,
    smoothing: float | None = None,
    variance_floor: float = _FLOOR,
) -> MethodResult:
    """Spot variance, then at a given ρ the discrete likelihood, or else the `exact` equations.

    Those are Bibby and Sørensen's martingale estimating equations. Spot variances are raised to
    `variance_floor` times the mean variance, since their logarithm is needed.
    """
    if POSITIVE.check("variance_floor", variance_floor) >= 1:
        raise InputError(f"variance_floor is a share of the mean, under 1, not {variance_floor}.")
    smoothing, slowest = checked_smoothing(smoothing, len(returns)), 0.01 / len(returns)
    shocks = returns.fluctuations
    floor = variance_floor * shocks.var()

    def fit_at(damping: float, least: float = floor) -> tuple[float, float, float, Floats]:
        variance = spot_variance(returns, smoothing=damping)
        vol = np.sqrt(np.maximum(variance, least))
        slope, level, beta = factor_regression(np.log(vol), shocks / vol, rho or 0.0)
        rate = -math.log(max(slope, 1e-9)) if exact else 1 - slope
        return min(max(rate, slowest), FASTEST), level, beta, variance

    rate, level, beta, variance = fit_at(smoothing)
    rougher, smoother = (fit_at(smoothing * factor)[0] / returns.dt for factor in (0.5, 2.0))
    remarks = []
    if not 1 / _STABLE_RATIO < rougher / smoother < _STABLE_RATIO:
        text = (
            f"The data do not determine this alpha: half the smoothing gives {rougher:.3g}, and "
            f"twice the smoothing {smoother:.3g}."
        )
        remarks.append(Remark(text, NOT_IDENTIFIED, "Take alpha from the likelihood."))
    if floored := np.count_nonzero(variance < floor):
        text = f"{floored:,} spot variances were raised to {100 * variance_floor:g}% of the mean."
        lower = fit_at(smoothing, floor / 10)[0]
        if lower > _STABLE_UNDER_FLOOR * rate:
            text += f" That floor sets alpha: a tenth of it gives {lower / returns.dt:.3g}."
            remarks.append(Remark(text, NOT_IDENTIFIED, "Use more smoothing, or the likelihood."))
        else:
            remarks.append(Remark(text))
    return MethodResult(
        rate,
        min(beta / math.sqrt(2 * rate), 3.0),
        slowest,
        others={"beta": beta / math.sqrt(returns.dt), "mean_log_vol": level},
        remarks=remarks,
        volatility=np.sqrt(np.maximum(variance, floor)),
    )

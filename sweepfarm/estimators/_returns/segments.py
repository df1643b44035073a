"""Segments of stationarity by best-basis local cosines (Fouque et al. 2000, Appendix C)."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import FINITE, Floats, InputError, whole_number
from sweepfarm.estimators._returns.inputs import checked_returns

_SHORTEST = 64
_CHANCE = 0.001
# The median of |x − y| for independent standard normals.
_MEDIAN_GAP = 0.6745 * math.sqrt(2)


def stationary_segments(
    log_returns: ArrayLike, *, depth: int = 4, bands: int | None = 4, penalty: float = 1.0
) -> list[slice]:
    """Slices of the returns within which their spectrum is about constant.

    The chosen pieces are those whose local cosine basis makes the covariance most nearly diagonal:
    it has the greatest Σ d², where d are the squared coefficients (Fouque et al. 2000, 53). As
    printed, that sum splits pure noise; `bands=None, penalty=0` is the printed rule.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    depth
        How many times the sample may be halved, into pieces of at least 64 returns.
    bands
        The number of frequency bands within which d is averaged.
    penalty
        A split must gain this many times what chance would give once in a thousand, allowing for
        fast stochastic volatility.

    Returns
    -------
    list[slice]
        In order, and together the whole sample.
    """
    from scipy.special import chdtri

    values = checked_returns(log_returns, least=2 * _SHORTEST)
    values = (values - values.mean()) / values.std()
    depth = min(whole_number("depth", depth, least=1), int(math.log2(len(values) / _SHORTEST)))
    if bands is not None and whole_number("bands", bands, least=1) > _SHORTEST:
        raise InputError(f"bands can be at most {_SHORTEST}, or None for no averaging.")
    if FINITE.check("penalty", penalty) < 0:
        raise InputError(f"penalty cannot be negative, and is {penalty}.")
    edges = np.linspace(0, len(values), 2**depth + 1).round().astype(np.int64)
    overlap, excess = int(np.diff(edges).min()) // 8, _excess_variation(values, edges)

    def best(first: int, last: int) -> tuple[float, list[slice]]:
        start, stop = int(edges[first]), int(edges[last])
        power = local_cosines(values, start, stop, overlap) ** 2
        whole = float(power @ power)
        if bands:
            whole = sum(len(band) * band.mean() ** 2 for band in np.array_split(power, int(bands)))
        if last - first > 1:
            middle = (first + last) // 2
            (left, before), (right, after) = best(first, middle), best(middle, last)
            # On white noise a split gains 2σ⁴ times a chi-square with a degree for each band.
            chance = chdtri(bands, _CHANCE) if bands else 12 * math.sqrt(stop - start)
            level = power.mean()
            halves = left + right - penalty * 2 * level**2 * excess * chance
            if halves > whole:
                return halves, before + after
        return float(whole), [slice(start, stop)]

    return best(0, 2**depth)[1]


def local_cosines(values: Floats, start: int, stop: int, overlap: int) -> Floats:
    """The coefficients of one piece (51). Those of pieces that tile the sample are orthonormal.

    The smooth window is applied by folding `overlap` values in from beyond each inner edge.
    """
    from scipy.fft import dct

    piece = values[start:stop].copy()
    angle = math.pi / 4 * (1 + np.sin(math.pi / 2 * (np.arange(overlap) + 0.5) / overlap))
    inner, outer = np.sin(angle), np.cos(angle)
    if start:
        piece[:overlap] = inner * piece[:overlap] + outer * values[start - overlap : start][::-1]
    if stop < len(values):
        end = piece[::-1][:overlap]
        end[:] = inner * end - outer * values[stop : stop + overlap]
    return np.asarray(dct(piece, type=4, norm="ortho"))


def _excess_variation(values: Floats, edges: NDArray[np.int64]) -> float:
    """How many times more a piece's variance varies than that of white noise would.

    It is read from the median change between neighbours, which a few true breaks do not move.
    """
    if len(edges) < 32:
        edges = np.linspace(0, len(values), 33).round().astype(np.int64)
    sizes = np.diff(edges)
    logs = np.log(np.add.reduceat(values**2, edges[:-1]) / sizes + 1e-12)
    spread = float(np.median(np.abs(np.diff(logs)))) / _MEDIAN_GAP
    return max(spread**2 * float(sizes.mean()) / 2, 1.0)

"""SVI for each expiry, with no arbitrage at any strike (Gatheral and Jacquier 2014)."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats
from sweepfarm.calibration._surface.slices.base import SliceSurface
from sweepfarm.calibration._surface.slices.day import Day
from sweepfarm.calibration._surface.slices.svi_search import fit_slices
from sweepfarm.calibration._surface.verdict import shape_doubts
from sweepfarm.calibration._tables import Quotes


class SviSurface(SliceSurface):
    """Total variance is w(k) = a + b (ρ(k − m) + √((k − m)² + σ²)), at k = log(K/F).

    At every real k, each slice has a positive density and lies above the one before.
    """

    method, title = "svi", "SVI"
    _free = 5

    @classmethod
    def fit(cls, quotes: Quotes, *, weights: ArrayLike | str | None = None) -> Self:
        """All expiries together, by least squares in volatility, with `calibrate`'s `weights`."""
        day = Day.of(quotes, weights)
        rows, converged = fit_slices(day)
        doubts = shape_doubts(day.counts)
        surface = cls._fitted(quotes, day.calls, list(rows), converged=converged, doubts=doubts)
        return surface._checked_at_the_money()

    def _smile(self, expiry: int, x: Floats) -> Floats:
        a, left, right, m, sigma = self._coefficients[expiry].tolist()
        x, b, tilt = x - m, (right + left) / 2, (right - left) / 2
        root = np.sqrt(x * x + sigma * sigma)
        return np.array([a + tilt * x + b * root, tilt + b * x / root, b * sigma**2 / root**3])

    def _by_name(self) -> dict[str, Floats]:
        a, left, right, m, sigma = np.transpose(self._coefficients)
        b = (right + left) / 2
        return {"a": a, "b": b, "rho": (right - left) / (2 * b), "m": m, "sigma": sigma}

"""A surface from a formula for each expiry's smile."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._surface.curve import Local
from sweepfarm.calibration._surface.layers import Law, Layers, local_of_variance

_STEP = 1e-3  # of the at-the-money σ√τ, for a smile that gives no derivatives
_SAMPLES = np.sinh(np.linspace(-4, 4, 41))  # in at-the-money σ√τ


class SmileSurface(Surface):
    """A subclass gives `fit` and `_smile`. Other times are filled in as for Kahalé's surface.

    That adds no arbitrage to smiles that have none and do not cross.
    """

    def _smile(self, expiry: int, x: Floats) -> Floats:
        """Total variance at x = log(K/F); or that and its two derivatives in x, as [3, x]."""
        raise NotImplementedError

    def _law(self, k: Floats, tau: Floats) -> Law:
        return self._layers.at(k, tau)

    @cached_property
    def _layers(self) -> Layers:
        tau = self._terms.tau
        return _Smiles(tau, [_Smile(partial(self._smile, each)) for each in range(len(tau))])


class _Smile:
    def __init__(self, formula: Callable[[Floats], Floats]) -> None:
        self._formula = formula

    @cached_property
    def _width(self) -> float:
        return float(np.sqrt(self._formula(np.zeros(1)).flat[0]))

    def at(self, k: Floats) -> Local:
        x = np.log(k)
        variance = self._formula(x)
        if variance.ndim == 1:
            step = _STEP * (self._width + np.abs(x))
            low, high = self._formula(x - step), self._formula(x + step)
            slope, bend = (high - low) / (2 * step), (high - 2 * variance + low) / step**2
            variance = np.array([variance, slope, bend])
        return local_of_variance(k, variance)

    def samples(self) -> Floats:
        return np.exp(self._width * _SAMPLES)


class _Smiles(Layers):
    """Each expiry keeps its own smile, even where an earlier one is higher."""

    def _rising(self, k: Floats) -> Iterator[Local]:
        return (each.at(k) for each in self.curves)

    def _pair(self, later: int, k: Floats) -> list[Local]:
        return [each.at(k) for each in self.curves[max(later - 1, 0) : later + 1]]

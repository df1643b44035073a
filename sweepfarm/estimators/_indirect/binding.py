"""The binding function of indirect inference: from Heston's parameters to NAGARCH's estimates.

Time is in periods, and returns are centred and divided by their standard deviation `scale`. A
point is (mean return, log κ, log θ, log c, ρ), where c = ξ²/(2κθ) is the variance of v/θ.
"""

import functools
import math

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.estimators._garch.fit import maximise

_BURN_IN = 250


class Binding:
    """Holds the draws, so that the estimates change only with the point."""

    def __init__(
        self,
        rng: np.random.Generator,
        *,
        simulations: int,
        length: int,
        substeps: int,
        scale: float,
        start: Floats,
    ) -> None:
        periods = _BURN_IN + simulations * length
        self._variance_draws = rng.standard_normal((periods, substeps))
        # Given the variance, the independent parts of a period's substeps add up to one normal.
        self._price_draws = rng.standard_normal((simulations, length))
        self._scale, self._start = scale, start
        # Three of the five coordinates leave v/θ as it is.
        self._integrals = functools.lru_cache(maxsize=3)(self._integrate)

    def _integrate(self, log_kappa: float, log_dispersion: float) -> Floats:
        from sweepfarm.estimators._indirect.kernels import integrate_variance

        sums = np.empty((2, len(self._variance_draws)))
        xi = math.sqrt(2 * math.exp(log_kappa + log_dispersion))
        integrate_variance(math.exp(log_kappa), xi, self._variance_draws, sums)
        total, martingale = sums[:, _BURN_IN:].reshape(2, *self._price_draws.shape)
        return np.array([total - 1, martingale, np.sqrt(total) * self._price_draws])

    def returns(self, point: Floats) -> Floats:
        """Simulated returns, [simulation, period]."""
        mean, log_kappa, log_theta, log_dispersion, rho = point.tolist()
        excess, shared, own = self._integrals(log_kappa, log_dispersion)
        vol = math.exp(log_theta / 2)
        # Itô's term is −v/2 in decimals, and so carries one power of the scale here.
        drift = mean - self._scale * vol**2 / 2 * excess
        return np.asarray(drift + vol * rho * shared + vol * math.sqrt(1 - rho**2) * own)

    def __call__(self, point: Floats) -> Floats:
        """(μ, ω, α, β, γ), averaged over the simulations."""
        fits = [maximise(path, self._start).point for path in self.returns(point)]
        return np.asarray(np.mean(fits, axis=0))

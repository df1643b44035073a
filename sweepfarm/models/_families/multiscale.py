"""Volatility as the exponential of up to three independent Ornstein-Uhlenbeck factors."""

import math
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import effective_vol, parameter
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, step_limit


@dataclass(frozen=True)
class Multiscale(Model):
    """Log volatility as a sum of up to three independent Ornstein-Uhlenbeck factors.

        dS/S = μ dt + exp(m + Σ Yᵢ) dW,    dYᵢ = −αᵢYᵢ dt + νᵢ√(2αᵢ) dZᵢ

    The price's noise is independent of them too. Paths start from the stationary law. There is no
    exact price formula.

    Parameters
    ----------
    sigma_bar
        The root of the mean variance, per √year.
    alpha_slow, nu_slow
        The slow factor's rate of reversion, per year, and its stationary standard deviation.
    alpha_fast, nu_fast, alpha_middle, nu_middle
        Those of the other two. A factor whose ν is 0 is absent.
    """

    sigma_bar: float = effective_vol()
    alpha_slow: float = parameter("Slow factor's reversion", "per year", role="reversion", above=0)
    nu_slow: float = parameter("Standard deviation of the slow factor", at_least=0)
    alpha_fast: float = parameter(
        "Fast factor's reversion", "per year", role="reversion", above=0, default=1000.0
    )
    nu_fast: float = parameter("Standard deviation of the fast factor", at_least=0, default=0.0)
    alpha_middle: float = parameter(
        "Middle factor's reversion", "per year", role="reversion", above=0, default=100.0
    )
    nu_middle: float = parameter("Standard deviation of the middle factor", at_least=0, default=0.0)

    _premia = ("equity",)

    @property
    def factors(self) -> tuple[tuple[float, float], ...]:
        """The rate and ν of each factor that is present, from the fast one."""
        fast, middle = (self.alpha_fast, self.nu_fast), (self.alpha_middle, self.nu_middle)
        return (*(each for each in (fast, middle) if each[1]), (self.alpha_slow, self.nu_slow))

    @property
    def time_scales(self) -> tuple[float, ...]:
        """Those of the factors that are present, in years, ascending."""
        return tuple(sorted(1 / rate for rate, _ in self.factors))

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.multiscale_steps import advance

        rates, nus = np.array(self.factors).T
        level = math.log(self.sigma_bar) - float(nus @ nus)

        def start(normals: Floats) -> Floats:
            factors, zero = nus[:, None] * normals, np.zeros(normals.shape[1])
            return np.array([np.exp(2 * (level + factors.sum(axis=0))), zero, zero, *factors])

        step = bind(advance, level, *rates, *nus)
        return Scheme(start, step, len(nus), step_limit(0.05, *rates), least_steps=128)

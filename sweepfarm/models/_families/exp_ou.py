"""Volatility as the exponential of Ornstein-Uhlenbeck factors: one, or a fast and a slow one."""

import math
from dataclasses import dataclass

from sweepfarm._core import InputError, check_positive
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import correlation, effective_vol, leverage, parameter


@dataclass(frozen=True)
class ExpOU(Model):
    """dS/S = μ dt + e^Y dW, dY = α(m − Y) dt + ν√(2α) dZ, with corr(dW, dZ) = ρ.

    After Fouque, Papanicolaou and Sircar (2000). `alpha` is per year, `nu` is the stationary
    standard deviation of Y, and sigma_bar² = E[e^2Y]. Paths start from the volatility `vol0`,
    or from the stationary law if it is None. There is no exact price formula.
    """

    sigma_bar: float = effective_vol()
    alpha: float = parameter("Log volatility's reversion", "per year", role="reversion", above=0)
    nu: float = parameter("Standard deviation of log volatility", at_least=0)
    rho: float = leverage(default=0.0)
    vol0: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "vol0", optional=True)

    @property
    def mean_log_vol(self) -> float:
        """m = log(sigma_bar) − ν²."""
        return math.log(self.sigma_bar) - self.nu**2

    @property
    def beta(self) -> float:
        """The volatility of Y, ν√(2α)."""
        return self.nu * math.sqrt(2 * self.alpha)


@dataclass(frozen=True)
class TwoScaleExpOU(Model):
    """Volatility exp(m + Y + Z), with a fast and a slow factor (Gómez 2010, equation 2.4).

        dY = −αY dt + ν√(2α) dW¹,    dZ = −δZ dt + nu_slow √(2δ) dW²

    `rho` and `rho_slow` correlate W¹ and W² with the price's Brownian motion, and `rho_factors`
    with each other. sigma_bar² is the stationary mean variance. `slow_vol0` sets the slow factor
    at the start, as the volatility exp(m + Z + ν²) left after averaging over the fast one; `vol0`
    sets the starting volatility itself. What they leave open is drawn from the stationary law.
    """

    sigma_bar: float = effective_vol()
    alpha: float = parameter("Fast factor's reversion", "per year", role="reversion", above=0)
    nu: float = parameter("Standard deviation of the fast factor", at_least=0)
    delta: float = parameter("Slow factor's reversion", "per year", role="reversion", above=0)
    nu_slow: float = parameter("Standard deviation of the slow factor", at_least=0)
    rho: float = correlation("Correlation of the price with the fast factor", default=0.0)
    rho_slow: float = correlation("Correlation of the price with the slow factor", default=0.0)
    rho_factors: float = correlation("Correlation of the two factors", default=0.0)
    vol0: float | None = None
    slow_vol0: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "vol0", optional=True)
        check_positive(self, "slow_vol0", optional=True)
        centre = self.rho * self.rho_slow
        reach = math.sqrt((1 - self.rho**2) * (1 - self.rho_slow**2))
        if abs(self.rho_factors - centre) > reach + 1e-12:
            raise InputError(
                f"with rho {self.rho:g} and rho_slow {self.rho_slow:g}, rho_factors must lie in "
                f"[{centre - reach:.4g}, {centre + reach:.4g}] for the three to be correlations, "
                f"not at {self.rho_factors:g}."
            )

    @property
    def factor_covariance(self) -> float:
        """The stationary covariance of Y and Z."""
        overlap = 2 * math.sqrt(self.alpha * self.delta) / (self.alpha + self.delta)
        return overlap * self.rho_factors * self.nu * self.nu_slow

    @property
    def mean_log_vol(self) -> float:
        """m = log(sigma_bar) − Var(Y + Z)."""
        return math.log(self.sigma_bar) - self.nu**2 - self.nu_slow**2 - 2 * self.factor_covariance

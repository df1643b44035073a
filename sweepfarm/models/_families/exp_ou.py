"""Volatility as the exponential of Ornstein-Uhlenbeck factors: one, or a fast and a slow one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import Floats, InputError, check_positive
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import correlation, effective_vol, leverage, parameter
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, step_limit


@dataclass(frozen=True)
class ExpOU(Model):
    """Log volatility as an Ornstein-Uhlenbeck process (Fouque, Papanicolaou and Sircar 2000).

        dS/S = μ dt + e^Y dW,    dY = α(m − Y) dt + ν√(2α) dZ,    dW dZ = ρ dt

    There is no exact price formula.

    Parameters
    ----------
    sigma_bar
        The root of E[e^2Y], per √year.
    alpha
        The rate of mean reversion, per year.
    nu
        The stationary standard deviation of Y.
    rho
        The correlation of the price with its volatility.
    vol0
        The volatility that paths start from; by default drawn from the stationary law.
    """

    sigma_bar: float = effective_vol()
    alpha: float = parameter("Log volatility's reversion", "per year", role="reversion", above=0)
    nu: float = parameter("Standard deviation of log volatility", at_least=0)
    rho: float = leverage(default=0.0)
    vol0: float | None = None

    _premia = ("equity", "volatility")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "vol0", optional=True)

    @property
    def factors(self) -> tuple[tuple[float, float], ...]:
        """The rate and ν of its one factor."""
        return ((self.alpha, self.nu),)

    @property
    def mean_log_vol(self) -> float:
        """m = log(sigma_bar) − ν²."""
        return math.log(self.sigma_bar) - self.nu**2

    @property
    def beta(self) -> float:
        """The volatility of Y, ν√(2α)."""
        return self.nu * math.sqrt(2 * self.alpha)

    def _scheme(self, setting: Setting) -> Scheme:
        pair = TwoScaleExpOU(**self.parameters, delta=self.alpha, nu_slow=0.0, vol0=self.vol0)
        return replace(pair._scheme(setting), factors=1)


@dataclass(frozen=True)
class TwoScaleExpOU(Model):
    """Volatility exp(m + Y + Z), with a fast and a slow factor (Gómez 2010, equation 2.4).

        dY = −αY dt + ν√(2α) dW¹,    dZ = −δZ dt + nu_slow √(2δ) dW²

    What `vol0` and `slow_vol0` leave open is drawn from the stationary law.

    Parameters
    ----------
    sigma_bar
        The root of the stationary mean variance, per √year.
    alpha, nu
        The fast factor's rate of reversion, per year, and its standard deviation.
    delta, nu_slow
        Those of the slow factor.
    rho, rho_slow, rho_factors
        The correlations of W¹ and of W² with the price's Brownian motion, and with each other.
    vol0
        The starting volatility.
    slow_vol0
        Sets the slow factor at the start, as the volatility exp(m + Z + ν²) that is left after
        averaging over the fast one.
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

    _premia = ("equity", "volatility", "slow_volatility")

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
    def factors(self) -> tuple[tuple[float, float], ...]:
        """The rate and ν of the fast factor, and of the slow one."""
        return (self.alpha, self.nu), (self.delta, self.nu_slow)

    @property
    def factor_covariance(self) -> float:
        """The stationary covariance of Y and Z."""
        overlap = 2 * math.sqrt(self.alpha * self.delta) / (self.alpha + self.delta)
        return overlap * self.rho_factors * self.nu * self.nu_slow

    @property
    def mean_log_vol(self) -> float:
        """m = log(sigma_bar) − Var(Y + Z)."""
        return math.log(self.sigma_bar) - self.nu**2 - self.nu_slow**2 - 2 * self.factor_covariance

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.exp_ou_steps import advance

        premium, level = setting.premium, self.mean_log_vol
        # The factors' loadings on the two Brownian motions that are independent of the price's.
        own = math.sqrt(1 - self.rho**2)
        shared = (self.rho_factors - self.rho * self.rho_slow) / own if own else 0.0
        own_slow = math.sqrt(max(1 - self.rho_slow**2 - shared**2, 0.0))
        step = bind(
            advance,
            *(level, self.alpha, self.nu, self.rho),
            *(self.delta, self.nu_slow, self.rho_slow, self.rho_factors),
            premium.equity,
            premium.volatility * own,
            premium.volatility * shared + premium.slow_volatility * own_slow,
        )

        def start(normals: Floats) -> Floats:
            fast, slow = self._starting_factors(normals[0], normals[-1])
            vol, zero = np.exp(level + fast + slow), np.zeros_like(fast)
            return np.array([vol * vol, zero, zero, vol, fast, slow])

        longest = step_limit(0.05, self.alpha, self.delta)
        return Scheme(start, step, 2, longest, least_steps=128)

    def _starting_factors(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The stationary law of (Y, Z), conditional on the starting values that the model gives."""
        covariance, slow_variance = self.factor_covariance, self.nu_slow**2
        slow = self.nu_slow * second
        if self.slow_vol0 is not None:
            slow = np.full_like(second, math.log(self.slow_vol0) - self.mean_log_vol - self.nu**2)
        slope = covariance / slow_variance if slow_variance else 0.0
        fast = slope * slow + math.sqrt(max(self.nu**2 - slope * covariance, 0.0)) * first
        if self.vol0 is None:
            return fast, slow
        gap = math.log(self.vol0) - self.mean_log_vol - fast - slow
        total = self.nu**2 + slow_variance + 2 * covariance
        share = (slow_variance + covariance) / total if total and self.slow_vol0 is None else 0.0
        return fast + (1 - share) * gap, slow + share * gap

"""GARCH(1,1) and its asymmetric form, NAGARCH(1,1)."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, check_positive
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import parameter
from sweepfarm.models._pricing.black import price_at_vol
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.paths import simulate_shifts
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start


@dataclass(frozen=True)
class GarchFamily(Model):
    """What the GARCH models share. Variances are per period, in the units of the returns."""

    omega: float = parameter("Constant in the variance", "variance a period", at_least=0)
    alpha: float = parameter("Weight of the last squared shock", at_least=0)
    beta: float = parameter("Weight of the last variance", at_least=0)
    variance0: float | None = field(default=None, kw_only=True)
    period: float = field(default=1 / 252, kw_only=True)

    _premia = ("equity",)
    _fitted_fields = ("variance0", "period")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "variance0", optional=True)
        check_positive(self, "period")

    @property
    def _asymmetry(self) -> float:
        return 0.0

    @property
    def _extra_for_falls(self) -> float:
        return 0.0

    @property
    def persistence(self) -> float:
        """The share of the variance's gap to its long-run level that survives a period."""
        return self.alpha * (1 + self._asymmetry**2) + self._extra_for_falls / 2 + self.beta

    @property
    def time_scales(self) -> tuple[float, ...]:
        """The years in which that gap shrinks by a factor e; infinite if it does not shrink."""
        decay = -math.log(self.persistence) if self.persistence else math.inf
        return (self.period / decay if decay > 0 else math.inf,)

    @property
    def long_run_variance(self) -> float:
        """ω/(1 − persistence), per period; infinite if the process is not stationary."""
        return self.omega / (1 - self.persistence) if self.persistence < 1 else math.inf

    @property
    def first_variance(self) -> float:
        """The variance of the first return: `variance0`, or else the long-run variance."""
        if self.variance0 is None and not 0 < self.long_run_variance < math.inf:
            raise InputError(
                f"with omega {self.omega:g} and persistence {self.persistence:g} there is no "
                "long-run variance to start from; give the model a variance0."
            )
        return self.long_run_variance if self.variance0 is None else self.variance0

    def average_variance(self, periods: ArrayLike) -> Floats:
        """The expected variance per period, averaged over the next `periods` (Lin 2002, 4.7)."""
        counts = np.asarray(periods)
        if counts.dtype.kind not in "iuf" or not np.all((counts >= 1) & (counts % 1 == 0)):
            raise InputError(f"periods must be whole numbers of at least 1, not {periods!r}.")
        # Summed term by term, as the closed form divides by 1 − persistence.
        with np.errstate(over="ignore", invalid="ignore"):  # An explosive model reaches infinity.
            powers = self.persistence ** np.arange(counts.max(initial=1))
            expected = self.first_variance * powers + self.omega * (np.cumsum(powers) - powers)
            expected[np.isinf(powers)] = np.inf
            average: Floats = np.cumsum(expected)[counts.astype(np.int64) - 1] / counts
        return average

    def after(self, shocks: Floats) -> Self:
        """The same model, starting from the variance that follows these `shocks` u."""
        h, shift, extra = self.first_variance, self._asymmetry, self._extra_for_falls
        for shock in np.ravel(shocks).tolist():
            news = shock + shift * math.sqrt(h)
            h = self.omega + (self.alpha + extra * (news < 0)) * news**2 + self.beta * h
        return replace(self, variance0=h)

    def simulate_returns(
        self, count: int, *, seed: int | np.random.Generator, paths: int = 1, mean: float = 0.0
    ) -> Floats:
        """Simulate returns `mean` + √h·ε, with h in the units of omega, as [`paths`, `count`].

        `seed` is an integer or a numpy Generator.
        """
        mean, stepper = FINITE.check("mean", mean), self._periods(equity=0.0, convexity=0.0)
        return mean + simulate_shifts(self, stepper, count, paths, seed)

    def _forecast_prices(self, options: Options) -> Floats:
        """Black-Scholes at the mean variance over each option's life."""
        periods = np.maximum(np.rint(options.tau / self.period), 1)
        return price_at_vol(options, np.sqrt(self.average_variance(periods) / self.period))

    def _periods(self, *, equity: float, convexity: float) -> Scheme:
        """Periods that each have the return √h·ε − convexity·h."""
        from sweepfarm.models._families.garch_steps import advance

        degrees = self.parameters.get("degrees", math.inf)
        recursion = self.omega, self.alpha, self.beta, self._asymmetry, self._extra_for_falls
        step = bind(advance, *recursion, degrees, self.period, equity, convexity)
        start, normal = fixed_start(self.first_variance / self.period), degrees == math.inf
        return Scheme(start, step, 1 if normal else 2, period=self.period, has_forward=normal)

    def _price_scheme(self, setting: Setting) -> Scheme:
        if self.first_variance > 25 * self.period:
            raise InputError(
                f"a variance of {self.first_variance:g} a period is a volatility above 500% a "
                "year. Prices need decimal returns: for percentages, divide omega by 10,000."
            )
        return self._periods(equity=setting.premium.equity, convexity=0.5)


@dataclass(frozen=True)
class Garch(GarchFamily):
    """GARCH(1,1): h' = ω + α u² + β h, for a shock u = √h·ε with ε standard normal.

    Paths and prices take returns to be decimals.

    Parameters
    ----------
    omega
        The constant, as a variance per period.
    alpha, beta
        The weights of the last squared shock and of the last variance.
    variance0
        The variance of the first return; by default the long-run variance.
    period
        The years that a period lasts.
    """

    _scheme = GarchFamily._price_scheme


@dataclass(frozen=True)
class Nagarch(GarchFamily):
    """NAGARCH(1,1): h' = ω + α (u + γ√h)² + β h (Fiorentini, León and Rubio 2000, B5).

    Parameters
    ----------
    omega, alpha, beta, variance0, period
        As in `Garch`.
    gamma
        The shift of the shock, in standard deviations. If it is negative, a fall raises the
        variance more than a rise does.
    """

    gamma: float = parameter("Shift of the shock, in standard deviations")

    _scheme = GarchFamily._price_scheme

    @property
    def _asymmetry(self) -> float:
        return self.gamma

"""GARCH(1,1) and its asymmetric form, NAGARCH(1,1)."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, check_positive
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import parameter


@dataclass(frozen=True)
class GarchFamily(Model):
    """What GARCH and NAGARCH share. Variances are per period, in the units of the returns."""

    omega: float = parameter("Constant in the variance", "variance a period", at_least=0)
    alpha: float = parameter("Weight of the last squared shock", at_least=0)
    beta: float = parameter("Weight of the last variance", at_least=0)
    variance0: float | None = field(default=None, kw_only=True)
    period: float = field(default=1 / 252, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self, "variance0", optional=True)
        check_positive(self, "period")

    @property
    def persistence(self) -> float:
        """The share of the variance's gap to its long-run level that survives a period."""
        return self.alpha * (1 + self.parameters.get("gamma", 0.0) ** 2) + self.beta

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
        powers = self.persistence ** np.arange(counts.max(initial=1))
        expected = self.first_variance * powers + self.omega * (np.cumsum(powers) - powers)
        average: Floats = np.cumsum(expected)[counts.astype(np.int64) - 1] / counts
        return average

    def simulate_returns(
        self, count: int, *, seed: int | np.random.Generator, paths: int = 1, mean: float = 0.0
    ) -> Floats:
        """Returns `mean` + √h·ε in the units of omega, with shape (paths, count)."""
        from sweepfarm.models._simulation.paths import garch_shocks

        return FINITE.check("mean", mean) + garch_shocks(self, count, paths, seed)


@dataclass(frozen=True)
class Garch(GarchFamily):
    """h' = ω + α u² + β h, for a shock u = √h·ε with ε standard normal.

    h is per period, and a period lasts `period` years. `variance0` is the variance of the first
    return, by default the long-run variance. Paths and prices take returns to be decimals.
    """


@dataclass(frozen=True)
class Nagarch(GarchFamily):
    """h' = ω + α (u + γ√h)² + β h (Fiorentini, León and Rubio 2000, B5); otherwise as `Garch`.

    A negative γ makes a fall raise the variance more than a rise does.
    """

    gamma: float = parameter("Shift of the shock, in standard deviations")

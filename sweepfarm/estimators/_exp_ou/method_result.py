"""What one method of estimating the exp-OU model hands back."""

from dataclasses import dataclass, field

from sweepfarm._core import Floats
from sweepfarm.estimators._factors.search import FASTEST as FASTEST
from sweepfarm.estimators._fit import Remark


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """An observed curve and the model's, over `x`."""

    x: Floats
    observed: Floats
    fitted: Floats

    def __repr__(self) -> str:
        return f"Curve({len(self.x):,} points from {self.x[0]:.4g} to {self.x[-1]:.4g})"


@dataclass(frozen=True, eq=False)
class MethodResult:
    """`rate` is α·dt, searched for between `slowest` and `FASTEST`.

    `others` are further parameters in their final units. `errors` are standard errors, relative
    ones for sigma_bar, alpha and nu.
    """

    rate: float
    nu: float
    slowest: float
    others: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    converged: bool = True
    remarks: list[Remark] = field(default_factory=list)
    log_likelihood: float | None = None
    variogram: Curve | None = None
    volatility: Floats | None = None

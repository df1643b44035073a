"""The result of a calibration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from sweepfarm._core import Fit, Floats
from sweepfarm.models import Model


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Fit):
    """A model fitted to quotes. The arrays follow their rows.

    After a fit to a window of days, `model`, `rmse` and `inside_spread` are the last day's.

    Attributes
    ----------
    model
        At the fitted parameters.
    rmse
        The unweighted root mean square error in implied volatility, whatever the loss: 0.01 is one
        volatility point.
    converged
        Whether the search ended by its own criterion.
    identified, unidentified
        False if very different values of some parameters would fit as well; and their names.
    message
        "converged", or what the user should know about this fit.
    loss, sse
        The loss's name, and the minimised sum of weighted squared residuals in its units.
    standard_errors
        Of each free parameter, allowing for correlation within an expiry; NaN on a bound.
    independent_errors
        The standard errors from s²(JᵀJ)⁻¹, which hold only if the quotes' errors are independent.
    at_bounds
        The parameters on a bound, as `{"rho": "lower"}`; "feller" or "order" if that binds.
    quotes_used
        How many quotes took part.
    starts, evaluations
        How many starts were tried, and the evaluations of the residuals with their Jacobian in all.
    market_price, model_price
        In the units of the quotes.
    market_vol, model_vol
        Their implied volatilities, per √year.
    inside_spread
        The share of the model's prices that lie from the bid to the ask; NaN without those.
    models
        By date, that of each day of the window.
    outlier_scale
        After a robust fit, the residual at which a quote has half its weight.
    """

    model: Model
    rmse: float
    converged: bool
    identified: bool
    message: str
    loss: str
    sse: float
    standard_errors: dict[str, float]
    at_bounds: dict[str, str]
    unidentified: tuple[str, ...]
    quotes_used: int
    evaluations: int
    starts: int
    market_price: Floats
    model_price: Floats
    market_vol: Floats
    model_vol: Floats
    independent_errors: dict[str, float] = field(default_factory=dict)
    inside_spread: float = math.nan
    models: dict[str, Model] = field(default_factory=dict)
    outlier_scale: float | None = None

    @property
    def parameters(self) -> dict[str, float]:
        """The model's, the fixed ones too."""
        return self.model.parameters

    def __repr__(self) -> str:
        days = f" of {len(self.models)} days" * (len(self.models) > 1)
        loss = self.loss + ", robust" * (self.outlier_scale is not None)
        title = f"{self.model.name} fitted to {self.quotes_used} quotes{days} (loss: {loss})"
        return describe(self, title, self.rmse, self.at_bounds)


def describe(fit: Fit, title: str, rmse: float, at_bounds: Mapping[str, str]) -> str:
    """A line for each parameter, the message, and a line for each doubt."""
    lines = [f"{title}; RMSE {100 * rmse:.3f} volatility points"]
    if (inside := getattr(fit, "inside_spread", math.nan)) >= 0:
        lines[0] += f"; {inside:.0%} inside the spread"
    width = max(map(len, fit.parameters), default=0)
    for name, value in fit.parameters.items():
        if name not in fit.standard_errors:
            remark = "fixed"
        elif name in at_bounds:
            remark = f"at its {at_bounds[name]} bound"
        else:
            remark = f"± {fit.standard_errors[name]:.2g}"
        lines.append(f"  {name:<{width}} {value:>12.6g}  {remark}")
    return "\n".join([*lines, fit.message, *(f"doubt, {each}" for each in fit.doubts)])

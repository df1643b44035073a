"""The result of fitting an asymptotic model by regression."""

import math
from dataclasses import dataclass, field

import numpy as np

from sweepfarm._core import Fit, Flags, Floats
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._scales.regression import Regression
from sweepfarm.models import FastScale, TwoScale


@dataclass(frozen=True, eq=False, repr=False)
class ScaleFit(Fit):
    """A fast, slow or two-scale fit. The arrays follow the rows of the quotes.

    Attributes
    ----------
    model
        A `FastScale` or a `TwoScale`.
    method
        That of the regression.
    rmse
        In implied volatility, over the quotes used: Almeida and Dana's SRMSE.
    standard_errors
        Of the fitted parameters and of `coefficients`. ± 1.96 of them is a 95% interval.
    independent_errors
        The standard errors, were the quotes' errors independent.
    coefficients
        The volatility surface in log(K/S), at the quotes' mean rate and dividend yield.
    smiles
        After a two-step fit, each expiry's "tau", "slope" and "intercept"; otherwise empty.
    message
        What to know about the fit, such as the quotes left out; often empty.
    used
        Whether each quote took part.
    market_price, model_price
        In the units of the quotes.
    market_vol, model_vol
        Implied volatilities. The model's is the first-order line; or, after a fit to prices, the
        volatility of `model_price`.
    inside_spread
        The share of `model_price` from the bid to the ask; NaN if the quotes have none.
    """

    model: FastScale | TwoScale
    method: str
    rmse: float
    standard_errors: dict[str, float]
    coefficients: dict[str, float]
    smiles: dict[str, Floats]
    message: str
    used: Flags
    market_price: Floats
    model_price: Floats
    market_vol: Floats
    model_vol: Floats
    independent_errors: dict[str, float] = field(default_factory=dict)
    inside_spread: float = math.nan
    _regression: Regression = field(kw_only=True)
    _chain: Chain = field(kw_only=True)

    @property
    def parameters(self) -> dict[str, float]:
        """The model's, by name."""
        return self.model.parameters

    @property
    def converged(self) -> bool:
        """Always: a regression has no search."""
        return True

    @property
    def quotes_used(self) -> int:
        """How many quotes took part."""
        return int(self.used.sum())

    @property
    def relative_errors(self) -> Floats:
        """(model − market)/market, in price."""
        market = np.where(self.market_price > 0, self.market_price, np.nan)
        return self.model_price / market - 1

    def __repr__(self) -> str:
        lines = [
            f"{self.model.name} fitted to {self.quotes_used} quotes (method: {self.method}); "
            f"RMSE {100 * self.rmse:.3f} volatility points"
        ]
        for name, value in (self.parameters | self.coefficients).items():
            error = self.standard_errors.get(name)
            lines.append(f"  {name:<9} {value:>12.6g}  {f'± {error:.2g}' if error else 'fixed'}")
        return "\n".join(filter(None, [*lines, self.message, *map(str, self.doubts)]))

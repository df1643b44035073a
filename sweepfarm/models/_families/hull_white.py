"""Hull and White's (1987) lognormal variance, and their series for the price."""

import math
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats, InputError
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import current_vol, leverage, parameter
from sweepfarm.models._pricing.black import price_at_vol
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start, step_limit

# At this ξ²τ the series is out by about 0.5% of an at-the-money price; at 1.85, by 35%.
_SERIES_LIMIT = 0.5
# Taylor coefficients in k of the two brackets of Lin's (5.9), whose closed forms cancel
# catastrophically for small k. Thirty terms are exact to rounding for k up to 2.
_VARIANCE = [0.0, *(2 / math.factorial(n + 2) for n in range(1, 30))]
_THIRD_MOMENT = [0.0, *((3**n - 9 - 18 * n) / (3 * math.factorial(n)) for n in range(4, 33))]


@dataclass(frozen=True)
class HullWhite(Model):
    """Hull and White's (1987) lognormal variance.

        dS = (r − q) S dt + √v S dW,    dv = φ v dt + ξ v dZ,    dW dZ = ρ dt

    `price` is the third-order series in the average variance (Lin 2002, equation 5.9). It needs
    rho = phi = 0 and xi²τ ≤ 0.5, and raises otherwise; `simulate_prices` covers every case.

    Parameters
    ----------
    sigma
        Today's volatility, √v, per √year.
    xi
        The volatility of log variance, per √year.
    rho
        The correlation of the price with its volatility.
    phi
        The variance's growth rate, per year.
    """

    sigma: float = current_vol(above=0, bounds=(1e-3, 5.0), start=0.2)
    xi: float = parameter(
        "Volatility of log variance", "per √year", at_least=0, bounds=(0.0, 5.0), start=0.1
    )
    rho: float = leverage(default=0.0)
    phi: float = parameter("Variance's growth rate", "per year", default=0.0)

    _premia = ("volatility",)

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        return {"sigma": float(np.mean(vols)), "xi": math.sqrt(0.1 / max(options.tau.max(), 0.1))}

    def price_options(self, options: Options) -> Floats:
        if self.rho or self.phi:
            raise InputError("Hull and White's series needs rho = phi = 0; use simulate_prices.")
        longest = options.tau.max(initial=0.0)
        # The terms also grow with the total variance, once that is large.
        limit = _SERIES_LIMIT / max(1.0, self.sigma**2 * longest / 2)
        if self.xi**2 * longest > limit:
            raise InputError(
                f"Hull and White's series is unreliable beyond xi²·tau = {limit:.2g}, and xi "
                f"{self.xi:g} with tau {longest:g} gives {self.xi**2 * longest:.3g}; use "
                "simulate_prices."
            )
        return series_price(options, self.sigma, self.xi)

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.hull_white_steps import advance

        growth = self.phi - setting.premium.volatility * self.xi
        step = bind(advance, growth, self.xi, self.rho)
        longest = step_limit(0.02, abs(growth), self.xi**2)
        return Scheme(fixed_start(self.sigma**2), step, 1, longest)


def series_price(options: Options, sigma: float, xi: float) -> Floats:
    """The series, whether or not it is accurate."""
    k = xi**2 * options.tau
    total_vol = sigma * np.sqrt(options.tau)
    d1 = total_vol / 2 - options.log_moneyness / np.maximum(total_vol, 1e-30)
    d2 = d1 - total_vol
    second = (d1 * d2 - 1) * np.polyval(_VARIANCE[::-1], k) / 8
    third = (
        ((d1 * d2 - 3) * (d1 * d2 - 1) - d1**2 - d2**2) * np.polyval(_THIRD_MOMENT[::-1], k) / 48
    )
    scale = options.discount * options.forward * total_vol / math.sqrt(2 * math.pi)
    price: Floats = price_at_vol(options, sigma) + scale * np.exp(-(d1**2) / 2) * (second + third)
    return price

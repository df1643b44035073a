"""The rough Bergomi model of Bayer, Friz and Gatheral (2016), with a flat forward variance."""

import math
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.models._base.at_the_money import AtTheMoney
from sweepfarm.models._base.parameters import leverage, parameter
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.fixed_draws import SimulatedModel
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start

_SPACING = 1.5  # Of the exponentials' log rates. It leaves the kernel within 0.6%.
_USUAL_ETA, _USUAL_HURST = 2.0, 0.1


@dataclass(frozen=True)
class RoughBergomi(SimulatedModel):
    """The rough Bergomi model of Bayer, Friz and Gatheral (2016), with a flat forward variance.

        dS/S = (r − q) dt + √v dW,    v(t) = variance·exp(η Y − η² t^(2H)/2),
        Y(t) = √(2H) ∫₀ᵗ (t − s)^(H − ½) dZ,    dW dZ = ρ dt

    This is the form of McCrickerd and Pakkanen (2018). `simulate_prices` gives prices with their
    standard errors.

    Parameters
    ----------
    variance
        The forward variance per year, the same at every date.
    eta
        The standard deviation of log variance a year ahead.
    rho
        The correlation of the price with its volatility.
    hurst
        H, above 0 and at most ½.
    fixed_paths, fixed_seed
        The number of paths that `price`, `implied_vol` and `calibrate` use, and the seed of their
        draws.
    """

    variance: float = parameter(
        "Forward variance, the same at every date",
        "per year",
        role="variance",
        above=0,
        bounds=(1e-4, 10.0),
        start=0.04,
    )
    eta: float = parameter(
        "Standard deviation of log variance a year ahead",
        at_least=0,
        bounds=(0.01, 6.0),
        start=_USUAL_ETA,
    )
    rho: float = leverage(bounds=(-0.999, 0.999), start=-0.7)
    hurst: float = parameter(
        "Hurst exponent of the variance",
        above=0,
        at_most=0.5,
        bounds=(0.005, 0.5),
        start=_USUAL_HURST,
    )

    _methods = ("averaged", "hybrid")

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        smiles, alpha = AtTheMoney.of(options, vols), _USUAL_HURST + 0.5
        # The skew at the money for rho = 1, to first order in eta.
        unit = _USUAL_ETA * math.sqrt(_USUAL_HURST / 2) / (alpha * (alpha + 1))
        rho = np.mean(smiles.skew) / np.mean(unit * smiles.tau ** (alpha - 1))
        return {"variance": float(np.mean(vols**2)), "rho": float(np.clip(rho, -0.9, 0.9))}

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.rough_bergomi_steps import CONTROLS, SUMS, advance

        def memory(dt: Floats, lanes: int) -> tuple[Floats, ...]:
            rates, weights = exponentials(self.hurst, dt.min(), dt.sum())
            size = len(rates)
            factors, covariance = np.zeros((size, lanes)), np.zeros((size, size))
            return rates, self.eta * weights, factors, covariance, np.zeros(1)

        def needed_steps(maturities: Floats) -> Floats:
            """With these, the bias at 10 delta has been about 0.2 volatility points at most."""
            spread = self.eta * maturities**self.hurst
            return np.floor(12 * spread * np.minimum(spread, 1))

        is_hybrid = setting.method == "hybrid"
        is_averaged = not (is_hybrid or setting.shows_variance)
        return Scheme(
            fixed_start(0.0 if is_averaged else self.variance, *np.zeros(SUMS)),
            bind(advance, self.variance, self.eta, self.rho, self.hurst, is_hybrid),
            factors=1 if is_averaged else 2,
            least_steps=64,
            loses_mass=self.rho > 0,
            memory=memory,
            controls=CONTROLS if is_averaged else 0,
            integrates_variance=is_averaged,
            bridge_order=self.hurst + 0.5,
            needed_steps=needed_steps,
        )


def exponentials(hurst: float, shortest: float, longest: float) -> tuple[Floats, Floats]:
    """Rates x and weights w with Σ w·exp(−x·t) ≈ √(2H) t^(H − ½), for steps and lags in a range.

    With a = ½ − H, t^(−a) = ∫ x^a exp(−x·t) d(log x)/Γ(a). This is the trapezoid rule, whose
    nodes do not depend on H, so that paths are smooth in it. The nodes below the range are merged
    into one with their weight and mean rate. Those above it add their effect on the next step.
    """
    a, fastest = 0.5 - hurst, 4 / max(shortest, 1e-10 * longest)
    ends = math.floor(math.log(0.3 / longest) / _SPACING), math.ceil(math.log(fastest) / _SPACING)
    rates = np.exp(_SPACING * np.arange(ends[0], ends[1] + 1))
    weights = math.sqrt(2 * hurst) * a * _SPACING * rates**a / math.gamma(1 + a)
    share = -math.expm1(-a * _SPACING)
    weights[0] = weights[0] / share if a else 1.0
    rates[0] *= share / -math.expm1(-(1 + a) * _SPACING)
    weights[-1] /= -math.expm1((a - 2) * _SPACING)
    return rates, weights

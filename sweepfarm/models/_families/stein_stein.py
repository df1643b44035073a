"""Stein and Stein's Gaussian volatility, with Schöbel and Zhu's correlation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Complexes, Flags, Floats
from sweepfarm.models._base.fourier import FourierModel
from sweepfarm.models._base.parameters import current_vol, leverage, parameter
from sweepfarm.models._families.square_root.heston import NO_JUMPS, Heston, explosion_time
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start, step_limit

_SERIES_BELOW = 0.15


@dataclass(frozen=True)
class SteinStein(FourierModel):
    """Stein and Stein (1991), and Schöbel and Zhu (1999) when ρ is not zero.

        dS = (r − q) S dt + σ S dW,    dσ = κ(θ − σ) dt + ξ dZ,    dW dZ = ρ dt

    σ may cross zero; it is not reflected.

    Parameters
    ----------
    vol0, theta
        Today's and the long-run mean volatility, per √year. They are not variances.
    kappa, xi
        The volatility's rate of reversion, and its noise, per year.
    rho
        The correlation of the price with its volatility.
    """

    vol0: float = current_vol(at_least=0, bounds=(1e-3, 4.0), start=0.2)
    kappa: float = parameter(
        "Volatility's reversion",
        "per year",
        role="reversion",
        at_least=0,
        bounds=(1e-3, 100.0),
        start=2.0,
    )
    theta: float = parameter(
        "Long-run mean volatility",
        "per √year",
        role="level",
        at_least=0,
        bounds=(0.0, 4.0),
        start=0.2,
    )
    xi: float = parameter(
        "Noise in volatility", "per year", at_least=0, bounds=(1e-4, 10.0), start=0.3
    )
    rho: float = leverage(bounds=(-0.999, 0.999), start=-0.5)

    _premia = ("volatility",)

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        heston = Heston.guess(options, vols)
        return {
            "vol0": math.sqrt(heston["v0"]),
            "kappa": heston["kappa"],
            "theta": 0.7 * math.sqrt(heston["theta"]),
            "xi": heston["xi"] / 2,
            "rho": heston["rho"],
        }

    def log_characteristic(self, u: Complexes, tau: Floats) -> Complexes:
        """With s = iu, m = s − s², β = κ − ρξs, x = τ√(β² + ξ²m) and N = cosh x + βτ sinh(x)/x:

        (βτ − log N)/2 − (mτ/N) [σ₀² f₁/2 + σ₀κθτ f₂ + (κθτ)² (f₃ + βτ f₄)/2],

        where the f are those of `_hyperbolic_ratios`. Nothing is divided by ξ or κ.
        """
        kappa, xi, rho = self.kappa, self.xi, self.rho
        s = 1j * np.asarray(u)
        beta_tau = (kappa - rho * xi * s) * tau
        # Expanded in s, because the leading terms cancel as |ρ| approaches 1.
        x = tau * np.sqrt(kappa**2 + xi * (xi - 2 * kappa * rho - xi * (1 - rho**2) * s) * s)
        cosh, f1, f2, f3, f4 = _hyperbolic_ratios(x)
        n = cosh + beta_tau * f1
        pull = kappa * self.theta * tau
        terms = self.vol0**2 * f1 + 2 * self.vol0 * pull * f2 + pull**2 * (f3 + beta_tau * f4)
        value: Complexes = (beta_tau - x - np.log(n) + (s - 1) * s * tau * terms / n) / 2
        return value

    def has_moment(self, p: Floats, tau: Floats) -> Flags:
        return tau < explosion_time(p, 2 * self.kappa, 2 * self.xi, self.rho)

    def _windows(self, expiries: Floats, tolerance: float) -> Floats:
        """σ² has the tails of a Heston variance with twice the κ and ξ."""
        from sweepfarm.models._families.square_root.heston_kernels import windows

        kappa = max(self.kappa, 1e-3)
        level = self.theta * (self.theta + self.vol0 + self.xi) + self.xi**2 / (2 * kappa)
        similar = (self.vol0**2, 2 * kappa, level, 2 * self.xi, self.rho)
        return 1.2 * windows(expiries, tolerance, similar, NO_JUMPS)

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.stein_stein_steps import advance

        pull = self.kappa * self.theta - setting.premium.volatility * self.xi
        step = bind(advance, self.kappa, pull, self.xi, self.rho)
        longest = step_limit(0.05, self.kappa, self.xi)
        return Scheme(fixed_start(self.vol0**2, self.vol0), step, 1, longest)


def _hyperbolic_ratios(x: NDArray[np.inexact]) -> list[NDArray[np.inexact]]:
    """exp(−x) times cosh x, and times each of

    sinh(x)/x,   (cosh x − 1)/x²,   (x cosh x − sinh x)/x³,   (x sinh x − 2 cosh x + 2)/x⁴.
    """
    x = np.asarray(x)
    small = np.abs(x) < _SERIES_BELOW
    decay, inverse = np.exp(-x), 1 / np.where(small, 1.0, x)
    inverse_square = inverse * inverse
    cosh = (1 + decay * decay) / 2
    first, second = (1 - cosh) * inverse, (cosh - decay) * inverse_square
    ratios = [first, second, (cosh - first) * inverse_square, (first - 2 * second) * inverse_square]
    ratios = [np.asarray(ratio) for ratio in ratios]
    if small.any():
        square, scale = x[small] ** 2, np.asarray(decay)[small]
        for order, ratio in enumerate(ratios, start=1):
            terms = [
                (2 * j + 2 if order > 2 else 1) / math.factorial(2 * j + order) for j in range(6)
            ]
            ratio[small] = np.polyval(terms[::-1], square) * scale
    return [cosh, *ratios]

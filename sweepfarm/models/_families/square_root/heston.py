"""Heston's model: a square-root variance, correlated with the price."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sweepfarm._core import Complexes, Flags, Floats, InputError
from sweepfarm.models._base.at_the_money import AtTheMoney
from sweepfarm.models._base.fourier import FourierModel
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import leverage, parameter
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start, step_limit

Diffusion = tuple[float, float, float, float, float]
DIFFUSION_NAMES = ("v0", "kappa", "theta", "xi", "rho")
NO_JUMPS = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class SquareRootVariance(FourierModel):
    """What Heston's and Bates's models share: the variance, in their formula and their paths."""

    v0: float = parameter(
        "Today's variance",
        "variance a year",
        role="variance",
        at_least=0,
        bounds=(1e-6, 10.0),
        start=0.04,
    )
    kappa: float = parameter(
        "Variance's reversion rate",
        "per year",
        role="reversion",
        at_least=0,
        bounds=(1e-3, 200.0),
        start=3.0,
    )
    theta: float = parameter(
        "Long-run variance",
        "variance a year",
        role="level",
        at_least=0,
        bounds=(1e-6, 10.0),
        start=0.04,
    )
    xi: float = parameter(
        "Volatility of variance", "per year", at_least=0, bounds=(1e-4, 20.0), start=0.5
    )
    rho: float = leverage(bounds=(-0.999, 0.999), start=-0.5)

    feller_conditions = (("kappa", "theta", "xi"),)
    _methods = ("qe", "euler")
    _premia = ("volatility",)

    @property
    def feller_ratio(self) -> float:
        """2κθ/ξ². At 1 or more, the variance never reaches zero."""
        return 2 * self.kappa * self.theta / self.xi / self.xi if self.xi else math.inf

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        smiles = AtTheMoney.of(options, vols)
        kappa = 3.0
        rho_xi = smiles.leverage(kappa)
        xi = min(max(abs(rho_xi) / 0.6, 0.3), 3.0)
        return {
            "v0": smiles.vol[0] ** 2,
            "kappa": kappa,
            "theta": 1.3 * smiles.vol[-1] ** 2,
            "xi": xi,
            "rho": min(max(rho_xi / xi, -0.7), 0.7),
        }

    def expected_after(self, log_return: float, years: float, physical: Model) -> Model:
        """v0 moves to θ + (v0 − θ)exp(−κt) + ρξ × return, with the physical κ and θ."""
        drift = physical if isinstance(physical, SquareRootVariance) else self
        kept = math.exp(-drift.kappa * years)
        # Shocks early in the period have partly decayed by its end.
        news = self.rho * self.xi * log_return * (1 + kept) / 2
        return replace(self, v0=max(drift.theta + (self.v0 - drift.theta) * kept + news, 0.0))

    def log_characteristic(self, u: Complexes, tau: Floats) -> Complexes:
        from sweepfarm.models._pricing.filon import evaluate

        u = np.asarray(u, dtype=np.complex128)
        value: Complexes = evaluate(self._exact_exponent, -u.imag, u.real, tau)[0]
        return value

    def has_moment(self, p: Floats, tau: Floats) -> Flags:
        return tau < explosion_time(p, self.kappa, self.xi, self.rho)

    @property
    def _diffusion(self) -> Diffusion:
        return self.v0, self.kappa, self.theta, self.xi, self.rho

    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        return self._exact_exponent(nodes, by)

    def _exact_exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        from sweepfarm.models._families.square_root.heston_kernels import exponent

        result = np.empty((6 if by else 1, 2, nodes.shape[1]))
        exponent(nodes, *self._diffusion, result)
        if by in ((), DIFFUSION_NAMES):
            return result
        return result[[0, *(1 + DIFFUSION_NAMES.index(name) for name in by)]]

    def _windows(self, expiries: Floats, tolerance: float) -> Floats:
        from sweepfarm.models._families.square_root.heston_kernels import windows

        return windows(expiries, tolerance, self._diffusion, NO_JUMPS)

    def _variance_scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.square_root.heston_steps import advance_euler, advance_qe

        kappa, theta, xi = self.kappa + setting.premium.volatility, self.theta, self.xi
        if setting.premium.volatility:
            if kappa <= 0:
                raise InputError(f"the volatility premium must be above −kappa, {-self.kappa:g}.")
            theta *= self.kappa / kappa
        is_wild = has_wild_calls(kappa, xi, self.rho)
        if setting.method == "euler":
            advance = bind(advance_euler, kappa, theta, xi, self.rho)
            longest = step_limit(0.02, kappa, xi**2)
            start = fixed_start(self.v0, self.v0, 0.0)
            return Scheme(start, advance, 1, longest, least_steps=128, loses_mass=is_wild)

        # QE recovers the price's shock by dividing the variance's by ξ, which rounding spoils here.
        # The correlation's effect on prices is of the order of ξ too.
        rho = self.rho if xi > 1e-5 else 0.0
        step = bind(advance_qe, kappa, theta, xi, rho)

        def advance_checked(dt: Floats, *arrays: Floats | Flags) -> None:
            h = dt.max() if rho > 0 else 0.0
            if rho * xi * h * (1 + kappa * h / 2) / max(1, kappa * h) >= 1:
                raise InputError(
                    f"with rho {rho:g} and xi {xi:g}, a step of {h:g} years is too long for the "
                    f"martingale correction to exist; use steps below {0.5 / (rho * xi):.3g} years."
                )
            step(dt, *arrays)

        longest = step_limit(0.1, kappa, xi**2)
        start = fixed_start(self.v0, 1.0, 0.0)
        return Scheme(start, advance_checked, 1, longest, loses_mass=is_wild)


@dataclass(frozen=True)
class Heston(SquareRootVariance):
    """Heston (1993): a square-root variance, correlated with the price.

        dS = (r − q) S dt + √v S dW,    dv = κ(θ − v) dt + ξ √v dZ,    dW dZ = ρ dt

    Parameters
    ----------
    v0
        Today's variance, per year: 0.04 is a volatility of 20%.
    kappa
        The variance's rate of reversion, per year.
    theta
        The long-run variance, per year.
    xi
        The volatility of variance, per year.
    rho
        The correlation of the price with its volatility.

    Examples
    --------
    >>> from sweepfarm.models import Heston
    >>> model = Heston(v0=0.0175, kappa=1.5768, theta=0.0398, xi=0.5751, rho=-0.5711)
    >>> print(f"{model.price(100, 1.0, spot=100):.5f}")
    5.78516
    """

    _scheme = SquareRootVariance._variance_scheme

    def risk_neutral(self, risk_premium: float) -> "Heston":
        """These physical parameters under the pricing measure, for a volatility premium λ·v.

        λ is `risk_premium`, per year. κ becomes κ + λ and θ becomes κθ/(κ + λ). A negative λ raises
        prices.
        """
        if risk_premium == 0:
            return self
        kappa = self.kappa + risk_premium
        if not 0 < kappa < math.inf:
            raise InputError(
                f"risk_premium must be above −kappa = {-self.kappa:g}, or the variance would not "
                f"revert under the pricing measure; it is {risk_premium!r}."
            )
        return replace(self, kappa=kappa, theta=self.kappa * self.theta / kappa)

    def skewness(self, tau: float, *, conditional: bool = True, drift: bool = False) -> float:
        """The skewness of the log return over `tau` years (Fiorentini et al. 2000, appendix C).

        It is `conditional` on `v0`, or else averaged over the variance's stationary law. As in the
        paper, the return is ∫√v dW; `drift` adds the −∫v dt/2 of the full log return.
        """
        from sweepfarm.models._families.square_root.heston_moments import standardised_moments

        self._warn_if_inherited("skewness")
        return standardised_moments(self._diffusion, tau, conditional, drift)[0]

    def kurtosis(self, tau: float, *, conditional: bool = True, drift: bool = False) -> float:
        """3 for a normal law. `tau`, `conditional` and `drift` are as in `skewness`."""
        from sweepfarm.models._families.square_root.heston_moments import standardised_moments

        self._warn_if_inherited("kurtosis")
        return standardised_moments(self._diffusion, tau, conditional, drift)[1]


def as_in_heston(name: str, meaning: str = "", units: str = "") -> Any:
    """Declare a parameter as Heston's `name`, but for any other meaning or units."""
    own = Heston.declared_parameters()[name]
    declared = replace(own, meaning=meaning or own.meaning, units=units or own.units)
    return field(metadata={"parameter": declared})


def has_wild_calls(kappa: float, xi: float, rho: float) -> bool:
    """Whether the forward, given the variance's path, comes to have no second moment.

    Paths too rare to be drawn then carry a call's price, and its error would not show their lack.
    """
    return bool((2 + 2**0.5) * rho * xi > kappa)


def explosion_time(p: Floats, kappa: float, xi: float, rho: float) -> Floats:
    """When E[S^p] becomes infinite: the first zero of cosh(dτ/2) + β sinh(dτ/2)/d."""
    beta = kappa - rho * xi * p
    square = beta**2 - xi**2 * p * (p - 1)
    d = np.sqrt(np.abs(square)) + 1e-100
    with np.errstate(all="ignore"):
        hyperbolic = np.where(beta < -d, 2 * np.arctanh(-d / beta) / d, np.inf)
    return np.where(square < 0, 2 * np.arctan2(d, -beta) / d, hyperbolic)

"""Heston's model with two independent variances, a fast one and a slow one."""

from dataclasses import dataclass, replace

import numpy as np

from sweepfarm._core import Complexes, Flags, Floats
from sweepfarm.models._base.fourier import FourierModel
from sweepfarm.models._base.model import Model
from sweepfarm.models._families.square_root.heston import NO_JUMPS, Diffusion, Heston, as_in_heston
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.premium import RiskPremium
from sweepfarm.models._simulation.scheme import EXTRA, VARIANCE, Scheme, Setting

_NAMES = ("v1", "kappa1", "theta1", "xi1", "rho1", "v2", "kappa2", "theta2", "xi2", "rho2")


@dataclass(frozen=True)
class DoubleHeston(FourierModel):
    """Christoffersen, Heston and Jacobs (2009): the variance is v₁ + v₂, each as in `Heston`.

        dS = (r − q) S dt + √v₁ S dW₁ + √v₂ S dW₂,    dvᵢ = κᵢ(θᵢ − vᵢ) dt + ξᵢ √vᵢ dZᵢ

    dWᵢ dZᵢ = ρᵢ dt, and there is no other correlation. Prices do not depend on the factors' order;
    a fit puts the fast one first.

    Parameters
    ----------
    v1, kappa1, theta1, xi1, rho1
        The first factor's, as Heston's v0, kappa, theta, xi and rho.
    v2, kappa2, theta2, xi2, rho2
        The second factor's.
    """

    v1: float = as_in_heston("v0", "Factor 1's variance today")
    kappa1: float = as_in_heston("kappa", "Factor 1's reversion rate")
    theta1: float = as_in_heston("theta", "Factor 1's long-run variance")
    xi1: float = as_in_heston("xi", "Factor 1's volatility of variance")
    rho1: float = as_in_heston("rho", "Factor 1's correlation with the price")
    v2: float = as_in_heston("v0", "Factor 2's variance today")
    kappa2: float = as_in_heston("kappa", "Factor 2's reversion rate")
    theta2: float = as_in_heston("theta", "Factor 2's long-run variance")
    xi2: float = as_in_heston("xi", "Factor 2's volatility of variance")
    rho2: float = as_in_heston("rho", "Factor 2's correlation with the price")

    feller_conditions = (("kappa1", "theta1", "xi1"), ("kappa2", "theta2", "xi2"))
    ordered_factors = (
        ("kappa1", "v1", "theta1", "xi1", "rho1"),
        ("kappa2", "v2", "theta2", "xi2", "rho2"),
    )
    _methods = Heston._methods
    _premia = ("volatility", "slow_volatility")
    _compared_by_default = False
    _is_scouted = True

    @property
    def factors(self) -> tuple[Heston, Heston]:
        """Each variance as a model of its own. The log return is the sum of theirs."""
        first, second = self._diffusions
        return Heston(*first), Heston(*second)

    @property
    def _diffusions(self) -> tuple[Diffusion, Diffusion]:
        first = self.v1, self.kappa1, self.theta1, self.xi1, self.rho1
        return first, (self.v2, self.kappa2, self.theta2, self.xi2, self.rho2)

    @property
    def feller_ratio(self) -> float:
        """The lesser of the factors' 2κθ/ξ²."""
        return min(each.feller_ratio for each in self.factors)

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        one = Heston.guess(options, vols)
        v, theta, xi, rho = one["v0"] / 2, one["theta"] / 2, one["xi"], one["rho"]
        values = (v, 10.0, theta, 2 * xi, rho, v, 1.0, theta, xi / 2, rho)
        return dict(zip(_NAMES, values, strict=True))

    @classmethod
    def other_guesses(cls, guess: dict[str, float]) -> list[dict[str, float]]:
        """A small, wild factor that makes the short smiles; or the long ones, if it is slow."""
        v, theta, xi = guess["v1"], guess["theta1"], guess["xi2"]
        spikes = {"v1": v / 3, "kappa1": 30.0, "theta1": theta / 2, "xi1": 8 * xi}
        spikes |= {"v2": 1.6 * v, "kappa2": 2.0, "theta2": 1.5 * theta}
        crises = {"v1": 1.6 * v, "kappa1": 4.0, "theta1": 1.5 * theta, "xi1": xi}
        crises |= {"v2": v / 3, "kappa2": 1.0, "theta2": theta / 2, "xi2": 6 * xi}
        return [spikes, crises]

    def expected_after(self, log_return: float, years: float, physical: Model) -> Model:
        """Each factor moves as Heston's does, given its share of the variance in the return."""
        drifts = (physical if isinstance(physical, DoubleHeston) else self).factors
        total = self.v1 + self.v2
        v1, v2 = (
            now.expected_after(log_return * (now.v0 / total if total else 0.5), years, drift)
            for now, drift in zip(self.factors, drifts, strict=True)
        )
        return replace(self, v1=v1.parameters["v0"], v2=v2.parameters["v0"])

    def log_characteristic(self, u: Complexes, tau: Floats) -> Complexes:
        first, second = self.factors
        return first.log_characteristic(u, tau) + second.log_characteristic(u, tau)

    def has_moment(self, p: Floats, tau: Floats) -> Flags:
        first, second = self.factors
        return first.has_moment(p, tau) & second.has_moment(p, tau)

    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        from sweepfarm.models._families.square_root.heston_kernels import exponent

        # The factors share a row, so that the derivatives are written where they belong.
        rows, (first, second) = 6 if by else 1, self._diffusions
        result = np.empty((2 * rows - 1, 2, nodes.shape[1]))
        exponent(nodes, *second, result[-rows:])
        value = result[-rows].copy()
        exponent(nodes, *first, result[:rows])
        result[0] += value
        if by in ((), _NAMES):
            return result
        return result[[0, *(1 + _NAMES.index(name) for name in by)]]

    def _windows(self, expiries: Floats, tolerance: float) -> Floats:
        """Adding in squares is exact for normal tails, and a little generous for heavier ones."""
        from sweepfarm.models._families.square_root.heston_kernels import windows

        first, second = (windows(expiries, tolerance, each, NO_JUMPS) for each in self._diffusions)
        reach: Floats = np.hypot(first, second)
        return reach * [-1.0, 1.0]

    def _scheme(self, setting: Setting) -> Scheme:
        """Heston's scheme for each factor, on rows of its own. Their records add up."""
        premia = setting.premium.volatility, setting.premium.slow_volatility
        if self.kappa1 < self.kappa2:
            premia = premia[1], premia[0]
        parts = [
            each._variance_scheme(replace(setting, premium=RiskPremium(volatility=premium)))
            for each, premium in zip(self.factors, premia, strict=True)
        ]

        def start(normals: Floats) -> Floats:
            first, second = (each.start(normals) for each in parts)
            return np.vstack([first[:EXTRA] + second[:EXTRA], first, second])

        def advance(dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats) -> None:
            first, second = np.split(state[EXTRA:], 2)
            other = np.empty_like(out)
            parts[0].advance(dt, record, normals[:, :1].copy(), first, out)
            parts[1].advance(dt, record, normals[:, 1:].copy(), second, other)
            out += other
            state[VARIANCE] = first[VARIANCE] + second[VARIANCE]

        longest = min(each.longest_step for each in parts)
        is_wild = any(each.loses_mass for each in parts)
        return Scheme(start, advance, 2, longest, parts[0].least_steps, loses_mass=is_wild)

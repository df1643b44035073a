"""Heston's model with a rough variance, which remembers its shocks by a power law."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sweepfarm._core import Complexes, Flags, Floats, InputError
from sweepfarm.models._base.fourier import FourierModel
from sweepfarm.models._base.model import Model
from sweepfarm.models._base.parameters import parameter
from sweepfarm.models._families.square_root.heston import (
    DIFFUSION_NAMES,
    Heston,
    as_in_heston,
    has_wild_calls,
)
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.scheme import Scheme, Setting, bind, fixed_start, step_limit

_NAMES = (*DIFFUSION_NAMES, "hurst")
_MESHES = (8, 16, 32, 64, 128, 256, 512)
_ALPHA_STEP = 1e-7
# The mesh does not resolve a moment that is about to explode, so one must last this much longer.
_MOMENT_MARGIN = 1.3
_FORECAST_HORIZON = 0.25  # years
_PER_SPAN = "per year^(H + ½)"


@dataclass(frozen=True)
class RoughHeston(FourierModel):
    """El Euch and Rosenbaum (2019): Heston's model, with a variance that remembers by a power law.

        dS = (r − q) S dt + √v S dW,    dW dZ = ρ dt,    α = H + ½,
        v(t) = v0 + ∫₀ᵗ (t − s)^(α−1) [κ(θ − v) ds + ξ √v dZ] / Γ(α)

    Parameters
    ----------
    v0, theta, rho
        As in `Heston`.
    kappa, xi
        The reversion and the volatility of variance, per year^α. The paper's ν is ξ/κ.
    hurst
        H, above 0 and at most ½, where the model is `Heston`.
    steps
        The mesh on which a search solves the Riccati equation: 8, 16, ... or 512. Prices start from
        it, and refine it until their estimated error is below 1e-8 of the spot.
    """

    v0: float = as_in_heston("v0")
    kappa: float = as_in_heston("kappa", "Rough variance's reversion", _PER_SPAN)
    theta: float = as_in_heston("theta")
    xi: float = as_in_heston("xi", "Volatility of rough variance", _PER_SPAN)
    rho: float = as_in_heston("rho")
    hurst: float = parameter(
        "Hurst exponent of the variance", above=0, at_most=0.5, bounds=(0.01, 0.5), start=0.3
    )
    steps: int = field(default=32, kw_only=True, repr=False)

    _premia = ("volatility",)
    _compared_by_default = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.steps) or self.steps not in _MESHES:
            raise InputError(f"RoughHeston's steps must be one of {_MESHES}, not {self.steps!r}.")
        object.__setattr__(self, "steps", int(self.steps))

    @property
    def time_scales(self) -> tuple[float, ...]:
        """κ^(−1/α) years, after which a gap to θ closes as a power of time, not exponentially."""
        rate = self.kappa ** (1 / (self.hurst + 0.5))
        return (1 / rate if rate else math.inf,)

    @classmethod
    def guess(cls, options: Options, vols: Floats) -> dict[str, float]:
        one = Heston.guess(options, vols)
        return one | {"kappa": 2.0, "xi": 0.7 * one["xi"]}

    def expected_after(self, log_return: float, years: float, physical: Model) -> Model:
        """The v0 that gives the next three months the variance which they are expected to have.

        The true state is the whole history, for which v0 stands in. At H = ½ this is Heston's rule.
        """
        drift = physical if isinstance(physical, RoughHeston) else self
        later, skipped, now = (
            drift._responses(each)[0]
            for each in (years + _FORECAST_HORIZON, years, _FORECAST_HORIZON)
        )
        kept = (later - skipped) / now
        to_level, to_shock = self._responses(_FORECAST_HORIZON)
        news = self.rho * self.xi * log_return * to_shock / to_level * (1 + kept) / 2
        return replace(self, v0=max(drift.theta + (self.v0 - drift.theta) * kept + news, 0.0))

    def _responses(self, tau: float) -> tuple[float, float]:
        """Of the expected variance integrated up to `tau`: to v0, and to a shock ξ√v dZ today."""
        from sweepfarm.models._families.square_root.fractional import weights

        alpha = self.hurst + 0.5
        mesh, span = weights(alpha, self.steps), tau**alpha
        system = mesh.derivative + self.kappa * span * np.eye(self.steps)
        shape = np.linalg.solve(system, np.ones(self.steps))
        return tau * float(mesh.integrals[0] @ shape), span * float(shape[-1])

    def log_characteristic(self, u: Complexes, tau: Floats) -> Complexes:
        from sweepfarm.models._pricing.filon import evaluate

        u = np.asarray(u, dtype=np.complex128)
        value: Complexes = evaluate(self._solve, -u.imag, u.real, tau)[0]
        return value

    def has_moment(self, p: Floats, tau: Floats) -> Flags:
        return np.isfinite(self._log_moments(p, _MOMENT_MARGIN * tau))

    def _log_moments(self, p: Floats, tau: Floats) -> Floats:
        from sweepfarm.models._pricing.filon import evaluate

        logs: Floats = evaluate(self._solve, p, np.zeros(1), tau)[0].real
        return logs

    def _finer(self) -> dict[str, int]:
        return {"steps": 2 * self.steps} if self.steps < _MESHES[-1] else {}

    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        return self._solve(nodes, by)

    def _solve(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats:
        from sweepfarm.models._families.square_root.fractional import weights
        from sweepfarm.models._families.square_root.rough_heston_kernels import exponent

        parameters, alpha = np.array([getattr(self, name) for name in _NAMES]), self.hurst + 0.5
        derivative, integrals = mesh = weights(alpha, self.steps)
        if not by:
            return exponent(nodes, parameters, derivative[None], integrals)
        lower = weights(alpha - _ALPHA_STEP, self.steps)
        slopes = [(at - below) / _ALPHA_STEP for at, below in zip(mesh, lower, strict=True)]
        tables = np.array([derivative, derivative.T, slopes[0]])
        result = exponent(nodes, parameters, tables, np.vstack([integrals, slopes[1]]))
        return result if by == _NAMES else result[[0, *(1 + _NAMES.index(name) for name in by)]]

    def _windows(self, expiries: Floats, tolerance: float) -> Floats:
        """Chernoff's bound, as for Heston, on a coarse and then a fine grid of moments."""
        tau, side = expiries[:, None, None], np.array([[-1.0], [1.0]])
        pull = self.kappa * tau ** (self.hurst + 0.5)
        variance = tau * (self.v0 + self.theta * pull) / (1 + pull) + 1e-14
        depth = -math.log(10 * math.e * tolerance)
        # In log|p − 1/2|. Below log(1/2), every moment is finite.
        width = np.log(2 + 20 / np.sqrt(variance)) / 2
        best, reach = math.log(0.5) + width, np.full((len(expiries), 2), 2 * (depth + 1))
        for _ in range(2):
            trials = best + width * np.linspace(-0.9, 0.9, 8)
            distance = np.exp(trials)
            bounds = (self._log_moments(0.5 + side * distance, tau) + depth - trials) / distance
            bounds = np.where(bounds > 0, bounds, np.inf)
            at = bounds.argmin(axis=2)[..., None]
            best = np.take_along_axis(np.broadcast_to(trials, bounds.shape), at, axis=2)
            width, reach = width / 4, np.minimum(reach, bounds.min(axis=2))
        windows: Floats = reach * side.T
        return windows

    def _scheme(self, setting: Setting) -> Scheme:
        from sweepfarm.models._families.square_root.fractional import exponentials
        from sweepfarm.models._families.square_root.rough_heston_steps import advance

        same_drift = Heston(self.v0, self.kappa, self.theta, self.xi, self.rho)
        neutral = same_drift.risk_neutral(setting.premium.volatility)
        alpha = self.hurst + 0.5
        rates, masses = exponentials(alpha)
        step: Callable[..., None] = partial(bind(advance, *neutral._diffusion), rates, masses)
        # Beyond this step, under the share's own measure, the variance might never stop growing.
        growth = self.rho * self.xi - neutral.kappa
        too_long = (0.99 * math.gamma(1 + alpha) / max(growth, 1e-100)) ** (1 / alpha)

        def advance_checked(dt: Floats, *arrays: Floats | Flags) -> None:
            if dt.max() >= too_long:
                raise InputError(
                    f"with rho {self.rho:g} and xi {self.xi:g}, a step of {dt.max():g} years is "
                    "too long for the price to be a martingale; use steps below "
                    f"{too_long / 2:.3g} years."
                )
            step(dt, *arrays)

        start = fixed_start(self.v0, *np.zeros(len(rates)))
        longest = min(step_limit(0.1, neutral.kappa, self.xi**2), too_long / 10)
        is_wild = has_wild_calls(neutral.kappa, neutral.xi, neutral.rho)
        return Scheme(start, advance_checked, 1, longest, least_steps=256, loses_mass=is_wild)

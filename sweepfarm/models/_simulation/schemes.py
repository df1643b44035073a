"""Each model's stepping scheme: its starting state, its kernel and that kernel's parameters."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweepfarm._core import Flags, Floats, InputError, unknown_name, whole_number
from sweepfarm.models._base.model import Model
from sweepfarm.models._families.exp_ou import ExpOU, TwoScaleExpOU
from sweepfarm.models._simulation import heston_kernels, kernels
from sweepfarm.models._simulation.premium import RiskPremium
from sweepfarm.models._simulation.steps import EXTRA, RESIDUAL, SHIFT, VARIANCE

Advance = Callable[[Floats, Flags, Floats, Floats, Floats], None]


@dataclass(frozen=True)
class Scheme:
    """How to step a model. `steps` describes the state and the arguments of `advance`."""

    start: Callable[[Floats], Floats]
    """Normals [factor, lane] to the starting state."""
    advance: Advance
    factors: int = 1
    """Normals for each step."""
    longest_step: float = math.inf
    """The longest step that the model's own time scales allow by default, in years."""
    least_steps: int = 32
    """The default's fewest steps to any maturity; 0 if steps of any length are exact."""
    period: float | None = None
    """The only possible step, for a model in discrete time."""
    local: bool = False
    """Whether the volatility depends on the price's level."""
    loses_mass: bool = False
    """Whether the expected price falls short of the forward: a strict local martingale."""


@dataclass(frozen=True)
class Setting:
    """What a scheme may depend on besides the model."""

    spot: float
    drift: float
    premium: RiskPremium
    method: str | None


def scheme_for(model: Model, setting: Setting) -> Scheme:
    """The scheme of a built-in model, or of one that defines `start_paths` and `step_paths`."""
    if not isinstance(model, Model):
        raise InputError(
            f"expected a model with its parameters, such as Heston(...), not {model!r}."
        )
    build: Callable[[Any, Setting], Scheme]
    methods: tuple[str, ...] = ()
    premia: tuple[str, ...] = ()
    if hasattr(model, "step_paths"):
        build = _user_defined
    # A subclass may have changed the dynamics, so it does not inherit a scheme.
    elif model.name in _BUILT_IN and type(model).__module__.startswith("sweepfarm.models."):
        build, methods, premia = _BUILT_IN[model.name]
    else:
        raise InputError(
            f"{type(model).__name__} has no paths. Simulate one of {', '.join(_BUILT_IN)}, or "
            "give the class the methods start_paths and step_paths."
        )
    if setting.method is not None and setting.method not in methods:
        raise unknown_name(f"scheme for {model.name}", setting.method, methods)
    for name, value in vars(setting.premium).items():
        if value and name not in premia:
            raise InputError(
                f"the {name} premium has no part in {model.name}'s dynamics; leave it at 0."
            )
    return build(model, setting)


def _bind(kernel: Callable[..., None], *parameters: float) -> Advance:
    return functools.partial(kernel, np.array(parameters, dtype=np.float64))


def _fixed_start(variance: float, *extra: float) -> Callable[[Floats], Floats]:
    column = np.array([variance, 0.0, 0.0, *extra])[:, None]
    return lambda normals: column.repeat(normals.shape[1], axis=1)


def _fraction_of_time_scale(fraction: float, *rates: float) -> float:
    return fraction / max(*rates, 1e-300)


def _black_scholes(model: Any, setting: Setting) -> Scheme:
    return _constant_vol(model.sigma)


def _constant_vol(sigma: float) -> Scheme:
    advance = _bind(kernels.advance_hull_white, 0.0, 0.0, 0.0)
    return Scheme(_fixed_start(sigma**2), advance, least_steps=0)


def _cev(model: Any, setting: Setting) -> Scheme:
    if model.beta == 1:
        return _constant_vol(model.sigma)
    start = _fixed_start((model.sigma * setting.spot ** (model.beta - 1)) ** 2)
    advance = _bind(kernels.advance_cev, model.beta, setting.drift)
    return Scheme(start, advance, factors=2, least_steps=0, local=True, loses_mass=model.beta > 1)


def _heston(model: Any, setting: Setting) -> Scheme:
    kappa, theta, xi = model.kappa + setting.premium.volatility, model.theta, model.xi
    if setting.premium.volatility:
        if kappa <= 0:
            raise InputError(f"the volatility premium must be above −kappa, {-model.kappa:g}.")
        theta *= model.kappa / kappa
    if setting.method == "euler":
        advance = _bind(heston_kernels.advance_euler, kappa, theta, xi, model.rho)
        longest = _fraction_of_time_scale(0.02, kappa, xi**2)
        return Scheme(_fixed_start(model.v0, model.v0, 0.0), advance, 1, longest, least_steps=128)

    # QE recovers the price's shock by dividing the variance's by ξ, which rounding spoils here.
    # The correlation's effect on prices is of the order of ξ too.
    rho = model.rho if xi > 1e-5 else 0.0
    step = _bind(heston_kernels.advance_qe, kappa, theta, xi, rho)

    def advance_checked(
        dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
    ) -> None:
        if rho > 0 and rho * xi * (h := dt.max()) * (1 + kappa * h / 2) / max(1, kappa * h) >= 1:
            raise InputError(
                f"with rho {rho:g} and xi {xi:g}, a step of {h:g} years is too long for the "
                f"martingale correction to exist; use steps below {0.5 / (rho * xi):.3g} years."
            )
        step(dt, record, normals, state, out)

    longest = _fraction_of_time_scale(0.1, kappa, xi**2)
    return Scheme(_fixed_start(model.v0, 1.0, 0.0), advance_checked, 1, longest)


def _bates(model: Any, setting: Setting) -> Scheme:
    diffusion = _heston(model, setting)
    jump = _bind(heston_kernels.add_jumps, model.jump_rate, model.jump_mean, model.jump_vol)

    def advance(*arrays: Any) -> None:
        diffusion.advance(*arrays)
        jump(*arrays)

    return dataclasses.replace(diffusion, advance=advance, factors=2)


def _stein_stein(model: Any, setting: Setting) -> Scheme:
    pull = model.kappa * model.theta - setting.premium.volatility * model.xi
    advance = _bind(kernels.advance_stein_stein, model.kappa, pull, model.xi, model.rho)
    longest = _fraction_of_time_scale(0.05, model.kappa, model.xi)
    return Scheme(_fixed_start(model.vol0**2, model.vol0), advance, 1, longest)


def _hull_white(model: Any, setting: Setting) -> Scheme:
    growth = model.phi - setting.premium.volatility * model.xi
    advance = _bind(kernels.advance_hull_white, growth, model.xi, model.rho)
    longest = _fraction_of_time_scale(0.02, abs(growth), model.xi**2)
    return Scheme(_fixed_start(model.sigma**2), advance, 1, longest)


def _exp_ou(model: ExpOU, setting: Setting) -> Scheme:
    pair = TwoScaleExpOU(**model.parameters, delta=model.alpha, nu_slow=0.0, vol0=model.vol0)
    return dataclasses.replace(_two_scale(pair, setting), factors=1)


def _two_scale(model: TwoScaleExpOU, setting: Setting) -> Scheme:
    premium, level = setting.premium, model.mean_log_vol
    # The factors' loadings on the two Brownian motions that are independent of the price's.
    own = math.sqrt(1 - model.rho**2)
    shared = (model.rho_factors - model.rho * model.rho_slow) / own if own else 0.0
    own_slow = math.sqrt(max(1 - model.rho_slow**2 - shared**2, 0.0))
    advance = _bind(
        kernels.advance_exp_ou,
        *(level, model.alpha, model.nu, model.rho),
        *(model.delta, model.nu_slow, model.rho_slow, model.rho_factors),
        premium.equity,
        premium.volatility * own,
        premium.volatility * shared + premium.slow_volatility * own_slow,
    )

    def start(normals: Floats) -> Floats:
        fast, slow = _starting_factors(model, normals[0], normals[-1])
        vol, zero = np.exp(level + fast + slow), np.zeros_like(fast)
        return np.array([vol * vol, zero, zero, vol, fast, slow])

    longest = _fraction_of_time_scale(0.05, model.alpha, model.delta)
    return Scheme(start, advance, 2, longest, least_steps=128)


def _starting_factors(model: TwoScaleExpOU, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The stationary law of (Y, Z), conditional on the starting values that the model gives."""
    covariance, slow_variance = model.factor_covariance, model.nu_slow**2
    slow = model.nu_slow * second
    if model.slow_vol0 is not None:
        slow = np.full_like(second, math.log(model.slow_vol0) - model.mean_log_vol - model.nu**2)
    slope = covariance / slow_variance if slow_variance else 0.0
    fast = slope * slow + math.sqrt(max(model.nu**2 - slope * covariance, 0.0)) * first
    if model.vol0 is None:
        return fast, slow
    gap = math.log(model.vol0) - model.mean_log_vol - fast - slow
    total = model.nu**2 + slow_variance + 2 * covariance
    share = (slow_variance + covariance) / total if total and model.slow_vol0 is None else 0.0
    return fast + (1 - share) * gap, slow + share * gap


def garch_scheme(model: Any, *, equity: float, convexity: float) -> Scheme:
    """GARCH or NAGARCH periods, each with the return √h·ε − convexity·h."""
    recursion = model.omega, model.alpha, model.beta, model.parameters.get("gamma", 0.0)
    advance = _bind(kernels.advance_garch, *recursion, model.period, equity, convexity)
    return Scheme(_fixed_start(model.first_variance / model.period), advance, period=model.period)


def _garch(model: Any, setting: Setting) -> Scheme:
    if model.first_variance > 25 * model.period:
        raise InputError(
            f"a variance of {model.first_variance:g} a period is a volatility above 500% a year. "
            "Prices need decimal returns: if these were percentages, divide omega by 10,000."
        )
    return garch_scheme(model, equity=setting.premium.equity, convexity=0.5)


def _user_defined(model: Any, setting: Setting) -> Scheme:
    label = type(model).__name__
    if not hasattr(model, "start_paths"):
        raise InputError(f"{label} defines step_paths, so it needs start_paths too.")

    def start(normals: Floats) -> Floats:
        rows = model.start_paths(normals)
        lanes = normals.shape[1]
        if not isinstance(rows, list | tuple) or not rows:
            raise InputError(f"{label}.start_paths must return a list of rows, the variance first.")
        return np.array([np.broadcast_to(row, lanes) for row in [rows[0], 0.0, 0.0, *rows[1:]]])

    def advance(dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats) -> None:
        own_rows = [VARIANCE, *range(EXTRA, len(state))]
        own, records = state[own_rows], iter(out)
        for length, wanted, draws in zip(dt.tolist(), record, normals, strict=True):
            shift, residual = model.step_paths(own, length, draws)
            state[SHIFT] += shift
            state[RESIDUAL] += residual
            if wanted:
                next(records)[:] = own[0], state[SHIFT], state[RESIDUAL]
                state[SHIFT] = state[RESIDUAL] = 0.0
        state[own_rows] = own

    factors = whole_number(f"{label}.path_factors", getattr(model, "path_factors", 1), least=1)
    return Scheme(start, advance, factors, least_steps=128)


# Each model's builder, its named schemes, and the premia that change its dynamics.
_BUILT_IN: dict[str, tuple[Callable[[Any, Setting], Scheme], tuple[str, ...], tuple[str, ...]]] = {
    "bates": (_bates, ("qe", "euler"), ("volatility",)),
    "black-scholes": (_black_scholes, (), ()),
    "cev": (_cev, (), ()),
    "exp-ou": (_exp_ou, (), ("equity", "volatility")),
    "garch": (_garch, (), ("equity",)),
    "heston": (_heston, ("qe", "euler"), ("volatility",)),
    "hull-white": (_hull_white, (), ("volatility",)),
    "nagarch": (_garch, (), ("equity",)),
    "stein-stein": (_stein_stein, (), ("volatility",)),
    "two-scale-exp-ou": (_two_scale, (), ("equity", "volatility", "slow_volatility")),
}

"""What a model hands to the simulation: a starting state, and a kernel that steps it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.models._simulation.premium import RiskPremium

# Rows of the state; a scheme's own rows start at EXTRA.
VARIANCE, SHIFT, RESIDUAL, EXTRA = 0, 1, 2, 3


@dataclass(frozen=True)
class Scheme:
    """How to step a model. `steps` describes the state and the arguments of `advance`."""

    start: Callable[[Floats], Floats]
    """Normals [factor, lane] to the starting state."""
    advance: Callable[..., None]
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
    has_forward: bool = True
    """False if the expected price is infinite, as with Student's t log returns."""
    memory: Callable[[Floats, int], tuple[Floats, ...]] = lambda dt, lanes: ()
    """For a model that remembers its path: from all of a walk's steps and the number of lanes to
    arrays, which `advance` takes after `out` and keeps up to date."""
    controls: int = 0
    """Further rows of each record: numbers of about unit size whose means are exactly 0."""
    integrates_variance: bool = False
    """Whether the `VARIANCE` row is ∫v dt since time 0: a rough v says little of a whole step."""
    bridge_order: float = 1.0
    """The power of the step in the bias of a Brownian bridge."""
    needed_steps: Callable[[Floats], Floats] = np.zeros_like
    """From maturities to the equal steps that keep their bias small, if that has been measured."""


@dataclass(frozen=True)
class Setting:
    """What a scheme may depend on besides the model."""

    spot: float
    drift: float
    premium: RiskPremium
    method: str | None
    shows_variance: bool = False
    """Whether the variance at each record is a result, and not only a means to prices."""


def bind(kernel: Callable[..., None], *parameters: float) -> Callable[..., None]:
    """A stepping kernel with its parameters."""
    return functools.partial(kernel, np.array(parameters, dtype=np.float64))


def fixed_start(variance: float, *extra: float) -> Callable[[Floats], Floats]:
    """The same start for every path: its variance, and the scheme's own rows."""
    column = np.array([variance, 0.0, 0.0, *extra])[:, None]
    return lambda normals: column.repeat(normals.shape[1], axis=1)


def step_limit(fraction: float, *rates: float) -> float:
    """That fraction of the shortest time scale, in years."""
    return fraction / max(*rates, 1e-300)

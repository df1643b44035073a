"""The step of Stein and Stein's model. See `_simulation.steps` for the arguments."""

import math

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import kernel
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record

_VOL = EXTRA


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact OU steps of σ, with ∫σ dW from Itô's formula for σ² and the trapezoid rule.

    The shift is then a·z + b·z², less the logarithm of its exact exponential mean.
    """
    kappa, pull, xi, rho = parameters
    row, h = 0, -1.0
    span = norm = load = b = offset = 0.0
    for step in range(dt.size):
        if dt[step] != h:
            h = dt[step]
            span, norm = decayed_time(kappa, h), math.sqrt(decayed_time(2.0 * kappa, h))
            load = rho * norm * (1.0 + kappa * h - 0.5 * rho * xi * h)
            b = min(0.5 * load * xi * norm, 0.25)
            offset = 0.5 * math.log1p(-2.0 * b)
        for i in range(state.shape[1]):
            vol, z = state[_VOL, i], normals[step, 0, i]
            mean = vol + span * (pull - kappa * vol)
            new, a = mean + xi * norm * z, load * mean - 0.5 * rho * norm * pull * h
            state[SHIFT, i] += z * (a + b * z) - a * a * (0.5 / (1.0 - 2.0 * b)) + offset
            state[RESIDUAL, i] += 0.5 * (1.0 - rho * rho) * h * (vol * vol + new * new)
            state[_VOL, i], state[VARIANCE, i] = new, new * new
        if record[step]:
            row = write_record(state, out, row)

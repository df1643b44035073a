"""The step of Hull and White's model. See `_simulation.steps` for the arguments."""

import math

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import exp, kernel, log_positive, select
from sweepfarm.models._simulation.scheme import RESIDUAL, SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact lognormal steps of the variance, with Milstein's term in ∫σ dW.

    The shift is a·z + b·z², less the logarithm of its exact exponential mean.
    """
    growth, xi, rho = parameters
    row = 0
    for step in range(dt.size):
        h = dt[step]
        spread = xi * math.sqrt(h)
        if rho:
            span = decayed_time(-growth, h) * (1.0 - 0.125 * min(spread * spread, 1.0))
            for i in range(state.shape[1]):
                z, scale = normals[step, 0, i], rho * math.sqrt(state[VARIANCE, i] * span)
                b = 0.25 * spread * scale
                b = select(b < 0.25, b, 0.25)
                a, factor = scale * (1.0 - b), 1.0 - 2.0 * b
                state[SHIFT, i] += z * (a + b * z) + 0.5 * (log_positive(factor) - a * a / factor)
        for i in range(state.shape[1]):
            v = state[VARIANCE, i]
            new = v * exp(growth * h + spread * (normals[step, 0, i] - 0.5 * spread))
            state[VARIANCE, i] = new
            state[RESIDUAL, i] += 0.5 * (1.0 - rho * rho) * h * (v + new)
        if record[step]:
            row = write_record(state, out, row)

"""The step of the multiscale model. See `_simulation.steps` for the arguments."""

import math

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import exp, kernel
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, VARIANCE
from sweepfarm.models._simulation.steps import write_record


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact steps of the factors, given the level, their rates and their ν. σ is held in a step."""
    count, row = normals.shape[1], 0
    for step in range(dt.size):
        for i in range(state.shape[1]):
            state[RESIDUAL, i] += dt[step] * state[VARIANCE, i]
            state[VARIANCE, i] = parameters[0]
        for k in range(count):
            age, nu = parameters[1 + k] * dt[step], parameters[1 + count + k]
            kept, fresh = math.exp(-age), nu * math.sqrt(-math.expm1(-2.0 * age))
            for i in range(state.shape[1]):
                state[EXTRA + k, i] = kept * state[EXTRA + k, i] + fresh * normals[step, k, i]
                state[VARIANCE, i] += state[EXTRA + k, i]
        for i in range(state.shape[1]):
            state[VARIANCE, i] = exp(2.0 * state[VARIANCE, i])
        if record[step]:
            row = write_record(state, out, row)

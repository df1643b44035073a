"""The step of GARCH and NAGARCH. See `_simulation.steps` for the arguments."""

import math

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import kernel
from sweepfarm.models._simulation.scheme import SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import write_record


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """NAGARCH periods, with the variance held per year. `convexity` is 1/2 for a price's paths.

    Under Duan's (1995) pricing measure the recursion sees the shock less its Sharpe ratio.
    """
    omega, alpha, beta, asymmetry, period, equity, convexity = parameters
    row = 0
    for step in range(dt.size):
        for i in range(state.shape[1]):
            v, z = state[VARIANCE, i], normals[step, 0, i]
            deviation = math.sqrt(v * period)
            news = z + asymmetry
            if equity:
                news -= equity * period / deviation
            state[SHIFT, i] += deviation * z - convexity * period * v
            state[VARIANCE, i] = omega / period + v * (beta + alpha * news * news)
        if record[step]:
            row = write_record(state, out, row)

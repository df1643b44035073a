"""The step of the GARCH models. See `_simulation.steps` for the arguments."""

import math

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import kernel
from sweepfarm.models._simulation.scheme import SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import write_record


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """GARCH periods, with the variance held per year. `convexity` is 1/2 for a price's paths.

    Under Duan's (1995) pricing measure the recursion sees the shock less its Sharpe ratio.
    A t shock is made of two normals, by Bailey's polar method.
    """
    omega, alpha, beta, asymmetry, extra_for_falls, degrees, period, equity, convexity = parameters
    row = 0
    for step in range(dt.size):
        for i in range(state.shape[1]):
            v, z = state[VARIANCE, i], normals[step, 0, i]
            if degrees < math.inf:
                square = z * z + normals[step, 1, i] ** 2 + 1e-300
                z *= math.sqrt((degrees - 2.0) * math.expm1(square / degrees) / square)
            deviation = math.sqrt(v * period)
            news = z + asymmetry
            if equity:
                news -= equity * period / deviation
            state[SHIFT, i] += deviation * z - convexity * period * v
            weight = alpha + extra_for_falls if news < 0.0 else alpha
            state[VARIANCE, i] = omega / period + v * (beta + weight * news * news)
        if record[step]:
            row = write_record(state, out, row)

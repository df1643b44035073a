"""The step of the CEV model. See `_simulation.steps` for the arguments."""

import math

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import gamma, kernel, to_bits
from sweepfarm.models._simulation.scheme import SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact CEV steps: the reciprocal of the local variance is a squared Bessel process.

    Its law is a non-central chi-square with two degrees of freedom and a gamma variable, which
    is added for β > 1 and taken from the non-centrality for β < 1. Where that leaves nothing,
    the price has been absorbed: the shift is −∞, and the variance 0 from then on.
    """
    power, drift = 1.0 - parameters[0], parameters[1]
    row = 0
    for step in range(dt.size):
        clock = power * power * decayed_time(2.0 * drift * power, dt[step])
        carry = math.exp(-2.0 * drift * power * dt[step])
        for i in range(state.shape[1]):
            v, first, other = state[VARIANCE, i], normals[step, 0, i], normals[step, 1, i]
            # A hash of a normal's bits is as good as an independent draw.
            mixing = 2.0 * v * clock * gamma(0.5 / abs(power), np.uint64(to_bits(other)))
            if power > 0.0 and mixing >= 1.0:
                state[VARIANCE, i], state[SHIFT, i] = 0.0, -math.inf
                continue
            centre = math.sqrt(1.0 - mixing) if power > 0.0 else 1.0
            change = 2.0 * centre * math.sqrt(v * clock) * first - math.copysign(mixing, power)
            change += v * clock * (first * first + other * other)
            state[VARIANCE, i] = v * carry / (1.0 + change)
            state[SHIFT, i] += 0.5 * math.log1p(change) / power
        if record[step]:
            row = write_record(state, out, row)

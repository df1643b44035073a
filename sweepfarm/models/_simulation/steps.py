"""What every stepping kernel shares.

A kernel takes (parameters, dt[step], record[step], normals[step, factor, lane], state[row, lane],
out[record, row, lane]) and advances the lanes together. Given the volatility's path, the log
return since the last record is normal: log E[S]/forward has moved by `SHIFT`, and the variance is
`RESIDUAL`. Where `record` is set, the first three rows go to `out` and those two sums restart.
A scheme's `memory` adds arguments after these, and its `controls` add rows to `out`.
"""

import math

from sweepfarm._core import Floats
from sweepfarm._numerics import inline
from sweepfarm.models._simulation.scheme import RESIDUAL, SHIFT, VARIANCE


@inline
def write_record(state: Floats, out: Floats, row: int) -> int:
    """Copy the state to out[row], restart its sums, and return the next row."""
    for i in range(state.shape[1]):
        out[row, VARIANCE, i] = state[VARIANCE, i]
        out[row, SHIFT, i] = state[SHIFT, i]
        out[row, RESIDUAL, i] = state[RESIDUAL, i]
        state[SHIFT, i] = state[RESIDUAL, i] = 0.0
    return row + 1


@inline
def decayed_time(rate: float, dt: float) -> float:
    """∫ exp(−rate·t) dt over a step, for a rate of either sign or zero."""
    return -math.expm1(-rate * dt) / rate if abs(rate * dt) > 1e-17 else dt

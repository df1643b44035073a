"""Steps of rough Heston's variance. See `_simulation.steps` for the arguments."""

import math

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import kernel, next_bits, select, to_bits, uniform
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record


@kernel
def advance(
    parameters: Floats,
    rates: Floats,
    masses: Floats,
    dt: Floats,
    record: Flags,
    normals: Floats,
    state: Floats,
    out: Floats,
) -> None:
    """An implicit step in the integrated variance U, for the kernel Σ mass·exp(−rate·t).

    The step's whole impulse κ(θh − U) + ξM, with M = ∫√v dZ, is placed at its start. U is then
    linear in M, which is a Brownian motion at the time U. So U is a time of first passage: inverse
    Gaussian, and never negative. The price is an exact martingale. The scheme's own rows hold what
    each exponential remembers of the impulses.
    """
    v0, kappa, theta, xi, rho = parameters
    lanes = state.shape[1]
    work, decays, spans = np.empty(lanes), np.empty(len(rates)), np.empty(len(rates))
    row, h = 0, -1.0
    response = 0.0
    for step in range(dt.size):
        if dt[step] != h:
            h, response = dt[step], 0.0
            for k in range(len(rates)):
                decays[k], spans[k] = math.exp(-rates[k] * h), decayed_time(rates[k], h)
                response += masses[k] * spans[k]
        inflow, damping = kappa * theta * h, 1.0 / (1.0 + kappa * response)
        for i in range(lanes):
            work[i] = v0 * h + response * inflow
        for k in range(len(rates)):
            memory, span = state[EXTRA + k], spans[k]
            for i in range(lanes):
                work[i] += span * memory[i]

        # U = mean + 2·noise·M, and M² = z²U (Michael, Schucany and Haas 1976).
        noise = 0.5 * xi * response * damping
        for i in range(lanes):
            z, mean = normals[step, 0, i], select(work[i] > 0.0, work[i] * damping, 0.0)
            size = abs(z)
            large = noise * size + math.sqrt(noise * noise * z * z + mean) + 1e-150
            small = mean / large
            # The large root has the chance small/(small + large), at most a half. The sign of z
            # decides as far as it can, which keeps antithetic paths opposed; a hash does the rest.
            draw = uniform(next_bits(np.uint64(to_bits(size))))
            is_up = (z > 0.0) & (draw * (small + large) < 2.0 * small)
            deviation = select(is_up, large, -small)
            integral, shock = deviation * deviation, deviation * size
            state[SHIFT, i] += rho * (shock - 0.5 * rho * integral)
            state[RESIDUAL, i] += (1.0 - rho * rho) * integral
            work[i] = inflow - kappa * integral + xi * shock

        for k in range(len(rates)):
            memory, decay, mass = state[EXTRA + k], decays[k], masses[k]
            for i in range(lanes):
                memory[i] = decay * (memory[i] + mass * work[i])
        if record[step]:
            for i in range(lanes):
                work[i] = v0
            for k in range(len(rates)):
                for i in range(lanes):
                    work[i] += state[EXTRA + k, i]
            for i in range(lanes):
                state[VARIANCE, i] = select(work[i] < 0.0, 0.0, work[i])
            row = write_record(state, out, row)

"""The step of the exp-OU models. See `_simulation.steps` for the arguments."""

import math

from sweepfarm._core import Flags, Floats
from sweepfarm._numerics import exp, kernel
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, VARIANCE
from sweepfarm.models._simulation.steps import decayed_time, write_record

_VOL, _FAST, _SLOW = EXTRA, EXTRA + 1, EXTRA + 2


@kernel
def advance(
    parameters: Floats, dt: Floats, record: Flags, normals: Floats, state: Floats, out: Floats
) -> None:
    """Exact joint steps of two OU factors and the price's Brownian motion; σ is held over a step.

    With one normal a step the slow factor is absent. The premia shift each factor's Brownian
    motion by −(ρ·equity/σ + its own constant) dt.
    """
    level, alpha, nu, rho, delta, nu_slow, rho_slow, rho_both = parameters[:8]
    equity, fast_premium, slow_premium = parameters[8:]
    beta, beta_slow = nu * math.sqrt(2.0 * alpha), nu_slow * math.sqrt(2.0 * delta)
    second = normals.shape[1] - 1
    row, h = 0, -1.0
    span = span_slow = norm = shared = own = on_first = on_second = explained = 0.0
    for step in range(dt.size):
        if dt[step] != h:
            h = dt[step]
            span, span_slow = decayed_time(alpha, h), decayed_time(delta, h)
            # The Cholesky factor of (∫e^(−α(h−t))dW¹, ∫e^(−δ(h−t))dW², ∫dW⁰).
            norm = math.sqrt(span * (1.0 - 0.5 * alpha * span))
            shared = rho_both * decayed_time(alpha + delta, h) / norm if second else 0.0
            own = math.sqrt(max(span_slow * (1.0 - 0.5 * delta * span_slow) - shared * shared, 0.0))
            on_first = rho * span / norm
            on_second = (
                (rho_slow * span_slow - shared * on_first) / own if own > 1e-6 * norm else 0.0
            )
            explained = min(on_first * on_first + on_second * on_second, h)
        for i in range(state.shape[1]):
            vol, first, other = state[_VOL, i], normals[step, 0, i], normals[step, second, i]
            fast, slow, variance = state[_FAST, i], state[_SLOW, i], state[VARIANCE, i]
            state[SHIFT, i] += (
                vol * (on_first * first + on_second * other) - 0.5 * explained * variance
            )
            state[RESIDUAL, i] += (h - explained) * variance
            state[_FAST, i] = (1.0 - alpha * span) * fast + beta * (
                norm * first - span * fast_premium
            )
            state[_SLOW, i] = (1.0 - delta * span_slow) * slow + beta_slow * (
                shared * first + own * other - span_slow * slow_premium
            )
        if equity:
            for i in range(state.shape[1]):
                sharpe = equity / state[_VOL, i]
                state[_FAST, i] -= beta * span * rho * sharpe
                state[_SLOW, i] -= beta_slow * span_slow * rho_slow * sharpe
        for i in range(state.shape[1]):
            vol = exp(level + state[_FAST, i] + state[_SLOW, i])
            state[_VOL, i], state[VARIANCE, i] = vol, vol * vol
        if record[step]:
            row = write_record(state, out, row)

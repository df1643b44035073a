"""The early-exercise premium on a trinomial lattice: for cash dividends, and for two boundaries.

The life is 1, so that r, q and s stand for rate × τ, yield × τ and σ√τ. Exercise at t is worth
a(t) − b(t) M today, where M = exp(s W(t) − s²t/2). With X the spot less the escrow, and P(t) the
escrow of the dividends still to come, a put has a = K e^(−rt) − P e^(−qt) and b = X e^(−qt). A
call, with the asset as numeraire, has them the other way round.

Nodes are fixed in W. Their spacing halves each time that t falls by three quarters, as the range
that matters does (after Figlewski and Gao 1999). The premium is the difference between an American
and a European option on the same nodes, extrapolated from two numbers of steps.
"""

import math

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm._numerics import clamp, exp, kernel, select

_DEVIATIONS = 6.0
# How many times the spacing may be halved towards today, and towards expiry.
_MOST_EARLY, _MOST_LATE = 16, 3
# Rows of the work array, after two each for the American and the European values.
_GROWTH, _GAIN = 4, 5


@kernel
def _exercise_once(values: Floats, a: float, b: float, size: int, work: Floats) -> None:
    """Allow exercise on one date, with two Euler-Maclaurin terms for each kink between nodes."""
    gain = work[_GAIN]
    for j in range(size):
        gain[j] = a - b * work[_GROWTH, j] - values[j]
        values[j] += max(gain[j], 0.0)
    for j in range(1, size - 2):
        if (gain[j] > 0.0) != (gain[j + 1] > 0.0):
            inside, outside = (j, j + 1) if gain[j] > 0.0 else (j + 1, j)
            chord = gain[inside] - gain[outside]
            bend = clamp(0.5 * (gain[j - 1] - gain[j] - gain[j + 1] + gain[j + 2]), -chord, chord)
            # The kink is this part of a spacing from the node inside the exercise region.
            part = gain[inside] / (chord + 0.5 * bend * (1.0 - gain[inside] / chord))
            slope = chord - bend * (part - 0.5)
            second, third = part * (part - 1.0) + 1.0 / 6.0, part * (part - 0.5) * (part - 1.0)
            mass, tilt = slope * second / 2.0 + bend * third / 6.0, slope * third / 3.0
            values[inside] += (1.0 - part) * mass + tilt
            values[outside] += part * mass - tilt


@kernel
def _respace(old: Floats, half: int, new: Floats, new_half: int) -> None:
    """Halve the spacing by cubic interpolation; or, for fewer nodes, double it, keeping moments."""
    for j in range(2 * new_half + 1):
        if new_half < half:
            k = 2 * j
            new[j] = old[k]
            if 3 <= k <= 2 * half - 3:
                near, far = old[k - 1] + old[k + 1], old[k - 3] + old[k + 3]
                new[j] = 0.5 * old[k] + (9.0 * near - far) / 32.0
        else:
            k = (j + half) // 2
            new[j] = old[k]
            if (j + half) % 2:
                new[j] = (9.0 * (old[k] + old[k + 1]) - old[k - 1] - old[k + 2]) / 16.0


@kernel
def _roll_back(
    term: Floats, times: Floats, amounts: Floats, steps: int, split: int, work: Floats
) -> float:
    """The premium with steps × split steps in each stage, or −∞ if exercise at once is best."""
    asset, strike, r, q, s = term[0], term[1], term[2], term[3], term[4]
    tau, is_call, shift = term[5], term[6] > 0.0, term[7]
    due = 0
    while due < times.size and times[due] <= tau:
        due += 1
    # Today needs finer nodes if the exercise is settled early, and expiry if two kinks are close.
    haste = max(max(s, min(abs(r - q) / s, 64.0)), math.sqrt(tau / times[0]) / 8.0 if due else 0.0)
    early = min(2 + int(math.log2(max(2.0 * haste, 1.0))), _MOST_EARLY)
    late = 0
    while due and late < _MOST_LATE and 1.0 - times[due - 1] / tau < 0.125 / 8.0**late:
        late += 1
    base = int(_DEVIATIONS * math.sqrt(steps * split / 3.0))
    american, european, next_american, next_european, growth = 0, 1, 2, 3, work[_GROWTH]
    t, escrow, half, a, b = 1.0, 0.0, base << late, 0.0, 0.0
    for stage in range(-late, early + 1):
        fineness = 0.5 ** float(abs(stage))
        longest = fineness * fineness / (steps * split)
        spacing = s * math.sqrt(3.0 * longest)
        end = 1.0 - 8.0 ** float(stage) if stage < 0 else 0.25 * fineness * fineness
        end = 0.0 if stage == early else end
        if stage > -late:
            new_half = base << max(-stage, 0)
            _respace(work[american], half, work[next_american], new_half)
            _respace(work[european], half, work[next_european], new_half)
            american, next_american, half = next_american, american, new_half
            european, next_european = next_european, european
        size = 2 * half + 1
        for j in range(size):
            growth[j] = exp(min((j - half) * spacing, 600.0))
        while t > end:
            carry, cash = math.exp(-q * t), strike * math.exp(-r * t)
            decay = math.exp(-0.5 * s * s * t)
            if t == 1.0 and escrow == 0.0:
                a, b = (asset * carry, cash) if is_call else (cash, asset * carry)
                for j in range(size):
                    work[american, j], work[european, j] = -shift * decay * growth[j], 0.0
                _exercise_once(work[american], a, (b + shift) * decay, size, work)
                _exercise_once(work[european], a, b * decay, size, work)
            while due and times[due - 1] / tau >= t:
                due -= 1
                escrow += amounts[due] * math.exp((q - r) * t)
                if is_call:
                    b = cash - escrow * carry + shift
                    _exercise_once(work[american], asset * carry, b * decay, size, work)
            stop = max(end, times[due - 1] / tau) if due else end
            count = split * max(int((t - stop) / (longest * split) + 1.0 - 1e-9), 1)
            dt = (t - stop) / count
            side = dt / (6.0 * longest)
            if spacing < 1.0:  # Make M a martingale exactly.
                side = math.expm1(0.5 * s * s * dt) / (2.0 * math.sinh(0.5 * spacing)) ** 2
            middle = 1.0 - 2.0 * side
            carry_step, cash_step = math.exp(q * dt), math.exp(r * dt)
            for left in range(count - 1, -1, -1):
                carry, cash = carry * carry_step, cash * cash_step
                net = cash - escrow * carry
                a, b = (asset * carry, net + shift) if is_call else (net, asset * carry)
                b *= exp(-0.5 * s * s * (stop + left * dt))
                old, new = work[american], work[next_american]
                for j in range(size - 2):
                    held = middle * old[j + 1] + side * (old[j] + old[j + 2])
                    payoff = a - b * growth[j + 1]
                    new[j + 1] = select(payoff > held, payoff, held)
                new[0], new[size - 1] = max(old[0], a - b * growth[0]), old[size - 1]
                old, new = work[european], work[next_european]
                for j in range(size - 2):
                    new[j + 1] = middle * old[j + 1] + side * (old[j] + old[j + 2])
                new[0], new[size - 1] = old[0], old[size - 1]
                american, next_american = next_american, american
                european, next_european = next_european, european
            t = stop
    if work[american, half] <= a - b:
        return -math.inf
    return float(work[american, half] + shift - work[european, half])


@kernel
def lattice_premiums(terms: Floats, times: Floats, amounts: Floats, steps: Indices) -> Floats:
    """The premium for each row of `terms`, or −∞ where the option is exercised at once.

    A row is (X, K, r, q, s, τ, 1 for a call, shift). The shift is the most that −b reaches, if
    positive: taking shift × M from the payoff keeps it bounded above. `times` rise, in years.
    """
    out = np.empty(len(terms))
    for i in range(len(terms)):
        work = np.empty((6, (2 * int(_DEVIATIONS * math.sqrt(steps[i])) + 1) << _MOST_LATE))
        coarse = fine = 0.0
        for split in range(1, 3):
            coarse, fine = fine, _roll_back(terms[i], times, amounts, steps[i], split, work)
        out[i] = max(2.0 * fine - coarse, 0.0) if min(coarse, fine) > -math.inf else fine
    return out

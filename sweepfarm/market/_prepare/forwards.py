"""One day's spot, and a rate and forward for each expiry, with where each came from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats
from sweepfarm.market._prepare.parity import Pairs

# A rate from parity is used if its standard error is below this, and it lies in this range.
_RATE_ERROR = 0.005
_RATE_RANGE = (-0.05, 0.6)


@dataclass(frozen=True)
class Terms:
    """One entry per expiry, in ascending order; NaN where a value is not known."""

    tau: Floats
    spot: Floats
    rate: Floats
    dividend: Floats
    forward: Floats


@dataclass(frozen=True)
class Solution:
    terms: Terms
    rate_source: NDArray[np.object_]
    forward_source: NDArray[np.object_]
    spot_is_inferred: bool
    lacks_dividend: Flags
    contradicted: dict[str, float]
    """Which of the given rate, forward and spot parity contradicts, and their excess over it."""


def solve_forwards(given: Terms, spot: float, pairs: Pairs) -> Solution:
    """Complete a day's terms so that forward = spot exp((rate - dividend) tau).

    What is given comes first, then put-call parity, then the day's other expiries, and last an
    assumed zero. Nothing is taken from another day.
    """
    tau = given.tau
    implied, error = _parity_rates(tau, pairs)
    rate, rate_source = given.rate.copy(), np.full(len(tau), "given", dtype=object)
    _fill(rate, rate_source, implied, "parity")
    if (known := np.isfinite(rate)).any():
        _fill(rate, rate_source, np.interp(tau, tau[known], rate[known]), "interpolated")
    _fill(rate, rate_source, np.zeros(len(tau)), "assumed")

    by_parity = pairs.forwards(np.exp(-rate * tau))
    own_spot = np.where(np.isfinite(given.spot), given.spot, spot)
    carried = own_spot * np.exp((rate - given.dividend) * tau)
    forward, forward_source = given.forward.copy(), np.full(len(tau), "given", dtype=object)
    _fill(forward, forward_source, np.where(np.isfinite(given.rate), carried, np.nan), "given")
    contradicted = _contradicted(given.rate - implied, error, forward / by_parity)
    _fill(forward, forward_source, by_parity, "parity")

    known, inferred = np.isfinite(forward), not spot > 0
    if inferred and known.any():
        first = int(np.argmax(known))
        spot = forward[first] * np.exp((np.nan_to_num(given.dividend) - rate) * tau)[first]
    if known.any():
        drift = np.log(forward[known] / spot)
        if abs(drift[0]) > 0.1 + 0.5 * tau[known][0]:
            contradicted["spot"] = float(np.expm1(-drift[0]))
        between = np.interp(tau, [0, *tau[known]], [0, *drift])
        # Beyond the last known forward, its dividend yield goes on. A short expiry's would be
        # mostly the mistiming of the spot, so it is spread over at least a quarter.
        last = tau[known][-1]
        yielded = (rate[known][-1] * last - drift[-1]) / max(last, 0.25)
        onward = np.where(np.isfinite(given.dividend), given.dividend, yielded)
        beyond = np.where(
            tau > last, rate * tau - rate[known][-1] * last - onward * (tau - last), 0
        )
        _fill(forward, forward_source, spot * np.exp(between + beyond), "interpolated")
    assumed = own_spot * np.exp((rate - np.nan_to_num(given.dividend)) * tau)
    _fill(forward, forward_source, assumed, "assumed")

    carry = np.log(forward / spot) / tau
    # A dividend yield given without a rate is kept, and the forward then decides the rate.
    from_carry = np.isfinite(given.dividend) & np.isnan(given.rate) & (forward_source == "parity")
    rate = np.where(from_carry, given.dividend + carry, rate)
    rate_source[from_carry] = "parity"
    agrees = np.abs(rate - carry - given.dividend) * tau < 1e-13
    dividend = np.where(agrees, given.dividend, rate - carry)
    terms = Terms(
        tau, np.full(len(tau), spot), rate, dividend, spot * np.exp((rate - dividend) * tau)
    )
    inferred, lacking = inferred and spot > 0, np.isnan(given.dividend)
    return Solution(terms, rate_source, forward_source, inferred, lacking, contradicted)


def _fill(values: Floats, sources: NDArray[np.object_], fallback: Floats, source: str) -> None:
    open_ = np.isnan(values) & np.isfinite(fallback)
    values[open_], sources[open_] = fallback[open_], source


def _parity_rates(tau: Floats, pairs: Pairs) -> tuple[Floats, Floats]:
    discount, error = pairs.discounts()
    discount = np.where(discount > 0, discount, np.nan)
    rate, error = -np.log(discount) / tau, error / discount / tau
    trusted = (error < _RATE_ERROR) & (rate > _RATE_RANGE[0]) & (rate < _RATE_RANGE[1])
    return np.where(trusted, rate, np.nan), error


def _contradicted(rate_gap: Floats, error: Floats, ratio: Floats) -> dict[str, float]:
    """Most expiries must be 3% off: rates beyond five standard errors, and forwards in ratio."""
    found, known, ratio = {}, np.isfinite(rate_gap), ratio[np.isfinite(ratio)]
    if known.sum() > 1 and np.mean((np.abs(rate_gap) - 5 * error)[known] > 0.03) > 0.5:
        found["rate"] = float(np.median(rate_gap[known]))
    if ratio.size and np.mean(np.abs(np.log(ratio)) > 0.03) > 0.5:
        found["forward"] = float(np.median(ratio)) - 1
    return found

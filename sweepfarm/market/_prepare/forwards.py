"""One day's spot, and a rate and forward for each expiry, with where each came from."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats, InputError
from sweepfarm.market._prepare.dispute import Comparison, Dispute, find_dispute
from sweepfarm.market._prepare.parity import Pairs, median

# A rate from parity is used if its standard error is below this, and it lies in this range.
_RATE_ERROR = 0.005
_RATE_RANGE = (-0.05, 1.2)


@dataclass(frozen=True)
class Cash:
    """The cash dividends to come, as rows of the years to the ex-date and the amount."""

    pairs: Floats

    @classmethod
    def of(cls, schedule: str, lives: Floats, tau: Floats) -> "Cash":
        """From a cell of `CASH_DIVIDENDS`, and each expiry's life in days and in years.

        Ex-dates are put on the day's own clock, so that one on an expiry falls within that life.
        """
        days, amounts = np.array(schedule.split(), float).reshape(-1, 2).T
        beyond = np.maximum(days - lives[-1], 0) / 365
        return cls(np.column_stack([np.interp(days, [0, *lives], [0, *tau]) + beyond, amounts]))

    def ends_early(self, tau: float) -> bool:
        """Whether there are none, or too few to keep their pace up to this life."""
        times = np.r_[0, self.pairs[:, 0]]
        return not self.is_given or tau - times[-1] > 1.5 * np.diff(times).max(initial=0.25)

    @property
    def is_given(self) -> bool:
        return len(self.pairs) > 0

    def value(self, growth: Floats, tau: Floats) -> Floats:
        """For each life, the part of the spot that grows into its dividends."""
        times, amounts = self.pairs.T
        worth = amounts * np.exp(-growth[:, None] * times)
        return np.asarray(np.sum(worth, axis=1, where=times <= tau[:, None]))

    def growth(self, spot: float, forward: Floats, tau: Floats) -> Floats:
        """The g of forward = (spot - value) exp(g tau)."""
        growth = np.log(forward / spot) / tau
        for _ in range(8 * self.is_given):
            grown = forward + self.value(growth, tau) * np.exp(growth * tau)
            growth = np.log(grown / spot) / tau
        return np.asarray(growth)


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
    given_spot: float
    after_cash: Floats
    """The share of the spot that each life's cash dividends leave."""
    lacks_dividend: Flags
    has_parity: Flags
    rate_gap: float | None
    """The given rates' excess over parity's: 0 if they agree, and None if they cannot be tested."""
    column_gap: Floats | None
    """A forward column's excess over the spot grown at the rate and dividend, if all are given."""
    from_spot: bool
    """Whether the given forwards are those of the spot, rate and dividend, and not a column."""
    forwards_compared: bool
    dispute: Dispute | None
    corrected: Literal["spot", "forward"] | None
    """What gave way to parity."""


def solve_forwards(
    given: Terms, spot: float, pairs: Pairs, cash: Cash, *, european: bool, binding: Collection[str]
) -> Solution:
    """Complete a day's terms so that forward = spot exp((rate - dividend) tau).

    What is given comes first, then put-call parity, then the day's other expiries, and last an
    assumed zero. Nothing is taken from another day. A given spot, dividend or forward gives way
    where parity is the stronger evidence, unless it is named in `binding`. A given yield is paid
    beside the `cash`, and the yield that is returned covers both.
    """
    tau, given_spot = given.tau, spot
    implied, error = _parity_rates(tau, pairs)
    rate, rate_source = given.rate.copy(), np.full(len(tau), "given", dtype=object)
    _fill(rate, rate_source, implied, "parity")
    if (known := np.isfinite(rate)).any() and not known.all():
        _fill(rate, rate_source, np.interp(tau, tau[known], rate[known]), "interpolated")
    _fill(rate, rate_source, np.zeros(len(tau)), "assumed")

    discount = np.exp(-rate * tau)
    by_parity = pairs.forwards(discount)
    own_spot = np.where(np.isfinite(given.spot), given.spot, spot)
    escrow = cash.value(rate - np.nan_to_num(given.dividend), tau)
    _check_escrow(escrow, spot if spot > 0 else median(by_parity))
    carried = (own_spot - escrow) * np.exp((given.rate - given.dividend) * tau)
    forward, forward_source = given.forward.copy(), np.full(len(tau), "given", dtype=object)
    from_spot = bool(np.isnan(forward).all())
    column_gap = None if from_spot or np.isnan(carried).all() else forward / carried - 1
    _fill(forward, forward_source, carried, "given")

    dispute: Dispute | None = None
    corrected: Literal["spot", "forward"] | None = None
    if compared := bool(np.isfinite(forward + by_parity).any()):
        early = 0 * tau if european else _early_exercise(tau, rate, given.dividend)
        comparison = Comparison(tau, forward, by_parity, discount, early)
        dispute = find_dispute(comparison, pairs)
    if dispute and _gives_way(dispute, binding if from_spot else ()):
        is_one_spot = from_spot and dispute.cause != "carry" and not dispute.stale
        corrected = "spot" if is_one_spot else "forward"
        forward_source[:] = "parity"
        forward *= np.nan if dispute.cause == "carry" else 1 + dispute.gap
        if corrected == "spot":
            spot, own_spot = spot * (1 + dispute.gap), own_spot * (1 + dispute.gap)
        else:
            forward[np.isfinite(by_parity)] = np.nan
            given = replace(given, dividend=np.full(len(tau), np.nan))
    _fill(forward, forward_source, by_parity, "parity")

    known, inferred = np.isfinite(forward), not spot > 0
    if inferred and known.any():
        first = int(np.argmax(known))
        spot = forward[first] * np.exp((np.nan_to_num(given.dividend) - rate) * tau)[first]
        spot += escrow[first]
    left = 1 - escrow / spot
    if not known.all():
        if known.any():
            between = _interpolated(tau, spot, rate, given.dividend, forward / left) * left
            _fill(forward, forward_source, between, "interpolated")
        assumed = (own_spot - escrow) * np.exp((rate - np.nan_to_num(given.dividend)) * tau)
        _fill(forward, forward_source, assumed, "assumed")

    carry = np.log(forward / spot) / tau
    # A dividend yield given without a rate is kept, and the forward then decides the rate.
    from_carry = np.isfinite(given.dividend) & np.isnan(given.rate) & (forward_source == "parity")
    rate = np.where(from_carry, given.dividend + cash.growth(spot, forward, tau), rate)
    rate_source[from_carry] = "parity"
    agrees = np.abs(rate - carry - given.dividend) * tau < 1e-13
    dividend = np.where(agrees, given.dividend, rate - carry)
    terms = Terms(
        tau, np.full(len(tau), spot), rate, dividend, spot * np.exp((rate - dividend) * tau)
    )
    return Solution(
        terms,
        rate_source,
        forward_source,
        spot_is_inferred=inferred and spot > 0,
        given_spot=given_spot,
        after_cash=left,
        lacks_dividend=np.isnan(given.dividend) & (not cash.is_given),
        has_parity=np.isfinite(by_parity),
        rate_gap=rate_gap(given.rate - implied, error),
        column_gap=column_gap,
        from_spot=from_spot,
        forwards_compared=compared,
        dispute=dispute,
        corrected=corrected,
    )


def _check_escrow(escrow: Floats, spot: float) -> None:
    if escrow[-1] >= spot:
        raise InputError(
            f"the dividends up to the last expiry are worth {escrow[-1]:g}, which leaves nothing "
            f"of a spot of {spot:g}. Give them as cash per share, in the spot's units."
        )


def _interpolated(
    tau: Floats, spot: float, rate: Floats, dividend: Floats, forward: Floats
) -> Floats:
    """Every expiry's forward, from those that are known."""
    known = np.isfinite(forward)
    drift = np.log(forward[known] / spot)
    between = np.interp(tau, [0, *tau[known]], [0, *drift])
    # Beyond the last known forward, its dividend yield goes on. A short expiry's would be
    # mostly the mistiming of the spot, so it is spread over at least a quarter.
    last = tau[known][-1]
    yielded = (rate[known][-1] * last - drift[-1]) / max(last, 0.25)
    onward = np.where(np.isfinite(dividend), dividend, yielded)
    beyond = np.where(tau > last, rate * tau - rate[known][-1] * last - onward * (tau - last), 0)
    return np.asarray(spot * np.exp(between + beyond))


def _early_exercise(tau: Floats, rate: Floats, dividend: Floats) -> Floats:
    """How far it may move parity's forward, with a quarter's dividend that is paid on one day."""
    paid = np.abs(np.nan_to_num(dividend)) * np.maximum(tau, 0.5)
    return np.asarray((np.abs(rate) * tau + paid) / 2)


def _gives_way(dispute: Dispute, binding: Collection[str]) -> bool:
    """Whether parity is the stronger evidence, and nothing that the user gave may be to blame."""
    blamed = {"level": ["spot"], "carry": ["dividend"], "either": ["spot", "dividend"]}
    return dispute.settled and all(n not in binding for n in blamed[dispute.cause])


def _fill(values: Floats, sources: NDArray[np.object_], fallback: Floats, source: str) -> None:
    open_ = np.isnan(values) & np.isfinite(fallback)
    values[open_], sources[open_] = fallback[open_], source


def _parity_rates(tau: Floats, pairs: Pairs) -> tuple[Floats, Floats]:
    discount, error = pairs.discounts()
    discount = np.where(discount > 0, discount, np.nan)
    rate, error = -np.log(discount) / tau, error / discount / tau
    trusted = (error < _RATE_ERROR) & (rate > _RATE_RANGE[0]) & (rate < _RATE_RANGE[1])
    return np.where(trusted, rate, np.nan), error


def rate_gap(gaps: Floats, error: Floats) -> float | None:
    """Most expiries must be 3 points off, beyond five standard errors."""
    known = np.isfinite(gaps)
    if np.count_nonzero(known) < 2:
        return None
    off = np.count_nonzero(np.abs(gaps) - 5 * error > 0.03) > np.count_nonzero(known) / 2
    return median(gaps) if off else 0.0

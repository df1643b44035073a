"""What a day's volatilities show: whether they are the file's own, and where the strikes lie."""

from dataclasses import dataclass

import numpy as np

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._prepare.forwards import Solution, Terms
from sweepfarm.market._prepare.parity import edges_of, median, medians

# Vendors' near-the-money volatilities are within 6% of ours, in the mean of calls and puts. Some
# count a day more or less, and some ignore rates and dividends, which parts calls from puts.
_CONVENTION, _DAYS_MISCOUNTED = 0.07, 1.0
_NEAR = 1.5
_FEW = 10
_PLACEHOLDER = 0.005
# Of the forward: how far a last price may be from it, for being traded at another time.
MISTIMING = 0.001


@dataclass(frozen=True)
class Smile:
    """The quotes kept, by expiry (numbered in `term`) and strike."""

    term: Indices
    is_call: Flags
    vol: Floats
    deviations: Floats
    """ln(K/F) over σ√τ at the money."""
    at_the_money: Floats
    """The volatility of each expiry, or NaN."""
    stated_vol: Floats | None
    out_of_bounds: int
    """How many others had a price that no volatility gives."""


@dataclass(frozen=True)
class VolGap:
    """Our volatilities over the file's: in all, or, if `sided`, the calls' over the puts'."""

    ratio: float
    expiries: int
    compared: int
    sided: bool = False


def lacks_other_kind(term: Indices, strike: Floats, is_call: Flags) -> Flags:
    """The quotes without a twin, in expiries where all but a stray few are of their kind."""
    counts = np.bincount(2 * term + is_call, minlength=2 * term.max(initial=0) + 2).reshape(-1, 2)
    # On a day with both kinds, a few trades of one kind alone are chance.
    lacking = 20 * counts[:, ::-1] + (_FEW if counts.any(axis=0).all() else 0) < counts
    if not lacking.any():
        return np.zeros(len(term), dtype=bool)
    twin = (np.diff(strike) == 0) & (np.diff(term) == 0)
    return np.asarray(
        lacking[term, is_call.astype(np.intp)] & ~np.r_[twin, False] & ~np.r_[False, twin]
    )


def least_time_value(terms: Terms, term: Indices, spread: Floats, premium: Floats) -> Floats:
    """What an option in the money needs, if its volatility is not to be mostly error."""
    forward = terms.forward[term]
    least = np.where(spread > 0, np.maximum(spread, 1e-5 * forward), MISTIMING * forward)
    return np.maximum(least, 2 * premium)  # An early-exercise premium is only a model's.


def stated_vol_gap(smile: Smile, solution: Solution) -> VolGap | None:
    """None if there is nothing to compare; with no `expiries` if they agree."""
    if smile.stated_vol is None:
        return None
    rows = np.flatnonzero((smile.stated_vol > _PLACEHOLDER) & (np.abs(smile.deviations) < _NEAR))
    if len(rows) < 3:
        return None
    terms, term, stated = solution.terms, smile.term[rows], smile.stated_vol[rows]
    edges, gaps = edges_of(term, len(terms.tau)), np.log(smile.vol[rows] / stated)
    # One figure beside a smile is the underlying's volatility, and not each option's.
    if np.ptp(stated) == 0 and median(np.abs(gaps - medians(gaps, edges)[term])) > 0.01:
        return None
    is_call, count = smile.is_call[rows], np.diff(edges)
    calls, puts = (medians(np.where(side, gaps, np.nan), edges) for side in (is_call, ~is_call))
    usual = _CONVENTION + _DAYS_MISCOUNTED / (2 * 365 * terms.tau)
    width = smile.at_the_money * np.sqrt(terms.tau)
    carry = np.maximum(np.abs(terms.rate), np.abs(terms.rate - terms.dividend)) * terms.tau
    with_carry = usual + 1.25 * carry / width
    both = np.isfinite(calls - puts)
    level = np.where(both, (calls + puts) / 2, np.fmax(calls, puts))
    # Where parity vouches for our forward, a gap between calls and puts is the vendor's.
    apart = np.where(solution.has_parity, np.nan, (calls - puts) / 2)
    compared = int(np.count_nonzero(count))
    tests = ((level, np.where(both, usual, with_carry), False), (apart, with_carry, True))
    for gap, allowed, sided in tests:
        excess = np.abs(gap) / allowed
        off = excess > 1
        if 3 * count[off].sum() > len(rows) or ((excess > 3) & (count > 4)).any():
            ratio = np.exp(median(gap[off]) * (2 if sided else 1))
            return VolGap(float(ratio), int(off.sum()), compared, sided)
    return VolGap(float(np.exp(median(level))), 0, compared)

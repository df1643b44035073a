"""Whether put-call parity contradicts the forwards that were given, and what is to blame.

A gap counts in widths, σ√τ at the money: one of 0.025 widths parts the calls' volatilities from
the puts' by 6% of their level.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.market._prepare.parity import Pairs, edges_of, median, medians

# The least gap that matters, in widths and as a share of the forward. Parity is weak on American
# options, and on last prices, which were traded at different times and so fit no one forward.
_MATERIAL, _MATERIAL_IF_WEAK = (0.025, 0.001), (0.05, 0.005)
_STALE_SCATTER, _GROSS = 0.004, 0.25
_SIGNIFICANT, _SUGGESTIVE = 4.0, 2.5
_NEAR = 1.5
_MAD_TO_SD, _MEDIAN_ERROR = 1.4826, 1.25


@dataclass(frozen=True)
class Dispute:
    """`gap` is parity's forward over the given one, less 1. `settled` if parity is the stronger.

    The `cause` is "level" if all expiries are off alike, as by a wrong spot, and "carry" if not.
    It is "either" if the lives are too alike to tell.
    """

    cause: Literal["level", "carry", "either"]
    gap: float
    pairs: int
    settled: bool


@dataclass(frozen=True)
class Comparison:
    """By expiry: the forwards given and parity's, and how far early exercise may part them."""

    tau: Floats
    given: Floats
    by_parity: Floats
    discount: Floats
    allowance: Floats


def find_dispute(terms: Comparison, pairs: Pairs) -> Dispute | None:
    own = terms.by_parity / terms.given - 1
    width = pairs.cheapest_straddles() / (0.8 * terms.discount * terms.by_parity)
    if not (np.abs(own) > np.maximum(_MATERIAL[0] * width, _MATERIAL[1]) + terms.allowance).any():
        return None
    # Far from the money, a wrong rate or early exercise would pass for a wrong forward.
    distance = np.abs(pairs.strike / terms.by_parity[pairs.term] - 1) / width[pairs.term]
    near = (distance < _NEAR) & np.isfinite(own)[pairs.term]
    term = pairs.term[near]
    if not len(term):
        return None
    given, edges = terms.given[term], edges_of(term, len(own))
    gaps = (pairs.strike[near] + pairs.gap[near] / terms.discount[term]) / given - 1
    own, count, slack = medians(gaps, edges), np.diff(edges), pairs.slack[near] / given
    shift, usual_width = median(gaps), median(width[term])
    about_shift = _MAD_TO_SD * median(np.abs(gaps - shift))
    scatter = _MAD_TO_SD * median(np.abs(gaps - own[term])[count[term] > 2])
    scatter = about_shift if np.isnan(scatter) else scatter
    steps = np.abs(np.diff(gaps))[np.diff(term) == 0]
    in_step = len(steps) > 1 and steps.mean() < _STALE_SCATTER * usual_width
    stale = np.isnan(slack).all() and not in_step
    widths, share = _MATERIAL_IF_WEAK if stale or terms.allowance.any() else _MATERIAL
    material = np.maximum(widths * width, share)
    least = np.fmax(material, medians(slack, edges)) + terms.allowance

    def contradicted(gap: Floats) -> Flags:
        off = np.abs(gap) > np.maximum(least, _SIGNIFICANT * scatter)
        if not stale:
            return off
        off &= count > 2
        return off & ((3 * count[off].sum() > len(term)) | (np.abs(gap) > _GROSS * width))

    tau = terms.tau[term]
    if len(term) < 3:
        off = np.abs(own) > np.maximum(least, 4 * _MATERIAL[0] * width)
        return Dispute("either", shift, len(term), False) if off.any() else None
    error = _MEDIAN_ERROR * about_shift / np.sqrt(len(term)) * (1 + 12 / (len(term) - 2) ** 2)
    shifted = (np.abs(shift) > least[term]).mean() > 1 / 3
    off = contradicted(own)
    if not (shifted or off.any()):
        return None
    told_apart = tau[-1] > 1.5 * tau[0]
    by_carry = np.abs(gaps - median(gaps / tau) * tau).sum()
    level = np.abs(gaps - shift).sum() < by_carry or not told_apart or not off.any()
    if level and abs(shift) > _SIGNIFICANT * error and not contradicted(own - shift).any():
        return Dispute("level" if told_apart else "either", shift, len(term), True)
    if off.any():
        worst = own[off][np.argmax(np.abs(own / width)[off])]
        return Dispute("carry", float(worst), len(term), True)
    if abs(shift) > max(_SUGGESTIVE * error, 2 * median(least[term])):
        return Dispute("either", shift, len(term), False)
    return None

"""Whether put-call parity contradicts the forwards that were given, and what is to blame.

Each pair near the money implies a forward, and its gap is that over the given one, less 1. A gap
counts in widths, σ√τ at the money: one of 0.025 widths parts the calls' volatilities from the
puts' by 6% of their level.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sweepfarm._core import Flags, Floats
from sweepfarm.market._prepare.parity import Pairs, edges_of, median, medians

# The least gap that matters, in widths and as a share of the forward. Parity is weak on last
# prices, which were traded at different times and so fit no one forward.
_MATERIAL, _MATERIAL_IF_WEAK = (0.025, 0.001), (0.05, 0.005)
# In widths: how far from the money a pair counts; the mean step between neighbours' gaps that
# shows stale prices; a gap that is suspect on any evidence; and one that no staleness explains.
_NEAR, _STALE_STEP, _WIDE, _GROSS = 1.5, 0.004, 0.1, 0.25
# Of the forward: a gap of the whole day that makes the file's useless even beside last prices.
_MISTIMED = 0.0125
# In standard errors.
_SIGNIFICANT, _SUGGESTIVE = 4.0, 2.5
_MAD_TO_SD, _MEDIAN_ERROR = 1.4826, 1.25
_FEWEST_PAIRS = 3


@dataclass(frozen=True)
class Dispute:
    """`gap` is parity's forward over the given one, less 1. `settled` if parity is the stronger.

    The `cause` is "level" if all expiries are off alike, as by a wrong spot, and "carry" if not.
    It is "either" if the lives are too alike, or the pairs too few, to tell. `stale` prices were
    traded at different times, so that no one spot suits every expiry.
    """

    cause: Literal["level", "carry", "either"]
    gap: float
    pairs: int
    settled: bool
    stale: bool = False


@dataclass(frozen=True)
class Comparison:
    """By expiry: the forwards given and parity's, and how far early exercise could part them.

    `early_exercise` is zero for options known to be European. It
    excuses no gap, but it does clear the spot of the blame.
    """

    tau: Floats
    given: Floats
    by_parity: Floats
    discount: Floats
    early_exercise: Floats


def find_dispute(terms: Comparison, pairs: Pairs) -> Dispute | None:
    gap = terms.by_parity / terms.given - 1
    width = pairs.cheapest_straddles() / (0.8 * terms.discount * terms.by_parity)
    if not (np.abs(gap) > np.maximum(_MATERIAL[0] * width, _MATERIAL[1])).any():
        return None
    # Far from the money, a wrong rate or early exercise would pass for a wrong forward.
    distance = np.abs(pairs.strike / terms.by_parity[pairs.term] - 1) / width[pairs.term]
    near = (distance < _NEAR) & np.isfinite(gap)[pairs.term]
    if not near.any():
        return None
    gaps = _Gaps(terms, pairs, near, width)
    if not (np.fmax(np.abs(gaps.by_expiry), abs(gaps.shift)) > gaps.least).any():
        return None
    return gaps.verdict() or gaps.suspicion()


class _Gaps:
    """Those of the pairs near the money: `each`, their median `by_expiry`, and that of the day."""

    def __init__(self, terms: Comparison, pairs: Pairs, near: Flags, width: Floats) -> None:
        self.terms, self.width, self.term = terms, width, pairs.term[near]
        term, edges = self.term, edges_of(self.term, len(width))
        given, self.count = terms.given[term], np.diff(edges)
        self.each = (pairs.strike[near] + pairs.gap[near] / terms.discount[term]) / given - 1
        self.by_expiry, self.shift = medians(self.each, edges), median(self.each)
        slack = medians(pairs.slack[near] / given, edges)
        steps = np.abs(np.diff(self.each))[np.diff(term) == 0]
        in_step = len(steps) > 1 and steps.mean() < _STALE_STEP * median(width[term])
        self.stale = bool(np.isnan(slack).all()) and not in_step
        widths, share = _MATERIAL_IF_WEAK if self.stale else _MATERIAL
        self.least = np.fmax(np.maximum(widths * width, share), slack)

    @property
    def scatter(self) -> float:
        """That of the gaps within the expiries that have most, or else within the day."""
        fullest = self.count[self.term] >= np.clip(self.count.max(), 2, _FEWEST_PAIRS)
        within = (self.each - self.by_expiry[self.term])[fullest]
        return _MAD_TO_SD * median(np.abs(within if len(within) else self.each - self.shift))

    @property
    def shift_error(self) -> float:
        scatter, pairs = _MAD_TO_SD * median(np.abs(self.each - self.shift)), len(self.each)
        # The scatter of a handful of pairs understates their noise.
        return _MEDIAN_ERROR * scatter / math.sqrt(pairs) * (1 + 12 / max(pairs - 2, 1) ** 2)

    def verdict(self) -> Dispute | None:
        """A dispute that is beyond the noise of the pairs."""
        pairs, shift, off = len(self.each), self.shift, self._contradicted(self.by_expiry)
        shifted = (abs(shift) > self.least[self.term]).mean() > 1 / 3
        if pairs < _FEWEST_PAIRS or not (shifted or off.any()):
            return None
        tau = self.terms.tau[self.term]
        lives_differ = tau[-1] > 1.5 * tau[0]
        by_carry = lives_differ and off.any() and self._grow_with(tau)
        if not by_carry and self._shift_explains_all():
            settled = self._settles(shift / median(self.width[self.term]))
            return Dispute("level" if lives_differ else "either", shift, pairs, settled, self.stale)
        if off.any():
            widths = np.abs(self.by_expiry / self.width)[off]
            worst = self.by_expiry[off][np.argmax(widths)]
            return Dispute("carry", float(worst), pairs, self._settles(widths.max()))
        return None

    def _settles(self, widths: float) -> bool:
        """Last prices lag a moving spot all together, so only a gross gap convicts the file."""
        return not self.stale or bool(abs(widths) > _GROSS or abs(self.shift) > _MISTIMED)

    def suspicion(self) -> Dispute | None:
        """A dispute on pairs that are too few or too scattered to settle it."""
        least, pairs = self.least[self.term], len(self.each)
        wide = np.abs(self.by_expiry) > np.maximum(self.least, _WIDE * self.width)
        shifted = abs(self.shift) > max(_SUGGESTIVE * self.shift_error, 2 * median(least))
        if 2 * self.count[wide].sum() >= pairs or (shifted and pairs >= _FEWEST_PAIRS):
            return Dispute("either", self.shift, pairs, settled=False)
        return None

    def _contradicted(self, gap: Floats) -> Flags:
        """The expiries whose gap matters and is not noise. Stale prices need many witnesses."""
        off = np.abs(gap) > np.maximum(self.least, _SIGNIFICANT * self.scatter)
        if self.stale:
            off &= self.count >= _FEWEST_PAIRS
            widespread = 3 * self.count[off].sum() > len(self.each)
            off &= widespread | (np.abs(gap) > _GROSS * self.width)
        return np.asarray(off)

    def _grow_with(self, tau: Floats) -> bool:
        """Whether a wrong yield fits the gaps at least as well as a wrong spot."""
        by_yield = np.abs(self.each - median(self.each / tau) * tau).sum()
        return bool(by_yield <= np.abs(self.each - self.shift).sum())

    def _shift_explains_all(self) -> bool:
        least = max(_SIGNIFICANT * self.shift_error, self.terms.early_exercise[self.term[0]])
        left = self._contradicted(self.by_expiry - self.shift)
        return bool(abs(self.shift) > least and not left.any())

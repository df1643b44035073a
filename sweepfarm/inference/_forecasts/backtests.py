"""Whether a value at risk is exceeded as often as it says, and at random."""

from typing import NamedTuple

import numpy as np

from sweepfarm._core import Flags, Floats

_DRAWS = 999


class Backtest(NamedTuple):
    """Likelihood ratios, each with its p-value.

    Kupiec's tests the rate of breaches. Christoffersen's tests their independence against a Markov
    chain, and conditional coverage is the sum of the two.
    """

    kupiec: float
    kupiec_p_value: float
    independence: float
    independence_p_value: float
    coverage_p_value: float


def backtest(breaches: Flags, chance: float, rng: np.random.Generator) -> Backtest:
    """Test successive days' `breaches`, which should each have this `chance`.

    Breaches are too few for the χ² laws, so p-values are from independent days: simulated at
    `chance`, or for independence alone, the same days shuffled.
    """
    rate, chain = _ratios(breaches[None], chance)
    null_rate, null_chain = _ratios(rng.random((_DRAWS, len(breaches))) < chance, chance)
    shuffled = _ratios(rng.permuted(np.tile(breaches, (_DRAWS, 1)), axis=1), chance)[1]

    def p_value(found: Floats, null: Floats) -> float:
        return (1 + np.count_nonzero(null >= found - 1e-9)) / (1 + _DRAWS)

    return Backtest(
        float(rate[0]),
        p_value(rate, null_rate),
        float(chain[0]),
        p_value(chain, shuffled),
        p_value(rate + chain, null_rate + null_chain),
    )


def _ratios(breaches: Flags, chance: float) -> tuple[Floats, Floats]:
    """Kupiec's and Christoffersen's statistics for each row."""
    from scipy.special import xlogy

    def likelihood(hits: Floats, days: Floats | int, rate: float | None = None) -> Floats:
        share = hits / np.maximum(days, 1) if rate is None else rate
        return np.asarray(xlogy(hits, share) + xlogy(days - hits, 1 - share))

    days, hits = breaches.shape[1], breaches.sum(axis=1)
    earlier, later = hits - breaches[:, -1], hits - breaches[:, 0]
    again = (breaches[:, 1:] & breaches[:, :-1]).sum(axis=1)
    markov = likelihood(again, earlier) + likelihood(later - again, days - 1 - earlier)
    return (
        2 * (likelihood(hits, days) - likelihood(hits, days, chance)),
        2 * (markov - likelihood(later, days - 1)),
    )

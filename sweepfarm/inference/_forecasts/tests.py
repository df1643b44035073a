"""Whether one model's forecasts beat another's."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, whole_number
from sweepfarm.inference._bootstrap.intervals import check_interval
from sweepfarm.inference._series import Significance, one_series, student_test

FEWEST_PERIODS = 4


def compare_proportions(count: int, total: int, rival_count: int, rival_total: int) -> Significance:
    """Test whether two proportions of independent trials are equal.

        Z = (p₁ − p₂)/√(p₁(1 − p₁)/n₁ + p₂(1 − p₂)/n₂)

    This is the statistic of Fiorentini, León and Rubio (2000, 6.1).

    Parameters
    ----------
    count, total
        The hits and the trials of the first, so that p₁ = count/total.
    rival_count, rival_total
        Those of the second.

    Returns
    -------
    Significance
        Z and its p-value; NaN if neither varies.
    """
    shares, variance = [], 0.0
    for hits, trials in ((count, total), (rival_count, rival_total)):
        hits, trials = whole_number("a count", hits, 0), whole_number("a total", trials, 1)
        if hits > trials:
            raise InputError(f"a count of {hits} is more than its total of {trials}.")
        shares.append(hits / trials)
        variance += shares[-1] * (1 - shares[-1]) / trials
    statistic = (shares[0] - shares[1]) / math.sqrt(variance) if variance else math.nan
    return Significance(statistic, math.erfc(abs(statistic) / math.sqrt(2)))


def diebold_mariano(
    loss: ArrayLike,
    rival_loss: ArrayLike,
    *,
    horizon: int = 1,
    lags: int | None = None,
    level: float = 0.95,
) -> Significance:
    """Test whether two forecasts have equal expected loss.

    The variance of the mean difference is Newey and West's. The test has Harvey, Leybourne and
    Newbold's small-sample correction, and Student's law.

    Parameters
    ----------
    loss, rival_loss
        One for each period, in order of time.
    horizon
        How many periods ahead the forecasts were made.
    lags
        Of that variance; by default `horizon` − 1 plus the cube root of the number of periods.
    level
        The confidence level of the interval.

    Returns
    -------
    Significance
        The statistic is negative if `loss` is the smaller. The interval is that of the mean
        difference.
    """
    ours, theirs = one_series("loss", loss), one_series("rival_loss", rival_loss)
    check_interval("t", level)
    count, horizon = len(ours), whole_number("horizon", horizon, least=1)
    if count != len(theirs) or np.isnan(ours).any() or np.isnan(theirs).any():
        raise InputError("give both losses for the same periods, and leave out those with a NaN.")
    if count < FEWEST_PERIODS * horizon:
        raise InputError(
            f"a horizon of {horizon} needs {FEWEST_PERIODS * horizon} periods; there are {count}."
        )
    lags = horizon - 1 + int(count ** (1 / 3)) if lags is None else whole_number("lags", lags, 0)
    if lags >= count:
        raise InputError(f"lags must be fewer than the {count} periods, not {lags}.")
    gap = ours - theirs
    sums = np.convolve(gap - gap.mean(), np.ones(lags + 1))
    long_run = float(np.sum(sums**2)) / ((lags + 1) * count)
    effective = count + 1 - 2 * horizon + horizon * (horizon - 1) / count
    return student_test(float(gap.mean()), math.sqrt(long_run / effective), count - 1, 0.0, level)


def daily_test(loss: Floats, rival_loss: Floats, horizon: int) -> tuple[float, float]:
    """Diebold and Mariano's statistic and p-value on the dates with losses; NaN if too few."""
    known = ~np.isnan(loss + rival_loss)
    if known.sum() < FEWEST_PERIODS * horizon:
        return math.nan, math.nan
    test = diebold_mariano(loss[known], rival_loss[known], horizon=horizon)
    return test.statistic, test.p_value


def overlap_lags(count: int, horizon: int) -> int:
    """Three times the overlap, since Bartlett's weights shrink the correlations within it."""
    return 3 * (horizon - 1) + int(count ** (1 / 3))


def overlapping_test(loss: Floats, rival_loss: Floats, horizon: int) -> tuple[float, float]:
    """Diebold and Mariano's statistic and p-value where each period shares most of the next's.

    With so many lags the variance is itself uncertain, and so Student's law has only its
    1.5 periods/(lags + 1) degrees of freedom.
    """
    from scipy.special import stdtr

    count, lags = len(loss), overlap_lags(len(loss), horizon)
    statistic = diebold_mariano(loss, rival_loss, horizon=horizon, lags=lags).statistic
    return statistic, float(2 * stdtr(1.5 * count / (lags + 1), -abs(statistic)))

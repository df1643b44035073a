"""Tests on one series, such as a daily estimate (Fiorentini, León and Rubio 2000, 5.2)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, whole_number
from sweepfarm.inference._bootstrap.intervals import bootstrap_interval, check_interval
from sweepfarm.inference._bootstrap.resampling import as_generator

_FEWEST = 8
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Significance:
    """The outcome of a test.

    Attributes
    ----------
    statistic
        The test's own.
    p_value
        Two-sided.
    lower, upper
        A confidence interval, or NaN if the test gives none.
    """

    statistic: float
    p_value: float
    lower: float = math.nan
    upper: float = math.nan

    def __str__(self) -> str:
        interval = "" if math.isnan(self.lower) else f", {self.lower:.4g} to {self.upper:.4g}"
        return f"statistic {self.statistic:.4g}, p-value {self.p_value:.3g}{interval}"


@dataclass(frozen=True, repr=False)
class SeriesTests:
    """A series' moments, and the tests of `series_tests`.

    Attributes
    ----------
    count, missing
        The values that were used, and those left out as NaN.
    mean, median, sd
        In the series' units. The divisor of `sd` is n − 1.
    skewness, excess_kurtosis
        Both are 0 for a normal law.
    autocorrelation
        At the first lag.
    block
        The length of the block bootstrap's blocks.
    tests
        Each `Significance`, by the test's name.
    """

    count: int
    missing: int
    mean: float
    median: float
    sd: float
    skewness: float
    excess_kurtosis: float
    autocorrelation: float
    block: int
    tests: dict[str, Significance]

    def __repr__(self) -> str:
        title = (
            f"{self.count:,} values ({self.missing:,} missing): mean {self.mean:.4g}, "
            f"sd {self.sd:.4g}, autocorrelation {self.autocorrelation:.2f}"
        )
        return "\n".join([title, *(f"  {name:<16}{each}" for name, each in self.tests.items())])


def one_series(name: str, values: ArrayLike) -> Floats:
    try:
        series = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers.") from None
    if series.ndim != 1:
        raise InputError(f"{name} must be one series, not an array of shape {series.shape}.")
    if np.isinf(series).any():
        raise InputError(f"{name} holds an infinite value; use NaN for a missing one.")
    return series


def student_test(
    estimate: float, error: float, freedom: int, null: float, level: float
) -> Significance:
    """The t test of an estimate with this standard error."""
    from scipy.special import stdtr, stdtrit

    statistic = (estimate - null) / error if error > 0 else math.nan
    half_width = float(stdtrit(freedom, (1 + level) / 2)) * error
    p_value = 2 * float(stdtr(freedom, -abs(statistic)))
    return Significance(statistic, p_value, estimate - half_width, estimate + half_width)


def series_tests(
    values: ArrayLike,
    *,
    seed: int | np.random.Generator,
    null: float = 0.0,
    level: float = 0.95,
    replicates: int = 9999,
    block: int | None = None,
) -> SeriesTests:
    """Test whether a series is centred on `null`, and whether it is normal.

    "t", "sign" (exact, on the median; its statistic counts the values above `null`) and
    "bootstrap-t" take the values to be independent. "block-bootstrap" is a bootstrap-t on circular
    blocks. "jarque-bera" tests normality.

    Parameters
    ----------
    values
        At least 8, in order of time. NaN is left out.
    seed
        Of the bootstraps: an integer or a Generator.
    null
        The centre that is tested.
    level
        The confidence level of the intervals.
    replicates
        The resamples of each bootstrap.
    block
        The values in a block. By default it follows from the first autocorrelation.

    Returns
    -------
    SeriesTests
        The moments, and the five tests by name.
    """
    from scipy.special import bdtr

    given = one_series("values", values)
    series = given[~np.isnan(given)]
    count, null = len(series), FINITE.check("null", null)
    check_interval("t", level)
    replicates = whole_number("replicates", replicates, least=2)
    if count < _FEWEST or np.ptp(series) == 0:
        raise InputError(
            f"the tests need at least {_FEWEST} values that are not all equal; there are {count}."
        )
    seed = as_generator(seed)
    mean, sd = float(series.mean()), float(series.std(ddof=1))
    scores = (series - mean) / series.std()
    skewness, excess = float(np.mean(scores**3)), float(np.mean(scores**4)) - 3
    autocorrelation = float(np.sum(scores[1:] * scores[:-1])) / count
    block = _block(autocorrelation, count) if block is None else whole_number("block", block, 1)
    if block > count // 3:
        raise InputError(f"block can be at most a third of the {count} values, not {block}.")
    above, below = int(np.sum(series > null)), int(np.sum(series < null))
    normality = count / 6 * (skewness**2 + excess**2 / 4)
    tests = {
        "t": student_test(mean, sd / math.sqrt(count), count - 1, null, level),
        "sign": Significance(above, min(2 * float(bdtr(min(above, below), above + below, 0.5)), 1)),
        "bootstrap-t": _bootstrap_t(series, 1, null, level, replicates, seed),
        "block-bootstrap": _bootstrap_t(series, block, null, level, replicates, seed),
        "jarque-bera": Significance(normality, math.exp(-normality / 2)),
    }
    return SeriesTests(
        count, len(given) - count, mean, float(np.median(series)), sd, skewness, excess,
        autocorrelation, block, tests,
    )  # fmt: skip


def _block(autocorrelation: float, count: int) -> int:
    """Twice the length that best estimates an AR(1) mean's variance: coverage needs less bias."""
    memory = 2 * abs(autocorrelation) / (1 - autocorrelation**2)
    return max(1, min(round(2 * math.cbrt(1.5 * count * memory**2)), count // 5))


def _bootstrap_t(
    series: Floats, block: int, null: float, level: float, replicates: int, rng: np.random.Generator
) -> Significance:
    """A resample is some of the wrapped blocks' means, and is studentised by their spread."""
    count, mean = len(series), float(series.mean())
    wrapped = np.concatenate([[0.0], series - mean, series[: block - 1] - mean]).cumsum()
    means = (wrapped[block:] - wrapped[:-block]) / block
    error = math.sqrt(np.mean(means**2) * block / (count - block))
    taken = round(count / block)
    centres, errors = np.empty((2, replicates))
    for first in range(0, replicates, batch := max(_VALUES_AT_ONCE // taken, 1)):
        drawn = means[rng.integers(count, size=(min(batch, replicates - first), taken))]
        centres[first : first + batch] = drawn.mean(axis=1)
        errors[first : first + batch] = drawn.std(axis=1, ddof=1) / math.sqrt(taken)
    interval = bootstrap_interval(
        mean, mean + centres, method="t", level=level, standard_error=error, replicate_errors=errors
    )
    statistic = (mean - null) / error if error > 0 else math.nan
    usable = errors > 0
    ratios = centres[usable] / errors[usable]
    tail = min(np.sum(ratios <= statistic), np.sum(ratios >= statistic))
    p_value = min(2 * (int(tail) + 1) / (len(ratios) + 1), 1.0) if error > 0 else math.nan
    return Significance(statistic, p_value, float(interval.lower), float(interval.upper))

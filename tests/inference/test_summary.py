import numpy as np
import pytest

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.inference import pool_replicates, summarise_replicates


def test_figures_match_numpy_and_failures_are_counted():
    good = np.random.default_rng(0).gamma(3, size=200)
    values = np.r_[np.nan, good, np.inf]
    summary = summarise_replicates(values, truth=2.5, lower=values - 1, upper=values + 1)
    assert (summary.replicates, summary.failures) == (202, 2)
    figures = [summary.mean, summary.sd, summary.bias, summary.rmse, summary.coverage]
    error = good - 2.5
    expected = [
        good.mean(),
        good.std(ddof=1),
        error.mean(),
        np.mean(error**2) ** 0.5,
        np.mean(abs(error) <= 1),
    ]
    np.testing.assert_allclose(
        [each.value for each in [*figures, *summary.quantiles.values()]],
        [*expected, *np.quantile(good, [0.025, 0.5, 0.975])],
    )
    assert "202 replicates, 2 failed" in str(summary)


def test_each_standard_error_is_the_spread_over_repeated_skewed_studies():
    rng = np.random.default_rng(1)
    values = np.where(rng.random((600, 1500)) < 0.1, np.nan, rng.gamma(3, size=(600, 1500)))
    summary = summarise_replicates(values, truth=2.5, lower=values - 2, upper=values + 2, axis=0)
    figures = [summary.mean, summary.sd, summary.rmse, summary.coverage, summary.failure_rate]
    for each in [*figures, *summary.quantiles.values()]:
        assert each.se.mean() == pytest.approx(each.value.std(), rel=0.1)


def test_too_few_replicates_give_nan_and_not_a_false_precision():
    summary = summarise_replicates([[np.nan, np.nan], [1, np.nan], [2, 2]], truth=2)
    np.testing.assert_array_equal(summary.mean.value, [np.nan, 1, 2])
    for each in (summary.mean, summary.sd, summary.rmse, summary.quantiles[0.5]):
        np.testing.assert_array_equal(each.se, [np.nan, np.nan, 0])


def test_a_missing_interval_is_a_miss_and_full_coverage_is_still_uncertain():
    summary = summarise_replicates([[1, 1], [1, 1]], truth=1, lower=[[0, np.nan], [0, 0]], upper=2)
    assert list(summary.coverage.value) == [0.5, 1]
    assert list(summary.missing_intervals) == [1, 0]
    assert summary.coverage.se[1] > 0


def test_pooling_unequal_replicates_gives_the_one_large_run():
    draws = np.random.default_rng(2).exponential(size=60_000)
    parts = np.split(draws, [5000, 25_000])
    errors = [part.std(ddof=1) / len(part) ** 0.5 for part in parts]
    pooled = pool_replicates([part.mean() for part in parts], errors, sizes=[*map(len, parts)])
    assert pooled.value == pytest.approx(draws.mean(), rel=1e-13)
    assert pooled.se == pytest.approx(draws.std(ddof=1) / len(draws) ** 0.5, rel=1e-4)


def test_pooling_says_what_it_left_out():
    with pytest.warns(SweepfarmWarning, match="1 of 3"):
        pooled = pool_replicates([1, np.nan, 3], [3, np.nan, 4])
    assert (pooled.value, pooled.se) == (2, 2.5)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([], {}, "no replicates"),
        (1.0, {}, "axis -1"),
        ([1, 2], {"truth": [1, 2]}, "truth must"),
        ([1, 2], {"lower": 0, "upper": 1}, "all three"),
        ([1, 2], {"quantiles": [50]}, "between 0 and 1"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(InputError, match=message):
        summarise_replicates(values, **options)

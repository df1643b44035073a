import numpy as np
import pytest
from scipy import stats

from sweepfarm._core.errors import InputError
from sweepfarm.inference import bootstrap_interval


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_agrees_with_scipy(method):
    rng = np.random.default_rng(1)
    sample = rng.exponential(size=25)
    theirs = stats.bootstrap((sample,), np.var, n_resamples=40_000, method=method, rng=rng)
    jackknife = [np.var(np.delete(sample, index)) for index in range(25)]
    ours = bootstrap_interval(
        sample.var(), theirs.bootstrap_distribution, method=method, jackknife=jackknife
    )
    # The two conventions for a quantile differ by up to one replicate.
    ordered = np.sort(theirs.bootstrap_distribution)
    if method == "basic":
        ordered = 2 * sample.var() - ordered[::-1]
    ranks = np.searchsorted(ordered, [(ours.lower, ours.upper), theirs.confidence_interval])
    assert np.abs(ranks[0] - ranks[1]).max() <= 1
    assert ours.se == pytest.approx(theirs.standard_error)


def test_bootstrap_t_of_a_normal_mean_is_students_interval():
    draws = 3 + 2 * np.random.default_rng(2).standard_normal((200_000, 5))
    found = bootstrap_interval(
        3, draws.mean(1), method="t", standard_error=0.9, replicate_errors=stats.sem(draws, 1)
    )
    assert (found.lower, found.upper) == pytest.approx(stats.t.interval(0.95, 4, 3, 0.9), abs=0.04)


def test_bootstrap_t_reverses_the_tails():
    found = bootstrap_interval(
        0, np.arange(1, 40), method="t", standard_error=2, replicate_errors=1.0
    )
    assert (found.lower, found.upper) == pytest.approx((-78, -2))


def test_failures_are_counted_for_each_estimate():
    values = np.tile(np.arange(1.0, 42)[:, None], 3)
    values[-2:, 0], values[:, 2] = (np.nan, np.inf), np.nan
    found = bootstrap_interval(20, values, axis=0)
    assert found.failures.tolist() == [2, 0, 41]
    assert (found.lower[0], found.upper[0], found.bias[0]) == pytest.approx((1, 39, 0))
    assert np.isnan([found.lower[2], found.se[2]]).all()
    assert "2 failed" in str(found)


@pytest.mark.parametrize("side", [1, -1])
def test_bca_covers_near_a_bound(side):
    rng = np.random.default_rng(2)
    samples = rng.normal(0.2, 1, (600, 30))
    replicates = np.stack([rng.choice(row, (199, 30)).mean(1) for row in samples])
    jackknife = (samples.sum(1, keepdims=True) - samples) / 29
    estimate, *drawn = (side * each.clip(0) for each in (samples.mean(1), replicates, jackknife))
    found = bootstrap_interval(estimate, drawn[0], method="bca", jackknife=drawn[1])
    assert 0.92 < np.mean((found.lower <= side * 0.2) & (side * 0.2 <= found.upper)) < 0.98


def test_degenerate_replicates():
    same = bootstrap_interval(1, np.ones(50), method="bca", jackknife=np.ones(5))
    assert (same.lower, same.upper) == (1, 1)
    aside = bootstrap_interval(0, np.arange(1, 50), method="bca", jackknife=[1, 2, 4])
    assert np.isnan([aside.lower, aside.upper]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "BCA"}, "unknown interval"),
        ({"method": "bca"}, "needs jackknife"),
        ({"method": "t"}, "needs standard_error"),
        ({"method": "t", "standard_error": -1, "replicate_errors": 1}, "not be negative"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        bootstrap_interval(0, [1, 2, 3], **options)

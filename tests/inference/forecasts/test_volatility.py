import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arch.bootstrap import MCS
from scipy import stats

from sweepfarm.inference._forecasts.backtests import backtest
from sweepfarm.inference._forecasts.confidence_set import confidence_set
from sweepfarm.inference._forecasts.tests import overlapping_test
from sweepfarm.inference._forecasts.volatility import ForecastDays, variance_losses, variance_race


def equal_losses(rng, models, periods, horizon):
    shocks = rng.standard_t(6, (models, periods + horizon - 1))
    return np.array([np.convolve(each, np.ones(horizon), "valid") for each in shocks])


@pytest.mark.parametrize("seed", range(3))
def test_the_confidence_set_agrees_with_arch(seed):
    rng = np.random.default_rng(seed)
    losses = equal_losses(rng, 5, 2000, 1) + np.array([[0], [0.02], [0.05], [0.08], [0.3]])
    theirs = MCS(losses.T, 0.1, reps=2000, block_size=13, seed=seed)
    theirs.compute()
    expected = theirs.pvalues.sort_index()["Pvalue"]
    np.testing.assert_allclose(confidence_set(losses, rng, resamples=2000), expected, atol=0.05)


def test_the_confidence_set_has_about_its_size_with_overlapping_horizons():
    rng = np.random.default_rng(0)
    sets = (
        confidence_set(equal_losses(rng, 4, 250, 5), rng, horizon=5, resamples=100)
        for _ in range(200)
    )
    assert 0.05 < np.mean([each.min() < 0.1 for each in sets]) < 0.18


def test_identical_models_stay_in_the_set_together():
    rng = np.random.default_rng(0)
    losses = equal_losses(rng, 2, 300, 1)[[0, 0, 1]] + np.array([[0], [0], [1]])
    assert confidence_set(losses, rng, resamples=100).tolist() == [1, 1, 0]


@pytest.mark.parametrize("horizon", [1, 5, 21])
def test_diebold_mariano_has_about_its_size(horizon):
    rng = np.random.default_rng(horizon)
    tests = [overlapping_test(*equal_losses(rng, 2, 500, horizon), horizon) for _ in range(1000)]
    assert 0.03 < np.mean(np.array(tests)[:, 1] < 0.05) < 0.085


def test_backtests_are_the_likelihood_ratios_of_their_tables():
    rng = np.random.default_rng(0)
    hits = np.repeat(rng.random(500) < 0.08, 2)
    found = backtest(hits, 0.05, rng)
    rate = stats.power_divergence([hits.sum(), (~hits).sum()], [50, 950], lambda_=0)
    chain = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), False, lambda_=0)
    assert (found.kupiec, found.independence) == pytest.approx((rate[0], chain[0]))
    assert max(found.independence_p_value, found.coverage_p_value) == 0.001
    assert backtest(np.zeros(500, bool), 0.01, rng).kupiec == pytest.approx(-1000 * np.log(0.99))


def test_backtests_have_about_their_size():
    rng = np.random.default_rng(0)
    tests = pd.DataFrame([backtest(rng.random(250) < 0.1, 0.1, rng) for _ in range(200)])
    assert (tests.filter(like="p_value") <= 0.1).mean().between(0.035, 0.15).all()


def test_qlike_is_zero_at_the_target_and_finite_on_a_still_day():
    losses = variance_losses(np.array([2.0, 2.0, 0.0]), np.array([2.0, 1.0, 1.0]))
    assert losses["qlike"][:2] == pytest.approx([0, 1 - np.log(2)])
    assert np.isfinite(losses["qlike"][2])
    assert losses["mse"].tolist() == [0, 1, 1]


def test_models_are_compared_on_the_same_days_and_no_target_spans_a_gap():
    dates, kept = pd.bdate_range("2020-01-01", periods=41).to_numpy(), np.arange(40) != 20
    forecast = np.ones((3, 40, 2))
    forecast[1, :5], forecast[2, 3:] = np.nan, np.nan
    by_day = {"origin": dates[:-1], "day": dates[1:], "measured": np.arange(1.0, 41)}
    by_day["log_return"] = np.zeros(40)
    rows = xr.Dataset(
        {name: (("model", "row"), np.tile(each, (3, 1))) for name, each in by_day.items()}
        | {"forecast": (("model", "row", "horizon"), forecast)}
        | {"value_at_risk": (("model", "row", "level"), np.ones((3, 40, 1)))},
        {"model": ["whole", "late", "rare"], "level": [0.99]},
    )
    days = ForecastDays(rows.isel(row=np.flatnonzero(kept)[::-1]))
    np.testing.assert_array_equal(days.target(2)[18:21], [19.5, np.nan, 22.5])
    assert [days.scored(each).sum() for each in (1, 2)] == [34, 32]
    table = next(variance_race(days, [1], 100, np.random.default_rng(0)))[0]
    expected = np.mean(np.arange(40.0)[kept][5:] ** 2)
    np.testing.assert_allclose(table["mse"][0], [expected, expected, np.nan])
    late, rare = (each.message for each in days.doubts())
    assert "late has no forecast for 5 of 39 days" in late
    assert "left out" in rare

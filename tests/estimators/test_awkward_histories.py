"""Histories that break the models' assumptions get the right answer, or a doubt that says why."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

from sweepfarm import SweepfarmWarning
from sweepfarm.estimators import (
    fit_exp_ou,
    fit_garch,
    fit_har,
    fit_heston,
    fit_multiscale,
    fit_two_scale_exp_ou,
    prepare_returns,
    simulate_history,
)
from sweepfarm.models import Multiscale, simulate_paths

DAYS = pd.bdate_range("2010-01-04", periods=2000)
DAILY = {"parameters": {"alpha": 10, "nu": 0.45}, "bars": 2000, "bars_per_day": 1}


def shocks(count, sd):
    return sd * np.random.default_rng(1).standard_normal(count)


def prices_of(moves, index):
    return pd.Series(50 * np.exp(np.cumsum(moves)), index)


def codes(result):
    return [each.code for each in result.doubts]


@pytest.fixture(scope="module")
def calm():
    return prices_of(shocks(len(DAYS), 0.3 / 252**0.5), DAYS)


@pytest.mark.parametrize(
    ("frequency", "in_year"), [("W-FRI", 365.25 / 7), ("ME", 12), ("MS", 12), ("QE", 4)]
)
def test_weeks_and_months_divide_the_calendar_year(frequency, in_year):
    index = pd.date_range("1980", periods=200, freq=frequency)
    returns = prepare_returns(prices_of(shocks(200, 0.02), index))
    assert (len(returns), returns.days_per_year) == (199, 252)
    assert 1 / returns.dt == pytest.approx(in_year, rel=1e-3)


@pytest.mark.parametrize("step", ["5min", "30min", "1h", "2h"])
def test_a_day_with_a_lunch_break_is_as_long_at_every_step(step):
    minutes = np.r_[575:691:5, 785:901:5] * np.timedelta64(1, "m")
    index = pd.DatetimeIndex((DAYS[:30].to_numpy()[:, None] + minutes).ravel())
    returns = prepare_returns(prices_of(shocks(len(index), 0.002), index), step=step)
    assert pd.Timedelta(step) / (252 * returns.dt) / pd.Timedelta("230min") == pytest.approx(1)


def test_weekends_that_are_filled_forward_are_left_out(calm):
    returns = prepare_returns(calm.resample("D").ffill())
    assert returns.dt == 1 / 252
    np.testing.assert_allclose(returns.log_returns, np.diff(np.log(calm)), atol=1e-12)
    assert "798 prices on weekends" in str(returns)


def test_a_split_is_doubted_in_prices_that_came_from_no_file(calm):
    split = calm.where(calm.index < DAYS[700], calm / 2)
    with pytest.warns(SweepfarmWarning, match="2-for-1"):
        assert codes(prepare_returns(split)) == ["split"]
    assert not prepare_returns(split, bad_ticks="keep").doubts


def test_mostly_unchanged_prices_are_doubted(calm):
    with pytest.warns(SweepfarmWarning, match="unchanged over"):
        assert codes(prepare_returns((calm / 250).round(2))) == ["unchanged-prices"]
    assert not prepare_returns(calm.round(2)).doubts


@pytest.mark.parametrize("fit", [fit_exp_ou, fit_multiscale])
def test_a_level_that_is_fitted_to_idle_days_is_doubted(fit, calm):
    idle = calm.round(2).mask(np.random.default_rng(2).random(len(calm)) < 0.3).ffill().dropna()
    with pytest.warns(SweepfarmWarning, match="The returns contradict the fit"):
        assert "poor-fit" in codes(fit(prepare_returns(idle)))


def test_a_price_limit_is_doubted():
    moves = np.clip(shocks(len(DAYS), 0.025), np.log(0.95), np.log(1.05))
    with pytest.warns(SweepfarmWarning, match="stop at 5.0%"):
        assert codes(prepare_returns(prices_of(moves, DAYS))) == ["price-limit"]


@pytest.mark.parametrize("fit", [fit_exp_ou, fit_multiscale])
def test_quiet_weekends_are_not_passed_off_as_a_factor(fit):
    index = pd.date_range("2021", periods=24 * 120, freq="h")
    moves = shocks(len(index), 0.006) * np.where(index.day_of_week > 4, 0.5, 1.0)
    with pytest.warns(SweepfarmWarning, match="day of the week"):
        assert "poor-fit" in codes(fit(prepare_returns(prices_of(moves, index))))


@pytest.mark.parametrize("fit", [fit_exp_ou, fit_multiscale, fit_two_scale_exp_ou])
def test_percent_is_doubted(fit):
    moves = 100 * np.diff(np.log(simulate_history(**DAILY)))
    with pytest.warns(SweepfarmWarning, match="not percent"):
        assert "wrong-units" in codes(fit(moves, dt=1 / 252))


@pytest.mark.parametrize("fit", [fit_exp_ou, fit_multiscale, fit_garch, fit_har])
def test_an_update_by_prices_or_percent_is_warned_of(fit):
    prices = simulate_history(**DAILY)
    moves = np.diff(np.log(prices))
    options = {"measure": "squared"} if fit is fit_har else {}
    fitted = fit(moves[:-20], dt=1 / 252, **options)
    fitted.updated(5 * moves[-20:])
    for wrong in (prices[-20:], 100 * moves[-20:]):
        with pytest.warns(SweepfarmWarning, match="not prices or percent"):
            fitted.updated(wrong)


@pytest.mark.parametrize("fit", [fit_two_scale_exp_ou, fit_heston])
def test_residuals_with_a_pattern_contradict_every_model(fit):
    moves = np.diff(np.log(simulate_history(**DAILY))) * np.resize([2.5, 1, 1, 1, 1], 2000)
    with pytest.warns(SweepfarmWarning, match="residuals contradict"):
        assert "poor-fit" in codes(fit(moves, dt=1 / 252))


def test_two_scales_are_doubted_where_there_are_three():
    def doubts(**middle):
        truth = Multiscale(0.3, alpha_slow=3, nu_slow=0.5, alpha_fast=3000, nu_fast=0.5, **middle)
        returns = prepare_returns(simulate_history(truth, bars=30_000, bars_per_day=39))
        with warnings.catch_warnings(action="ignore", category=SweepfarmWarning):
            return set(codes(fit_two_scale_exp_ou(returns)))

    assert "several-scales" in doubts(alpha_middle=100, nu_middle=0.5)
    assert not doubts() & {"several-scales", "poor-fit"}


@pytest.mark.parametrize("fit", [fit_exp_ou, fit_multiscale])
def test_the_model_of_a_fit_says_that_its_paths_lack_the_tails(fit):
    fitted = fit(prepare_returns(simulate_history(**DAILY, degrees=5)))
    with pytest.warns(SweepfarmWarning, match="fitted with t shocks"):
        warned = simulate_paths(fitted.model, [1.0], seed=1)
    with pytest.warns(SweepfarmWarning, match="fitted with t shocks"):
        simulate_history(fitted.model, bars=10)
    simulate_history(fitted.model, bars=10, degrees=fitted.parameters["degrees"])
    plain = simulate_paths(dataclasses.replace(fitted.model), [1.0], seed=1)
    assert plain.log_price == warned.log_price

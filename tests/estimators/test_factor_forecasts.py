from functools import partial

import numpy as np
import pytest

from sweepfarm import InputError
from sweepfarm.estimators import (
    HistoryFit,
    fit_exp_ou,
    fit_heston,
    fit_multiscale,
    fit_two_scale_exp_ou,
    prepare_returns,
    simulate_history,
)
from sweepfarm.models import ExpOU, Heston, Multiscale, simulate_paths

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")

ONE, TWO = ExpOU(0.2, 12, 0.45, -0.5), Multiscale(0.2, 3, 0.35, alpha_fast=60, nu_fast=0.35)
CASES = {
    "t": (fit_exp_ou, ONE, 5),
    "variogram": (partial(fit_exp_ou, method="variogram"), ONE, None),
    "two-scale": (fit_two_scale_exp_ou, TWO, None),
    "multiscale": (fit_multiscale, TWO, 5),
    "heston": (partial(fit_heston, length=10_000), Heston(0.04, 5, 0.04, 0.45, -0.6), None),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A fit to 5,000 days, and the 15,000 that follow."""
    fitter, model, degrees = CASES[request.param]
    prices = simulate_history(model, bars=20_000, bars_per_day=1, degrees=degrees, seed=2)
    returns = prepare_returns(prices)
    return fitter(returns[:5000]), returns[5000:]


def test_forecasts_hold_out_of_sample(case):
    fit, later = case
    forecasts, weeks = [], later.log_returns.reshape(-1, 5)
    for week in weeks:
        forecasts.append(fit.forecast(5) ** 2 * fit.dt)
        fit = fit.updated(week)
    realised = np.mean(weeks**2, axis=1)
    ratios = realised / forecasts
    assert ratios.mean() == pytest.approx(1, abs=0.12)
    constant = realised / realised.mean()
    assert np.mean(ratios - np.log(ratios)) < np.mean(constant - np.log(constant)) - 0.05


def test_updates_chain_and_leave_the_fit_alone(case):
    fit, later = case
    before, whole = fit.forecast([1, 21]), fit.updated(later[:50])
    parts = fit.updated(later[:1]).updated([]).updated(later[1:50])
    np.testing.assert_allclose(parts.forecast([1, 21]), whole.forecast([1, 21]), rtol=1e-9)
    np.testing.assert_array_equal(fit.forecast([1, 21]), before)
    assert whole.parameters == fit.parameters
    assert before[0] < fit.updated([-0.06] * 3).forecast(1) < 10
    assert np.isfinite(fit.updated([-3.0, 0.0]).forecast(1))
    with pytest.raises(InputError, match="only those that follow"):
        whole.updated(later[49:60])


def test_value_at_risk_is_that_of_simulated_paths(case):
    fit, _ = case
    for steps in (1, 3):
        if isinstance(fit.model, Heston):
            options = {"paths": 50_000, "substeps": 8, "drift": fit.parameters["mu"], "seed": 1}
            ends = simulate_paths(fit.model, [steps * fit.dt], **options).log_price
            expected = -np.quantile(ends, 0.01)
        else:
            expected = -fit._latest[0].simulated_quantile(0.01, 1) * steps**0.5
        assert fit.value_at_risk(0.99, steps) == pytest.approx(expected, rel=0.03 * steps**1.3)


def test_bad_requests_are_refused(case):
    fit, _ = case
    requests = {
        "whole numbers": lambda: fit.forecast(0.5),
        "such as 0.99": lambda: fit.value_at_risk(99),
        "no NaN": lambda: fit.updated([np.nan]),
        "same step": lambda: fit.updated(prepare_returns(simulate_history(bars=100))),
    }
    for message, request in requests.items():
        with pytest.raises(InputError, match=message):
            request()


def test_value_at_risk_is_exceeded_as_often_as_it_says():
    prices = simulate_history(TWO, bars=9000, bars_per_day=1, degrees=4, seed=5)
    returns = prepare_returns(prices)
    fit, hits = fit_multiscale(returns[:6000]), 0
    for each in returns[6000:]:
        hits += each < -fit.value_at_risk(0.975)
        fit = fit.updated([each])
    assert hits == pytest.approx(75, abs=22)
    assert fit.forecast(200_000) == pytest.approx(fit.model.sigma_bar, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "value"), [("forecast", 1), ("updated", []), ("value_at_risk", 0.9)]
)
def test_a_fit_of_ones_own_says_what_it_lacks(method, value):
    fit = HistoryFit(parameters={"sd": 1.0}, dt=1 / 252, returns_used=9)
    with pytest.raises(InputError, match=f"has no `{method}`"):
        getattr(fit, method)(value)

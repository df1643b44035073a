from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sweepfarm._core.errors import InputError
from sweepfarm.calibration import calibrate, fit_risk_premium
from sweepfarm.estimators import fit_heston, prepare_returns
from sweepfarm.market import simulate_market
from sweepfarm.models import BlackScholes, Heston

PHYSICAL = Heston(v0=0.01421, kappa=51.4, theta=0.01421, xi=0.722, rho=-0.5)


def days(count=1, **options):
    quotes = simulate_market(count, history_days=20, **options).quotes
    return [day.reset_index(drop=True) for _, day in quotes.groupby("date")]


def priced(model, day):
    return model.price(day.strike, day.tau, spot=day.spot, rate=day.rate, kind=day.kind)


def test_the_market_is_one_path():
    market = simulate_market()
    quotes, closes = market.quotes, market.prices.resample("D").last()
    assert (len(quotes), quotes.date.nunique()) == (800, 80)
    assert len(prepare_returns(market.prices[:"1996-01-02"])) == 2450
    assert np.array_equal(quotes.spot, closes[quotes.date])
    assert ((quotes.bid > 0) & (quotes.bid < quotes.price) & (quotes.price < quotes.ask)).all()
    pd.testing.assert_frame_equal(simulate_market(7).quotes, quotes[:70])
    variance = quotes.groupby("date").true_v0.first()
    assert np.corrcoef(variance.diff()[1:], closes[variance.index].diff()[1:])[0, 1] < -0.3


@pytest.mark.parametrize("loss", ["price", "vol", "relative"])
@pytest.mark.parametrize("premium", [-40.0, 0.0, 60.0])
def test_exact_quotes_give_back_the_truth(premium, loss):
    (day,) = days(noise=0, risk_premium=premium)
    fit = fit_risk_premium(PHYSICAL, day, loss=loss)
    assert fit.risk_premium == pytest.approx(premium, abs=1e-3)
    assert fit.model.v0 == pytest.approx(day.true_v0[0], rel=1e-4)
    assert fit.model.kappa * fit.model.theta == pytest.approx(PHYSICAL.kappa * PHYSICAL.theta)
    assert fit.converged
    assert fit.identified
    assert fit.doubts == ()
    assert fit.parameters == {"v0": fit.model.v0, "risk_premium": fit.risk_premium}


def test_a_fixed_premium_is_a_calibration_of_the_variance_alone():
    (day,) = days()
    fit = fit_risk_premium(PHYSICAL, day, risk_premium=-10)
    held = {k: v for k, v in PHYSICAL.risk_neutral(-10).parameters.items() if k != "v0"}
    general = calibrate("heston", day, loss="price", fixed=held)
    assert fit.model.v0 == pytest.approx(general.model.v0, rel=1e-3)
    assert fit.standard_errors == pytest.approx(general.standard_errors, rel=1e-3)
    assert "fixed" in repr(fit)


@pytest.mark.parametrize("seed", range(3))
def test_no_point_of_a_flat_valley_is_lower(seed):
    (day,) = days(expiries=1, strikes=10, seed=seed, noise=0.01)
    fit = fit_risk_premium(PHYSICAL, day)
    for premium in np.geomspace(0.06, 5000, 30) - PHYSICAL.kappa:
        assert fit.sse <= fit_risk_premium(PHYSICAL, day, risk_premium=premium).sse * (1 + 1e-6)
    assert fit.sse == pytest.approx(np.sum((priced(fit.model, day) - day.price) ** 2))
    assert fit.sse <= fit.profile["sse"].min()


def test_a_premium_that_the_quotes_cannot_fix_is_flagged():
    slow = {"kappa": 2.0, "xi": 0.3}
    (day,) = days(expiries=1, strikes=10, parameters=slow, risk_premium=-0.5)
    fit = fit_risk_premium(replace(PHYSICAL, **slow), day)
    assert not fit.identified
    assert "lambda is not identified" in fit.message
    assert [each.code for each in fit.doubts] == ["not-identified"]
    assert "fix risk_premium" in repr(fit)
    assert "too few quotes" in fit_risk_premium(PHYSICAL, day[:2]).message


def test_the_first_steps_error_is_passed_on_by_the_delta_method():
    (day,) = days(noise=0)
    base = fit_risk_premium(PHYSICAL, day)
    for index, name in enumerate(("kappa", "theta", "xi", "rho")):
        step = 0.002 * abs(PHYSICAL.parameters[name])
        moved = fit_risk_premium(replace(PHYSICAL, **{name: getattr(PHYSICAL, name) + step}), day)
        covariance = np.diag(np.eye(4)[index]) * step**2
        errors = fit_risk_premium(PHYSICAL, day, covariance=covariance).first_step_errors
        shift = abs(moved.risk_premium - base.risk_premium)
        assert errors["risk_premium"] == pytest.approx(shift, rel=0.03), name


def test_both_steps_recover_the_premium_within_its_stated_error():
    errors, covered = [], []
    for seed in range(24):
        market = simulate_market(1, seed=seed)
        first = fit_heston(prepare_returns(market.prices[:"1996-01-02"]), seed=seed, length=7350)
        fit = fit_risk_premium(first, market.quotes)
        errors.append((fit.risk_premium + 15) / fit.standard_errors["risk_premium"])
        covered.append(fit.interval[0] < -15 < fit.interval[1])
    assert np.mean(covered) >= 0.85
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, b: fit_risk_premium(BlackScholes(0.2), a), "fit_heston"),
        (lambda a, b: fit_risk_premium(PHYSICAL, a, risk_premium=-60), "above −kappa"),
        (lambda a, b: fit_risk_premium(PHYSICAL, a, loss="prices"), "price"),
        (lambda a, b: fit_risk_premium(PHYSICAL, a, covariance=np.eye(5)), "4 × 4"),
        (lambda a, b: fit_risk_premium(PHYSICAL, pd.concat([a, b])), "2 dates"),
        (lambda a, b: simulate_market(parameters={"kapa": 2}), "kappa"),
        (lambda a, b: simulate_market(start="soon"), "start must be a date"),
        (lambda a, b: simulate_market(noise=-1), "negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(*days(2))

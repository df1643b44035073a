import math

import numpy as np
import pytest
from scipy.stats import norm

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import fit_exp_ou, prepare_returns, simulate_history
from sweepfarm.estimators._exp_ou.evidence import factor_p_value
from sweepfarm.estimators._exp_ou.likelihood import Likelihood
from sweepfarm.estimators._returns.prepare import as_returns
from sweepfarm.inference import summarise_replicates
from sweepfarm.models import ExpOU, TwoScaleExpOU, simulate_paths

DT = 1 / (252 * 14)


def dense_filter(returns, mean, sigma_bar, rate, nu, rho):
    """The same integral with full transition matrices on a much finer grid."""
    x, spacing = np.linspace(-7, 7, 201, retstep=True)
    vol, kept = sigma_bar * np.exp(nu * x - nu**2), math.exp(-rate)
    fresh, density, total = math.sqrt(1 - kept**2), norm.pdf(x), 0.0
    for each in returns:
        density = density * norm.pdf(each, mean, vol) * spacing
        total += math.log(density.sum())
        centre, sd = kept * x + fresh * rho * (each - mean) / vol, fresh * math.sqrt(1 - rho**2)
        moves = np.exp(-(((x - centre[:, None]) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
        density = density @ moves / density.sum()
    return total


@pytest.mark.parametrize(
    ("rate", "nu", "rho"), [(0.034, 0.32, 0.0), (0.034, 0.5, -0.8), (1.0, 1.0, 0.5), (0.01, 0.8, 0)]
)
def test_the_filter_matches_dense_quadrature(telemar, rate, nu, rho):
    likelihood = Likelihood(as_returns(telemar(bars=150, rho=-0.5)[0], DT, 50))
    point = np.array([0.05, 0.1, math.log(rate), math.log(nu), math.atanh(rho)])
    likelihood.choose_grid(point)
    ours = likelihood.terms(point).sum() - 75 * math.log(2 * math.pi)
    expected = dense_filter(likelihood.returns, 0.05, math.exp(0.1), rate, nu, rho)
    assert ours == pytest.approx(expected, abs=1e-3)


def test_precision_and_coverage_at_almeida_and_danas_setting(telemar, quiet):
    # Fewer paths could not tell an RMSE of 0.12 from one of 0.11.
    fits = [fit_exp_ou(path, dt=DT, shocks="normal", review=False) for path in telemar(500)]
    assert all(fit.converged and fit.has_factor for fit in fits)
    rmse = summarise_replicates([fit.model.alpha / 252 for fit in fits], truth=0.476).rmse
    assert rmse.value <= 0.12
    truth = {"alpha": 120.0, "nu": 0.32, "sigma_bar": 0.432, "rho": 0.0}
    for name, true in truth.items():
        covered = [fit.interval(name)[0] < true < fit.interval(name)[1] for fit in fits]
        assert 0.9 <= np.mean(covered) <= 0.98, name


def test_a_daily_pattern_and_ticks_do_not_move_alpha():
    histories = (simulate_history(pattern=3.7, tick=0.05, seed=seed) for seed in range(15))
    alphas = [fit_exp_ou(prepare_returns(prices)).model.alpha for prices in histories]
    assert np.median(alphas) == pytest.approx(120, rel=0.2)


def test_a_daily_pattern_alone_is_not_a_factor():
    prices = simulate_history(parameters={"nu": 0}, pattern=3.7, tick=0.05, seed=2)
    with pytest.warns(SweepfarmWarning, match="no evidence of a volatility factor"):
        fit = fit_exp_ou(prepare_returns(prices))
    assert not fit.has_factor
    assert fit.interval("alpha") == (0, math.inf)
    assert fit.model.sigma_bar == pytest.approx(0.432, rel=0.04)
    with pytest.warns(SweepfarmWarning, match="residuals contradict.* lag of (14|28)"):
        left_in = fit_exp_ou(prepare_returns(prices, pattern=False), method="whittle")
    assert left_in.has_factor
    assert left_in.parameters["time_scale_days"] < 1


@pytest.mark.parametrize("degrees", [3, 1000])
def test_the_test_for_a_factor_holds_its_level_under_fat_tails(degrees):
    draws = np.random.default_rng(0).standard_t(degrees, (1500, 1024))
    assert np.mean([factor_p_value(each) < 0.01 for each in draws]) < 0.015


def test_leverage_and_the_volatility_path_are_recovered():
    path = simulate_paths(ExpOU(0.2, 5.0, 0.5, -0.7), np.arange(5001) / 252, seed=4)
    fit = fit_exp_ou(path.log_returns[0], dt=1 / 252)
    assert fit.model.rho == pytest.approx(-0.7, abs=0.08)
    true = path.vol[0, :-1]
    assert np.corrcoef(fit.volatility, true)[0, 1] > 0.88
    assert fit.volatility.mean() == pytest.approx(true.mean(), rel=0.03)
    held = fit_exp_ou(path.log_returns[0], dt=1 / 252, rho=0)
    assert held.model.rho == 0
    assert held.log_likelihood < fit.log_likelihood - 20


def test_units_and_signs_carry_through(telemar):
    returns = telemar(bars=1500, rho=-0.5)[0]
    plain = fit_exp_ou(returns, dt=DT).model
    with pytest.warns(SweepfarmWarning, match="not percent"):
        mirrored = fit_exp_ou(-100 * returns, dt=DT).model
    expected = ExpOU(100 * plain.sigma_bar, plain.alpha, plain.nu, -plain.rho)
    assert mirrored.parameters == pytest.approx(expected.parameters, rel=2e-3)


def test_two_factors_are_not_passed_off_as_one():
    model = TwoScaleExpOU(0.3, 1500.0, 0.4, 8.0, 0.4)
    returns = simulate_paths(model, np.arange(10_001) * DT, seed=1).log_returns[0]
    with pytest.warns(SweepfarmWarning, match="One factor does not describe"):
        (doubt,) = fit_exp_ou(returns, dt=DT, rho=0).doubts
    assert (doubt.code, "--model multiscale" in doubt.message) == ("several-scales", True)


def test_a_crash_leaves_the_fit_finite(telemar, quiet):
    returns = telemar(bars=1500)[0]
    returns[700] = -60 * returns.std()
    fit = fit_exp_ou(returns, dt=DT)
    assert fit.converged
    assert np.isfinite([fit.log_likelihood, *fit.volatility]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give dt"),
        ({"dt": -1}, "dt"),
        ({"dt": DT, "method": "whitle"}, "Did you mean 'whittle'"),
        ({"dt": DT, "lags": 100}, "only of variogram"),
        ({"dt": DT, "shocks": "student"}, "kind of shocks"),
        ({"dt": DT, "shocks": "t", "method": "whittle"}, "only the method 'likelihood'"),
        ({"dt": DT, "method": "fourier-euler", "variance_floor": 1}, "share of the mean"),
        ({"dt": DT, "rho": 1}, "strictly between"),
        ({"dt": DT, "method": "variogram", "lags": 400}, "at most half"),
        ({"dt": DT, "method": "variogram", "lags": 10, "median_filter": 9}, "must exceed"),
        ({"dt": DT, "method": "spectrum", "window": 1024}, "only 500"),
    ],
)
def test_bad_options_are_refused(telemar, options, message):
    with pytest.raises(InputError, match=message):
        fit_exp_ou(telemar(bars=500)[0], **options)

import math

import numpy as np
import pytest
from scipy import stats

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import bootstrap_estimate, fit_exp_ou, prepare_returns, simulate_history
from sweepfarm.estimators._exp_ou.likelihood import Likelihood
from sweepfarm.estimators._returns.prepare import as_returns
from sweepfarm.market import read_prices


def daily(seed, degrees=5, rho=0.0, bars=2500):
    dynamics = {"sigma_bar": 0.2, "alpha": 252 / 30, "nu": 0.45, "rho": rho}
    prices = simulate_history(
        parameters=dynamics, bars=bars, bars_per_day=1, degrees=degrees, seed=seed
    )
    return prepare_returns(prices)


def dense_filter(returns, rate, nu, rho, degrees):
    """The exact model: normal shocks, with a quadrature over the scale that makes them t."""
    x, spacing = np.linspace(-6, 6, 81, retstep=True)
    logs, step = np.linspace(-3, 5, 33, retstep=True)
    mixing = stats.invgamma(degrees / 2, scale=degrees / 2 - 1).pdf(np.exp(logs)) * np.exp(logs)
    vol, kept = np.exp(nu * x - nu**2 + logs[:, None] / 2), math.exp(-rate)
    fresh, density, total = math.sqrt(1 - kept**2), stats.norm.pdf(x), 0.0
    for each in returns:
        joint = density * spacing * step * mixing[:, None] * stats.norm.pdf(each, 0, vol)
        total += math.log(joint.sum())
        centre, sd = kept * x + fresh * rho * each / vol, fresh * math.sqrt(1 - rho**2)
        moves = np.exp(-(((x - centre.reshape(-1, 1)) / sd) ** 2) / 2)
        density = joint.ravel() @ moves / (joint.sum() * sd * math.sqrt(2 * math.pi))
    return total


@pytest.mark.parametrize(("rho", "tolerance"), [(0.0, 2e-3), (-0.7, 0.05)])
def test_the_filter_matches_dense_quadrature(rho, tolerance):
    likelihood = Likelihood(as_returns(daily(0, rho=rho, bars=150), None, 50))
    point = np.array([0.0, 0.0, math.log(0.04), math.log(0.45), math.atanh(rho), 1 / 5])
    likelihood.choose_grid(point)
    ours = likelihood.terms(point).sum() - 75 * math.log(2 * math.pi)
    assert ours == pytest.approx(
        dense_filter(likelihood.returns, 0.04, 0.45, rho, 5), abs=tolerance
    )


def test_fat_tails_with_leverage_are_recovered_and_raise_no_doubt():
    fits = [fit_exp_ou(daily(seed, rho=-0.6)) for seed in range(20)]
    assert {fit.shocks for fit in fits} == {"t"}
    for name, true in {"time_scale_days": 30, "nu": 0.45, "rho": -0.6, "degrees": 5}.items():
        assert np.median([fit.parameters[name] for fit in fits]) == pytest.approx(true, rel=0.15)
        assert sum(low < true < high for low, high in (f.interval(name) for f in fits)) >= 16


def test_normal_data_gets_the_normal_fit():
    returns = daily(1, degrees=None)
    chosen = fit_exp_ou(returns)
    assert chosen.parameters == fit_exp_ou(returns, shocks="normal").parameters
    assert "with normal shocks" in repr(chosen)
    assert fit_exp_ou(returns, shocks="t").parameters["degrees"] > 20


@pytest.mark.parametrize("options", [{"shocks": "normal"}, {"method": "whittle"}])
def test_normal_shocks_on_fat_tails_are_doubted(options):
    with pytest.warns(SweepfarmWarning, match="contradict normal shocks"):
        assert [each.code for each in fit_exp_ou(daily(2), **options).doubts] == ["poor-fit"]


def test_the_bootstrap_simulates_the_fitted_shocks():
    degrees = bootstrap_estimate(daily(3), replicates=9, seed=1).intervals()["degrees"]
    assert 3 < degrees.lower < degrees.estimate < degrees.upper < 12


def test_shocks_need_a_variance():
    with pytest.raises(InputError, match="must exceed 2"):
        simulate_history(degrees=2)


def test_the_pound_dollar_series_gives_its_published_values(shared):
    path = shared / "data/prices/pound-dollar-returns.csv"
    returns = prepare_returns(read_prices(path, units={"returns": "log-percent"}))
    model = fit_exp_ou(returns, shocks="normal", rho=0).model
    kept = math.exp(-model.alpha * returns.dt)
    assert kept == pytest.approx(0.973, abs=0.002)
    assert 2 * model.nu * math.sqrt(1 - kept**2) == pytest.approx(0.17, abs=0.006)

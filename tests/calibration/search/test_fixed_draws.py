"""Fits of a model that is priced by simulation."""

from dataclasses import replace

import numpy as np
import pytest

from sweepfarm import SweepfarmWarning
from sweepfarm.calibration import bootstrap_calibration, calibrate, compare_models
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import RoughBergomi, simulate_prices
from sweepfarm.report._units import units_of

TRUE = RoughBergomi(0.05, 1.6, -0.7, 0.12)
FEW = {"fixed_paths": 1000}


def quotes_of(model, deviations):
    """From another seed, a finer step and more paths than any fit's."""
    tau = np.repeat([0.05, 0.2, 0.6], len(deviations))
    strike = 100 * np.exp(np.tile(deviations, 3) * 0.22 * np.sqrt(tau))
    price = simulate_prices(model, strike, tau, spot=100, seed=99, paths=100_000).price
    return {"strike": strike, "tau": tau, "spot": 100, "kind": "call", "price": price}


@pytest.fixture(scope="module")
def quotes():
    return quotes_of(TRUE, [-1.5, -0.7, 0, 0.6, 1.2])


def test_the_truth_is_recovered_within_errors_that_count_the_draws(quotes):
    fit = calibrate("rough-bergomi", quotes)
    assert fit.converged
    assert not fit.doubts
    assert "fresh draws move the prices by" in fit.message
    for name, true in TRUE.parameters.items():
        assert abs(fit.parameters[name] - true) < 3 * fit.standard_errors[name] < abs(true) / 3


def test_a_fit_to_its_own_noise_is_caught(quotes):
    """On the search's draws these prices are met exactly, and no residual shows any error."""
    noisy = replace(TRUE, variance=0.8, **FEW)
    own = quotes | {"price": noisy.price(quotes["strike"], quotes["tau"], spot=100)}
    fit = calibrate(RoughBergomi, own, fixed=FEW, loss="price")
    assert fit.rmse < 1e-6
    assert [each.code for each in fit.doubts] == ["pricing-error"]
    assert "--hold fixed_paths=" in fit.doubts[0].message
    assert fit.independent_errors["eta"] < 1e-4 < 0.01 < fit.standard_errors["eta"]


def test_it_takes_a_window_a_bootstrap_and_a_comparison():
    days = prepare_quotes(simulate_quotes(2, expiries=(63, 182), strikes=5))
    options = {"fixed": FEW | {"hurst": 0.3, "rho": -0.7}, "starts": 1, "window": 2}
    with pytest.warns(SweepfarmWarning, match="leave out the Monte Carlo error"):
        found = bootstrap_calibration("rough-bergomi", days, seed=1, replicates=3, **options)
    assert "leave out the Monte Carlo error" in repr(found)
    first, last = found.fit.models.values()
    assert first.eta == last.eta
    assert first.variance != last.variance
    assert not found.failures
    day = days[days.date == days.date.max()]
    errors = compare_models(day, ["black-scholes", "rough-bergomi"], starts=1).errors.abs().mean()
    assert errors["rough-bergomi"] < errors["black-scholes"] / 3


def test_another_variance_does_not_take_its_units():
    assert units_of("variance", {"variance", "eta", "rho", "hurst"}) == "per year"
    assert units_of("variance", {"variance", "total", "first_order"}) == ""

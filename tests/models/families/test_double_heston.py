from dataclasses import replace

import numpy as np
import pytest

from sweepfarm.models import (
    DoubleHeston,
    Heston,
    RiskPremium,
    RoughHeston,
    simulate_paths,
    simulate_prices,
)

MODEL = DoubleHeston(0.01, 8, 0.025, 1.5, -0.7, 0.02, 0.5, 0.03, 0.3, -0.4)
TERMS = {"strike": np.array([80, 95, 100, 110]), "tau": np.array([[0.05], [1.0]]), "spot": 100}


def test_gauthier_and_possamais_case():
    model = DoubleHeston(0.36, 0.9, 0.1, 0.1, -0.5, 0.49, 1.2, 0.15, 0.2, -0.5)
    prices = model.price(61.9 * np.array([0.7, 1, 1.3]), [[1], [10]], spot=61.9, rate=0.03)
    expected = [[27.604733, 19.453782, 13.927633], [45.279264, 41.393954, 38.271860]]
    np.testing.assert_allclose(prices, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_factors_that_differ_only_in_size_add_up_to_heston(seed):
    rng = np.random.default_rng(seed)
    v1, theta1, v2, theta2 = rng.uniform(0.003, 0.1, 4)
    kappa, xi, rho = rng.uniform([0.1, 0.1, -0.95], [20, 3, 0.95])
    double = DoubleHeston(v1, kappa, theta1, xi, rho, v2, kappa, theta2, xi, rho)
    single = Heston(v1 + v2, kappa, theta1 + theta2, xi, rho)
    np.testing.assert_allclose(double.price(**TERMS), single.price(**TERMS), atol=1e-8)
    np.testing.assert_allclose(double.implied_vol(**TERMS), single.implied_vol(**TERMS), atol=1e-6)
    ours, theirs = double.greeks(**TERMS), single.greeks(**TERMS)
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    later = double.expected_after(-0.001, 0.01, double)
    assert later.v1 + later.v2 == pytest.approx(single.expected_after(-0.001, 0.01, single).v0)


def test_analytic_derivatives_match_differences():
    nodes = np.array([[0.5, 0.5, -1.0], [0.3, 40.0, 5.0], [2.0, 0.1, 0.5]])
    names = tuple(reversed(MODEL.parameters))
    for name, row in zip(names, MODEL._exponent(nodes, names)[1:], strict=True):
        up, down = (replace(MODEL, **{name: getattr(MODEL, name) + h}) for h in (1e-6, -1e-6))
        difference = (up._exponent(nodes) - down._exponent(nodes))[0] / 2e-6
        np.testing.assert_allclose(row, difference, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("scheme", ["qe", "euler"])
def test_simulated_prices_match_the_formula(scheme):
    model = replace(MODEL, xi1=0.6)
    run = simulate_prices(model, **TERMS, seed=1, paths=10_000, scheme=scheme)
    assert (np.abs(run.price - model.price(**TERMS)) < 4 * run.price_se + 1e-4).all()


def test_each_premium_moves_its_own_factor_in_either_order():
    fast, slow = MODEL.factors
    premium, times = RiskPremium(volatility=-2, slow_volatility=0.5), np.array([0, 0.1, 1])
    neutral = fast.risk_neutral(-2), slow.risk_neutral(0.5)
    mean = sum(
        each.theta + (each.v0 - each.theta) * np.exp(-each.kappa * times) for each in neutral
    )
    for model in (MODEL, DoubleHeston(*slow.parameters.values(), *fast.parameters.values())):
        paths = simulate_paths(model, times, seed=1, paths=40_000, premium=premium, substeps=4)
        np.testing.assert_allclose(paths.variance.mean(axis=0), mean, rtol=0.03)
    assert MODEL.time_scales == (1 / 8, 2)


@pytest.mark.parametrize(
    ("model", "tau"),
    [
        (DoubleHeston(0.04, 2, 0.02, 3, 0.99, 0.04, 0.1, 0.02, 2, 0.9), 10),
        (RoughHeston(0.04, 0.3, 0.04, 2, 0.9, 0.1), 2),
    ],
)
def test_simulated_calls_hold_a_right_tail_that_no_path_reaches(model, tau):
    run = simulate_prices(model, [100, 180], tau, spot=100, seed=1, paths=4000)
    assert (abs(run.price - model.price([100, 180], tau, spot=100)) < 3 * run.price_se).all()
    assert (run.price_se < 0.1 * run.price).all()

import dataclasses
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from sweepfarm._core.errors import InputError
from sweepfarm.models import (
    BlackScholes,
    ExpOU,
    Garch,
    Heston,
    HullWhite,
    Nagarch,
    RiskPremium,
    TwoScaleExpOU,
    simulate_paths,
)

HESTON = Heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.1, rho=0.1)
EXP_OU = ExpOU(sigma_bar=0.2, alpha=30, nu=0.4, rho=-0.6)
TWO_SCALE = TwoScaleExpOU(
    sigma_bar=0.2, alpha=40, nu=0.3, delta=3, nu_slow=0.25, rho=-0.5, rho_slow=-0.3, rho_factors=0.6
)
GARCH = Garch(omega=4e-6, alpha=0.08, beta=0.9)
MODELS = [
    BlackScholes(sigma=0.3),
    HESTON,
    EXP_OU,
    TWO_SCALE,
    HullWhite(sigma=0.25, xi=1, rho=-0.5, phi=0.2),
    GARCH,
    Nagarch(omega=4e-6, alpha=0.06, beta=0.85, gamma=-0.9),
]
UNEVEN = np.array([0, 1, 3, 10, 11, 40, 126]) / 252


def assert_mean(samples, expected, slack=0.0):
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(abs(samples.mean(axis=0) - expected) <= 4 * error + slack + 1e-12)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_the_expected_price_grows_at_the_drift_even_over_coarse_uneven_steps(model):
    paths = simulate_paths(model, UNEVEN, seed=1, paths=100_000, spot=50, drift=0.1)
    assert_mean(paths.price, 50 * np.exp(0.1 * UNEVEN), slack=1e-9)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_a_path_is_the_same_to_the_bit_alone_or_among_others(model):
    times = np.arange(300) / 252
    many = simulate_paths(model, times, seed=5, paths=1100)
    for count in (1, 1003):
        few = simulate_paths(model, times, seed=5, paths=count)
        np.testing.assert_array_equal(few.log_price, many.log_price[:count])
        np.testing.assert_array_equal(few.variance, many.variance[:count])


def test_a_generator_moves_on_and_a_seed_repeats():
    rng = np.random.default_rng(3)
    first, second, seeded = (simulate_paths(EXP_OU, 1, seed=s).price for s in (rng, rng, 3))
    assert first == seeded != second


def test_antithetic_paths_mirror_each_other():
    paths = simulate_paths(
        BlackScholes(sigma=0.2), UNEVEN, seed=0, paths=4, drift=0.02, antithetic=True
    )
    np.testing.assert_allclose(paths.log_price[::2], -paths.log_price[1::2], atol=1e-15)


@pytest.mark.parametrize(("scheme", "substeps"), [("qe", 1), ("qe", 20), ("euler", 250)])
def test_heston_mean_variance_has_no_bias_from_flooring(scheme, substeps):
    paths = simulate_paths(HESTON, [1, 2], seed=2, paths=60_000, scheme=scheme, substeps=substeps)
    assert paths.variance.min() >= 0
    assert_mean(paths.variance, 0.04)


@pytest.mark.parametrize("v0", [0, 0.002, 0.02, 0.3])
def test_a_qe_step_matches_two_moments_on_either_branch(v0):
    model = Heston(v0=v0, kappa=2, theta=0.04, xi=0.9, rho=-0.8)
    paths = simulate_paths(model, 0.1, seed=4, paths=400_000)
    decay = np.exp(-0.2)
    mean = 0.04 + (v0 - 0.04) * decay
    variance = 0.81 * (1 - decay) / 2 * (v0 * decay + 0.02 * (1 - decay))
    assert_mean(paths.variance, mean)
    assert_mean((paths.variance - mean) ** 2, variance)
    assert_mean(paths.price, 1)


def test_exp_ou_steps_are_exact_however_long():
    times = np.array([0, 0.02, 0.1])
    paths = simulate_paths(EXP_OU, times, seed=6, paths=200_000)
    y = np.log(paths.vol) - EXP_OU.mean_log_vol
    assert_mean(paths.variance, 0.04)
    assert_mean(y * y[:, :1], 0.16 * np.exp(-30 * times))
    # Cov(Y_t, W_t) = ρβ(1 − e^(−αt))/α, which is less than ρ times the two deviations.
    brownian = (paths.log_returns[:, 0] + paths.variance[:, 0] * 0.01) / paths.vol[:, 0]
    assert_mean(brownian**2, 0.02)
    assert_mean(brownian * y[:, 1], -0.6 * EXP_OU.beta * -np.expm1(-0.6) / 30)


def test_one_long_exp_ou_path_shows_the_leverage_of_fouques_equation_27():
    model, dt = ExpOU(sigma_bar=np.exp(0.25), alpha=1000, nu=0.5, rho=-0.6), 1e-5
    d = simulate_paths(model, np.arange(2_000_000) * dt, seed=7).log_returns[0] / np.sqrt(dt)
    got = [np.mean(d[:-lag] * abs(d[lag:])) for lag in (1, 4, 16, 64)]
    np.testing.assert_allclose(got, [-0.056, -0.054, -0.046, -0.026], atol=0.005)


def test_two_scale_has_the_stationary_covariances_and_leverage():
    times = np.array([0, 0.03, 0.3])
    paths = simulate_paths(TWO_SCALE, times, seed=8, paths=300_000)
    y = np.log(paths.vol) - TWO_SCALE.mean_log_vol
    shared = 2 * np.sqrt(120) / 43 * 0.6 * 0.3 * 0.25
    assert_mean(paths.variance, 0.04)
    assert_mean(
        y * y[:, :1], (0.09 + shared) * np.exp(-40 * times) + (0.0625 + shared) * np.exp(-3 * times)
    )
    brownian = (paths.log_returns[:, 0] + paths.variance[:, 0] * 0.015) / paths.vol[:, 0]
    fast, slow = 0.3 * 80**0.5 * -np.expm1(-1.2) / 40, 0.25 * 6**0.5 * -np.expm1(-0.09) / 3
    assert_mean(brownian * y[:, 1], -0.5 * fast - 0.3 * slow)


def test_starting_volatilities():
    for model in (EXP_OU, TWO_SCALE):
        paths = simulate_paths(dataclasses.replace(model, vol0=0.5), 0, seed=0, paths=9)
        np.testing.assert_allclose(paths.vol, 0.5)
    model = dataclasses.replace(TWO_SCALE, slow_vol0=0.3, rho_factors=0)
    assert_mean(simulate_paths(model, 0, seed=0, paths=50_000).variance, 0.09)


@pytest.mark.parametrize("model", [EXP_OU, TWO_SCALE], ids=lambda model: model.name)
def test_the_pricing_measure_shifts_the_drift_of_log_volatility(model):
    premium, dt = RiskPremium(equity=0.06, volatility=0.5), 1e-6
    model = dataclasses.replace(model, vol0=0.3)
    physical, pricing = (simulate_paths(model, dt, seed=1, premium=p).vol for p in (None, premium))
    own = np.sqrt(1 - model.rho**2)
    expected = model.nu * np.sqrt(2 * model.alpha) * (model.rho * 0.2 + 0.5 * own)
    if model.name == "two-scale-exp-ou":
        expected += 0.25 * 6**0.5 * (-0.3 * 0.2 + 0.5 * (0.6 - 0.15) / own)
    assert np.log(physical / pricing).item() / dt == pytest.approx(expected, rel=1e-4)


def test_hull_white_variance_is_lognormal():
    model = HullWhite(sigma=0.2, xi=0.8, phi=0.3)
    paths = simulate_paths(model, 2, seed=9, paths=20_000, premium=RiskPremium(volatility=0.5))
    law = stats.norm(np.log(0.04) + (0.3 - 0.4 - 0.32) * 2, 0.8 * np.sqrt(2))
    assert stats.kstest(np.log(paths.variance[:, 0]), law.cdf).pvalue > 0.001


@pytest.mark.parametrize("equity", [0, 0.08])
def test_nagarch_paths_obey_the_recursion(equity):
    model = Nagarch(omega=4e-6, alpha=0.06, beta=0.85, gamma=-0.9)
    paths = simulate_paths(
        model, np.arange(50) / 252, seed=1, drift=0.03, premium=RiskPremium(equity=equity)
    )
    h = paths.variance[0] / 252
    shock = paths.log_returns[0] - (0.03 + equity) / 252 + h[:-1] / 2
    expected = 4e-6 + 0.85 * h[:-1] + 0.06 * (shock - 0.9 * np.sqrt(h[:-1])) ** 2
    np.testing.assert_allclose(h[1:], expected, rtol=1e-11)


def test_garch_returns_scale_with_omega_and_have_the_expected_variance():
    model = dataclasses.replace(GARCH, variance0=5e-5)
    returns = model.simulate_returns(40, seed=2, paths=50_000)
    assert_mean((returns**2).mean(axis=1), model.average_variance(40))
    percent = Garch(omega=0.04, alpha=0.08, beta=0.9, variance0=0.5)
    np.testing.assert_allclose(percent.simulate_returns(40, seed=2, mean=9), 9 + 100 * returns[:1])


def test_garch_average_variance_reproduces_lins_table_7_1():
    model = Garch(0.00000538659679, 0.09960225692814, 0.86879882989990, variance0=9.766493e-5)
    printed = [999412, 1277346, 1397527, 1528914, 1596626, 1630599, 1657944, 1670545]
    average = model.average_variance([3, 38, 66, 129, 213, 311, 493, 675])
    np.testing.assert_allclose(average, np.array(printed) * 1e-10, atol=1e-10, rtol=0)
    assert model.long_run_variance == pytest.approx(1.704678e-4, abs=1e-10)


@dataclass(frozen=True)
class ChangedHeston(Heston):
    pass


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (HESTON, {"times": [0.2, 0.1]}, "strictly increasing"),
        (HESTON, {"times": [0, np.nan]}, "finite"),
        (HESTON, {"times": []}, "times must"),
        (HESTON, {"paths": 0}, "paths must"),
        (HESTON, {"paths": 3, "antithetic": True}, "even"),
        (HESTON, {"seed": None}, "seed must"),
        (HESTON, {"spot": -1}, "spot must"),
        (HESTON, {"scheme": "eular"}, "Did you mean 'euler'"),
        (HESTON, {"premium": 0.3}, "RiskPremium"),
        (HESTON, {"premium": RiskPremium(slow_volatility=1)}, "no part"),
        (HESTON, {"premium": RiskPremium(volatility=-1)}, "above −kappa"),
        (dataclasses.replace(HESTON, rho=0.9, xi=3), {}, "martingale correction"),
        (Heston, {}, "with its parameters"),
        (ChangedHeston(**HESTON.parameters), {}, "has no paths"),
        (GARCH, {"times": [0.1]}, "whole number"),
        (Garch(0.04, 0.08, 0.9), {}, "percentages"),
        (Garch(1e-6, 0.2, 0.9), {}, "variance0"),
        (Garch(1e-6, 50, 50, variance0=1e-4), {}, "overflowed"),
    ],
)
def test_bad_input_names_its_cause(model, options, message):
    with pytest.raises(InputError, match=message):
        simulate_paths(model, **{"times": [1], "seed": 0, **options})


def test_impossible_correlations_are_refused():
    with pytest.raises(InputError, match="rho_factors must lie"):
        dataclasses.replace(TWO_SCALE, rho=0.9, rho_slow=-0.9)

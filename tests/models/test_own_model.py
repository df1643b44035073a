"""One file outside the package gives a model all that a built-in one has."""

from dataclasses import astuple, replace

import numpy as np
import pytest

import sweepfarm
from sweepfarm.calibration import calibrate, price_out_of_sample
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import Heston, simulate_paths, simulate_prices
from tests.models.two_factor import TwoFactor

MODEL = TwoFactor(0.03, 6, 0.02, 0.45, 0.015, 0.8, 0.025, 0.15, -0.7)
HESTON = Heston(0.03, 6, 0.02, 0.45, -0.7)
COLLAPSED = replace(MODEL, slow=0, slow_mean=0)
TERMS = {"strike": np.array([90, 100, 110]), "tau": np.array([[0.1], [0.5]]), "spot": 100}


def quotes_of(model):
    tau = np.repeat([0.05, 0.2, 0.6, 2.0], 7)
    strike = 100 * np.exp(0.2 * np.sqrt(tau) * np.tile(np.linspace(-2, 1.5, 7), 4))
    terms = {"strike": strike, "tau": tau, "spot": 100, "kind": "call"}
    return terms | {"price": model.price(**terms)}


def ratios(model):
    return [each.feller_ratio for each in model.factors]


def test_each_feller_condition_is_obeyed():
    true = replace(MODEL, fast_noise=0.9, slow_noise=0.5)
    fixed = {name: true.parameters[name] for name in ("fast_speed", "slow_speed", "slow_mean")}
    free, bound = (
        calibrate(TwoFactor, quotes_of(true), fixed=fixed, feller=feller, starts=1)
        for feller in (False, True)
    )
    assert ratios(free.model) == pytest.approx([0.24 / 0.81, 0.04 / 0.25], rel=1e-3)
    assert ratios(bound.model) == pytest.approx([1, 1], abs=1e-8)
    assert min(ratios(bound.model)) >= 1


def test_with_one_factor_it_calibrates_as_heston_does():
    quotes = quotes_of(replace(HESTON, xi=0.9))
    fixed = {"slow": 0, "slow_speed": 1, "slow_mean": 0, "slow_noise": 0}
    ours = calibrate(TwoFactor, quotes, fixed=fixed, feller=True)
    hestons = calibrate("heston", quotes, feller=True)
    assert ours.model.factors[0].parameters == pytest.approx(hestons.parameters, rel=2e-3)
    assert ours.at_bounds == {"feller": "lower"}
    assert not ours.doubts


def test_one_expiry_does_not_identify_its_term_structure():
    quotes = {k: v[7:14] if np.ndim(v) else v for k, v in quotes_of(MODEL).items()}
    fixed = {k: v for k, v in MODEL.parameters.items() if k not in ("fast", "slow_mean")}
    assert calibrate(TwoFactor, quotes, fixed=fixed).unidentified == ("fast", "slow_mean")
    assert MODEL.time_scales == (1 / 6, 1 / 0.8)


def test_vega_is_by_the_volatility_of_both_factors():
    def price(change):
        growth = (1 + change / 0.045**0.5) ** 2
        return replace(MODEL, fast=0.03 * growth, slow=0.015 * growth).price(**TERMS)

    expected = (price(1e-4) - price(-1e-4)) / 2e-4
    np.testing.assert_allclose(MODEL.greeks(**TERMS).vega, expected, rtol=1e-4)
    ours, hestons = (astuple(each.greeks(**TERMS)) for each in (COLLAPSED, HESTON))
    np.testing.assert_allclose(ours, hestons, rtol=1e-4, atol=1e-7)


def test_its_variance_forecast_is_used_out_of_sample():
    earlier, later = (day for _, day in prepare_quotes(simulate_quotes(2)).groupby("date"))
    ours, hestons, held = (
        price_out_of_sample(model, earlier, later, variance=variance)
        for model, variance in [(COLLAPSED, "expected"), (HESTON, "expected"), (HESTON, "held")]
    )
    np.testing.assert_allclose(ours.model_price, hestons.model_price, atol=1e-7)
    np.testing.assert_allclose(ours.delta, hestons.delta, atol=1e-5)
    assert abs(ours.model_price - held.model_price).max() > 1e-3


def test_its_forecast_is_the_regression_on_its_own_paths():
    paths = simulate_paths(MODEL, 1 / 252, seed=1, paths=100_000, substeps=4)
    slope, level = np.polyfit(paths.log_price[:, 0], paths.variance[:, 0], 1)
    for log_return in (-0.02, 0.02):
        later = MODEL.expected_after(log_return, 1 / 252, MODEL)
        assert later.fast + later.slow == pytest.approx(level + slope * log_return, abs=1e-4)


def test_its_paths_agree_with_its_formula():
    run = simulate_prices(MODEL, **TERMS, seed=2, paths=10_000)
    assert (abs(run.price - MODEL.price(**TERMS)) < 3.5 * run.price_se).all()


def test_it_runs_in_a_job_by_reference():
    name = {"model": "tests.models.two_factor:TwoFactor"}
    surface = name | MODEL.parameters | {"strike": [95, 105], "tau": 0.25}
    hold = {"slow_speed": 1, "slow_mean": 0.01, "slow_noise": 0.1}
    fit = name | {"feller": True, "hold": hold, "starts": 1}
    lagged = {"earlier": {"from": "m", "lag": 1}, "own": {"from": "fit", "lag": 1}}
    stages = {
        "formula": {"study": "formula-surface", "fixed": surface},
        "paths": {"study": "simulated-surface", "fixed": surface | {"paths": 4000}},
        "fit": {"study": "calibrate", "inputs": {"quotes": "m"}, "fixed": fit},
        "ahead": {
            "study": "out-of-sample",
            "inputs": {"quotes": "m", **lagged},
            "fixed": {"variance": "expected"},
        },
    }
    job = {"seed": 1, "data": {"m": {"simulated_quotes": {"days": 2}}}, "stages": stages}
    found = sweepfarm.run(job, workers=0, progress=False)
    assert (abs(found["paths"].price - found["formula"].price) < 4 * found["paths"].price_se).all()

    first = TwoFactor(**{k: float(found["fit"][k][0]) for k in MODEL.parameters})
    assert min(ratios(first)) >= 1
    earlier, later = (day for _, day in prepare_quotes(simulate_quotes(2)).groupby("date"))
    expected = price_out_of_sample(first, earlier, later, variance="expected").model_price
    np.testing.assert_allclose(found["ahead"].model_price[-1, 0, : len(later)], expected)

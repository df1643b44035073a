"""Fits are scored against a simulated market's truth only where the parameters mean the same."""

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import InputError
from sweepfarm.estimators import fit_garch, fit_heston, prepare_returns
from sweepfarm.market import simulate_market, simulate_quotes
from sweepfarm.models import SteinStein
from sweepfarm.studies._quotes.calibrate import recovery
from sweepfarm.studies._quotes.out_of_sample import garch_volatility
from sweepfarm.studies._quotes.two_step import (
    indirect_inference,
    risk_premium_day,
    two_step_recovery,
)


def test_a_volatility_is_not_scored_against_a_variance_of_the_same_name():
    models = {"model": ["heston", "stein-stein", "two-scale"]}
    stages = {
        "fit": {"study": "calibrate", "inputs": {"quotes": "m"}, "over": models},
        "truth": {"study": "recovery", "inputs": {"quotes": "m", "fit": "fit"}},
    }
    job = {"data": {"m": {"simulated_quotes": {"days": 1}}}, "stages": stages}
    found = sweepfarm.run(job, workers=0, progress=False)
    errors = found["truth"]["error"].squeeze("date").to_pandas()
    scored = {model: set(row.dropna().index) for model, row in errors.iterrows()}
    hestons = {"v0", "kappa", "theta", "xi", "rho"}
    assert scored == {"heston": hestons, "stein-stein": {"rho"}, "two-scale": set()}
    theta = found["fit"].theta.sel(model="heston").item()
    assert errors.theta["heston"] == pytest.approx(theta - simulate_quotes(1).true_theta[0])
    assert found["fit"].doubts.sel(model="heston").item() == ""


@pytest.mark.parametrize(
    ("settings", "valid"),
    [
        ({}, True),
        ({"model": ["heston", "bates"], "loss": ["price"]}, True),
        ({"model": ["heston", "stein-stein"]}, False),
        ({"study": ["recovery", "two-scale"]}, False),
    ],
)
def test_which_stores_of_the_first_version_stand(settings, valid):
    assert (
        recovery.declaration.still_valid(1, {"study": ["recovery", "calibrate"]} | settings)
        is valid
    )


def test_another_models_fit_is_not_taken_for_hestons_first_step():
    quotes = simulate_market(1, history_days=20).quotes
    fit = SteinStein(0.2, 3, 0.2, 0.3, -0.5).parameters | {"model_name": "stein-stein"}
    with pytest.raises(InputError, match="kappa, theta, xi do not mean"):
        risk_premium_day(quotes, fit)
    with pytest.raises(InputError, match="kappa, theta, xi do not mean"):
        two_step_recovery(quotes, fit, fit)


def test_the_second_step_inherits_the_first_ones_doubts():
    quotes = simulate_market(1, history_days=20).quotes
    first = {"kappa": 51.4, "theta": 0.01421, "xi": 0.722, "rho": -0.5}
    assert risk_premium_day(quotes, first)["doubts"] == ""
    assert risk_premium_day(quotes, first | {"converged": 0})["doubts"] == "not-converged"
    stored = risk_premium_day(quotes, first | {"doubt_messages": "on-bound: rho is -1."})
    assert stored["doubt_messages"] == "on-bound: In the first step: rho is -1."


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_fits_to_constant_volatility_store_their_doubts():
    dates = pd.bdate_range("2020-01-01", periods=600)
    prices = pd.Series(100 * np.exp(np.random.default_rng(1).normal(0, 0.01, 600).cumsum()), dates)
    returns, day = prepare_returns(prices), pd.DataFrame({"date": dates[-1:]})
    for stored, fit in [
        (garch_volatility(day, prices), fit_garch(returns)),
        (indirect_inference(1, prices), fit_heston(returns, seed=1)),
    ]:
        assert set(stored["doubts"].split(",")) == {each.code for each in fit.doubts} != set()

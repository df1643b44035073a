"""What the residuals of GARCH, EWMA and HAR say of their models, on simulated returns."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import SweepfarmWarning, estimators
from sweepfarm.estimators._residuals import clustering_remarks
from sweepfarm.models import Garch, GarchT

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
NORMAL, FAT = Garch(2e-6, 0.06, 0.92), GarchT(2e-6, 0.06, 0.92, 4.0)
FITTERS = {
    "garch": estimators.fit_garch,
    "garch-t": partial(estimators.fit_garch, shocks="t"),
    "gjr-garch": estimators.fit_gjr_garch,
    "nagarch": estimators.fit_nagarch,
    "ewma": estimators.fit_ewma,
}


def poor_fit(fit):
    return "".join(each.message for each in fit.doubts if each.code == "poor-fit")


@pytest.mark.parametrize("name", [*FITTERS, "arch", "har", "given"])
def test_a_pattern_that_no_model_has_is_doubted(name):
    returns = NORMAL.simulate_returns(2500, seed=1)[0] * np.resize([4, 1, 1], 2500)
    others = {
        "arch": estimators.fit_arch,
        "har": partial(estimators.fit_har, measure="squared"),
        "given": lambda each: estimators.fit_har(each**2, measure="given"),
    }
    assert re.search(r"at a lag of [369]\.", poor_fit((FITTERS | others)[name](returns)))


@pytest.mark.parametrize("name", FITTERS)
def test_true_models_are_seldom_doubted_whatever_their_tails(name):
    samples = [each.simulate_returns(1000, seed=n)[0] for each in (NORMAL, FAT) for n in range(40)]
    assert sum(bool(poor_fit(FITTERS[name](each))) for each in samples) <= 2


def test_a_true_har_is_seldom_doubted():
    rng, variance = np.random.default_rng(0), np.ones((1000, 80))
    for t in range(22, 1000):
        day, week, month = (variance[t - lag : t].mean(axis=0) for lag in (1, 5, 22))
        variance[t] = (0.1 + 0.35 * day + 0.35 * week + 0.2 * month) * rng.lognormal(-0.18, 0.6, 80)
    assert sum(bool(poor_fit(estimators.fit_har(e, measure="given"))) for e in variance.T) <= 1


@pytest.mark.parametrize("per_day", [7, 150])  # By sums, and by Fourier transform.
def test_the_correlation_that_is_named_is_that_of_the_sizes(per_day):
    shocks = np.random.default_rng(0).uniform(-1, 1, 6000)
    shocks[::per_day] = 1.5
    shocks[1::per_day] = shocks[2::per_day] = 0
    shocks[per_day + 3 :] += np.sign(shocks[per_day + 3 :]) * np.abs(shocks[: -per_day - 3])
    sizes = pd.Series(np.abs(shocks))
    known = {lag: sizes.autocorr(lag) for lag in range(1, 2 * per_day + 1)}
    lag = max(known, key=lambda each: abs(known[each]))
    (remark,) = clustering_remarks(shocks, per_day, "", 0.1)
    assert remark.text.endswith(f"at a lag of {lag}.")
    assert float(remark.text.split()[-6]) == pytest.approx(known[lag], abs=0.02)


def test_fat_tails_are_told_only_with_the_answers_that_they_spoil():
    fat, normal = (each.simulate_returns(5000, seed=2)[0] for each in (FAT, NORMAL))
    fit = estimators.fit_garch(fat)
    shocks = (fat - fit.parameters["mu"]) / np.sqrt(fit.variance)
    with pytest.warns(SweepfarmWarning, match=f"too low: {np.sum(shocks < -3.0902)} of the 5,000"):
        fit.updated(fat[:5]).value_at_risk(0.999)
    assert "too narrow" in poor_fit(estimators.fit_garch(fat, errors="hessian"))
    bootstrap = partial(estimators.bootstrap_estimate, seed=0, model="garch", replicates=3)
    with pytest.warns(SweepfarmWarning, match="too narrow"):
        bootstrap(fat)
    with warnings.catch_warnings(action="error"):
        estimators.fit_garch(fat).value_at_risk(0.95)
        estimators.fit_garch(fat, shocks="t", errors="hessian").value_at_risk(0.999)
        estimators.fit_garch(normal, errors="hessian").value_at_risk(0.999)
        bootstrap(normal), bootstrap(fat, shocks="t"), bootstrap(fat, scheme="block")


def test_stored_intervals_say_that_normal_resamples_are_too_narrow():
    returns = FAT.simulate_returns(2000, seed=2)[0]
    prices = pd.Series(100 * np.exp(np.cumsum(returns)), pd.bdate_range("2010", periods=2000))
    given = {"prices": "history"}
    stages = {
        "fit": {"study": "estimate", "inputs": given, "fixed": {"model": "garch"}},
        "resamples": {
            "study": "bootstrap-estimate",
            "inputs": given | {"fit": "fit"},
            "over": {"scheme": ["parametric", "block"]},
            "replicates": 3,
        },
        "intervals": {
            "study": "estimate-intervals",
            "inputs": {"fit": "fit", "resamples": {"from": "resamples", "across": ["replicate"]}},
        },
    }
    job = {"seed": 1, "data": {"history": prices}, "stages": stages}
    said = sweepfarm.run(job, workers=0, progress=False)["intervals"].message
    assert "too narrow" in said.sel(scheme="parametric").item()
    assert said.sel(scheme="block").item() == ""

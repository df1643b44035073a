import numpy as np
import pytest

import sweepfarm
from sweepfarm.calibration import fit_fast_scale
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import FastScale

MARKET = {"days": 3, "strikes": 7, "expiries": [28, 63, 91, 182, 364]}


def run(stages, **data):
    job = {"seed": 1, "data": {"market": {"simulated_quotes": MARKET}, **data}, "stages": stages}
    return sweepfarm.run(job, workers=0)


def bootstrapped(fit, replicates=20, quotes="market", **spread):
    inputs = {"quotes": quotes, "fit": "fit"}
    gathered = {"resamples": {"from": "spread", "across": ["replicate"]}}
    return {
        "fit": {"inputs": {"quotes": quotes}, **fit},
        "spread": {
            "study": "bootstrap-calibration",
            "inputs": inputs,
            "replicates": replicates,
            **spread,
        },
        "intervals": {"study": "bootstrap-intervals", "inputs": inputs | gathered},
    }


def test_heston_is_resampled_under_each_loss_with_its_held_parameters():
    fit = {
        "study": "calibrate",
        "fixed": {"model": "heston", "hold": {"kappa": 2}},
        "over": {"loss": ["vol", "price"], "date": ["2023-01-03"]},
    }
    results = run(bootstrapped(fit))
    fit, intervals = results["fit"], results["intervals"]
    assert "kappa" not in results["spread"]
    xi = intervals.to_dataset().sel(parameter="xi")
    assert xi.estimate.values == pytest.approx(fit.xi.values)
    assert xi.se.values == pytest.approx(results["spread"].xi.std("replicate", ddof=1).values)
    assert ((xi.lower < fit.xi) & (fit.xi < xi.upper) & (xi.failures == 0)).all()
    assert ((fit.bid_vol < fit.market_vol) == (fit.market_vol < fit.ask_vol)).all()
    assert (fit.ask_vol - fit.bid_vol).median() == pytest.approx(0.004, rel=0.1)


@pytest.mark.parametrize("study", ["fast-scale", "slow-scale", "two-scale"])
def test_a_resample_does_not_depend_on_its_batch(study):
    fit, window = {"study": study, "fixed": {"moneyness": 0.2}}, {"from": "market", "window": 2}
    many = run(bootstrapped(fit, 30, window, over={"scheme": ["pairs", "expiries"]}))
    few = run(bootstrapped(fit, 2, window, over={"scheme": ["expiries"]}))
    part = many["spread"].to_dataset().sel(scheme=["expiries"], replicate=[0, 1])
    assert few["spread"].to_dataset().equals(part)
    assert (many["intervals"].scheme_used == many["intervals"].scheme).all()
    name = "v1" if study == "slow-scale" else "v3"
    estimate = many["intervals"].estimate.sel(parameter=name, scheme="pairs")
    assert estimate.values == pytest.approx(many["fit"][name].values)


def test_intervals_carry_the_doubts_of_their_fit():
    market = {"simulated_quotes": {**MARKET, "days": 1, "expiries": [28, 29]}}
    results = run(bootstrapped({"study": "two-scale"}, quotes="close"), close=market)
    assert results["fit"].doubts.item() == results["intervals"].doubts.item() == "not-identified"
    assert "do not fix" in results["intervals"].doubt_messages.item()


def test_coverage_of_a_users_model(tmp_path, monkeypatch):
    (tmp_path / "flat_model.py").write_text(
        "from sweepfarm.models import BlackScholes\nclass Flat(BlackScholes): ...\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    fixed = {"model": "flat_model:Flat", "resamples": 19}
    with pytest.raises(sweepfarm.InputError, match="also needs sigma"):
        run({"trials": {"study": "bootstrap-coverage", "fixed": fixed}})
    fixed["parameters"] = {"sigma": 0.25}
    trials = run({"trials": {"study": "bootstrap-coverage", "fixed": fixed, "replicates": 20}})
    error = trials["trials"].error.sel(parameter="sigma")
    assert error.std() == pytest.approx(0.002 / 88**0.5, rel=0.4)  # That of a mean of 88 quotes.


def test_other_quotes_than_the_fits_are_refused():
    stages = bootstrapped({"study": "fast-scale"}, 2)
    stages["fit"]["inputs"] = {"quotes": {"from": "market", "window": 2}}
    with pytest.warns(sweepfarm.SweepfarmWarning):
        results = run(stages)
    assert "same window" in results["spread"].failure_message.values.flat[0]
    assert (results["intervals"].status == 2).all()


def test_fast_scale_over_sigma_bar_with_rho_gamma_and_stability():
    stages = {
        "fit": {
            "study": "fast-scale",
            "inputs": {"quotes": "market"},
            "fixed": {"alpha": 50, "nu": 1},
            "over": {"sigma_bar": [0.18, 0.2]},
        },
        "stability": {
            "study": "fit-stability",
            "inputs": {"fits": {"from": "fit", "across": ["date"]}},
        },
    }
    results = run(stages)
    fits = results["fit"].to_dataset().sel(sigma_bar=0.2)
    quotes = prepare_quotes(simulate_quotes(**MARKET))
    direct = fit_fast_scale(quotes[quotes.date == "2023-01-02"], sigma_bar=0.2).model
    assert isinstance(direct, FastScale)
    assert (fits.rho[0], fits.gamma[0]) == pytest.approx(direct.to_exp_ou(alpha=50, nu=1))
    stability = results["stability"].to_dataset().sel(sigma_bar=0.2, parameter="slope")
    assert stability.sd == pytest.approx(np.std(fits.slope.values, ddof=1))


def test_rho_and_gamma_from_an_earlier_stage():
    def dynamics(alpha):
        return {"nu": 1.0}

    stages = {
        "history": {"study": dynamics, "over": {"alpha": [50, 1e6]}},
        "fit": {"study": "fast-scale", "inputs": {"quotes": "market", "dynamics": "history"}},
    }
    fit = run(stages)["fit"].to_dataset().isel(date=0)
    slow, fast = fit.sel(alpha=50), fit.sel(alpha=1e6)
    assert slow.rho == pytest.approx(slow.slope * 10 / (np.exp(1.5) - np.exp(-0.5)))
    assert np.isnan(fast.rho)
    assert "no exp-OU model" in fast.message.item()


def test_coverage_job():
    settings = {
        "stages.fast_scale.replicates": 12,
        "stages.fast_scale.fixed.resamples": 39,
        "stages.few_expiries.replicates": 2,
        "stages.heston.replicates": 2,
        "stages.heston.fixed.resamples": 5,
        "stages.heston.over.scheme": ["wild"],
    }
    results = sweepfarm.run("bootstrap-coverage", workers=0, settings=settings)
    covered = results["fast_scale"].covered.sel(interval="t").mean(["replicate", "parameter"])
    assert results["fast_scale_coverage"].t.values == pytest.approx(covered.values)
    assert covered.sel(errors="independent").mean() > 0.85
    assert (results["heston_coverage"].failures == 0).all()

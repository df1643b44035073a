import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import InputError, open_results
from sweepfarm.estimators import fit_exp_ou, fit_garch, prepare_returns, simulate_history
from sweepfarm.models import Multiscale
from sweepfarm.report import plot_volatility
from sweepfarm.studies._history.estimate import estimate_segments
from sweepfarm.studies._library import built_in_studies

HISTORY = {"history": {"simulated_prices": {"pattern": 3.0, "tick": 0.02, "seed": 4}}}
GATHERED = {"across": ["replicate"]}


def run(stages, data=HISTORY):
    return sweepfarm.run({"seed": 1, "data": data, "stages": stages}, workers=0)


def estimate(prices="history", **fixed):
    return {"study": "estimate", "inputs": {"prices": prices}, "fixed": fixed}


@pytest.fixture(scope="module")
def prices():
    return simulate_history(**HISTORY["history"]["simulated_prices"])


@pytest.fixture
def price_file(tmp_path, monkeypatch, prices):
    monkeypatch.chdir(tmp_path)
    prices.rename("close").to_csv("prices.csv")
    return "prices.csv"


def test_the_study_stores_the_fit_and_its_curves(prices):
    stored, fit = run({"fit": estimate()})["fit"], fit_exp_ou(prepare_returns(prices))
    assert stored.alpha == fit.model.alpha
    assert stored.lower.sel(parameter="alpha") == fit.interval("alpha")[0]
    np.testing.assert_array_equal(stored.volatility, fit.volatility)
    np.testing.assert_array_equal(stored.variogram_fit, fit.variogram.fitted)
    assert stored.time[-1] == prices.index[-1]
    assert abs(stored.spectrum / stored.spectrum_fit).mean() == pytest.approx(1, abs=0.03)


def test_doubts_are_stored_with_fits_segments_and_intervals():
    calm = {"history": {"simulated_prices": {"parameters": {"nu": 0.0}, "bars": 1400}}}
    inputs = {"prices": "history", "fit": "fit"}
    stages = {
        "fit": estimate(method="whittle"),
        "segments": estimate(method="whittle") | {"study": "estimate-segments"},
        "again": {"study": "bootstrap-estimate", "inputs": inputs, "replicates": 3},
        "intervals": {
            "study": "estimate-intervals",
            "inputs": {"fit": "fit", "resamples": {"from": "again", **GATHERED}},
        },
    }
    doubted, sound = run(stages, calm), run(stages)
    for name in ("fit", "segments", "intervals"):
        assert (doubted[name].doubts.item(), sound[name].doubts.item()) == ("not-identified", "")
    assert "Segment 1: There is no evidence" in doubted["segments"].doubt_messages.item()


@pytest.mark.parametrize(
    ("study", "stored", "valid"),
    [
        ("bootstrap-estimate", {"model": ["exp-ou", "heston"]}, False),
        ("bootstrap-estimate", {"scheme": ["block"]}, True),
        ("estimator-trial", {"model": ["heston"]}, False),
        ("estimate", {}, False),
        ("estimate", {"method": ["whittle", "likelihood"]}, False),
        ("estimate", {"shocks": ["normal"]}, True),
        ("estimate", {"options": [{"method": "whittle"}]}, True),
        ("estimate", {"model": ["two-scale-exp-ou"], "step": ["auto"]}, True),
        ("estimate", {"model": ["two-scale-exp-ou"], "step": ["30min"]}, False),
        ("estimate", {"model": ["two-scale-exp-ou"], "step": ["5d"]}, False),
    ],
)
def test_only_what_has_moved_is_out_of_date(study, stored, valid):
    assert built_in_studies()[study].declaration.still_valid(1, stored) is valid


def test_a_rolling_fit_sees_only_its_window(prices):
    window = {"from": "history", "window": 200, "every": 50}
    stored = run({"fit": estimate(window, model="garch")})["fit"]
    assert "volatility" not in stored
    last = str(stored.date.values[0])[:10]
    assert stored.beta[0] == fit_garch(prepare_returns(prices[:last])).model.beta
    assert stored.forecast.dims == ("date", "horizon")


def test_historical_volatility_of_lins_sample(shared):
    data = {"history": {"prices": str(shared / "data" / "prices" / "sp500-daily.csv.gz")}}
    stage = estimate(start="1996-08-15", end="2001-08-14") | {"study": "historical-volatility"}
    assert run({"lin": stage}, data)["lin"].historical == pytest.approx(0.194939, abs=1e-6)


def test_the_summary_matches_its_trials():
    results = run(
        {
            "trials": {
                "study": "estimator-trial",
                "fixed": {"bars": 2000, "nu": 0.5},
                "over": {"method": ["whittle", "variogram"], "alpha": [60, 240]},
                "replicates": 30,
            },
            "summary": {
                "study": "estimator-summary",
                "inputs": {"runs": {"from": "trials", **GATHERED}},
            },
        }
    )
    trials, summary = (
        results[k].to_dataset().sel(parameter="alpha") for k in ("trials", "summary")
    )
    np.testing.assert_allclose(summary.true, [[60, 240]] * 2)
    errors = trials.estimate - trials.alpha
    np.testing.assert_allclose(summary.rmse, np.sqrt((errors**2).mean("replicate")))
    assert (summary.coverage.sel({"method": "whittle"}) > 0.8).all()
    assert summary.coverage.sel({"method": "variogram"}).isnull().all()


def test_trials_take_any_model_and_a_bootstraps_intervals():
    fixed = {"model": "garch", "omega": 1e-6, "alpha": 0.1, "beta": 0.85, "bars_per_day": 1}
    fixed |= {"bootstrap": "parametric", "resamples": 39}
    trials = sweepfarm.sweep("estimator-trial", fixed=fixed, replicates=3, seed=1, workers=0)
    beta = trials.sel(parameter="beta")
    assert (beta.true == 0.85).all()
    assert ((beta.lower < beta.estimate) & (beta.estimate < beta.upper)).all()


def test_a_resample_does_not_depend_on_its_neighbours():
    def alphas(replicates):
        inputs = {"prices": "history", "fit": "fit"}
        stage = {"study": "bootstrap-estimate", "inputs": inputs, "replicates": replicates}
        return run({"fit": estimate(method="whittle"), "again": stage})["again"].alpha.values

    np.testing.assert_array_equal(alphas(9)[:3], alphas(3))


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (estimate(model="expou"), "Did you mean 'exp-ou'"),
        (estimate(method="varogram"), "Did you mean 'variogram'"),
        (estimate(model="garch", lags=5), "no option 'lags'"),
        (estimate(step="often"), "step must be"),
        (estimate(start="May"), "must be dates"),
        ({"study": "estimator-trial", "fixed": {"alfa": 3}}, "Did you mean 'alpha'"),
    ],
)
def test_mistakes_are_refused_before_any_work(stage, message):
    with pytest.raises(InputError, match=message):
        run({"fit": stage})


def test_almeida_and_danas_job():
    few = {f"stages.{name}.replicates": 12 for name in ("resamples", "paths", "mean_squares")}
    results = sweepfarm.run("almeida-dana-estimators", workers=0, settings=few)
    table = results["table_7_nu"].to_dataset().sel(statistic="mean")
    assert table.paper.sel(rho=-0.5) == 0.3371
    assert table.ours.mean() == pytest.approx(0.323, abs=0.015)
    assert "too narrow" in results["intervals"].message.sel(scheme="residual").item()
    assert abs(results["sigma_bar"].ours.sel(statistic="mean relative error").mean()) < 0.01


def test_fouques_job():
    results = sweepfarm.run("fouque-spectra", workers=0)
    segments = results["segments"].to_dataset()
    assert segments.segments > 1
    alpha = segments.sel(parameter="alpha")
    assert ((alpha.lower < 225) & (alpha.upper > 225)).all()
    assert (segments.simulated_spectrum / segments.spectrum_fit).mean() == pytest.approx(1, abs=0.1)
    assert results["spectra"].fitted_alpha.sel(alpha=250) == pytest.approx(250, rel=0.4)


def test_gomezs_job_warns_that_the_smoothing_decides():
    settings = {
        "data.history.simulated_prices.bars": 13_000,
        "stages.resamples.replicates": 3,
        "stages.trials.replicates": 2,
        "stages.trials.over.half_width": [3, 7, 20],
        "stages.fourier.over.hold_rho": [0.0, -0.4],
    }
    results = sweepfarm.run("gomez-two-scales", workers=0, settings=settings)
    assert results["fast"].alpha.sel(median_filter=1) == pytest.approx(222.5, rel=0.5)
    assert not results["smoothing"].determined.any()
    assert "The smoothing, not the data" in results["fourier"].message.values.flat[0]
    assert "not-identified: The smoothing" in results["fourier"].doubt_messages.values.flat[0]
    assert results["fourier_table"].alpha.notnull().all()


def test_the_race_takes_a_file(price_file, prices):
    settings = {
        "stages.trials.replicates": 2,
        "stages.other_trials.replicates": 1,
        "stages.other_trials.over.alpha": [480.0],
        "data.history.prices": price_file,
    }
    results = sweepfarm.run("estimator-race", workers=0, settings=settings)
    expected = fit_exp_ou(prepare_returns(prices), method="whittle").model.alpha
    assert results["on_history"].alpha.sel({"method": "whittle"}) == pytest.approx(expected)
    assert results["race"].rmse.notnull().all()


def test_the_command_says_what_it_did(cli, price_file):
    flags = ["--workers", 0, "--method", "whittle", "--step", "30min", "--step", "1h"]
    ended = cli("estimate", price_file, *flags, "--bootstrap", 5)
    assert ended.status == 0
    assert "time-of-day pattern" in ended.out
    assert "treated as rounded to a tick of about 0.02" in ended.out
    assert open_results("estimate.zarr")["intervals"].lower.notnull().all()


def test_the_command_rolls_and_warns(cli, price_file):
    flags = ["--model", "garch", "--step", "1d", "--window", 100, "--every", 100]
    ended = cli("estimate", price_file, "--workers", 0, *flags)
    assert ended.status == 0
    assert " of 3 fits: Constant variance fits about as well" in ended.out


def test_the_command_reports_bad_input_and_failures(cli, price_file):
    assert cli("estimate", price_file, "--workers", 0, "--method", "best").status == 2
    ended = cli("estimate", price_file, "--workers", 0, "--step", "10min")
    assert (ended.status, "multiple of the 30min bars" in ended.out) == (1, True)


def test_the_command_on_spy(cli, shared, tmp_path):
    store = tmp_path / "spy.zarr"
    path = shared / "data" / "prices" / "spy-30min.csv.gz"
    assert cli("estimate", path, "--workers", 0, "--store", store).status == 0
    days = open_results(store)["fit"].to_dataset().sel(parameter="time_scale_days")
    assert 3 < days.lower < days.estimate < days.upper < 15
    assert (days.shocks.compute().item(), days.doubts.compute().item()) == ("t", "several-scales")


def test_multiscale_rolls_bootstraps_and_plots_from_the_command(cli, tmp_path):
    model = Multiscale(0.3, alpha_slow=25, nu_slow=0.4, alpha_fast=900, nu_fast=0.4)
    path, store = tmp_path / "prices.csv", tmp_path / "store.zarr"
    simulate_history(model, bars=5600, degrees=6).rename("close").to_csv(path)
    command = ["estimate", path, "--model", "multiscale", "--workers", 0]
    ended = cli(*command, "--bootstrap", 5, "--store", store)
    assert ended.status == 0, ended.err
    assert "Two factors, with Student's t shocks. The data fixes the slow time scale" in ended.out
    stored = open_results(store)
    assert stored["fit"].factor_paths.squeeze().shape == (2, 5600)
    assert (stored["intervals"].failures == 0).all()
    assert "slow factor" in [line.get_label() for line in plot_volatility(store).lines]
    assert cli(*command, "--window", 300, "--every", 50, "--store", tmp_path / "roll").status == 0
    slow = open_results(tmp_path / "roll")["fit"].slow_time_scale_days
    assert slow.size > 1
    assert ((slow > 3) & (slow < 30)).all()


@pytest.mark.parametrize(
    "truth",
    [
        {"alpha": 25.2, "nu": 0.4},
        {"model": "multiscale", "sigma_bar": 0.2, "alpha_slow": 25.2, "nu_slow": 0.4},
    ],
)
def test_trials_simulate_and_score_t_shocks(truth):
    fixed = {**truth, "degrees": 5, "bars": 3000, "bars_per_day": 1}
    runs = sweepfarm.sweep("estimator-trial", fixed=fixed, replicates=3, seed=1, workers=0)
    scale = "slow_time_scale_days" if "model" in truth else "time_scale_days"
    runs = runs.sel(parameter=[scale, "degrees"]).median("replicate")
    np.testing.assert_allclose(runs["true"], [10, 5])
    np.testing.assert_allclose(runs.estimate, [10, 5], rtol=0.35)


def test_a_garch_trial_takes_its_tails_from_its_model():
    fixed = {"model": "garch", "shocks": "t", "omega": 2e-6, "alpha": 0.05, "beta": 0.9}
    fixed |= {"degrees": 6, "bars": 5000, "bars_per_day": 1}
    with pytest.raises(InputError, match="such as garch-t"):
        sweepfarm.sweep("estimator-trial", fixed=fixed, seed=1, workers=0)
    fixed["true_model"] = "garch-t"
    found = sweepfarm.sweep("estimator-trial", fixed=fixed, seed=1, workers=0)
    assert float(found.estimate.sel(parameter="degrees")) == pytest.approx(6, rel=0.2)


def test_heston_trials_do_not_share_their_simulation_draws():
    fixed = {"model": "heston", "v0": 0.04, "kappa": 6, "theta": 0.04, "xi": 0.5, "rho": -0.6}
    fixed |= {"bars": 1500, "bars_per_day": 1}

    def estimates(**options):
        given = fixed | {"options": {"length": 3000, **options}}
        return sweepfarm.sweep("estimator-trial", fixed=given, replicates=2, seed=1, workers=0)

    own, shared = estimates(), estimates(seed=0)
    assert own.estimate.notnull().any()
    assert not (own.estimate == shared.estimate).any()


def test_segments_may_choose_different_shocks():
    calm = simulate_history(bars=1024, bars_per_day=1, parameters={"alpha": 20, "sigma_bar": 0.1})
    wild = simulate_history(bars=1024, bars_per_day=1, parameters={"alpha": 20}, degrees=3, seed=1)
    values = np.append(calm, wild[1:] * calm.iloc[-1] / wild.iloc[0])
    prices = pd.Series(values, pd.bdate_range("2001", periods=len(values)))
    found = estimate_segments(np.random.default_rng(0), prices, depth=1)
    _, estimates, labels = found["estimate"]
    first, second = np.array(estimates)[:, labels["parameter"].index("degrees")]
    assert np.isnan(first)
    assert second == pytest.approx(3, abs=1)

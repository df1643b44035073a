import dataclasses
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import calibration
from sweepfarm.calibration import bootstrap_calibration, compare_models, fit_two_scale
from sweepfarm.calibration._internal import FITTERS
from sweepfarm.cli import main
from sweepfarm.market import prepare_quotes, read_prices, simulate_quotes
from sweepfarm.models import Garch
from sweepfarm.studies._recipes.calibrate import calibration_job


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("market")
    simulate_quotes(2, strikes=9, expiries=(28, 63, 182, 364)).to_csv(folder / "q.csv", index=False)
    close = 100 * np.exp(Garch(4e-6, 0.08, 0.9).simulate_returns(600, seed=0)[0].cumsum())
    dates = pd.bdate_range(end="2023-01-06", periods=600)
    pd.DataFrame({"date": dates, "close": close}).to_csv(folder / "p.csv", index=False)
    return folder


@pytest.fixture
def calibrate(folder, tmp_path, monkeypatch):
    # The command sets these for its whole process.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def run(flags, status=0):
        monkeypatch.chdir(folder)
        store = str(tmp_path / "results.zarr")
        monkeypatch.setattr(
            "sys.argv",
            ["sweepfarm", "calibrate", "q.csv", "--workers=0", "--store", store, *flags.split()],
        )
        with pytest.raises(SystemExit) as stopped:
            main()
        assert (stopped.value.code or 0) == status
        return None if status else sweepfarm.open_results(store).load()

    return run


def test_two_scales_pooled_with_a_history_and_intervals(calibrate, folder):
    results = calibrate("--model two-scale --loss price --window 2 --prices p.csv --bootstrap 30")
    quotes, prices = prepare_quotes(folder / "q.csv"), read_prices(folder / "p.csv")
    direct = fit_two_scale(quotes, sigma_bar=prices, method="ols").model.parameters
    assert {name: results["fit"][name].item() for name in direct} == pytest.approx(direct)
    assert (results["intervals"].lower < results["intervals"].upper).all()


def test_a_robust_window_is_stored_resampled_and_shown(calibrate, folder, capsys):
    flags = "--window 2 --robust --weights spread --starts 2 --bound xi=0.1:2"
    results = calibrate(f"{flags} --bootstrap 9 --scheme wild")
    options = {
        "window": 2,
        "robust": True,
        "weights": "spread",
        "starts": 2,
        "bounds": {"xi": (0.1, 2)},
    }
    quotes = prepare_quotes(folder / "q.csv")
    direct = bootstrap_calibration("heston", quotes, seed=0, replicates=9, scheme="wild", **options)
    fit, stored = direct.fit, results["fit"].to_dataset().squeeze("date")
    assert {name: stored[name].item() for name in fit.parameters} == fit.parameters
    assert stored.window_v0.to_numpy().tolist() == [each.v0 for each in fit.models.values()]
    assert (stored.xi_se, stored.xi_independent_se) == (
        fit.standard_errors["xi"],
        fit.independent_errors["xi"],
    )
    assert stored.sizes["quote"] == (quotes.date == quotes.date.max()).sum()
    printed = capsys.readouterr().out
    assert f"{fit.inside_spread:.0%} of the fitted prices lie inside" in printed
    assert "needs at least 39 resamples. With 9," in printed
    intervals = results["intervals"].to_dataset().sel(parameter="xi")
    assert intervals.estimate.item() == pytest.approx(fit.model.xi)
    assert 0.3 < intervals.se.item() / direct.intervals()["xi"].se < 3


def test_a_comparison_takes_the_options_and_says_which_two_scale(calibrate, folder, capsys):
    stored = calibrate("--model heston,two-scale --window 2 --robust --bound kappa=3:9")["fit"]
    options = {"window": 2, "robust": True, "bounds": {"kappa": (3, 9)}}
    direct = compare_models(prepare_quotes(folder / "q.csv"), ["heston"], **options)
    assert stored.overall_error.sel(model="heston").item() == pytest.approx(
        direct.errors.abs().mean().item()
    )
    printed = capsys.readouterr().out
    assert "here two-scale is the least-squares search" in printed
    assert stored.doubts.item()
    assert "includes the dates in doubt: 1 of 1" in printed


def test_windows_are_tested_out_of_sample():
    earlier = {"from": "market", "lag": 1}
    stages = {
        "fit": {
            "study": "calibrate",
            "inputs": {"quotes": {"from": "market", "window": 2}},
            "fixed": {"robust": True},
        },
        "next": {
            "study": "out-of-sample",
            "inputs": {"quotes": "market", "earlier": earlier, "pooled": {"from": "fit", "lag": 1}},
        },
    }
    market = {"days": 4, "strikes": 7}
    job = {"data": {"market": {"simulated_quotes": market}}, "stages": stages}
    stored = sweepfarm.run(job, workers=0, progress=False)["next"]
    days = [day for _, day in prepare_quotes(simulate_quotes(**market)).groupby("date")]
    fit = calibration.calibrate("heston", pd.concat(days[:3]), window=2, robust=True)
    direct = calibration.price_out_of_sample(fit.model, days[2], days[3])
    assert stored.sizes["date"] == 2
    assert stored.model_price[-1, 0].dropna("quote").to_numpy() == pytest.approx(direct.model_price)


@pytest.mark.parametrize("cells", [3, 30])
def test_the_terminal_marks_cells_in_doubt(cli, tmp_path, monkeypatch, cells):
    code = "def study(a):\n    return {'x': 1e3 if a == 2 else 1.0, 'doubts': 'odd' * (a == 2)}\n"
    (tmp_path / "doubting.py").write_text(code)
    job = f'[stages.main]\nstudy = "doubting:study"\nover.a = {list(range(cells))}\n'
    (tmp_path / "job.toml").write_text(job)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "doubting", raising=False)
    rows = [each.split() for each in cli("run", "job.toml", "--workers", 0).out.splitlines()]
    every_cell, summary = ["2", "1,000", "odd"], ["x", "34.3", "1", "1", "1,000", "0", "1", "1"]
    assert (every_cell if cells == 3 else summary) in rows


def test_kahale(calibrate):
    fit = calibrate("--model kahale")["fit"].to_dataset()
    assert fit.rmse.max() < 1e-3
    mass = (fit.density * fit.grid_strike.diff("point").mean("point")).sum("point")
    assert ((mass > 0.9) & (mass < 1)).all()
    assert (fit.distance.sel(model="two-step") < fit.distance.sel(model="fast-scale")).all()


def test_the_stored_comparison_pools_as_the_function_does(calibrate, folder):
    models = ["garch", "black-scholes", "heston"]
    pooled = calibrate(f"--model {','.join(models)} --prices p.csv")["comparison"]
    quotes, prices = prepare_quotes(folder / "q.csv"), read_prices(folder / "p.csv")
    direct = compare_models(quotes, models, prices=prices)
    stored = pooled.mean_error.to_series().unstack("model").reindex_like(direct.mean_error)
    assert stored.to_numpy() == pytest.approx(direct.mean_error.to_numpy(), nan_ok=True)
    assert pooled.best.to_series().to_dict() == direct.best.to_dict()
    assert pooled.days_won.sel(model="heston").min() == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model heston --sigma-bar 0.2", "does not take --sigma-bar"),
        ("--model kahale --bootstrap 10", "does not take --bootstrap"),
        ("--model fast-scale --method two-step", "unknown method"),
        ("--model fast-scale --alpha 200", "both alpha and nu"),
        ("--model heston,garch", "need --prices"),
        ("--model kahal", "Did you mean 'kahale'"),
        ("--bound rho=-0.9", "write NAME=LOW:HIGH"),
        ("--bound rho=0:-0.9", "lower bound of rho"),
        ("--starts 0", "at least 1"),
        ("--model slow-scale --bound v0=0:1", "does not take --bound"),
        ("--model kahale --robust", "does not take --robust"),
        ("--scheme wild", "needs --bootstrap"),
        ("--bootstrap 10 --scheme wold", "Did you mean 'wild'"),
    ],
)
def test_bad_flags(calibrate, capsys, flags, message):
    calibrate(flags, status=2)
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("model", "given", "study", "fixed"),
    [
        ("two-scale", {"loss": "price"}, "two-scale", {"method": "ols"}),
        ("two-scale", {"hold": {"v0": 0}}, "calibrate", {"model": "two-scale", "loss": "vol"}),
        ("two-step", {}, "two-scale", {}),
        ("two-scale", {"bounds": {"v0": [0, 1]}}, "calibrate", {"bounds": {"v0": [0, 1]}}),
        ("two-scale,two-step", {}, "compare-models", {"models": ["two-scale", "two-step"]}),
    ],
)
def test_what_two_scale_means(model, given, study, fixed):
    stage = calibration_job({}, model, given)["stages"]["fit"]
    assert stage["study"] == study
    assert stage["fixed"].items() >= fixed.items()


def test_one_entry_gives_a_fitter_its_flags_its_bootstrap_and_its_place_in_comparisons(
    folder, monkeypatch
):
    def near(quotes, width=0.1):
        return fit_two_scale(quotes, sigma_bar=0.2, moneyness=width)

    entry = dataclasses.replace(
        FITTERS["two-scale"],
        name="near",
        function=near,
        options=("width",),
        compared_as={"near": lambda loss: {}},
    )
    monkeypatch.setitem(FITTERS, "near", entry)
    stages = calibration_job({}, "near", {"width": 0.2, "bootstrap": 9})["stages"]
    assert (stages["fit"]["study"], list(stages)) == ("near", ["fit", "spread", "intervals"])
    day = prepare_quotes(folder / "q.csv").query("date == date.min()")
    direct = near(day)
    assert bootstrap_calibration(near, day, seed=0, replicates=9).fit.model == direct.model
    errors = compare_models(day, ["near"]).errors["near"]
    assert errors.to_numpy() == pytest.approx(direct.relative_errors)

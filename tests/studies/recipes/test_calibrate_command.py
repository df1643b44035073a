import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import sweepfarm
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

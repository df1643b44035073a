"""An estimator in one file outside the package goes wherever a built-in one does."""

import functools
import importlib.util
import sys

import numpy as np
import pytest

import sweepfarm
from sweepfarm import InputError, open_results
from sweepfarm.estimators import (
    HistoryFit,
    bootstrap_estimate,
    estimator,
    fit_garch,
    simulate_history,
)
from sweepfarm.models import BlackScholes

SOURCE = """
import math
from dataclasses import dataclass

import numpy as np

from sweepfarm import InputError
from sweepfarm.estimators import HistoryFit, estimator
from sweepfarm.models import Model, parameter


@dataclass(frozen=True)
class Flat(Model):
    sigma: float = parameter(above=0)

    def start_paths(self, normals):
        return [self.sigma**2]

    def step_paths(self, state, dt, normals):
        return 0 * state[0], state[0] * dt


def check(options):
    if options.get("scale", 1) <= 0:
        raise InputError("scale must be positive.")


@estimator(
    check=check,
    default_dt=1 / 252,
    model=Flat,
    in_logs=["sigma"],
    time_scales=lambda parameters, dt: [2 * dt],
    outputs={"largest": lambda fit, returns: np.abs(returns).max()},
    curves={"size": lambda fit, returns: ("observation", np.abs(returns))},
)
def fit(returns, scale=1.0):
    sigma = scale * np.abs(returns).mean() * math.sqrt(math.pi / 2 / returns.dt)
    return HistoryFit(
        parameters={"sigma": sigma}, model=Flat(sigma), dt=returns.dt, returns_used=len(returns)
    )
"""
NAME = "own_estimator:fit"
PRICES = simulate_history(BlackScholes(0.3), bars=600, bars_per_day=1, seed=2).rename("close")
RETURNS = np.diff(np.log(PRICES))
SIGMA = np.abs(RETURNS).mean() * np.sqrt(np.pi / 2 * 252)
ERROR = SIGMA * np.sqrt((np.pi / 2 - 1) / 600)  # of a mean of half-normals


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import the file from a folder that is on no path, so that workers must be sent it."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def loaded(source=SOURCE):
        (path := tmp_path / "own_estimator.py").write_text(source)
        spec = importlib.util.spec_from_file_location(path.stem, path)
        monkeypatch.setitem(sys.modules, path.stem, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module

    return loaded


def job(model, **repeated):
    prices, gathered = {"prices": "history"}, {"from": "resamples", "across": ["replicate"]}
    stages = {
        "fit": {"study": "estimate", "inputs": prices, "fixed": {"model": model}},
        "segments": {"study": "estimate-segments", "inputs": prices, "fixed": {"model": model}},
        "resamples": {
            "study": "bootstrap-estimate",
            "inputs": prices | {"fit": "fit"},
            "fixed": repeated,
            "over": {"scheme": ["parametric", "block"]},
            "replicates": 99,
        },
        "intervals": {
            "study": "estimate-intervals",
            "inputs": {"fit": "fit", "resamples": gathered},
            "fixed": repeated | {"interval": "basic"},
        },
        "trials": {
            "study": "estimator-trial",
            "fixed": {"model": model, "sigma": 0.2, "bootstrap": "block", "resamples": 5},
            "replicates": 2,
        },
    }
    return {"seed": 1, "data": {"history": PRICES}, "stages": stages}


@pytest.mark.parametrize("how", ["by name", "as a function", "on a worker"])
def test_every_study_takes_it(load, how):
    function = load().fit
    model, workers = function if how == "as a function" else NAME, int(how == "on a worker")
    results = sweepfarm.run(job(model, **{"estimator": model} if workers else {}), workers=workers)
    assert results["fit"].sigma == pytest.approx(SIGMA)
    assert results["fit"].largest == pytest.approx(np.abs(RETURNS).max())
    np.testing.assert_allclose(results["fit"]["size"], np.abs(RETURNS), atol=1e-12)
    assert results["fit"].doubts == results["segments"].doubts == ""
    assert results["segments"].estimate.item() == pytest.approx(SIGMA)
    intervals = results["intervals"].to_dataset().sel(parameter="sigma")
    np.testing.assert_allclose(intervals.se, ERROR, rtol=0.4)
    highest = np.sort(results["resamples"].sigma.sel(scheme="block"))[-3:-1].mean()
    assert intervals.lower.sel(scheme="block") == pytest.approx(SIGMA**2 / highest, rel=1e-4)
    assert (results["trials"].true == 0.2).all()
    np.testing.assert_allclose(results["trials"].estimate, 0.2, rtol=0.05)


def test_bootstrap_estimate_takes_it(load):
    function = load().fit
    first, second = (bootstrap_estimate(RETURNS, model=each, seed=1) for each in (NAME, function))
    np.testing.assert_array_equal(first.values["sigma"], second.values["sigma"])
    assert first.intervals()["sigma"].se == pytest.approx(ERROR, rel=0.2)
    with pytest.raises(InputError, match="scale must be positive"):
        bootstrap_estimate(RETURNS, model=NAME, seed=1, scale=-1)


def test_the_command_finds_it_in_the_working_folder(load, cli, tmp_path, monkeypatch):
    load()
    del sys.modules["own_estimator"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each])
    PRICES.to_csv("prices.csv")
    flags = ["--window", 300, "--every", 150, "--bootstrap", 19, "--option", "scale=2"]
    ended = cli("estimate", "prices.csv", "--model", NAME, *flags, "--workers", 0)
    assert ended.status == 0, ended.err
    intervals = open_results("estimate.zarr")["intervals"]
    assert intervals.sizes["date"] == 3
    np.testing.assert_allclose(intervals.estimate, 0.6, rtol=0.15)
    assert intervals.lower.notnull().all()


@pytest.mark.parametrize("edit", [("math.pi / 2", "1.57"), ("[2 * dt]", "[9 * dt]")])
def test_a_store_notices_an_edit_to_the_function_or_its_declaration(load, tmp_path, edit):
    small = job(NAME)
    small["stages"] = {"fit": small["stages"]["fit"]}
    for source in (SOURCE, f"# A comment changes nothing.{SOURCE}"):
        load(source)
        sweepfarm.run(small, store=tmp_path / "own.zarr", workers=0)
    load(SOURCE.replace(*edit))
    with pytest.raises(InputError, match=f"has changed in: {NAME}"):
        sweepfarm.run(small, store=tmp_path / "own.zarr", workers=0)


def fit_of(returns, **parameters):
    return HistoryFit(parameters=parameters, dt=returns.dt, returns_used=len(returns))


def test_it_may_simulate_without_a_model():
    @estimator(simulate=lambda fitted, returns, rng: rng.normal(0, fitted["sd"], len(returns)))
    def spread(returns):
        return fit_of(returns, sd=np.std(returns))

    interval = bootstrap_estimate(RETURNS, dt=1 / 252, model=spread, seed=1).intervals()["sd"]
    assert interval.se == pytest.approx(RETURNS.std() / np.sqrt(2 * 600), rel=0.2)


def test_a_built_in_function_keeps_its_declarations():
    stage = job(fit_garch)["stages"]["fit"]
    stored = sweepfarm.run({"data": {"history": PRICES}, "stages": {"fit": stage}}, workers=0)
    assert "forecast" in stored["fit"]
    assert '"model": "garch"' in stored["fit"].settings.item()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda returns: {"sigma": 0.2}, "returned a dict. Return sweepfarm.estimators.HistoryFit"),
        (lambda returns: fit_of(returns, sigma=[0.2]), "single numbers by name"),
        (functools.partial(fit_of, sigma=0.2), 'use scheme = "block"'),
        (estimator(model=BlackScholes)(lambda r: fit_of(r, sigma=0.2)), "declares the model"),
        (estimator(simulate=lambda *_: [0.0])(lambda r: fit_of(r, sigma=0.2)), "give 600 returns"),
        ("no_such_module:fit", "cannot import 'no_such_module'"),
        ("math:pi", "module:function"),
        (BlackScholes, "module:function"),
    ],
)
def test_mistakes_in_it_are_named(model, message):
    with pytest.raises(InputError, match=message):
        bootstrap_estimate(RETURNS, dt=1 / 252, model=model, seed=1)


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_a_parameter_cannot_hide_an_output():
    fixed = {"model": lambda returns: fit_of(returns, estimate=1.0)}
    stage = job(NAME)["stages"]["fit"] | {"fixed": fixed}
    stored = sweepfarm.run({"data": {"history": PRICES}, "stages": {"fit": stage}}, workers=0)
    assert "its own 'estimate'" in stored["fit"].failure_message.item()

"""Stores that a release wrote with built-in studies open whole, report and grow, with no flag.

They also pin each study's results to its declared version.
"""

import json
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sweepfarm
from sweepfarm._version import RESULTS_VERSION
from sweepfarm.farm import read_status
from sweepfarm.farm._planning.reconcile import version_change
from sweepfarm.farm._storage.doubts import record_older_doubts
from sweepfarm.farm._storage.stage import load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.report import write_report
from sweepfarm.studies._library import built_in_studies
from tests.release.stores import arithmetic

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")


def made(archive):
    with tarfile.open(archive) as opened:
        return json.load(opened.extractfile("./made.json"))


MADE = {path: made(path) for path in sorted(Path(__file__).parent.glob("stores-*.tar.xz"))}
STORES = {
    f"{path.name.removeprefix('stores-').removesuffix('.tar.xz')}/{name}": (path, name)
    for path, each in MADE.items()
    for name in each["commands"]
}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folders = {path: tmp_path_factory.mktemp("released") for path in MADE}
    for path, folder in folders.items():
        shutil.unpack_archive(path, folder, filter="data")
    return folders


@pytest.fixture
def released(request, unpacked, monkeypatch):
    """A store, the command that made it, and whether this machine should give the same bits."""
    path, name = STORES[request.param]
    monkeypatch.chdir(unpacked[path])
    monkeypatch.syspath_prepend(unpacked[path])
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    command = MADE[path]["commands"][name]
    return Path(f"{name}.zarr"), command, MADE[path]["arithmetic"] == arithmetic()


def outdated(store):
    stages, studies = load_stages(Store(store)), built_in_studies()
    return [
        name
        for name, stage in stages.items()
        if version_change(stage, studies[stage.recipe["study"]], stages)
    ]


def as_named_today(old, new):
    """A stage of fits from before errors allowed for correlation has the other figure as `_se`."""
    added = (name for name in new.data_vars if name.endswith("_independent_se") and name not in old)
    return old.rename({name.replace("_independent", ""): name for name in added})


def assert_same(new, old, exactly):
    """Prose may be reworded. Another CPU rounds otherwise, which a search can magnify.

    Where the data do not identify a fit, it may end anywhere along the valley of its error.
    """
    old = as_named_today(old, new)
    if not exactly and "rmse" in old and not old.get("identified", np.True_).any():
        old = old[["rmse"]]
    for name, before in old.data_vars.items():
        if before.dtype.kind not in "fc":
            continue
        after, before = (each.transpose(*before.dims).to_numpy() for each in (new[name], before))
        if exactly:
            np.testing.assert_array_equal(after, before, err_msg=name)
        elif before.size:
            close = np.isclose(after, before, rtol=1e-3, atol=1e-6, equal_nan=True)
            assert close.mean() >= 0.5, name


@pytest.mark.parametrize("released", STORES, indirect=True)
def test_results_move_only_with_their_version(released):
    """If this fails and the change is meant, raise the study's version and add a fixture."""
    store, _, exactly = released
    stored, superseded = sweepfarm.open_results(store), outdated(store)
    assert read_status(store).state == "done"
    for name, stage in sweepfarm.rerun(store, workers=0, progress=False).stages.items():
        old = stored[name].to_dataset().load()
        plain = xr.open_zarr(store, group=name, consolidated=False)
        assert set(plain.data_vars) <= set(old.data_vars)
        if name not in superseded:
            assert_same(stage.results, old, exactly)


def test_every_study_is_pinned_at_its_present_version(unpacked):
    pinned = {
        (stage.recipe["study"], stage.recipe["version"])
        for path, name in STORES.values()
        for stage in load_stages(Store(unpacked[path] / f"{name}.zarr")).values()
    }
    versions = {name: each.declaration.version for name, each in built_in_studies().items()}
    assert set(versions.items()) - pinned == set()
    assert sum(version - 1 for version in versions.values()) == RESULTS_VERSION - 1


@pytest.mark.parametrize("released", ["past-3/past"], indirect=True)
def test_earlier_stages_are_outdated_only_if_they_read_prices(released):
    stages, studies = load_stages(Store(released[0])), built_in_studies()
    for name in ("fast", "slow", "both", "compared", "regression"):
        stage = stages[name]
        study = studies[stage.recipe["study"]]
        stage.recipe["version"] -= 1
        assert version_change(stage, study, stages)
        del stage.recipe["inputs"]["prices"]
        assert not version_change(stage, study, stages)


@pytest.mark.parametrize("released", ["resamples-3/heston"], indirect=True)
def test_resamples_with_other_last_digits_grow_and_rerun_says_why(released, cli, tmp_path):
    store, command, exactly = released
    copy = shutil.copytree(store, tmp_path / store)
    stage = load_stages(Store(copy))["spread"]
    stage.recipe["version"] = 2
    stage.save()
    zarr.open_array(copy / "spread/xi")[:] *= 1 + 1e-5
    (run,) = stage.store.read("history")
    stage.store.write("history", [run | {"versions": run["versions"] | {"sweepfarm": "0.1.0"}}])

    def said():
        return " ".join(cli("rerun", copy, "--stage", "spread", "--workers", 0).err.split())

    assert "in version 2. Version 3 holds them still valid" in said()
    if exactly:
        longer = ["21" if each == "19" else each for each in command]
        ended = cli(*longer, "--store", copy, "--workers", 0)
        assert ended.status == 0, ended.err
        assert sweepfarm.open_results(copy)["spread"].converged.sum() == 3 * 21
        assert "sweepfarm 0.1.0" in said().partition("may give other last digits")[2]


def first_release(*names):
    return pytest.mark.parametrize("released", [f"375ee8c/{each}" for each in names], indirect=True)


@first_release("heston", "thin", "rolling-exp-ou", "model-race", "sensitivity")
def test_a_released_store_reports(released, tmp_path):
    write_report(released[0], tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<img" in page
    assert "could not be drawn" not in page


@pytest.mark.parametrize("released", STORES, indirect=True)
def test_the_released_command_resumes_and_computes_nothing(released, cli, tmp_path):
    store, command, _ = released
    copy = shutil.copytree(store, tmp_path / store)
    chunks = {each: each.stat().st_mtime_ns for each in copy.glob("*/status/**/c*")}
    ended = cli(*command, "--store", copy, "--workers", 0)
    assert "is different or missing" not in ended.err
    assert ended.status == (2 if outdated(store) else 0), ended.err
    assert {each: each.stat().st_mtime_ns for each in chunks} == chunks


@first_release("heston", "compared", "own-model", "rolling-exp-ou")
def test_a_released_store_takes_tomorrows_data_with_no_flag(released, cli, tmp_path):
    store, command, exactly = released
    later = {"quotes": "tomorrow.csv", "prices.csv": "longer.csv"}
    command = [later.get(each, each) for each in command]
    if store.stem == "compared":  # Its summary gathers every day, so the job must list them.
        command.insert(1, "quotes")
    if store.stem == "heston":  # Its bootstrap has been corrected; see the next test.
        command = command[: command.index("--bootstrap")]
    if store.stem == "rolling-exp-ou":  # Its shocks were normal, which it must be told.
        copy = shutil.copytree(store, tmp_path / "refused.zarr")
        ended = cli(*command, "--store", copy, "--workers", 0)
        assert (ended.status, 'with shocks = "normal"' in " ".join(ended.err.split())) == (2, True)
        command += ["--shocks", "normal"]
    grown, fresh = shutil.copytree(store, tmp_path / store), tmp_path / "fresh.zarr"
    for each in (grown, fresh):
        ended = cli(*command, "--store", each, "--workers", 0)
        assert ended.status == 0, ended.err
    before, after, alone = (
        sweepfarm.open_results(each)["fit"].to_dataset().load() for each in (store, grown, fresh)
    )
    assert after.sizes["date"] == before.sizes["date"] + 1
    assert (after.status == 1).all()
    for part, same_bits in ((before, True), (alone.isel(date=[-1]), exactly)):
        own = {dim: slice(size) for dim, size in part.sizes.items() if dim not in part.coords}
        assert_same(after.sel(date=part.date).isel(own), part, same_bits)


@first_release("heston")
def test_released_errors_keep_their_meaning_until_they_are_computed_again(released, cli, tmp_path):
    store, command, _ = released
    grown = shutil.copytree(store, tmp_path / store)
    command = ["tomorrow.csv" if each == "quotes" else each for each in command]

    def run(*words):
        ended = cli(*words, "--store", grown, "--workers", 0)
        return ended, sweepfarm.open_results(grown)["fit"].to_dataset().load()

    before = sweepfarm.open_results(store)["fit"].xi_se.to_numpy()
    ended, fit = run(*command)
    assert (ended.status, fit.sizes["date"]) == (2, 3)
    assert "bootstrap-calibration gives other results" in ended.err
    assert "--recompute" in ended.err

    ended, fit = run("calibrate", "tomorrow.csv")
    assert "move from <name>_se to <name>_independent_se" in ended.err
    assert fit.doubts.values.tolist() == ["unchecked"] * 3 + [""]
    assert fit.xi_se.isnull().values.tolist() == [True] * 3 + [False]
    np.testing.assert_array_equal(fit.xi_independent_se[:3], before)

    ended, fit = run(*command, "--recompute")
    assert ended.status == 0, ended.err
    assert fit.doubts.values.tolist() == [""] * 4
    assert fit.xi_se.notnull().all()
    np.testing.assert_allclose(fit.xi_independent_se[:3], before, rtol=1e-3)
    assert (sweepfarm.open_results(grown)["intervals"].status == 1).all()


@first_release("heston")
def test_an_interrupted_renaming_loses_nothing(released, tmp_path):
    copy = shutil.copytree(released[0], tmp_path / "copy.zarr")
    for _ in range(2):  # The recipe is still the old one, as if the run had died each time.
        record_older_doubts(load_stages(Store(copy))["fit"])
    before, after = (sweepfarm.open_results(each)["fit"] for each in (released[0], copy))
    np.testing.assert_array_equal(after.xi_independent_se, before.xi_se)
    assert after.doubts.values.tolist() == ["unchecked"] * 3


@first_release("heston", "compared")
def test_fits_stored_before_todays_checks_are_marked(released):
    stages = read_status(released[0]).stages.values()
    for stage in (each for each in stages if each.study in ("calibrate", "compare-models")):
        assert {each.code: each.count for each in stage.doubts}["unchecked"] == stage.done


@first_release("thin")
def test_cells_stored_before_doubts_do_not_pass_for_sound(released, cli, tmp_path):
    """One expiry cannot fix Heston's parameters, and the release stored that as `identified`."""
    grown = shutil.copytree(released[0], tmp_path / "grown.zarr")
    assert "3 of 3 in fit (" in read_status(grown).doubts_in_words
    ended = cli("calibrate", "tomorrow.csv", "--store", grown, "--workers", 0)
    assert ended.status == 0, ended.err
    doubts = xr.open_zarr(grown, group="fit", consolidated=False).doubts.values.tolist()
    assert ["not-identified" in each for each in doubts] == [True, True, True, False]

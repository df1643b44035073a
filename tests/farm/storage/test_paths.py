"""Paths are taken literally, and the ways of Windows are allowed for, as played on this system."""

import os
import re
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest

import sweepfarm
from sweepfarm import InputError, open_results
from sweepfarm.farm._storage import disk
from sweepfarm.farm._storage.files import Folder
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._verify import discard, verify
from sweepfarm.report import write_report


def sweep(study, over, store, **options):
    return sweepfarm.sweep(study, over, store=store, workers=0, progress=False, **options)


def use_in_every_way(store):
    """A run, a rewrite, a recompute, a check and a discard."""
    sweep(lambda a, b: {"5% (x)": a * b}, {"a": [1], "b": [1]}, store)
    full = {"a": range(1, 8), "b": range(1, 8)}
    assert sweep(lambda a, b: {"5% (x)": a * b}, full, store)["5% (x)"].sum() == 28**2
    assert sweep(lambda a, b: a + b, full, store, recompute=True).value.sum() == 14 * 28
    assert verify(store, repair=False).faults == []
    assert discard(store, "sweep") == ["sweep"]
    assert Folder(store).files("sweep") == []


@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_store_whose_name_looks_like_a_pattern_touches_no_other(tmp_path, scheme, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    if os.name == "nt" and not scheme:
        pytest.skip("Windows allows none of *?: in a name")
    root = f"{scheme}{tmp_path.as_posix()}"
    sweep(lambda a: a, {"a": [1, 2]}, f"{root}/run2")
    use_in_every_way(f"{root}/run[2]")
    use_in_every_way(f"{root}/r*{'?' * (not scheme)}/#a %32::b")
    assert open_results(f"{root}/run2")["sweep"].value.values.tolist() == [1, 2]


def test_a_url_with_a_question_mark_is_refused():
    with pytest.raises(InputError, match=r"follows a \?"):
        Folder("memory://bucket/run?.zarr")


@pytest.mark.skipif(os.name == "nt", reason="Windows allows none of *?: in a name")
def test_exports_and_reports_go_to_the_very_name(store, tmp_path, cli, monkeypatch):
    sweep(lambda a: a, {"a": [1, 2]}, store)
    (folder := tmp_path / "out[1]").mkdir()
    monkeypatch.chdir(folder)
    name = "a::b[1]*? #%41"
    for suffix in ("csv", "parquet"):
        assert cli("export", store, "-o", f"{name}.{suffix}").status == 0
    write_report(store, f"{name}.html")
    assert sorted(os.listdir()) == [f"{name}.{each}" for each in ("csv", "html", "parquet")]
    with open(f"{name}.parquet", "rb") as file:
        assert pd.read_parquet(file).value.tolist() == [1, 2]


def test_names_that_windows_forbids_get_other_folders(store):
    names = ["aux", "NUL.x", "com1", "end.", "end ", "é" * 200, "é" * 201, "auxiliary"]
    found = sweep(lambda con: {name: at for at, name in enumerate(names)}, {"con": [1]}, store)
    assert [found[name].item() for name in names] == list(range(len(names)))
    for path in store.rglob("*"):
        assert not re.fullmatch(r"(?i)(aux|nul|com1|con)(\..*)?|.*[. ]", path.name)
    assert (store / "sweep/auxiliary").is_dir()


def test_a_stage_that_windows_forbids_is_refused_there(store, monkeypatch):
    opened = Store.create(store)
    monkeypatch.setattr(disk, "IS_WINDOWS", True)
    with pytest.raises(InputError, match="for a device"):
        opened.check_stage_name("Aux")
    with pytest.raises(InputError, match="too long"):
        opened.check_stage_name("a" * 300)


@pytest.mark.parametrize(
    ("path", "spelt"),
    [
        (r"C:\runs\a.zarr/fit/c/0", r"\\?\C:\runs\a.zarr\fit\c\0"),
        (r"\\host\share\a/b", r"\\?\UNC\host\share\a\b"),
        (r"\\?\C:\a/b", r"\\?\C:\a\b"),
    ],
)
def test_long_paths_are_spelt_as_windows_wants(monkeypatch, path, spelt):
    monkeypatch.setattr(disk, "IS_WINDOWS", True)
    assert disk.unlimited(path) == spelt


def test_a_file_that_a_reader_has_open_is_waited_for(store, monkeypatch):
    refused = []

    def busy(action):
        def call(*arguments, **options):
            if str(store) in str(arguments[-1]) and arguments not in refused:
                refused.append(arguments)
                raise PermissionError(13, "it is being used by another process")
            return action(*arguments, **options)

        return call

    monkeypatch.setattr(disk, "IS_WINDOWS", True)
    monkeypatch.setattr(disk, "_PAUSES", (0, 0))
    monkeypatch.setattr("sweepfarm.farm._storage.files.unlimited", str)
    monkeypatch.setattr(os, "replace", busy(os.replace))
    monkeypatch.setattr(shutil, "rmtree", busy(shutil.rmtree))
    use_in_every_way(store)
    assert {len(each) for each in refused} == {1, 2}

    def forbidden():
        raise PermissionError

    with pytest.raises(PermissionError):
        disk.patiently(forbidden)


def test_the_recipe_for_plain_xarray_survives_a_failed_cell(tmp_path, monkeypatch):
    def fit(date):
        if date.day == 2:
            raise ValueError("as planned")
        return {"v0": 0.04, "note": "fine", "expiry": date, "smile": [0.2, 0.3]}

    monkeypatch.chdir(tmp_path)
    dates = pd.to_datetime(["2020-01-03", "2020-01-02", "2020-01-01"])
    with warnings.catch_warnings(action="ignore"):
        job = {"stages": {"fit": {"study": fit, "over": {"date": dates}}}}
        sweepfarm.run(job, "spx.zarr", workers=0, progress=False)
    page = (Path(__file__).parents[3] / "docs/store.md").read_text(encoding="utf-8")
    exec(re.search(r"```py\w*\n(.*?)```", page, re.DOTALL)[1], names := {})
    found = names["fit"].load()
    assert found.v0.fillna(0).values.tolist() == [0.04, 0, 0.04]
    assert found.note.values.tolist() == ["fine", "", "fine"]
    assert found.failure_message.values[1] == "ValueError: as planned"
    assert found.status.values.tolist() == [1, 2, 1]

"""Whatever file a purge takes, no cell reads as done without its values."""

import contextlib
import itertools
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning, open_results
from sweepfarm.farm import read_status
from sweepfarm.farm._storage.files import Folder
from sweepfarm.farm._verify import discard, verify
from sweepfarm.report import write_report
from tests.farm.killing import killed_after as killed_after

DAYS = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=3), "x": [1.0, 2.0, 3.0]})
calls = []


def first(day, k, weights):
    return {"a": day.x.sum() * k * weights.sum(), "curve": pd.Series([k, 2.0], ["up", "down"])}


def total(cells):
    return float(cells.a.sum())


JOB = {
    "data": {"days": DAYS},
    "stages": {
        "first": {
            "study": first,
            "inputs": {"day": "days"},
            "over": {"k": [2, 1]},
            "fixed": {"weights": np.ones(3)},
        },
        "total": {"study": total, "inputs": {"cells": {"from": "first", "across": ["k"]}}},
    },
}


def run(store):
    return sweepfarm.run(JOB, store, workers=0, progress=False)


def double(i):
    calls.append(1)
    return {"x": 2.0 * i, "nothing": np.nan}


def sweep(store, cells=1100, study=double):
    calls.clear()
    return sweepfarm.sweep(study, {"i": range(cells)}, store=store, workers=0, progress=False)


def test_any_one_file_may_go(store, tmp_path):
    expected = run(store)
    plain = {name: xr.open_zarr(store, group=name, consolidated=False).load() for name in expected}
    assert verify(store, repair=False).faults == []
    files = sorted(path.relative_to(store) for path in store.rglob("*") if path.is_file())
    unnoticed = set()
    for file in (each for each in files if not {"total", "date", "a"} & {*each.parts}):
        copy = shutil.copytree(store, tmp_path / "copy")
        (copy / file).unlink()
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            for name, found in open_results(copy).items():
                for output in set(found.data_vars) - {"status"}:
                    same = found[output] == expected[name][output]
                    assert (same | (found.status != 1)).all(), file
        if not verify(copy, repair=True).faults:
            unnoticed.add(file.parts[-2])
        else:
            xr.testing.assert_identical(run(copy), expected)
            assert verify(copy, repair=False).faults == [], file
            for name, each in plain.items():
                assert xr.open_zarr(copy, group=name, consolidated=False).equals(each), file
        shutil.rmtree(copy)
    assert unnoticed == {"sweepfarm", "editions", "inventory", "data"}  # No result needs those.


@pytest.mark.parametrize("lost", ["sweepfarm/stages/sweep.json", "sweepfarm"])
def test_a_stage_that_has_lost_its_record_is_named_and_not_overwritten(store, cli, contents, lost):
    sweep(store, 5)
    Folder(store).delete(lost)
    before = contents(store / "sweep")
    for read in (open_results, read_status):
        with pytest.warns(SweepfarmWarning, match="stage sweep .* has lost its record"):
            read(store)
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="--repair"):
        sweep(store, 3)
    assert contents(store / "sweep") == before
    assert (cli("verify", store).status, cli("verify", store, "--repair").status) == (1, 0)
    assert sweep(store, 3).x.values.tolist() == [0, 2, 4]


def test_a_copy_of_a_stage_and_a_killed_discard_are_no_loss(store, tmp_path, killed_after):
    sweep(store, 3)
    shutil.copytree(store / "sweep", store / "backup")
    for changes in itertools.count():
        copy = shutil.copytree(store, tmp_path / str(changes))
        with killed_after(changes) as kills:
            discard(copy, "sweep")
        assert sweep(copy, 3).x.values.tolist() == [0, 2, 4]
        assert verify(copy, repair=True).faults == []
        assert (copy / "backup/x/c/0").exists()
        if not kills:
            break
    assert changes > 3


def test_a_power_cut_may_empty_the_records_that_no_cell_needs(store):
    expected = run(store)
    records = [store / "zarr.json", *store.glob("sweepfarm/*.json"), *store.glob("*/data/*.json")]
    assert {"run", "job", "history", "days"} <= {each.stem for each in records}
    for each in records:
        each.write_bytes(b"")
    with pytest.raises(InputError, match="--repair"):
        run(store)
    for repair in (False, True):
        assert len(verify(store, repair=repair).faults) == len(records)
    assert [each.done for each in read_status(store).stages.values()] == [6, 3]
    xr.testing.assert_identical(run(store), expected)
    assert verify(store, repair=False).faults == []


@pytest.fixture
def purged(store):
    """Of two tiles, the second has lost a chunk. Gives the results as they were opened before."""
    sweep(store)
    before = open_results(store)["sweep"]
    (store / "sweep/x/c/1").unlink()
    return before


def test_no_reader_shows_a_lost_cell_as_done(purged, store, cli, tmp_path):
    with pytest.raises(InputError, match="has been deleted"):
        purged.x.compute()
    with pytest.warns(SweepfarmWarning, match="76 cells have no results"):
        found = open_results(store)["sweep"].load()
    assert found.status.values.tolist() == [1] * 1024 + [0] * 76
    np.testing.assert_array_equal(found.x, np.where(found.i < 1024, 2.0 * found.i, np.nan))
    status = read_status(store)
    assert (status.state, status.stages["sweep"].done, status.pending) == ("stopped", 1024, 76)
    ended = cli("status", store)
    assert (ended.status, "--repair" in ended.out + ended.err) == (1, True)
    with warnings.catch_warnings(action="ignore"):
        assert cli("export", store, "-o", tmp_path / "x.csv").status == 0
        write_report(store, tmp_path / "page.html")
    assert (pd.read_csv(tmp_path / "x.csv").status == "pending").sum() == 76
    assert "pending" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="has been deleted"):
        sweepfarm.rerun(store, study=double, workers=0, progress=False)


@pytest.mark.parametrize("cells", [1100, 1200, 70_000], ids=["resume", "grow", "rewrite"])
def test_a_run_is_refused_until_the_store_is_mended(purged, store, cli, contents, cells):
    before = contents(store / "sweep")
    with pytest.raises(InputError, match="--repair"):
        sweep(store, cells)
    assert contents(store / "sweep") == before
    if cells == 1200:
        assert cli("verify", store).status == 1
        assert cli("verify", store, "--repair").status == 0
        assert sweep(store, cells).x.values.tolist() == [2.0 * i for i in range(cells)]
        assert len(calls) == cells - 1024


def test_a_purge_during_a_run_is_not_baked_in(store):
    def study(i):
        if i == 3:
            (store / "sweep/value/c/0").unlink()
        return float(i)

    sweep(store, 3, study)
    with pytest.raises(InputError, match="has been deleted"):
        sweepfarm.sweep(study, {"i": range(4)}, store=store, workers=0, accept_code=True)


def test_a_later_stage_does_not_read_what_is_purged_during_the_run(store):
    def purge():
        (store / "first/a/c/0/0").unlink()
        return 0

    stages = JOB["stages"]
    job = JOB | {"stages": {"first": stages["first"], "purge": {"study": purge}, **stages}}
    with pytest.raises(InputError, match="has been deleted"):
        sweepfarm.run(job, store, workers=0, progress=False)
    assert read_status(store).stages["total"].done == 0


def late(i):
    if i == 1090:
        raise ValueError("as planned")
    return {"curve": np.ones(1 if i < 1095 else 80)} | ({"late": 1} if i > 1095 else {})


@pytest.mark.filterwarnings("ignore:.*failed:sweepfarm.SweepfarmWarning")
def test_outputs_that_came_or_grew_later_are_no_loss(store):
    sweep(store, 1050, late)
    assert (sweep(store, 1100, late).status == 1).sum() == 1099
    assert not (store / "sweep/late/c/0").exists()
    assert verify(store, repair=False).faults == []
    (store / "sweep/curve/c/1/2").unlink()
    assert read_status(store).pending == 76


def test_an_earlier_releases_store_opens_whole_and_is_guarded_from_its_next_run(store):
    sweep(store, 5)
    record = store / "sweepfarm/stages/sweep.json"
    older = {k: v for k, v in json.loads(record.read_text()).items() if k != "inventories"}
    record.write_text(json.dumps(older))
    shutil.rmtree(store / "sweep/status/inventory")
    shutil.rmtree(store / "sweep/nothing/c")  # It was all fill.
    assert (open_results(store)["sweep"].load().status == 1).all()
    verdict = verify(store, repair=False)
    assert (verdict.faults, len(verdict.remarks)) == ([], 1)
    sweep(store, 5)
    assert (calls, read_status(store).state) == ([], "done")
    (store / "sweep/x/c/0").unlink()
    assert read_status(store).pending == 5


@pytest.mark.parametrize("release", ["375ee8c", "tails-2"])
def test_released_stores_have_lost_nothing(tmp_path, release):
    archive = Path(__file__).parents[2] / f"release/stores-{release}.tar.xz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    for store in (stores := sorted(tmp_path.glob("*.zarr"))[:3]):
        assert verify(store, repair=False).faults == [], store
    assert stores


def test_a_kill_at_any_write_is_not_taken_for_a_loss(tmp_path, killed_after):
    for changes in itertools.count(10):
        with killed_after(changes) as kills:
            sweep(store := tmp_path / str(changes), 3)
        assert verify(store, repair=False).faults == [], changes
        if not kills:
            break
    assert changes > 20


def test_lost_rows_of_files_are_parsed_again(store, tmp_path):
    DAYS.to_csv(file := tmp_path / "days[1].csv", index=False)
    source = sweepfarm.farm.Files(file, lambda stream: pd.read_csv(stream, parse_dates=["date"]))
    job = JOB | {"data": {"days": source}}
    expected = sweepfarm.run(job, store, workers=0, progress=False)
    rows = [e for e in store.glob("sweepfarm/blobs/*") if not e.read_bytes().startswith(b"PK")]
    for each in rows:
        each.unlink()
    assert "Stored inputs are lost" in verify(store, repair=True).faults[0]
    assert read_status(store).state == "done"
    xr.testing.assert_identical(sweepfarm.run(job, store, workers=0, progress=False), expected)
    assert verify(store, repair=False).faults == []
    max(store.glob("sweepfarm/read/days/*")).write_bytes(b"")
    assert "ledger" in verify(store, repair=True).faults[0]
    xr.testing.assert_identical(sweepfarm.run(job, store, workers=0, progress=False), expected)

"""A user's own files, read into the store: once, wherever the workers are, and through any kill."""

import os
import re
import shutil
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm.farm import Files, read_status
from sweepfarm.farm._execution import executors, worker
from sweepfarm.farm._reading import errands
from sweepfarm.farm._sources import file as file_module, memory
from sweepfarm.farm._storage.store import Store
from tests.farm.killing import killed_after as killed_after

DAYS = pd.bdate_range("2024-01-02", periods=4)


def read(stream):
    return pd.read_csv(stream, parse_dates=["date"])


def total(rows):
    return {"total": rows.x.sum(), "count": len(rows)}


@pytest.fixture
def panel():
    rows = {"date": DAYS.repeat(4), "site": list("aabb") * 4, "x": np.arange(16) + 10}
    return pd.DataFrame(rows)


@pytest.fixture
def folder(panel, tmp_path):
    (folder := tmp_path / "files").mkdir()
    for at, (_, day) in enumerate(panel.groupby("date")):
        day.to_csv(folder / f"{at}.csv", index=False)
    return folder


@pytest.fixture
def parsed(monkeypatch):
    """The names of the files that this process has parsed."""
    names, joined = [], errands.joined

    def counting(parser, file, parts):
        names.append(os.path.basename(file.name))
        return joined(parser, file, parts)

    monkeypatch.setattr(errands, "joined", counting)
    return names


def run(folder, store, function=read, **options):
    where = {} if "client" in options else {"workers": 0}
    inputs = {"rows": Files(folder / "*.csv", function)}
    return sweepfarm.sweep(total, inputs=inputs, store=store, **where, **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("by", [None, "site"])
def test_any_split_among_files_gives_what_the_frame_gives(panel, tmp_path, seed, by):
    rng = np.random.default_rng(seed)
    panel["date"] += pd.to_timedelta(rng.permutation(16) * (seed % 2), "h")
    panel["date"] = panel.date.dt.tz_localize("Asia/Tokyo" if seed == 3 else None)
    for name, rows in panel.sample(frac=1, random_state=seed).groupby(rng.integers(0, 3, 16)):
        rows.to_parquet(tmp_path / f"{name}.parquet")
    files = Files(tmp_path / "*.parquet", pd.read_parquet, prepare=lambda e: e[e.x != 11], by=by)
    over = {"date": [DAYS[2] + pd.Timedelta("7h")]} if seed == 1 else None
    found, expected = (
        sweepfarm.sweep(
            total, over, inputs={"rows": {"from": data, "window": 2, "by": by}}, workers=0
        )
        for data in (files, panel[panel.x != 11])
    )
    xr.testing.assert_equal(found, expected)
    assert (found["count"] > 1).all()


def test_only_new_and_changed_files_are_parsed(folder, store, parsed, monkeypatch):
    monkeypatch.setattr(file_module, "_COARSEST_CLOCK", 0.0)
    last = (folder / "3.csv").rename(folder / "later")
    run(folder, store)
    last.rename(folder / "3.csv")
    (folder / "0.csv").touch()
    assert run(folder, store).total.values.tolist() == [46, 62, 78, 94]
    assert parsed == ["0.csv", "1.csv", "2.csv", "3.csv"]

    with monkeypatch.context() as patch:
        patch.setattr(file_module.File, "open", None)  # Nothing is even opened.
        run(folder, store)

    before = (changed := folder / "1.csv").stat()
    time.sleep(0.02)
    changed.write_text(changed.read_text().replace("14", "24"))
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert changed.stat().st_size == before.st_size
    with pytest.raises(sweepfarm.InputError, match="different or missing on 2024-01-03"):
        run(folder, store)
    assert read_status(store).state == "done"
    assert run(folder, store, recompute=True).total.values.tolist() == [46, 72, 78, 94]
    assert parsed[4:] == ["1.csv"]

    run(folder, store, lambda stream: read(stream).copy())
    assert len(parsed) == 9


def test_archived_files_keep_their_days_but_refused_ones_are_forgotten(folder, store, panel):
    panel[:1].assign(x=100).to_csv(folder / "more.csv", index=False)
    first = run(folder, store)
    panel[4:5].to_csv(folder / "wrong.csv", index=False)
    with pytest.raises(sweepfarm.InputError, match="different"):
        run(folder, store)
    for name in ("wrong", "more", "2"):
        (folder / f"{name}.csv").unlink()
    xr.testing.assert_identical(run(folder, store), first)
    assert first.total[0] == 146

    panel[8:12].assign(x=1).to_csv(folder / "corrected.csv", index=False)
    assert run(folder, store, recompute=True).total.values.tolist() == [146, 62, 4, 94]
    shutil.rmtree(folder)
    assert run(folder, store).total.values.tolist() == [146, 62, 4, 94]


def test_a_damaged_file_fails_only_its_days(folder, store):
    sound = (folder / "1.csv").read_text()
    (folder / "1.csv").write_text("no,dates\n1,2\n")
    with pytest.warns(sweepfarm.SweepfarmWarning, match=r"lacks what 1 file .*1\.csv"):
        assert run(folder, store).total.values.tolist() == [46, 78, 94]
    (folder / "1.csv").write_text(sound)
    (folder / "2.csv").write_text("")
    with pytest.warns(sweepfarm.SweepfarmWarning, match=r"2\.csv"):
        assert run(folder, store).total.values.tolist() == [46, 62, 78, 94]


def test_a_job_that_reads_nothing_leaves_no_store(folder, store):
    with pytest.raises(sweepfarm.InputError, match=r"0\.csv: `read` must return a DataFrame"):
        run(folder, store, lambda stream: 1)
    assert not store.exists()


def test_a_kill_at_any_write_loses_nothing(folder, tmp_path, parsed, killed_after, monkeypatch):
    monkeypatch.setattr(memory, "_PAGE_EVERY", -1.0)
    later = [(folder / f"{at}.csv").rename(folder / str(at)) for at in (2, 3)]
    run(folder, pilot := tmp_path / "pilot")
    (folder / "0.csv").unlink()
    for each in later:
        each.rename(each.with_suffix(".csv"))
    again = []
    for count in range(16):
        store = shutil.copytree(pilot, tmp_path / str(count))
        with killed_after(count) as kills:
            run(folder, store)
        parsed.clear()
        assert (run(folder, store).total.values.tolist(), kills) == ([46, 62, 78, 94], [count])
        again.append(len(parsed))
    assert (again[0], again[-1]) == (2, 0)


@pytest.mark.parametrize("held", [0, 1000])
def test_blind_workers_go_through_the_driver(folder, store, monkeypatch, capsys, held):
    run_errand = worker._run_errand

    def blind(errand):
        with monkeypatch.context() as patch:
            patch.setattr(worker, "holds_store", lambda *_: False)
            patch.setattr(file_module, "Folder", lambda path: folder_class(f"{path}.elsewhere"))
            return run_errand(errand)

    folder_class = file_module.Folder
    monkeypatch.setattr(worker, "_run_errand", blind)
    monkeypatch.setattr(file_module, "HELD_BYTES", held)
    assert run(folder, store).total.values.tolist() == [46, 62, 78, 94]
    said = capsys.readouterr().err
    assert (said.count("cannot see the files of rows"), said.count("cannot see the store")) == (
        1,
        1,
    )


def test_a_file_that_kills_its_worker_fails_alone(folder, store, monkeypatch):
    run_task = executors.run_task

    def dying(task):
        calls = getattr(getattr(task, "call", None), "args", [(), [[]]])[1][-1]
        is_fatal = any(getattr(each, "file", None) and "2.csv" in each.file.name for each in calls)
        return executors.WorkerDeath() if is_fatal else run_task(task)

    monkeypatch.setattr(executors, "run_task", dying)
    with pytest.warns(sweepfarm.SweepfarmWarning, match=r"lacks what 1 file .*2\.csv"):
        assert run(folder, store).total.values.tolist() == [46, 62, 94]


def test_it_is_the_workers_that_read(folder, store, client):
    def tagged(stream):
        return read(stream).assign(x=os.getpid())

    found = run(folder, store, tagged, client=client)
    assert set(found.total.values // 4) <= set(client.run(os.getpid).values())


@pytest.fixture
def halves(folder, store, panel):
    """The first day is in 0.csv and in more.csv, which a run has taken and which is archived."""
    panel[:1].assign(x=100).to_csv(folder / "more.csv", index=False)
    run(folder, store)
    (folder / "more.csv").unlink()


@pytest.mark.usefixtures("halves")
def test_a_renamed_file_does_not_displace_the_archived_rest_of_its_day(folder, store, capsys):
    (folder / "0.csv").rename(folder / "0-renamed.csv")
    for _ in range(2):
        assert run(folder, store).total.values.tolist() == [146, 62, 78, 94]
    said = capsys.readouterr().err
    assert ("1 file now archived" in said, "more.csv" in said, "replace" in said) == (1, 1, 0)


@pytest.mark.usefixtures("halves")
def test_replacing_archived_rows_is_said_and_can_be_undone(folder, store, panel, capsys):
    panel[:1].assign(x=1000).to_csv(folder / "late.csv", index=False)
    for _ in range(2):
        assert run(folder, store, recompute=True).total[0] == 1046
    assert len(re.findall(r"2024-01-02: .*late.csv.* replace .*more", capsys.readouterr().err)) == 1
    panel[:1].assign(x=100).to_csv(folder / "more.csv", index=False)
    assert run(folder, store, recompute=True).total[0] == 1146


def test_days_folded_into_an_old_file_are_not_doubled(folder, store, panel):
    run(folder, store)
    panel[:12].to_csv(folder / "0.csv", index=False)
    for name in "12":
        (folder / f"{name}.csv").unlink()
    for _ in range(2):
        assert run(folder, store).total.values.tolist() == [46, 62, 78, 94]


@pytest.mark.parametrize("runs_between", [False, True])
def test_a_deleted_copy_does_not_outlive_a_correction(folder, store, panel, runs_between):
    shutil.copy(folder / "0.csv", folder / "copy.csv")
    run(folder, store)
    (folder / "copy.csv").unlink()
    if runs_between:
        assert run(folder, store, recompute=True).total[0] == 46
    panel[:4].assign(x=1).to_csv(folder / "0.csv", index=False)
    assert run(folder, store, recompute=True).total.values.tolist() == [4, 62, 78, 94]


def test_an_overwritten_files_day_is_named_unless_a_copy_kept_it(folder, store, panel, capsys):
    shutil.copy(folder / "1.csv", folder / "copy.csv")
    run(folder, store)
    (folder / "copy.csv").unlink()
    run(folder, store, recompute=True)
    for at in (0, 1):
        later = panel[:1].assign(date=DAYS[-1] + pd.Timedelta(days=at + 1))
        later.to_csv(folder / f"{at}.csv", index=False)
    assert run(folder, store).total.values.tolist() == [62, 78, 94, 10, 10]
    assert re.search(r": 2024-01-02: left out, since \S*0\.csv\S* changed", capsys.readouterr().err)


def test_parsed_rows_go_when_no_ledger_needs_them(folder, store, panel):
    def blob(data):
        ledger = memory.Memory(Store(store), data)
        return store / "sweepfarm" / "blobs" / ledger.held_by(str(folder / "0.csv"))[0].blob

    run(folder, store)
    first = blob("rows")
    shutil.copytree(store / "sweepfarm/read/rows", store / "sweepfarm/read/other")
    kept = []
    for x in (1, 2):
        panel[:4].assign(x=x).to_csv(folder / "0.csv", index=False)
        assert run(folder, store, recompute=True).total[0] == 4 * x
        kept.append(blob("rows"))
    assert [each.exists() for each in (first, *kept)] == [True, False, True]


def test_a_kill_while_the_ledger_is_summed_up_loses_nothing(
    folder, tmp_path, killed_after, monkeypatch
):
    monkeypatch.setattr(memory, "_ENTRIES_A_PAGE", 5)
    run(folder, pilot := tmp_path / "pilot")
    (folder / "0.csv").unlink()
    (folder / "1.csv").rename(folder / "0-renamed.csv")
    for count in range(16):
        store = shutil.copytree(pilot, tmp_path / str(count))
        with killed_after(count):
            run(folder, store)
        assert run(folder, store).total.values.tolist() == [46, 62, 78, 94]
        assert str(folder / "1.csv") not in memory.Memory(Store(store), "rows").taken


def test_superseded_rows_go_once_no_stage_names_them(folder, tmp_path, cli):
    def packs():
        blobs = (store / "sweepfarm/blobs").iterdir()
        return {each.name for each in blobs if each.read_bytes().startswith(b"ARROW1")}

    def run_with(factor, stages):
        data = {"rows": Files(folder / "*.csv", read, prepare=lambda e: e.assign(x=e.x * factor))}
        stages = {name: {"study": total, "inputs": {"rows": "rows"}} for name in stages}
        for _ in range(2):
            sweepfarm.run({"data": data, "stages": stages}, store=store, workers=0, recompute=True)
        assert cli("verify", store).status == 0
        return packs()

    store = tmp_path / "store"
    first = run_with(1, ["a", "b"])
    both = run_with(2, ["a"])
    assert first < both
    assert cli("rerun", store, "--stage=b", "--workers=0").status == 0
    assert run_with(2, ["a", "b"]) == both - first
    assert run_with(1, ["a", "b"]) == first

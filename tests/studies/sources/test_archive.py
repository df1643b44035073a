"""Files of prices that are archived, and files of any kind whose rows are withdrawn."""

import shutil

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm._core import InputError
from sweepfarm.farm import Files
from sweepfarm.farm._execution.dispatch import Session
from sweepfarm.farm._execution.executors import InProcess
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._reading.reader import Reader
from sweepfarm.farm._reading.withdrawal import withdraw
from sweepfarm.farm._run import claimed
from sweepfarm.farm._sources.memory import Memory
from sweepfarm.farm._storage.store import Store
from sweepfarm.studies._sources.kinds import SOURCES

DAYS = pd.bdate_range("2020-01-01", "2020-04-30", name="date")
MONTHS = ["2020-01", "2020-02", "2020-03", "2020-04"]


@pytest.fixture
def closes():
    returns = 0.01 * np.random.default_rng(0).standard_normal((len(DAYS), 2))
    return pd.DataFrame(100 * np.exp(returns.cumsum(0)), DAYS, ["AAA", "BBB"]).round(2)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "prices").mkdir()
    return tmp_path / "prices"


@pytest.fixture
def read(folder, tmp_path):
    """Each history that a run would get, its notes, and the underlyings left out."""

    def read(paths=str(folder), **options):
        source = SOURCES["prices"]({"prices": paths, **options}, tmp_path)
        with claimed(tmp_path / "store") as claim:
            table = (reader := Reader(Session(InProcess(), claim, Listener())))("prices", source)
            claim.begin()
            reader.take()
        if not source.by:
            return table.data.tolist(), " ".join(table.notes), {}
        parts = {k: v.data.tolist() for k, v in zip(table.axis.values, table.parts, strict=True)}
        return parts, " ".join(table.notes), table.unread

    return read


def save(series, path):
    series.rename("close").to_csv(path)


def save_long(closes, path):
    closes.rename_axis(columns="ticker").stack().dropna().rename("close").to_csv(path)


@pytest.mark.parametrize("named", ["folder", "files"])
def test_one_history_grows_as_its_files_are_archived(closes, folder, read, named):
    for month in MONTHS:
        save(closes.AAA[month], file := folder / f"aaa_{month}.csv")
        found, notes, _ = read(str(folder if named == "folder" else file))
        assert found == closes.AAA[:month].tolist()
        assert ("discard STORE --file" in notes) == (month != MONTHS[0])
        file.unlink()
    assert read()[0] == closes.AAA.tolist()


@pytest.mark.parametrize("layout", ["long", "wide", "each"])
def test_many_histories_keep_their_archived_days_and_tickers(closes, folder, read, layout):
    closes.loc["2020-03":, "BBB"] = np.nan  # Delisted.
    for month in MONTHS:
        rows = closes.loc[month].dropna(axis=1).assign(CCC=closes.AAA * 2)
        if layout == "each":
            for name in rows:
                save(rows[name], folder / f"{name}_{month}.csv")
        else:
            (save_long if layout == "long" else pd.DataFrame.to_csv)(rows, folder / f"{month}.csv")
        found, notes, unread = read(underlying="all")
        for file in folder.iterdir():
            file.unlink()
    whole = closes.assign(CCC=closes.AAA * 2)
    assert (found, unread) == ({k: v.dropna().tolist() for k, v in whole.items()}, {})
    assert "BBB: in archived files alone" in notes.replace("'", "")


@pytest.mark.parametrize("correction", ["restated", "row removed", "renamed"])
def test_a_history_under_a_new_name_replaces_the_archived_one(closes, folder, read, correction):
    save(closes.AAA, folder / "first.csv")
    read()
    (folder / "first.csv").unlink()
    fixed = {"restated": closes.AAA / 2, "row removed": closes.AAA.drop(DAYS[9])}
    save(right := fixed.get(correction, closes.AAA), folder / "second.csv")
    found, notes, _ = read()
    assert found == right.tolist()
    assert ("replace those archived" in notes) == (correction != "renamed")
    assert read()[:2] == (found, "")


def test_overlapping_downloads_are_joined_only_if_they_agree(closes, folder, read, tmp_path):
    save_long(closes[:60], folder / "old.csv")
    read(underlying="all")
    (folder / "old.csv").unlink()
    save_long(closes[40:] / [1, 2], folder / "new.csv")
    found, _, unread = read(underlying="all")
    assert found == {"AAA": closes.AAA.tolist()}
    assert "contradicts a part" in unread["BBB"]
    withdraw(tmp_path / "store", ["old.csv"])
    assert read(underlying="all")[0]["BBB"] == (closes.BBB[40:] / 2).tolist()


def test_one_restated_history_is_not_spliced_to_its_archived_start(closes, folder, read):
    save(closes.AAA[:60], folder / "old.csv")
    read()
    (folder / "old.csv").unlink()
    save(closes.AAA[40:] / 2, folder / "new.csv")
    with pytest.raises(InputError, match=r"contradicts .* archived .*old\.csv.*--file"):
        read()


def test_a_file_of_the_months_around_an_archived_one_leaves_it(closes, folder, read):
    save(closes.AAA["2020-02"], folder / "february.csv")
    read()
    (folder / "february.csv").unlink()
    save(closes.AAA[DAYS.month != 2], folder / "others.csv")
    assert read()[0] == closes.AAA.tolist()


def test_another_tickers_history_is_not_joined_to_an_archived_one(closes, folder, read):
    save(closes.AAA[:40], folder / "aaa.csv")
    save(closes.BBB[40:], folder / "bbb.csv")
    read(str(folder / "aaa.csv"))
    read(underlying="AAA")
    (folder / "aaa.csv").unlink()
    assert read(underlying="AAA")[0] == closes.AAA[:40].tolist()
    found, notes, _ = read(str(folder / "bbb.csv"))
    assert (found, "not in this run" in notes) == (closes.BBB[40:].tolist(), True)


def test_a_deleted_file_that_could_not_be_read_is_forgotten(closes, folder, read):
    save(closes.AAA, folder / "aaa.csv")
    (folder / "bad.csv").write_text("<html>Too many requests</html>")
    assert list(read(underlying="all")[2]) == ["BAD"]
    (folder / "bad.csv").unlink()
    assert not read(underlying="all")[2]


@pytest.mark.parametrize("underlying", ["AAA", "all"])
def test_the_days_that_an_overwritten_file_loses_are_named(closes, folder, read, underlying):
    save_long(closes[:40], folder / "latest.csv")
    read(underlying=underlying)
    save_long(closes[:41], folder / "latest.csv")
    assert "left out" not in read(underlying=underlying)[1]
    save_long(closes[2:20], folder / "early.csv")
    save_long(closes[20:], folder / "latest.csv")
    whose = " of AAA, BBB" * (underlying == "all")
    notes = read(underlying=underlying)[1].replace("'", "")
    assert f"2020-01-01, 2020-01-02{whose}: left out" in notes


def test_a_days_small_return_is_not_read_in_another_unit_than_the_rest(closes, folder, read):
    percent = (100 * closes.AAA.pct_change()).rename("return")
    percent[1:-2].to_csv(folder / "earlier.csv")
    for day, value in zip(DAYS[-2:], (0.05, 0.0), strict=True):
        (folder / f"{day:%Y%m%d}.csv").write_text(f"date,return\n{day:%Y-%m-%d},{value}\n")
    with pytest.raises(InputError, match=r"few returns.*--unit returns"):
        read()
    found, notes, _ = read(units={"returns": "percent"})
    assert (found[-1] / found[-3], notes) == (pytest.approx(1.0005), "")


def test_lost_rows_are_parsed_again_or_missed_aloud(closes, folder, read, tmp_path, cli):
    for month in MONTHS:
        save(closes.AAA[month], folder / f"aaa_{month}.csv")
    read()
    (february := folder / "aaa_2020-02.csv").rename(archived := tmp_path / "archived.csv")
    for blob in Memory(Store(store := tmp_path / "store"), "prices").blobs():
        (store / "sweepfarm/blobs" / blob).unlink()
    assert [cli("verify", store, *flags)[0] for flags in ([], ["--repair"], [])] == [1, 0, 0]
    for _ in range(2):
        found, notes, _ = read()
        assert found == closes.AAA[DAYS.month != 2].tolist()
        assert ("has lost the rows of 1 file" in notes, february.name in notes) == (True, True)
    archived.rename(february)
    assert read()[:2] == (closes.AAA.tolist(), "")


def test_a_pattern_withdraws_no_more_than_it_names(closes, folder, read, tmp_path, monkeypatch):
    for name in closes:
        (folder / name).mkdir()
        save(closes[name], folder / name / "2020.csv")
    read(str(folder / "*/*.csv"), underlying="all")
    for pattern, reason in [("2020.csv", "several folders"), (f"{folder}/*.csv", "no file")]:
        with pytest.raises(InputError, match=reason):
            withdraw(tmp_path / "store", [pattern])
    monkeypatch.chdir(folder / "AAA")
    assert withdraw(tmp_path / "store", ["2020.csv"]).files == [str(folder / "AAA/2020.csv")]


def test_estimate_keeps_archived_cells_until_a_ticker_is_withdrawn(closes, folder, tmp_path, cli):
    for name in closes:
        save(closes[name][:70], folder / f"{name}_2020-01.csv")
    flags = ["--model=ewma", "--window=60", "--every=5", "--workers=0", "--underlying=all"]
    command = ["estimate", folder, *flags, "--store", store := tmp_path / "fits.zarr"]

    def done():
        return (sweepfarm.open_results(store)["fit"].status == 1).sum("date").values.tolist()

    assert not cli(*command)[0]
    before = done()
    shutil.rmtree(folder)
    folder.mkdir()
    save(closes.AAA[70:], folder / "AAA_2020-04.csv")
    assert not cli(*command)[0]
    grown = done()
    assert (grown[0] > before[0], grown[1]) == (True, before[1])
    code, said, _ = cli("discard", store, "--file", folder / "BBB_*")
    assert (code, f"{before[1]} of fit" in said, done()) == (0, True, [grown[0], 0])
    code, said, noted = cli(*command)
    assert (code, "BBB" in said + noted, done()) == (0, False, [grown[0], 0])


def dated(stream):
    return pd.read_csv(stream, parse_dates=["date"])


def total(rows):
    return {"total": rows.x.sum()}


def test_withdrawn_days_take_the_cells_that_saw_them(folder, tmp_path, cli):
    def run(paths, **options):
        inputs = {"rows": {"from": Files(paths / "*.csv", dated), "window": 2}}
        return sweepfarm.sweep(total, inputs=inputs, store=store, workers=0, **options)

    store = tmp_path / "store"
    for at, day in enumerate(DAYS[:5]):
        (folder / f"{at}.csv").write_text(f"date,x\n{day},{10**at}\n")
    run(folder)
    (folder / "2.csv").unlink()
    assert run(folder).total.values.tolist() == [11, 110, 1100, 11000]
    for wrong in ([], ["--file", "9.csv"], ["--file", "2.csv", "--stage", "total"]):
        assert cli("discard", store, *wrong)[0] == 2
    assert not cli("discard", store, "--file", "2.csv")[0]
    (stage,) = sweepfarm.open_results(store).leaves
    assert stage.status.values.tolist() == [1, 0, 0, 1]
    assert run(folder, recompute=True).total.values.tolist() == [11, 1010, 11000]

    (other := tmp_path / "other").mkdir()
    (other / "all.csv").write_text(f"date,x\n{DAYS[8]},1\n{DAYS[9]},2\n")
    assert "Still there" in str(withdraw(store, [str(folder)]))
    shutil.rmtree(folder)
    assert run(other).total.values.tolist() == [3]

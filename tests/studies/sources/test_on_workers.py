"""Quotes that are read in pieces into a store, against those that one process reads at once."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import sweepfarm
from sweepfarm import market
from sweepfarm.farm import _internal as farm
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._packed_job import pack_job, unpack_job
from sweepfarm.farm._reading import errands, parsing
from sweepfarm.farm._reading.reader import scratch_reader
from sweepfarm.farm._submit import _leaves_reading
from sweepfarm.market._read import files
from sweepfarm.market._read.blocks import columnar
from sweepfarm.studies._internal import calibration_job, library
from sweepfarm.studies._sources.kinds import SOURCES

FIT = ["--model=fast-scale", "--workers=0"]


@pytest.fixture(scope="module")
def chains():
    tables = [
        market.simulate_quotes(4 - at, seed=at, spot=50.0 * (at + 1), expiries=(28, 91), strikes=7)
        for at in range(2)
    ]
    columns = ["date", "expiry", "strike", "kind", "bid", "ask", "spot"]
    both = pd.concat(
        e[columns].assign(ticker=k) for k, e in zip(["AAA", "BBB"], tables, strict=True)
    )
    return both.sort_values("date", kind="stable", ignore_index=True).round({"bid": 4, "ask": 4})


@pytest.fixture
def quotes(chains):
    return chains[chains.ticker == "AAA"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "quotes").mkdir()
    return tmp_path / "quotes"


def by_day(quotes, folder, **options):
    for date, day in quotes.groupby("date"):
        day.to_csv(folder / f"{date:%Y-%m-%d}.csv", index=False, **options)


def write(quotes, layout, folder, monkeypatch):
    monkeypatch.setattr(files, "PART_BYTES", 2500)
    monkeypatch.setattr(columnar, "PART_ROWS", 40)
    if layout == "days":
        by_day(quotes, folder)
    elif layout == "sides":
        for (date, kind), rows in quotes.groupby(["date", "kind"]):
            rows.to_csv(folder / f"{kind}s_{date:%Y%m%d}.csv.gz", index=False)
    elif layout == "parquet":
        quotes.to_parquet(folder / "all.parquet", row_group_size=20)
    else:
        quotes.to_csv(folder / f"all.{layout}", index=False, date_format="%d/%m/%Y")


def in_pieces(entry, tmp_path):
    """Each key's days and rows, and the table's notes and details, both ways."""

    def seen(table):
        parts = getattr(table, "parts", [table])
        days = [(e.catalogue.day.tolist(), e.catalogue.identity.tolist()) for e in parts]
        details = json.loads(json.dumps(table.details))
        return days, [e._frame.to_csv() for e in parts], list(table.notes), details

    source = SOURCES[next(iter(entry))](entry, tmp_path)
    with scratch_reader(farm.Store(tmp_path / "none"), Listener()) as reader:
        return seen(reader("data", source)), seen(source())


@pytest.mark.parametrize("underlying", ["BBB", "all"])
@pytest.mark.parametrize("layout", ["days", "sides", "csv", "csv.gz", "zip", "parquet"])
def test_days_and_accounts_are_those_of_one_process(
    chains, folder, monkeypatch, layout, underlying
):
    flawed = chains.copy()
    flawed.loc[[3, 40], "strike"] = np.nan
    flawed.loc[flawed.date == flawed.date.min(), "spot"] *= 1.5
    write(flawed, layout, folder, monkeypatch)
    closes = chains.groupby(["date", "ticker"]).spot.first().rename("close").reset_index()
    closes.to_csv(spots := folder.parent / "spots.csv", index=False)
    given = {"spot": str(spots), "rate": 0.09} if layout in ("days", "parquet") else {}
    if layout == "sides":
        (paid := folder.parent / "paid.csv").write_text("ticker,ex_date,amount\nBBB,2023-02-01,1\n")
        given = {"dividends": str(paid), "exercise": "american", "rate": 0.03}
    found, expected = in_pieces({"quotes": str(folder), "underlying": underlying, **given}, folder)
    assert found == expected
    assert found[3]["warnings"]


@pytest.mark.parametrize("underlying", [None, "all"])
@pytest.mark.parametrize("as_files", [False, True])
def test_given_terms_make_a_volatility_tables_strikes(folder, underlying, as_files):
    (folder / "aaa.csv").write_text("Tenor,25,50,75\n3M,22,20,19\n1Y,22,20,19\n")
    terms = {"spot": 100, "rate": 0.05, "dividend": 0.01}
    if underlying and not as_files:
        (folder / "aaa.csv").write_text("Spot,100\n\n" + (folder / "aaa.csv").read_text())
        del terms["spot"]
    for name, value in terms.items() if as_files else ():
        (file := folder.parent / name / "aaa.csv").parent.mkdir()
        file.write_text(f"date,{name.replace('spot', 'close')}\n2021-03-12,{value}\n")
        terms[name] = str(file)
    given = {"date": "2021-03-12", "smile_axis": "put-delta", "underlying": underlying, **terms}
    found, expected = in_pieces({"quotes": str(folder), **given}, folder)
    assert found[:2] == expected[:2]
    assert "carry-assumed" not in str(found)


def test_a_new_rate_moves_a_volatility_tables_strikes_unless_it_is_archived(folder, cli):
    for day in (11, 12):
        (folder / f"2021-03-{day}.csv").write_text("Tenor,25,50,75\n3M,22,20,19\n1Y,22,20,19\n")
    flags = ["--spot=100", "--dividend=0", "--smile-axis=put-delta", "--recompute", *FIT]

    def fit(name, rate):
        ended = cli("calibrate", folder, f"--rate={rate}", "--store", folder.parent / name, *flags)
        return sweepfarm.open_results(folder.parent / name)["fit"].to_dataset(), ended.err

    fit("grown", 0.01)
    assert fit("grown", 0.05)[0].equals(fit("fresh", 0.05)[0])
    (folder / "2021-03-11.csv").unlink()
    assert "now archived" in fit("grown", 0.05)[1]
    assert "were read with other options" in fit("grown", 0.02)[1]


@pytest.mark.parametrize("underlying", ["AAA", "all"])
@pytest.mark.parametrize("spoilt", [slice(None), slice(1)])
def test_a_given_rate_stands_in_for_an_unreadable_column(quotes, folder, underlying, spoilt):
    rates = np.full(len(quotes), "0.03")
    rates[spoilt] = "ask"
    quotes.assign(rate=rates).to_csv(folder / "all.csv", index=False)
    entry = {"quotes": str(folder), "underlying": underlying, "rate": 0.03}
    found, expected = in_pieces(entry, folder)
    assert found == expected


def test_a_day_has_the_same_bits_however_it_is_split(chains, tmp_path, monkeypatch):
    days = []
    for layout in ("days", "sides", "csv"):
        (folder := tmp_path / layout).mkdir()
        write(chains, layout, folder, monkeypatch)
        days.append(in_pieces({"quotes": str(folder), "underlying": "all"}, folder)[0][0])
    assert days[0] == days[1] == days[2]


def test_the_histories_of_many_are_those_of_one_process(folder):
    days, rng = pd.bdate_range("2020-01-01", periods=300, name="date"), np.random.default_rng(0)
    returns = pd.Series(0.01 * rng.standard_normal(300), days)
    split = (100 * np.exp(returns.cumsum()) / np.repeat([1, 2], 150)).rename("close")
    split[:200].to_csv(folder / "aaa_2020.csv")
    split[190:].to_csv(folder / "aaa_2021.csv")
    returns.rename("return").to_csv(folder / "bbb.csv")
    (folder / "ccc.csv").write_bytes(b"\x1f\x8b\x08 cut")
    found, expected = in_pieces({"prices": str(folder), "underlying": "all"}, folder)
    assert found == expected
    assert ("split" in found[1][0], "CCC is left out" in str(found[2])) == (True, True)


def test_an_open_order_of_dates_is_settled_by_the_other_files(quotes, folder, cli):
    lives = quotes.assign(days=(quotes.expiry - quotes.date).dt.days).drop(columns="expiry")
    for at, shift in enumerate((0, 21)):  # 3 January, which might be 1 March; and the 24th.
        day = lives[lives.date == "2023-01-03"]
        day = day.assign(date=day.date + pd.Timedelta(days=shift))
        day.to_csv(folder / f"{'ab'[at]}.csv", index=False, date_format="%d/%m/%Y")
    with pytest.raises(sweepfarm.InputError, match="nothing shows the order"):
        market.prepare_quotes(folder)
    command = ["calibrate", folder, "--store", store := folder.parent / "s.zarr", *FIT]
    assert "are read dmy as in the rest" in cli(*command).err
    (folder / "c.csv").write_text((folder / "a.csv").read_text().replace("03/01/", "10/01/"))
    (folder / "b.csv").unlink()
    assert cli(*command).status == 0
    dates = sweepfarm.open_results(store)["fit"].date.dt.strftime("%m-%d")
    assert dates.values.tolist() == ["01-03", "01-10", "01-24"]


def test_a_damaged_file_is_named_and_its_day_waits_for_it(quotes, folder, monkeypatch, cli):
    write(quotes, "sides", folder, monkeypatch)
    sound = (damaged := folder / "puts_20230103.csv.gz").read_bytes()
    damaged.write_bytes(sound[:200])
    command = ["calibrate", folder, "--store", store := folder.parent / "s.zarr", *FIT]
    ended = cli(*command)
    assert (ended.status, "puts_20230103.csv.gz: is cut short" in ended.err) == (1, True)
    assert "lacks what 1 file would give" in ended.out.splitlines()[-1]
    assert sweepfarm.open_results(store)["fit"].date.dt.day.values.tolist() == [2, 4, 5]
    damaged.write_bytes(sound)
    ended = cli(*command)
    assert (ended.status, "fit: 1/1 cells" in ended.err) == (0, True)


def test_one_tickers_damaged_day_spares_its_other_days_and_other_tickers(chains, folder, cli):
    for (date, ticker), rows in chains.groupby(["date", "ticker"]):
        rows.drop(columns="ticker").to_csv(folder / f"{ticker}_{date:%Y-%m-%d}.csv", index=False)
    (folder / "AAA_2023-01-03.csv").write_text("")
    store = folder.parent / "s.zarr"
    assert cli("calibrate", folder, "--underlying=all", "--store", store, *FIT).status == 1
    done = sweepfarm.open_results(store)["fit"].status == 1
    assert done.values.tolist() == [[True, False, True, True], [True, True, True, False]]


def test_options_side_files_and_versions_undo_just_what_they_touch(
    quotes, folder, cli, monkeypatch
):
    by_day(quotes, folder)
    (rates := folder.parent / "rates.csv").write_text("date,rate\n2023-01-02,3.0%\n")
    command = ["calibrate", folder, "--store", folder.parent / "s.zarr", "--rate", rates, *FIT]

    def work(*flags):
        parsed.clear()
        ended = cli(*command, "--recompute", *flags)
        assert ended.status == 0
        return len(parsed), "preparing quotes" in ended.err, " cells in " in ended.err

    parsed, joined = [], errands.joined
    monkeypatch.setattr(errands, "joined", lambda *given: parsed.append(1) or joined(*given))
    assert work() == (4, True, True)
    assert work() == (0, False, False)
    (folder / "2023-01-02.csv").unlink()
    rates.write_text("date,rate\n2023-01-02,3.1%\n")
    assert work() == (0, True, True)
    assert work("--max-days=700") == (0, True, False)
    monkeypatch.setattr(parsing, "code_version", lambda: "later")
    assert work("--max-days=700") == (3, False, False)
    ended = cli(*command, "--dry-run")
    assert ("date 4" in ended.out, "another version of the reader" in ended.err) == (True, True)
    assert work("--decimal=point")[0] == 3
    assert "were read with other options" in cli(*command, "--decimal=point").err


def test_files_of_two_underlyings_are_refused(chains, folder, cli):
    for name, rows in chains.groupby("ticker"):
        rows.to_csv(folder / f"{name}.csv", index=False)
    ended = cli("calibrate", folder, "--store", store := folder.parent / "s.zarr", *FIT)
    assert (ended.status, "several underlyings" in ended.err, store.exists()) == (2, True, False)


@pytest.mark.parametrize("read_here", [True, False])
def test_a_submission_brings_its_days_or_leaves_them_to_the_driver(quotes, folder, read_here):
    by_day(quotes, folder)
    job = calibration_job({"quotes": str(folder)}, "fast-scale", {})
    checked, store = farm.check_job(job, None, library()), farm.Store(folder.parent / "s.zarr")
    assert not _leaves_reading(checked, store, None)
    assert _leaves_reading(checked, store, read_here) is not read_here
    here = farm.Placement(workers=0), Listener(), farm.Consent()
    if read_here:
        farm.run_job(checked, store.address, *here)
        for each in folder.iterdir():
            each.unlink()
    plan = checked.plan if read_here else checked.outline()
    token, packed = pack_job(plan, farm.Consent(), fail_fast=False)
    for key, content in packed.items():
        farm.Store.create(store.address).folder.write(key, content)
    driven = unpack_job(store, token, library())[0]
    assert bool(driven.sources) is not read_here
    assert farm.run_job(driven, store.address, *here).stages["fit"].done == 4


@pytest.mark.parametrize(
    ("term", "underlying", "screened"),
    [
        ("rate", "AAA", [1]),
        ("rate", "all", [2]),
        ("dividend", "all", [1]),
        ("spot", "AAA", [1]),
        ("spot", "all", [1]),
        ("dividends", "AAA", [4]),
        ("dividends", "all", [4]),
    ],
)
def test_a_changed_row_of_terms_screens_only_its_days(
    chains, folder, cli, term, underlying, screened
):
    rows = chains.groupby(["date", "ticker"], as_index=False).spot.first()
    rows = {
        "rate": rows[["date"]].drop_duplicates().assign(**{"1 mo": 3.0, "2 mo": 3.0, "3 mo": 3.0}),
        "dividend": rows[["date", "ticker"]].assign(dividend=0.01),
        "spot": rows.rename(columns={"spot": "close"}),
        "dividends": rows[:2].drop(columns="spot").assign(date="2023-02-01", amount=0.1),
    }[term]
    by_day(chains, folder)
    rows.to_csv(file := folder.parent / "terms.csv", index=False)
    flags = [folder, f"--underlying={underlying}", f"--{term}", file, "--recompute", *FIT]

    def fit(name):
        ended = cli("calibrate", *flags, "--store", store := folder.parent / name)
        counts = re.findall(r"preparing quotes: (\d+)/\d+ days in", ended.err)
        return list(map(int, counts)), sweepfarm.open_results(store)["fit"].to_dataset()

    fit("grown.zarr")
    if term != "dividends":
        rows = pd.concat([rows, rows[-1:].assign(date=pd.Timestamp("2023-01-06"))])
        rows.to_csv(file, index=False)
        assert fit("grown.zarr")[0] == []
    rows.iloc[0, -1] *= 1.001
    rows.to_csv(file, index=False)
    counts, grown = fit("grown.zarr")
    assert counts == screened
    assert grown.equals(fit("fresh.zarr")[1])

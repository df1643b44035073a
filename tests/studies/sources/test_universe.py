"""Many underlyings in one run: each must get just what it gets alone. All data is simulated."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import InputError, market, report
from sweepfarm.farm import _internal as farm
from sweepfarm.farm._packed_job import pack_job, unpack_job
from sweepfarm.market._read import delimited, files
from sweepfarm.studies._sources.kinds import SOURCES

TICKERS = ["AAPL", "C", "JPM", "LOW", "XOM"]


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    paths = 50 * np.exp(np.cumsum(0.01 * rng.standard_t(5, (330, len(TICKERS))), axis=0))
    table = pd.DataFrame(paths, pd.bdate_range("2020-01-13", periods=330, name="Date"), TICKERS)
    table.iloc[:17, 2] = np.nan
    return table.round(4)


@pytest.fixture(scope="module")
def chains():
    tables = {
        name: market.simulate_quotes(3, seed=at, spot=50.0 * (at + 1), expiries=(28, 91), strikes=7)
        for at, name in enumerate(["AAA", "BBB"])
    }
    tables["BBB"] = tables["BBB"][tables["BBB"].date > tables["BBB"].date.min()]
    columns = ["date", "expiry", "strike", "kind", "bid", "ask", "spot"]
    return pd.concat(each[columns].assign(ticker=name) for name, each in tables.items())


def load(tmp_path, kind, paths, underlying="all", **options):
    table = SOURCES[kind]({kind: str(paths), "underlying": underlying, **options}, tmp_path)()
    return table, dict(zip(table.axis.values, (part.data for part in table.parts), strict=True))


def write(wide, layout, folder):
    path = folder / "prices.csv"
    if layout == "wide":
        wide.to_csv(path)
    elif layout == "long":
        long = wide.rename_axis(columns="Ticker").stack().dropna().rename("Close")
        long.to_csv(path, date_format="%d/%m/%Y")
    elif layout == "yfinance":
        levels = pd.concat({"Close": wide, "Volume": wide * 0 + 1000}, axis=1)
        levels.rename_axis(columns=["Price", "Ticker"]).to_csv(path)
    else:
        for name in wide:
            wide[name].dropna().rename("Close").to_csv(folder / f"{name.lower()}_2020.csv.gz")
        return folder
    return path


@pytest.mark.parametrize("layout", ["wide", "long", "yfinance", "folder"])
def test_every_layout_of_prices_is_parsed_once(wide, layout, tmp_path, monkeypatch):
    path, reads, read = write(wide, layout, tmp_path), [], delimited._Body.read
    monkeypatch.setattr(delimited._Body, "read", lambda *given: reads.append(1) or read(*given))
    table, found = load(tmp_path, "prices", path)
    assert len(reads) == {"folder": len(TICKERS), "yfinance": 2}.get(layout, 1)
    assert list(found) == TICKERS
    assert not table.unread
    assert not table.details["warnings"]
    assert table.details["kept"] == wide.count().sum()
    for name, prices in found.items():
        assert prices.to_dict() == wide[name].dropna().to_dict()
    assert list(load(tmp_path, "prices", path, ["jpm", "C"])[1]) == ["C", "JPM"]
    with pytest.raises(InputError, match="--underlying all"):
        market.read_prices(path)
    others = pytest.warns(sweepfarm.SweepfarmWarning, match="another file is named after LOW")
    with others if layout == "folder" else contextlib.nullcontext():
        pd.testing.assert_series_equal(market.read_prices(path, underlying="LOW"), found["LOW"])


def test_the_order_of_dates_is_settled_by_the_whole_file(tmp_path):
    rows = [f"{day:02}/01/2020,A,{day + 100}" for day in (9, 10, 13, 14)] + ["01/02/2020,B,5", ""]
    (tmp_path / "p.csv").write_text("\n".join(["date,ticker,close", "15/01/2020,,3", *rows]))
    table, found = load(tmp_path, "prices", "p.csv")
    assert list(found["B"].index) == [pd.Timestamp("2020-02-01")]
    assert table.details["dropped"] == {"no underlying": 1}
    assert "line 2 has no underlying" in table.details["warnings"][0]


@pytest.mark.parametrize("layout", ["one file", "in parts", "a file a day", "a file each"])
def test_quotes_are_prepared_as_they_are_alone(chains, layout, tmp_path, monkeypatch):
    folder = tmp_path / "quotes"
    folder.mkdir()
    chains.to_csv(whole := tmp_path / "whole.csv", index=False)
    alone = {name: market.prepare_quotes(whole, underlying=name) for name in ("AAA", "BBB")}
    if layout == "in parts":
        monkeypatch.setattr(files, "PART_BYTES", 3000)
    for label, rows in chains.groupby("date" if layout == "a file a day" else "ticker"):
        rows.to_csv(folder / f"{str(label)[:10]}.csv", index=False)
    table, found = load(tmp_path, "quotes", folder if layout.startswith("a file") else whole)
    assert found.keys() == alone.keys()
    assert table.details["rows"] == len(chains)
    for name, quotes in found.items():
        pd.testing.assert_frame_equal(quotes, alone[name], check_exact=True)


def test_spots_and_dividends_are_matched_by_ticker(chains, tmp_path):
    chains.drop(columns="spot").to_csv(tmp_path / "q.csv", index=False)
    spots = chains.pivot_table("spot", "date", "ticker")
    spots.to_csv(tmp_path / "spots.csv")
    yields = spots.notna() * [0.01, 0.0101]
    yields.stack().rename("yield").to_csv(tmp_path / "yields.csv")
    options = {"spot": "spots.csv", "dividend": "yields.csv", "rate": 0.03}
    for name, quotes in load(tmp_path, "quotes", "q.csv", **options)[1].items():
        np.testing.assert_allclose(quotes.spot, spots[name][quotes.date], rtol=1e-12)
        np.testing.assert_allclose(quotes.dividend, yields[name].max(), rtol=1e-6)
    spots.rename(columns={"BBB": "CCC"}).to_csv(tmp_path / "spots.csv")
    assert "not for BBB" in load(tmp_path, "quotes", "q.csv", **options)[0].unread["BBB"]
    with pytest.raises(InputError, match="one number cannot be the spot"):
        load(tmp_path, "quotes", "q.csv", spot=100)


def test_estimate_gives_each_its_own_results_and_names_the_unreadable(wide, tmp_path, cli):
    (folder := tmp_path / "prices").mkdir()
    write(wide[["AAPL", "JPM"]], "folder", folder)
    (folder / "bad.csv").write_text("<html>Too many requests</html>")
    flags = ["--model", "garch", "--window", 300, "--every", 20, "--bootstrap", 3, "--workers", 0]
    many, one = tmp_path / "many.zarr", tmp_path / "one.zarr"
    code, said, _ = cli("estimate", folder, "--underlying", "all", *flags, "--store", many)
    assert code == 1
    assert "lacks 1 of 3 values of underlying, which could not be read: BAD" in said
    cli("estimate", folder / "jpm_2020.csv.gz", *flags, "--store", one)
    together, alone = sweepfarm.open_results(many), sweepfarm.open_results(one)
    for stage in ("fit", "resamples", "intervals"):
        own = alone[stage].to_dataset().load()
        assert (own.status == 1).all()
        shared = together[stage].to_dataset().sel(underlying="JPM", date=own.date, drop=True)
        xr.testing.assert_equal(shared[list(own)].load(), own)

    code, said, _ = cli("rerun", many, "--where", "underlying=JPM", "--workers", 0)
    assert not code, said
    assert not cli("export", many, "--stage", "fit", "-o", tmp_path / "fit.csv")[0]
    assert set(pd.read_csv(tmp_path / "fit.csv").underlying) == {"AAPL", "JPM"}


def test_calibrate_takes_several_names_and_reports_the_cross_section(chains, tmp_path, cli):
    chains.to_csv(path := tmp_path / "q.csv", index=False)
    flags = ["--model", "black-scholes", "--workers", 0, "--underlying", "BBB", "--store"]
    many, one = tmp_path / "many.zarr", tmp_path / "one.zarr"
    code, said, _ = cli("calibrate", path, "--underlying", "AAA", *flags, many)
    assert not code, said
    cli("calibrate", path, *flags, one)
    fits, alone = (sweepfarm.open_results(each)["fit"].to_dataset().load() for each in (many, one))
    assert fits.status.values.tolist() == [[1, 1, 1], [3, 1, 1]]
    xr.testing.assert_equal(fits.rmse.sel(underlying="BBB", drop=True)[1:], alone.rmse)

    median = report.plot_cross_section(many, "rmse").lines[0].get_ydata()
    np.testing.assert_allclose(median, 100 * fits.rmse.median("underlying"))
    assert list(report.tidy(many, where={"underlying": "BBB"}).status) == ["done", "done"]
    page = report.write_report(many, tmp_path / "page.html").read_text()
    worst = fits.rmse.max("date").idxmax().item()
    assert f"{worst}, which has the worst fit" in page
    assert "By underlying" in page
    assert "The worst fits" in page
    assert "not be drawn" not in page


def test_price_histories_are_matched_by_ticker(chains, wide, tmp_path, cli):
    chains.to_csv(quotes := tmp_path / "q.csv", index=False)
    histories = wide[["C", "XOM"]].set_axis(["BBB", "AAA"], axis=1)
    histories.index = pd.bdate_range(end=chains.date.max(), periods=len(wide), name="Date")
    histories.to_csv(tmp_path / "both.csv")
    histories.BBB.to_csv(tmp_path / "one.csv")
    found = []
    for name, prices in (("all", "both"), ("BBB", "one")):
        flags = ["--prices", tmp_path / f"{prices}.csv", "--store", tmp_path / prices]
        cli(
            "calibrate",
            quotes,
            "--underlying",
            name,
            "--model",
            "fast-scale",
            "--workers",
            0,
            *flags,
        )
        found.append(sweepfarm.open_results(tmp_path / prices)["fit"]["sigma_bar"].to_series())
    assert found[0]["BBB"].dropna().to_dict() == found[1].to_dict()
    assert found[0]["AAA"].iloc[-1] != found[1].iloc[-1]


def test_a_submitted_job_keeps_its_underlyings(wide, tmp_path):
    from sweepfarm.studies._internal import estimate_job, library

    data = {"prices": str(write(wide, "wide", tmp_path)), "underlying": ["C", "JPM", "NONE"]}
    plan = farm.check_job(estimate_job(data, "garch", {}, {}), None, library()).plan
    store = farm.Store.create(tmp_path / "s.zarr")
    token, packed = pack_job(plan, farm.Consent(), fail_fast=False)
    for key, content in packed.items():
        store.folder.write(key, content)
    table = unpack_job(store, token, library())[0].plan.tables["prices"]
    assert list(table.unread) == ["NONE"]
    assert list(table.axis.values) == ["C", "JPM"]
    assert table.parts[1].data.to_dict() == wide.JPM.dropna().to_dict()

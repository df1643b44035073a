"""Tickers that look like fields, numbers, years or missing values keep their own rows."""

import numpy as np
import pandas as pd
import pytest

from sweepfarm import market
from sweepfarm.studies._sources.kinds import SOURCES

DAYS = pd.bdate_range("2020-01-13", periods=40, name="Date")


def closes(*names):
    steps = 0.01 * np.random.default_rng(0).standard_normal((len(DAYS), len(names)))
    levels = 30 * np.arange(1, len(names) + 1)
    return pd.DataFrame(levels * np.exp(steps.cumsum(axis=0)), DAYS, list(names)).round(3)


def load(folder, path, kind="prices", **options):
    table = SOURCES[kind]({kind: path, "underlying": "all", **options}, folder)()
    return table, dict(zip(table.axis.values, (part.data for part in table.parts), strict=True))


def check(folder, path, truth):
    table, found = load(folder, path)
    assert not table.unread
    assert not table.details["warnings"]
    assert {name: each.to_dict() for name, each in found.items()} == truth.to_dict()


@pytest.mark.parametrize(
    "names",
    ["JPM C", "T C P R S", "AAPL NAV MSFT", "AAPL LAST VOL PX RET", "0700 5 9988", "NA 7203 A1"],
)
@pytest.mark.parametrize("layout", ["wide", "two levels", "long"])
def test_odd_tickers_keep_their_own_prices(names, layout, tmp_path):
    truth = closes(*names.split()).rename_axis(columns="Ticker")
    tables = {
        "wide": truth,
        "two levels": pd.concat({"Close": truth, "Volume": truth * 0}, axis=1, names=["Price"]),
        "long": truth.stack().rename("Close"),
    }
    tables[layout].to_csv(tmp_path / "p.csv")
    check(tmp_path, "p.csv", truth)
    for name in truth:
        alone = market.read_prices(tmp_path / "p.csv", underlying=name)
        assert alone.to_dict() == truth[name].to_dict()


@pytest.mark.parametrize("header", ["{0}.{1}", "{1}_{0}"])
def test_headers_that_join_ticker_and_field(header, tmp_path):
    truth, scales = closes("AAPL", "BRK.B"), {"Close": 1.1, "Adj Close": 1, "Volume": 1000}
    columns = {
        header.format(n, field): truth[n] * by for n in truth for field, by in scales.items()
    }
    pd.DataFrame(columns).to_csv(tmp_path / "p.csv")
    check(tmp_path, "p.csv", truth)


@pytest.mark.parametrize("path", ["{}.csv", "{}/prices.csv", "ticker={}/year=2020/0.csv"])
def test_files_are_named_by_their_paths(path, tmp_path):
    truth = closes("1101", "2002", "2015")
    for name in truth:
        (file := tmp_path / path.format(name)).parent.mkdir(exist_ok=True, parents=True)
        pd.DataFrame({"LAST": truth[name], "XYZ": 5}).to_csv(file)
    check(tmp_path, path.format("*"), truth)


def test_yfinance_names_its_one_ticker(tmp_path):
    truth = closes("MSFT")
    levels = pd.concat({"Close": truth, "Volume": truth * 0}, axis=1, names=["Price", "Ticker"])
    levels.to_csv(tmp_path / "download.csv")
    check(tmp_path, "download.csv", truth)
    other = market.read_prices(tmp_path / "download.csv", underlying="AAPL")
    assert "names the ticker MSFT, and not AAPL" in other.attrs["report"]["notes"][0]


def test_a_few_missing_tickers_are_no_underlying(tmp_path):
    truth = closes("Close")
    truth.assign(ticker=["NA", *["AAPL"] * (len(DAYS) - 1)]).to_csv(tmp_path / "p.csv")
    check(tmp_path, "p.csv", truth.set_axis(["AAPL"], axis=1))


def test_a_lone_bid_is_not_averaged_into_the_price():
    table = closes("Mine", "Bid")
    assert market.read_prices(table).to_dict() == table.Mine.to_dict()


def test_one_tickers_dividends_do_not_serve_another(tmp_path):
    quotes = market.simulate_quotes(2, seed=0, expiries=(28, 91), strikes=7)
    both = pd.concat([quotes.assign(underlying=name) for name in ("NA", "BBB")])
    both.to_csv(tmp_path / "q.csv", index=False)
    pd.DataFrame({"date": quotes.date.unique(), "NA": 0.01}).to_csv(tmp_path / "d.csv", index=False)
    table, found = load(tmp_path, "q.csv", "quotes", dividend="d.csv", rate=0.03)
    assert "given for NA, but not for BBB" in table.unread["BBB"]
    np.testing.assert_allclose(found["NA"].dividend, 0.01, rtol=1e-6)

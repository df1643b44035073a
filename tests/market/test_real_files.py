"""Vendors' files, with counts that were taken from their lines."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import prepare_quotes, read_prices, read_quotes


@pytest.fixture(scope="module")
def data(shared):
    return shared / "data"


@pytest.mark.parametrize(
    ("name", "rows", "first", "price"),
    [
        ("prices/petr4-5min.csv.gz", 64_724, "2017-12-21 10:00", 14.41),
        ("prices/petr4-daily.csv", 1_385, "2015-07-01", 11.44),
        ("prices/spy-30min.csv.gz", 15_860, "2021-03-10 04:30", 376.332816),
        ("prices/us500-hourly.csv.gz", 53_257, "2013-05-23", 1656.772),
        ("prices/sp500-daily.csv.gz", 23_104, "1927-12-30", 17.66),
        ("prices/emini-ticks.csv.gz", 500_000, "2013-09-01 17:00:00.083", 1640.25),
        ("layouts/metatrader-bars.csv.gz", 44_006, "2022-02-21", 1.13206),
        ("layouts/investing-history.csv", 3_647, "2006-01-04", 1273.46),
        ("layouts/yfinance-history.csv.gz", 7_463, "1996-01-04", 617.7),
        ("layouts/dukascopy-ticks.csv.gz", 10_235, "2023-09-04 01:00:05.962", 4515.9225),
    ],
)
def test_price_histories(data, name, rows, first, price):
    prices = read_prices(data / name)
    assert (len(prices), prices.index[0]) == (rows, pd.Timestamp(first))
    assert prices.iloc[0] == pytest.approx(price)
    assert prices.index.is_monotonic_increasing


@pytest.mark.parametrize(
    ("name", "options", "rows", "date", "expiry"),
    [
        ("cboe-download-2011.csv", {}, 2 * 960, "2011-01-24", "2011-01-28"),
        ("nse-bhavcopy.csv.gz", {}, 1511 - 3, "2026-01-06", "2026-01-06"),
        ("yfinance-chain.csv.gz", {"date": "2026-01-30"}, 17_107, "2026-01-30", "2026-02-02"),
        ("barchart-chain.csv", {"expiry": "2021-07-16"}, 584, "2021-06-15", "2021-07-16"),
        ("option-chain-ED-*", {"date": "2026-07-31"}, 2 * 93, "2026-07-31", "2026-08-04"),
        ("deribit-*", {"underlying": "ETH"}, 2_164, "2026-07-04", "2026-07-05"),
    ],
)
def test_chains_ask_for_what_they_lack_and_nothing_else(data, name, options, rows, date, expiry):
    path = data / "layouts" / name
    for option in options:
        with pytest.raises(InputError, match=f"--{option} ") as caught:
            read_quotes(path)
        assert str(caught.value).count("(--") == 1
    quotes = read_quotes(path, **options)
    assert (len(quotes), str(quotes.date.min())[:10]) == (rows, date)
    assert str(quotes.expiry.min())[:10] == expiry
    rate = {"rate": 0.055, "min_days": 1} if "ED" in name else {}
    assert 0.05 < prepare_quotes(quotes, **rate).implied_vol.median() < 0.7


def test_the_files_own_volatilities_contradict_a_wrong_date(data):
    with pytest.warns(SweepfarmWarning, match="as if lives were 0.59"):
        prepare_quotes(data / "layouts/option-chain-ED-*", date="2026-07-28", rate=0.055)


def test_the_after_hours_file_has_almost_no_live_quotes(data):
    with pytest.warns(SweepfarmWarning, match="almost no live quotes: 758 of 19,156"):
        quotes = read_quotes(data / "layouts/cboe-download-2022.csv.gz")
    assert (len(quotes), set(quotes.spot)) == (2 * 9_578, {3990.5601})


def test_deribit_volatilities_match_the_exchanges_own(data):
    path = data / "layouts/deribit-2026-07-05.csv.gz"
    ours = prepare_quotes(path, underlying="BTC", columns={"price": "mark_price"})
    theirs = pd.read_csv(path, parse_dates=["expiry"]).query("underlying == 'BTC'")
    both = ours.merge(theirs.rename(columns={"type": "kind"}), on=["expiry", "strike", "kind"])
    assert len(both) > 150
    assert_allclose(both.implied_vol, both.mark_iv / 100, atol=1e-3)


def test_cotahist(data):
    path = data / "layouts/COTAHIST_D04012016.TXT"
    with pytest.raises(InputError, match=r"ABEV3, BBAS3.*--underlying"):
        read_quotes(path)
    with pytest.warns(SweepfarmWarning, match="504 records but its trailer counts 1745"):
        quotes = read_quotes(path, underlying="BBAS3")
    assert (len(quotes), set(quotes.spot)) == (67, {14.24})
    assert quotes.attrs["report"]["dropped"] == {"another underlying": 257, "not an option": 180}


def test_spx_2019(data):
    folder = data / "options/spx-2019"
    quotes = prepare_quotes(folder)
    report = quotes.attrs["report"]
    assert (quotes.date.nunique(), len(report["days"]), report["rows"]) == (56, 58, 809_782)
    assert report["rows"] == len(quotes) + sum(report["dropped"].values())
    assert (report["doubts"], set(quotes.doubts)) == ({}, {""})
    assert report["notes"][0].startswith("2019-05-27, 2019-07-04: left out")
    assert quotes.groupby(["date", "expiry"]).series.nunique().max() == 1
    assert quotes.rate[quotes.tau > 0.25].between(0.015, 0.03).all()
    alone = prepare_quotes(folder / "SPX_20190425.csv.gz")
    assert len(alone) == 2_594
    pd.testing.assert_frame_equal(alone, quotes.head(2_594), check_exact=True)


def test_spx_closes(data):
    with pytest.warns(SweepfarmWarning, match="put-call parity"):
        quotes = prepare_quotes(data / "options/spx-2011-2013-closes.csv.gz")
    assert (quotes.date.nunique(), quotes.attrs["report"]["rows"]) == (659, 84_502)
    # On wild days the index closed well away from where the options last traded.
    ((code, days),) = quotes.attrs["report"]["doubts"].items()
    assert (code, len(days), days[0]) == ("forward-off-parity", 9, "2011-08-08")
    # The index rose 4% in that day's last hour.
    assert set(quotes.date[quotes.forward_source != "given"]) == {pd.Timestamp("2011-10-04")}
    assert (quotes.expiry.dt.day_of_week < 5).all()


def test_treasury_yields_as_the_rate(data):
    day, curve = data / "options/spx-2019/SPX_20190425.csv.gz", data / "prices/treasury-yields.csv"
    quotes = prepare_quotes(day, rate=curve)
    assert quotes.rate.between(0.023, 0.025).all()
    assert_allclose(quotes.forward.unique(), prepare_quotes(day).forward.unique(), atol=0.5)

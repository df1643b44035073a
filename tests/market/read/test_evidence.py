"""What a file states twice is compared: the stronger is followed, or else doubted or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import prepare_quotes, read_quotes
from sweepfarm.market._read import files
from tests.market.read.truth import DATE, KEYS, RATE, SPOT, YIELD, assert_right, market, outcomes

Q = market()
PLAIN = Q[[*KEYS, "bid", "ask"]]
CALLS = Q.kind == "call"
OTHER_KIND = Q.kind.map({"call": "put", "put": "call"})
SESSIONS = np.busday_count(Q.date.to_numpy("M8[D]"), Q.expiry.to_numpy("M8[D]"))
BY_SYMBOL = Q[["date", "symbol", "bid", "ask"]]
UNDATED = PLAIN.drop(columns="date")
TERMS = {"spot": SPOT, "rate": RATE, "dividend": YIELD}
IN_VOL = PLAIN.assign(bid=Q.vol - 0.002, ask=Q.vol + 0.002, **TERMS)


@pytest.fixture
def saved(write):
    return lambda frame, name="data.csv": write(frame.to_csv(index=False), name)


def test_a_file_that_says_everything_twice_agrees_with_itself(saved):
    frame = PLAIN.assign(symbol=Q.symbol, dte=Q.days, iv=Q.vol, lastTradeDate=DATE, spot=SPOT)
    report = assert_right(saved(frame, "RUT_20240312.csv"), Q)
    for fact in ("date", "expiry", "kind", "strike", "bid", "price", "strike unit", "price unit"):
        assert outcomes(report, fact) == {"agreed"}


FOLLOWED = {
    "trading days beside symbols": ("expiry", BY_SYMBOL.assign(maturity=SESSIONS)),
    "trading years beside symbols": ("expiry", BY_SYMBOL.assign(T=SESSIONS / 252)),
    "an expiry that the symbols and days outvote": (
        "expiry",
        PLAIN.assign(symbol=Q.symbol, dte=Q.days, expiry=Q.expiry + pd.Timedelta(days=28)),
    ),
    "symbols of which some have expired": (
        "expiry",
        PLAIN.assign(symbol=Q.symbol.str.replace("2404", "2402").str.replace("2406", "2405")),
    ),
    "kinds that the symbols outvote": ("kind", PLAIN.assign(symbol=Q.symbol, kind=OTHER_KIND)),
    "kinds that the slope outvotes": ("kind", PLAIN.assign(kind=OTHER_KIND)),
    "codes": ("kind", PLAIN.assign(kind=np.where(CALLS, 2, 1))),
    "codes against custom": ("kind", PLAIN.assign(kind=np.where(CALLS, -1, 1))),
    "kinds from delta": ("kind", PLAIN.drop(columns="kind").assign(delta=Q.delta)),
    "expiries called dates": ("expiry", UNDATED.rename(columns={"expiry": "Date"}).assign(T=Q.tau)),
    "an empty column of dates": (
        "date",
        UNDATED.assign(tradeDate="", tradeTimeMs="2024-03-08 15:00", quoteTimeMs=f"{DATE} 16:00"),
    ),
    "forwards by their letter": ("forward", PLAIN.assign(F=Q.forward)),
    "bids for asks": ("bid", PLAIN.assign(bid=Q.ask, ask=Q.bid)),
    "cents by the spot": ("strike unit", PLAIN.assign(strike=100 * Q.strike, spot=SPOT)),
    "cents by parity": ("strike unit", PLAIN.assign(strike=100 * Q.strike)),
    "the spot in cents too": ("strike unit", PLAIN.assign(strike=100 * Q.strike, spot=100 * SPOT)),
    "volatilities for premiums": ("price", IN_VOL),
    "percentages for premiums": (
        "price",
        IN_VOL.assign(bid=100 * IN_VOL.bid, ask=100 * IN_VOL.ask),
    ),
    "a stamp of the night after": (
        "date",
        UNDATED.assign(timestamp="2024-03-13 03:17", lastTradeDate=f"{DATE} 15:00"),
    ),
}


@pytest.mark.parametrize("case", FOLLOWED)
def test_the_stronger_evidence_is_followed_and_told(saved, case):
    fact, frame = FOLLOWED[case]
    report = assert_right(saved(frame), Q)
    assert "followed" in outcomes(report, fact)
    assert report["notes"]


def test_the_days_left_outweigh_the_day_of_saving(saved):
    assert_right(saved(UNDATED.assign(dte=Q.days), "saved_2024-03-20.csv"), Q)


def test_a_name_gives_the_kind_only_if_the_slope_agrees(saved):
    calls = PLAIN[CALLS].drop(columns="kind")
    assert set(read_quotes(saved(calls, "rut_calls.csv")).kind) == {"call"}
    with pytest.raises(InputError, match=r"as calls' do.*--kind call"):
        read_quotes(saved(calls, "rut_puts.csv"))


@pytest.mark.parametrize("kind", ["call", "put"])
def test_the_slope_alone_gives_the_kind_only_if_there_is_one(saved, kind):
    frame = PLAIN.drop(columns="kind")
    assert set(read_quotes(saved(frame[Q.kind == kind])).kind) == {kind}
    far = Q.strike == (900 if kind == "call" else 1100)
    for mixed in ((Q.kind == kind) ^ far, (Q.kind == kind) | far):
        with pytest.raises(InputError, match="does not say which rows are calls"):
            read_quotes(saved(frame[mixed]))


@pytest.mark.parametrize("name", ["{}1Price", "{}_price_1", "{}1"])
def test_the_top_of_an_order_book_is_the_quote(saved, name):
    book = {
        name.format(side).replace("1", str(level)): Q[side] + sign * (level - 1)
        for level in (2, 10, 1)
        for side, sign in (("bid", -1), ("ask", 1))
    }
    assert_allclose(read_quotes(saved(Q[KEYS].assign(last=Q.price, **book))).bid, Q.bid)


def test_a_date_is_found_in_a_name_or_among_another_tables_rows(saved, write):
    assert set(read_quotes(saved(UNDATED, "rut_13_03_2024.csv")).date.dt.day) == {13}
    above = f"Name,Bid,Ask,,\nRUT,999,1001,,\nRVX,20,21,Valuation date:,{DATE}\n\n"
    with pytest.warns(SweepfarmWarning, match="2 rows were dropped"):
        assert_right(write(above + UNDATED.to_csv(index=False)), Q)


def test_a_title_names_the_expiry_as_a_column_would_and_outweighs_a_count(write):
    rows = PLAIN.drop(columns="expiry").assign(maturity=SESSIONS)[Q.days > 150]
    assert_right(write(f"exdate: 20.09.2024\n{rows.to_csv(index=False)}"), Q[Q.days > 150])


def test_the_underlyings_price_is_not_taken_for_a_flat_smile(saved):
    quotes = market(spot=40.0)
    path = saved(quotes[KEYS].assign(Price=40.0, Premium=quotes.price))
    with pytest.raises(InputError, match=r"'Price' is the same at every strike.*--column price="):
        read_quotes(path)
    assert_right(path, quotes, columns={"price": "Premium"})


def test_a_given_date_is_doubted_against_a_title(write):
    path = write(f"As of {DATE}\n{UNDATED.to_csv(index=False)}")
    with pytest.warns(SweepfarmWarning, match=f"as given, but .* it is {DATE}"):
        assert set(read_quotes(path, date="2024-03-11").date) == {pd.Timestamp("2024-03-11")}


def cboe_download(write, saved_on):
    calls, puts = (Q[Q.kind == kind].reset_index() for kind in ("call", "put"))
    rows = [
        f"{c.expiry:%a %b %d %Y},{c.symbol},0,0,{c.bid},{c.ask},{c.strike},"
        f"{p.symbol},0,0,{p.bid},{p.ask}"
        for c, p in zip(calls.itertuples(), puts.itertuples(), strict=True)
    ]
    sides = "Last Sale,Net,Bid,Ask"
    header = f"Expiration Date,Calls,{sides},Strike,Puts,{sides}"
    return write("\n".join([f"INDEX,Last: {SPOT}", f'"Date: {saved_on}"', header, *rows]))


@pytest.mark.parametrize(
    ("saved_on", "session"),
    [
        ("March 9, 2024 at 8:09 PM EST", "2024-03-08"),
        ("March 10, 2024 at 8:09 PM EST", "2024-03-08"),
        ("February 19, 2024 at 8:09 PM EST", "2024-02-16"),  # Washington's Birthday.
    ],
)
def test_a_download_of_a_closed_day_is_sound_with_the_last_sessions_date(write, saved_on, session):
    path = cboe_download(write, saved_on)
    with pytest.warns(SweepfarmWarning, match="last session's quotes.*--date YYYY-MM-DD"):
        assert prepare_quotes(path).empty
    assert outcomes(read_quotes(path, date=session).attrs["report"], "date") == {"agreed"}
    with pytest.warns(SweepfarmWarning, match="the date is as given, but"):
        read_quotes(path, date=pd.Timestamp(session).date() - pd.Timedelta(days=1))


def test_a_spot_in_the_title_is_not_said_to_be_missing(write):
    with pytest.raises(InputError, match=r"has no quote date. Give .*--date YYYY-MM-DD\)\.$"):
        read_quotes(cboe_download(write, "9 марта 2024 г."))


def test_the_account_of_a_file_of_rates_is_kept(saved, write):
    rates = write(f"date,rate\n{DATE},3\n", "rates.csv")
    assert "1 of 1 rows kept" in str(assert_right(saved(PLAIN), Q, rate=rates)["notes"])


def test_premiums_in_coin_show_at_the_money_and_a_wing_alone_shows_nothing(saved):
    outside = Q[(Q.strike > Q.forward) == CALLS]
    frame = outside[[*KEYS, "spot"]].assign(price=outside.price / SPOT, rate=RATE, dividend=YIELD)
    assert_right(saved(frame), outside)
    wing = Q[KEYS][~CALLS][:4].assign(price=[0.27, 0.28, 0.28, 0.29], spot=1100)
    assert list(read_quotes(saved(wing)).price) == list(wing.price)


def test_another_index_is_not_the_spot(saved):
    assert "spot" not in read_quotes(saved(PLAIN[CALLS].assign(vix_index=11.0)))


LAST_TRADES = pd.Timestamp(DATE) - pd.to_timedelta(np.where(Q.index % 9, 0, Q.index // 9), "D")
DOUBTED = {
    "symbols against the column": (
        "expiry",
        PLAIN.assign(symbol=Q.symbol, expiry=Q.expiry + pd.Timedelta(days=28)),
        {},
    ),
    "days in no unit": ("expiry", PLAIN.assign(dte=2 * Q.days), {}),
    "days from another date": ("date", PLAIN.assign(dte=Q.days + 20), {}),
    "trading days alone": ("expiry", PLAIN.drop(columns="expiry").assign(days=SESSIONS), {}),
    "trades after the quotes": ("date", PLAIN.assign(lastTradeDate="2024-03-20"), {}),
    "days of last trades": ("date", PLAIN.assign(date=LAST_TRADES), {}),
    "a mixture of kinds": ("kind", PLAIN.assign(kind=Q.kind.where(Q.days > 40, OTHER_KIND)), {}),
    "given date": ("date", PLAIN, {"date": "2024-03-11"}),
    "given expiry": ("expiry", PLAIN[:18], {"expiry": "2024-05-17"}),
    "given kind": ("kind", PLAIN[CALLS].drop(columns="kind"), {"kind": "put"}),
    "given codes": (
        "kind",
        PLAIN.assign(kind=np.where(CALLS, 1, 2)),
        {"kind_codes": {1: "put", 2: "call"}},
    ),
    "given count": ("expiry", BY_SYMBOL.assign(n=SESSIONS), {"columns": {"days": "n"}}),
    "given strike unit": ("unit", PLAIN.assign(spot=SPOT), {"units": {"strike": "cents"}}),
    "given price unit": ("unit", IN_VOL, {"units": {"price": "plain"}}),
}


@pytest.mark.parametrize("case", DOUBTED)
def test_an_open_contradiction_is_a_doubt(saved, case):
    fact, frame, options = DOUBTED[case]
    with pytest.warns(SweepfarmWarning):
        quotes = read_quotes(saved(frame), **options)
    assert quotes.reading_doubts.str.contains(f"{fact}-contradicted: ").any()


@pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
def test_what_is_given_is_obeyed(saved):
    def read(case):
        return read_quotes(saved(DOUBTED[case][1]), **DOUBTED[case][2])

    assert set(read("given date").date) == {pd.Timestamp("2024-03-11")}
    assert set(read("given expiry").expiry) == {pd.Timestamp("2024-05-17")}
    assert set(read("given kind").kind) == {"put"}
    assert list(read("given codes").kind) == list(OTHER_KIND)
    assert list(read("given strike unit").strike) == list(Q.strike / 100)
    assert_allclose(read("given price unit").price, Q.vol)


def test_a_doubt_stays_with_its_day(saved):
    quotes = market(["2024-03-11", DATE])
    frame = quotes[PLAIN.columns].assign(dte=quotes.days * np.where(quotes.date == DATE, 2, 1))
    with pytest.warns(SweepfarmWarning, match="'dte' is not the time"):
        prepared = prepare_quotes(saved(frame))
    assert prepared.attrs["report"]["doubts"] == {"expiry-contradicted": [DATE]}
    assert list(prepared.doubts != "") == list(prepared.date == DATE)


def test_codes_that_the_prices_do_not_explain_are_asked(saved):
    at_the_money = Q[Q.strike == SPOT]
    path = saved(at_the_money[PLAIN.columns].assign(kind=["A", "B"] * 3))
    with pytest.raises(InputError, match="--kind-code A=call"):
        read_quotes(path)
    assert list(read_quotes(path, kind_codes={"a": "call", "B": "Put"}).kind) == ["call", "put"] * 3


def test_counts_in_a_given_unit(saved):
    frame = PLAIN.drop(columns="expiry")
    trading = read_quotes(saved(frame.assign(days=SESSIONS)), units={"days": "trading"})
    assert list(trading.expiry) == list(Q.expiry)
    assert_allclose(trading.tau, SESSIONS / 252)
    months = saved(frame.assign(maturity=np.repeat([1, 6, 18], 18)))
    with pytest.raises(InputError, match="or months"):
        read_quotes(months)
    assert set(read_quotes(months, units={"tau": "months"}).tau) == {1 / 12, 0.5, 1.5}


def test_bid_and_ask_volatilities_become_a_spread_in_price(saved):
    frame = IN_VOL[CALLS].drop(columns="kind").rename(columns={"bid": "Bid IV", "ask": "Ask IV"})
    ours, premiums = prepare_quotes(saved(frame)), prepare_quotes(PLAIN.assign(**TERMS))
    assert_allclose(ours.price, premiums.price, rtol=1e-9)
    assert ((ours.bid < ours.price) & (ours.price < ours.ask)).all()


@pytest.mark.parametrize("turned", [{}, {"kind": "other"}, {"bid": "ask", "ask": "bid"}])
def test_a_day_is_the_same_however_it_is_cut(saved, monkeypatch, turned):
    quotes = market(pd.bdate_range(DATE, periods=5))
    quotes["other"] = np.tile(OTHER_KIND, 5)
    frame = quotes[[*PLAIN.columns, "days"]].assign(**{n: quotes[of] for n, of in turned.items()})
    whole = prepare_quotes(saved(frame))
    cuts = [saved(frame[:56], "a.csv"), saved(frame[56:161], "b.csv"), saved(frame[161:], "c.csv")]
    pd.testing.assert_frame_equal(prepare_quotes(cuts), whole, check_exact=True)
    monkeypatch.setattr(files, "PART_BYTES", 4100)
    pd.testing.assert_frame_equal(prepare_quotes(saved(frame)), whole, check_exact=True)

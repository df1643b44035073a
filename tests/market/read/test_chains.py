"""Layouts of option chains, on small simulated tables."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import prepare_quotes, read_prices, read_quotes
from sweepfarm.market._read import files

KEYS = ["date", "expiry", "strike", "kind"]


@pytest.fixture
def read(write):
    def read(frame, name="data.csv", above="", **options):
        return read_quotes(write(above + frame.to_csv(index=False), name), **options)

    return read


def assert_same(quotes, expected):
    quotes = quotes.sort_values(KEYS, ignore_index=True)
    assert quotes[KEYS].to_numpy().tolist() == expected[KEYS].to_numpy().tolist()
    assert_allclose(quotes.price, expected.price, rtol=1e-12)


def spelled(quotes, template):
    rows = quotes.itertuples()
    return [template(row.expiry, row.kind[0].upper(), int(row.strike)) for row in rows]


def sides(quotes):
    return (quotes[quotes.kind == kind].reset_index(drop=True) for kind in ("call", "put"))


def layout(quotes):
    return quotes.attrs["report"]["files"][0]["layout"]


@pytest.mark.parametrize(
    "template",
    [
        lambda e, side, k: f"SPXW{e:%y%m%d}{side}{k * 1000:08}",
        lambda e, side, k: f"SPXW  {e:%y%m%d}{side}{k * 1000:08}",
        lambda e, side, k: f"O:SPXW{e:%y%m%d}{side}{k * 1000:08}",
        lambda e, side, k: f"SPXW {e:%y%m%d}{side}{k * 1000}",
        lambda e, side, k: f".SPXW{e:%y%m%d}{side}{k}",
        lambda e, side, k: f"(SPXW{e:%y%d}{chr(e.month + (64 if side == 'C' else 76))}{k}-E)",
        lambda e, side, k: f"SPXW-{e:%d%b%y}-{k}-{side}".upper(),
    ],
)
def test_the_contract_comes_from_its_symbol(chain, read, template):
    quotes = chain()
    result = read(quotes[["date", "bid", "ask"]].assign(symbol=spelled(quotes, template)))
    assert_same(result, quotes)
    assert set(zip(result.underlying, result.settlement, strict=True)) == {("SPX", "evening")}


@pytest.mark.parametrize("stray", ["", "7", "12345678", "SPX190426X02900000", "SPXé1234567"])
def test_a_cell_that_is_no_symbol_is_counted_among_those_that_are(read, stray):
    symbols = [f"SPXW190621C0{strike}000" for strike in range(2800, 2850, 10)]
    frame = pd.DataFrame({"date": "2019-04-25", "symbol": [*symbols, stray]})
    result = read(frame.assign(price=[150, 142, 134, 126, 119, 1]))
    assert list(result.strike) == [2800, 2810, 2820, 2830, 2840]
    assert result.attrs["report"]["dropped"] == {"not an option": 1}


@pytest.mark.parametrize(
    "header",
    [
        "Call Bid,Call Ask,Strike,Put Bid,Put Ask",
        "bid_c,ask_c,strike,bid_p,ask_p",
        "callbid,callask,strike,PutBid,PutAsk",
        "Bid,Ask,Strike,Bid,Ask",
        "Bid,Ask,Strike,Bid.1,Ask.1",
        "Calls,,Strike,Puts,\nBid,Ask,,Bid,Ask",
    ],
)
def test_side_by_side(chain, write, header):
    quotes = chain(days=[22])
    calls, puts = sides(quotes)
    body = pd.concat([calls.bid, calls.ask, calls.strike, puts.bid, puts.ask], axis=1)
    path = write(f"{header}\n{body.to_csv(index=False, header=False)}")
    assert_same(read_quotes(path, date="2019-04-25", expiry="2019-05-17"), quotes)


def test_puts_on_the_left_and_facts_in_the_titles(chain, read):
    quotes = chain(days=[22])
    calls, puts = sides(quotes)
    titles = "Index,Last: 2900.0\nAs of 25 April 2019\nExpiry: 2019-05-17\n"
    result = read(pd.concat([puts.price, calls.strike, calls.price], axis=1), above=titles)
    assert_same(result, quotes)
    assert set(result.spot) == {2900}


def test_columns_called_call_and_put_hold_prices(chain, read):
    calls, puts = sides(chain())
    assert_same(read(calls[KEYS[:3]].assign(Call=calls.price, Put=puts.price)), chain())


def test_json_with_calls_and_puts_apart(chain, write):
    quotes = chain(days=[22])
    calls, puts = (side[["strike", "bid", "ask"]].to_dict("records") for side in sides(quotes))
    document = {"date": "2019-04-25", "expiry": "2019-05-17", "calls": calls, "puts": puts}
    assert_same(read_quotes(write(json.dumps(document))), quotes)


@pytest.mark.parametrize("scale", [1000, 1])
def test_optionmetrics_strikes_are_checked_against_the_data(chain, read, scale):
    quotes = chain()
    frame = pd.DataFrame(
        {
            "secid": 108105,
            "date": quotes.date.dt.strftime("%Y%m%d"),
            "exdate": quotes.expiry.dt.strftime("%d%b%Y"),
            "cp_flag": quotes.kind.str[0].str.upper(),
            "strike_price": quotes.strike * scale,
            "best_bid": quotes.bid,
            "best_offer": quotes.ask,
            "am_settlement": 1,
        }
    )
    result = read(frame)
    assert_same(result, quotes)
    assert (layout(result), set(result.settlement)) == ("OptionMetrics", {"morning"})
    assert set(read(frame[frame.cp_flag == "C"]).strike) == set(quotes.strike)
    assert set(read(frame.head(1), spot=2900).strike) == {2600}


def test_datashop_takes_the_quotes_of_1545(chain, read):
    quotes = chain()
    frame = pd.DataFrame(
        {
            "underlying_symbol": "^SPX",
            "quote_date": quotes.date,
            "root": "SPXW",
            "expiration": quotes.expiry,
            "strike": quotes.strike,
            "option_type": quotes.kind.str[0].str.upper(),
            "close": 0,
            "bid_eod": 1,
            "ask_eod": 2,
            "bid_1545": quotes.bid,
            "ask_1545": quotes.ask,
            "underlying_bid_1545": 2899.5,
            "underlying_ask_1545": 2900.5,
        }
    )
    result = read(frame)
    assert_same(result, quotes)
    assert (layout(result), set(result.spot)) == ("CBOE DataShop", {2900})
    assert set(read(frame, columns={"bid": "bid_eod", "ask": "ask_eod"}).price) == {1.5}


def test_optionsdx(chain, write):
    calls, puts = sides(chain())
    columns = {
        "[QUOTE_DATE]": calls.date,
        "[UNDERLYING_LAST]": 2900,
        "[EXPIRE_DATE]": calls.expiry,
        "[DTE]": 1.5,
        "[C_BID]": calls.bid,
        "[C_ASK]": calls.ask,
        "[STRIKE]": calls.strike,
        "[P_BID]": puts.bid,
        "[P_ASK]": puts.ask,
    }
    result = read_quotes(write(pd.DataFrame(columns).to_csv(index=False).replace(",", ", ")))
    assert_same(result, chain())
    assert layout(result) == "optionsDX"


@pytest.mark.parametrize(("name", "scale"), [("vol", 1), ("IV", 100)])
def test_volatilities_in_place_of_prices(chain, read, name, scale):
    expected = prepare_quotes(chain())
    frame = expected[["date", "expiry", "strike"]].assign(**{name: expected.implied_vol * scale})
    assert_same(prepare_quotes(read(frame, spot=2900, rate=0.025, dividend=0.018)), expected)


@pytest.mark.parametrize(("name", "scale"), [("DTE", 1), ("maturity", 1), ("T", 1 / 365)])
def test_a_term_in_place_of_an_expiry(chain, read, name, scale):
    quotes = chain()
    term = (quotes.expiry - quotes.date).dt.days * scale
    assert_same(read(quotes.drop(columns="expiry").assign(**{name: term})), quotes)


def test_a_term_of_unknown_unit_is_asked(chain, read):
    frame = chain(days=[365]).drop(columns="expiry").assign(maturity=1)
    with pytest.raises(InputError, match="days or years"):
        read(frame)
    assert_same(read(frame, columns={"tau": "maturity"}), chain(days=[365]))


def test_several_underlyings_and_futures(chain, read):
    quotes = chain()
    future = quotes.head(1).assign(kind="FUT", strike=0, ticker="AAA")
    frame = pd.concat([quotes.assign(ticker="AAA"), quotes.assign(ticker="BBB"), future])
    with pytest.raises(InputError, match=r"\(AAA, BBB\).*--underlying"):
        read(frame)
    result = read(frame, underlying="aaa")
    assert_same(result, quotes)
    assert result.attrs["report"]["dropped"] == {"another underlying": 78, "not an option": 1}
    parts = [quotes.assign(ticker="AAA"), quotes.assign(ticker="BBB")]
    with pytest.raises(InputError, match="several underlyings"):
        read_quotes(parts)
    assert_same(read_quotes(parts, underlying="BBB"), quotes)
    with pytest.raises(InputError, match="no rows for the underlying 'CCC'"):
        read_quotes(parts, underlying="CCC")


def test_premiums_in_coin_or_cents(chain, read):
    quotes = chain().drop(columns=["bid", "ask"])
    in_coin = quotes.assign(price=quotes.price / 2900)
    assert_same(read(in_coin), quotes)
    assert_allclose(read(in_coin.query("kind == 'call'")).price, quotes.price[::2])
    with pytest.raises(InputError, match=r"in coin.*--spot"):
        read(in_coin.drop(columns="spot"))
    in_cents = quotes.assign(price=quotes.price * 100)
    with pytest.raises(InputError, match=r"units\.price"):
        read(in_cents)
    assert_same(read(in_cents, units={"price": "cents"}), quotes)


@pytest.mark.parametrize(("name", "value"), [("date", "2019-04-25"), ("expiry", "2019-05-17")])
def test_what_a_file_lacks_is_asked_for_and_can_be_given(chain, read, name, value):
    quotes = chain(days=[22]).query("kind == 'call'")
    with pytest.raises(InputError, match=f"--{name} ") as caught:
        read(quotes.drop(columns=name))
    assert not any(f"--{other} " in str(caught.value) for other in KEYS if other != name)
    assert_same(read(quotes.drop(columns=name), **{name: value}), quotes)


def test_a_date_in_the_name_is_used_unless_it_is_the_expiry(chain, read):
    quotes = chain(days=[22])
    assert_same(read(quotes.drop(columns="date"), "SPX_20190425.csv"), quotes)
    with pytest.raises(InputError, match="no quote date"):
        read(quotes.drop(columns="date"), "SPX_20190517.csv")


def test_an_expiry_settles_the_order_of_the_quote_date(chain, read):
    quotes = chain("2019-05-02", days=[15])
    for spelling in ("%d/%m/%Y", "%m/%d/%Y"):
        dates = {name: quotes[name].dt.strftime(spelling) for name in ("date", "expiry")}
        assert_same(read(quotes.assign(**dates)), quotes)


def test_a_column_called_underlying_may_hold_its_price(chain, read):
    assert set(read(chain().rename(columns={"spot": "Underlying"})).spot) == {2900}


def test_columns_mapped_by_hand(chain, read):
    quotes = chain()
    frame = quotes[[*KEYS, "price"]].set_axis(["Tag", "Verfall", "Basis", "Art", "Kurs"], axis=1)
    with pytest.raises(InputError, match=r"'Basis'.*columns\.strike"):
        read(frame)
    columns = {"date": "tag", "expiry": "Verfall", "strike": 3, "kind": "Art", "price": "Kurs"}
    assert_same(read(frame, columns=columns), quotes)
    with pytest.raises(InputError, match="Did you mean 'Kurs'"):
        read(frame, columns=columns | {"price": "Kurz"})


def test_equity_options_look_american_and_dead_quotes_are_reported(chain, read):
    quotes = chain()
    symbols = spelled(quotes, lambda e, side, k: f"ACME{e:%y%m%d}{side}{k * 1000:08}")
    assert set(read(quotes.assign(symbol=symbols))["style"]) == {"american"}
    assert set(
        read(quotes.assign(symbol=[s.replace("ACME", "XAU") for s in symbols]))["style"]
    ) == {"european"}
    dead = quotes.assign(bid=0, ask=0).rename(columns={"price": "Last"})
    with pytest.warns(SweepfarmWarning, match="almost no live quotes.*price=last"):
        read(dead)
    assert len(prepare_quotes(read(dead, columns={"price": "last"}))) == 39


def test_a_long_file_is_read_in_parts_that_must_agree(chain, read, monkeypatch):
    days = pd.concat(map(chain, pd.bdate_range("2019-04-25", periods=6)), ignore_index=True)
    frame = days.assign(rate=2.5, remark="two\nlines", date=days.date.dt.strftime("%d/%m/%Y"))
    whole = read(frame, above="A title\n")
    monkeypatch.setattr(files, "PART_BYTES", 8000)
    parts = read(frame, above="A title\n")
    pd.testing.assert_frame_equal(parts, whole, check_exact=True)
    assert parts.attrs["report"] == whole.attrs["report"]
    with pytest.raises(InputError, match="in one part"):
        read(frame.assign(rate=np.where(frame.index < 200, 0.05, 2.5)))
    with pytest.raises(InputError, match="several underlyings"):
        read(frame.assign(ticker=np.where(frame.index < 200, "A", "B")))
    last = read(days.assign(ticker=np.where(days.index < 390, "A", "B")), underlying="B")
    assert last.attrs["report"]["dropped"] == {"another underlying": 390}
    with pytest.warns(SweepfarmWarning, match="line 402 has no strike"):
        read(days.assign(strike=days.strike.drop(400)))


def test_b3_fixed_width(write):
    def record(ticker, market, close, strike):
        return (
            f"012020030202{ticker:<12}{market}ACMEE".ljust(108)
            + f"{close:013}".ljust(44)
            + f"{100:018}".ljust(36)
            + f"{strike:013}0202004200000001".ljust(42)
            + "BRACMEACNOR1100"
        )

    lines = ["00COTAHIST.2020", record("ACME3", "010", 2050, 0), record("ACMEP20", "080", 75, 2000)]
    path = write("\r\n".join([*lines, "99COTAHIST.2020BOVESPA 2020030200000000004"]))
    quote = read_quotes(path).iloc[0]
    assert list(quote[["strike", "kind", "price", "spot"]]) == [20, "put", 0.75, 20.5]
    assert quote.underlying == "ACME3"
    assert np.array_equal(read_prices(path), [20.5])

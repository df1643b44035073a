"""One simulated market, as vendors, exchanges and courses lay theirs out. None needs an option."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sweepfarm.market import prepare_quotes, read_quotes
from tests.market.read.truth import DATE, RATE, SPOT, YIELD, assert_right, market

Q = market()
C, P = (Q[Q.kind == kind].reset_index(drop=True) for kind in ("call", "put"))
CLOSE = pd.Timestamp(f"{DATE} 15:45")
FILES = Path(__file__).parent / "files"


def csv(names, *columns, **how):
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names.split(","), axis=1)
    return frame.to_csv(index=False, **how)


def day(column, spelling):
    return column.dt.strftime(spelling)


def unix(stamps, unit="s"):
    return (stamps - pd.Timestamp(0)) // pd.Timedelta(1, unit)


def named(call, put):
    return Q.kind.map({"call": call, "put": put})


def by_expiry(block, quotes=Q):
    return [block(expiry, rows) for expiry, rows in quotes.groupby("expiry")]


def halves(rows):
    return (rows[rows.kind == kind].reset_index(drop=True) for kind in ("call", "put"))


def records(rows, **names):
    return rows[list(names.values())].set_axis(list(names), axis=1).to_dict("records")


def terminal(expiry, rows):
    calls, puts = halves(rows)
    title = f"{expiry:%d-%b-%y} ({calls.days[0]}d); CSize 100; R 3.00; IFwd {calls.forward[0]:.2f}"
    sides = [[one.strike, one.bid, one.ask, one.price, 100 * one.vol] for one in (calls, puts)]
    return f'"{title}"\n' + csv("," * 9, *sides[0], *sides[1], header=False)


def broker(expiry, rows):
    calls, puts = halves(rows)
    columns = [calls.bid, calls.ask, f"{expiry:%d %b %y}".upper(), calls.strike, puts.bid, puts.ask]
    title = f"{expiry:%d %b %y}  ({calls.days[0]})  100".upper()
    return f"\n{title}\n" + csv(",,BID,ASK,Exp,Strike,BID,ASK", "", "", *columns)


def exchange_row(call, put):
    def side(row):
        quote = {"lastPrice": row.price, "bidprice": row.bid, "askPrice": row.ask, "bidQty": 50}
        return shared | quote | {"impliedVolatility": 100 * row.vol, "underlyingValue": SPOT}

    shared = {"strikePrice": call.strike, "expiryDate": f"{call.expiry:%d-%b-%Y}"}
    return shared | {"CE": side(call), "PE": side(put)}


def date_map(rows):
    def strikes(expiry, rows):
        quotes = records(rows, putCall="kind", bid="bid", ask="ask", strikePrice="strike")
        return f"{expiry:%Y-%m-%d}:{rows.days.iloc[0]}", {q["strikePrice"]: [q] for q in quotes}

    return dict(by_expiry(strikes, rows))


def portal(expiry, rows):
    rows = rows.assign(end=unix(rows.expiry), traded=unix(CLOSE))
    names = {"contractSymbol": "symbol", "strike": "strike", "lastPrice": "price", "bid": "bid"}
    names |= {"ask": "ask", "expiration": "end", "lastTradeDate": "traded"}
    calls, puts = (records(one, **names) for one in halves(rows))
    return {"expirationDate": unix(expiry), "hasMiniOptions": False, "calls": calls, "puts": puts}


EXCHANGE_ROWS = list(map(exchange_row, C.itertuples(), P.itertuples()))
COINS = "BTC-" + day(Q.expiry, "%d%b%y").str.upper() + "-" + Q.strike.map("{:g}-".format) + Q.side
# fmt: off
LAYOUTS = {
    "academic panel": csv(
        "secid,date,exdate,last_date,cp_flag,strike_price,best_bid,best_offer,impl_volatility,delta,"
        "forward_price", 108105, day(Q.date, "%Y%m%d"), day(Q.expiry, "%Y%m%d"), 20240308, Q.side,
        1000 * Q.strike, Q.bid, Q.ask, Q.vol, Q.delta, Q.forward,
    ),
    "textbook with Call and Put": csv(
        ",Date,Strike,Call,Maturity,Put", C.index, C.date, C.strike, C.price, C.expiry, P.price
    ),
    "textbook in capitals": csv(
        "DATE,EXP_YEAR,EXP_MONTH,TYPE,STRIKE,PRICE,MATURITY,TTM", Q.date, 2024, Q.expiry.dt.month,
        Q.side, Q.strike, Q.price, Q.expiry, Q.tau.round(3),
    ),
    "symbols of a course": csv(
        "date,S,K,T,r,q,cp,V_mkt", Q.date, SPOT, Q.strike, Q.tau, RATE, YIELD, named(1, -1), Q.price
    ),
    "letters for sides": csv("date,T,K,C,P", C.date, C.tau, C.strike, C.price, P.price),
    "zero and one": csv(
        "Trade Date,Expiry Date,Strike,CallPut,Settle", Q.date, Q.expiry, Q.strike, named(0, 1),
        Q.price,
    ),
    "prefixed sides": csv(
        "ticker,stkPx,expirDate,yte,strike,cVolu,pVolu,cBidPx,cValue,cAskPx,pBidPx,pValue,pAskPx,"
        "cBidIv,cMidIv,cAskIv,pBidIv,pMidIv,pAskIv,iRate,divRate,delta,trade_date", "RUT", SPOT,
        day(C.expiry, "%m/%d/%Y"), C.tau, C.strike, 5, 5, C.bid, C.price, C.ask, P.bid, P.price,
        P.ask, *[C.vol] * 6, RATE, YIELD, C.delta, "3/12/2024",
    ),
    "stock's close beside quotes": csv(
        "symbol,exchange,date,adjusted close,option symbol,expiration,strike,call/put,style,ask,"
        "bid,volume", "RUT", "CBOE", "03/12/24", SPOT, Q.symbol, day(Q.expiry, "%m/%d/%y"),
        Q.strike, Q.side, "E", Q.ask, Q.bid, 0,
    ),
    "vol is a volatility": csv(
        "date,act_symbol,expiration,strike,call_put,bid,ask,vol,delta", Q.date, "RUT", Q.expiry,
        Q.strike, named("Call", "Put"), Q.bid, Q.ask, Q.vol, Q.delta,
    ),
    "top of the book": csv(
        "ts_event,rtype,side,price,size,bid_px_00,ask_px_00,bid_sz_00,ask_sz_00,symbol",
        f"{DATE}T19:45:00.000000000Z", 193, "N", "", 0, Q.bid, Q.ask, 5, 7,
        Q.symbol.str.replace("RUT", "RUT   "),
    ),
    "tenths of a cent": csv(
        "root,expiration,strike,right,ms_of_day,bid_size,bid,ask_size,ask,date", "RUT",
        day(Q.expiry, "%Y%m%d"), 1000 * Q.strike, Q.side, 57_600_000, 5, Q.bid, 5, Q.ask, 20240312,
    ),
    "broker's interface": csv(
        "time,symbol,lastTradeDateOrContractMonth,strike,right,bid,ask,undPrice", CLOSE, "RUT",
        day(Q.expiry, "%Y%m%d"), Q.strike, Q.side, Q.bid, Q.ask, SPOT,
    ),
    "Indian history": csv(
        "Symbol  ,Date  ,Expiry  ,Option type  ,Strike Price  ,Close  ,LTP  ,Settle Price  ,"
        "No. of contracts  ,Underlying Value  ", "NIFTY", day(Q.date, "%d-%b-%Y"),
        day(Q.expiry, "%d-%b-%Y"), named("CE", "PE"), Q.strike, Q.price, Q.price, Q.price, 9, SPOT,
    ),
    "coins by the microsecond": csv(
        "exchange,symbol,timestamp,local_timestamp,type,strike_price,expiration,last_price,"
        "bid_price,bid_iv,ask_price,ask_iv,mark_price,mark_iv,underlying_index,underlying_price",
        "x", COINS, *[unix(CLOSE, "us")] * 2, Q.kind, Q.strike, unix(Q.expiry, "us"), "",
        Q.bid / Q.forward, 100 * Q.vol, Q.ask / Q.forward, 100 * Q.vol, Q.price / Q.forward,
        100 * Q.vol, COINS.str[:11], Q.forward,
    ),
    "German": csv(
        "Handelstag,Verfallstag,Basispreis,Optionstyp,Geldkurs,Briefkurs,Kurs Basiswert",
        "12.03.2024", day(Q.expiry, "%d.%m.%Y"), Q.strike, named("Kaufoption", "Verkaufsoption"),
        Q.bid, Q.ask, SPOT, sep=";", decimal=",",
    ).encode("cp1252"),
    "French": csv(
        "Date de cotation,Échéance,Prix d'exercice,Type d'option,Cours de compensation",
        "12 mars 2024", day(Q.expiry, "%d/%m/%Y"), Q.strike,
        named("Option d'achat", "Option de vente"), Q.price, sep=";", decimal=",",
    ).encode("cp1252"),
    "Chinese": csv(
        "日期,合约代码,认购认沽,行权价,到期日,结算价,标的收盘价", "2024年3月12日",
        10006000 + Q.index, named("认购", "认沽"), Q.strike, day(Q.expiry, "%Y%m%d"), Q.price, SPOT,
    ).encode("gbk"),
    "traditional Chinese": csv(
        "交易日期,到期日,履約價,買賣權,結算價", "2024/03/12", Q.expiry, Q.strike,
        named("買權", "賣權"), Q.price,
    ).encode("big5"),
    "Chinese vendor": csv(
        "ts_code,trade_date,pre_settle,close,settle,vol,oi,call_put,exercise_price,maturity_date",
        (10006000 + Q.index).astype(str) + ".SH", 20240312, 1.1 * Q.price, Q.price, Q.price, 7, 9,
        Q.side, Q.strike, day(Q.expiry, "%Y%m%d"),
    ),
    "terminal's sections": f"As of {DATE}\nCalls,,,,,Puts,,,,\n"
    + ",".join(["Strike,Bid,Ask,Last,IVM"] * 2) + "\n" + "".join(by_expiry(terminal)),
    "broker's sections": "Stock quote and option quote for RUT on 3/12/24 15:45:00\n\nUNDERLYING\n"
    "LAST,LX,Net Chng,BID,ASK\n1000,,+1.5,999.9,1000.1\n" + "".join(by_expiry(broker)),
    "calls above puts": f"Date,{DATE}\nSpot,1000\n" + "".join(
        f"\n{title}\n" + csv("Expiry,Strike,Bid,Ask", one.expiry, one.strike, one.bid, one.ask)
        for title, one in (("Calls", C), ("Puts", P))
    ),
    "JSON of an exchange": json.dumps({
        "records": {
            "expiryDates": list(day(C.expiry, "%d-%b-%Y").unique()), "data": EXCHANGE_ROWS,
            "timestamp": "12-Mar-2024 15:30:00", "underlyingValue": SPOT,
            "strikePrices": list(C.strike.unique()),
        },
        "filtered": {"data": EXCHANGE_ROWS[:9], "CE": {"totOI": 5}, "PE": {"totOI": 6}},
    }),
    "JSON maps of dates and strikes": json.dumps({
        "symbol": "$RUT.X", "date": DATE, "underlyingPrice": SPOT, "volatility": 29.0,
        "interestRate": 3.0, "daysToExpiration": 0.0,
        "callExpDateMap": date_map(C), "putExpDateMap": date_map(P),
    }),
    "JSON of a portal": json.dumps({"optionChain": {"error": None, "result": [{
        "underlyingSymbol": "^RUT", "strikes": list(C.strike.unique()),
        "expirationDates": unix(C.expiry).unique().tolist(),
        "quote": {"regularMarketPrice": SPOT, "regularMarketTime": unix(CLOSE), "bid": 0, "ask": 0},
        "options": by_expiry(portal),
    }]}}),
    "JSON of coins": json.dumps({"jsonrpc": "2.0", "usIn": 1, "result": records(
        Q.assign(name=COINS, at=unix(CLOSE, "ms"), mark=Q.price / Q.forward, iv=100 * Q.vol),
        instrument_name="name", creation_timestamp="at", mark_price="mark", mark_iv="iv",
        underlying_price="forward",
    )}),
    "JSON of nested details": json.dumps({"status": "OK", "results": [{
        "day": {"close": row.price, "volume": 3}, "greeks": {"delta": row.delta},
        "details": {
            "contract_type": row.kind, "expiration_date": f"{row.expiry:%Y-%m-%d}",
            "strike_price": row.strike, "ticker": f"O:{row.symbol}",
        },
        "last_quote": {"bid": row.bid, "ask": row.ask, "last_updated": unix(CLOSE, "ns")},
        "implied_volatility": row.vol, "underlying_asset": {"price": SPOT, "ticker": "RUT"},
    } for row in Q.itertuples()]}),
    "JSON of columns": json.dumps({
        "s": "ok", "optionSymbol": list(Q.symbol), "side": list(Q.kind), "dte": list(Q.days),
        "updated": [unix(CLOSE)] * len(Q), "bid": list(Q.bid), "ask": list(Q.ask),
    }),
}
# fmt: on


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_back_its_volatilities(write, layout):
    assert_right(write(LAYOUTS[layout]), Q)


@pytest.mark.parametrize(
    ("name", "options", "rows", "vol"),
    [
        ("trading_days_beside_symbol.csv", {}, 20, 0.2),
        ("lists_by_expiry.json", {}, 30, 0.2),
        ("bid_ask_are_vols_20240312.csv", {}, 22, 0.2),
        ("vol_matrix_moneyness.csv", {}, 28, 0.2),
        ("fx_atm_rr_bf.csv", {}, 25, 0.104),
        ("chinese_headers.csv", {}, 20, 0.2),
        ("xyz-options-exp-2024-06-21-show-all-stacked-03-12-2024.csv", {}, 10, 0.2),
        ("cboe_delayed.json", {}, 20, 0.2),
        ("kind_1_2.csv", {"date": DATE}, 20, 0.2),
        ("strikes_in_cents_2024-03-12.csv", {"expiry": "2024-04-19"}, 22, 0.3),
        ("named_spot_and_rates.csv", {"kind": "call"}, 10, 0.2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(zero is assumed|is unseen)")
def test_files_with_invented_numbers(name, options, rows, vol):
    assert len(read_quotes(FILES / name, **options)) == rows
    quotes = prepare_quotes(FILES / name, **options)
    nearest = quotes.iloc[np.argsort(abs(np.log(quotes.strike / quotes.forward)))[:2]]
    assert nearest.implied_vol.median() == pytest.approx(vol, abs=0.008)
    assert (quotes.date == DATE).all()

"""Containers, text and dates, through the price reader."""

import bz2
import csv
import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import read_prices, read_quotes

DAYS = ["2021-03-12", "2021-03-15", "2021-03-16"]
PRICES = [1234.5, 1240.25, 1229.0]
FRAME = pd.DataFrame({"Date": pd.to_datetime(DAYS), "Close": PRICES})
CLEAN = FRAME.to_csv(index=False)


def assert_clean(prices):
    assert list(prices.index) == list(FRAME.Date)
    assert list(prices) == PRICES


def table(dates, prices=PRICES, header="Date;Close"):
    return "\n".join([header, *(f"{a};{b}" for a, b in zip(dates, prices, strict=True))]) + "\n"


def zipped(**members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return data.getvalue()


def workbook(**sheets):
    data = io.BytesIO()
    with pd.ExcelWriter(data) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return data.getvalue()


RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))
FORMS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip of overlapping parts": zipped(
        a=table(DAYS[1:], PRICES[1:]), b=table(DAYS[:2], PRICES[:2])
    ),
    "xlsx": workbook(About=pd.DataFrame({"Notes": ["none"]}), Data=FRAME),
    "xlsx with text numbers": workbook(Data=FRAME.assign(Close=[1234.5, "1.240,25", 1229])),
    "parquet": FRAME.set_index("Date").to_parquet(),
    "json records": json.dumps(RECORDS),
    "json wrapped": json.dumps({"symbol": "X", "meta": {"n": 3}, "data": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json lists": json.dumps({"date": DAYS, "close": PRICES}),
    "json by date": json.dumps({d: {"close": p} for d, p in zip(DAYS, PRICES, strict=True)}),
    "json series": json.dumps({"close": dict(zip(DAYS, PRICES, strict=True))}),
    "json split": FRAME.to_json(orient="split", date_format="iso"),
    "json fenced": f"```json\n{json.dumps(RECORDS)}\n```",
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "cp1252": table(DAYS, header="Data;Último").encode("cp1252"),
    "cp850": table(DAYS, header="Pregão;Preço").encode("cp850"),
    "spanish": table(DAYS, ["1.234,5", "1.240,25", "1.229"], " FECHA ; Cierre "),
    "old mac": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", "    "),
    "bars": CLEAN.replace(",", " | "),
    "no header": CLEAN.split("\n", 1)[1],
    "unknown header": CLEAN.replace("Date,Close", "When,ACME"),
    "titles and footers": f"sep=,\nPrices, daily\n\n{CLEAN}\n\nSource: us\n(c) 2021,\n",
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "trailing separators": CLEAN.replace("0\n", "0,\n").replace("5\n", "5,\n"),
    "header twice": CLEAN.replace("2021-03-15", "Date,Close\n2021-03-15"),
    "three header rows": CLEAN.replace("Date,Close", "Price,Close\nTicker,C\nDate,"),
    "totals": CLEAN + "Total,3703.75\n",
    "row names": "Date,Close\n" + FRAME.set_axis([1, 2, 3]).to_csv(header=False),
    "currencies": table(DAYS, ["R$ 1.234,50", "R$ 1.240,25", "R$ 1.229,00"]),
    "spaced thousands": table(DAYS, ["1\u202f234,5", "1 240,25", "1\xa0229"]),
    "swiss and wide": table(DAYS, ["1'234.5", "１２４０．２５", '="1229"']),
    "missing": CLEAN + "2021-03-17,-\n2021-03-18,N/A \n2021-03-19,null\n",
    "duplicate row": CLEAN + "2021-03-16,1229\n",
    "newest first": table(DAYS[::-1], PRICES[::-1]),
    "day first": table(["12/03/2021", "15/03/2021", "16/03/2021"]),
    "month first": table(["3/12/21", "3/15/21", "3/16/21"]),
    "compact": table([20210312, 20210315, 20210316]),
    "compact day first": table([12032021, 15032021, 16032021]),
    "month names": table(["Fri Mar 12 2021", "15-MAR-21", "March 16th, 2021"]),
    "nomes de meses": table(["12 de março de 2021", "15/mar/2021", "16 marzo 2021"]),
    "parts of dates": "Year,Month,Day,Close\n" + CLEAN.split("\n", 1)[1].replace("-", ","),
    "serials": table([44267, 44270, 44271]),
    "epoch seconds": table([1615507200, 1615766400, 1615852800]),
    "epoch milliseconds": table([1615507200000, 1615766400000, 1615852800000]),
    "summer time": table([f"{d} 00:00:00-0{h}:00" for d, h in zip(DAYS, "544", strict=True)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(write, form):
    assert_clean(read_prices(write(FORMS[form])))


def test_frames_and_series():
    series = FRAME.set_index("Date").Close
    wide = pd.concat({"Close": pd.DataFrame({"A": series, "B": 2 * series})}, axis=1)
    for source in (FRAME, FRAME.astype(str), series, series.rename(None).tz_localize("Asia/Tokyo")):
        assert_clean(read_prices(source))
    assert_clean(read_prices(wide, underlying="a"))
    with pytest.raises(InputError, match=r"several underlyings \(A, B\)"):
        read_prices(wide)


@pytest.mark.parametrize(
    "text",
    [
        "Data;Hora;Últ\n15/03/2021;09:05;1\n15/03/2021;17:50;1.1\n",
        "<DATE>\t<TIME>\t<CLOSE>\n2021.03.15\t09:05:00\t1\n2021.03.15\t17:50:00\t1.1\n",
        "date,time,close\n20210315,905,1\n20210315,1750,1.1\n",
        "time,close\n3/15/2021 9:05 AM,1\n3/15/2021 5:50:00 p.m.,1.1\n",
        "time,close\n2021-03-15T09:05:00Z,1\n2021-03-15T17:50:00.000Z,1.1\n",
        "time,bid,ask\n15.03.2021 09:05:00 GMT+0300,1,1\n15.03.2021 17:50:00 GMT+0300,1,1.2\n",
        "time,close\n20210315 090500,1\n20210315 175000,1.1\n",
        "time,close\n2021-03-15 09.05.00,1\n2021-03-15 17.50.00,1.1\n",
        "time,close\nMon Mar 15 09:05:00 EDT 2021,1\nMon Mar 15 17:50:00 EDT 2021,1.1\n",
        "time,close\n202103150905,1\n202103151750,1.1\n",
        "time;close\n44270,37847222222;1\n44270,74305555556;1,1\n",
    ],
)
def test_times_of_day(write, text):
    assert read_prices(write(text)).to_dict() == {
        pd.Timestamp("2021-03-15 09:05"): 1,
        pd.Timestamp("2021-03-15 17:50"): 1.1,
    }


def test_time_zones(write):
    fold = write("time,price\n2021-11-07 01:30-04:00,1\n2021-11-07 01:10-05:00,1.1\n")
    assert list(read_prices(fold).index.strftime("%H:%M")) == ["05:30", "06:10"]
    assert list(read_prices(fold, timezone="Asia/Tokyo").index.hour) == [14, 15]
    with pytest.raises(InputError, match="unknown timezone"):
        read_prices(fold, timezone="Mars")


def test_ticks_with_one_stamp_keep_their_order(write):
    ticks = ["2021-03-15 10:00:00,10", "2021-03-15 10:00:00,11", "2021-03-15 10:00:01,12"]
    for rows in (ticks, ticks[::-1]):
        assert list(read_prices(write("\n".join(["time,price", *rows])))) == [10, 11, 12]


def test_date_order_from_evidence_or_asked(write):
    weekdays = pd.bdate_range("2021-03-01", "2021-03-12")
    months = pd.date_range("2019-01-01", periods=30, freq="MS")
    for days in (weekdays, months):
        for spelling in ("%d/%m/%Y", "%m/%d/%y", "%y-%m-%d"):
            path = write(table(days.strftime(spelling), [1] * len(days)))
            assert list(read_prices(path).index) == list(days)
    text = table(["01/02/2021", "02/02/2021", "03/02/2021"])
    with pytest.raises(InputError, match=r"'01/02/2021'.*date_order=.*--date-order"):
        read_prices(write(text))
    assert read_prices(write(text), date_order="mdy").index[0] == pd.Timestamp("2021-01-02")
    assert read_prices(write(text, "to_2021-02-03.csv")).index[0] == pd.Timestamp("2021-02-01")


def test_two_digit_years_of_a_history_are_in_the_past(write):
    prices = read_prices(write(table(["12/30/65", "12/30/99", "12/29/00"])))
    assert list(prices.index.year) == [1965, 1999, 2000]


def test_a_doubtful_decimal_mark_is_asked(write):
    path = write(table(DAYS, ["1.234", "1.240", "1.229"]))
    with pytest.raises(InputError, match=r"'1\.234'.*--decimal"):
        read_prices(path)
    assert read_prices(path, decimal="comma").iloc[0] == 1234
    assert read_prices(path, decimal="point").iloc[0] == 1.234


def test_adjusted_closes_are_preferred_and_splits_flagged(write):
    frame = FRAME.assign(Close=[4938, 1240.25, 1229], **{"Adj Close": PRICES})
    assert_clean(read_prices(frame))
    with pytest.warns(SweepfarmWarning, match="2021-03-15.*4-for-1"):
        read_prices(frame, columns={"price": "Close"})
    with pytest.warns(SweepfarmWarning, match="'Adj Close' is empty"):
        assert_clean(read_prices(FRAME.assign(**{"Adj Close": np.nan})))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2021-04-30,about 3", "unreadable price"),
        ("2021-04-31,3", "unreadable date"),
        ("2021-04-30,1,240.5", "wrong number of cells"),
        ("2021-04-30,0", "price not positive"),
    ],
)
def test_a_bad_row_is_counted_and_warned_of(write, row, reason):
    good = "".join(f"2021-03-{day},5.5\n" for day in range(10, 20))
    with pytest.warns(SweepfarmWarning, match="1 row was dropped"):
        prices = read_prices(write(f"Date,Close\n{good}{row}\n"))
    assert (len(prices), prices.attrs["report"]["dropped"]) == (10, {reason: 1})


HALF_CONVERTED = ["2021-10-03", "2021-11-03", "2021-12-03", "15/03/2021"]
REFUSED = {
    "empty": (b"", "is empty"),
    "blank": (b" \r\n\n", "is empty"),
    "header only": ("Date,Close\n", "no rows"),
    "binary": (np.random.default_rng(0).bytes(3000), "binary"),
    "zeros": (bytes(3000), "binary"),
    "pdf": (b"%PDF-1.7 and so on", "PDF"),
    "web page": ("<!DOCTYPE html><p>Sign in", "web page"),
    "prose": ("Dear reader, this is\nnot a table at all.\n", "not a table"),
    "cut gzip": (FORMS["gzip"][:-12], "cut short"),
    "cut zip": (zipped(a=CLEAN)[:60], "cut short"),
    "cut xlsx": (FORMS["xlsx"][:900], "cut short"),
    "cut parquet": (FORMS["parquet"][:200], "cut short"),
    "cut json": (FORMS["json records"][:70], "cut short"),
    "cut text": (CLEAN + "2021-03", "cut short in the middle of line 5"),
    "unquoted commas": (CLEAN.replace(".", ","), "must be in quotes"),
    "options": ("date,strike,price\n2021-03-12,100,2.5\n", "option quotes"),
    "curve": ("Date,1 mo,1 yr\n2021-03-12,1.5,2.5\n", "yield curve"),
    "returns": (table(DAYS, [0.01, -0.02, -0.01]), "like returns"),
    "two prices": ("Date,SPY,QQQ\n2021-03-12,1.5,2.5\n", r"columns\.price"),
    "two prices a day": (CLEAN + "2021-03-16,7\n", "line 4 and line 5 give different prices"),
    "not day numbers": (table([70219, 80219, 90219]), "not a date"),
    "mixed dates": (table(["13/03/2021", "14/03/2021", "03/15/2021"]), "mixes"),
    "half converted": (table(HALF_CONVERTED, [1] * 4), "half converted"),
    "two sheets": (workbook(A=FRAME, B=FRAME), "--sheet A"),
    "two histories": (zipped(a=CLEAN, b=table(DAYS, [1, 2, 3])), "one history at a time"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals_are_one_line_naming_file_and_cause(write, form):
    content, cause = REFUSED[form]
    with pytest.raises(InputError, match=cause) as caught:
        read_prices(write(content))
    assert "data.csv" in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lambda data: zipped(a=data)])
def test_the_size_limit_counts_decompressed_bytes(write, pack):
    path = write(pack(b"Date,Close\n" + b"2021-03-12,1.5\n" * 20_000))
    with pytest.raises(InputError, match=r"limit of 0.2 MB.*--max-megabytes"):
        read_prices(path, max_megabytes=0.2)


def test_a_last_cell_cut_short_is_warned_of(write):
    text = table(pd.bdate_range("2021-01-01", periods=40).date, ["12.50"] * 40)
    assert len(read_prices(write(text[:-1]))) == 40
    with pytest.warns(SweepfarmWarning, match="last cell, '12'"):
        read_prices(write(text[:-4]))


def test_a_file_that_swells_absurdly_is_refused(write):
    member = gzip.compress(b"2021-03-12,1.5\n" * 500_000)
    with pytest.raises(InputError, match="200 times its size"):
        read_prices(write(gzip.compress(b"Date,Close\n") + member * 10))


def test_paths(write, tmp_path):
    write(CLEAN, "my [data]/prices.CSV")
    write("Not data.", "my [data]/README.txt")
    for path in (tmp_path, f"{tmp_path}/**/p*", f"{tmp_path}\\my [data]\\prices.CSV"):
        assert_clean(read_prices(path))
    for path, cause in [
        ("nil.csv", "no such"),
        ("nil/*", "no file matches"),
        ("in\today", "single quotes"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_prices(path)


HEADERS = [
    ["Quote Date", "Expiration", "Strike", "Type", "Bid", "Ask", "Rate"],
    ["Data", "Vencimento", "Preço de Exercício", "Tipo", "Compra", "Venda", "Taxa"],
    ["Fecha", "Vencimiento", "Precio de ejercicio", "Tipo de opción", "Compra", "Venta", "Tasa"],
]


@settings(max_examples=80)
@given(
    seed=st.integers(0, 999),
    header=st.sampled_from(HEADERS),
    case=st.sampled_from([str, str.upper, str.lower]),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d", "%d-%b-%y", "%b %d, %Y"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    padding=st.sampled_from(["", " "]),
    missing=st.sampled_from(["", "-", "N/A", "null"]),
    framed=st.booleans(),
    pack=st.sampled_from([bytes, gzip.compress, lambda data: zipped(a=data)]),
)
def test_a_table_in_a_random_dialect_reads_back(
    tmp_path_factory, chain, seed, header, case, separator, marks, dates, encoding, ending,
    quoting, padding, missing, framed, pack,
):  # fmt: skip
    rng = np.random.default_rng(seed)
    quotes = chain(strikes=range(2800, 3001, 50)).sample(rng.integers(1, 30), random_state=seed)
    quotes = quotes.round({"bid": 2, "ask": 2}).reset_index(drop=True)
    quotes.loc[1::4, "bid"] = np.nan

    def number(value):
        spelled = f"{value:,.2f}".translate(str.maketrans(dict(zip(",.", marks, strict=True))))
        return missing if np.isnan(value) else spelled

    rows = [list(map(case, header))]
    for row in quotes.itertuples():
        days = [row.date.strftime(dates), row.expiry.strftime(dates)]
        prices = [number(row.bid), number(row.ask), number(0.25) + "%"]
        rows.append([*days, number(row.strike), case(row.kind), *prices])
    order = rng.permutation(7)
    rows = [[padding + row[index] + padding for index in order] for row in rows]
    if framed:
        rows = [["Option prices"], [], *rows[:2], [], *rows[2:], [], ["Source: simulated"]]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(rows)
    path = tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(pack(text.getvalue().encode(encoding)))
    names = ["date", "expiry", "strike", "kind", "bid", "ask", "rate"]
    expected = quotes.assign(rate=0.0025).astype({"date": "M8[us]", "expiry": "M8[us]"})
    pd.testing.assert_frame_equal(read_quotes(path)[names], expected[names], check_exact=True)

"""Every record in a container is read, or dropped with a reason."""

import bz2
import io
import json
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import read_prices, read_quotes
from sweepfarm.market._read import files
from tests.market.read.truth import DATE, KEYS, assert_right, market

FILES = Path(__file__).parent / "files"
Q = market()
PLAIN = Q[[*KEYS, "bid", "ask"]].astype({"date": str, "expiry": str})
TEXT = PLAIN.to_csv(index=False).encode()


def apart(*keys, frame=PLAIN):
    """Tables without the columns that tell them apart, by those columns' values."""
    return {" ".join(key): rows.drop(columns=list(keys)) for key, rows in frame.groupby(list(keys))}


def listed(tables):
    return {key: rows.to_dict("records") for key, rows in tables.items()}


def workbook(sheets):
    data = io.BytesIO()
    with pd.ExcelWriter(data) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False)
    return data.getvalue()


def stacked(tables, title="{}\n"):
    return "\n".join(title.format(key) + rows.to_csv(index=False) for key, rows in tables.items())


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(members):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return data.getvalue()


def arrow(new):
    table, sink = pa.Table.from_pandas(Q[PLAIN.columns]), pa.BufferOutputStream()
    with new(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=20)
    return sink.getvalue().to_pybytes()


CALLS, PUTS = (rows for _, rows in PLAIN.groupby("kind"))
HALVES = {"a.csv": CALLS.to_csv().encode(), "in/b.csv": PUTS.to_csv().encode()}
NESTED = [{"expiry": key, "options": rows} for key, rows in listed(apart("expiry")).items()]
WHOLE = {
    "xz": lambda: lzma.compress(TEXT),
    "bzip2 at its fastest": lambda: bz2.compress(TEXT, 1),
    "Arrow file": lambda: arrow(pa.ipc.new_file),
    "Arrow stream": lambda: arrow(pa.ipc.new_stream),
    "Arrow in xz": lambda: lzma.compress(arrow(pa.ipc.new_file)),
    "nested Parquet": lambda: pd.DataFrame(NESTED).to_parquet(),
    "tar": lambda: tarred(HALVES),
    "zip in zip": lambda: zipped({"inner.zip": zipped(HALVES), "README.txt": "Quotes."}),
    "lists by expiry": lambda: json.dumps(listed(apart("expiry"))),
    "lists by expiry, with trading days": lambda: json.dumps(
        listed(apart("expiry", frame=PLAIN.assign(Restlaufzeit=Q.days * 5 // 7)))
    ),
    "lists by date, with days": lambda: json.dumps(
        {DATE: PLAIN.drop(columns="expiry").assign(dte=Q.days).to_dict("records")}
    ),
    "lists by kind": lambda: json.dumps({"chain": listed(apart("kind"))}),
    "lists in records": lambda: json.dumps(NESTED),
    "lines of lists": lambda: "\n".join(map(json.dumps, NESTED)),
    "lists of any name": lambda: json.dumps(listed({"near": PLAIN[:18], "far": PLAIN[18:]})),
    "lists by date, expiry and kind": lambda: json.dumps(
        {
            DATE: {
                expiry: listed(apart("kind", frame=rows))
                for expiry, rows in apart("expiry", frame=PLAIN.drop(columns="date")).items()
            }
        }
    ),
    "records by symbol": lambda: (
        PLAIN[["date", "bid", "ask"]].set_axis(Q.symbol).to_json(orient="index")
    ),
    "a sheet for each expiry": lambda: workbook(apart("expiry")),
    "a sheet for each kind": lambda: workbook(apart("kind")),
    "blocks by expiry": lambda: stacked(apart("expiry"), "Expiry: {}\n"),
    "blocks by expiry and kind": lambda: stacked(apart("expiry", "kind")),
    "blocks under their own expiry": lambda: stacked(dict(list(PLAIN.groupby("expiry")))),
    "blocks in another order": lambda: stacked({1: CALLS, 2: PUTS.iloc[:, ::-1]}, ""),
    "blocks with bid and ask turned": lambda: (
        CALLS.to_csv(index=False) + PUTS[[*KEYS, "ask", "bid"]].to_csv(index=False)
    ),
    "blocks of other widths": lambda: stacked({1: CALLS, 2: PUTS.assign(volume=3)}, ""),
}


@pytest.mark.parametrize("form", WHOLE)
def test_every_quote_is_read(write, form):
    assert not assert_right(write(WHOLE[form]()), Q)["dropped"]


@pytest.mark.parametrize("name", ["chain.xls", "chain.ods"])
def test_older_and_open_workbooks(name):
    report = assert_right(FILES / name, market(expiries=["2024-04-19"]))
    assert report["files"][0]["format"] == "workbook, sheet Quotes"


@pytest.mark.parametrize("form", ["xz", "Arrow file", "tar", "chain.xls", "chain.ods"])
def test_a_container_cut_short_is_refused(write, form):
    content = WHOLE[form]() if form in WHOLE else (FILES / form).read_bytes()
    with pytest.raises(InputError, match=r"cut short|not a workbook"):
        read_quotes(write(content[: len(content) // 2]))


def test_other_lists_are_counted(write):
    rows = PLAIN.to_dict("records")
    document = {"all": rows, "nearest": rows[:18], "news": [{"text": "a"}, {"text": "b"}]}
    report = assert_right(write(json.dumps(document)), Q)
    assert report["dropped"] == {"repeated in another list": 18, "in another list": 2}


def test_other_tables_and_sheets_are_counted(write):
    rates = pd.DataFrame({"date": ["2024-03-11", DATE], "rate": [0.031, 0.03]})
    with pytest.warns(SweepfarmWarning, match=r"2 rows were dropped.*\(date, rate\)"):
        report = assert_right(write(stacked({1: PLAIN, 2: rates}, "")), Q)
    assert report["dropped"] == {"in another table": 2}
    report = assert_right(write(workbook({"Rates": rates, "Quotes": PLAIN})), Q)
    assert report["dropped"] == {"on another sheet": 2}


def test_sheets_that_nothing_tells_apart_are_asked_about(write):
    path = write(workbook({"before": PLAIN.assign(ask=PLAIN.ask + 1), "after": PLAIN}))
    with pytest.raises(InputError, match="--sheet before"):
        read_quotes(path)
    assert_right(path, Q, sheet="after")


def test_a_block_whose_title_is_not_understood_inherits_no_expiry(write):
    text = WHOLE["blocks by expiry"]().replace("Expiry: 2024-06-21", "The June series")
    with pytest.raises(InputError, match="from row 24 apart from that from row 3"):
        read_quotes(write(text))


def test_members_that_are_passed_over_are_named(write):
    with pytest.warns(SweepfarmWarning, match=r"more\.quotes did not look like data"):
        assert_right(write(zipped({"a.csv": TEXT, "more.quotes": TEXT})), Q)


def test_a_history_in_several_lists_is_whole(write):
    years = {
        name: [{"date": f"{year}-03-{day}", "close": 10 + day / 10} for day in (14, 15, 16)]
        for name, year in (("old", 2022), ("new", 2023))
    }
    assert len(read_prices(write(json.dumps(years)))) == 6


@pytest.mark.parametrize("form", ["named", "bare", "decimal commas", "sheet"])
def test_a_lone_column_is_a_table(write, form):
    returns = pd.DataFrame({"log_return": np.random.default_rng(0).normal(0, 0.01, 300).round(6)})
    how = {"bare": {"header": False}, "decimal commas": {"sep": ";", "decimal": ","}}.get(form, {})
    path = write(
        workbook({"a": returns}) if form == "sheet" else returns.to_csv(index=False, **how)
    )
    with pytest.warns(SweepfarmWarning, match="no dates"):
        prices = read_prices(path, units={"returns": "log"})
    assert_allclose(np.diff(np.log(prices)), returns.log_return, atol=1e-12)
    assert prices.attrs["doubts"][0][2].startswith("dates-assumed")


def test_blocks_in_a_file_too_long_to_read_whole_are_refused(write, monkeypatch):
    monkeypatch.setattr(files, "PART_BYTES", 1500)
    with pytest.raises(InputError, match="several tables"):
        read_quotes(write(WHOLE["blocks with bid and ask turned"]()))

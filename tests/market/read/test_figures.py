"""The quick ways of reading text give what the general ones give."""

import gzip
import warnings

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings, strategies as st

from sweepfarm import InputError
from sweepfarm.market import read_quotes, simulate_quotes
from sweepfarm.market._read import delimited, numbers, table

ODD_CELLS = (
    *("", " 2.5 ", '"2.5"', "+2.5", "2.5e0", "nan", "NaN", "inf", "-Infinity", "1e200", "N/A"),
    *("-", " ", "2.5%", "$2.5", '"1,002.5"', "(2.5)", "0x10", "Bid", "Total", "2.5.1", "２.５"),
)


def outcome(path):
    with warnings.catch_warnings(action="ignore"):
        try:
            quotes = read_quotes(path)
        except InputError as error:
            return str(error)
    return quotes.to_csv(), quotes.attrs["report"]


@pytest.fixture(scope="module")
def lines(chain):
    quotes = chain().assign(volume=7).round({"bid": 4, "ask": 4})
    return quotes[["date", "expiry", "kind", "strike", "volume", "bid", "ask"]].to_csv(index=False)


@pytest.mark.parametrize("column", [3, 4, 5])
def test_an_odd_cell_far_down_is_read_as_it_is_from_text(lines, write, monkeypatch, column):
    rows = [line.split(",") for line in lines.splitlines()]
    for cell in ODD_CELLS:
        rows[60][column] = cell
        path = write("".join(",".join(row) + "\n" for row in rows))
        typed = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "likely_figures", lambda *_: set())
            assert typed == outcome(path), cell


def test_an_unreadable_figure_is_quoted_as_written(lines, write):
    rows = lines.splitlines()
    rows[60] = rows[60].rsplit(",", 1)[0] + ",Infinity"
    with pytest.warns(match="line 61 has 'Infinity' in column 'ask'"):
        assert len(read_quotes(write("\n".join(rows) + "\n"))) == len(rows) - 2


def test_every_member_of_a_gzip_file_is_read(lines, write):
    data = lines.encode()
    packed = gzip.compress(data[:3000]) + gzip.compress(data[3000:])
    pd.testing.assert_frame_equal(read_quotes(write(packed, "a.csv.gz")), read_quotes(write(data)))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.text("0123.,-e$ ", max_size=9) | st.just("1.25"), max_size=4))
def test_a_quick_look_at_the_decimal_mark_is_never_contradicted(cells):
    if numbers.shows_point(cells):
        assert numbers.decimal_mark([pa.array(cells)]) == "point"


@pytest.mark.parametrize("others", [3, 300])
@pytest.mark.parametrize(
    ("cell", "tidied"),
    [
        ("N/A", None),
        ("#VALUE!", None),
        ("", None),
        (" padded text ", "padded text"),
        ('="0123456789"', "0123456789"),
        ("０１２３４５", "012345"),
    ],
)
def test_one_untidy_cell_among_symbols_is_tidied(others, cell, tidied):
    symbols = [f"SPX190426C{strike:08}" for strike in range(others)]
    column = table.Column.of("symbol", pa.array([*symbols, cell]))
    assert column.values.to_pylist() == [*symbols, tidied]


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["", "é", "éé", "ééé", None]), max_size=5), st.integers(0, 2))
def test_a_sole_label_is_that_of_every_row(cells, start):
    rest = cells[start:]
    expected = rest[0] if len(set(rest)) == 1 else None
    assert table.sole_label(pa.array(cells, pa.string())[start:]) == expected


def test_a_percent_sign_among_decimals_is_refused(tmp_path):
    def rates(usual):
        quotes = simulate_quotes(1, seed=1)[["date", "expiry", "strike", "kind", "bid", "ask"]]
        cells = [usual] * (len(quotes) - 1) + ["3%"]
        quotes.assign(rate=cells).to_csv(tmp_path / "chain.csv", index=False)
        return set(read_quotes(tmp_path / "chain.csv")["rate"])

    assert rates("3") == rates("3%") == {0.03}
    with pytest.raises(InputError, match=r"'3%' on line \d+, but '0.03' on line 2"):
        rates("0.03")

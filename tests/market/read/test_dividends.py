import pandas as pd
import pytest

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import read_quotes

AHEAD = "22 1.5 113 1.75"  # Of 2019-04-25.


@pytest.fixture
def ahead(chain):
    def ahead(dividends, **options):
        (text,) = set(read_quotes(chain(days=[57]), dividends=dividends, **options).cash_dividends)
        return text

    return ahead


@pytest.mark.parametrize(
    "content",
    [
        "ex_date,amount\n2019-04-25,9\n2019-05-17,1.5\n2019-08-16,1.75\n",
        "Date,Dividends\n2019-05-17 00:00:00-04:00,1.5\n2019-08-16 00:00:00-04:00,1.75\n",
        "Date,Close,Dividends\n2019-05-16,99,0\n2019-05-17,98,1.5\n2019-08-16,97,1.75\n",
        "Payment Date,Ex/EFF Date,Type,Cash Amount\n"
        "09/02/2019,08/16/2019,Cash,$1.75\n06/03/2019,05/17/2019,Cash,$1.50\n",
        "Datum;Dividende\n17.05.2019;1,5\n16.08.2019;1,75\n",
        "ticker,date,amount\nacme,2019-05-17,1.5\nOTHER,2019-05-17,3\nACME,2019-08-16,1.75\n",
        "date,ACME,OTHER\n2019-05-17,1.5,\n2019-06-17,,3\n2019-08-16,1.75,\n",
    ],
)
def test_files_as_people_have_them(ahead, write, content):
    assert ahead(write(content), underlying="ACME") == AHEAD


@pytest.mark.parametrize("header", ["除息日,每股派息", "date,每份分红方案", "日期,税前派息"])
def test_a_small_file_in_gbk(ahead, tmp_path, header):
    path = tmp_path / "paid.csv"
    path.write_text(f"{header}\n2019-05-17,1.5\n2019-08-16,1.75\n", "gbk")
    assert ahead(path, underlying="ACME") == AHEAD


def test_a_header_in_capitals_is_no_ticker(ahead, write):
    path = write("EX_DATE,CASH_DIV\n2019-05-17,1.5\n2019-08-16,1.75\n")
    assert ahead(path, underlying="ACME") == AHEAD


def test_tables_pairs_and_folders(ahead, write):
    paid = {"2019-05-17": 1.5, "2019-08-16": 1.75}
    series = pd.Series(paid.values(), pd.to_datetime(list(paid)), name="Dividends")
    assert {ahead(each) for each in (paid, list(paid.items()), series)} == {AHEAD}
    write("date,amount\n2019-05-17,3\n", "paid/other.csv")
    folder = write(series.to_csv(), "paid/acme.csv").parent
    assert ahead(folder, underlying="ACME") == AHEAD


def test_a_special_dividend_adds_and_a_repeat_does_not(ahead):
    with pytest.warns(SweepfarmWarning, match="1 row was passed over"):
        assert ahead([("2019-05-17", cash) for cash in (1.5, 5, 1.5)]) == "22 1.5 22 5.0"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("1.8%", "For a yield, give dividend="),
        ([(0.25, 1.5)], "pairs of an ex-date and an amount"),
        ("pay_date,amount\n2019-05-17,1\n", "falls on the ex-date"),
        ("date,dividend yield\n2019-05-17,0.02\n", "holds yields"),
        ("date,amount\n2019-05-17,-1\n", "line 2 has a negative dividend"),
        ("date,open,close\n2019-05-17,1,2\n", "has no amounts"),
        ("ticker,date,amount\nA,2019-05-17,1\nB,2019-05-17,2\n", "the quotes name no underlying"),
    ],
)
def test_what_is_no_schedule_is_refused(ahead, write, given, message):
    with pytest.raises(InputError, match=message):
        ahead(write(given) if "\n" in given else given)

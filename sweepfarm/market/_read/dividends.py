"""Files of cash dividends: ex-dates and amounts, by ticker where there are several."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import InputError
from sweepfarm.market._options import FileOptions, given_number, setting
from sweepfarm.market._read.dates import rows_by_stamp
from sweepfarm.market._read.each_file import name_of_file, read_each
from sweepfarm.market._read.fields import Cells, match_fields, underlying_name
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.history.columns import dated_rows, with_date_column
from sweepfarm.market._read.layouts import PRICE_FIELDS, plain
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import FileAccount, file_report, listed, rows_were

_EX_DATE = (
    "exdate exdividenddate exdivdate exdividend exdiv exeffdate exoreffdate exdt dividendexdate "
    "dataex fechaex extag datededetachement 除息日 除权除息日"
)
_AMOUNT = (
    "amount cashamount dividend dividends dividendamount cashdividend dividendpershare divamt "
    "divcash amountpershare dps div cash dividendo dividendos valor importe dividende betrag "
    "montant 每股派息 value"
)
_FIELDS = {
    "date": (*_EX_DATE.split(), *PRICE_FIELDS["date"]),
    "amount": tuple(_AMOUNT.split()),
    "underlying": PRICE_FIELDS["underlying"],
}
REMARK = "; "
"""In a cell of dividends to come, what the user should be told follows this."""
_TICKER = re.compile(r"[A-Z0-9^$][A-Z0-9.\-/^= ]*")
_OTHER_DATES = ("pay", "record", "declar", "announce")
_WANTED = "Give a file with the columns ex_date and amount, and ticker if there are several."


def as_table(value: object) -> object:
    """The option as a file or a pandas table. It may also be (ex-date, amount) pairs, or a map."""
    if given_number(value) is not None:
        raise InputError(
            f"dividends takes a file of ex-dates and amounts, not {value!r}. For a yield, give "
            f"{setting('dividend', value)}."
        )
    pairs = list(value.items()) if isinstance(value, Mapping) else value
    if not isinstance(pairs, list | tuple) or all(isinstance(p, str | os.PathLike) for p in pairs):
        return value
    for pair in pairs:
        if (
            not isinstance(pair, list | tuple)
            or len(pair) != 2
            or given_number(pair[0]) is not None
        ):
            raise InputError(f"dividends must be pairs of an ex-date and an amount, not {pair!r}.")
    return pd.DataFrame([(str(day), cash) for day, cash in pairs], columns=["ex_date", "amount"])


def read_dividends(table: Table, options: FileOptions) -> pd.DataFrame:
    """The columns ticker (empty if the file names none), date, amount and file."""
    account = table.account
    found = with_date_column(table, match_fields(table, _FIELDS, options))
    dated = table.headers[found["date"][0]]
    if any(word in plain(dated) for word in _OTHER_DATES):
        raise account.error(f"has {dated!r}, but a price falls on the ex-date. {_WANTED}")
    taken = {index for indices in found.values() for index in indices}
    others = [index for index, header in enumerate(table.headers) if index not in taken and header]
    columns = found.get("amount", others)[: 1 if "amount" in found else None]
    headers = [table.headers[index].strip() for index in columns]
    by_column = (
        "amount" not in found and "underlying" not in found and all(map(_TICKER.fullmatch, headers))
    )
    if not columns or (len(columns) > 1 and not by_column):
        raise account.error(f"has no amounts among {listed(map(repr, table.headers))}. {_WANTED}")
    cells = Cells(table, [*taken, *columns], options)
    if any(
        cells.says_percent(index) or "yield" in plain(table.headers[index]) for index in columns
    ):
        raise account.error(
            f"holds yields, and not cash per share. Give it as {setting('dividend', 'FILE')}."
        )
    tickers = np.full(cells.rows, "", dtype=object)
    if "underlying" in found:
        tickers = np.array(cells.tickers(found["underlying"][0]).fill_null("").to_pylist(), object)
        cells.require("ticker", (tickers == "") & (tickers != "").any())
    dates = dated_rows(cells, found).astype("M8[D]").astype("M8[us]")
    amounts = np.array([cells.numbers("amount", index) for index in columns])
    if (negative := (amounts < 0).any(axis=0) & cells.sieve.kept).any():
        raise account.error(f"{table.place(int(np.argmax(negative)))} has a negative dividend.")
    if not by_column:
        cells.require("amount", np.isnan(amounts[0]))
    cells.sieve.drop("no dividend", ~(amounts > 0).any(axis=0))
    column, row = np.nonzero((amounts > 0) & cells.sieve.kept)
    names = (
        np.array([*map(underlying_name, headers)], object)[column] if by_column else tickers[row]
    )
    paid = pd.DataFrame({"ticker": names, "date": dates[row], "amount": amounts[column, row]})
    if repeats := int(paid.duplicated().sum()):
        account.warnings.append(
            f"{rows_were(repeats)} passed over for repeating another's ex-date and amount. If "
            "both are paid, give their sum."
        )
    account.close(cells.sieve, dates[cells.sieve.kept])
    return paid.assign(file=account.file)


class Schedules:
    """Every ticker's dividends. Different amounts on one ex-date are all paid."""

    def __init__(self, paths: Paths, options: FileOptions) -> None:
        accounts: list[FileAccount] = []
        parts = read_each(paths, replace(options, units=None), read_dividends, accounts)
        self._paid = pd.concat(list(parts)).sort_values(["date", "amount"], kind="stable")
        self.report = file_report(accounts)

    def of(self, name: str | None, *, among_many: bool) -> pd.DataFrame:
        """Rows without a ticker belong to the one underlying, or to their file's namesake."""
        paid, tickers = self._paid, self._paid.ticker
        files = paid.file[tickers == ""].unique()
        if among_many or len(files) > 1:
            namesakes = {file: name_of_file(file, [name or ""]) for file in files}
            if among_many and len(files) == 1 and name not in namesakes.values():
                raise InputError(
                    f"{files[0]}: names no ticker, and one schedule cannot serve several "
                    "underlyings. Add a column ticker."
                )
            if among_many or name in namesakes.values():
                tickers = tickers.where(tickers != "", paid.file.map(namesakes))
        if name is None and tickers.nunique() > 1:
            raise InputError(
                f"the dividends are of {listed(sorted(set(tickers)))}, and the quotes name no "
                f"underlying. Give {setting('underlying', max(tickers))}."
            )
        own = paid if name is None else paid[tickers.isin([name, ""])]
        return own.drop_duplicates(["date", "amount"])

    def remark(self, name: str | None, own: pd.DataFrame) -> str:
        """Says if an underlying has no rows, or if another ticker may be its own, misspelt."""
        others = sorted(set(self._paid.ticker) - {name, ""})
        if name is None or not others:
            return ""
        alike = [other for other in others if _is_alike(name, other)]
        if len(own):  # A slip leaves a row or two, where a real ticker has a schedule.
            counts = self._paid.ticker.value_counts()
            alike = [other for other in alike if counts[other] <= min(2, len(own))]
        passed_over = f"those of {listed(alike)} are not used for {name}. Check the spelling"
        if len(own):
            return f"of the dividends given, {passed_over}" if alike else ""
        detail = passed_over if alike else f"they are of {listed(others)}"
        return f"the dividends given have no row for {name}, and {detail}"


def _is_alike(one: str, other: str) -> bool:
    """Whether they differ by punctuation, an exchange's suffix, a swap or one character."""
    a, b = (re.findall(r"[^\W_]+", each) for each in (one, other))
    if "".join(a) == "".join(b) or a[:1] == b or a == b[:1]:
        return True
    same = next(at for at in count() if one[at : at + 1] != other[at : at + 1])
    one, other = one[same:], other[same:]
    is_swap = one[:2] == other[1::-1] and one[2:] == other[2:]
    is_slip = one[1:] in (other, other[1:]) or one == other[1:]
    return (is_swap or is_slip) and same + max(len(one), len(other)) > 1


def still_to_come(paid: pd.DataFrame, dates: np.ndarray, remark: str) -> pa.Array:
    """For each quote date, the later ex-dates as text: the days to go and the amount, in turn."""
    texts, codes = [], np.empty(len(dates), np.int32)
    for code, rows in enumerate(rows_by_stamp(dates)):
        days = (paid.date - dates[rows[0]]).dt.days
        ahead = zip(days[days > 0], paid.amount[days > 0], strict=True)
        text = " ".join(f"{day} {amount!r}" for day, amount in ahead)
        texts.append(text + REMARK + remark if remark else text)
        codes[rows] = code
    return pa.array(texts, pa.string()).take(codes)

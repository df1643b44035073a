"""A table of dated numbers, whose columns keep the file's own names."""

import numpy as np
import pandas as pd

from sweepfarm._core import Floats
from sweepfarm.market._options import FileOptions
from sweepfarm.market._read.dates import parse_day
from sweepfarm.market._read.each_file import read_each
from sweepfarm.market._read.fields import Cells, match_fields
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.history.columns import dated_rows, first_cells, with_date_column
from sweepfarm.market._read.layouts import PRICE_FIELDS
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import FileAccount, file_report, listed

_TRUTHS = {"true": 1.0, "false": 0.0}


def read_variables(paths: Paths, **options: object) -> pd.DataFrame:
    """A column `date`, and each column of numbers as it is written. Empty cells are NaN."""
    accounts: list[FileAccount] = []
    parts = list(read_each(paths, FileOptions.of(options), _read, accounts))
    table = pd.concat(parts, ignore_index=True)
    if any(list(part) != list(parts[0]) for part in parts):  # Files may each bring their own.
        table = table.groupby("date", as_index=False).last()
    table.attrs["report"] = file_report(accounts)
    return table


def _read(table: Table, options: FileOptions) -> pd.DataFrame:
    account, headers = table.account, table.headers
    found = match_fields(table, {name: PRICE_FIELDS[name] for name in ("date", "time")}, options)
    leading = first_cells(table, 0)[:1] if headers else []
    if not (options.columns or {}).get("date") and leading and any(parse_day(leading[0][:10])):
        found["date"] = [0]  # A variable may well be called `day` or `dt`.
    if "time" in found and "date" in found:
        clock = any(":" in cell for cell in first_cells(table, found["time"][0]))
        if found["time"] == found["date"] or not (clock or "time" in (options.columns or {})):
            del found["time"]
    found = with_date_column(table, found)
    cells = Cells(table, range(len(headers)), options)
    stamps, taken = dated_rows(cells, found), {indices[0] for indices in found.values()}
    variables: dict[str, Floats] = {}
    for index in sorted(set(range(len(headers))) - taken):
        if not headers[index] and not cells.columns[index].present().any():
            continue
        name = headers[index] or f"Unnamed: {index}"
        if name in variables or name == "date":
            name = f"{name}.{headers[:index].count(name)}"
        if (values := _numbers(cells, index)) is not None:
            variables[name], account.columns[name] = values[cells.sieve.kept], headers[index]
    if not variables or not cells.sieve.kept.any():
        raise account.error(
            f"has no dated numbers among {listed(map(repr, headers), 12)}. Give a header, a column "
            "of dates, and numbers in the others."
        )
    account.close(cells.sieve, stamps[cells.sieve.kept])
    return pd.DataFrame({**variables, "date": stamps[cells.sieve.kept]})


def _numbers(cells: Cells, index: int) -> Floats | None:
    """None for a column of words."""
    column, account = cells.columns[index], cells.account
    values, filled = cells.parse_numbers(column), column.present() & cells.sieve.kept
    if column.is_text:
        texts = pd.Series(column.values.to_pylist(), dtype=object)
        truths = column.spread(texts.str.lower().map(_TRUTHS).to_numpy(float))
        # Stored days were first read by pandas, whose last digit can differ.
        by_pandas = column.spread(pd.to_numeric(texts, errors="coerce").to_numpy(float))
        values = np.where(np.isclose(by_pandas, values, rtol=1e-9, atol=0), by_pandas, values)
        values = np.where(np.isnan(values), truths, values)
        if texts.str.endswith("%", na=False).any():
            account.note(f"column {column.header!r} is kept in percent, as written")
    unreadable = np.flatnonzero(filled & np.isnan(values))
    if unreadable.size and unreadable.size == filled.sum():
        account.warnings.append(f"column {column.header!r} is left out, as it holds no numbers.")
        return None
    if unreadable.size:
        row = int(unreadable[0])
        raise account.error(
            f"{cells.table.place(row)} has {column.cell(row)[:40]!r} in column {column.header!r}, "
            "which is not a number. Correct it, or leave the cell empty."
        )
    return values

"""Which columns of a table hold a history's dates and values."""

import re

import numpy as np

from sweepfarm.market._options import EVERY_UNDERLYING, FileOptions, setting
from sweepfarm.market._read.dates import in_sequence, in_zone
from sweepfarm.market._read.fields import (
    Cells,
    NothingWanted,
    SeveralUnderlyings,
    match_fields,
    underlying_name,
)
from sweepfarm.market._read.history.bars import BAR_FIELDS
from sweepfarm.market._read.history.returns import names_returns
from sweepfarm.market._read.layouts import KNOWN_NAMES, PRICE_FIELDS, SIDES, name_forms, plain
from sweepfarm.market._read.sides import holds_options
from sweepfarm.market._read.table import PADDING, Table, tenor_years
from sweepfarm.market._report import Stamps, listed

Found = dict[str, list[int]]

FIELDS = {**PRICE_FIELDS, **dict.fromkeys(("returns", *BAR_FIELDS), ())}
_UNNAMED = ("", "index", "Unnamed: 0")
# Numbers of up to four digits are no dates, in any spelling.
_SMALL_NUMBER = re.compile(r"[-+−]?\d{0,4}(?:[.,]\d+)?(?:[eE][-+]?\d+)?\s*%?")
_TICKER = re.compile(r"[\^$]?[A-Z\d][A-Z\d.=/&-]{0,11}")
_FIELD = "(?P<field>(?i:adj[ _.]?close|adjusted|close|open|high|low|volume))"
_JOINED = [
    re.compile(f"(?P<ticker>{_TICKER.pattern})[ _.]{_FIELD}"),
    re.compile(f"{_FIELD}[ _.](?P<ticker>{_TICKER.pattern})"),
]
_BAR_OR_BOOK = ({"H", "L", "C"}, {"HIGH", "LOW"}, {"BID", "ASK"})
_LONGEST_NAMESAKE, _MANY_TICKERS = 4, 8


def holds_curve(table: Table) -> bool:
    return sum(tenor_years(header) is not None for header in table.headers) > 1


def possible_tickers(table: Table) -> dict[str, int]:
    """The columns of a table that may have dates and then one for each ticker; otherwise none.

    Tickers are in capitals. Short ones may also be a field's name, as C, LOW and NAV are.
    """
    headers = table.headers[1:]
    if len(headers) < 2 or not all(map(_TICKER.fullmatch, headers)) or holds_curve(table):
        return {}
    columns = {underlying_name(header): at for at, header in enumerate(headers, 1)}
    unknown = _unknown(headers)
    if len(columns) < len(headers) or not unknown or any(table.labels):
        return {}
    if any(len(each) > _LONGEST_NAMESAKE for each in _value_headers(table)):
        return {}
    if len(unknown) < _MANY_TICKERS and any(fields <= columns.keys() for fields in _BAR_OR_BOOK):
        return {}
    return columns if _starts_with_dates(table) else {}


def ticker_columns(table: Table) -> dict[str, int]:
    """Those of a table that plainly has a column for each ticker, with no option to say so."""
    if not (columns := possible_tickers(table)):
        return _prices_among_fields(table)
    unknown = len(_unknown(table.headers[1:]))
    is_plain = 2 * unknown > len(columns) and all(len(each) < 2 for each in _value_headers(table))
    return columns if is_plain or unknown >= 2 * _MANY_TICKERS else {}


def _unknown(headers: list[str]) -> list[str]:
    """Those that are neither a field's name nor the number of a column without a header."""
    named = [header for header in headers if not (header.isdigit() and len(header) < 4)]
    return [header for header in named if KNOWN_NAMES.isdisjoint(name_forms(header))]


def _value_headers(table: Table) -> list[str]:
    found = match_fields(table, FIELDS, FileOptions())
    named = [table.headers[at] for name in ("price", "underlying") for at in found.get(name, ())]
    return [*named, *filter(names_returns, table.headers[1:])]


def _starts_with_dates(table: Table) -> bool:
    if match_fields(table, FIELDS, FileOptions()).get("date", [0]) != [0]:
        return False
    cells = first_cells(table, 0)
    return bool(re.search(r"\d", "".join(cells))) and not all(map(_SMALL_NUMBER.fullmatch, cells))


def _prices_among_fields(table: Table) -> dict[str, int]:
    """Each ticker's price, if every header joins a ticker to a field, as `AAPL.Close` does."""
    for pattern in _JOINED:
        matches = [match for header in table.headers[1:] if (match := pattern.fullmatch(header))]
        if len(matches) < max(2, len(table.headers) - 1):
            continue
        fields = {
            (underlying_name(each["ticker"]), plain(each["field"])): at
            for at, each in enumerate(matches, 1)
        }
        columns: dict[str, int] = {}
        for price in reversed(PRICE_FIELDS["price"]):
            columns |= {name: at for (name, field), at in fields.items() if field == price}
        is_whole = len(fields) == len(matches) and columns.keys() == {name for name, _ in fields}
        if is_whole and len(columns) > 1 and _starts_with_dates(table):
            return columns
    return {}


def ticker_column(table: Table, options: FileOptions) -> int | None:
    """That of the chosen underlying, if the table has one for each."""
    chosen = underlying_name(options.underlying or "")
    if not (chosen and chosen in (columns := possible_tickers(table))):
        columns = ticker_columns(table)
    if not columns or (chosen not in columns and chosen in map(underlying_name, table.headers[1:])):
        return None
    if options.underlying is None:
        hint = f" If they are not tickers, name one with {setting('columns.price', 'HEADER')}."
        raise SeveralUnderlyings.of(table, list(columns), hint)
    if (name := underlying_name(options.underlying)) not in columns:
        raise NothingWanted(
            f"{table.account.file}: has no column for the underlying {options.underlying!r}, only "
            f"for {listed(columns, 12)}."
        )
    table.account.underlying = name
    return columns[name]


def find_columns(table: Table, options: FileOptions) -> Found:
    """The values are under `price`, `returns`, or `bid` and `ask`. There may be no `date`."""
    headers, layout = table.headers, table.layout
    if not options.columns and (column := ticker_column(table, options)) is not None:
        return {"date": [0], "price": [column]}
    found = _with_any_dates(table, match_fields(table, FIELDS, options), options)
    by_hand = {name for name, header in (options.columns or {}).items() if header}
    if layout.has_shares:
        found["kind"] = [list(map(plain, headers)).index(layout.columns["kind"])]
    elif not by_hand & {"price", "returns"} and holds_options(table):
        raise table.account.error("holds option quotes, not a price history.")
    if {"price", "returns"} <= by_hand:
        raise table.account.error("is given both columns.price and columns.returns. Keep one.")
    if "price" not in by_hand and by_hand & {"bid", "ask"}:
        found.pop("price", None)
    taken = {index for indices in found.values() for index in indices}
    free = [index for index, header in enumerate(headers) if index not in taken and header]
    priced = "price" in found or {"bid", "ask"} <= found.keys()
    wants_returns = not priced or (options.unit("returns") and "price" not in by_hand)
    named = [index for index in free if wants_returns and names_returns(headers[index])]
    if named and "returns" not in found:
        found["returns"] = _only(table, named, found, options, "returns")
    if "returns" in found:
        return {name: at for name, at in found.items() if name not in ("price", "bid", "ask")}
    if priced:
        return {n: at for n, at in found.items() if "price" not in found or n not in ("bid", "ask")}
    if holds_curve(table):
        raise table.account.error(
            f"is a yield curve, not a price history. Give it as {setting('rate', 'FILE')}."
        )
    found = {name: at for name, at in found.items() if name not in ("bid", "ask")}  # A lone side.
    if (close := _close_of_bars(table, free)) is not None:
        evidence = f"columns {close - 2} to {close + 1} are taken for open, high, low and close"
        table.account.followed("price", "the columns with the order of a bar's prices", evidence)
        return {**found, "price": [close]}
    others = [index for index in free if plain(headers[index]) not in KNOWN_NAMES - SIDES.keys()]
    return {**found, "price": _only(table, others, found, options, "price")}


def _close_of_bars(table: Table, free: list[int]) -> int | None:
    """The last of four columns in a row, of which the second and third enclose the others."""
    rows = [row for row in table.sample[:100] if len(row) == len(table.headers)]
    if len(rows) < 10:
        return None
    values = np.array([[_rough_number(cell) for cell in row] for row in rows])
    for first in (at for at in free if {*range(at, at + 4)} <= {*free}):
        open_, high, low, close = values[:, first : first + 4].T
        inside = (low <= np.minimum(open_, close)) & (np.maximum(open_, close) <= high)
        # Four series of other things may be in order too, but do not cross back and forth.
        crossing = min(np.mean(open_ < close), np.mean(open_ > close)) > 0.1
        if crossing and (inside & (low > 0) & (high < 1.5 * low)).mean() > 0.95:
            return first + 3
    return None


def _rough_number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _only(
    table: Table, indices: list[int], found: Found, options: FileOptions, name: str
) -> list[int]:
    headers = table.headers
    if options.underlying is not None and "underlying" not in found:
        wanted = underlying_name(options.underlying)
        indices = [i for i in indices if underlying_name(headers[i]) == wanted] or indices
    if len(indices) != 1:
        other = f", or returns with {setting('columns.returns', 'HEADER')}" * (name == "price")
        text = (
            f"does not show which column is the {name}, among {listed(map(repr, headers), 12)}. "
            f"Name it with {setting(f'columns.{name}', 'HEADER')}{other}."
        )
        if not indices or options.underlying is not None or "underlying" in found:
            raise table.account.error(text)
        hint = f" If each is an underlying, give {setting('underlying', EVERY_UNDERLYING)}."
        present = [underlying_name(headers[index]) for index in indices]
        raise SeveralUnderlyings.of(table, present, hint, text)
    return indices


def first_cells(table: Table, index: int) -> list[str]:
    """A few of a column's filled cells, without loading a text file."""
    if table.separator and (rows := [row for row in table.sample[:12] if len(row) > index]):
        return [cell for row in rows if (cell := row[index].strip(PADDING))]
    (column,) = table.load([index])
    return [column.cell(row) for row in np.flatnonzero(column.present())[:12]]


def _with_any_dates(table: Table, found: Found, options: FileOptions) -> Found:
    """As `with_date_column`, but rows may be only numbered, or not even that."""
    if (options.columns or {}).get("date"):
        return found
    unnamed = [index for index, name in enumerate(table.headers) if name in _UNNAMED]
    at = (found.get("date") or found.get("time") or unnamed or [0])[0]
    cells = first_cells(table, at) if table.headers else []
    if not cells or not all(map(_SMALL_NUMBER.fullmatch, cells)):
        return with_date_column(table, found) if len(table.headers) != 1 else found
    undated = {name: indices for name, indices in found.items() if name not in ("date", "time")}
    numbers = [float(cell) for cell in cells if re.fullmatch(r"\d+(\.0)?", cell)]
    if len(numbers) == len(cells) and (np.diff(numbers) == 1).all() and len(table.headers) > 1:
        return (
            {**undated, "row number": [at]} if numbers[0] < 1000 else with_date_column(table, found)
        )
    return with_date_column(table, found) if found.keys() & {"date", "time"} else undated


def with_date_column(table: Table, found: Found) -> Found:
    """With no column called a date, the dates are in `time`, an unnamed column or the first."""
    if "date" in found:
        return found
    found = dict(found)
    unnamed = [index for index, name in enumerate(table.headers) if name in _UNNAMED]
    if "time" in found or unnamed:
        found["date"] = found.pop("time", unnamed)
    elif table.headers and not any(0 in indices for indices in found.values()):
        found["date"] = [0]
    else:
        raise no_dates(table)
    return found


def no_dates(table: Table, remedy: str = "") -> Exception:
    return table.account.error(
        f"has no dates among {listed(map(repr, table.headers), 12)}. "
        f"Name their column with {setting('columns.date', 'HEADER')}{remedy}."
    )


def dated_rows(cells: Cells, found: Found) -> Stamps:
    """Each row's stamp, without a zone. Rows that have none are dropped."""
    reading = cells.dates({"date": found["date"][0]}, [in_sequence])["date"]
    reading = cells.with_times(reading, found["time"][0] if "time" in found else None)
    cells.require("date", np.isnat(reading.stamps))
    if "time" in cells.account.columns:
        cells.require("time", ~cells.columns[found["time"][0]].present())
    if cells.options.timezone is not None:
        return in_zone(reading, cells.options.timezone)
    kept = cells.sieve.kept
    offsets = reading.offsets[kept]
    if np.isfinite(offsets).any() and np.nanmin(offsets) != np.nanmax(offsets):
        utc = in_zone(reading, "UTC")
        in_order = reading.stamps[kept][np.argsort(utc[kept], kind="stable")]
        backward = (np.diff(in_order) <= np.timedelta64(0)) & (np.diff(np.sort(utc[kept])) > 0)
        if backward.any() or np.nanmax(offsets) - np.nanmin(offsets) > 60:
            cells.account.note("times are in UTC, since the stamps' own zones would disorder them")
            return utc
    return reading.stamps

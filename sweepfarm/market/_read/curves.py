"""What the user supplies beside quotes: rates, dividend yields, spots and dated variables."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import Floats, InputError
from sweepfarm.market._options import FileOptions, QuoteOptions, given_number, setting
from sweepfarm.market._read.dates import DAY, rows_by_stamp
from sweepfarm.market._read.each_file import read_each
from sweepfarm.market._read.fields import Cells, match_fields
from sweepfarm.market._read.layouts import PRICE_FIELDS
from sweepfarm.market._read.prices import dated_rows, read_prices, with_date_column
from sweepfarm.market._read.table import Table, tenor_years
from sweepfarm.market._read.units import fractions
from sweepfarm.market._report import FileAccount, file_report, listed

Lookup = Callable[[np.datetime64, Floats], Floats | float]


def read_curves(table: Table, options: FileOptions, name: str = "rate") -> pd.DataFrame:
    """Continuous rates by date and term in years, from one column of rates or one for each term.

    Columns named by term are bond-equivalent yields y, as treasuries publish them, and become
    2 ln(1 + y/2). They stand in for zero rates, which they nearly are up to two years.
    """
    vocabulary = {key: PRICE_FIELDS[key] for key in ("date", "time")}
    found = with_date_column(table, match_fields(table, vocabulary, options))
    taken = {index for indices in found.values() for index in indices}
    others = [index for index, header in enumerate(table.headers) if index not in taken and header]
    terms = {years: index for index in others if (years := tenor_years(table.headers[index]))}
    if not terms and len(others) != 1:
        raise table.account.error(
            f"is not a table of {name}s: it needs dates and either one more column or columns such "
            f"as '3 mo' and '1 yr', but has {listed(map(repr, table.headers))}."
        )
    indices = [terms[years] for years in sorted(terms)] or others
    cells = Cells(table, [*taken, *indices], options)
    dates = dated_rows(cells, found).astype("M8[D]").astype("M8[us]")
    rates = fractions(cells, name, *indices).reshape(len(indices), -1).T
    if terms:
        table.account.layout = "yield curve"
        table.account.columns[name] = ", ".join(table.headers[index] for index in indices)
        rates = 2 * np.log1p(rates / 2)
    cells.sieve.drop(f"no {name}", np.isnan(rates).all(axis=1))
    rows = np.flatnonzero(cells.sieve.kept)
    if not rows.size:
        raise table.account.error(f"has no {name}s.")
    rows = rows[np.argsort(dates[rows], kind="stable")]
    table.account.close(cells.sieve, dates[rows])
    return pd.DataFrame(rates[rows], index=dates[rows], columns=sorted(terms) or [1.0])


class GivenTerms:
    """Writes the user's spot, rate and dividend yield into tables of quotes."""

    def __init__(self, options: QuoteOptions) -> None:
        self._lookups = {
            name: _lookup(name, value, options)
            for name in ("spot", "rate", "dividend")
            if (value := getattr(options, name)) is not None
        }

    def apply(self, quotes: pa.Table) -> pa.Table:
        if not self._lookups:
            return quotes
        dates = quotes["date"].to_numpy()
        years = (quotes["expiry"].to_numpy() - dates) / (365 * DAY)
        days = rows_by_stamp(dates)
        replaced = {*self._lookups, *(["forward"] if "dividend" in self._lookups else [])}
        quotes = quotes.drop_columns([name for name in quotes.column_names if name in replaced])
        for name, lookup in self._lookups.items():
            values = np.empty(len(dates))
            for rows in days:
                values[rows] = lookup(dates[rows[0]], years[rows])
            quotes = quotes.append_column(name, pa.array(values))
        return quotes


def _lookup(name: str, value: object, options: QuoteOptions) -> Lookup:
    number = given_number(value)
    if number is not None:
        number /= 100 if options.unit(name) == "percent" and "%" not in str(value) else 1
        if name == "spot" and not 0 < number < np.inf:
            raise InputError(f"spot must be positive, not {value!r}")
        stated = options.unit(name) is not None or "%" in str(value)
        if name != "spot" and not abs(number) <= (10 if stated else 0.3):
            raise InputError(
                f"{name} {value} would be {100 * number:g}% a year. For {value}%, "
                f"give {setting(name, f'{value}%')}; for {100 * number:g}%, write that likewise."
            )
        return lambda date, years: number
    if not isinstance(value, str | os.PathLike | pd.DataFrame | pd.Series):
        raise InputError(f"{name} must be a number, a file or a pandas table, not {value!r}")
    if name == "spot":
        history = read_prices(value, date_order=options.date_order)
        closes = history.groupby(history.index.normalize()).last()
        return lambda date, years: closes.get(pd.Timestamp(date), np.nan)
    own = FileOptions(units=options.units, date_order=options.date_order)
    accounts: list[FileAccount] = []
    parts = list(read_each(value, own, lambda table, own: read_curves(table, own, name), accounts))
    file_report(accounts)
    # Treasuries publish a file a year, and add terms now and then.
    return _latest_curve(name, pd.concat(parts).sort_index(kind="stable").sort_index(axis=1))


def _latest_curve(name: str, curves: pd.DataFrame) -> Lookup:
    """The latest curve known on a date: linear between its terms and flat beyond them."""
    dates, terms, rates = curves.index.to_numpy(), curves.columns.to_numpy(float), curves.to_numpy()
    spacing = np.median(np.diff(dates) / DAY) if len(dates) > 1 else 0

    def lookup(date: np.datetime64, years: Floats) -> Floats:
        row = int(np.searchsorted(dates, date, side="right")) - 1
        if row < 0 or (date - dates[row]) / DAY > max(10, 2 * spacing):
            first, last, day = (str(one)[:10] for one in (dates[0], dates[-1], date))
            raise InputError(
                f"the {name} file, which runs from {first} to {last}, has nothing on or shortly "
                f"before {day}. Give one that covers the quotes."
            )
        known = np.isfinite(rates[row])
        return np.asarray(np.interp(years, terms[known], rates[row, known]))

    return lookup


def read_variables(path: str) -> pd.DataFrame:
    """A CSV file with YYYY-MM-DD dates in its first column, and numbers in the others."""
    try:
        table = pd.read_csv(Path(path), index_col=0)
        dates = pd.to_datetime(table.index.astype(str), format="ISO8601")
        if table.columns.empty:
            raise ValueError("it has only one column")
        return table.astype(float).reset_index(drop=True).assign(date=dates)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read {path}: {str(error).splitlines()[0]} Give a comma-separated file "
            "with a header, dates as YYYY-MM-DD in the first column, and numbers in the others."
        ) from None

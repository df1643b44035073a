"""What the user supplies beside quotes: rates, dividends and spots."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import Floats, InputError
from sweepfarm.market._checks import CASH_DIVIDENDS
from sweepfarm.market._options import FileOptions, QuoteOptions, flag_name, given_number, setting
from sweepfarm.market._read.dates import DAY, rows_by_stamp
from sweepfarm.market._read.dividends import Schedules, as_table, still_to_come
from sweepfarm.market._read.each_file import Result, read_each
from sweepfarm.market._read.fields import Cells, match_fields, underlying_name
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.history.columns import dated_rows, ticker_column, with_date_column
from sweepfarm.market._read.layouts import PRICE_FIELDS
from sweepfarm.market._read.prices import read_prices
from sweepfarm.market._read.table import Table, tenor_years
from sweepfarm.market._read.units import fractions
from sweepfarm.market._report import FileAccount, Report, counted, file_report, listed, rows_were

Lookup = Callable[[np.datetime64, Floats], Floats | float]

# Options of the quotes that serve a file beside them too, if it is refused for the lack of one.
_ON_REQUEST = ("decimal", "separator", "encoding", "sheet", "underlying")
_VALUE_COLUMNS = {"spot": "close", "dividends": "amount"}


def read_curves(table: Table, options: FileOptions, name: str = "rate") -> pd.DataFrame:
    """Continuous rates by date and term in years, from one column of rates or one for each term.

    Columns named by term are bond-equivalent yields y, as treasuries publish them, and become
    2 ln(1 + y/2). They stand in for zero rates, which they nearly are up to two years.
    """
    by_ticker = name == "dividend"
    column = ticker_column(table, options) if by_ticker else None
    vocabulary = {key: PRICE_FIELDS[key] for key in ("date", "time", *["underlying"] * by_ticker)}
    found = with_date_column(table, {} if column else match_fields(table, vocabulary, options))
    taken = {index for indices in found.values() for index in indices}
    others = [index for index, header in enumerate(table.headers) if index not in taken and header]
    others = [column] if column else others
    terms = {years: index for index in others if (years := tenor_years(table.headers[index]))}
    if not terms and len(others) != 1:
        raise table.account.error(
            f"is not a table of {name}s: it needs dates and either one more column or columns such "
            f"as '3 mo' and '1 yr', but has {listed(map(repr, table.headers))}."
        )
    indices = [terms[years] for years in sorted(terms)] or others
    # The Federal Reserve's and the Treasury's own names, whose 0.05 is never 5%.
    if terms and all(table.headers[index][0].isalpha() for index in indices):
        options = replace(options, units={name: "percent", **(options.units or {})})
    cells = Cells(table, [*taken, *indices], options)
    if "underlying" in found:
        cells.choose_underlying(cells.tickers(found["underlying"][0]))
    stamps = dated_rows(cells, found)
    dates = stamps.astype("M8[D]").astype("M8[us]")
    rates = fractions(cells, name, *indices).reshape(len(indices), -1).T
    if terms:
        table.account.layout = "yield curve"
        table.account.columns[name] = ", ".join(table.headers[index] for index in indices)
        rates = 2 * np.log1p(rates / 2)
    cells.sieve.drop(f"no {name}", np.isnan(rates).all(axis=1))
    rows = np.flatnonzero(cells.sieve.kept)
    if not rows.size:
        raise table.account.error(f"has no {name}s.")
    rows = rows[np.argsort(stamps[rows], kind="stable")]
    repeated = np.flatnonzero(dates[rows][1:] == dates[rows][:-1])
    earlier, later = rows[repeated], rows[repeated + 1]
    same = np.isclose(rates[earlier], rates[later], equal_nan=True).all(axis=1)
    if (clashing := earlier[~same & (stamps[earlier] == stamps[later])]).size:
        table.account.warnings.append(
            f"{rows_were(len(clashing))} passed over for a later row with the same date and "
            f"another {name}, as {table.place(clashing[0])} was. Delete those that are wrong."
        )
    cells.sieve.drop("not the last of its day", np.isin(np.arange(cells.rows), earlier))
    rows = np.delete(rows, repeated)
    table.account.close(cells.sieve, dates[rows])
    return pd.DataFrame(rates[rows], index=dates[rows], columns=sorted(terms) or [1.0])


class GivenTerms:
    """Writes the user's spot, rate and dividends into tables of quotes."""

    def __init__(self, options: QuoteOptions) -> None:
        self._lookups: dict[str, Lookup] = {}
        self._reports: dict[str, Report] = {}
        for name in ("spot", "rate", "dividend"):
            if (value := getattr(options, name)) is None:
                continue
            if given_number(value) is None:
                read = _spots if name == "spot" else partial(curve_lookup, name)
                self._lookups[name], self._reports[name] = read_beside(name, value, options, read)
            else:
                self._lookups[name] = _constant(name, value, options)
        self._name = options.underlying and underlying_name(options.underlying)
        self._schedules: Schedules | None = None
        self._among_many = False
        if options.dividends is not None:
            self._schedules = read_beside(
                "dividends", as_table(options.dividends), options, Schedules
            )
            self._reports["schedule of dividends"] = self._schedules.report

    def with_terms(
        self, terms: Mapping[str, tuple[Lookup, Report]], underlying: str | None = None
    ) -> Self:
        """For one underlying of many, with its own spots or dividend yields."""
        own = copy.copy(self)
        own._name, own._among_many = underlying, True
        own._lookups = self._lookups | {name: each[0] for name, each in terms.items()}
        own._reports = self._reports | {name: each[1] for name, each in terms.items()}
        return own

    @property
    def notes(self) -> list[str]:
        """The account of each file that was named, whose warnings have been issued."""
        notes = []
        for name, report in self._reports.items():
            files = listed((each["file"] for each in report["files"]), 2)
            dropped = f" (dropped: {counted(report['dropped'])})" if report["dropped"] else ""
            rows = f"{report['kept']:,} of {report['rows']:,} rows kept{dropped}"
            notes += [f"the {name} is from {files}: {rows}", *report["notes"], *report["warnings"]]
        return notes

    def apply(self, quotes: pa.Table) -> pa.Table:
        if self._schedules is not None:
            quotes = self._with_cash(quotes, self._schedules)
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

    def _with_cash(self, quotes: pa.Table, schedules: Schedules) -> pa.Table:
        """The schedule replaces the file's own yield, which would count the dividends twice."""
        names, name = quotes.column_names, self._name
        if not name and "underlying" in names and len(quotes):
            name = underlying_name(str(quotes["underlying"][0].as_py() or "")) or None
        paid = schedules.of(name, among_many=self._among_many)
        ahead = still_to_come(paid, quotes["date"].to_numpy(), schedules.remark(name, paid))
        quotes = quotes.drop_columns([n for n in ("dividend", CASH_DIVIDENDS) if n in names])
        return quotes.append_column(CASH_DIVIDENDS, ahead)


def _constant(name: str, value: object, options: QuoteOptions) -> Lookup:
    number = given_number(value) or 0.0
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


def read_beside(
    name: str, value: object, options: QuoteOptions, read: Callable[[Paths, FileOptions], Result]
) -> Result:
    """Read a file of spots, rates or yields, with such of the quotes' options as it needs."""
    is_schedule = name == "dividends"
    files = value if is_schedule and isinstance(value, list | tuple) and value else [value]
    if not all(isinstance(each, str | os.PathLike | pd.DataFrame | pd.Series) for each in files):
        number = "" if is_schedule else "a number, "
        raise InputError(f"{name} must be {number}a file or a pandas table, not {value!r}")
    own = FileOptions(
        units=None if name == "spot" else options.units,
        underlying=options.underlying if name == "dividend" else None,
        date_order=options.date_order,
        max_megabytes=options.max_megabytes,
    )
    while True:
        try:
            return read(value, own)
        except InputError as error:
            asked = [each for each in _ON_REQUEST if f"({flag_name(each)} " in str(error)]
            answers = {each: vars(options)[each] for each in asked if vars(own)[each] is None}
            if any(answers.values()):
                own = replace(own, **answers)
            elif "(--column " in str(error):
                raise InputError(
                    f"{error} That option serves the quotes alone: for the {name}, give a file "
                    f"with just the columns date and {_VALUE_COLUMNS.get(name, name)}."
                ) from None
            else:
                raise


def _spots(value: Paths, options: FileOptions) -> tuple[Lookup, Report]:
    return spot_lookup(read_prices(value, bars=False, **vars(options)))


def spot_lookup(history: pd.Series) -> tuple[Lookup, Report]:
    for file in history.attrs["report"]["files"]:
        if "returns" in file["units"]:
            raise InputError(f"{file['file']}: holds returns, which give no spot. Give prices.")
    closes = history.groupby(history.index.normalize()).last()
    return lambda date, years: closes.get(pd.Timestamp(date), np.nan), history.attrs["report"]


def curve_lookup(name: str, value: Paths, options: FileOptions) -> tuple[Lookup, Report]:
    accounts: list[FileAccount] = []
    parts = read_each(value, options, lambda table, own: read_curves(table, own, name), accounts)
    return joined_curves(name, parts), file_report(accounts)


def joined_curves(name: str, parts: Iterable[pd.DataFrame]) -> Lookup:
    """The latest curve known on a date: linear between its terms and flat beyond them."""
    # Treasuries publish a file a year, and add terms now and then.
    curves = pd.concat(list(parts)).sort_index(kind="stable").sort_index(axis=1)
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

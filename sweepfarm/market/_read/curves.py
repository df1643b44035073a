"""Rates, dividend yields and spots that the user supplies: numbers, dated series or curves."""

import numbers
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import Floats, InputError
from sweepfarm.market._options import FileOptions, QuoteOptions, setting
from sweepfarm.market._read.dates import DAY
from sweepfarm.market._read.each_file import read_each
from sweepfarm.market._read.fields import Cells, match_fields
from sweepfarm.market._read.layouts import PRICE_FIELDS
from sweepfarm.market._read.prices import dated_rows, read_prices, with_date_column
from sweepfarm.market._read.table import Table, tenor_years
from sweepfarm.market._read.units import fractions
from sweepfarm.market._report import FileAccount, Stamps, file_report, listed

Options = TypeVar("Options", bound=QuoteOptions)

_NUMBER = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(%?)\s*")


def given_number(value: object) -> float | None:
    """The number that `spot`, `rate` or `dividend` is, or None if it names a table."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, str) and (found := _NUMBER.fullmatch(value)):
        return float(found[1].replace(",", ".")) / (100 if found[2] else 1)
    return None


def with_numeric_spot(options: Options) -> Options:
    """A flag's spot arrives as text, and the checks of units need the number."""
    spot = given_number(options.spot)
    return options if spot is None else replace(options, spot=spot)


@dataclass(frozen=True)
class Curves:
    """Continuously compounded rates by date and term, NaN where a term was not quoted."""

    dates: Stamps
    years: Floats
    rates: Floats

    def at(self, name: str, date: np.datetime64, years: Floats) -> Floats:
        """The latest curve known on `date`: linear between its terms and flat beyond them."""
        row = int(np.searchsorted(self.dates, date, side="right")) - 1
        spacing = np.median(np.diff(self.dates) / DAY) if len(self.dates) > 1 else 0
        if row < 0 or (date - self.dates[row]) / DAY > max(10, 2 * spacing):
            first, last, day = (str(one)[:10] for one in (self.dates[0], self.dates[-1], date))
            raise InputError(
                f"the {name} file, which runs from {first} to {last}, has nothing on or shortly "
                f"before {day}. Give one that covers the quotes."
            )
        known = np.isfinite(self.rates[row])
        return np.asarray(np.interp(years, self.years[known], self.rates[row, known]))


def read_curves(table: Table, options: FileOptions, name: str = "rate") -> Curves:
    """A table of dates and either one rate or one column per term.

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
    return Curves(dates[rows], np.array(sorted(terms) or [1.0]), rates[rows])


class Given:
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
        order = np.argsort(dates, kind="stable")
        days = np.split(order, np.flatnonzero(np.diff(dates[order])) + 1) if len(order) else []
        replaced = {*self._lookups, *(["forward"] if "dividend" in self._lookups else [])}
        quotes = quotes.drop_columns([name for name in quotes.column_names if name in replaced])
        for name, lookup in self._lookups.items():
            values = np.empty(len(dates))
            for rows in days:
                values[rows] = lookup(dates[rows[0]], years[rows])
            quotes = quotes.append_column(name, pa.array(values))
        return quotes


def _lookup(name: str, value: Any, options: QuoteOptions) -> Callable[[np.datetime64, Floats], Any]:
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
    curves = _merged(parts)
    return lambda date, years: curves.at(name, date, years)


def _merged(parts: list[Curves]) -> Curves:
    """Treasuries publish a file a year, and add terms now and then."""
    frames = [pd.DataFrame(part.rates, index=part.dates, columns=part.years) for part in parts]
    frame = pd.concat(frames).sort_index(kind="stable").sort_index(axis=1)
    return Curves(frame.index.to_numpy(), frame.columns.to_numpy(float), frame.to_numpy())

"""Gives a table's columns their meanings, and reads them as numbers and dates."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Doubt, Flags, Floats, Indices, InputError, unknown_name
from sweepfarm.market._options import FileOptions, choose_among, setting
from sweepfarm.market._read import dates, numbers
from sweepfarm.market._read.dates import Reading
from sweepfarm.market._read.layouts import (
    DAY_FIRST_NAMES,
    QUOTE_FIELDS,
    US_INDEX_ROOTS,
    name_forms,
    plain,
)
from sweepfarm.market._read.table import Column, Table, cells_of, is_datum, sole_label
from sweepfarm.market._report import Sieve, Stamps, listed, rows_were

# Beyond this share of bad cells, the column was misunderstood and is not merely blemished.
_MAX_UNREADABLE = 0.2
_LIKE_MISSING = ("NA", "NAN")
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(tota(l|ls|is|les)|sum|soma|suma|average|mean|m[eé]dia)\b"
    r"|(summe|gesamt|somme|moyenne)\b|[合总總小][计計]"
)


class NothingWanted(InputError):
    """The file holds only other underlyings, which is no fault if another file has the one."""


class SeveralUnderlyings(InputError):
    """None was chosen among those `present` in `table`.

    Unless each has a column, `by_row` names each row's: "" if it has none, and null if the row is
    blank or among those `dropped` already.
    """

    table: Table
    present: Sequence[str]
    by_row: "pa.Array | None" = None
    dropped: dict[str, int]

    @classmethod
    def of(cls, table: Table, present: Sequence[str], hint: str = "", text: str = "") -> Self:
        """`text` replaces the usual words."""
        usual = f"has several underlyings ({listed(present, 12)}). {choose_among(present[0])}"
        error = cls(f"{table.account.file}: {text or usual}{hint}")
        error.table, error.present = table, present
        return error


def match_fields(
    table: Table,
    vocabulary: Mapping[str, Sequence[str]],
    options: FileOptions,
    forms: Sequence[Sequence[str]] | None = None,
) -> dict[str, list[int]]:
    """The columns that could hold each field: by hand, by the layout, or by the usual names."""
    forms = forms or [name_forms(header) for header in table.headers]
    layout = table.layout
    table.account.layout = layout.name
    found, known = {}, {alias for form in forms for alias in form}
    for name, aliases in vocabulary.items():
        for alias in layout.columns[name].split() if name in layout.columns else aliases:
            if alias in known:
                indices = [index for index, form in enumerate(forms) if alias in form]
                exact = [index for index in indices if forms[index][0] == alias]
                found[name] = exact or indices
                break
    by_hand = {}
    for name, header in (options.columns or {}).items():
        if name not in vocabulary:
            raise unknown_name("field in columns", name, vocabulary)
        found.pop(name, None)
        if header:
            by_hand[name] = _named_columns(table, header, forms)
    taken = {index for indices in by_hand.values() for index in indices}
    return {name: at for name, at in found.items() if not taken.intersection(at)} | by_hand


def _named_columns(table: Table, header: str, forms: Sequence[Sequence[str]]) -> list[int]:
    indices = [index for index, name in enumerate(table.headers) if name == header] or [
        index for index, form in enumerate(forms) if plain(header) and plain(header) in form
    ]
    if indices:
        return indices
    if header.isdecimal() and 1 <= int(header) <= len(table.headers):
        return [int(header) - 1]
    raise table.account.error(str(unknown_name("column", header, filter(None, table.headers))))


def underlying_name(text: str) -> str:
    """One spelling for an underlying: `^spx`, `$SPX.X` and the root `SPXW` all give `SPX`."""
    name = text.strip().upper().lstrip("^$_.").removesuffix(".X").rstrip(".")
    return US_INDEX_ROOTS[name][0] if name in US_INDEX_ROOTS else name


class Cells:
    """The loaded columns of one table, and the rows that are still in play."""

    def __init__(
        self,
        table: Table,
        indices: Sequence[int],
        options: FileOptions,
        witnesses: Sequence[int] = (),
    ) -> None:
        """`witnesses` are loaded in the same pass, but do not make a row count as filled."""
        self.table, self.account, self.options = table, table.account, options
        wanted = sorted({*indices, *witnesses})
        loaded = dict(zip(wanted, table.load(wanted), strict=True))
        self.columns = {index: loaded[index] for index in sorted(set(indices))}
        self.doubts: list[tuple[Doubt, Flags]] = []
        filled = sum(column.present().astype(np.int16) for column in self.columns.values())
        self.rows = len(np.atleast_1d(filled))
        self.sieve = Sieve(self.rows)
        self.sieve.kept &= filled > 0
        self._set_aside_text(np.flatnonzero(filled == 1))
        self._set_aside_repeated_headers()
        self.columns = loaded
        if not self.sieve.kept.any():
            raise self.account.error("has a header but no rows.")

    def doubt(self, fact: str, compared: str, evidence: str, rows: Flags, code: str = "") -> None:
        """Raise a doubt, by default `FACT-contradicted`, on the days of the kept `rows`."""
        if (rows & self.sieve.kept).any():
            doubt = self.account.doubted(fact, compared, code or f"{fact}-contradicted", evidence)
            self.doubts.append((doubt, rows))

    def _set_aside_text(self, lonely: Indices) -> None:
        """A row with one cell of words is a footer or a section title, padded with separators."""
        for column in self.columns.values():
            for row in lonely[column.present()[lonely]][-100:] if column.is_text else ():
                cell = column.cell(row)
                if not is_datum(cell) and (len(cell) > 35 or not any(dates.parse_day(cell))):
                    self.table.titles.append(cell)
                    self.sieve.kept[row] = False

    def _set_aside_repeated_headers(self) -> None:
        repeats = np.zeros(self.rows, dtype=np.int16)
        for column in self.columns.values():
            if column.may_have_words and not is_datum(column.header):
                same = pc.equal(column.values, pa.scalar(column.header, pa.string()))
                if same.true_count:
                    repeats += column.spread(np.asarray(same.fill_null(False)))
        self.sieve.kept &= repeats < 2

    def also_load(self, indices: Sequence[int]) -> None:
        self.columns.update(zip(indices, self.table.load(indices), strict=True))

    def use(self, name: str, index: int) -> Column:
        """The column for a field, noted in the account."""
        column = self.columns[index]
        self.account.columns[name] = column.header or f"column {index + 1}"
        return column

    @cached_property
    def _file_mark(self) -> str | None:
        def texts() -> Iterator[pa.Array]:
            for rows in (self.table.sample[:10], self.table.sample):
                yield pa.array(cells_of(rows), pa.string())
            yield from (column.values for column in self.columns.values() if column.is_text)

        if not self.options.decimal and numbers.shows_point(cells_of(self.table.sample[:10])):
            return "point"
        return self.options.decimal or numbers.decimal_mark(texts())

    def parse_numbers(self, column: Column) -> Floats:
        """A column's numbers, with NaN for missing and unreadable cells alike."""
        if not column.is_text or self._file_mark == "point":
            values = numbers.plain_numbers(column)
            if values is not None:
                self.account.decimal = self.account.decimal or ("point" if column.is_text else None)
                return values
        mark = self.options.decimal or numbers.decimal_mark([column.values]) or self._file_mark
        if mark is None:
            cell = numbers.ambiguous_number(column.values)
            if cell and ("," in cell or self.table.separator not in (",", "")):
                raise self.account.error(
                    f"nothing shows whether {cell!r} in column {column.header!r} has a decimal "
                    f"mark or a thousands separator. Give {setting('decimal', 'point')} or 'comma'."
                )
        self.account.decimal = self.account.decimal or mark
        return numbers.written_numbers(column, mark or "point")

    def witness(self, index: int) -> Floats:
        """The numbers of a column that is only consulted, and so is never a reason to refuse."""
        mark = self.account.decimal
        try:
            return self.parse_numbers(self.columns[index])
        except InputError:
            return np.full(self.rows, np.nan)
        finally:
            self.account.decimal = mark

    def numbers(self, name: str, index: int, *, vital: bool = True) -> Floats:
        """A field's numbers. Rows where a vital field is unreadable are dropped."""
        column = self.use(name, index)
        values = self.parse_numbers(column)
        if vital:
            self.refuse(name, column, np.isnan(values), "a number")
        return values

    def refuse(self, name: str, column: Column, failed: Flags, expected: str) -> None:
        """Drop the rows whose cell is filled but could not be read, and say so."""
        if not failed.any():
            return
        filled = column.present() & self.sieve.kept
        bad = failed & filled
        for row in np.flatnonzero(bad)[-3:]:
            if _SUMMARY.match(column.cell(row)):
                self.sieve.drop("summary row", np.arange(self.rows) == row)
                bad[row] = False
        if not bad.any():
            return
        row = int(np.argmax(bad))
        what = (
            f"{self.table.place(row)} has {column.cell(row)[:40]!r} in column {column.header!r}, "
            f"which is not {expected}"
        )
        if bad.sum() > max(_MAX_UNREADABLE * filled.sum(), 1) or bad.sum() == filled.sum():
            raise self.account.error(
                f"{what}. Correct it, or name the right column with "
                f"{setting(f'columns.{name}', 'HEADER')}."
            )
        count = self.sieve.drop(f"unreadable {name}", bad)
        self.account.warnings.append(f"{rows_were(count)} dropped: {what}.")

    def says_percent(self, index: int) -> bool:
        column = self.columns[index]
        around = " ".join([column.header, *self.table.labels[index]])
        if re.search(r"(?i)[%％]|pct|percent|prozent|pourcent", around):
            return True
        return column.may_have_words and bool(pc.any(pc.ends_with(column.values, "%")).as_py())

    def dates(
        self,
        indices: Mapping[str, int],
        evidence: Sequence[Callable[[list[Stamps]], float]] = (),
    ) -> dict[str, Reading]:
        """The date columns, all read in the one order that the file as a whole bears out."""
        columns = {name: self.use(name, index) for name, index in indices.items()}
        readings = {
            name: dates.read_stamps(column, past=name != "expiry")
            for name, column in columns.items()
        }
        order = "ymd"
        if any(one["dmy"] is not one["mdy"] for one in readings.values()):
            order = self.options.date_order or self._settle_order(columns, readings, evidence)
            self.account.date_order = order
        result = {}
        for name, column in columns.items():
            reading = readings[name][order]
            stamps = column.spread(reading.stamps)
            self._refuse_half_converted(column, readings[name])
            expected = f"a date in the order {order}" if self.account.date_order else "a date"
            self.refuse(name, column, np.isnat(stamps), expected)
            result[name] = Reading(stamps, column.spread(reading.offsets))
        return result

    def _refuse_half_converted(self, column: Column, readings: Mapping[str, Reading]) -> None:
        """A spreadsheet set to the other order swaps the dates that it can, and leaves the rest."""
        first, second = readings["dmy"].stamps, readings["mdy"].stamps
        left_as_text = np.isnat(first) != np.isnat(second)
        if not left_as_text.any() or not column.is_text:
            return
        iso = np.asarray(pc.match_substring_regex(column.values, r"^\d{4}-").fill_null(False))
        swappable = first - first.astype("M8[M]") < 12 * dates.DAY
        if iso.sum() > 2 and swappable[iso].all() and (iso | left_as_text | np.isnat(first)).all():
            raise self.account.error(
                f"column {column.header!r} was half converted by a spreadsheet, which has probably "
                "swapped day and month up to the 12th. Import the original again, as text."
            )

    def require(self, name: str, absent: Flags) -> None:
        """Drop the rows that lack a field which every row should have, and say so."""
        first = int(np.argmax(absent & self.sieve.kept))
        if count := self.sieve.drop(f"no {name}", absent):
            self.account.warnings.append(
                f"{rows_were(count)} dropped: {self.table.place(first)} has no {name}."
            )

    def _settle_order(
        self,
        columns: Mapping[str, Column],
        readings: Mapping[str, Mapping[str, Reading]],
        evidence: Sequence[Callable[[list[Stamps]], float]],
    ) -> str:
        candidates = {
            order: [column.spread(readings[name][order].stamps) for name, column in columns.items()]
            for order in dates.ORDERS
        }
        named = [date for text in self.around() for date in dates.dates_in(text)]

        def named_elsewhere(stamps: list[Stamps]) -> float:
            days = dates.distinct_days(np.concatenate(stamps))
            return float(np.isin(np.array(named, "M8[D]"), days).sum())

        orders = dates.possible_orders(candidates, [*evidence, named_elsewhere])
        row = int(np.argmax(self.sieve.kept))
        examples = [column.cell(row) for column in columns.values()]
        # Two-digit years are not put first in dates written with slashes or dots.
        if len(orders) > 1 and "ymd" in orders and re.search(r"\d[/.]\d+[/.]", " ".join(examples)):
            orders.remove("ymd")
        valid = {order: [~np.isnat(one) for one in candidates[order]] for order in dates.ORDERS}
        for at, column in enumerate(columns.values()):
            others = [valid[order][at] for order in ("dmy", "mdy") if orders[0] != "ymd"]
            stray = np.any(others, axis=0) & ~valid[orders[0]][at] & self.sieve.kept
            if others and stray.any():
                row = int(np.argmax(stray))
                raise self.account.error(
                    f"mixes day-first and month-first dates: see {column.cell(row)!r} on "
                    f"{self.table.place(row)}. Write them all as YYYY-MM-DD."
                )
        if (usual := self.table.layout.date_order) in orders:
            return str(usual)
        if (
            len(orders) > 1
            and "dmy" in orders
            and DAY_FIRST_NAMES & {*map(plain, self.table.headers)}
        ):
            self.account.followed(
                "date order",
                "the dates with the headers' language",
                "the dates leave their order open, and are read day first, as in German and French",
            )
            return "dmy"
        if len(orders) > 1:
            raise self.account.error(
                f"nothing shows the order of day and month in dates such as {examples[0]!r}. "
                f"Give {setting('date_order', orders[0])} or {' or '.join(map(repr, orders[1:]))}."
            )
        return orders[0]

    def around(self) -> list[str]:
        """The text that surrounds the table: titles, footers and the file's name."""
        return [*self.table.titles, re.split(r"[/\\]", self.account.file)[-1]]

    def with_times(self, reading: Reading, index: int | None) -> Reading:
        """Dates joined with a column of times, unless they have times already."""
        if index is None or (reading.stamps > (days := reading.stamps.astype("M8[D]"))).any():
            return reading
        clock, offsets = dates.read_times(self.columns[index])
        if np.isnat(clock).all():
            return reading
        column = self.use("time", index)
        self.refuse("time", column, np.isnat(clock), "a time of day")
        return Reading(days + np.where(np.isnat(clock), np.timedelta64(0), clock), offsets)

    def tickers(self, index: int) -> pa.Array:
        """Each row's underlying. NA and NAN are listed, but also mark a missing cell: they are
        tickers if one is chosen, or if they are more than a blemish in another's rows."""
        column = self.use("underlying", index)
        names = column.translate(underlying_name)
        if (full := column.with_text(_LIKE_MISSING)).values.null_count == column.values.null_count:
            return names
        others, share = pc.count_distinct(names).as_py(), 1 - column.present().mean()
        is_chosen = underlying_name(self.options.underlying or "") in _LIKE_MISSING
        are_tickers = is_chosen or others > 1 or (others and share > _MAX_UNREADABLE)
        return full.translate(underlying_name) if are_tickers else names

    def choose_underlying(self, names: pa.Array) -> None:
        """Keep the rows of one underlying, and ask which if there are several."""
        if (only := sole_label(names)) is not None and self.sieve.kept.any():
            self.pick_underlying([only])
        elif present := sorted(names.filter(self.sieve.kept).drop_null().unique().to_pylist()):
            chosen = self.pick_underlying(present, names)
            others = pc.not_equal(names, chosen).fill_null(len(present) > 1)
            self.sieve.drop("another underlying", np.asarray(others))

    def pick_underlying(self, present: Sequence[str], by_row: "pa.Array | None" = None) -> str:
        wanted = self.options.underlying
        if wanted is None and len(present) > 1:
            header = plain(self.account.columns.get("underlying", ""))
            hint = ""
            if "kind" in self.account.columns and header in QUOTE_FIELDS["contract"]:
                hint = f" If they are contracts, give {setting('columns.underlying', '')}."
            error = SeveralUnderlyings.of(self.table, present, hint)
            if by_row is not None:
                error.by_row = pc.if_else(self.sieve.kept, by_row.fill_null(""), None)
                error.dropped = self.sieve.dropped
            raise error
        chosen = present[0] if wanted is None else underlying_name(wanted)
        if chosen not in present:
            self.sieve.drop("another underlying", True)
            self.account.close(self.sieve, np.array([], "M8[us]"))
            raise NothingWanted(
                f"{self.account.file}: has no rows for the underlying {wanted!r}, "
                f"only for {listed(present, 12)}."
            )
        self.account.underlying = chosen
        return chosen

"""Delimited text: the dialect is found from the first lines, and Arrow reads the rest."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import IO

import pyarrow as pa
from pyarrow import csv as arrow_csv

from sweepfarm._core import InputError
from sweepfarm.market._options import FileOptions, QuoteOptions, setting
from sweepfarm.market._read.blocks.figures import Figures, likely_figures
from sweepfarm.market._read.blocks.text import (
    HEADER_SEARCH_ROWS,
    Stack,
    shows_sections,
    split_cells,
)
from sweepfarm.market._read.files import HEAD_BYTES, Source
from sweepfarm.market._read.numbers import shows_point
from sweepfarm.market._read.table import (
    PADDING,
    SAMPLE_ROWS,
    Column,
    Header,
    Table,
    as_line,
    cells_of,
    find_header,
    is_record,
)
from sweepfarm.market._report import FileAccount, rows_were

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MAX_FOOTER_LINES = 100
_BATCH_ROWS = 50_000
_REPEATED_TEXT = pa.dictionary(pa.int32(), pa.binary())
_LONE_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)? ?%?")


def delimited_table(
    source: Source,
    account: FileAccount,
    head: str,
    encoding: str,
    options: FileOptions,
    extra_names: Collection[str],
) -> Table:
    separator = options.separator
    if separator is not None:
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
        if len(separator) != 1 or not separator.isascii() or separator in '\r\n"':
            raise InputError(f"separator must be one character or 'tab', not {separator!r}")
    lines = list(itertools.islice(io.StringIO(head, newline=""), SAMPLE_ROWS))
    separators = [separator] if separator else list(_SEPARATORS)
    separator, header = _lone_column(lines) or _find_dialect(lines, separators, extra_names)
    stack = Stack(source, account, encoding, options, extra_names)
    matrix_separator = stack.matrix_separator(lines, separators, header)
    separator = matrix_separator or separator
    account.format = f"{encoding} text, {_SEPARATORS.get(separator, repr(separator))}"
    stacked = matrix_separator or (header and stack.shows_in(lines, separator, header))
    if stacked and (table := stack.read(separator)):
        return table
    if header is None:
        raise account.error(
            "is not a table: no header or rows of figures were found in its first lines. If its "
            f"cells are divided in an unusual way, give {setting('separator', 'CHARACTER')}."
        )
    reader = split_cells(lines, separator)
    for _ in range(header.body):
        next(reader)
    skipped = reader.line_num
    sample = list(reader)
    names, labels = header.names, header.labels
    if _has_row_numbers(sample, len(names)):
        names, labels = ["", *names], [(), *labels]
    widths = [len(row) for row in sample[:40] if is_record(row)] or [len(names)]
    body = _Body(
        source, account, encoding, separator, skipped, names,
        max(set(widths), key=widths.count), header.titles,
    )  # fmt: skip
    # Under any other decimal mark, every column is needed as text.
    has_points = isinstance(options, QuoteOptions) and options.decimal != "comma"
    has_points = has_points and shows_point(cells_of(sample[:10]))

    def load(wanted: Sequence[int]) -> list[Column]:
        above = len(header.titles)
        numeric = likely_figures(names, sample, wanted) if has_points else set()
        try:
            columns = body.read(wanted, numeric)
        except InputError:
            stack.start_again(separator)
            raise
        if body.uneven or shows_sections(columns, header.titles[above:]):
            stack.start_again(separator)
        return columns

    first_line = skipped + source.lines_omitted + 1
    return Table(account, names, load, labels, sample, header.titles, first_line, separator)


def _lone_column(lines: list[str]) -> tuple[str, Header] | None:
    """The dialect of one number a line, perhaps with a decimal comma, under at most a name."""
    cells = [line.strip(PADDING) for line in lines]
    body = next((at for at, cell in enumerate(cells[:20]) if _LONE_NUMBER.fullmatch(cell)), None)
    if body is None:
        return None
    filled, above = list(filter(None, cells[body:])), list(filter(None, cells[:body]))
    figures = [cell for cell in filled if _LONE_NUMBER.fullmatch(cell)]
    if len(figures) < max(3, 0.9 * len(filled)) or (above and re.search(r"[,;\t|]", above[-1])):
        return None
    wholes = [cell.split(",")[0] for cell in figures if "," in cell]
    # Before a comma that divides cells stands a date or a counter, which does not repeat.
    if wholes and not above and len(set(wholes)) == len(wholes) and "-" not in "".join(wholes):
        return None
    return ";" if wholes else ",", Header(above[-1:] or ["1"], [()], above[:-1], body, 0)


def _find_dialect(
    lines: list[str], separators: Iterable[str], extra_names: Collection[str]
) -> tuple[str, Header | None]:
    best: tuple[tuple[bool, int, int], str, Header | None] = ((False, -1, 0), ",", None)
    text = "".join(lines)
    for separator in separators:
        # Spaces also divide words, so they are the last resort.
        if (separator == " " and best[0][0]) or separator not in text:
            continue
        try:
            rows = list(itertools.islice(split_cells(lines, separator), HEADER_SEARCH_ROWS))
        except csv.Error:
            continue
        header = find_header(rows, extra_names)
        if header is not None:
            fitting = sum(len(row) == len(header.names) for row in rows[header.body :])
            if separator == " " and 2 * fitting < len(rows) - header.body:
                continue
            rank = (header.score > 0, header.score, fitting)
            # Decimal commas split every row evenly too, so another separator wins a tie.
            if rank > best[0] or (rank == best[0] and separator != " "):
                best = (rank, separator, header)
    return best[1], best[2]


def _has_row_numbers(sample: list[list[str]], width: int) -> bool:
    """R writes row names under no header."""
    rows = [row for row in sample[:5] if row]
    return bool(rows) and all(
        len(row) == width + 1 and row[-1] and row[0] == str(number + 1)
        for number, row in enumerate(rows)
    )


@dataclass
class _Body:
    """The lines below the header."""

    source: Source
    account: FileAccount
    encoding: str
    separator: str
    skipped: int
    headers: list[str]
    usual_width: int
    titles: list[str]
    uneven: int = 0

    def read(self, wanted: Sequence[int], numeric: set[int]) -> list[Column]:
        """`numeric` are the columns that probably hold plain numbers alone."""
        even = self.usual_width == len(self.headers) and self.separator != " "
        columns = self._read_evenly(wanted, numeric) if even else None
        if columns is None:
            cells = self._read_ragged(wanted)
            return [Column.of(self.headers[index], cells[str(index)]) for index in wanted]
        return columns

    def _read_evenly(self, wanted: Sequence[int], numeric: set[int]) -> list[Column] | None:
        """The fast path, which gives up if a row of data has another number of cells."""
        last_column = len(self.headers) - 1
        data = self.source.read_if_short() if self.encoding == "utf-8" else None
        try:
            if data is not None and data.isascii():
                ending = data[-1:]
                numeric = numeric - {last_column} if ending.isdigit() else numeric
                try:
                    cells, footers = self._parse(pa.BufferReader(data), wanted, numeric)
                except pa.ArrowInvalid:
                    cells, footers = self._parse(pa.BufferReader(data), wanted)
            else:
                with self.source.open() if data is None else io.BytesIO(data) as stream:
                    cells, footers = self._parse(text := _LastByte(stream, self.encoding), wanted)
                ending = text.last
        except pa.ArrowInvalid:
            return None
        cut = footers and ending not in b"\r\n"
        if cut or any("\n" in line or is_record(line.split(self.separator)) for line in footers):
            return None
        self.titles += footers
        if ending.isdigit() and not footers and last_column in wanted:
            self._check_last_cell(cells[str(last_column)])
        as_written = cache(lambda: self._parse(pa.BufferReader(data), numeric)[0])

        def text_of(index: int) -> Column:
            return Column.of(self.headers[index], as_written()[str(index)])

        return [
            Figures.parsed(self.headers[index], column, partial(text_of, index))
            if pa.types.is_floating((column := cells[str(index)]).type)
            else Column.of(self.headers[index], column)
            for index in wanted
        ]

    def _parse(
        self, text: object, wanted: Iterable[int], numeric: Collection[int] = ()
    ) -> tuple[pa.Table, list[str]]:
        """The cells, and the lines that have another number of them."""
        footers: list[str] = []

        def on_uneven_row(row: arrow_csv.InvalidRow) -> str:
            footers.append(row.text)
            return "skip" if len(footers) < _MAX_FOOTER_LINES else "error"

        types = {str(at): pa.float64() if at in numeric else _REPEATED_TEXT for at in wanted}
        cells = arrow_csv.read_csv(
            text,
            arrow_csv.ReadOptions(
                use_threads=False,
                block_size=1 << 22,
                skip_rows=self.skipped,
                column_names=[str(index) for index in range(len(self.headers))],
            ),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_uneven_row,
            ),
            arrow_csv.ConvertOptions(
                include_columns=sorted(types), column_types=types, null_values=[""]
            ),
        )
        return cells, footers

    def _check_last_cell(self, column: pa.ChunkedArray) -> None:
        """With no line ending to vouch for it, the last number should be as long as the others."""
        cells = column[-200:].to_pylist()
        *others, last = (len(re.split(rb"[.,]", cell + b".")[1].strip()) for cell in cells)
        if len(others) >= 30 and last < min(others):
            self.account.warnings.append(
                f"it may be cut short in its last cell, {cells[-1].decode()!r}."
            )

    def _read_ragged(self, wanted: Sequence[int]) -> pa.Table:
        unique = sorted(set(wanted))
        batches = []
        with self.source.open() as stream:
            text = io.TextIOWrapper(stream, self.encoding, "replace", newline="")
            rows = self._evened(text, unique[-1] + 1)
            while batch := list(itertools.islice(rows, _BATCH_ROWS)):
                cells = [pa.array([row[index] for row in batch], pa.binary()) for index in unique]
                encoded = [column.dictionary_encode() for column in cells]
                batches.append(pa.table(encoded, names=[str(index) for index in unique]))
        if not batches:
            raise self.account.error("has a header but no rows.")
        return pa.concat_tables(batches)

    def _evened(self, text: IO[str], needed: int) -> Iterator[list[str]]:
        """Rows of the header's width. One that cannot be trusted is counted, and left blank."""
        last_line = ""

        def lines() -> Iterator[str]:
            nonlocal last_line
            for last_line in itertools.islice(text, self.skipped, None):  # noqa: UP028
                yield last_line

        width, blank = len(self.headers), [""] * len(self.headers)
        # Some programs leave out empty cells at the end of a row.
        shortest = 0 if self.usual_width < width else needed
        reader = split_cells(lines(), self.separator)
        before = self.skipped + self.source.lines_omitted
        uneven, records, first = 0, 0, ""
        try:
            for row in reader:
                line = before + reader.line_num
                unended = not last_line.endswith(("\n", "\r"))
                if unended and len(row) < min(width, self.usual_width) and _starts_record(row):
                    raise self.account.error(
                        f"is cut short in the middle of line {line}. Download or save it again, "
                        "or delete that line."
                    )
                if any(cell.count("\n") > 20 for cell in row):
                    raise csv.Error("a quotation mark is never closed")
                if len(row) != width and not is_record(row):
                    if len(self.titles) < _MAX_FOOTER_LINES and as_line(row):
                        self.titles.append(as_line(row))
                    yield blank
                    continue
                records += 1
                if len(row) < shortest or any(cell.strip(PADDING) for cell in row[width:]):
                    uneven += 1
                    first = first or f"line {line} has {len(row)} cells and the header {width}"
                    yield blank
                else:
                    yield row + blank[len(row) :]
        except csv.Error as error:
            line = before + reader.line_num
            raise self.account.error(f"cannot be read near line {line}: {error}.") from None
        if 5 * uneven > records:
            raise self.account.error(
                f"{first}. Numbers that hold the separator must be in quotes: save it again with "
                "another separator."
            )
        self.uneven = uneven
        if uneven:
            self.account.dropped["wrong number of cells"] = uneven
            self.account.warnings.append(f"{rows_were(uneven)} dropped: {first}.")


def _starts_record(row: list[str]) -> bool:
    return is_record(row) or (bool(row) and re.fullmatch(r"[\d/.:, -]+", row[0]) is not None)


class _LastByte(io.RawIOBase):
    """Text as UTF-8 for Arrow, remembering how it ended."""

    def __init__(self, stream: IO[bytes], encoding: str) -> None:
        self._stream, self._pending, self.last = stream, b"", b"\n"
        self._decoder = codecs.getincrementaldecoder(encoding)("replace")
        self._is_utf8 = encoding == "utf-8"

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        chunks, held = [self._pending], len(self._pending)
        while held < size:
            # Small reads reuse memory; one of a whole block takes fresh pages in every layer.
            raw = self._stream.read(min(size - held, HEAD_BYTES))
            is_plain = self._is_utf8 and raw.isascii() and not self._decoder.getstate()[0]
            chunks.append(raw if is_plain else self._decoder.decode(raw, final=not raw).encode())
            held += len(chunks[-1])
            if not raw:
                break
        data = b"".join(chunks)
        data, self._pending = data[:size], data[size:]
        self.last = data[-1:] or self.last
        return data

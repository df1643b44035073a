"""A table as a file holds it, before any column has a meaning, and how its header is found."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sweepfarm._core import Flags, Indices, InputError
from sweepfarm.market._read import layouts
from sweepfarm.market._read.layouts import KNOWN_NAMES, SIDES, name_forms, plain, split_side
from sweepfarm.market._report import FileAccount

TextRows = Sequence[Sequence[str]]
Scalar = TypeVar("Scalar", bound=np.generic)

SAMPLE_ROWS = 200
LARGEST = 1e100
"""Figures of this size are placeholders."""
PADDING = " \t\r\n\xa0\u202f\u2009\u200b\ufeff\"'\x1a\x00"
_ASCII_PADDING = PADDING.encode("ascii", "ignore").decode()
_MISSING_MARKS = (
    r",-,--,---,–,—,.,?,n/a,na,n.a.,n/d,nd,n.d.,s/d,null,none,nan,nat,nil,<na>,\n,"
    "#n/a,#n/d,#n/a n/a,#value!,#div/0!,#ref!,#num!,#valor!"
)
_MISSING_SET = frozenset(_MISSING_MARKS.split(","))
_MISSING = pa.array(sorted(_MISSING_SET))
_LONGEST_MARK = max(len(mark.encode()) for mark in _MISSING_SET)
_FEW_VALUES = 100
_NULL = pa.scalar(None, pa.string())
_DATUM = re.compile(
    r"[-+−(=\"' ]*(?:[A-Z]{0,2}[$€£]\s?)?[\d.,]*\d[\d.,\s']*(?:[eE][-+]?\d+)?[%)\"€ ]*"
    r"|\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}(?:[ T]\d.*)?"
)


@dataclass
class Column:
    """Cells as their distinct values and an index into them, so that each is parsed once."""

    header: str
    values: pa.Array
    codes: NDArray[np.int32] | None = None
    written: "pa.Array | None" = None
    """`values` before padding and the marks of missing values were taken out."""

    @classmethod
    def of(cls, header: str, cells: "pa.Array | pa.ChunkedArray") -> "Column":
        if isinstance(cells, pa.ChunkedArray):
            cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
        if pa.types.is_dictionary(cells.type) and (
            cells.null_count or not pa.types.is_binary(cells.type.value_type)
        ):
            cells = cells.dictionary_decode()
        if not pa.types.is_dictionary(cells.type):
            if pa.types.is_primitive(cells.type) and not pa.types.is_null(cells.type):
                return cls(header, cells)
            cells = cells.cast(pa.string()).fill_null("").dictionary_encode()
        return cls(header, _tidied(cells.dictionary), cells.indices.to_numpy(), cells.dictionary)

    @property
    def is_text(self) -> bool:
        return self.codes is not None

    @property
    def may_have_words(self) -> bool:
        return self.is_text

    def spread(self, per_value: NDArray[Scalar]) -> NDArray[Scalar]:
        """From one entry per distinct value to one per row."""
        return per_value if self.codes is None else per_value.take(self.codes)

    def present(self) -> Flags:
        if self.codes is not None and not self.values.null_count:
            return np.ones(len(self.codes), dtype=bool)
        absent = self.values.is_null(nan_is_null=True)
        return self.spread(~absent.to_numpy(zero_copy_only=False))

    def as_text(self) -> "Column":
        return self if self.is_text else Column.of(self.header, self.values.cast(pa.string()))

    def take(self, rows: Indices) -> "Column":
        if self.codes is None:
            return Column(self.header, self.values.take(rows))
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        written = None if self.written is None else self.written.take(used)
        return Column(self.header, self.values.take(used), codes.astype(np.int32), written)

    def with_text(self, marks: Collection[str]) -> "Column":
        """With the cells that are written as one of `marks` kept, and not taken for missing."""
        if self.written is None or not self.values.null_count:
            return self
        text = pc.utf8_trim(self.written.cast(pa.string()), PADDING)
        values = pc.if_else(pc.is_in(text, pa.array(marks)), text, self.values)
        return Column(self.header, values, self.codes)

    def cell(self, row: int) -> str:
        return str(self.values[row if self.codes is None else self.codes[row]].as_py())

    def translate(self, meaning: Callable[[str], str | None]) -> pa.Array:
        """One text or null per row."""
        text = self.as_text()
        meanings = [None if cell is None else meaning(cell) for cell in text.values.to_pylist()]
        if len(set(meanings)) == 1:
            return pa.repeat(pa.scalar(meanings[0], pa.string()), len(text.present()))
        return pa.array(meanings, pa.string()).take(text.codes)


def _tidied(values: pa.Array) -> pa.Array:
    """Text without padding, and null for every spelling of a missing value."""
    if _is_tidy(values):
        return values.view(pa.string())
    text = values.cast(pa.string())
    if pc.string_is_ascii(text).false_count:  # Full-width digits, accents stored apart.
        text = pa.array([unicodedata.normalize("NFKC", cell) for cell in text.to_pylist()])
        text = pc.utf8_trim(text, PADDING)
    else:
        text = pc.ascii_trim(text, _ASCII_PADDING)
    if pc.any(pc.starts_with(text, '="')).as_py():  # How spreadsheets are told to keep text.
        text = pc.utf8_ltrim(text, '="')
    missing = pc.is_in(pc.ascii_lower(text), _MISSING)
    return pc.if_else(missing, _NULL, text) if missing.true_count else text


def _is_tidy(values: pa.Array) -> bool:
    """A quick look, which may miss tidy text but never passes any other."""
    lengths, data = _lengths_and_bytes(values)
    # Spaces, control characters and quotes sort before a bracket, and so does what is not ASCII.
    if values.null_count or not data or np.frombuffer(data, np.int8).min() < ord("("):
        return False
    if len(values) < _FEW_VALUES:
        return _MISSING_SET.isdisjoint(map(str.lower, values.view(pa.string()).to_pylist()))
    return bool(lengths.min() > _LONGEST_MARK)


def _lengths_and_bytes(text: pa.Array) -> tuple[NDArray[np.int32], bytes]:
    _, offsets, data = text.buffers()
    if not len(text):
        return np.empty(0, np.int32), b""
    ends = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)
    return ends[1:] - ends[:-1], memoryview(data or b"")[ends[0] : ends[-1]].tobytes()


def sole_label(cells: pa.Array) -> str | None:
    """The text of every cell, if all are the same. Far quicker than hashing them."""
    if not pa.types.is_string(cells.type) or cells.null_count or not len(cells):
        return None
    lengths, data = _lengths_and_bytes(cells)
    first = data[: lengths[0]]
    is_repeated = data == first * len(cells) and (lengths == len(first)).all()
    return first.decode() if is_repeated else None


@dataclass
class Table:
    """Headers and surrounding text. Cells are loaded only for the columns that are wanted."""

    account: FileAccount
    headers: list[str]
    load: Callable[[Sequence[int]], list[Column]]
    labels: list[tuple[str, ...]] = field(default_factory=list)
    """Per column, the cells of the other header rows: a side, a ticker or a unit."""
    sample: TextRows = ()
    titles: list[str] = field(default_factory=list)
    """Lines above the header and, once cells are loaded, below the last row."""
    first_line: int = 1
    separator: str = ""
    places: Sequence[str] = ()
    """Where each row stands, if the rows were gathered from several tables."""
    parts: Sequence["Table"] = ()
    """The file's tables, if their headers differ. This one then only stands for the first."""
    rows: Indices | None = None
    """Which of the file's rows it has, if it is one underlying's part."""

    def __post_init__(self) -> None:
        self.labels = self.labels or [() for _ in self.headers]

    @cached_property
    def layout(self) -> layouts.Layout:
        return layouts.find_layout(self.headers)

    def place(self, row: int) -> str:
        row = row if self.rows is None else int(self.rows[row])
        if self.places:
            return self.places[row]
        return f"{'line' if self.separator else 'row'} {self.first_line + row}"


class Restacked(InputError):
    """Loading the cells showed more tables below the first. `table` holds them all."""

    table: Table


@dataclass(frozen=True)
class Header:
    names: list[str]
    labels: list[tuple[str, ...]]
    titles: list[str]
    body: int
    """Index of the first row after the header."""
    score: int
    """How many of the names are recognised."""


def is_datum(cell: str) -> bool:
    return _DATUM.fullmatch(cell.strip(PADDING)) is not None


def is_record(row: Sequence[str]) -> bool:
    """Whether a row looks like data, and not like a title, a header or a footer."""
    filled = (cell for cell in row if cell.strip(PADDING))
    return any(map(is_datum, row)) and len(list(itertools.islice(filled, 2))) == 2


def cells_of(rows: TextRows) -> list[str]:
    return [cell.strip(PADDING) for row in rows for cell in row]


def as_line(row: Sequence[str]) -> str:
    return " | ".join(cell.strip(PADDING) for cell in row if cell.strip(PADDING))


def tenor_years(header: str) -> float | None:
    """The term that a header such as `3 mo`, `10Y` or `DGS3MO` names."""
    found = re.fullmatch(r"(?:dgs|bc_?|sveny)?(\d+(?:\.\d+)?)[ _-]*([a-zñê]*)", header.lower())
    if found is None or not (found[2] or header[0].isalpha()):
        return None
    per_year = {"": 1, "y": 1, "a": 1, "m": 12, "w": 52, "s": 52, "d": 365}.get(found[2][:1])
    return None if per_year is None else float(found[1]) / per_year


def _is_name(cell: str, extra_names: Collection[str]) -> bool:
    if not cell or len(cell) > 80 or (is_datum(cell) and not cell.isdigit()):
        return False
    return (
        any(form in KNOWN_NAMES or form in extra_names for form in name_forms(cell))
        or split_side(cell) is not None
        or tenor_years(cell) is not None
    )


def _lists_tickers(row: Sequence[str]) -> bool:
    """Whether a header's figures are tickers, as Hong Kong's, Tokyo's and Shanghai's are."""
    if not (len(row) > 2 and plain(row[0]) in ("date", "ticker") and all(row)):
        return False
    figures = [cell for cell in row if is_datum(cell)]
    return all(map(str.isdigit, figures)) and 3 < max(map(len, figures), default=0) < 7


def header_score(row: Sequence[str], extra_names: Collection[str] = ()) -> int:
    """How many of a row's cells are recognised names, or 0 if it looks like data."""
    if sum(map(bool, row)) < 2 and not (len(row) == 2 and row[1]):
        return 0
    data = 0 if _lists_tickers(row) else sum(map(is_datum, row))
    return 0 if 3 * data >= len(row) else sum(_is_name(cell, extra_names) for cell in row)


def find_header(opening: TextRows, extra_names: Collection[str] = ()) -> Header | None:
    """The header among a file's first rows: the one with the most recognised names."""
    rows, scores, run = list[list[str]](), list[int](), 0
    for row in opening:
        rows.append([cell.strip(PADDING) for cell in row])
        scores.append(header_score(rows[-1], extra_names))
        run = run + 1 if not scores[-1] and is_record(row) else 0
        if run > 5 and max(scores) > 3:
            break
    if not any(scores):
        return _unnamed_header(rows)
    at = scores.index(max(scores))
    body = at + 1
    while body < len(rows) and (
        not any(map(_has_figures, rows[body])) or _lists_tickers(rows[body])
    ):
        body += 1
    if body - at > 4:  # Rows of words alone, so no header rows: the cells will be refused.
        body = at + 1
    width = len(rows[at])
    names = list(rows[at])
    others = [[*row, *[""] * width][:width] for row in rows[at + 1 : body] if any(row)]
    for lower in others:
        for index, cell in enumerate(lower):
            beneath_side = plain(names[index]) in SIDES or not names[index]
            if _is_name(cell, extra_names) and (beneath_side or not any(lower[1:])):
                names[index] = cell
    above = [list(row) for row in rows[max(at - 2, 0) : at] if not is_record(row) and any(row[1:])]
    for row in above:
        for index, cell in enumerate(row[:width]):
            if not names[index] and _is_name(cell, extra_names) and plain(cell) not in SIDES:
                names[index] = cell
    if names != rows[at]:
        above.append(list(rows[at]))
    others += [filled_rightward(row, width) for row in above]
    labels = [tuple(row[index] for row in others if row[index]) for index in range(width)]
    titles = [as_line(row) for row in rows[:at] if any(row)]
    return Header(names, labels, titles, body, scores[at])


def _has_figures(cell: str) -> bool:
    return is_datum(cell) or re.search(r"\d\d.*[ :/-]\d\d|\d{6}[CP]\d", cell) is not None


def filled_rightward(row: Sequence[str], width: int) -> list[str]:
    """A merged cell's text, repeated over the columns that it spans."""
    filled: list[str] = []
    for cell in [*row, *[""] * width][:width]:
        filled.append(cell or (filled[-1] if filled else ""))
    return filled


def _unnamed_header(rows: TextRows) -> Header | None:
    """With no name recognised: the words above the first data row, or else column numbers."""
    records = [index for index, row in enumerate(rows) if is_record(row)]
    if not records:
        return None
    width = len(rows[records[len(records) // 2]])
    body = next(index for index in records if len(rows[index]) == width)
    before = [row for row in rows[:body] if any(row)]
    named = bool(before) and len(before[-1]) == width and any(before[-1][1:])
    names = list(before.pop()) if named else [str(number + 1) for number in range(width)]
    return Header(names, [() for _ in names], [as_line(row) for row in before], body, 0)

"""Notices a matrix or several tables in delimited text, which is then read whole."""

import csv
import io
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm.market._options import FileOptions, QuoteOptions
from sweepfarm.market._read.blocks.facts import facts_in, field_of
from sweepfarm.market._read.blocks.labels import is_day
from sweepfarm.market._read.blocks.sections import Section, split_sections
from sweepfarm.market._read.blocks.stack import needs_facts, stacked_table
from sweepfarm.market._read.files import Source
from sweepfarm.market._read.table import PADDING, Column, Header, Restacked, Table, header_score
from sweepfarm.market._report import FileAccount

if TYPE_CHECKING:
    from _csv import Reader

HEADER_SEARCH_ROWS = 60
TOO_LONG = "holds several tables, and is too long to be read whole. Save each in a file of its own."
_MAX_STACK_BYTES = 1 << 25
_FIRST_LETTER = pa.scalar("A")  # Figures and their signs sort before it.


def split_cells(lines: Iterable[str], separator: str) -> "Reader":
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


@dataclass
class Stack:
    """Reads a text whole, where there are signs of a matrix or of several tables."""

    source: Source
    account: FileAccount
    encoding: str
    options: FileOptions
    extra_names: Collection[str]
    tried: bool = False

    def _sections(self, lines: Iterable[str], separator: str) -> list[Section]:
        try:
            rows = list(split_cells(lines, separator))
        except csv.Error:
            return []
        matrices = isinstance(self.options, QuoteOptions)
        return split_sections(rows, self.extra_names, matrices=matrices)

    def matrix_separator(
        self, lines: list[str], separators: list[str], header: Header | None
    ) -> str | None:
        fields = set(map(field_of, header.names)) if header else set()
        if not isinstance(self.options, QuoteOptions) or {"strike", "bid"} <= fields:
            return None
        # Commas may be decimal marks and spaces divide words, so they are tried last.
        for separator in sorted(separators, key=lambda one: ", ".find(one)):
            if any(separator in line for line in lines) and not (
                separator == " " and header and header.score > 1
            ):
                sections = self._sections(lines[:HEADER_SEARCH_ROWS], separator)
                if any(one.is_matrix for one in sections):
                    return separator
        return None

    def shows_in(self, lines: list[str], separator: str, header: Header) -> bool:
        """Whether the first lines hold anything but one header and its rows."""
        if len(header.names) == 1:
            return False
        if not header.titles and not any(facts_in(labels) for labels in header.labels[:2]):
            return False
        sections = self._sections(lines, separator)
        return len(sections) > 1 or any(map(needs_facts, sections))

    def read(self, separator: str) -> Table | None:
        self.tried = True
        data = self.source.read(_MAX_STACK_BYTES + 1)
        if len(data) > _MAX_STACK_BYTES:
            opening = data[: 1 << 20].decode(self.encoding, "replace").splitlines()[:-1]
            sections = self._sections(opening, separator)
            if stacked_table(FileAccount(""), sections, self.options, separator):
                raise self.account.error(TOO_LONG)
            return None
        text = data.decode(self.encoding, "replace").lstrip("\ufeff")
        sections = self._sections(io.StringIO(text, newline=""), separator)
        return stacked_table(self.account, sections, self.options, separator)

    def start_again(self, separator: str) -> None:
        if self.tried:
            return
        self.account = FileAccount(self.account.file, self.account.format)
        if table := self.read(separator):
            error = Restacked(
                f"{self.account.file}: holds several tables, one below another. "
                "Save each in a file of its own."
            )
            error.table = table
            raise error


def shows_sections(columns: list[Column], footers: list[str]) -> bool:
    """Whether another header, or a section's title, was found among the rows."""
    for line in footers:
        cells = line.split(" | ") if " | " in line else re.split(r"[,;\t|]", line)
        if header_score([cell.strip(PADDING) for cell in cells]) > 1:
            return True
    if facts_in(footers).keys() & {"kind", "expiry", "day", "date"}:
        return True
    return any(_has_stray_words(column) for column in columns if column.may_have_words)


def _has_stray_words(column: Column) -> bool:
    """Whether a field's name or a title stands in a column, on a few rows at most."""
    lettered = pc.greater_equal(column.values, _FIRST_LETTER)
    if not 0 < lettered.true_count < 200:
        return False
    places = np.flatnonzero(lettered.fill_null(False))
    among_figures = 2 * len(places) < len(column.values)
    for place, word in zip(places, column.values.take(places).to_pylist(), strict=True):
        is_name = word != column.header and len(word) > 2 and field_of(word)
        if is_name and not among_figures:  # Such as `option` in every row, or the ticker SPOT.
            is_name = 4 * np.count_nonzero(column.codes == place) < len(column.present())
        if is_name or (among_figures and not is_day(word) and facts_in([word])):
            return True
    return False

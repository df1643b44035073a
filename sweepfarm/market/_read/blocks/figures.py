"""Columns of plain numbers, which Arrow converts as it parses. Their text is read on demand."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._read.blocks.facts import field_of
from sweepfarm.market._read.table import LARGEST, Column, TextRows

# Dates, kinds and tickers may be figures too, but how they are written matters.
_NUMERIC_FIELDS = (
    *("strike", "price", "bid", "ask", "volume", "open_interest", "implied_vol", "delta"),
    *("spot", "forward", "rate", "dividend", "underlying_bid", "underlying_ask"),
)
_PLAIN = re.compile(r"[-+\d.eE]*")


def likely_figures(headers: Sequence[str], sample: TextRows, among: Iterable[int]) -> set[int]:
    """The columns that are named for numbers, and have nothing else in the first rows."""
    rows = [row for row in sample[:40] if len(row) == len(headers)]
    return {
        index
        for index in among
        if field_of(headers[index]) in _NUMERIC_FIELDS
        and _PLAIN.fullmatch("".join([row[index] for row in rows]))
    }


class Figures(Column):
    """A column of text whose every cell is empty or a number as a program would write it."""

    figures: Floats

    def __init__(self, header: str, figures: Floats, read_text: Callable[[], Column]) -> None:
        self.header, self.figures, self._read_text = header, figures, read_text

    @classmethod
    def parsed(cls, header: str, cells: pa.ChunkedArray, read_text: Callable[[], Column]) -> Column:
        figures = cells.to_numpy()
        # Arrow also takes words such as `nan` and `inf` for numbers.
        is_plain = np.count_nonzero(np.abs(figures) < LARGEST) + cells.null_count == len(cells)
        return cls(header, figures, read_text) if is_plain else read_text()

    @cached_property
    def _text(self) -> Column:
        return self._read_text()

    @cached_property
    def values(self) -> pa.Array:
        return self._text.values

    @cached_property
    def codes(self) -> NDArray[np.int32] | None:  # type: ignore[override]
        return self._text.codes

    @cached_property
    def written(self) -> "pa.Array | None":  # type: ignore[override]
        return self._text.written

    @property
    def is_text(self) -> bool:
        return True

    @property
    def may_have_words(self) -> bool:
        return False

    def present(self) -> Flags:
        return ~np.isnan(self.figures)

    def take(self, rows: Indices) -> Column:
        return Figures(self.header, self.figures[rows], lambda: self._text.take(rows))

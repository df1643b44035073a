"""Numbers as people write them: either decimal mark, digit groups, signs, currencies, percent."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Floats
from sweepfarm.market._read.blocks.figures import Figures
from sweepfarm.market._read.table import LARGEST, Column

_ORNAMENTS = r"[A-Z]{0,2}\$|[€£¥₹%'’\s\x{a0}\x{202f}\x{2009}]|^\+|USD|EUR|BRL|CHF|CNY|RMB|元"
# Typed cells among text are written this way, whatever the file's decimal mark.
_EXACT = r"-?\d\.\d{16}e[-+]\d+"


def _pattern(mark: str) -> str:
    point, group = (r"\.", ",") if mark == "point" else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^-?(?:(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?$|^{_EXACT}$"


def _bare(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(text, _ORNAMENTS, "")
    text = pc.replace_substring(text, "−", "-")
    return pc.replace_substring_regex(text, r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2")


def _fits(text: pa.Array, mark: str) -> pa.Array:
    return pc.match_substring_regex(text, _pattern(mark)).fill_null(False)


def decimal_mark(texts: Iterable[pa.Array]) -> str | None:
    """The mark that the first telling set of cells shows; `1.234` alone tells nothing."""
    for text in texts:
        bare = _bare(text)
        point, comma = _fits(bare, "point"), _fits(bare, "comma")
        for_point = pc.and_not(point, comma).true_count
        for_comma = pc.and_not(comma, point).true_count
        if for_point != for_comma:
            return "point" if for_point > for_comma else "comma"
    return None


def shows_point(cells: list[str]) -> bool:
    """A quick look: whether some cell needs a decimal point, and none could need a comma."""
    text = "\0".join(["", *cells, ""])
    return bool(re.search(r"\0[0-9]+\.[0-9]{1,2}\0", text)) and not re.search(r",|\.[^\0]*\.", text)


def ambiguous_number(text: pa.Array) -> str | None:
    """A cell whose value depends on the decimal mark."""
    marked = text.filter(pc.match_substring_regex(_bare(text), r"^-?\d{1,3}[.,]\d{3}$"))
    return str(marked[0].as_py()) if len(marked) else None


def plain_numbers(column: Column) -> Floats | None:
    """The column's values if all are typed, or written as a program would write them."""
    if isinstance(column, Figures):
        return column.figures.copy()
    if pa.types.is_temporal(column.values.type):
        return np.full(len(column.values), np.nan)
    values = column.values
    if pa.types.is_float32(values.type):  # 0.1 was meant, and not 0.10000000149.
        values = values.cast(pa.string())
    try:
        return _per_row(column, values)
    except pa.ArrowInvalid:
        return None


def written_numbers(column: Column, mark: str) -> Floats:
    """The column's values under a decimal mark, and NaN for what is not a number."""
    text = _bare(column.values)
    text = pc.if_else(_fits(text, mark), text, None)
    if mark == "point":
        return _per_row(column, pc.replace_substring(text, ",", ""))
    pointed = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
    return _per_row(column, pc.if_else(pc.match_substring_regex(text, _EXACT), text, pointed))


def _per_row(column: Column, values: pa.Array) -> Floats:
    numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return column.spread(np.where(np.abs(numbers) < LARGEST, numbers, np.nan))

"""The contract that an option's symbol names."""

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sweepfarm._core import Floats
from sweepfarm.market._read.dates import ORDERS, parse_day
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import Stamps

Signs = NDArray[np.int8]
SIGNS = {"call": 1, "put": -1}


@dataclass(frozen=True)
class Scheme:
    """A pattern with the groups root, day, side and strike."""

    pattern: str
    strike_divisor: float = 1.0
    listed_in_us: bool = True
    date_order: str = "ymd"

    def expiry(self, day: str) -> dt.date | None:
        if day[-1].isalpha():
            day = f"{day[:2]}{(ord(day[-1]) - ord('A')) % 12 + 1:02}{day[2:4]}"
        return parse_day(day)[ORDERS.index(self.date_order)]


_ROOT = r"(?P<root>[A-Z][A-Z.]{0,5}\d?)"
_OCC = Scheme(rf"^(?:O:)?{_ROOT} *(?P<day>\d{{6}})(?P<side>[CP])(?P<strike>\d{{8}})$", 1000)
SCHEMES = (
    _OCC,
    # OptionMetrics leaves out the strike's leading zeros: SPXW 190426C800000.
    Scheme(rf"^{_ROOT} +(?P<day>\d{{6}})(?P<side>[CP])(?P<strike>\d{{3,7}})$", 1000),
    # Brokers' platforms: .SPXW190426C2900.
    Scheme(rf"^[.-]?{_ROOT}_?(?P<day>\d{{6}})(?P<side>[CP])(?P<strike>\d{{1,5}}(?:\.\d+)?)$"),
    # CBOE's older names, whose letter is both month and side: (SPXW1128A1075-E).
    Scheme(r"\((?P<root>[A-Z]+)(?P<day>\d{4}[A-X])(?P<strike>[\d.]*\d)(?P<side>)(?:-\w+)?\)$"),
    # Barchart, where W marks a weekly: $SPX|20240621|5,000.00WC.
    Scheme(rf"^\$?{_ROOT}\|(?P<day>\d{{8}})\|(?P<strike>\d[\d,]*(?:\.\d+)?)W?(?P<side>[CP])$"),
    # Bloomberg: SPX US 06/21/24 C5000 Index.
    Scheme(
        r"^(?P<root>[A-Z][A-Z\d]*)(?: [A-Z]{2})? (?P<day>\d\d?/\d\d/\d\d) (?P<side>[CP])"
        r"(?P<strike>\d+(?:\.\d+)?)(?: [A-Z]+)?$",
        listed_in_us=False,
        date_order="mdy",
    ),
    # Statements: SPX 21JUN24 5000 C.
    Scheme(
        r"^(?P<root>[A-Z][A-Z\d]*) (?P<day>\d\d?[A-Z]{3}\d\d) (?P<strike>\d+(?:\.\d+)?) "
        r"(?P<side>[CP])$",
        listed_in_us=False,
    ),
    # Crypto exchanges: BTC-28AUG26-105000-C and BTC-USD-260828-105000-C.
    Scheme(
        r"^(?P<root>[A-Z]+)(?:[_-]USD[CT]?)?-(?P<day>\d\d?[A-Z]{3}\d\d|\d{6})-"
        r"(?P<strike>\d+(?:[.D]\d+)?)-(?P<side>[CP])$",
        listed_in_us=False,
    ),
)


_ANY_SCHEME = re.compile("|".join(re.sub(r"\?P<\w+>", "?:", one.pattern) for one in SCHEMES))


def is_symbol(cell: object) -> bool:
    return isinstance(cell, str) and _ANY_SCHEME.search(cell) is not None


def is_day_of(day: str, cells: Iterable[str]) -> bool:
    """Whether a written day is, in some order, that of any of these symbols or written days."""
    return any(not _days_in(cell).isdisjoint(_days_in(day)) for cell in cells)


def _days_in(cell: str) -> set[dt.date]:
    for scheme in SCHEMES:
        if found := re.search(scheme.pattern, cell):
            return set(filter(None, [scheme.expiry(found["day"])]))
    if re.fullmatch(r"\d{10}(\d{3})?", cell):
        return {dt.datetime.fromtimestamp(int(cell[:10]), dt.UTC).date()}
    return set(filter(None, parse_day(re.sub(r"[ T]\d\d?:.*", "", cell))))


def _sliced(text: pa.Array, start: int, stop: int) -> pa.Array:
    return pc.binary_slice(text.view(pa.binary()), start, stop).view(pa.string())


def _distinct(text: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    encoded = text.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def _cut_occ(symbols: pa.Array) -> tuple[Column, pa.Array] | None:
    """Each symbol's head and strike, if all are OCC's. Thousands of symbols share a few heads."""
    strikes = _sliced(symbols, -8, 99)
    if pc.ascii_is_decimal(strikes).false_count:
        return None
    heads = Column("head", *_distinct(_sliced(symbols, 0, -8)))
    fitting = pc.match_substring_regex(heads.values, r"^[A-Z]\w{0,5} *\d{6}[CP]$")
    return None if fitting.false_count else (heads, strikes)


class Contracts:
    """The parts of a column of symbols, per row. Each is worked out only when asked for."""

    def __init__(self, column: Column, scheme: Scheme) -> None:
        self.column, self.scheme = column, scheme
        self._symbols = pc.ascii_upper(column.values)
        self._cut = _cut_occ(self._symbols) if scheme is _OCC else None

    @classmethod
    def find(cls, column: Column) -> "Contracts | None":
        """The contracts, if the column holds option symbols."""
        if not column.is_text:
            return None
        symbols = column.values.drop_null()
        sample = symbols.take(np.arange(0, len(symbols), max(len(symbols) // 50, 1)))
        texts = pc.ascii_upper(sample).to_pylist()
        counts: list[int] = []
        for scheme in SCHEMES:
            counts.append(sum(map(bool, map(re.compile(scheme.pattern).search, texts))))
            if counts[-1] == len(texts):
                break
        if 4 * max(counts) <= len(sample) or not max(counts):
            return None
        return cls(column, SCHEMES[counts.index(max(counts))])

    @cached_property
    def _parts(self) -> pa.Array:
        return pc.extract_regex(self._symbols, self.scheme.pattern)

    def _coded(self, name: str) -> Column:
        if self._cut is None:
            values, codes = _distinct(pc.struct_field(self._parts, name))
            return Column(name, values, self.column.spread(codes))
        heads, _ = self._cut
        start, stop = {"root": (0, -7), "day": (-7, -1), "side": (-1, 99)}[name]
        values, codes = _distinct(pc.ascii_rtrim(_sliced(heads.values, start, stop), " "))
        return Column(name, values, self.column.spread(heads.spread(codes)))

    def roots(self) -> Column:
        return self._coded("root")

    def strikes(self) -> Floats:
        if self._cut is None:
            text = pc.struct_field(self._parts, "strike")
            text = pc.replace_substring(pc.replace_substring(text, "D", "."), ",", "")
        else:
            _, text = self._cut
        figures = text.cast(pa.float64())
        return self.column.spread(figures.to_numpy(False) / self.scheme.strike_divisor)

    def signs(self) -> Signs:
        """Per row, 1 for a call, -1 for a put and 0 for what is no symbol."""
        sides = self._sides()
        signs = [
            0 if side is None else SIGNS[self._kind(side)] for side in sides.values.to_pylist()
        ]
        return sides.spread(np.array(signs, np.int8))

    def _sides(self) -> Column:
        return self._coded("day" if "(?P<side>)" in self.scheme.pattern else "side")

    @staticmethod
    def _kind(side: str) -> str:
        """From C or P, or from a day whose last letter is the month of a call (A to L) or a put."""
        return "call" if side[-1] <= "L" else "put"

    def expiries(self) -> Stamps:
        days = self._coded("day")
        dates = [day and self.scheme.expiry(day) for day in days.values.to_pylist()]
        return days.spread(np.array(dates, "M8[us]"))

"""The contract that an option's symbol names."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Floats, Indices
from sweepfarm.market._read.dates import NO_TIME, parse_day
from sweepfarm.market._read.table import Column
from sweepfarm.market._report import Stamps


@dataclass(frozen=True)
class Scheme:
    """A pattern with the groups root, day, side and strike."""

    pattern: str
    strike_divisor: float = 1.0
    listed_in_us: bool = True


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
    # Crypto exchanges: BTC-28AUG26-105000-C and BTC-USD-260828-105000-C.
    Scheme(
        r"^(?P<root>[A-Z]+)(?:[_-]USD[CT]?)?-(?P<day>\d\d?[A-Z]{3}\d\d|\d{6})-"
        r"(?P<strike>\d+(?:[.D]\d+)?)-(?P<side>[CP])$",
        listed_in_us=False,
    ),
)


class Contracts:
    """The parts of a column of symbols, per row. Each is worked out only when asked for."""

    def __init__(self, column: Column, scheme: Scheme) -> None:
        self.column, self.scheme = column, scheme
        self._symbols = pc.ascii_upper(column.values)
        self._parts: pa.Array | None = None
        # Matching is ten times quicker than capturing, and OCC symbols can be cut by position.
        self._all_occ = scheme is _OCC and (
            pc.match_substring_regex(self._symbols, r"^[A-Z]\w{0,5} *\d{6}[CP]\d{8}$").false_count
            == 0
        )

    @classmethod
    def find(cls, column: Column) -> "Contracts | None":
        """The contracts, if the column holds option symbols."""
        if not column.is_text:
            return None
        symbols = column.values.drop_null()
        sample = pc.ascii_upper(symbols[:: max(len(symbols) // 50, 1)])
        texts = sample.to_pylist()
        counts = [sum(map(bool, map(re.compile(one.pattern).search, texts))) for one in SCHEMES]
        if 4 * max(counts) <= len(sample) or not max(counts):
            return None
        return cls(column, SCHEMES[counts.index(max(counts))])

    def _part(self, name: str) -> pa.Array:
        if self._all_occ:
            start, stop = {"root": (0, -15), "day": (-15, -9), "side": (-9, -8)}.get(name, (-8, 99))
            part = pc.binary_slice(self._symbols.view(pa.binary()), start, stop)
            return pc.ascii_rtrim(part.view(pa.string()), " ")
        if self._parts is None:
            self._parts = pc.extract_regex(self._symbols, self.scheme.pattern)
        return pc.struct_field(self._parts, name)

    def _coded(self, name: str) -> Column:
        encoded = self._part(name).dictionary_encode(null_encoding="encode")
        return Column(name, encoded.dictionary, self.column.spread(encoded.indices.to_numpy()))

    def roots(self) -> Column:
        return self._coded("root")

    def strikes(self) -> Floats:
        figures = pc.replace_substring(self._part("strike"), "D", ".").cast(pa.float64())
        return self.column.spread(figures.to_numpy(False) / self.scheme.strike_divisor)

    def some_strikes(self, rows: Indices) -> Floats:
        """The strikes of a few rows, without parsing the rest."""
        assert self.column.codes is not None
        few = Column("", self.column.values.take(self.column.codes[rows]))
        return Contracts(few, self.scheme).strikes()

    def kinds(self) -> pa.Array:
        if "(?P<side>)" in self.scheme.pattern:
            return self._coded("day").translate(lambda day: "call" if day[-1] <= "L" else "put")
        return self._coded("side").translate({"C": "call", "P": "put"}.get)

    def expiries(self) -> Stamps:
        def expiry(day: str | None) -> np.datetime64:
            if day and day[-1].isalpha():
                day = f"{day[:2]}{(ord(day[-1]) - ord('A')) % 12 + 1:02}{day[2:4]}"
            date = parse_day(day)[2] if day else None
            return NO_TIME if date is None else np.datetime64(date, "us")

        days = self._coded("day")
        return days.spread(np.array([expiry(day) for day in days.values.to_pylist()], "M8[us]"))

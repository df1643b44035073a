"""Dated input data: prepared once, kept in the store, and read by the day."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, are_doubts, unknown_name
from sweepfarm.farm._cells.axes import (
    DATE,
    LARGEST_EXACT_INTEGER,
    Array,
    Axis,
    Positions,
    as_labels,
    check_dates,
)
from sweepfarm.farm._cells.blobs import pack_frame
from sweepfarm.farm._cells.seeds import Words, mix, text_key

_ROWS_PER_PACK = 32_768
_TIME = "__time__"
# A Series has its doubts in this attribute, as [first stamp, last stamp, "code: message"] each.
_DOUBTS = "doubts"


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame with a `date` column, or a Series on a DatetimeIndex.

    By default a cell sees one day of a DataFrame, and all of a Series up to the cell's date.
    `notes` are shown to the user, and `details` (plain JSON) are kept in the store for reports.
    `faults` names the files that could not be read, and whose days it lacks.
    """

    data: pd.DataFrame | pd.Series
    notes: Sequence[str] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    faults: Sequence[str] = ()

    def __post_init__(self) -> None:
        times = self.data.index if self.is_series else self.data.get(DATE)
        if not pd.api.types.is_datetime64_any_dtype(times):
            raise InputError(
                "data needs dates: a DataFrame with a datetime column `date`, or a Series on a "
                "DatetimeIndex. Pass data without dates as a fixed value."
            )
        if len(times) == 0 or times.isna().any():
            raise InputError("the data is empty, or has rows without a date; remove those.")
        ends = (each.tz_localize(None).to_datetime64() for each in (times.min(), times.max()))
        check_dates(np.array([*ends]))

    @property
    def is_series(self) -> bool:
        return isinstance(self.data, pd.Series)

    def split(self, by: str) -> KeyedTable:
        """A table for each value of a column."""
        if by in self._splits:
            return self._splits[by]
        if self.is_series:
            raise InputError(
                "`by` names a column, and this data is one series. Give a DataFrame with the "
                f"columns `date` and {by!r}, or remove `by`."
            )
        columns = [str(name) for name in self.data.columns if name != DATE]
        if by not in columns:
            raise unknown_name("column in `by`:", by, columns)
        if missing := int(self.data[by].isna().sum()):
            raise InputError(f"{by} is missing in {missing:,} of the rows; fill or remove those.")
        rows = self.data.groupby(by, observed=True, sort=False).indices
        axis = Axis(by, as_labels(list(rows)))
        order, parts = np.argsort(axis.values), list(rows.values())
        tables = [Table(self.data.take(parts[at])) for at in order]
        return self._splits.setdefault(by, KeyedTable(axis.take(order), tables))

    @cached_property
    def _splits(self) -> dict[str, KeyedTable]:
        return {}

    @cached_property
    def _frame(self) -> pd.DataFrame:
        time = _TIME if self.is_series else DATE
        frame = self.data
        if self.is_series:
            frame = pd.DataFrame({time: frame.index, str(frame.name or ""): frame.to_numpy()})
            if (spans := self.data.attrs.get(_DOUBTS)) and _DOUBTS not in frame:
                frame[_DOUBTS] = _doubts_by_row(frame[time], spans)
        return _plain(frame.sort_values(time, kind="stable", ignore_index=True))

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """Those of its rows, ascending, in the data's own zone."""
        return pd.DatetimeIndex(self._frame[_TIME if self.is_series else DATE])

    @cached_property
    def has_times(self) -> bool:
        """False if every row bears a plain date."""
        return not self.times.tz_localize(None).is_normalized

    @cached_property
    def catalogue(self) -> Catalogue:
        """Its days, not yet placed in a store."""
        days, first, rows = self._days
        digests = np.add.reduceat(self._row_digests, first)
        unplaced = np.full(len(days), "", dtype="U32")
        return Catalogue(days.astype("datetime64[ns]"), digests, rows, unplaced, first, self._codes)

    def pack(self, name: str) -> pd.DataFrame:
        """The rows that its catalogue's offsets count in, for the days in that pack."""
        return self._frame

    @cached_property
    def _has_doubts(self) -> bool:
        return _holds_doubts(self._frame)

    @property
    def _codes(self) -> Words | None:
        """For each day, a hash of its doubts' codes, or 0. Their wording may change."""
        if not self._has_doubts:
            return None
        found, texts = pd.factorize(self._frame[_DOUBTS].fillna(""))
        codes = [{line.partition(": ")[0] for line in text.splitlines()} for text in texts]
        hashes = [sum(map(text_key, each)) % 2**64 for each in codes]
        by_day = np.bitwise_or.reduceat(np.array(hashes, np.uint64)[found], self._days[1])
        return by_day if by_day.any() else None

    def digest_of(self, start: Positions, stop: Positions, cut: Positions) -> Words:
        """A hash of each run of days, without its last `cut` rows."""
        whole = self.catalogue.digest_of(start, stop)
        if not cut.any():
            return whole
        end = np.append(self._days[1], len(self._frame))[stop]
        return whole - _sums(self._row_digests, end - cut, end)

    @cached_property
    def _days(self) -> tuple[Array, Positions, Positions]:
        days = self.times.tz_localize(None).to_numpy().astype("datetime64[D]")
        # Where clocks go back across midnight, the repeated hour stays with the later day.
        days = np.maximum.accumulate(days)
        return np.unique(days, return_index=True, return_counts=True)

    @cached_property
    def _row_digests(self) -> Words:
        frame, (_, first, rows) = self._frame, self._days
        # An empty cell counts as no cell: another file may add a column that this day lacks.
        hashes = np.zeros(len(frame), dtype=np.uint64)
        for name, column in frame.items():
            if name == _DOUBTS and self._has_doubts:
                continue  # They follow from the other columns, and a release may reword them.
            salt = np.uint64(text_key(name if name == _TIME or not self.is_series else ""))
            if column.dtype.kind in "iu":  # Such a gap also turns whole numbers into floats.
                exact = column.abs().max() <= LARGEST_EXACT_INTEGER
                column = column.astype(float) if exact else column
            cells = pd.util.hash_pandas_object(column, index=False).to_numpy()
            hashes += mix(cells ^ salt) * column.notna().to_numpy()
        place = (np.arange(len(frame)) - np.repeat(first, rows)).astype(np.uint64)
        return mix(hashes + mix(place))

    def store(self, earlier: Catalogue | None, put: Callable[[bytes], str]) -> Catalogue:
        """Write the days that `earlier` does not already hold, in packs of whole days."""
        own = self.catalogue
        pack, offset = own.pack.copy(), own.offset.copy()
        if earlier is not None:
            found = pd.Index(earlier.identity).get_indexer(own.identity)
            known = found >= 0
            pack[known], offset[known] = earlier.pack[found[known]], earlier.offset[found[known]]
        new = np.flatnonzero(pack == "")
        batch = (np.cumsum(own.rows[new]) - own.rows[new]) // _ROWS_PER_PACK
        for number in np.unique(batch):
            days = new[batch == number]
            offset[days] = np.cumsum(own.rows[days]) - own.rows[days]
            shift = np.repeat(own.offset[days] - offset[days], own.rows[days])
            rows = self._frame.take(shift + np.arange(len(shift))).reset_index(drop=True)
            pack[days] = put(pack_frame(rows))
        return replace(own, pack=pack, offset=offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class DaysInTurn(Table):
    """`days` of any keys one after another, with so many `rows` each, to be hashed and packed."""

    days: Array
    rows: Positions

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return _plain(self.data)

    @cached_property
    def _days(self) -> tuple[Array, Positions, Positions]:
        return self.days, np.cumsum(self.rows) - self.rows, self.rows

    @property
    def timed_days(self) -> Array:
        clock = self.times.tz_localize(None).to_numpy()
        return np.logical_or.reduceat(clock != clock.astype("datetime64[D]"), self._days[1])


def _holds_doubts(frame: pd.DataFrame) -> bool:
    return _DOUBTS in frame and are_doubts(frame[_DOUBTS].dropna().unique())


def without_doubts(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that a day's digest covers."""
    return frame.drop(columns=_DOUBTS) if _holds_doubts(frame) else frame


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Categories and time units depend on the other days; a day's content must not."""
    frame = frame.rename(columns=str)
    frame.attrs = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = column.astype(column.cat.categories.dtype)
        elif column.dtype.kind == "M":
            frame[name] = column.dt.as_unit("ns")
    return frame


@dataclass(frozen=True, eq=False)
class KeyedTable:
    """A table for each label of `axis`, each with its own days, catalogue and packs.

    A kind of data may give one. Then every input from it is keyed, and the keys share their random
    streams, so that each has the results that it would have alone. `notes`, `details` and `faults`
    are as in `Table`, and `unread` says why each of some other keys has no table.
    """

    axis: Axis
    parts: Sequence[Table]
    notes: Sequence[str] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    unread: Mapping[str, str] = field(default_factory=dict)
    faults: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        by: str,
        parts: Mapping[str, Table],
        notes: Sequence[str],
        details: Mapping[str, object],
        unread: Mapping[str, str],
        faults: Sequence[str] = (),
    ) -> KeyedTable:
        names = sorted(parts)
        tables = [parts[name] for name in names]
        return cls(Axis(by, as_labels(names)), tables, notes, details, unread, faults)

    @property
    def is_series(self) -> bool:
        return self.parts[0].is_series

    def split(self, by: str) -> KeyedTable:
        if by != self.axis.name:
            raise InputError(f"this data is already keyed by {self.axis.name}; remove `by`.")
        return self

    def parts_at(self, keys: Axis) -> list[Table]:
        return [self.parts[at] for at in self.axis.positions(keys.values)]


Data = Table | KeyedTable


@dataclass(frozen=True, eq=False)
class Catalogue:
    """For each day of a table: a hash of its rows, their number, and where they are stored.

    `doubts` has a hash of the codes of each day's doubts, unless no day has any.
    """

    day: Array
    digest: Words
    rows: Positions
    pack: Array
    offset: Positions
    doubts: Words | None = None

    @property
    def identity(self) -> Words:
        """A hash of each day with its doubts."""
        return self.digest if self.doubts is None else self.digest + self.doubts

    def to_arrays(self) -> dict[str, Array]:
        return {name: each for name, each in asdict(self).items() if each is not None}

    def digest_of(self, start: Positions, stop: Positions) -> Words:
        """A hash of each run of days."""
        return _sums(self.digest, start, stop)

    def doubts_of(self, start: Positions, stop: Positions) -> Words:
        """A hash of the doubts of each run of days; 0 if it has none."""
        return _sums(self.identity, start, stop) - self.digest_of(start, stop)

    def pieces(self, start: int, stop: int, cut: int = 0) -> list[tuple[str, int, int]]:
        """A run of days, less its last `cut` rows, as (pack, first row, end row), joined up."""
        pack, first = self.pack[start:stop], self.offset[start:stop]
        end = first + self.rows[start:stop]
        end[-1] -= cut
        breaks = np.flatnonzero((pack[1:] != pack[:-1]) | (first[1:] != end[:-1])) + 1
        edges = zip([0, *breaks], [*breaks, len(pack)], strict=True)
        return [(str(pack[a]), int(first[a]), int(end[b - 1])) for a, b in edges]


def _sums(words: Words, start: Positions, stop: Positions) -> Words:
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(words)])
    return np.asarray(sums[stop] - sums[start])


def assemble(pieces: list[pd.DataFrame], rows: int | None) -> pd.DataFrame | pd.Series:
    """What a study is given: the pieces as one DataFrame or Series, cut to its last `rows`."""
    frame = pd.concat(pieces) if len(pieces) > 1 else pieces[0]
    if _DOUBTS in frame and not all(_DOUBTS in each for each in pieces):
        frame[_DOUBTS] = frame[_DOUBTS].fillna("")  # Sound days were stored without the column.
    frame = frame.iloc[-rows if rows else 0 :].reset_index(drop=True)
    if _TIME not in frame:
        return frame
    series = frame.set_index(_TIME).iloc[:, 0].rename_axis(None)
    series = series.rename(series.name or None)
    if _DOUBTS in frame.columns[2:]:
        series.attrs[_DOUBTS] = [
            [str(times.iloc[0]), str(times.iloc[-1]), line]
            for text, times in frame.groupby(_DOUBTS)[_TIME]
            for line in text.splitlines()
        ]
    return series


def _doubts_by_row(times: pd.Series, spans: Sequence[Sequence[str]]) -> pd.Series:
    """So that a window has only the doubts of its own rows."""
    text = pd.Series("", index=times.index)
    for first, last, line in spans:
        text[times.between(first, last)] += f"{line}\n"
    return text

"""What a worker does with a file, or with some days. It returns accounts, and stores the rows."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._cells.axes import DATE
from sweepfarm.farm._cells.blobs import Json, pack_rows, unpack_rows
from sweepfarm.farm._cells.table import DaysInTurn
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._sources.file import File
from sweepfarm.farm._sources.memory import Day, Fragment
from sweepfarm.farm._sources.source import Parsed, Parser, Prepare
from sweepfarm.farm._sources.stored import catalogue_of
from sweepfarm.farm._storage.store import Store

ROWS_PER_BLOB = 1 << 18

Label = TypeVar("Label")
Place = tuple[str, str, int, int]
"""A fragment without its key."""


@dataclass
class Shelf:
    """The store's blobs. Where there is no `store` in sight, they come and go with the task."""

    store: Store | None
    brought: Mapping[str, bytes] = field(default_factory=dict)
    made: list[bytes] = field(default_factory=list)

    def get(self, name: str) -> bytes:
        return self.brought[name] if self.store is None else self.store.get(name)

    def put(self, data: bytes) -> str:
        if self.store is not None:
            try:
                return self.store.put(data)
            except OSError:  # It is no fault of the file's. The driver tries next, and reports.
                pass
        self.made.append(data)
        return digest(data)


def in_words(error: Exception, file: File | None = None) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return text if file is None or text.startswith(file.name) else f"{file.name}: {text}"


def _by_schema(tables: Iterable[tuple[Label, pa.Table]]) -> list[list[tuple[Label, pa.Table]]]:
    """So that no day gains a column, or another type, from those that are stored with it."""
    groups: dict[pa.Schema, list[tuple[Label, pa.Table]]] = {}
    for label, table in tables:
        groups.setdefault(table.schema, []).append((label, table))
    return list(groups.values())


class _Keeper:
    """Stores tables in blobs of many, each in order of day, and notes where their days lie."""

    def __init__(self, shelf: Shelf, by_day: bool) -> None:
        self._shelf, self._by_day = shelf, by_day
        self._waiting: list[tuple[int, pa.Table]] = []
        self._rows = 0
        self.places: list[list[Place]] = []

    def __call__(self, table: pa.Table) -> int:
        self._waiting.append((len(self.places), table))
        self.places.append([])
        self._rows += len(table)
        if self._rows >= ROWS_PER_BLOB:
            self.flush()
        return len(self.places) - 1

    def _days(self, table: pa.Table) -> tuple[pa.Table, Iterable[tuple[str, int]]]:
        if not self._by_day:
            return table, [("", len(table))]
        stamps = pc.local_timestamp(table[DATE]) if table[DATE].type.tz else table[DATE]
        days = stamps.to_numpy().astype("M8[D]")
        if (days[1:] < days[:-1]).any():
            order = np.argsort(days, kind="stable")
            table, days = table.take(order), days[order]
        first = np.flatnonzero(np.append(len(days) > 0, days[1:] != days[:-1]))
        rows = np.diff(first, append=len(days))
        return table, zip(days[first].astype(str).tolist(), rows.tolist(), strict=True)

    def flush(self) -> None:
        for group in _by_schema(self._waiting):
            tables, days = zip(*(self._days(table) for _, table in group), strict=True)
            blob, start = self._shelf.put(pack_rows(pa.concat_tables(tables))), 0
            for (number, _), own in zip(group, days, strict=True):
                for day, rows in own:
                    self.places[number].append((day, blob, start, rows))
                    start += rows
        self._waiting, self._rows = [], 0


class Part(NamedTuple):
    """What the parser returned for a part, and where each table that it kept lies."""

    result: object
    places: list[list[Place]]


@dataclass
class Visit:
    """How a visit to a file ended. With only its `content`, the file is as it was before."""

    content: str = ""
    is_unseen: bool = False
    error: str | None = None
    parts: Sequence[Json] = ()
    part: Part | None = None
    whole: tuple[Parsed, list[Fragment]] | None = None


def joined(parser: Parser, file: File, parts: Sequence[Part]) -> tuple[Parsed, list[Fragment]]:
    parsed = parser.join(file, [each.result for each in parts])
    fragments = [
        Fragment(key, *place)
        for part, keys in zip(parts, parsed.keys, strict=True)
        for number, key in keys.items()
        for place in part.places[number]
    ]
    return parsed._replace(keys=()), fragments


class Call(NamedTuple):
    """A visit to make: to a whole file, whose content was `known`, or to one `part` of it."""

    file: File
    known: str | None = None
    part: tuple[int, Json] | None = None


def visit_files(shelf: Shelf, parser: Parser, by_day: bool, calls: Sequence[Call]) -> list[Visit]:
    def read(file: File, part: Json) -> Part:
        result = parser.read(file, part, keeper := _Keeper(shelf, by_day))
        keeper.flush()
        return Part(result, keeper.places)

    def visit(call: Call) -> Visit:
        if call.part is not None:
            return Visit(part=read(call.file, call.part[1]))
        file = call.file.held()
        if (content := file.digest()) == call.known:
            return Visit(content)
        if len(parts := parser.cut(file)) > 1:
            return Visit(content, parts=parts)
        return Visit(content, whole=joined(parser, file, [read(file, parts[0])]))

    visits = []
    for call in calls:
        try:
            visits.append(visit(call) if call.file.is_in_sight() else Visit(is_unseen=True))
        except RunStoppedError:
            raise
        except Exception as error:
            visits.append(Visit(error=in_words(error, call.file)))
    return visits


class Order(NamedTuple):
    """A day to prepare. If it comes out as it did `before`, it is not stored again."""

    key: str
    day: str
    origin: str
    fragments: Sequence[Fragment]
    before: Day | None


def _rows(shelf: Shelf, orders: Sequence[Order]) -> Iterator[pa.Table]:
    wanted: dict[str, list[Fragment]] = {}
    for each in (each for order in orders for each in order.fragments):
        wanted.setdefault(each.blob, []).append(each)
    found: dict[Fragment, pa.Table] = {}
    for blob, fragments in wanted.items():
        table, starts = unpack_rows(shelf.get(blob)), [each.start for each in fragments]
        if 2 * sum(rows := [each.rows for each in fragments]) < len(table):  # Let the rest go.
            table = table.take(
                np.concatenate([a + np.arange(n) for a, n in zip(starts, rows, strict=True)])
            )
            starts = np.cumsum([0, *rows[:-1]]).tolist()
        found |= {e: table.slice(at, e.rows) for e, at in zip(fragments, starts, strict=True)}
    for order in orders:
        tables = [found[each] for each in order.fragments]
        yield pa.concat_tables(tables, promote_options="permissive")


def prepare_days(
    shelf: Shelf,
    prepare: Mapping[str, Prepare],
    frame: Callable[[pa.Table], pd.DataFrame],
    orders: Sequence[Order],
) -> list[Day | str]:
    """Each day, or why it could not be prepared."""
    days: list[Day | str] = []
    tables = []
    for order, rows in zip(orders, _rows(shelf, orders), strict=True):
        try:
            prepared, account = prepare[order.key](rows)
        except Exception as error:
            when = "" if isinstance(error, InputError) else f"on {order.day}, "
            days.append(when + in_words(error))
            continue
        tables += [((len(days), json.dumps(account)), prepared)] if len(prepared) else []
        days.append(Day(order.origin, json.dumps(account)))
    for group in _by_schema(tables):
        own = [orders[at] for (at, _), _ in group]
        table = DaysInTurn(
            frame(pa.concat_tables(rows for _, rows in group)),
            days=np.array([each.day for each in own], "M8[D]"),
            rows=np.array([len(rows) for _, rows in group]),
        )
        known = {
            (e.before.digest, e.before.doubts): (e.day, e.before)
            for e in own
            if e.before and e.before.rows
        }
        stored = table.store(catalogue_of([*known.values()]) if known else None, shelf.put)
        doubts = np.zeros_like(stored.digest) if stored.doubts is None else stored.doubts
        columns = (stored.digest, doubts, stored.rows, stored.pack, stored.offset)
        entries = zip(*(each.tolist() for each in (*columns, table.timed_days)), strict=True)
        for ((at, account), _), entry in zip(group, entries, strict=True):
            days[at] = Day(orders[at].origin, account, *entry)
    return days

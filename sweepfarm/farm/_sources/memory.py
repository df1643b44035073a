"""Which files gave which days: a ledger in the store, of which each page is written whole.

A page is added only after the blobs that it names. Later pages overrule earlier ones, so a run
sums them up on a new page before it deletes them, and a kill at any point loses nothing.
"""

from __future__ import annotations

import gzip
import json
import time
import zlib
from collections.abc import Collection
from typing import Any, NamedTuple

from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._storage.store import RECORDS, Store

_PAGE_EVERY = 1.0


class Fragment(NamedTuple):
    """Some rows of a blob, all of one key and day. A source that has no days gives none."""

    key: str
    day: str
    blob: str
    start: int
    rows: int


class Reading(NamedTuple):
    """What a file gave. `how` hashes all that this depended on apart from the file's `content`."""

    address: str
    name: str
    content: str
    options: str
    how: str
    hint: Json
    account: Json
    faults: list[Any]
    fragments: list[Any]


class Tenure(NamedTuple):
    """A file's reading in the last run that took it, and the first and last such run."""

    reading: str
    first: int
    last: int


class Day(NamedTuple):
    """A prepared day, as in a catalogue. `origin` hashes all that it was made from."""

    origin: str
    account: str
    digest: int = 0
    doubts: int = 0
    rows: int = 0
    pack: str = ""
    offset: int = 0
    has_times: bool = False


class Memory:
    """`readings` are by a name of their own, and `days` by key and day. The others are by address:
    `latest` has a file's last reading and its stamp then, and `taken` its tenure."""

    def __init__(self, store: Store, data: str) -> None:
        self._store, self._folder = store, f"{RECORDS}/read/{data}"
        self.readings: dict[str, Reading] = {}
        self.latest: dict[str, tuple[str, str | None]] = {}
        self.taken: dict[str, Tenure] = {}
        self.days: dict[str, dict[str, Day]] = {}
        self._new = self._blank()
        self._written_at = time.monotonic()
        self._pages = [name for name in store.folder.names(self._folder) if name.isdigit()]
        for name in self._pages:
            try:
                self._add(json.loads(gzip.decompress(self._page(name))))
            except (ValueError, KeyError, TypeError, EOFError, zlib.error, gzip.BadGzipFile):
                raise store.damaged(f"read/{data}/{name}") from None

    @staticmethod
    def _blank() -> dict[str, dict[str, Any]]:
        return {"readings": {}, "latest": {}, "taken": {}, "days": {}}

    def _page(self, name: str) -> bytes:
        return self._store.folder.read(f"{self._folder}/{name}") or b""

    def _add(self, page: dict[str, dict[str, Any]]) -> None:
        self.readings |= {name: Reading(*each) for name, each in page["readings"].items()}
        self.latest |= {address: tuple(each) for address, each in page["latest"].items()}
        self.taken |= {address: Tenure(*each) for address, each in page["taken"].items()}
        for key, days in page["days"].items():
            self.days.setdefault(key, {}).update({day: Day(*each) for day, each in days.items()})

    def write_to(self, store: Store) -> None:
        """Leave the store that it came from as it is."""
        self._store, self._pages = store, []

    def add_reading(self, name: str, reading: Reading, stamp: str | None) -> None:
        if name not in self.readings:
            self.readings[name] = self._new["readings"][name] = reading
        if self.latest.get(reading.address) != (name, stamp):
            self.latest[reading.address] = self._new["latest"][reading.address] = name, stamp

    def add_day(self, key: str, day: str, prepared: Day) -> None:
        self.days.setdefault(key, {})[day] = self._new["days"].setdefault(key, {})[day] = prepared

    def save(self, *, if_due: bool = False) -> None:
        is_due = time.monotonic() - self._written_at > _PAGE_EVERY
        if any(self._new.values()) and (is_due or not if_due):
            self._write(self._new)

    def _write(self, page: dict[str, dict[str, Any]]) -> None:
        name = f"{int(self._pages[-1]) + 1 if self._pages else 0:012d}"
        data = gzip.compress(json.dumps(page).encode(), 1, mtime=0)
        self._store.folder.write(f"{self._folder}/{name}", data)
        self._pages.append(name)
        self._new, self._written_at = self._blank(), time.monotonic()

    def take(self, readings: Collection[str]) -> None:
        """Record that a run goes ahead with these. Only such a file can count as archived."""
        run = max((each.last for each in self.taken.values()), default=0)
        current = {each.reading for each in self.taken.values() if each.last == run}
        if current == set(readings) and len(self._pages) == 1 and not any(self._new.values()):
            return
        for name in readings:
            before = self.taken.get(address := self.readings[name].address)
            self.taken[address] = Tenure(name, before.first if before else run + 1, run + 1)
        used = {each[0] for each in (*self.latest.values(), *self.taken.values())}
        kept = {name: each for name, each in self.readings.items() if name in used}
        earlier = list(self._pages)
        self._write(
            {"readings": kept, "latest": self.latest, "taken": self.taken, "days": self.days}
        )
        for name in earlier:
            self._store.folder.delete(f"{self._folder}/{name}")
        del self._pages[:-1]

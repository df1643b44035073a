"""Which files gave which days: a ledger in the store, of which each page is written whole.

A page is added only after the blobs that it names. Later pages overrule earlier ones, so a run
sums them up on new pages before it deletes them, oldest first, and a kill loses nothing.
Each run lists the pages afresh, outside their folder, so that a purge of old files is noticed.
The job's and the stages' records name the lists, so that the loss of one is noticed too.
"""

from __future__ import annotations

import gzip
import json
import time
import zlib
from collections.abc import Collection, Mapping
from sys import intern
from typing import Any, NamedTuple

from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._storage.store import RECORDS, Store

_PAGE_EVERY = 1.0
_ENTRIES_A_PAGE = 4_000  # As JSON, a page takes several times the memory of its entries.
_SPARE_PAGES = 16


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
    fragments: list[Fragment]

    @property
    def is_lost(self) -> bool:
        """Whether the store has lost its rows, and keeps only the file's name."""
        return not self.how


class Tenure(NamedTuple):
    """A file's reading in the last run that took it, and the keys' days that it has lost since."""

    reading: str
    replaced: Collection[tuple[str, str]] = ()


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


def ledgers(store: Store) -> list[str]:
    """The names of the data whose files the store remembers, or should."""
    names = {*store.folder.names(f"{RECORDS}/read"), *store.record_names("pages"), *_named(store)}
    return sorted(name for name in names if not name.startswith("."))


def _named(store: Store) -> set[str]:
    """The data whose lists of pages the job's record or a stage's has seen."""
    records = ("job", *(f"stages/{name}" for name in store.record_names("stages")))
    return {name for each in records for name in (store.read(each) or {}).get("ledgers", ())}


def has_lost_list(store: Store, data: str) -> bool:
    return store.read(f"pages/{data}") is None and data in _named(store)


def pages_present(store: Store, data: str) -> list[str]:
    return sorted(filter(str.isdigit, store.folder.names(f"{RECORDS}/read/{data}")))


class Memory:
    """`readings` are by a name of their own, and `days` by key and day. The others are by address:
    `latest` has a file's last reading and its stamp then, and `taken` its tenure.

    `superseded` has the packs that days have left, and that may still be in the store.
    """

    def __init__(self, store: Store, data: str) -> None:
        self._store, self.data, self._folder = store, data, f"{RECORDS}/read/{data}"
        self.readings: dict[str, Reading] = {}
        self.latest: dict[str, tuple[str, str | None]] = {}
        self.taken: dict[str, Tenure] = {}
        self.days: dict[str, dict[str, Day]] = {}
        self.superseded: set[str] = set()
        self._new = self._blank()
        self._written_at = time.monotonic()
        if (listed := store.read(f"pages/{data}")) is None and has_lost_list(store, data):
            raise store.damaged(f"pages/{data}.json")
        self._pages = sorted({*(listed or ()), *pages_present(store, data)})
        for name in self._pages:  # One that is lost reads as damaged.
            try:
                self._add(json.loads(gzip.decompress(self._page(name))))
            except (ValueError, KeyError, TypeError, EOFError, zlib.error, gzip.BadGzipFile):
                raise store.damaged(f"read/{data}/{name}") from None

    @staticmethod
    def _blank() -> dict[str, dict[str, Any]]:
        return {e: {} for e in ("readings", "latest", "taken", "days", "forgotten", "superseded")}

    def _page(self, name: str) -> bytes:
        return self._store.folder.read(f"{self._folder}/{name}") or b""

    def _add(self, page: dict[str, dict[str, Any]]) -> None:
        for name, each in page["readings"].items():
            self.readings[name] = _compact(Reading(*each))
        self.latest |= {address: tuple(each) for address, each in page["latest"].items()}
        for address, (reading, replaced) in page["taken"].items():
            self.taken[address] = Tenure(reading, [(key, day) for key, day in replaced])
        for key, days in page["days"].items():
            for day, each in days.items():
                self._set_day(key, day, Day(*each))
        for address in page["forgotten"]:
            self._forget(address)
        for pack, is_there in page.get("superseded", {}).items():
            (self.superseded.add if is_there else self.superseded.discard)(pack)

    def _set_day(self, key: str, day: str, prepared: Day) -> None:
        prepared = prepared._replace(account=intern(prepared.account), pack=intern(prepared.pack))
        self.days.setdefault(key, {})[intern(day)] = prepared

    def _forget(self, address: str) -> None:
        self.taken.pop(address, None)
        self.latest.pop(address, None)

    def held_by(self, address: str) -> list[Fragment]:
        """What a file gave the last run that took it, less the days that it has lost since."""
        if (tenure := self.taken.get(address)) is None:
            return []
        fragments, lost = self.readings[tenure.reading].fragments, set(tenure.replaced)
        return [each for each in fragments if each[:2] not in lost] if lost else fragments

    def write_to(self, store: Store) -> None:
        """Leave the store that it came from as it is."""
        self._store, self._pages = store, []

    def add_reading(self, name: str, reading: Reading, stamp: str | None) -> None:
        if name not in self.readings or self.readings[name].is_lost:
            self.readings[name] = self._new["readings"][name] = _compact(reading)
        if self.latest.get(reading.address) != (name, stamp):
            self.latest[reading.address] = self._new["latest"][reading.address] = name, stamp

    def add_day(self, key: str, day: str, prepared: Day) -> None:
        if (before := self.days.get(key, {}).get(day)) and before.pack != prepared.pack:
            self._supersede(before.pack)
        self._set_day(key, day, prepared)
        self._new["days"].setdefault(key, {})[day] = prepared

    def _supersede(self, pack: str) -> None:
        if pack:
            self.superseded.add(pack)
            self._new["superseded"][pack] = True

    def settle(self, packs: set[str]) -> None:
        """Record that these superseded packs are deleted, or still have other days."""
        self.superseded -= packs
        self._new["superseded"] |= dict.fromkeys(packs, False)
        self.save()

    def save(self, *, if_due: bool = False) -> None:
        is_due = time.monotonic() - self._written_at > _PAGE_EVERY
        if any(self._new.values()) and (is_due or not if_due):
            self._write()

    def _write(self) -> None:
        name = f"{int(self._pages[-1]) + 1 if self._pages else 0:012d}"
        data = gzip.compress(json.dumps(self._new).encode(), 1, mtime=0)
        self._store.folder.write(f"{self._folder}/{name}", data)
        self._pages.append(name)
        self._new, self._written_at = self._blank(), time.monotonic()

    def take(
        self,
        readings: Collection[str],
        replaced: Mapping[str, Collection[tuple[str, str]]],
        gone: Collection[str],
    ) -> None:
        """Record that a run goes ahead with these readings. Only such a file can count as archived.

        Other files lose the days that are `replaced`. One that is `gone` and has none is forgotten.
        """
        tenures = {self.readings[name].address: Tenure(name, []) for name in readings}
        for address, days in replaced.items():
            reading, before = self.taken[address]
            tenures[address] = Tenure(reading, sorted({*before, *days}))
        self._new["taken"] = {k: v for k, v in tenures.items() if self.taken.get(k) != v}
        self.taken |= tenures
        for address in [each for each in gone if not self.held_by(each)]:
            self._forget(address)
            self._new["forgotten"][address] = True
        self.save()
        self._store.write(f"pages/{self.data}", self._pages)
        used = {each[0] for each in (*self.latest.values(), *self.taken.values())}
        unused = [self.readings.pop(name) for name in self.readings.keys() - used]
        entries = sum(map(len, self.days.values()))
        entries += sum(1 + len(each.fragments) for each in self.readings.values())
        if unused or len(self._pages) > _SPARE_PAGES + entries // _ENTRIES_A_PAGE:
            self._sum_up()
            self._delete_blobs({each.blob for reading in unused for each in reading.fragments})

    def blobs(self) -> set[str]:
        """Of parsed rows and of prepared ones."""
        packs = {each.pack for days in self.days.values() for each in days.values() if each.pack}
        return self._blobs() | packs

    def forget_blobs(self, lost: set[str]) -> None:
        """So that the files and days that they held are read and prepared again.

        A file stays taken, so that runs can say what they lack if it has been archived.
        """
        spoilt = {k for k, v in self.readings.items() if any(e.blob in lost for e in v.fragments)}
        self.latest = {k: v for k, v in self.latest.items() if v[0] not in spoilt}
        for name in spoilt:
            self.readings[name] = self.readings[name]._replace(how="", fragments=[])
        for key, days in self.days.items():
            self.days[key] = {day: each for day, each in days.items() if each.pack not in lost}
        self._sum_up()

    def withdraw(self, addresses: Collection[str]) -> None:
        """Forget these files, as if no run had read them."""
        given = {e[:2] for k in self.taken.keys() - addresses for e in self.held_by(k)}
        for key, day in {e[:2] for k in addresses for e in self.held_by(k)} - given:
            if prepared := self.days.get(key, {}).pop(day, None):
                self._supersede(prepared.pack)
        self.take((), {k: [each[:2] for each in self.held_by(k)] for k in addresses}, addresses)

    def _sum_up(self) -> None:
        earlier, entries = list(self._pages), 0

        def add(part: str, name: str, value: object, size: int) -> None:
            nonlocal entries
            self._new[part][name] = value
            if (entries := entries + size) >= _ENTRIES_A_PAGE:
                self._write()
                entries = 0

        for name, reading in self.readings.items():
            add("readings", name, reading, 1 + len(reading.fragments))
        for key, days in self.days.items():
            add("days", key, days, len(days))
        self._new |= {"latest": self.latest, "taken": self.taken}
        self._new["superseded"] = dict.fromkeys(self.superseded, True)
        self._write()
        self._store.write(f"pages/{self.data}", self._pages[len(earlier) :])
        for name in earlier:
            self._store.folder.delete(f"{self._folder}/{name}")
        del self._pages[: len(earlier)]

    def _blobs(self) -> set[str]:
        return {each.blob for reading in self.readings.values() for each in reading.fragments}

    def _delete_blobs(self, blobs: set[str]) -> None:
        """Those that no ledger names. Cells read prepared rows, which are in another format."""
        blobs = blobs and blobs - self._blobs()
        for data in ledgers(self._store):
            if blobs and data != self.data:
                blobs -= Memory(self._store, data)._blobs()
        for name in blobs:
            self._store.folder.delete(f"{RECORDS}/blobs/{name}")


def _compact(reading: Reading) -> Reading:
    """With one copy in memory of each text that many fragments have."""
    fragments = [
        Fragment(intern(key), intern(day), intern(blob), start, rows)
        for key, day, blob, start, rows in reading.fragments
    ]
    return reading._replace(fragments=fragments)

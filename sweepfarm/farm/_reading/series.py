"""From the readings of files, present or archived, to series that the driver joins."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.blobs import unpack_rows
from sweepfarm.farm._cells.table import Data
from sweepfarm.farm._reading.archive import (
    WITHDRAW,
    KeyDay,
    archived_note,
    dropped_note,
    foreign_note,
    lost_notes,
    some,
)
from sweepfarm.farm._reading.parsing import Parsing, archived_account
from sweepfarm.farm._sources.memory import Fragment, Memory, Reading
from sweepfarm.farm._sources.source import Account, Contribution, Fault, WholeSource
from sweepfarm.farm._storage.store import Store

_SAME = 1e-9  # Two downloads of one number may differ in their last digits.


class _Piece(NamedTuple):
    """Some of a key's rows in a file that is there. It `is_new` unless a run has taken them."""

    file: str
    rows: pa.Table
    is_new: bool


class _Series:
    """What the files that are there have of one key."""

    def __init__(self, pieces: Sequence[_Piece]) -> None:
        self._pieces = pieces
        self._spans = np.array([each.rows[0].to_numpy()[[0, -1]] for each in pieces])

    def meeting(self, stamps: Array) -> list[_Piece]:
        meets = (self._spans[:, 0] <= stamps[-1]) & (self._spans[:, 1] >= stamps[0])
        return [self._pieces[at] for at in np.flatnonzero(meets).tolist()]


def _days(tables: Sequence[pa.Table]) -> Array:
    days = [each[0].to_numpy().astype("M8[D]") for each in tables]
    return np.unique(np.concatenate([np.empty(0, "M8[D]"), *days]))


def _compare(old: pa.Table, pieces: Sequence[_Piece]) -> tuple[bool, bool, bool]:
    """Whether the pieces give that stretch again; contradict it; and have all of it as it is."""
    stamps, *values = (each.to_numpy() for each in old.columns)
    spanned, shared, intact = np.zeros((3, len(stamps)), bool)
    contradicts = False
    for piece in pieces:
        theirs, *others = (each.to_numpy() for each in piece.rows.columns)
        here, there = np.isin(stamps, theirs), np.isin(theirs, stamps)
        spanned |= (stamps >= theirs[0]) & (stamps <= theirs[-1])
        shared |= here
        agree = [
            here.sum() == there.sum() and np.allclose(a[here], b[there], _SAME, 0, equal_nan=True)
            for a, b in zip(values, others, strict=False)
        ]
        contradicts |= not agree[0]
        intact |= here & all(agree)
    # A file with the years before and after, or one price a month, is no new version of it.
    return bool(spanned.all() and shared.mean() > 0.5), contradicts, bool(intact.all())


class Joining:
    """After `table`, `replaced` has the keys that archived files have given up, by address.

    An archived stretch of a series goes if other files give another version of all of it. If they
    contradict just a part, the key is refused: a restated history cannot be spliced to an old one.
    """

    def __init__(self, source: WholeSource, memory: Memory, store: Store, parsing: Parsing) -> None:
        self._source, self._memory, self._parsing = source, memory, parsing
        self._blob = functools.lru_cache(4)(lambda name: unpack_rows(store.get(name)))
        self.replaced: dict[str, set[KeyDay]] = {}
        self._pieces: dict[str, list[_Piece]] = {}
        self._series = functools.cache(lambda key: _Series(self._pieces[key]))
        self._given: set[Fragment] = set()
        self._overruled: list[tuple[str, str]] = []

    def table(self) -> Data:
        parsing, accounts = self._parsing, self._parsing.accounts()
        files, notes = list(map(self._present, accounts)), lost_notes(parsing.lost)
        archived, foreign = dict[str, Contribution](), list[Reading]()
        kept = list[Reading]()
        for reading in sorted(parsing.gone, key=lambda each: each.address):
            if not (held := self._memory.held_by(reading.address)):
                continue
            account = archived_account(reading)
            if reading.options != parsing.options or not self._source.belongs(account, accounts):
                foreign.append(reading)
            elif (file := self._archived(account, held)).rows:
                archived[reading.address] = file
                kept.append(reading)
        notes += [foreign_note(foreign)] if foreign else []
        if not files and not archived:
            raise InputError(notes[0] if notes else "no file matches.")
        if archived:
            files = sorted([*archived.values(), *files], key=lambda each: each.account.file.address)
            notes.append(archived_note(kept, parsing.version))
        alone = {key for each in archived.values() for key in each.rows} - self._pieces.keys()
        if alone and self._source.by:
            notes.append(f"{some(alone)}: in archived files alone, and still in this run.")
        if self._overruled:
            newer, older = map(some, zip(*self._overruled, strict=True))
            notes.append(f"the rows in {newer} replace those archived from {older}.")
        if dropped := list(self._dropped(files)):
            notes.append(dropped_note(dropped))
        return self._source.assemble(files, notes)

    def _dropped(self, files: Sequence[Contribution]) -> Iterator[tuple[str, str, str]]:
        """The days that a changed file had and none has now, each with its key and that file."""
        memory, tables = self._memory, dict[str, list[pa.Table]]()
        for key, own in (each for file in files for each in file.rows.items()):
            tables.setdefault(key, []).extend(own)
        days_now = functools.cache(lambda key: _days(tables.get(key, ())))
        for address, name in self._parsing.read.items():
            if (tenure := memory.taken.get(address)) is None or tenure.reading == name:
                continue
            if (before := memory.readings[tenure.reading]).options == self._parsing.options:
                for key, rows in self._rows(memory.held_by(address)).items():
                    lost = np.setdiff1d(_days(rows), days_now(key), assume_unique=True)
                    yield from ((key, day, before.name) for day in lost.astype(str).tolist())

    def _rows(self, fragments: Sequence[Fragment]) -> dict[str, list[pa.Table]]:
        rows: dict[str, list[pa.Table]] = {}
        for key, _, blob, start, count in fragments:
            rows.setdefault(key, []).append(self._blob(blob).slice(start, count))
        return rows

    def _present(self, account: Account) -> Contribution:
        file, memory = account.file, self._memory
        name = self._parsing.read.get(file.address)
        fragments = memory.readings[name].fragments if name else []
        rows, tenure = self._rows(fragments), memory.taken.get(file.address)
        is_new = tenure is None or tenure.reading != name
        self._given.update(fragments)
        for key, tables in rows.items():
            self._pieces.setdefault(key, []).extend(_Piece(file.name, e, is_new) for e in tables)
        return Contribution(account, rows)

    def _archived(self, account: Account, held: Sequence[Fragment]) -> Contribution:
        file, faults = account.file, list[Fault]()
        unmoved = {each.key for each in held if each not in self._given}
        rows = self._rows([each for each in held if each.key in unmoved])
        for key in sorted(rows.keys() & self._pieces.keys()):
            rivals = [self._series(key).meeting(each[0].to_numpy()) for each in rows[key]]
            if not (pieces := [each for own in rivals for each in own]):
                continue
            covers, contradicts, intact = zip(*map(_compare, rows[key], rivals), strict=True)
            is_revised = any(contradicts) or (not all(intact) and any(e.is_new for e in pieces))
            if all(covers) and is_revised:
                del rows[key]
                self._overruled += [(each.file, file.name) for each in pieces]
            elif any(contradicts):
                text = (
                    f"{some(each.file for each in pieces)}: contradicts a part of the rows that "
                    f"the store keeps of the archived {file.name}, so they are not one history. "
                    f"Give all of that file's dates again. {WITHDRAW}"
                )
                faults.append(Fault(text, key))
        if lost := {each[:2] for each in held if each.key not in rows}:
            self.replaced[file.address] = lost
        return Contribution(account._replace(faults=faults), rows, is_archived=True)

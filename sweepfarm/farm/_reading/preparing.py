"""From the readings of files, present or archived, to a table of prepared days in the store."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.table import Data, KeyedTable
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._execution.progress import Progress
from sweepfarm.farm._reading.archive import (
    Succession,
    archived_note,
    dropped_note,
    foreign_note,
    lost_notes,
    some,
)
from sweepfarm.farm._reading.crew import DIED, Chore, Crew
from sweepfarm.farm._reading.errands import ROWS_PER_BLOB, Order, prepare_days
from sweepfarm.farm._reading.parsing import Parsing, account_of, archived_account, code_version
from sweepfarm.farm._sources.memory import Day, Fragment, Memory, Reading
from sweepfarm.farm._sources.source import ONLY_KEY, Account, DailySource, Prepare
from sweepfarm.farm._sources.stored import StoredTable, catalogue_of

_ROWS_A_DAY = 2_000  # What a day costs apart from its rows, as so many rows.
_ROWS_A_BAND = 4 * ROWS_PER_BLOB
_FAULTS_SHOWN = 20


class _Giver(NamedTuple):
    """A file, present or archived, and the rows that it gives."""

    account: Account
    reading: Reading
    fragments: Sequence[Fragment]


def fault_notes(faults: Sequence[str]) -> list[str]:
    more = len(faults) - _FAULTS_SHOWN
    rest = [f"{more:,} more faults are listed in the store's job.json."] * (more > 0)
    return [*(f"not read: {each}" for each in faults[:_FAULTS_SHOWN]), *rest]


class Preparing:
    def __init__(
        self, name: str, source: DailySource, memory: Memory, crew: Crew, parsing: Parsing
    ) -> None:
        self._name, self._source, self._memory, self._crew = name, source, memory, crew
        self._parsing = parsing
        self._notes = lost_notes(parsing.lost)
        self._unread: dict[str, str] = {}
        self._accounts = parsing.accounts()
        self._givers = list(self._present(self._accounts))
        absent = [
            address
            for address, tenure in memory.taken.items()
            if address not in parsing.files
            if not self._is_foreign(memory.readings[tenure.reading])
        ]
        self.succession = Succession(memory, parsing.read, absent)

    def _is_foreign(self, reading: Reading) -> bool:
        return reading.options == self._parsing.options and not self._source.belongs(
            archived_account(reading), self._accounts
        )

    def table(self) -> Data:
        source, damaged = self._source, [each for each in self._accounts if each.faults]
        givers = [*self._archived(), *self._givers]
        days = self._days(givers, damaged)
        accounts = [each.account for each in givers]
        accounts += [each for each in damaged if each.file.address not in self._parsing.read]
        self._prepare(days, digest(code_version() + source.begin(accounts, sorted(days))))
        if source.by is None and self._unread:
            raise InputError(self._unread[ONLY_KEY])
        prepared = {
            key: [(day, self._memory.days[key][day]) for day in sorted(days[key])]
            for key in sorted(days.keys() - self._unread.keys())
        }

        def day_accounts(key: str) -> Mapping[str, Any]:
            return {day: json.loads(each.account) for day, each in prepared[key]}

        summary = source.summary(accounts, day_accounts, list(prepared), self._unread)
        # A key that has no table is named as such, and one that lacks only some days is not.
        faults = [f.message for e in damaged for f in e.faults if f.key not in summary.unread]
        faults = list(dict.fromkeys(faults))
        notes = [*summary.notes, *self._notes, *fault_notes(faults)]
        details = dict(summary.details) | ({"faults": faults} if faults else {})
        names = [e.file.name for e in damaged if any(f.message in faults for f in e.faults)]
        rows = {k: [e for e in v if e[1].rows] for k, v in prepared.items()}
        rows = {k: v for k, v in rows.items() if v and k not in summary.unread}
        if not rows:
            raise InputError(next(iter(summary.unread.values()), "the data has no rows."))

        def stored(key: str, *words: Any) -> StoredTable:
            has_times = any(each.has_times for _, each in rows[key])
            return StoredTable(self._crew.store, catalogue_of(rows[key]), has_times, *words)

        if source.by is None:
            return stored(ONLY_KEY, notes, details, names)
        parts = {key: stored(key) for key in rows}
        return KeyedTable.of(source.by, parts, notes, details, summary.unread, names)

    def _present(self, accounts: Sequence[Account]) -> Iterator[_Giver]:
        """A file that was sound when a run last took it still gives what it gave then."""
        memory, parsing = self._memory, self._parsing
        for account in accounts:
            file, tenure = account.file, memory.taken.get(account.file.address)
            before = memory.readings[tenure.reading] if tenure else None
            now = memory.readings.get(parsing.read.get(file.address, ""))
            is_lost = now is None or (now.faults and not now.fragments)
            if is_lost and before and before.fragments and before.options == parsing.options:
                self._notes.append(f"{file.name} cannot be read, so its days stay as they were.")
                parsing.read[file.address], now = memory.taken[file.address].reading, before
                account = account_of(file, before)
            if now is not None:
                yield _Giver(account, now, now.fragments)

    def _archived(self) -> list[_Giver]:
        """Files that a run has taken, and that are gone. One that is just not named is left out."""
        parsing, givers, others = self._parsing, list[_Giver](), list[Reading]()
        if not parsing.gone and self._accounts:
            return []
        # A copy that has been deleted adds nothing while its rows are in another file.
        given = {each for giver in self._givers for each in giver.fragments}
        for reading in sorted(parsing.gone, key=lambda each: each.address):
            lost = self.succession.replaced.get(reading.address, ())
            held = self._memory.held_by(reading.address)
            if not (fragments := [e for e in held if e[:2] not in lost and e not in given]):
                continue
            if reading.options == parsing.options and not self._is_foreign(reading):
                givers.append(_Giver(archived_account(reading), reading, fragments))
                given.update(fragments)
            else:
                others.append(reading)
        if others:
            self._notes.append(foreign_note(others))
        if not givers and not self._accounts:
            raise InputError(self._notes[-1] if self._notes else "no file matches.")
        if givers:
            self._notes.append(archived_note([each.reading for each in givers], parsing.version))
        self._note_overruled()
        return givers

    def _days(
        self, givers: list[_Giver], damaged: Sequence[Account]
    ) -> dict[str, dict[str, list[Fragment]]]:
        """Each key's days."""
        days: dict[str, dict[str, list[Fragment]]] = {}
        withheld: set[tuple[str, str]] = set()
        # A day's rows keep their order when one of its files is archived.
        for giver in sorted(givers, key=lambda each: each.reading.address):
            rivals = [each for each in damaged if each.file.address != giver.account.file.address]
            for each in giver.fragments:
                days.setdefault(each.key, {}).setdefault(each.day, []).append(each)
                if rivals and each.day not in self._memory.days.get(each.key, ()):
                    shares = self._source.might_share
                    if any(shares(one, giver.account.file, *each[:2]) for one in rivals):
                        withheld.add(each[:2])
        self._note_dropped(days)
        for key, day in withheld:
            del days[key][day]
        if withheld:
            dates = some(day for _, day in withheld)
            self._notes.append(f"{dates}: left out, since a file that was not read may have more.")
        if not any(days.values()) and damaged:
            raise InputError(damaged[0].faults[0].message)
        return {key: each for key, each in days.items() if each}

    def _note_overruled(self) -> None:
        overruled = self.succession.overruled
        if older := [each for each in self._parsing.gone if each.address in overruled]:
            days = [item for each in older for item in overruled[each.address].items()]
            self._notes.append(
                f"{some(day for (_, day), _ in days)}: the rows in {some(e for _, e in days)} "
                f"replace those archived from {some(each.name for each in older)}. If they belong "
                "together, restore the archived files."
            )

    def _note_dropped(self, days: Mapping[str, Mapping[str, object]]) -> None:
        dropped = self.succession.dropped.items()
        if lost := [
            (key, day, name) for (key, day), name in dropped if day not in days.get(key, ())
        ]:
            self._notes.append(dropped_note(lost))

    def _prepare(self, days: Mapping[str, Mapping[str, list[Fragment]]], how: str) -> None:
        orders, preparers = list[Order](), dict[str, Prepare]()
        for key, own in days.items():
            try:
                preparers[key] = self._source.preparer(key)
                terms = self._source.terms(key, own)
            except InputError as error:
                self._unread[key] = str(error)
                continue
            known = self._memory.days.get(key, {})
            for (day, fragments), term in zip(own.items(), terms, strict=True):
                origin, before = digest(f"{how} {term} {[*map(tuple, fragments)]}"), known.get(day)
                if before is None or before.origin != origin:
                    orders.append(Order(key, day, origin, fragments, before))
        progress = Progress(f"preparing {self._name}", len(orders), unit="days")
        failures: dict[tuple[str, str], str] = {}

        def receive(order: Order, day: Day | str | None) -> None:
            if isinstance(day, Day):
                self._memory.add_day(order.key, order.day, day)
                progress.done += 1
            else:
                failures[order.key, order.day] = day or f"on {order.day}, {DIED}"
                progress.failed += 1

        def arguments(batch: list[Order]) -> Sequence[object]:
            own = {each.key: preparers[each.key] for each in batch}
            return self._crew.shipped(own, self._source.modules), self._source.frame, batch

        chore = Chore[Order](
            prepare_days,
            arguments,
            receive,
            lambda order: _ROWS_A_DAY + sum(each.rows for each in order.fragments),
            4 * _ROWS_A_BAND,
            progress,
            lambda order: [each.blob for each in order.fragments],
        )
        chore.waiting.extend(sorted(orders, key=_by_band(orders)))
        self._crew.do(chore, self._memory.save)
        for (key, _), message in sorted(failures.items()):
            self._unread.setdefault(key, message)


def _by_band(orders: Sequence[Order]) -> Callable[[Order], tuple[int, str, str]]:
    """Cells go through a key's days in turn, so those are packed together. But a file may hold one
    day of every key, so this is done within bands of as many blobs as a task can afford to read."""
    rows: dict[str, int] = {}
    for order in sorted(orders, key=lambda each: each.day):
        for each in order.fragments:
            rows[each.blob] = rows.get(each.blob, 0) + each.rows
    bands = dict(zip(rows, (np.cumsum([*rows.values()]) // _ROWS_A_BAND).tolist(), strict=True))
    return lambda order: (bands[order.fragments[0].blob], order.key, order.day)

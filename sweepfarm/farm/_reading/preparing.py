"""From the readings of files, present or archived, to a table of prepared days in the store."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import show_some
from sweepfarm.farm._cells.table import Data, KeyedTable
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._execution.progress import Progress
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
    """A file that gives rows. `first` is the first run that took it; `last`, if it is archived."""

    account: Account
    reading: Reading
    first: float
    last: int | None = None


def _files(count: int) -> str:
    return f"{count:,} file{'s' * (count != 1)}"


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
        self._notes: list[str] = []
        self._unread: dict[str, str] = {}

    def table(self) -> Data:
        source, present = self._source, self._parsing.accounts()
        damaged = [each for each in present if each.faults]
        givers = [*self._archived(present), *self._present(present)]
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
                yield _Giver(account, now, tenure.first if tenure else np.inf)

    def _archived(self, present: Sequence[Account]) -> list[_Giver]:
        """Files that a run has taken, and that are gone. One that is just not named is left out."""
        parsing, givers, others = self._parsing, list[_Giver](), list[str]()
        for reading in sorted(parsing.gone, key=lambda each: each.address):
            account, tenure = archived_account(reading), self._memory.taken[reading.address]
            if reading.options == parsing.options and self._source.belongs(account, present):
                givers.append(_Giver(account, reading, tenure.first, tenure.last))
            else:
                others.append(reading.name)
        if others:
            self._notes.append(
                f"the days of {_files(len(others))} now gone ({show_some(np.array(others))}) were "
                "read with other options or for other data, and are not in this run. Their cells "
                "stay in the store. Restore the files to read them again."
            )
        if not givers and not present:
            raise InputError(self._notes[-1] if others else "no file matches.")
        return givers

    def _days(
        self, givers: list[_Giver], damaged: Sequence[Account]
    ) -> dict[str, dict[str, list[Fragment]]]:
        """Each key's days. An archived file yields a day to one that came after it had gone."""
        days: dict[str, dict[str, list[Fragment]]] = {}
        newest: dict[tuple[str, str], float] = {}
        for giver in givers if any(each.last is not None for each in givers) else ():
            for key, day, *_ in giver.reading.fragments:
                newest[key, day] = max(newest.get((key, day), 0), giver.first)
        withheld: set[tuple[str, str]] = set()
        # A day's rows keep their order when one of its files is archived.
        for giver in sorted(givers, key=lambda each: each.reading.address):
            fragments = [Fragment(*each) for each in giver.reading.fragments]
            if giver.last is not None:
                fragments = [each for each in fragments if newest[each[:2]] <= giver.last]
                if not fragments:
                    givers.remove(giver)
            rivals = [each for each in damaged if each.file.address != giver.account.file.address]
            for each in fragments:
                days.setdefault(each.key, {}).setdefault(each.day, []).append(each)
                if rivals and each.day not in self._memory.days.get(each.key, ()):
                    shares = self._source.might_share
                    if any(shares(one, giver.account.file, *each[:2]) for one in rivals):
                        withheld.add(each[:2])
        for key, day in withheld:
            del days[key][day]
        if withheld:
            dates = show_some(np.unique([day for _, day in withheld]))
            self._notes.append(f"{dates}: left out, since a file that was not read may have more.")
        if not any(days.values()) and damaged:
            raise InputError(damaged[0].faults[0].message)
        self._note_archived([each.reading for each in givers if each.last is not None])
        return {key: each for key, each in days.items() if each}

    def _note_archived(self, readings: Sequence[Reading]) -> None:
        if not readings:
            return
        text = f"the store keeps the rows of {_files(len(readings))} now archived"
        if older := sum(not each.how.startswith(self._parsing.version) for each in readings):
            text += f", {older:,} as another version of the reader read them"
        self._notes.append(f"{text}.")

    def _prepare(self, days: Mapping[str, Mapping[str, list[Fragment]]], how: str) -> None:
        orders, preparers = list[Order](), dict[str, Prepare]()
        for key, own in days.items():
            try:
                preparers[key] = self._source.preparer(key)
            except InputError as error:
                self._unread[key] = str(error)
                continue
            known = self._memory.days.get(key, {})
            for day, fragments in own.items():
                origin, before = digest(f"{how} {[*map(tuple, fragments)]}"), known.get(day)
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

        def arguments(some: list[Order]) -> Sequence[object]:
            own = {each.key: preparers[each.key] for each in some}
            return self._crew.shipped(own, self._source.modules), self._source.frame, some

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

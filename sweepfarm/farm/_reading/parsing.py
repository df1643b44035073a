"""Bringing a store's readings of a source's files up to date."""

from __future__ import annotations

import importlib.metadata
import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._code.worker_check import environment
from sweepfarm.farm._execution.progress import Progress
from sweepfarm.farm._reading.crew import DIED, Chore, Crew
from sweepfarm.farm._reading.errands import Call, Part, Visit, in_words, joined, visit_files
from sweepfarm.farm._sources.file import File
from sweepfarm.farm._sources.memory import Fragment, Memory, Reading
from sweepfarm.farm._sources.source import Account, DailySource, Fault, Parsed, Source
from sweepfarm.farm._storage.files import REQUESTS_AT_ONCE

_BYTES_A_TASK = 1 << 25
_BYTES_A_FILE = 1 << 14  # What opening one costs, as so many bytes.


def code_version() -> str:
    """Any change of sweepfarm or of its libraries may be one of how files are read."""
    libraries = {k: v for k, v in environment().items() if k not in ("dask", "distributed", "zarr")}
    return json.dumps([libraries, importlib.metadata.version("pyarrow")])


def account_of(file: File, reading: Reading) -> Account:
    return Account(file, reading.account, [Fault(*each) for each in reading.faults])


def archived_account(reading: Reading) -> Account:
    return Account(File(reading.address, reading.name, hint=reading.hint), reading.account, [])


def _unopened(file: File, error: OSError) -> str:
    return f"{file.name}: cannot be opened: {(error.strerror or str(error)).lower()}."


def looked_at(files: Sequence[File]) -> list[File | OSError]:
    def look(file: File) -> File | OSError:
        try:
            return file.looked_at()
        except OSError as error:
            return error

    if all(file.is_local for file in files):
        return list(map(look, files))
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
        return list(threads.map(look, files))


class Parsing:
    """After `run`, each of `files` has the name of its reading in `read`, or else an error.

    `gone` has the last readings of files that a run has taken, and that are not there any more.
    `lost` has those of them whose rows the store lacks too.
    """

    def __init__(self, name: str, source: Source, memory: Memory, crew: Crew) -> None:
        self._name, self._source, self._memory, self._crew = name, source, memory, crew
        self.files = {file.address: file for file in source.files(memory.taken)}
        self.options = digest(source.options)
        self.version = digest(code_version() + source.version)
        gone = self._gone()
        self.gone = [each for each in gone if not each.is_lost]
        self.lost = [each for each in gone if each.is_lost]
        self.read: dict[str, str] = {}
        self.errors: dict[str, str] = {}
        self._parts: dict[str, tuple[str, list[Part | str | None]]] = {}
        self._carries_files = False

    def _gone(self) -> list[Reading]:
        memory = self._memory
        absent = [
            memory.readings[v.reading] for k, v in memory.taken.items() if k not in self.files
        ]
        found = looked_at([File(each.address, each.name) for each in absent])
        lost = FileNotFoundError, NotADirectoryError
        return [each for each, now in zip(absent, found, strict=True) if isinstance(now, lost)]

    def run(self) -> None:
        found = looked_at(list(self.files.values()))
        for (address, file), each in zip(list(self.files.items()), found, strict=True):
            if isinstance(each, OSError):
                self.errors[address] = _unopened(file, each)
            else:
                last = self._last(each)
                self.files[address] = replace(each, hint=last.hint if last else None)
        self._visit([file for address, file in self.files.items() if address not in self.errors])
        archived = [archived_account(each) for each in self.gone if each.options == self.options]
        for _ in range(2):  # A file that has changed may no longer need its hint, or need another.
            hints = self._source.hints([*archived, *self.accounts()])
            again = [
                replace(file, hint=hints.get(address))
                for address, file in self.files.items()
                if hints.get(address) != file.hint
            ]
            if not again:
                return
            self._visit(again)

    def accounts(self) -> list[Account]:
        return [
            account_of(file, self._memory.readings[self.read[address]])
            if address in self.read
            else Account(file, None, [Fault(self.errors[address])])
            for address, file in self.files.items()
        ]

    def _how(self, file: File) -> str:
        return f"{self.version} {digest(json.dumps([self.options, file.facts]))}"

    def _last(self, file: File) -> Reading | None:
        """Its latest reading, if that was made in the same way."""
        name, _ = self._memory.latest.get(file.address, ("", None))
        last = self._memory.readings.get(name)
        return last if last and last.how == self._how(file) else None

    def _visit(self, files: Sequence[File]) -> None:
        calls = []
        for file in files:
            self.files[file.address] = file
            self.errors.pop(file.address, None)
            self.read.pop(file.address, None)
            if (last := self._last(file)) is None or last.hint != file.hint:
                calls.append(Call(file))
            elif file.stamp is not None and self._memory.latest[file.address][1] == file.stamp:
                self.read[file.address] = self._memory.latest[file.address][0]
            else:
                calls.append(Call(file, last.content))
        if not calls:
            return
        source, crew = self._source, self._crew
        parser = crew.shipped(source.parser, source.modules)

        def arguments(calls: list[Call]) -> Sequence[object]:
            return parser, isinstance(source, DailySource), list(map(self._carried, calls))

        self._chore = Chore(
            visit_files,
            arguments,
            self._receive,
            lambda call: call.file.size + _BYTES_A_FILE,
            _BYTES_A_TASK,
            Progress(f"reading {self._name}", len(calls), unit="files"),
        )
        self._chore.waiting.extend(calls)
        crew.do(self._chore, self._memory.save)

    def _carried(self, call: Call) -> Call:
        try:
            return call._replace(file=call.file.held()) if self._carries_files else call
        except OSError:
            return call

    def _unseen(self, call: Call) -> Visit | None:
        """What is small is sent to a worker from now on, and the rest is read here."""
        file, source = call.file, self._source
        if not file.is_in_sight():
            try:
                file.open().close()
            except OSError as error:
                return Visit(error=_unopened(file, error))
            return Visit(error=f"{file.name}: changed while it was read. Run the job again.")
        self._carries_files = True
        self._crew.note(
            f"A worker cannot see the files of {self._name}, so they go through the driver, "
            "which is slower."
        )
        if self._carried(call).file.content is not None:
            self._chore.waiting.appendleft(call)
            return None
        by_day = isinstance(source, DailySource)
        visit: Visit = self._crew.do_here(visit_files, source.parser, by_day, [call])[0]
        return self._unseen(call) if visit.is_unseen else visit

    def _receive(self, call: Call, answer: Visit | None) -> None:
        file, progress = call.file, self._chore.progress
        visit = answer or Visit(error=f"{file.name}: {DIED}")
        if visit.is_unseen:
            if (found := self._unseen(call)) is None:
                return
            visit = found
        if visit.parts:
            self._parts[file.address] = visit.content, [None] * len(visit.parts)
            self._chore.waiting.extend(Call(file, part=each) for each in enumerate(visit.parts))
            progress.total, progress.unit = progress.total + len(visit.parts), "files and parts"
            progress.done += 1
            return
        progress.done += visit.error is None
        progress.failed += visit.error is not None
        if call.part is not None:
            content, parts = self._parts[file.address]
            parts[call.part[0]] = visit.error or visit.part
            if any(each is None for each in parts):
                return
            visit = self._joined(file, content, self._parts.pop(file.address)[1])
        if visit.error is not None:
            self.errors[file.address] = visit.error
        else:
            self._remember(file, visit.content, visit.whole)

    def _joined(self, file: File, content: str, parts: Sequence[Part | str | None]) -> Visit:
        if errors := [each for each in parts if isinstance(each, str)]:
            return Visit(error=errors[0])
        try:
            read = [each for each in parts if isinstance(each, Part)]
            return Visit(content, whole=joined(self._source.parser, file, read))
        except Exception as error:
            return Visit(error=in_words(error, file))

    def _remember(
        self, file: File, content: str, whole: tuple[Parsed, list[Fragment]] | None
    ) -> None:
        if whole is None:
            name = self._memory.latest[file.address][0]
            reading = self._memory.readings[name]
        else:
            (parsed, fragments), how = whole, self._how(file)
            name = digest(json.dumps([file.address, content, how, file.hint]))
            about = file.address, file.name, content, self.options, how, file.hint
            reading = Reading(*about, parsed.account, list(parsed.faults), fragments)
        self._memory.add_reading(name, reading, file.stamp)
        self.read[file.address] = name

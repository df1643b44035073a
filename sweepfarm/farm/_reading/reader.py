"""Reading a job's sources into its store."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator

import pyarrow as pa

from sweepfarm._core import InputError
from sweepfarm.farm._cells.blobs import unpack_rows
from sweepfarm.farm._cells.table import Data
from sweepfarm.farm._execution.dispatch import Session
from sweepfarm.farm._execution.executors import InProcess
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._ownership.claim import scratch_claim
from sweepfarm.farm._reading.crew import Crew
from sweepfarm.farm._reading.parsing import Parsing, looked_at
from sweepfarm.farm._reading.preparing import Preparing
from sweepfarm.farm._sources.file import File
from sweepfarm.farm._sources.memory import Memory
from sweepfarm.farm._sources.source import DailySource, Source, WholeSource
from sweepfarm.farm._storage.store import Store


class Reader:
    """Called with a source, it returns the data. What is `remembered` may be another store's."""

    def __init__(self, session: Session, remembered: Store | None = None) -> None:
        self._crew = Crew(session, session.claim.begin)
        self._remembered = remembered or session.claim.store
        self._to_take: list[Callable[[], None]] = []

    def __call__(self, name: str, source: Source) -> Data:
        memory = Memory(self._remembered, name)
        if self._remembered is not self._crew.store:
            memory.write_to(self._crew.store)
        parsing = Parsing(name, source, memory, self._crew)
        parsing.run()
        if isinstance(source, DailySource):
            preparing = Preparing(name, source, memory, self._crew, parsing)
            gone = [each.address for each in parsing.gone]
            replaced = preparing.succession.replaced
            self._to_take.append(lambda: memory.take(parsing.read.values(), replaced, gone))
            return preparing.table()
        self._to_take.append(lambda: memory.take(parsing.read.values(), {}, ()))
        assert isinstance(source, WholeSource)
        blob = functools.lru_cache(4)(lambda name: unpack_rows(self._crew.store.get(name)))

        def rows(address: str) -> list[pa.Table]:
            read = parsing.read.get(address)
            fragments = memory.readings[read].fragments if read else []
            return [blob(name).slice(start, count) for _, _, name, start, count in fragments]

        return source.assemble(parsing.accounts(), list(map(rows, parsing.files)))

    def take(self) -> None:
        """Record that the job goes ahead with the files that were read."""
        while self._to_take:
            self._to_take.pop()()


class _Overlay(Store):
    """A scratch store through which another's blobs show."""

    def __init__(self, scratch: Store, beneath: Store) -> None:
        super().__init__(scratch.address)
        self._beneath = beneath

    def get(self, name: str) -> bytes:
        with contextlib.suppress(InputError):
            return super().get(name)
        return self._beneath.get(name)


@contextlib.contextmanager
def scratch_reader(store: Store, listener: Listener) -> Iterator[Reader]:
    """It knows what `store` remembers, and leaves it untouched. Its data ends with it."""
    with scratch_claim() as claim:
        claim.store = _Overlay(claim.store, store)
        yield Reader(Session(InProcess(), claim, listener), store)


def unread_files(store: Store, name: str, source: Source) -> list[File]:
    """Those of a source's files that may have to be parsed, judged without opening any."""
    memory = Memory(store, name)
    files = [each for each in looked_at(source.files(memory.taken)) if isinstance(each, File)]
    return [e for e in files if not e.stamp or memory.latest.get(e.address, "  ")[1] != e.stamp]

"""Reading a job's sources into its store."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from sweepfarm._core import InputError
from sweepfarm.farm._cells.table import Data
from sweepfarm.farm._execution.dispatch import Session
from sweepfarm.farm._execution.executors import InProcess
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._ownership.claim import scratch_claim
from sweepfarm.farm._reading.crew import Crew
from sweepfarm.farm._reading.parsing import Parsing, looked_at
from sweepfarm.farm._reading.preparing import Preparing
from sweepfarm.farm._reading.series import Joining
from sweepfarm.farm._reading.superseded import delete_superseded
from sweepfarm.farm._sources.file import File
from sweepfarm.farm._sources.memory import Memory
from sweepfarm.farm._sources.source import DailySource, Source, WholeSource
from sweepfarm.farm._storage.store import Store


class Reader:
    """Called with a source, it returns the data. What is `remembered` may be another store's."""

    def __init__(self, session: Session, remembered: Store | None = None) -> None:
        self._crew = Crew(session, session.claim.begin)
        self._here = Crew(Session(InProcess(), session.claim, Listener()), session.claim.begin)
        self._remembered = remembered or session.claim.store
        self._to_take: list[Callable[[], None]] = []

    def __call__(self, name: str, source: Source) -> Data:
        memory = Memory(self._remembered, name)
        if self._remembered is not self._crew.store:
            memory.write_to(self._crew.store)
        parsing = Parsing(name, source, memory, self._crew if source.needs_workers else self._here)
        parsing.run()
        if isinstance(source, DailySource):
            preparing = Preparing(name, source, memory, self._crew, parsing)
            table, replaced = preparing.table(), preparing.succession.replaced
        else:
            assert isinstance(source, WholeSource)
            joining = Joining(source, memory, self._crew.store, parsing)
            table, replaced = joining.table(), joining.replaced
        gone = [each.address for each in parsing.gone]

        def take() -> None:
            memory.take(parsing.read.values(), replaced, gone)
            delete_superseded(self._crew.store, memory)

        self._to_take.append(take)
        return table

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
    stamps = {address: stamp for address, (_, stamp) in memory.latest.items()}
    return [each for each in files if not each.stamp or stamps.get(each.address) != each.stamp]

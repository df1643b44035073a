"""The loop that hands errands to workers, and takes them round what a worker cannot see."""

from __future__ import annotations

import functools
import pickle
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from sweepfarm._core import InputError
from sweepfarm.farm._code.shipping import pickle_by_value
from sweepfarm.farm._code.user_modules import install_modules
from sweepfarm.farm._execution.dispatch import Session, check_claim
from sweepfarm.farm._execution.progress import Progress
from sweepfarm.farm._execution.suspects import Batch, Suspects
from sweepfarm.farm._execution.work import Errand, WorkerDeath
from sweepfarm.farm._execution.worker import this_process
from sweepfarm.farm._reading.errands import Shelf
from sweepfarm.farm._storage.store import Store

Item = TypeVar("Item")

_SECONDS_A_TASK, _TASKS_A_SECOND = 1.0, 40  # The second is what a scheduler can afford.
_PATIENCE = 10.0  # Seconds.
DIED = "it killed its worker, again when taken alone: too much memory, or a crash."


@dataclass(frozen=True)
class Shipped:
    """Something of the user's, which is rebuilt where it is unpickled."""

    data: bytes
    run: str
    driver: tuple[str, int]

    def __reduce__(self) -> tuple[object, ...]:
        return _unshipped, (self.data, self.run, self.driver)


def _unshipped(data: bytes, run: str, driver: tuple[str, int]) -> object:
    sources, _, pickled = pickle.loads(data)
    if driver != this_process():
        install_modules(sources, run)
    return pickle.loads(pickled)


def _run(
    function: Callable[..., object],
    arguments: Sequence[object],
    brought: dict[str, bytes] | None,
    store: Store | None,
) -> tuple[object, list[bytes]]:
    shelf = Shelf(store if brought is None else None, brought or {})
    return function(shelf, *arguments), shelf.made


@dataclass
class Chore(Generic[Item]):
    """`function(shelf, *arguments(items))` returns an answer for each item.

    `receive` takes an item with its answer, or with None if it kills workers. `weight` is an item's
    share of the work, of which a task takes no more than `heaviest`. `blobs` are those it reads.
    """

    function: Callable[..., Sequence[Any]]
    arguments: Callable[[list[Item]], Sequence[object]]
    receive: Callable[[Item, Any], None]
    weight: Callable[[Item], float]
    heaviest: float
    progress: Progress
    blobs: Callable[[Item], Collection[str]] = lambda item: ()
    waiting: deque[Item] = field(default_factory=deque)


def _is_worth_showing(progress: Progress) -> bool:
    """If everything fails at once, the reason is all that the user needs."""
    return progress.done > 0 or time.monotonic() - progress.started > _PATIENCE


class Crew:
    def __init__(self, session: Session, begin: Callable[[], None]) -> None:
        self._session, self._begin = session, begin
        self.store, self.is_remote = session.claim.store, session.executor.is_remote
        self._carries_blobs = False
        self.note = functools.cache(session.listener.note)

    def shipped(self, value: object, modules: Collection[str]) -> object:
        if not self.is_remote:
            return value
        try:
            data = pickle_by_value(value, modules)
        except Exception as error:
            raise InputError(
                f"the data's functions cannot be sent to workers ({error}). Create that object "
                "inside the function, or run with 0 workers."
            ) from None
        return Shipped(data, self._session.claim.token, this_process())

    def do(self, chore: Chore[Item], save: Callable[..., None]) -> None:
        """Until nothing is waiting; `receive` may add to that. `save` records what has come."""
        if not chore.waiting:
            return
        self._begin()
        session = self._session
        try:
            self._loop(chore, save)
        finally:
            session.executor.abandon()
            if _is_worth_showing(chore.progress):
                session.listener.finish(chore.progress)
            session.claim.check()
            if not session.claim.lost:
                save()

    def _loop(self, chore: Chore[Item], save: Callable[..., None]) -> None:
        executor, claim, progress = self._session.executor, self._session.claim, chore.progress
        flying: dict[object, Batch[list[Item]]] = {}
        suspects: Suspects[Batch[list[Item]]] = Suspects()
        seconds, weight, count = 0.0, 0.0, 0
        while chore.waiting or suspects or flying:
            check_claim(claim)
            executor.expect(progress.total - progress.ended, seconds / count if count else None)
            slots = executor.slots()
            length = max(_SECONDS_A_TASK, slots / _TASKS_A_SECOND)
            most = min(length * weight / seconds, chore.heaviest, 2 * weight) if seconds else 0
            fresh = functools.partial(self._batch, chore, most, slots)
            while len(flying) < (2 * slots if self.is_remote else 1):
                if (batch := suspects.next(flying.values(), fresh)) is None:
                    break
                flying[executor.submit(self._errand(chore, batch.items))] = batch
            for ticket, outcome in executor.wait():
                items = (batch := flying.pop(ticket)).items
                if isinstance(outcome, WorkerDeath):
                    if suspects.convicts(batch, outcome):
                        chore.receive(items[0], None)
                elif outcome.missing:
                    self._carries_blobs |= outcome.missing == "store"
                    suspects.add(batch)
                else:
                    self._receive(chore, items, outcome.answer)
                    seconds, count = seconds + outcome.seconds, count + len(items)
                    weight += sum(map(chore.weight, items))
            save(if_due=True)
            claim.progress = progress.as_record()
            if _is_worth_showing(progress):
                self._session.listener.advance(progress)

    def _batch(self, chore: Chore[Item], most: float, slots: int) -> Batch[list[Item]] | None:
        """The last are spread over the workers."""
        if not chore.waiting:
            return None
        items, longest = [chore.waiting.popleft()], len(chore.waiting) // slots
        most -= chore.weight(items[0])
        while len(items) <= longest and (most := most - chore.weight(chore.waiting[0])) >= 0:
            items.append(chore.waiting.popleft())
        return Batch(items)

    def _errand(self, chore: Chore[Item], items: list[Item]) -> Errand:
        brought = None
        if self._carries_blobs:
            self.note("A worker cannot see the store, so what it reads goes through the driver.")
            names = {name for item in items for name in chore.blobs(item)}
            brought = {name: self.store.get(name) for name in names}
        call = functools.partial(_run, chore.function, chore.arguments(items), brought)
        return Errand(self._session.claim.token, self.store if brought is None else None, call)

    def _receive(self, chore: Chore[Item], items: list[Item], answer: Any) -> None:
        answers, blobs = answer
        for data in blobs:
            self.store.put(data)
        for item, each in zip(items, answers, strict=True):
            chore.receive(item, each)

    def do_here(self, function: Callable[..., Sequence[Any]], *arguments: object) -> Sequence[Any]:
        answers = function(shelf := Shelf(self.store), *arguments)
        for data in shelf.made:
            self.store.put(data)
        return answers

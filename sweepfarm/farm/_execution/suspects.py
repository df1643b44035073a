"""Telling work that kills its worker from work whose worker was lost. This is policy only.

Dask blames every task that a worker had, whether one crashed it or its host was taken away. So a
batch that has been through so many deaths is

    1. run again at once, beside the rest;
    2. split, and run in parallel once no other work is left, when a bad spell may have passed;
    3. split further or, if it is one item, run with nothing else in flight;
    4. guilty, if it was alone and idle workers were not lost with it.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, Self, TypeVar

from sweepfarm.farm._execution.work import WorkerDeath

_SET_ASIDE, _ALONE = 2, 3  # Deaths.
_PAST_DOUBT = 6  # A cell can end a whole batch job, by using up its memory.
_PARTS = 8


class _Sliceable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Self: ...


Items = TypeVar("Items", bound=_Sliceable)


@dataclass(frozen=True, eq=False)
class Batch(Generic[Items]):
    """The work of one task, and the workers' `deaths` that are held against it."""

    items: Items
    deaths: int = field(default=0, kw_only=True)

    @property
    def is_alone(self) -> bool:
        return self.deaths >= _ALONE

    def parts(self) -> list[Self]:
        """At most one of them may be to blame, so none is yet run alone."""
        size = math.ceil(len(self.items) / _PARTS)
        return [
            replace(self, items=self.items[start : start + size], deaths=_SET_ASIDE)
            for start in range(0, len(self.items), size)
        ]


Kind = TypeVar("Kind", bound=Batch)  # type: ignore[type-arg]


class Suspects(Generic[Kind]):
    """Batches that wait to be run again. If `urgent`, a verdict comes before any new work."""

    def __init__(self, *, urgent: bool = False) -> None:
        self._urgent = urgent
        self._at_once: deque[Kind] = deque()
        self._set_aside: deque[Kind] = deque()
        self._alone: deque[Kind] = deque()

    def __bool__(self) -> bool:
        return bool(self._at_once or self._set_aside or self._alone)

    def add(self, batch: Kind) -> None:
        """As it is: for a batch that a worker handed back untried."""
        if batch.is_alone:
            self._alone.append(batch)
        else:
            (self._set_aside if batch.deaths == _SET_ASIDE else self._at_once).append(batch)

    def convicts(self, batch: Kind, death: WorkerDeath) -> bool:
        """Whether this death proves that the batch's one item kills. If not, it is run again."""
        if batch.is_alone and (batch.deaths >= _PAST_DOUBT or not death.took_idle_workers):
            return True
        batch = replace(batch, deaths=batch.deaths + death.workers)
        is_split = batch.deaths >= _SET_ASIDE and len(batch.items) > 1
        for each in batch.parts() if is_split else [batch]:
            self.add(each)
        return False

    def next(self, in_flight: Collection[Kind], fresh: Callable[[], Kind | None]) -> Kind | None:
        """What may be submitted now, if anything. `fresh` gives new work, while there is some."""
        if len(in_flight) == 1 and next(iter(in_flight)).is_alone:
            return None
        if self._at_once:
            return self._at_once.popleft()
        if not (self._urgent and self) and (batch := fresh()) is not None:
            return batch
        if self._set_aside:
            return self._set_aside.popleft()
        return self._alone.popleft() if self._alone and not in_flight else None

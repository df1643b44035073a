"""What the run loop needs from any Dask cluster, however it was started."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client

Note = Callable[[str], None]

_WORTH_A_WORKER = 30.0  # Seconds of work; a worker takes a good part of this to start.


@dataclass(frozen=True)
class Demand:
    """A stage's unfinished cells, the seconds that one takes, and what it has to work with."""

    cells: int
    cost: float
    slots: int
    in_flight: int

    @property
    def workers(self) -> int:
        """How many would be worth having."""
        return min(max(math.ceil(self.cells * self.cost / _WORTH_A_WORKER), 1), self.cells)


class Connection:
    """A Dask client that may not exist yet: a run with nothing to do starts no cluster."""

    patience = 600.0
    """Seconds to wait while the cluster has no workers."""

    advice = "Start some, or look in their logs for why they do not connect."
    """What to do if none comes."""

    may_be_busy = False
    """Set when a task is given up, since a worker may still be running it."""

    is_local = False
    _client: Client | None = None

    @cached_property
    def _stack(self) -> contextlib.ExitStack:
        """Whatever was started, for `close` to release."""
        return contextlib.ExitStack()

    def _start(self) -> Client:
        raise NotImplementedError

    def client(self) -> Client:
        if self._client is None:
            self._client = self._start()
        return self._client

    def prepare(self) -> None:
        """Begin starting, if that can be done without waiting."""

    def resize_for(self, demand: Demand) -> None:
        """Called about once a second. It may resize the cluster, or raise `RunStoppedError`."""

    def close(self) -> None:
        self._stack.close()

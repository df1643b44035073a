"""Where tasks run: in this process, or on a Dask cluster. The run loop sees no difference."""

from __future__ import annotations

import contextlib
import queue
import time
import uuid
from concurrent.futures import CancelledError
from typing import Any, Protocol

from sweepfarm._errors import InputError, RunStoppedError
from sweepfarm.farm._work import Death, Receipt, Task
from sweepfarm.farm._worker import overrun_topic, run_task

Finished = list[tuple[object, Receipt | Death]]

_POLL, _RECOUNT = 0.1, 1.0


class Executor(Protocol):
    is_remote: bool

    def slots(self) -> int:
        """How many tasks can run at once, now."""

    def submit(self, task: Task) -> object:
        """Returns a ticket."""

    def wait(self) -> Finished:
        """Tasks that have ended; it may return none, after a short wait."""

    def abandon(self) -> None:
        """Forget the tasks in flight."""


class InProcess:
    is_remote = False

    def __init__(self) -> None:
        self._waiting: list[Task] = []

    def slots(self) -> int:
        return 1

    def submit(self, task: Task) -> object:
        self._waiting.append(task)
        return task

    def wait(self) -> Finished:
        tasks, self._waiting = self._waiting, []
        return [(task, run_task(task)) for task in tasks]

    def abandon(self) -> None:
        self._waiting = []


class Connection(Protocol):
    """A Dask client that may not exist yet: a run with nothing to do starts no cluster."""

    patience: float
    """Seconds to wait while the cluster has no workers."""

    def client(self) -> Any: ...


class OnDask:
    is_remote = True

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._futures: dict[str, tuple[Any, str, str]] = {}
        self._ended: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._slots = 0
        self._counted_at = -_RECOUNT
        self._staffed_at: float | None = None

    def _lost(self, error: object) -> RunStoppedError:
        return RunStoppedError(f"the connection to the Dask scheduler was lost ({error}).")

    def slots(self) -> int:
        client = self._connection.client()
        if client.status != "running":
            raise self._lost(f"the client is {client.status}")
        if (now := time.monotonic()) - self._counted_at > (_RECOUNT if self._slots else _POLL):
            try:
                self._slots = sum(client.nthreads().values())
            except (OSError, RuntimeError, AttributeError, CancelledError) as error:
                raise self._lost(error) from None
            self._counted_at = now
            if self._slots or self._staffed_at is None:
                self._staffed_at = now
            elif now - self._staffed_at > self._connection.patience:
                raise RunStoppedError(
                    f"the cluster has had no workers for {self._connection.patience:g} s. Start "
                    "some, or look in their logs for why they do not connect."
                )
        return self._slots

    def submit(self, task: Task) -> object:
        key = f"sweepfarm-{uuid.uuid4().hex}"  # Dask answers a known key with its old result.
        client = self._connection.client()
        try:
            future = client.submit(run_task, task, key=key)
        except Exception as error:
            if client.status == "running":
                raise
            raise self._lost(error) from None
        self._futures[key] = future, task.run, task.tiles.stage
        future.add_done_callback(lambda _: self._ended.put(key))
        return key

    def wait(self) -> Finished:
        try:
            key = self._ended.get(timeout=_POLL)
        except queue.Empty:
            return []
        if key not in self._futures:
            return []
        future, run, stage = self._futures[key]
        outcome = self._outcome(future, run, stage)
        if outcome is None:
            future.add_done_callback(lambda _: self._ended.put(key))
            return []
        del self._futures[key]
        future.release()  # While it is held, Dask would run the task again if its worker died.
        return [(key, outcome)]

    def _outcome(self, future: Any, run: str, stage: str) -> Receipt | Death | None:
        """None if the result was lost with its worker, and Dask is computing it again."""
        from distributed import KilledWorker

        client = self._connection.client()
        try:
            if not future.done():
                return None
            receipt: Receipt = future.result()
        except KilledWorker:
            events = client.get_events(overrun_topic(run))
            return Death(frozenset(cell for _, (name, cell) in events if name == stage))
        except CancelledError as error:
            raise self._lost(getattr(error, "reason", None) or "its tasks were cancelled") from None
        except (RunStoppedError, InputError):
            raise
        except Exception as error:
            if client.status != "running":
                raise self._lost(error) from None
            raise RunStoppedError(
                f"a worker could not run a task ({type(error).__name__}: {error}). Check that "
                "every worker has the same sweepfarm as the driver, and can read the store."
            ) from error
        return receipt

    def abandon(self) -> None:
        futures, self._futures = self._futures, {}
        for future, _, _ in futures.values():
            with contextlib.suppress(Exception):  # The scheduler may be gone.
                future.release()

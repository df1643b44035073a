"""Where tasks run: in this process, or on a Dask cluster. The run loop sees no difference."""

from __future__ import annotations

import asyncio
import contextlib
import pickle
import queue
import time
import uuid
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Protocol

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._code.worker_check import ask_workers, checked_call
from sweepfarm.farm._execution.connection import Connection, Demand, Note
from sweepfarm.farm._execution.progress import show_duration
from sweepfarm.farm._execution.work import Errand, Receipt, Task, WorkerDeath
from sweepfarm.farm._execution.worker import overrun_topic, run_task
from sweepfarm.farm._ownership.claim import holds_store
from sweepfarm.farm._storage.store import Store

if TYPE_CHECKING:
    from distributed import Client, Future

Finished = list[tuple[object, Receipt | WorkerDeath]]

_POLL, _RECOUNT = 0.1, 1.0
_SILENT_SCHEDULER, _SILENT_WORKERS, _WORTH_MENTIONING = 300.0, 60.0, 3.0
_START_UP = 20.0  # Seconds of a first cell that may be imports and compilation.
_EXAMPLES = 3
_LOST_TOGETHER = 0.5  # Seconds within which a scheduler misses all the workers of one host.
# Inputs travel with a task only if they must, so Dask's advice would be of no use.
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": "1GB"}


class Executor(Protocol):
    is_remote: bool

    def expect(self, cells: int, cost: float | None) -> None:
        """The stage's unfinished cells, and the seconds that one takes if that is known."""

    def slots(self) -> int:
        """How many tasks can run at once, now."""

    def submit(self, task: Task | Errand) -> object:
        """Returns a ticket."""

    def wait(self) -> Finished:
        """Tasks that have ended; it may return none, after a short wait."""

    def abandon(self) -> None:
        """Forget the tasks in flight."""


class InProcess:
    is_remote = False

    def __init__(self) -> None:
        self._waiting: list[Task | Errand] = []

    def expect(self, cells: int, cost: float | None) -> None:
        pass

    def slots(self) -> int:
        return 1

    def submit(self, task: Task | Errand) -> object:
        self._waiting.append(task)
        return task

    def wait(self) -> Finished:
        tasks, self._waiting = self._waiting, []
        return [(task, run_task(task)) for task in tasks]

    def abandon(self) -> None:
        self._waiting = []


def unfit_workers(reasons: dict[str, str]) -> str:
    lines = [f"worker {address} {reason}" for address, reason in reasons.items()]
    more = f"; and {len(lines) - _EXAMPLES} more" if len(lines) > _EXAMPLES else ""
    return (
        f"{'; '.join(lines[:_EXAMPLES])}{more}. "
        "Install the same versions everywhere, and restart the workers."
    )


class OnDask:
    """A worker with other versions is refused at the start, and passed over if it joins later."""

    is_remote = True

    def __init__(self, connection: Connection, note: Note) -> None:
        self._connection, self._note = connection, note
        self._futures: dict[str, tuple[Future, Task | Errand]] = {}
        self._ended: queue.SimpleQueue[tuple[str, Receipt | str | BaseException]] = (
            queue.SimpleQueue()
        )
        self._threads: dict[str, int] = {}
        self._at_last_submit: dict[str, int] = {}
        self._slots = 0
        self._unfit: dict[str, str] = {}
        self._workers_checked = connection.is_local
        self._counted_at = -_RECOUNT
        self._empty_since: float | None = None
        self._said_waiting = False
        self._cells = 0
        self._costs: list[float] = []
        self._cost: float | None = None
        self._untimed_since = time.monotonic()

    def _lost(self, error: object) -> RunStoppedError:
        return RunStoppedError(f"the connection to the Dask scheduler was lost ({error}).")

    def expect(self, cells: int, cost: float | None) -> None:
        self._cells, self._cost = cells, cost
        if cost is not None or not self._slots or not self._futures:
            self._untimed_since = time.monotonic()

    def slots(self) -> int:
        client = self._connection.client()
        if client.status != "running":
            raise self._lost(f"the client is {client.status}")
        if time.monotonic() - self._counted_at > (_RECOUNT if self._slots else _POLL):
            self._count(client)
            self._connection.resize_for(self._demand())
            self._bound_the_wait()
        return self._slots

    def _count(self, client: Client) -> None:
        try:
            present = client.nthreads(callback_timeout=_SILENT_SCHEDULER)
        except (OSError, RuntimeError, AttributeError, CancelledError) as error:
            raise self._lost(str(error) or "it does not answer") from None
        self._counted_at = time.monotonic()
        self._threads = {key: count for key, count in present.items() if key not in self._unfit}
        self._slots = sum(self._threads.values())
        if present and not self._slots:
            raise RunStoppedError(unfit_workers({key: self._unfit[key] for key in present}))

    def _demand(self) -> Demand:
        """A cell that has not returned yet costs at least as long as it has run."""
        waited = max(time.monotonic() - self._untimed_since - _START_UP, 0.0)
        # The least of the last few, so that one slow block does not order a whole cluster.
        self._costs = [*self._costs[-2:], waited if self._cost is None else self._cost]
        return Demand(self._cells, min(self._costs), self._slots, len(self._futures))

    def _bound_the_wait(self) -> None:
        if self._slots:
            self._empty_since, self._said_waiting = None, False
            return
        self._empty_since = self._empty_since or time.monotonic()
        waited, limit = time.monotonic() - self._empty_since, self._connection.patience
        if waited > limit:
            raise RunStoppedError(
                f"the cluster has had no workers for {show_duration(limit)}. "
                f"{self._connection.advice}"
            )
        if waited > _WORTH_MENTIONING and not (self._said_waiting or self._connection.is_local):
            self._said_waiting = True
            self._note(f"Waiting for workers, for up to {show_duration(limit)}.")

    def _check_workers(self, client: Client, store: Store, run: str) -> None:
        """Every task repeats both checks, so workers that are late or slow to answer get them."""
        self._workers_checked = True
        try:
            sees, unfit = ask_workers(client, _SILENT_WORKERS, holds_store, store, run)
        except OSError:
            return
        if unfit:
            raise RunStoppedError(unfit_workers(unfit))
        if blind := list(sees.values()).count(False):
            self._note(
                f"{blind} of {len(sees)} workers cannot see the store; the driver writes for them."
            )

    def submit(self, task: Task | Errand) -> object:
        import dask

        key = f"sweepfarm-{uuid.uuid4().hex}"  # Dask answers a known key with its old result.
        client = self._connection.client()
        # Only a preference: a task must not wait for ever if those workers leave.
        only = {"workers": list(self._threads), "allow_other_workers": True}
        try:
            store = task.store if isinstance(task, Errand) else task.tiles.store
            if not self._workers_checked and store is not None:
                self._check_workers(client, store, task.run)
            with dask.config.set(_LARGE_TASKS):
                future = client.submit(
                    pickle.loads,
                    checked_call(run_task, task),
                    key=key,
                    **(only if self._unfit else {}),
                )
        except Exception as error:
            if client.status == "running":
                raise
            raise self._lost(error) from None
        self._futures[key], self._at_last_submit = (future, task), self._threads
        client.loop.add_callback(self._fetch, client, future)
        return key

    async def _fetch(self, client: Client, future: Future) -> None:
        """In the client's own thread, so that a result on a silent host holds up no other."""
        try:
            answer = await client.gather(future, asynchronous=True)
        except BaseException as error:  # The run loop raises it.
            is_cut_off = isinstance(error, OSError) and future.status != "error"
            if is_cut_off and client.status == "running" and future.key in self._futures:
                client.loop.call_later(_RECOUNT, self._fetch, client, future)
                return
            answer = error
        self._ended.put((future.key, answer))

    def wait(self) -> Finished:
        try:
            key, answer = self._ended.get(timeout=_POLL)
        except queue.Empty:
            return []
        if key not in self._futures:
            return []
        future, task = self._futures[key]
        outcome = self._outcome(answer, task)
        del self._futures[key]
        future.release()  # While it is held, Dask would run the task again if its worker died.
        return [(key, outcome)]

    def _outcome(
        self, answer: Receipt | str | BaseException, task: Task | Errand
    ) -> Receipt | WorkerDeath:
        from distributed import KilledWorker

        client = self._connection.client()
        try:
            if isinstance(answer, BaseException):
                raise answer
        except KilledWorker as error:
            return self._death(client, task, error.allowed_failures + 1)
        except (CancelledError, asyncio.CancelledError) as error:
            raise self._lost(getattr(error, "reason", None) or "its tasks were cancelled") from None
        except (RunStoppedError, InputError):
            raise
        except Exception as error:
            if client.status != "running":
                raise self._lost(error) from None
            if isinstance(error, ImportError) and self._find_unfit(client):
                return Receipt(missing="worker")
            raise RunStoppedError(
                f"a worker could not run a task ({type(error).__name__}: {error}). Check that "
                "every worker has the same sweepfarm as the driver, and can read the store."
            ) from error
        if isinstance(answer, str):
            address, _, reason = answer.partition(" ")
            self._leave_out(client, {address: reason})
            return Receipt(missing="worker")
        return answer

    def _death(self, client: Client, task: Task | Errand, workers: int) -> WorkerDeath:
        if was_alone := len(self._futures) == 1:
            time.sleep(_LOST_TOGETHER)
        self._count(client)
        took_idle = was_alone and len(self._at_last_submit.keys() - self._threads.keys()) > workers
        overran: frozenset[int] = frozenset()
        if isinstance(task, Task):
            events = client.get_events(overrun_topic(task.run))
            overran = frozenset(cell for _, (name, cell) in events if name == task.tiles.stage)
        return WorkerDeath(overran, workers, took_idle)

    def _find_unfit(self, client: Client) -> bool:
        """A worker that has no sweepfarm cannot say who it is, so all are asked."""
        with contextlib.suppress(OSError):
            _, unfit = ask_workers(client, _SILENT_WORKERS, bool)
            self._leave_out(client, unfit)
            return bool(unfit)
        return False

    def _leave_out(self, client: Client, reasons: dict[str, str]) -> None:
        new = {key: reason for key, reason in reasons.items() if key not in self._unfit}
        self._unfit |= new
        self._count(client)
        for address, reason in new.items():
            self._note(f"Worker {address} is not used: it {reason}.")

    def abandon(self) -> None:
        futures, self._futures = self._futures, {}
        self._connection.may_be_busy |= bool(futures)
        for future, _ in futures.values():
            with contextlib.suppress(Exception):  # The scheduler may be gone.
                future.release()

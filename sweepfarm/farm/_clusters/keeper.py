"""The process that keeps a local cluster between runs.

Dask's settings, its logging and its nannies' variables belong to a whole process, so they live
here and not in the user's. The driver sends `BEGIN`, is answered with a scheduler's address or
an error, and sends `END` after its run. This process ends when the driver does, or when idle.
"""

from __future__ import annotations

import contextlib
import os
import queue
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection as Pipe
from typing import NoReturn

import psutil

from sweepfarm._core import RunStoppedError
from sweepfarm.farm._clusters.local import LocalConnection, start_resource_tracker

BEGIN, END = "begin", "end"
_ANSWER = 5.0  # Seconds, after which a worker counts as stuck.


def _begin_run() -> None:
    """This and the next run in a worker. Importing late spares the keeper the numerical stack."""
    from sweepfarm.farm._execution.leftovers import begin_run

    begin_run()


def _end_run() -> list[str]:
    from sweepfarm.farm._execution.leftovers import end_run
    from sweepfarm.farm._execution.worker import forget_runs

    forget_runs()
    return end_run()


class _Cluster:
    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._start()

    def _start(self) -> None:
        self._connection = LocalConnection(self._workers)
        self._client = self._connection.client()
        self._size = len(self._client.cluster.workers)
        self._is_well(_begin_run, LocalConnection.patience)

    def _is_well(self, function: Callable[[], object], seconds: float = _ANSWER) -> bool:
        """Whether every worker is there, and has nothing to report."""

        async def ask() -> object:
            return await self._client.run(function)

        try:
            answers = self._client.sync(ask, callback_timeout=seconds)
        except Exception:
            return False
        return len(answers) == self._size and not any(answers.values())

    def renew_unless_well(self, function: Callable[[], object]) -> None:
        if not self._is_well(function):
            self._connection.close()
            self._start()

    @property
    def address(self) -> str:
        return str(self._client.scheduler.address)


def _end(scratch: str) -> NoReturn:
    """At once, whatever the cluster is doing: it holds nothing."""
    shutil.rmtree(scratch, ignore_errors=True)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):  # It frees the semaphores.
                child.kill()
    os._exit(0)


def _listen(pipe: Pipe, driver: int, hear: Callable[[str], None], scratch: str) -> None:
    with contextlib.suppress(EOFError, OSError):
        while os.getppid() == driver:  # A child of the driver may hold the pipe open.
            if pipe.poll(1.0):
                hear(pipe.recv())
    _end(scratch)


def _start_tracker_quietly() -> None:
    """It would warn of the semaphores that it frees after `_end`."""
    sys.warnoptions.append("ignore")
    start_resource_tracker()
    sys.warnoptions.pop()


def keep(pipe: Pipe, driver: int, workers: int | None, idle: float) -> NoReturn:
    """Serve the process `driver`, until it has made no run for `idle` seconds."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _start_tracker_quietly()
    scratch = tempfile.tempdir = tempfile.mkdtemp(prefix="sweepfarm-")
    signal.signal(signal.SIGTERM, lambda *_: _end(scratch))
    try:
        import dask

        dask.config.update(dask.config.config, pipe.recv())
        heard: queue.SimpleQueue[str] = queue.SimpleQueue()
        arguments = pipe, driver, heard.put, scratch
        threading.Thread(target=_listen, args=arguments, daemon=True).start()
        cluster = _Cluster(workers)
        while heard.get(timeout=idle) == BEGIN:
            cluster.renew_unless_well(_begin_run)
            pipe.send(cluster.address)
            heard.get()
            cluster.renew_unless_well(_end_run)
    except RunStoppedError as error:
        pipe.send(error)
    finally:
        _end(scratch)

"""A LocalCluster that listens on loopback only, starts in the background, and leaves nothing."""

from __future__ import annotations

import contextlib
import logging
import multiprocessing.resource_tracker
import multiprocessing.spawn
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from sweepfarm._core import RunStoppedError
from sweepfarm.farm._code.internals import internal
from sweepfarm.farm._execution.connection import Connection

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_FILES_A_WORKER = 32  # Its nanny's pipes and sockets, with room to spare.

SETTINGS = {
    # The farm finds a cell that kills its worker by itself, so Dask should report at once.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.scheduler.worker-ttl": None,  # A long call may hold the GIL.
    # Otherwise a nanny is closed for good if its worker is restarting 15 s after an earlier death.
    "distributed.deploy.lost-worker-timeout": "365d",
    # Dask would wait without limit to lock its scratch folder, and fail on a disk without locks.
    "distributed.worker.use-file-locking": False,
    # Tasks keep nothing to spill, and a paused worker would never resume.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Dask's self-measurement takes several percent of a small machine, and nothing here reads it.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": ["distributed.http.health"],
    "distributed.worker.http.routes": ["distributed.http.health"],
}
# With Dask's value, glibc fetches every array of over 128 kB from the system afresh.
_USUAL_MALLOC = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


@contextlib.contextmanager
def _without_main_module() -> Iterator[None]:
    """Keep workers from importing the user's script, so that it needs no `__main__` guard.

    They have no use for it: whatever it defines reaches them by value.
    """
    needs_guard = 'a script that starts workers needs `if __name__ == "__main__":`'
    if not (original := internal(multiprocessing.spawn, "get_preparation_data", needs_guard)):
        yield
        return

    def preparation(name: str) -> dict[str, object]:
        # IPython's %reset removes it, and multiprocessing takes it for granted.
        vars(sys.modules["__main__"]).setdefault("__spec__", None)
        data: dict[str, object] = original(name)
        if name.startswith("Dask"):
            return {key: value for key, value in data.items() if not key.startswith("init_main")}
        return data

    multiprocessing.spawn.get_preparation_data = preparation
    try:
        yield
    finally:
        multiprocessing.spawn.get_preparation_data = original


@contextlib.contextmanager
def _environment_restored(names: list[str]) -> Iterator[None]:
    """Nannies leave their workers' variables in the parent's environment."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def quiet_logs() -> Iterator[None]:
    """The farm reports lost workers itself; Dask would add pages of tracebacks."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def start_resource_tracker() -> None:
    noisy = "stopping a run may print the workers' tracebacks"
    if start := internal(multiprocessing.resource_tracker, "ensure_running", noisy):
        start()


def _allow_open_files(workers: int) -> None:
    """macOS lets a process open 256 files unless it asks for more."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such limit.
        import resource

        allowed, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 256 + _FILES_A_WORKER * workers
        wanted = wanted if most == resource.RLIM_INFINITY else min(wanted, most)
        if allowed != resource.RLIM_INFINITY and allowed < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


def _block_interrupts() -> None:
    """Threads and processes started from here inherit this, so Ctrl-C reaches the driver alone."""
    if hasattr(signal, "pthread_sigmask"):
        start_resource_tracker()  # It would undo the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def could_not_start(reason: object) -> RunStoppedError:
    return RunStoppedError(
        f"the local workers could not start ({reason}). Try --workers 0 (workers=0)."
    )


class LocalConnection(Connection):
    """`workers` single-threaded processes; one for each core by default."""

    patience = 120.0
    is_local = True

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._starting: Future[Client] | None = None

    def prepare(self) -> None:
        if self._starting is None:
            starter = ThreadPoolExecutor(1, initializer=_block_interrupts)
            self._starting = starter.submit(self._start)
            starter.shutdown(wait=False)

    def client(self) -> Client:
        self.prepare()
        assert self._starting is not None
        try:
            return self._starting.result()
        except Exception as error:
            raise could_not_start(error) from error

    def _start(self) -> Client:
        import dask
        from dask.system import CPU_COUNT
        from distributed import Client, LocalCluster

        _allow_open_files(workers := self._workers or CPU_COUNT)
        enter = self._stack.enter_context
        enter(
            _environment_restored(list(dask.config.get("distributed.nanny.pre-spawn-environ", ())))
        )
        enter(quiet_logs())
        enter(_without_main_module())
        enter(dask.config.set(SETTINGS | _USUAL_MALLOC))
        scratch = enter(
            tempfile.TemporaryDirectory(prefix="sweepfarm-", ignore_cleanup_errors=True)
        )
        enter(dask.config.set({"temporary-directory": scratch}))
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            preload=["sweepfarm.farm._execution.worker"],
        )
        self._stack.callback(_shut_down, cluster)
        return enter(Client(cluster, set_as_default=False))

    def close(self) -> None:
        if self._starting is not None:
            self._starting.exception()  # Waits for it.
        super().close()


def _shut_down(cluster: LocalCluster) -> None:
    """Workers hold nothing, and one in the middle of a cell would keep a polite close waiting."""
    import psutil

    slow = "a run that is stopped waits for its workers"
    for nanny in list(cluster.workers.values()):
        if stop_restarting := internal(nanny, "close_gracefully", slow):
            stop_restarting()
            if pid := internal(nanny, "pid", slow):
                with contextlib.suppress(psutil.Error):
                    psutil.Process(pid).kill()
    cluster.close()

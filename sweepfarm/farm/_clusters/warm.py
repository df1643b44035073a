"""Local workers that wait for this process's next run, as long as they are as good as new."""

from __future__ import annotations

import atexit
import contextlib
import copy
import multiprocessing
import multiprocessing.spawn
import os
import re
import signal
import subprocess
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import cloudpickle

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._clusters.existing import close_quietly
from sweepfarm.farm._clusters.keeper import BEGIN, END
from sweepfarm.farm._clusters.local import LocalConnection, could_not_start, quiet_logs
from sweepfarm.farm._code.internals import internal
from sweepfarm.farm._code.whose import PACKAGE
from sweepfarm.farm._execution.connection import Connection

if TYPE_CHECKING:
    from distributed import Client

_IDLE_VARIABLE, _IDLE_SECONDS = "SWEEPFARM_KEEP_WORKERS", 300.0
_TO_END = 10.0
_PROGRAM = """\
import sys
from multiprocessing.connection import Connection
pipe = Connection(int(sys.argv[1]))
sys.path[:], sys.argv[:], arguments = pipe.recv()
from sweepfarm.farm._clusters.keeper import keep
keep(pipe, *arguments)
"""


def _can_keep_workers() -> bool:
    """The keeper inherits a socket and a mask of signals, neither of which Windows allows."""
    needed = (
        (subprocess, "_args_from_interpreter_flags"),
        (multiprocessing.spawn, "get_executable"),
        (cloudpickle, "cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID"),  # See `leftovers`.
    )
    consequence = "local workers start afresh for every run"
    return os.name == "posix" and all(
        internal(owner, name, consequence) is not None for owner, name in needed
    )


def idle_seconds() -> float:
    """How long local workers wait for another run. 0 where they are not kept."""
    text = os.environ.get(_IDLE_VARIABLE) or str(_IDLE_SECONDS)
    if not re.fullmatch(r"\d+\.?\d*", text):
        raise InputError(f"{_IDLE_VARIABLE} must be a number of seconds, or 0, not {text!r}.")
    return min(float(text), threading.TIMEOUT_MAX) if _can_keep_workers() else 0.0


def _surroundings(workers: int | None) -> list[object]:
    """What new workers would inherit from this process, and the age of the code that they load."""
    installed = Path(sysconfig.get_path("purelib"))
    files = [*PACKAGE.glob("**/*.py"), *[installed] * installed.exists()]
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    newest = max((file.stat().st_mtime_ns for file in files), default=0)
    return [workers, dict(os.environ), os.getcwd(), list(sys.path), list(sys.argv), cores, newest]


def _dask_settings() -> dict[str, object]:
    import dask
    import distributed  # noqa: F401  It adds its defaults.

    return copy.deepcopy(dict(dask.config.config))


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """A process started meanwhile inherits this, so Ctrl-C reaches the driver alone."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Keeper:
    """The driver's end of a `keeper` process. It serves one run at a time."""

    def __init__(self, workers: int | None) -> None:
        self.surroundings = _surroundings(workers)
        self.settings: dict[str, object] | None = None
        self._pipe, theirs = multiprocessing.Pipe()
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        # With -P, no file in the working directory can stand in for one of Python's own.
        python = [multiprocessing.spawn.get_executable(), *flags, "-P"]
        with theirs, _interrupts_held():
            self._process = subprocess.Popen(
                [*python, "-c", _PROGRAM, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
            )
            _keepers.add(self)
        threading.Thread(target=self._process.wait, daemon=True).start()  # Leaves no zombie.
        self._send((sys.path, sys.argv, (os.getpid(), workers, idle_seconds())))

    def _send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # `begin` finds that it has gone.
            self._pipe.send(message)

    def configure(self) -> None:
        """Apart from starting, so that both processes import Dask at the same time."""
        if self.settings is None:
            self.settings = _dask_settings()
            self._send(self.settings)

    def begin(self) -> str | None:
        """The scheduler's address, once its workers are ready; None if the keeper has gone."""
        self.configure()
        self._send(BEGIN)
        try:
            answer = self._pipe.recv() if self._pipe.poll(LocalConnection.patience) else None
        except (EOFError, OSError):
            return None
        if isinstance(answer, RunStoppedError):
            raise answer
        return answer

    def end(self) -> None:
        self._send(END)

    def close(self) -> None:
        _keepers.discard(self)
        self._process.terminate()
        self._pipe.close()
        try:
            self._process.wait(_TO_END)
        except subprocess.TimeoutExpired:
            self._process.kill()

    def disown(self) -> None:
        self._pipe.close()
        self._process.returncode = 0


_keepers: set[_Keeper] = set()
_idle: list[_Keeper] = []  # `append` and `pop` are atomic, so no two threads get the same one.


def _take_idle() -> _Keeper | None:
    with contextlib.suppress(IndexError):
        return _idle.pop()
    return None


def end_idle_workers() -> None:
    while keeper := _take_idle():
        keeper.close()


@atexit.register
def _end_all() -> None:
    for keeper in list(_keepers):
        keeper.close()


def _disown_all() -> None:
    """A forked child must neither use its parent's workers, nor end them, nor keep them alive."""
    for keeper in _keepers:
        keeper.disown()
    _keepers.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)


class WarmConnection(Connection):
    """As `LocalConnection`, but with the last run's workers, which it leaves to the next."""

    patience = LocalConnection.patience
    is_local = True

    def __init__(self, workers: int | None) -> None:
        self._workers = workers
        self._keeper: _Keeper | None = None
        self._is_asked = False

    def _reserve(self) -> _Keeper:
        if self._keeper is None and (idle := _take_idle()):
            self._keeper = idle
            same = idle.surroundings == _surroundings(self._workers)
            if not same or idle.settings != _dask_settings():
                self._drop()
        if self._keeper is None:
            try:
                self._keeper = _Keeper(self._workers)
            except OSError as error:
                raise could_not_start(error) from error
        return self._keeper

    def _drop(self) -> None:
        keeper, self._keeper = self._keeper, None
        if keeper is not None:
            keeper.close()

    def prepare(self) -> None:
        self._reserve().configure()

    def _start(self) -> Client:
        self._is_asked = True
        for _ in range(2):  # An idle keeper may have ended, or been killed.
            if address := self._reserve().begin():
                break
            self._drop()
        else:
            raise could_not_start("their process ended, or did not answer")
        from distributed import Client

        self._stack.enter_context(quiet_logs())
        client = Client(address, set_as_default=False)
        self._stack.callback(close_quietly, client, _TO_END)
        return client

    def close(self) -> None:
        try:
            super().close()
            is_ready = self._client is not None or not self._is_asked
            if self._keeper in _keepers and is_ready and not self.may_be_busy:
                keeper, self._keeper = self._keeper, None
                if self._is_asked:
                    keeper.end()
                end_idle_workers()
                _idle.append(keeper)
        finally:
            self._drop()

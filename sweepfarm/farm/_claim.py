"""One run at a time owns a store.

On a disk the owner holds an operating-system lock, which dies with it. Everywhere, it keeps a
record with a heartbeat: that is how other machines tell running from dead, how workers know that
they see the driver's store, and how a run learns that it has been cancelled or replaced.
"""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import time
import uuid
from typing import Any, Literal, Self

import filelock
import psutil

from sweepfarm._errors import InputError
from sweepfarm.farm._store import RECORDS, Store

State = Literal["running", "finished", "stopped", "dead"]

_HEARTBEAT = 1.0
_DEAD_AFTER = 120.0
_RACE_WINDOW = 1.0


def _machine() -> str:
    """Containers may share a host name and still not see each other's processes."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()}/{os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def state_of(record: dict[str, Any] | None) -> State:
    if record is None:
        return "dead"
    if record["state"] != "running":
        return "finished" if record["state"] == "finished" else "stopped"
    if record["machine"] != _machine():
        return "running" if time.time() - record["heartbeat"] < _DEAD_AFTER else "dead"
    try:
        process = psutil.Process(record["pid"])
        same = abs(process.create_time() - record["process_started"]) < 5
        return "running" if same and process.status() != psutil.STATUS_ZOMBIE else "dead"
    except psutil.NoSuchProcess:
        return "dead"


def is_current_run(store: Store, token: str) -> bool:
    try:
        record = store.read("run")
    except (OSError, InputError):
        return False
    return bool(record and record["token"] == token and record["state"] == "running")


def request_cancel(store: Store) -> bool:
    """Ask the live run to stop. False if there is none."""
    record = store.read("run")
    if state_of(record) != "running":
        return False
    store.write("cancel", {"token": record["token"]})
    return True


class Claim:
    """Entering refuses a store in use, and writes nothing; `begin` announces the run."""

    def __init__(self, store: Store) -> None:
        self.token = uuid.uuid4().hex
        self.cancelled = False
        self.lost = False
        self.progress: dict[str, Any] = {}
        self._store = store
        self._record: dict[str, Any] = {}
        self._lock: filelock.BaseFileLock | None = None
        self._ending = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        taken = False
        if self._store.folder.is_local:
            lock = filelock.FileLock(self._store.folder.path(f"{RECORDS}/lock"), blocking=False)
            try:
                lock.acquire()
                self._lock = lock
            except filelock.Timeout:
                taken = True
            except NotImplementedError:  # A file system without locks: the heartbeat decides.
                pass
            except OSError as error:
                raise InputError(f"cannot write to {self._store.address}: {error}") from None
        record = self._store.read("run")
        # Here the lock is the better witness: a notebook outlives a run that it could not close.
        by_lock = self._lock is not None and record and record["machine"] == _machine()
        if taken or (not by_lock and state_of(record) == "running"):
            self.__exit__()
            raise self._in_use(record)
        return self

    def _in_use(self, record: dict[str, Any] | None) -> InputError:
        owner = f" (process {record['pid']} on {record['host']})" if record else ""
        return InputError(
            f"{self._store.address} is in use: another run is writing to it{owner}. Wait for it, "
            f"or stop it with `sweepfarm cancel {self._store.address}`."
        )

    def begin(self) -> None:
        if self._lock is None and state_of(record := self._store.read("run")) == "running":
            raise self._in_use(record)
        self._record = {
            "token": self.token,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "process_started": psutil.Process().create_time(),
            "started": time.time(),
        }
        self._write("running")
        if self._lock is None:  # Object stores have no locks: of two runs, the last to write wins.
            time.sleep(_RACE_WINDOW)
            if not is_current_run(self._store, self.token):
                raise self._in_use(self._store.read("run"))
        self._heart.start()

    def _write(self, state: str, reason: str | None = None) -> None:
        update = {"state": state, "reason": reason, "heartbeat": time.time()}
        self._store.write("run", self._record | update | {"progress": self.progress})

    def check(self) -> None:
        """Notice a cancellation, or that another run took the store while this one was frozen."""
        with contextlib.suppress(OSError, InputError):
            record = self._store.read("run")
            self.lost = self.lost or record is None or record["token"] != self.token
            self.cancelled = self._store.read("cancel") == {"token": self.token}

    def _beat(self) -> None:
        while not self._ending.wait(_HEARTBEAT) and not self.lost:
            self.check()
            with contextlib.suppress(OSError):  # A full disk is reported where results are written.
                if not self.lost:
                    self._write("running")

    def _end(self, stopped_because: str | None) -> None:
        if not self._record:
            return
        self._ending.set()
        if self._heart.is_alive():
            self._heart.join()
        self.check()
        with contextlib.suppress(OSError):
            if not self.lost:
                self._write("stopped" if stopped_because else "finished", stopped_because)

    def __exit__(self, kind: Any = None, error: BaseException | None = None, _: Any = None) -> None:
        reason = None if error is None else str(error) or repr(error)
        try:
            self._end("interrupted" if isinstance(error, KeyboardInterrupt) else reason)
        finally:
            if self._lock is not None:
                self._lock.release()

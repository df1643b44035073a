"""A scheduler in the driver, and groups of workers that are started, replaced and released.

A group is a batch job or an SSH session. Dask's `SpecCluster` starts and stops them; the driver
says how many, since only it knows how much work is left.
"""

import itertools
import math
import os
import socket
import tempfile
import threading
import time
from pathlib import Path

import dask
from distributed import Client, Scheduler, Security, SpecCluster
from distributed.deploy.spec import ProcessInterface
from distributed.utils import get_ip_interface

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._clusters.existing import close_quietly
from sweepfarm.farm._clusters.local import SETTINGS, quiet_logs
from sweepfarm.farm._clusters.logs import last_lines, new_log_folder
from sweepfarm.farm._clusters.spec import BatchSpec, SshSpec, import_extra, size_of
from sweepfarm.farm._execution.connection import Connection, Demand, Note

_TICK = 1.0
_ASK_EVERY = 10.0  # Seconds between questions to a batch system.
_GONE_AFTER = 300.0  # A group whose workers have left and that still seems to run is hung.
_SURPLUS_FOR = 60.0
_RETRY_AFTER = 60.0

_SETTINGS = SETTINGS | {"distributed.scheduler.worker-ttl": "30m"}  # A lost node must be noticed.


def settings_as_variables(*sections: str) -> dict[str, str]:
    """Our settings under these keys of Dask's `distributed`, for a process started elsewhere."""
    return {
        f"DASK_{key}".upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in _SETTINGS.items()
        if key.removeprefix("distributed.").startswith(sections)
    }


_FOR_WORKERS = "worker.memory", "worker.profile", "worker.use-file-locking"
WORKER_ENVIRONMENT = [
    f"export {name}={value}" for name, value in settings_as_variables(*_FOR_WORKERS).items()
]


def network_arguments(interface: str) -> list[str]:
    """For `dask worker`. By default it listens on the network by which it reaches the scheduler."""
    where = {"lo": ["--host", "127.0.0.1"], "auto": []}.get(interface, ["--interface", interface])
    return [*where, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def _scheduler_host(interface: str) -> str:
    try:
        if interface == "auto":
            return socket.gethostbyname(socket.gethostname())
        return "127.0.0.1" if interface == "lo" else str(get_ip_interface(interface))
    except (ValueError, OSError) as error:
        raise InputError(f"interface: {error}. Correct it in the cluster file.") from None


class Pool(Connection):
    """Subclasses say how a group is started, and whether it has ended."""

    def __init__(self, spec: BatchSpec | SshSpec, note: Note, logs: Path | None) -> None:
        self._spec, self._size, self._note, self._logs = spec, size_of(spec), note, logs
        self.patience = spec.wait
        self._cluster: SpecCluster = None
        self._groups: dict[str, float | None] = {}  # When each one's workers were last seen.
        self._names = (f"workers{number}" for number in itertools.count(1))
        self._wanted = max(self._size.min, 1)
        self._any_arrived = False
        self._asked_at = self._needed_at = time.monotonic()
        self._next_start = 0.0
        self._failure: str | None = None
        self._closing = threading.Event()

    def group_spec(self, name: str, logs: Path, security: Security | None) -> dict[str, object]:
        """The class and options of a group, for `SpecCluster`. Its workers are named after it."""
        raise NotImplementedError

    def has_ended(self, group: ProcessInterface) -> bool:
        raise NotImplementedError

    def log_files(self, name: str, group: ProcessInterface, logs: Path) -> list[Path]:
        raise NotImplementedError

    def _start(self) -> Client:
        enter = self._stack.enter_context
        enter(quiet_logs())
        enter(dask.config.set(_SETTINGS))
        host = _scheduler_host(self._spec.interface)
        logs = self._logs = self._logs or new_log_folder(self._spec.logs)
        self._note(f"The workers' logs are in {logs}")
        self.advice = f"Look in {logs}, or raise `wait` in the cluster file."
        security = self._security(logs) if self._spec.tls else None
        options = {
            "host": host,
            "port": self._spec.port,
            "protocol": "tls" if security else "tcp",
            "security": security,
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
        }
        try:
            self._cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": options}, security=security
            )
        except RuntimeError as error:
            raise RunStoppedError(f"the scheduler could not start on {host} ({error}).") from None
        self._stack.callback(close_quietly, self._cluster, 120)
        client = enter(Client(self._cluster, set_as_default=False))
        keeper = threading.Thread(target=self._keep_resizing, args=(logs, security), daemon=True)
        keeper.start()
        self._stack.callback(keeper.join, 60)
        self._stack.callback(self._closing.set)
        return client

    def _security(self, logs: Path) -> Security:
        """Keys for this run alone, in a file that only this user can read."""
        import_extra("cryptography", "tls")
        made = Security.temporary()
        folder = self._stack.enter_context(
            tempfile.TemporaryDirectory(prefix=".keys-", dir=logs.parent)
        )
        keys = os.path.join(folder, "run.pem")
        Path(keys).write_text(made.tls_worker_cert + made.tls_worker_key)
        roles = itertools.product(("client", "scheduler", "worker"), ("cert", "key"))
        files = {f"tls_{role}_{part}": keys for role, part in roles}
        return Security(require_encryption=True, tls_ca_file=keys, **files)

    def resize_for(self, demand: Demand) -> None:
        if self._failure:
            raise RunStoppedError(self._failure)
        self._wanted = min(max(demand.workers, self._size.min, 1), self._size.max)

    def _keep_resizing(self, logs: Path, security: Security | None) -> None:
        """In a thread of its own, since a batch system can be slow to answer."""
        try:
            while not self._failure:
                self._adjust(logs, security)
                if self._closing.wait(_TICK):
                    return
        except Exception as error:
            self._failure = f"the cluster could not be resized ({type(error).__name__}: {error})."

    def _adjust(self, logs: Path, security: Security | None) -> None:
        now, busy = time.monotonic(), self._cluster.sync(self._occupied)
        for name in busy.keys() & self._groups.keys():
            self._groups[name], self._any_arrived = now, True
        if now - self._asked_at > _ASK_EVERY:
            self._asked_at = now
            self._drop_ended([name for name in self._groups if name not in busy], logs)
        wanted = math.ceil(self._wanted / self._spec.cores)
        if wanted >= len(self._groups):
            self._needed_at = now
        elif now - self._needed_at > _SURPLUS_FOR:  # Those still queued go first.
            idle = sorted((n for n in self._groups if not busy.get(n)), key=busy.__contains__)
            self._release(idle[: len(self._groups) - wanted])
        while len(self._groups) < wanted and now >= self._next_start and not self._failure:
            if self._closing.is_set():
                return
            name = next(self._names)
            self._groups[name] = None
            try:
                self._cluster.sync(self._launch, name, self.group_spec(name, logs, security))
            except (RuntimeError, OSError, ValueError) as error:
                self._release([name])
                self._failed_to_start(f"workers could not be started: {str(error).strip()}")

    async def _occupied(self) -> dict[str, bool]:
        """For each group that has connected, whether it is at work."""
        busy: dict[str, bool] = {}
        for worker in self._cluster.scheduler.workers.values():
            name = str(worker.name).partition("-")[0]
            busy[name] = busy.get(name, False) or bool(worker.processing)
        return busy

    async def _launch(self, name: str, spec: dict[str, object]) -> None:
        self._cluster.worker_spec[name] = spec
        await self._cluster

    def _drop_ended(self, absent: list[str], logs: Path) -> None:
        """To spare the queue, of the groups yet to arrive only the oldest is asked after."""
        waiting = [name for name in absent if self._groups[name] is None]
        for name in absent:
            seen_at, group = self._groups[name], self._cluster.workers[name]
            if seen_at and (time.monotonic() - seen_at > _GONE_AFTER or self.has_ended(group)):
                self._release([name])
        for name in waiting:
            if not self.has_ended(group := self._cluster.workers[name]):
                return
            said = last_lines(self.log_files(name, group, logs))
            self._release([name])
            self._failed_to_start(
                f"workers ended before they connected. Their logs are in {logs}{said}"
            )

    def _failed_to_start(self, message: str) -> None:
        """Fatal if nothing has worked or still may. Otherwise it may be a quota or a bad node."""
        if self._any_arrived or self._groups:
            if time.monotonic() >= self._next_start:
                self._note(f"Some {message}")
            self._next_start = time.monotonic() + _RETRY_AFTER
        else:
            self._failure = message

    def _release(self, names: list[str]) -> None:
        for name in names:
            del self._groups[name]
        if names:
            self._cluster.sync(self._cluster.scale_down, names)

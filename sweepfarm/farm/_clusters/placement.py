"""Choosing where a run's tasks go."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sweepfarm._core import InputError, RunStoppedError
from sweepfarm.farm._clusters.existing import AtAddress, GivenClient
from sweepfarm.farm._clusters.local import LocalConnection
from sweepfarm.farm._clusters.spec import BatchSpec, ClusterFile, SshSpec, load_cluster, size_of
from sweepfarm.farm._clusters.warm import WarmConnection, idle_seconds
from sweepfarm.farm._execution.connection import Connection, Note
from sweepfarm.farm._execution.executors import Executor, InProcess, OnDask

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Placement:
    """Local workers (0 for this process, None for one a core), or one way to name a cluster.

    `wait` is the seconds allowed for a scheduler or a first worker. `logs` is a folder that is
    already made for a cluster file's workers. With `warm`, local workers wait for this process's
    next run.
    """

    workers: int | None = None
    client: Client | None = None
    scheduler: str | None = None
    cluster: ClusterFile | None = None
    wait: float | None = None
    logs: Path | None = None
    warm: bool = False

    def __post_init__(self) -> None:
        choices = ("workers", "client", "scheduler", "cluster")
        if len(given := [name for name in choices if getattr(self, name) is not None]) > 1:
            raise InputError(f"give `{given[0]}` or `{given[1]}`, not both.")
        if self.workers is not None and (
            not hasattr(self.workers, "__index__") or self.workers < 0
        ):
            raise InputError(f"workers must be a whole number, 0 or more, not {self.workers!r}.")
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError("`client` must be a distributed.Client, such as Client(address).")
        if self.wait is not None and not (isinstance(self.wait, int | float) and self.wait > 0):
            raise InputError(f"wait must be a number of seconds above 0, not {self.wait!r}.")

    def planned_workers(self) -> int:
        """For an estimate: the most that a cluster file allows, or that this machine has."""
        if self.cluster is not None:
            return size_of(load_cluster(self.cluster)).max
        return (os.cpu_count() or 1) if self.workers is None else max(self.workers, 1)

    @contextlib.contextmanager
    def open(self, note: Note) -> Iterator[tuple[Executor, Callable[[], None]]]:
        """The executor, and a function that has it start in the background."""
        if self.workers == 0:
            yield InProcess(), lambda: None
            return
        with contextlib.closing(self._connection(note)) as connection:
            connection.patience = self.wait or connection.patience
            executor = OnDask(connection, note)
            try:
                yield executor, connection.prepare
            except (KeyboardInterrupt, RunStoppedError):
                connection.may_be_busy = True
                raise
            finally:
                executor.abandon()

    def _connection(self, note: Note) -> Connection:
        if self.client is not None:
            return GivenClient(self.client)
        if self.scheduler is not None:
            return AtAddress(self.scheduler, self.wait)
        if self.cluster is None:
            is_kept = self.warm and idle_seconds() > 0
            return WarmConnection(self.workers) if is_kept else LocalConnection(self.workers)
        spec = load_cluster(self.cluster)
        if isinstance(spec, BatchSpec):
            from sweepfarm.farm._clusters.batch import BatchPool

            return BatchPool(spec, note, self.logs)
        if isinstance(spec, SshSpec):
            from sweepfarm.farm._clusters.ssh import SshPool

            return SshPool(spec, note, self.logs)
        from sweepfarm.farm._clusters.kubernetes import OnKubernetes

        return OnKubernetes(spec, note)

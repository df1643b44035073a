"""Choosing where a run's tasks go."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sweepfarm._errors import InputError
from sweepfarm.farm._executors import Executor, InProcess, OnDask
from sweepfarm.farm._local import LocalConnection


@dataclass
class _GivenClient:
    given: Any
    patience: float = 600.0

    def client(self) -> Any:
        return self.given


@dataclass(frozen=True)
class Placement:
    """A number of local workers (0 for this process, None for one a core), or a Dask client."""

    workers: int | None = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.client is not None:
            raise InputError("give `workers` or `client`, not both.")
        if self.workers is not None and (
            not hasattr(self.workers, "__index__") or self.workers < 0
        ):
            raise InputError(f"workers must be a whole number, 0 or more, not {self.workers!r}.")
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError("`client` must be a distributed.Client, such as Client(address).")

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[Executor, Callable[[], None]]]:
        """The executor, and a function that has it start in the background."""
        if self.client is not None:
            yield OnDask(_GivenClient(self.client)), lambda: None
        elif self.workers == 0:
            yield InProcess(), lambda: None
        else:
            with contextlib.closing(LocalConnection(self.workers)) as connection:
                yield OnDask(connection), connection.prepare

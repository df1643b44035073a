"""A cluster that someone else started: a Dask client, or a scheduler's address."""

from __future__ import annotations

import contextlib
import math
import re
import uuid
import warnings
from typing import TYPE_CHECKING

from sweepfarm._core import InputError
from sweepfarm.farm._clusters.local import quiet_logs
from sweepfarm.farm._execution.connection import Connection, Demand
from sweepfarm.farm._execution.progress import show_duration

if TYPE_CHECKING:
    from distributed import Client, Future, SpecCluster

_CONNECT = 15.0
# Dask's defaults: it asks for a worker per 5 s of tasks, and guesses 0.5 s for an unknown task.
_TARGET_DURATION, _UNKNOWN_DURATION = 5.0, 0.5
_MOST_PLACEHOLDERS = 10_000


class Backlog:
    """Tells Dask's adaptive scaling of the work that the driver holds back.

    Dask sizes a cluster by the tasks that its scheduler knows of, and a run submits only enough
    for the workers that it has. So the rest is stood for by tasks that no worker can take. They
    ask for twice the present size at most, and vanish with the client.
    """

    def __init__(self) -> None:
        self._placeholders: list[Future] = []

    def show(self, client: Client, demand: Demand) -> None:
        count = 0
        if (wanted := min(demand.workers, 2 * demand.slots + 2)) > demand.slots:
            unseen = wanted * _TARGET_DURATION - demand.in_flight * demand.cost
            count = max(math.ceil(unseen / _UNKNOWN_DURATION), wanted - demand.in_flight)
        count = min(count, _MOST_PLACEHOLDERS)
        self.clear(keep=count)
        if missing := count - len(self._placeholders):
            keys = [f"backlog-{uuid.uuid4().hex}" for _ in range(missing)]
            self._placeholders += client.map(
                int, range(missing), key=keys, resources={"sweepfarm-backlog": 1}
            )

    def clear(self, keep: int = 0) -> None:
        while len(self._placeholders) > keep:
            with contextlib.suppress(Exception):  # The scheduler may be gone.
                self._placeholders.pop().release()


class GivenClient(Connection):
    def __init__(self, client: Client | None) -> None:
        self._client = client
        self._backlog = Backlog()

    def resize_for(self, demand: Demand) -> None:
        with contextlib.suppress(Exception):  # The run loop reports a lost scheduler.
            self._backlog.show(self._client, demand)

    def close(self) -> None:
        self._backlog.clear()
        super().close()


def scheduler_address(given: str) -> str:
    """With its protocol and port. Without a protocol it is TLS if Dask's settings have keys."""
    import dask

    match = re.fullmatch(r"(?:(\w+)://)?([\w.-]+|\[[\w:.%]+\])(?::(\d{1,5}))?/?", str(given))
    if not match or int(match[3] or 0) > 65_535:
        raise InputError(
            "write a scheduler's address as tcp://HOST:PORT or tls://HOST:PORT, and nothing else."
        )
    has_keys = dask.config.get("distributed.comm.tls.ca-file", None) is not None
    protocol = match[1] or ("tls" if has_keys else "tcp")
    if protocol == "tls" and not has_keys:
        raise InputError(
            "a tls:// scheduler needs keys. Set distributed.comm.tls.ca-file, .client.cert and "
            ".client.key in Dask's configuration, or DASK_DISTRIBUTED__COMM__TLS__CA_FILE etc."
        )
    return f"{protocol}://{match[2]}:{match[3] or 8786}"


class AtAddress(GivenClient):
    """Connects at once, so that a wrong address is refused before a store is made."""

    patience = 60.0

    def __init__(self, address: str, wait: float | None = None) -> None:
        from distributed import Client
        from distributed.versions import VersionMismatchWarning

        address, seconds = scheduler_address(address), wait or _CONNECT
        with contextlib.ExitStack() as stack, warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # Ours is the stricter check.
            stack.enter_context(quiet_logs())
            try:
                client = Client(address, timeout=seconds, set_as_default=False)
            except Exception as error:
                cause = error.__cause__ or error
                raise InputError(
                    f"cannot reach a Dask scheduler at {address} (waiting up to "
                    f"{show_duration(seconds)}): {str(cause) or 'no answer'}. Check the address, "
                    "that the scheduler runs, and that both sides use the same TLS keys or none."
                ) from None
            stack.callback(close_quietly, client, 5)
            self._stack.push(stack.pop_all())
        super().__init__(client)
        self.advice = (
            f"Start some with `dask worker {address} --nthreads 1`, or allow longer with --wait."
        )


def close_quietly(started: Client | SpecCluster, seconds: float) -> None:
    with contextlib.suppress(Exception):  # The scheduler may be gone, and then its workers go too.
        started.close(timeout=seconds)

"""One run at a time owns a store.

On a disk that has locks the owner holds one, which dies with it. Everywhere, it keeps a record
with a heartbeat: that is how other machines tell running from dead, how workers know that they
see the driver's store, and how a run learns that it has been cancelled or replaced.
"""

import contextlib
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Self

from sweepfarm._core import FileLock, InputError
from sweepfarm.farm._ownership.liveness import (
    PACKED_JOBS,
    RunState,
    process_record,
    run_state,
    this_machine,
)
from sweepfarm.farm._storage.records import ProgressRecord
from sweepfarm.farm._storage.secrets import redacted
from sweepfarm.farm._storage.store import RECORDS, Store

_HEARTBEAT = 1.0
_RACE_WINDOW = 1.0


def holds_store(store: Store, token: str, state: str | None = "running") -> bool:
    """Whether this machine sees the store, and the run or submission `token` in it, in `state`."""
    with contextlib.suppress(OSError, InputError):
        record = store.read("run") or {}
        return record.get("token") == token and state in (None, record["state"])
    return False


class Claim:
    """Entering refuses a store in use, and writes nothing; `begin` records the run.

    A queued submission holds the store for the driver that has its token, `submission`.
    """

    def __init__(self, store: Store, submission: str | None = None) -> None:
        self._submission = submission
        self.token = uuid.uuid4().hex
        self.cancelled = False
        self.lost = False
        self.progress: ProgressRecord = {}
        self.store = store
        self._record: dict[str, object] = {}
        self._lock = FileLock(store.folder.path(f"{RECORDS}/lock"))
        self._ending = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        taken = False
        if self.store.folder.is_local:
            try:
                taken = self._lock.acquire() == "busy"  # Without locks, the heartbeat decides.
            except OSError as error:
                raise InputError(f"cannot write to {self.store.address}: {error}") from None
        try:
            self._refuse_if_in_use(taken=taken)
        except BaseException:
            self.__exit__()
            raise
        return self

    def _refuse_if_in_use(self, *, taken: bool = False) -> None:
        if self._submission:
            record = self.store.read("run") or {}
            if record.get("submission") != self._submission or self._is_cancelled():
                raise InputError("this submission was cancelled, or replaced by another run.")
            if record["state"] == "queued" and not taken:
                return
        found = run_state(self.store)
        # Here the lock is the better witness: a notebook outlives a run that it could not close.
        by_lock = self._lock.is_held and found.record.get("machine") == this_machine()
        if taken or found.state == "queued" or (found.state == "running" and not by_lock):
            raise self._in_use(found)

    def _in_use(self, found: RunState) -> InputError:
        record, address = found.record, self.store.address
        if not found.is_live:  # So `status` shows no run, and `cancel` has none to stop.
            return InputError(
                f"{address} is in use: another run holds its lock, and has yet to begin. "
                "Wait for it, or end its process."
            )
        if found.state == "queued":
            what = f"{found.submission.get('description', 'a submission')} is queued for it"
        elif found.reason:
            return InputError(f"{address} is in use: {found.reason}.")
        else:
            what = f"another run is writing to it (process {record['pid']} on {record['host']})"
        return InputError(
            f"{address} is in use: {what}. Wait for it, "
            f"or stop it with `sweepfarm cancel {address}`."
        )

    def _is_run_elsewhere(self) -> bool:
        """Some shared disks keep each machine's locks to itself."""
        record = self.store.read("run")
        return record is not None and record["machine"] != this_machine()

    def _take_store(self, token: str, submission: str | None, state: str) -> dict[str, object]:
        if not self._lock.is_held or self._is_run_elsewhere():
            self._refuse_if_in_use()
        record = {**process_record(), "token": token, "started": time.time()}
        record |= {"submission": submission} if submission else {}
        self.store.write("run", record | {"state": state, "reason": None, "progress": {}})
        if not self._lock.is_held:  # Of two runs, the last to write wins.
            time.sleep(_RACE_WINDOW)
            if (self.store.read("run") or {}).get("token") != token:
                raise self._in_use(run_state(self.store))
        return record

    def queue(self, submission: str) -> None:
        """Hold the store for a driver that has yet to start."""
        self._stand_down(None)
        self._take_store(submission, submission, "queued")

    def begin(self) -> None:
        if self._record:
            return
        self._record = self._take_store(self.token, self._submission, "running")
        self._heart.start()
        if not self._submission:
            self.store.folder.delete(PACKED_JOBS)  # What a killed submission left.

    @contextlib.contextmanager
    def on_trial(self) -> Iterator[None]:
        """A run that begins in here, to read its data, and is then refused, was never a run."""
        before = self.store.read("run")
        try:
            yield
        except InputError:
            self._stand_down(before)
            raise

    def _stand_down(self, before: object) -> None:
        if not self._record:
            return
        self._stop_heart()
        self._record = {}
        with contextlib.suppress(OSError):
            if not self.lost:
                self.store.write("run", before) if before else self.store.delete("run")

    def _stop_heart(self) -> None:
        self._ending.set()
        if self._heart.is_alive():
            self._heart.join()
        self.check()

    def _is_cancelled(self) -> bool:
        request = self.store.read("cancel")
        return request is not None and request["token"] == (self._submission or self.token)

    def _write(self, state: str, reason: str | None = None) -> None:
        update = {"state": state, "reason": reason, "heartbeat": time.time()}
        self.store.write("run", {**self._record, **update, "progress": self.progress})

    def check(self) -> None:
        """Notice a cancellation, or that another run took the store while this one was frozen."""
        with contextlib.suppress(OSError, InputError):
            record = self.store.read("run")
            self.lost = self.lost or record is None or record["token"] != self.token
            self.cancelled = self._is_cancelled()

    def _beat(self) -> None:
        while not self._ending.wait(_HEARTBEAT) and not self.lost:
            self.check()
            with contextlib.suppress(OSError):  # A full disk is reported where results are written.
                if not self.lost:
                    self._write("running")

    def _end(self, stopped_because: str | None) -> None:
        if not self._record:
            return
        self._stop_heart()
        with contextlib.suppress(OSError):
            if not self.lost:
                self._write("stopped" if stopped_because else "finished", stopped_because)

    def __exit__(
        self, kind: object = None, error: BaseException | None = None, _: object = None
    ) -> None:
        reason = None if error is None else redacted(str(error) or repr(error))
        try:
            self._end("interrupted" if isinstance(error, KeyboardInterrupt) else reason)
        finally:
            self._lock.release()


@contextlib.contextmanager
def scratch_claim() -> Iterator[Claim]:
    """A run that has begun in a temporary store, for work that must leave the real one alone."""
    with (
        tempfile.TemporaryDirectory(prefix="sweepfarm-") as folder,
        Claim(Store.create(folder)) as claim,
    ):
        claim.begin()
        yield claim

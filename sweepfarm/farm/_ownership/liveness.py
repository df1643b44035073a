"""Whether a store's latest run is queued, running or gone, and asking it to stop."""

import contextlib
import os
import socket
import time
from dataclasses import dataclass
from typing import Literal

import psutil

from sweepfarm.farm._ownership.queues import QueuedJob
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.records import ProcessRecord, RunRecord, SubmissionRecord
from sweepfarm.farm._storage.store import RECORDS, Store

State = Literal["queued", "running", "finished", "stopped", "dead"]

PACKED_JOBS = f"{RECORDS}/submitted"
_SILENT_AFTER, _DEAD_AFTER, _CANCEL_PATIENCE = 20.0, 120.0, 30.0


def this_machine() -> str:
    """Containers may share a host name and still not see each other's processes."""
    with contextlib.suppress(OSError):
        return f"{socket.gethostname()}/{os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def process_record(pid: int | None = None) -> ProcessRecord:
    process = psutil.Process(pid)
    return {
        "host": socket.gethostname(),
        "machine": this_machine(),
        "pid": process.pid,
        "process_started": process.create_time(),
        "heartbeat": time.time(),
    }


def is_alive(record: ProcessRecord) -> bool:
    """A process on this machine is looked up. Any other is judged by its last sign of life."""
    if record["machine"] == this_machine():
        try:
            process = psutil.Process(record["pid"])
            same = abs(process.create_time() - record["process_started"]) < 5
            return bool(same and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:  # macOS and Windows may hide another user's process.
            pass
    return time.time() - record["heartbeat"] < _DEAD_AFTER


def _silence(record: RunRecord) -> str | None:
    """What every command says of a run elsewhere that may have been killed."""
    seconds = time.time() - record["heartbeat"]
    if seconds < _SILENT_AFTER or record["machine"] == this_machine():
        return None
    return (
        f"process {record['pid']} on {record['host']} has been silent for {seconds:.0f} s. If it "
        f"was killed, the store is free in {_DEAD_AFTER - seconds:.0f} s, and the same command "
        "then resumes"
    )


@dataclass(frozen=True)
class RunState:
    """`record` is run.json, and `submission` says where the run was sent, if it was submitted."""

    state: State
    record: RunRecord
    submission: SubmissionRecord
    reason: str | None = None

    @property
    def is_live(self) -> bool:
        return self.state in ("queued", "running")


def _job_here(submission: SubmissionRecord) -> QueuedJob | None:
    """A batch job's number means something only on its own cluster, known by its disk."""
    if not (fields := submission.get("job")):
        return None
    job = QueuedJob(**fields)
    is_here = submission["host"] == socket.gethostname() or os.path.isdir(submission["logs"] or "")
    return job if is_here or job.kind == "kubernetes" else None


def _before_starting(
    store: Store, record: RunRecord, submission: SubmissionRecord
) -> tuple[State, str | None]:
    if not submission:
        return ("queued", None) if is_alive(record) else ("dead", "`submit` was interrupted")
    died = f"{submission['description']} ended before the run began"
    if (ended := store.read("exit")) and ended["token"] == record["token"]:
        return "dead", f"{died}, with exit status {ended['status']}"
    if submission["process"]:
        return ("queued", None) if is_alive(submission["process"]) else ("dead", died)
    job = _job_here(submission)
    if (has_ended := job and job.has_ended()) is None:
        return "queued", "its queue cannot be asked from here"
    return ("dead", died) if has_ended else ("queued", None)


def run_state(store: Store) -> RunState:
    record = store.read("run")
    if record is None:
        return RunState("dead", {}, {})
    submission = (store.read("submission") if record.get("submission") else None) or {}
    if submission.get("token") != record.get("submission"):
        submission = {}
    state: State
    reason = record.get("reason")
    if record["state"] == "queued":
        state, reason = _before_starting(store, record, submission)
    elif record["state"] == "running":
        state, reason = ("running", _silence(record)) if is_alive(record) else ("dead", None)
    else:
        state = "finished" if record["state"] == "finished" else "stopped"
    if state == "dead" and store.read("run") != record:  # It moved on while we looked.
        return run_state(store)
    return RunState(state, record, submission, reason)


def withdraw(store: Store, token: str, reason: str) -> None:
    """End a submission that has not begun. One that has begun keeps its own record."""
    record = store.read("run")
    if record and record["state"] == "queued" and record["token"] == token:
        store.write("run", record | {"state": "stopped", "reason": reason})
        store.folder.delete(f"{PACKED_JOBS}/{token}")


def request_cancel(store: Store) -> RunState:
    """Ask the live run, if there is one, to stop. Returns how things stood."""
    found = run_state(store)
    if found.is_live:
        token = found.record.get("submission") or found.record["token"]
        store.write("cancel", {"token": token})
        if found.state == "queued":
            # If its queue is out of reach, the driver starts, finds the request, and leaves.
            if job := _job_here(found.submission):
                job.cancel()
            withdraw(store, token, "the run was cancelled before it began.")
    return found


def cancel_run(where: Where) -> str:
    """Ask the live run to stop, and wait a while for it. Returns a sentence on the outcome."""
    store = Store.open(where)
    if not request_cancel(store).is_live:
        return f"No run is writing to {store.address}."
    deadline = time.monotonic() + _CANCEL_PATIENCE
    while (found := run_state(store)).is_live:
        if found.state == "running" and found.reason:
            return f"The run has been told to stop, but {found.reason}."
        if time.monotonic() > deadline:
            return "The run has been told to stop, and will once its current cell ends."
        time.sleep(0.2)
    return "Cancelled. Finished cells are kept, and the same command resumes."

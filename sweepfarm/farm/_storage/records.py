"""The keys of the JSON records at a store's root. They are part of the store's format."""

from collections.abc import Mapping
from typing import TypedDict

from sweepfarm.farm._cells.blobs import Json


class JobRecord(TypedDict, total=False):
    """job.json: the latest job, for people to read, and what reading its data found."""

    name: str
    description: str
    seed: int
    folder: str
    data: dict[str, Json]
    stages: dict[str, dict[str, Json]]
    notes: dict[str, list[str]]
    details: dict[str, Mapping[str, object]]
    ledgers: list[str]


class ProcessRecord(TypedDict, total=False):
    """Enough to tell whether a process lives. Only a detached driver has a `log` file."""

    host: str
    machine: str
    pid: int
    process_started: float
    heartbeat: float
    log: str


class ProgressRecord(TypedDict, total=False):
    stage: str
    seconds_left: float | None


class RunRecord(ProcessRecord, total=False):
    """run.json: who owns the store. `submission` is the token of the one that it drives."""

    token: str
    started: float
    submission: str
    state: str
    reason: str | None
    progress: ProgressRecord


class SubmissionRecord(TypedDict, total=False):
    """submission.json: the driver that `host` started, as a `job` in a queue or a `process`.

    `logs` is a folder, and `other_logs` a sentence.
    """

    token: str
    host: str
    description: str
    other_logs: str
    job: dict[str, str] | None
    process: ProcessRecord | None
    logs: str | None

"""SLURM, PBS, SGE and LSF, through dask-jobqueue."""

from __future__ import annotations

import asyncio
import contextlib
import math
import re
import shlex
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distributed import Security

from sweepfarm._core import InputError
from sweepfarm.farm._clusters.logs import job_logs
from sweepfarm.farm._clusters.pool import WORKER_ENVIRONMENT, Pool, network_arguments
from sweepfarm.farm._clusters.spec import BatchSpec, import_extra
from sweepfarm.farm._execution.connection import Note
from sweepfarm.farm._ownership.queues import QueuedJob, require_command

if TYPE_CHECKING:
    from dask_jobqueue.core import Job

_LONGEST_MARGIN = 300.0


@contextlib.contextmanager
def _signals_left_alone() -> Iterator[None]:
    """On import dask-jobqueue makes Ctrl-C a silent exit, and off the main thread it fails to."""
    original = signal.signal
    signal.signal = lambda signalnum, handler: signal.getsignal(signalnum)
    try:
        yield
    finally:
        signal.signal = original


def job_class(spec: BatchSpec) -> Any:
    name = f"dask_jobqueue.{spec.kind}"
    with contextlib.nullcontext() if name in sys.modules else _signals_left_alone():
        return getattr(import_extra(name, "jobqueue"), f"{spec.kind.upper()}Job")


def check_batch(spec: BatchSpec) -> None:
    """Refuse what would fail only once the first job is due."""
    if spec.kind != "sge" and "parallel_environment" in spec.model_fields_set:
        raise InputError("parallel_environment is only for SGE. Remove it from the cluster file.")
    try:
        worker_header(spec)
    except (TypeError, ValueError) as error:
        raise InputError(f"jobqueue: {error}. Correct it in the cluster file.") from None
    if spec.tls:
        import_extra("cryptography", "jobqueue")
    command = job_class(spec).submit_command.split()[0]
    require_command(command, "Run sweepfarm on one of the cluster's login nodes.")


def _clock(spec: BatchSpec, seconds: float) -> str:
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    return f"{hours:02}:{minutes:02}" + ("" if spec.kind == "lsf" else ":00")


def _options(spec: BatchSpec, name: str, logs: Path | None) -> dict[str, object]:
    if logs and any(each.isspace() for each in str(logs)):
        raise InputError(
            f"batch systems cannot log to {logs}. Set `logs` to a path without spaces."
        )
    return {
        "job_name": name,
        "cores": spec.cores,
        "processes": spec.cores,
        "memory": spec.memory,
        "walltime": _clock(spec, spec.walltime),
        "queue": spec.queue,
        "account" if spec.kind in ("slurm", "pbs") else "project": spec.account,
        "job_extra_directives": spec.directives,
        "log_directory": logs and str(logs),
        "python": spec.command,
        "interface": "",  # Not Dask's own setting: the cluster file decides where workers listen.
    }


def _with_shell_and_slots(spec: BatchSpec, options: dict[str, Any]) -> dict[str, Any]:
    """What dask-jobqueue leaves out, unless the user's own directives say it.

    SGE and PBS may ignore a script's first line, and run it in csh. SGE gives a job one slot,
    whatever it starts, unless it names a parallel environment.
    """
    directives = list(options["job_extra_directives"] or ())
    flags = " ".join(directives).split()
    if spec.kind in ("sge", "pbs") and "-S" not in flags:
        named = re.fullmatch(r"#!\s*(/\S*sh)\b.*", options.get("shebang") or "")
        directives.append(f"-S {named[1] if named else '/bin/bash'}")
    if spec.kind == "sge" and options["cores"] > 1 and "-pe" not in flags:
        directives.append(f"-pe {spec.parallel_environment} {options['cores']}")
    return options | {"job_extra_directives": directives}


def worker_options(spec: BatchSpec, logs: Path | None) -> dict[str, Any]:
    """Workers retire before the wall time, so that Dask does not blame their cells for it."""
    margin = min(spec.walltime / 4, _LONGEST_MARGIN)
    lifetime = [
        f"--lifetime={spec.walltime - margin:.0f}s",
        f"--lifetime-stagger={margin / 8:.0f}s",
    ]
    extra = dict(spec.jobqueue)
    arguments = [*network_arguments(spec.interface), *lifetime, *extra.pop("worker_extra_args", ())]
    options = _options(spec, "sweepfarm-workers", logs) | {
        "job_script_prologue": [*spec.setup, *WORKER_ENVIRONMENT],
        "worker_extra_args": arguments,
    }
    return _with_shell_and_slots(spec, options | extra)


def worker_header(spec: BatchSpec) -> str:
    """The directives of a job of workers."""
    job = job_class(spec)("tcp://scheduler", name="workers", **worker_options(spec, None))
    return str(job.job_header)


class BatchPool(Pool):
    def __init__(self, spec: BatchSpec, note: Note, logs: Path | None = None) -> None:
        check_batch(spec)
        super().__init__(spec, note, logs)
        self._batch = spec

    def group_spec(self, name: str, logs: Path, security: Security | None) -> dict[str, object]:
        options = worker_options(self._batch, logs)
        if security:
            keys = shlex.quote(security.tls_ca_file)
            flags = [f"--tls-{each}={keys}" for each in ("ca-file", "cert", "key")]
            options["worker_extra_args"] = [*options["worker_extra_args"], "--protocol=tls", *flags]
        return {"cls": job_class(self._batch), "options": options}

    def has_ended(self, group: Job) -> bool:
        return bool(QueuedJob(self._batch.kind, group.job_id).has_ended())

    def log_files(self, name: str, group: Job, logs: Path) -> list[Path]:
        return job_logs(logs, group.job_id)


def driver_job(spec: BatchSpec, logs: Path | None, lines: list[str]) -> Job:
    """A one-core job that runs `lines` where dask-jobqueue would start workers."""

    class DriverJob(job_class(spec)):  # type: ignore[misc]
        def job_script(self) -> str:
            return "\n".join([self.shebang, self.job_header, "", *lines, ""])

    driver = spec.driver
    # Keys that size a worker job would be wrong for this one.
    sizing = ("job_cpu", "job_mem", "ncpus", "mem", "cores", "processes", "memory", "walltime")
    shared = {key: value for key, value in spec.jobqueue.items() if key not in sizing}
    if spec.kind == "pbs":
        shared.pop("resource_spec", None)
    inherited = spec.directives
    if spec.kind == "sge":
        inherited = [re.sub(r"(^|\s)-pe\s+\S+\s+\S+", "", each) for each in inherited]
        inherited = list(filter(str.strip, inherited))
    own = {
        "cores": 1,
        "processes": 1,
        "memory": driver.memory,
        "walltime": _clock(spec, driver.walltime or spec.walltime),
        "queue": driver.queue or spec.queue,
        "job_extra_directives": inherited if driver.directives is None else driver.directives,
    }
    options = _options(spec, "sweepfarm-driver", logs) | shared | own
    return DriverJob("", name="driver", **_with_shell_and_slots(spec, options))


def submit_driver(spec: BatchSpec, logs: Path, lines: list[str]) -> QueuedJob:
    async def start() -> str:
        job = driver_job(spec, logs, lines)
        (logs / "driver.sh").write_text(job.job_script())
        await job.start()
        return str(job.job_id)

    try:
        return QueuedJob(spec.kind, asyncio.run(start()))
    except (RuntimeError, ValueError) as error:
        said = str(error).rpartition("stderr:")[2].strip()
        raise InputError(
            f"{spec.kind} refused the driver's job: {said}\nIts script is {logs / 'driver.sh'}"
        ) from None

"""The ways to leave a driver running somewhere else. Making a launcher checks that it could."""

import contextlib
import json
import os
import shlex
from dataclasses import asdict
from pathlib import Path

from sweepfarm._core import InputError
from sweepfarm.farm._clusters import batch, kubernetes, ssh
from sweepfarm.farm._clusters.detach import detach_on_cluster
from sweepfarm.farm._clusters.existing import AtAddress
from sweepfarm.farm._clusters.logs import new_log_folder
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._clusters.spec import (
    BatchSpec,
    KubernetesSpec,
    SshSpec,
    load_cluster,
    read_cluster,
)
from sweepfarm.farm._ownership.queues import QueuedJob, run_command
from sweepfarm.farm._storage.records import ProcessRecord, SubmissionRecord
from sweepfarm.farm._storage.secrets import redacted
from sweepfarm.farm._storage.store import RECORDS, Store

_NO_WORKERS = 3600.0  # Nobody is watching, so a scheduler's workers get longer to come.


def _detached(process: ProcessRecord, workers: str) -> SubmissionRecord:
    host = process["host"]
    logs = f"The driver's log is {process['log']} on {host}; the workers' are {workers}."
    return {
        "description": f"process {process['pid']} on {host}",
        "other_logs": logs,
        "process": process,
    }


def _queued(job: QueuedJob, kind: str, logs: str) -> SubmissionRecord:
    return {"description": f"{kind} {job.id}", "other_logs": logs, "job": asdict(job)}


class Launcher:
    """`options` go on the driver's command line."""

    def __init__(self, store: Store, wait: float | None, *options: str) -> None:
        self._store = store
        self._options = [f"--wait={wait}", *options] if wait else list(options)

    def _arguments(self, token: str) -> list[str]:
        return ["-m", "sweepfarm", "drive", self._store.address, token, *self._options]

    def launch(self, token: str) -> SubmissionRecord:
        raise NotImplementedError

    def preview(self) -> str:
        """What would be sent to the cluster."""
        raise NotImplementedError

    def close(self) -> None:
        pass


class _ToScheduler(Launcher):
    def __init__(self, store: Store, wait: float | None, address: str) -> None:
        super().__init__(store, wait or _NO_WORKERS)
        self._connection = AtAddress(address, wait)

    def launch(self, token: str) -> SubmissionRecord:
        client = self._connection.client()
        process = detach_on_cluster(client, self._store, token, self._arguments(token))
        return _detached(process, "wherever they were started")

    def preview(self) -> str:
        return shlex.join(["python", *self._arguments("TOKEN")])

    def close(self) -> None:
        self._connection.close()


class _ToBatch(Launcher):
    def __init__(self, store: Store, wait: float | None, spec: BatchSpec, content: str) -> None:
        super().__init__(store, wait, f"--cluster={content}")
        batch.check_batch(spec)
        self._spec = spec

    def _lines(self, token: str, logs: Path) -> list[str]:
        lines = []
        if self._store.folder.is_local:
            note = shlex.quote(self._store.folder.path(f"{RECORDS}/exit.json"))
            form = shlex.quote(f'{{"token": "{token}", "status": %d}}')
            lines += [
                "# Lets `sweepfarm status` tell a job that failed to start from one that waits.",
                f"ended() {{ printf {form} $? > {note}.partial && mv {note}.partial {note}; }}",
                "trap ended EXIT",
            ]
        arguments = [*self._arguments(token), f"--logs={logs}"]
        return [
            *lines,
            f"cd {shlex.quote(os.getcwd())}",
            *self._spec.setup,
            "trap : TERM  # At the wall time, wait while the driver releases its workers.",
            f"{self._spec.command} {shlex.join(arguments)}",
        ]

    def launch(self, token: str) -> SubmissionRecord:
        logs = new_log_folder(self._spec.logs)
        job = batch.submit_driver(self._spec, logs, self._lines(token, logs))
        where = f"The driver's and workers' logs are in {logs}"
        return _queued(job, f"{job.kind} job", where) | {"logs": str(logs)}

    def preview(self) -> str:
        lines = self._lines("TOKEN", Path(self._spec.logs))
        driver = batch.driver_job(self._spec, None, lines).job_script()
        workers = batch.worker_header(self._spec)
        return f"{driver}\n# For each job of workers, it asks:\n{workers}"


class _OverSsh(Launcher):
    def __init__(self, store: Store, wait: float | None, spec: SshSpec, content: str) -> None:
        super().__init__(store, wait, f"--cluster={content}", "--detach")
        ssh.check_ssh(spec)
        self._spec, self._host = spec, spec.driver.host or spec.hosts[0]

    def _lines(self, token: str) -> list[str]:
        return [*self._spec.setup, f"{self._spec.command} {shlex.join(self._arguments(token))}"]

    def launch(self, token: str) -> SubmissionRecord:
        answer = run_command(ssh.ssh_command(self._spec, self._host, self._lines(token)))
        for line in answer.stdout.splitlines():  # A login script may print things too.
            with contextlib.suppress(ValueError, KeyError, TypeError):
                return _detached(json.loads(line), "beside it")
        raise InputError(
            f"the driver could not start on {self._host}: {redacted(answer.stderr.strip())}\n"
            "That host must let you in without a prompt, have sweepfarm, and see the store."
        )

    def preview(self) -> str:
        return "\n".join([f"# On {self._host}:", *self._lines("TOKEN")])


class _ToKubernetes(Launcher):
    def __init__(self, store: Store, wait: float | None, spec: KubernetesSpec) -> None:
        super().__init__(store, wait or spec.wait, "--scheduler=$(DASK_SCHEDULER_ADDRESS)")
        if store.folder.is_local and not any(map(Path(store.address).is_relative_to, spec.volumes)):
            raise InputError(
                f"pods cannot see {store.address}. Use a store on S3, or one under a path in the "
                "cluster file's `volumes` that this machine mounts too."
            )
        self._spec = spec

    def launch(self, token: str) -> SubmissionRecord:
        job = kubernetes.submit_dask_job(self._spec, self._arguments(token))
        logs = f"kubectl logs --namespace {job.namespace} -l dask.org/cluster-name={job.id}"
        return _queued(job, "DaskJob", f"The pods' logs: {logs}")

    def preview(self) -> str:
        import yaml

        manifests = kubernetes.job_manifests(self._spec, "sweepfarm-name", self._arguments("TOKEN"))
        return str(yaml.safe_dump_all(manifests, sort_keys=False))


def launcher_for(placement: Placement, store: Store) -> Launcher:
    if placement.scheduler is not None:
        return _ToScheduler(store, placement.wait, placement.scheduler)
    if placement.cluster is None:
        raise InputError("say where to submit: --scheduler ADDRESS, or --cluster FILE.")
    spec = load_cluster(placement.cluster)
    if isinstance(spec, KubernetesSpec):
        return _ToKubernetes(store, placement.wait, spec)
    # The cluster file goes on the driver's command line, and never into the store.
    content = json.dumps(read_cluster(placement.cluster), default=str)
    if isinstance(spec, SshSpec):
        return _OverSsh(store, placement.wait, spec, content)
    return _ToBatch(store, placement.wait, spec, content)

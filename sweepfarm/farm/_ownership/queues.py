"""Asking a batch system or Kubernetes about one job, and cancelling it."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

from sweepfarm._core import InputError

_PATIENCE = 60.0


@dataclass(frozen=True)
class _Commands:
    """`over` matches the answer for a job that has ended, and `unknown` the error for one."""

    ask: str
    over: str
    unknown: str
    cancel: str


_COMMANDS = {
    "slurm": _Commands(
        "squeue -h -o %T -j",
        r"\A\s*\Z|COMPLETED|CANCELLED|FAIL|TIMEOUT|OUT_OF_MEMORY|DEADLINE|PREEMPTED",
        "Invalid job id",
        "scancel",
    ),
    "pbs": _Commands("qstat -f", r"job_state = [CF]\b", "Unknown Job|has finished", "qdel"),
    "sge": _Commands("qstat -j", r"error reason", "do not exist", "qdel"),
    "lsf": _Commands("bjobs -noheader -o stat", r"\A\s*\Z|DONE|EXIT", "is not found", "bkill"),
    "kubernetes": _Commands(
        "kubectl get daskjob -o jsonpath={.status.jobStatus}",
        "Failed|Successful",
        r"\(NotFound\)",
        "kubectl delete daskjob --wait=false",
    ),
}


def run_command(command: Sequence[str], text: str = "") -> subprocess.CompletedProcess[str]:
    """Run a cluster's own command. One that cannot be run has the exit status -1."""
    try:
        return subprocess.run(
            command, input=text, capture_output=True, text=True, errors="replace", timeout=_PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, -1, "", str(error))


def require_command(name: str, remedy: str) -> None:
    if shutil.which(name) is None:
        raise InputError(f"this cluster needs the command `{name}`, which is not here. {remedy}")


@dataclass(frozen=True)
class QueuedJob:
    """It may come from a store, so nothing in it is trusted to be more than a name."""

    kind: str
    id: str
    namespace: str = ""
    context: str = ""

    def _call(self, verb: str) -> subprocess.CompletedProcess[str] | None:
        if self.kind not in _COMMANDS or not re.fullmatch(r"\w[\w.-]*", self.id):
            return None
        scope = {"namespace": self.namespace, "context": self.context}
        options = [f"--{key}={value}" for key, value in scope.items() if value]
        return run_command([*getattr(_COMMANDS[self.kind], verb).split(), self.id, *options])

    def has_ended(self) -> bool | None:
        """None if the queue cannot be asked from here, or does not answer."""
        if (answer := self._call("ask")) is None:
            return None
        commands = _COMMANDS[self.kind]
        if re.search(commands.unknown, answer.stdout + answer.stderr):
            return True
        return None if answer.returncode else bool(re.search(commands.over, answer.stdout))

    def cancel(self) -> bool:
        answer = self._call("cancel")
        return answer is not None and answer.returncode == 0

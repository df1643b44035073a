"""Workers on machines that `ssh` reaches.

Dask's own SSHCluster is not used: it puts Dask's whole configuration, and any keys in it, on the
remote command line, and keeps no logs. This gives the same `SpecCluster` the system's `ssh`.
"""

import asyncio
import contextlib
import shlex
import subprocess
from pathlib import Path

from distributed import Security
from distributed.deploy.spec import ProcessInterface

from sweepfarm._core import InputError
from sweepfarm.farm._clusters.pool import WORKER_ENVIRONMENT, Pool, network_arguments
from sweepfarm.farm._clusters.spec import SshSpec, import_extra, size_of
from sweepfarm.farm._execution.connection import Note
from sweepfarm.farm._ownership.queues import require_command


def check_ssh(spec: SshSpec) -> None:
    require_command("ssh", "Install an OpenSSH client.")
    if spec.tls:
        import_extra("cryptography", "ssh")
    most = len(spec.hosts) * spec.cores
    if size_of(spec).max > most:
        raise InputError(f"workers: these hosts and cores hold {most} at most. Lower it.")


def ssh_command(spec: SshSpec, host: str, lines: list[str]) -> list[str]:
    """It never prompts: a run may be unattended."""
    options = ["BatchMode=yes", "ConnectTimeout=20", "ServerAliveInterval=30"]
    script = shlex.quote("\n".join(lines))
    return ["ssh", *spec.ssh_options, *(f"-o{each}" for each in options), host, f"bash -c {script}"]


def _worker_script(spec: SshSpec, scheduler: str, name: str, keys: str) -> list[str]:
    """Keys arrive on standard input. When that closes, the driver has gone, and so do workers."""
    memory = str(spec.memory // spec.cores) if spec.memory else "auto"
    arguments = [scheduler, "--name", name, "--nthreads=1", f"--nworkers={spec.cores}"]
    arguments += [f"--memory-limit={memory}", "--death-timeout=60"]
    arguments += network_arguments(spec.interface)
    tls = ' --protocol=tls --tls-ca-file="$keys" --tls-cert="$keys" --tls-key="$keys"'
    return [
        "keys=$(mktemp); trap 'rm -f \"$keys\"' EXIT",
        f'dd bs=1 count={len(keys)} of="$keys" 2>/dev/null',
        "exec 3<&0 </dev/null",
        *spec.setup,
        *WORKER_ENVIRONMENT,
        f"{spec.command} -m distributed.cli.dask_worker {shlex.join(arguments)}"
        f"{tls if keys else ''} &",
        "workers=$!",
        "(cat <&3; kill $workers) >/dev/null 2>&1 &",
        "wait $workers",
    ]


class _SshWorkers(ProcessInterface):  # type: ignore[misc]
    def __init__(
        self, scheduler: str, name: str, spec: SshSpec, host: str, log: Path, keys: str
    ) -> None:
        super().__init__()
        self.host, self.log, self._keys = host, log, keys
        self._command = ssh_command(spec, host, _worker_script(spec, scheduler, name, keys))
        self.process: subprocess.Popen[bytes] | None = None

    async def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self._command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the driver, which then closes this.
            )
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # Its log says why.
            self.process.stdin.write(self._keys.encode())
        await super().start()

    async def close(self) -> None:
        if (process := self.process) and process.stdin:
            process.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(process.wait, 5)
            process.kill()
            process.wait()
        await super().close()


class SshPool(Pool):
    def __init__(self, spec: SshSpec, note: Note, logs: Path | None = None) -> None:
        check_ssh(spec)
        super().__init__(spec, note, logs)
        self._ssh = spec
        self._tried: list[str] = []

    def group_spec(self, name: str, logs: Path, security: Security | None) -> dict[str, object]:
        free = list(self._ssh.hosts)
        for group in self._cluster.workers.values():
            free.remove(group.host)
        self._tried.append(host := min(free, key=self._tried.count))  # A dead host waits its turn.
        keys = Path(security.tls_ca_file).read_text() if security else ""
        log = logs / f"{name}-{host}.log"
        return {
            "cls": _SshWorkers,
            "options": {"spec": self._ssh, "host": host, "log": log, "keys": keys},
        }

    def has_ended(self, group: _SshWorkers) -> bool:
        return group.process is None or group.process.poll() is not None

    def log_files(self, name: str, group: _SshWorkers, logs: Path) -> list[Path]:
        return [group.log]

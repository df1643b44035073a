"""SSH clusters, against an OpenSSH server of the test's own."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from sweepfarm.farm._storage.store import Store

SERVER = """
ListenAddress 127.0.0.1:{port}
HostKey {folder}/host
AuthorizedKeysFile {folder}/user.pub
PasswordAuthentication no
StrictModes no
PidFile none
"""


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def cluster(tmp_path, processes, project):
    sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not sshd or not shutil.which("ssh"):
        pytest.skip("needs OpenSSH's server and client")
    if not os.getuid():
        Path("/run/sshd").mkdir(exist_ok=True)  # Root's sshd insists on it.
    for name in ("host", "user"):
        subprocess.run(
            ["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", tmp_path / name], check=True
        )
    port = processes.free_port()
    (tmp_path / "sshd").write_text(SERVER.format(port=port, folder=tmp_path))
    (tmp_path / "known").write_text(f"[127.0.0.1]:{port} {(tmp_path / 'host.pub').read_text()}")
    processes.serve(port, sshd, "-D", "-e", "-f", tmp_path / "sshd")

    def write(port=port):
        options = ["-F", "none", f"-p{port}", f"-i{tmp_path}/user", "-oIdentitiesOnly=yes"]
        keys = {
            "kind": "ssh",
            "hosts": ["127.0.0.1"],
            "interface": "lo",
            "ssh_options": [*options, f"-oUserKnownHostsFile={tmp_path}/known"],
            "setup": [
                f"export PYTHONPATH={os.environ['PYTHONPATH']}",
                f"echo $$ >>{tmp_path}/shells",
            ],
            "logs": str(tmp_path / "logs"),
        }
        return project.cluster("\n".join(f"{k} = {json.dumps(v)}" for k, v in keys.items()))

    return write


def test_a_job_submitted_over_ssh_runs_and_leaves_no_process(cluster, project, cli, processes):
    ended = cli("submit", project.job, "--store", project.store, "--cluster", cluster())
    assert (ended.status, "Submitted as process" in ended.out) == (0, True), ended.err
    assert cli("status", project.store, "--watch").status == 0
    project.assert_as_local()
    assert "tls://127.0.0.1" in next(Path("logs").glob("*/workers1-*.log")).read_text()
    shells = Path("shells").read_text().split()  # The workers' shell waits for them.
    started = [Store(project.store).read("run")["pid"], *map(int, shells)]
    processes.until(lambda: not any(map(is_running, started)))


def test_a_host_that_does_not_answer_is_named(cluster, project, cli, processes, monkeypatch):
    monkeypatch.setattr("sweepfarm.farm._clusters.pool._ASK_EVERY", 0.5)
    file = cluster(processes.free_port())
    for command, status in (("run", 1), ("submit", 2)):
        ended = cli(command, project.job, "--store", project.store, "--cluster", file)
        assert (ended.status, "Connection refused" in ended.err) == (status, True)

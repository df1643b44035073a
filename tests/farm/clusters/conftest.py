"""Real processes on loopback. Each is started, and ended, by the fixture that owns it."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import xarray as xr

import sweepfarm
from sweepfarm.farm import read_status

ROOT = Path(__file__).parents[3]
ON_LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Processes:
    until, free_port = staticmethod(until), staticmethod(free_port)

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *command, **variables):
        with open(self.folder / f"process-{len(self.started)}.log", "w") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                start_new_session=True,
            )
        self.started.append(process)
        return process

    def serve(self, port, *command, **variables):
        process = self.start(*command, **variables)

        def listens():
            assert process.poll() is None, f"see the logs in {self.folder}"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        until(listens)
        return process

    def kill(self, process):
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def close(self):
        for process in self.started:
            if process.poll() is None:
                self.kill(process)


@pytest.fixture
def processes(tmp_path):
    with contextlib.closing(Processes(tmp_path)) as made:
        yield made


class Dask(Processes):
    """`dask scheduler` and `dask worker`, with TLS keys on their command lines."""

    def __init__(self, folder):
        from distributed import Client, Security

        super().__init__(folder)
        made, self.keys = Security.temporary(), str(folder / "keys.pem")
        Path(self.keys).write_text(made.tls_worker_cert + made.tls_worker_key)
        self.options = [f"--tls-{each}={self.keys}" for each in ("ca-file", "cert", "key")]
        self.options += [*ON_LOOPBACK, "--protocol=tls"]
        self.variables = {
            f"DASK_DISTRIBUTED__COMM__TLS__{name}": self.keys
            for name in ("CA_FILE", "CLIENT__CERT", "CLIENT__KEY")
        }
        port = free_port()
        self.address = f"tls://127.0.0.1:{port}"
        self.serve(
            port, sys.executable, "-m", "distributed.cli.dask_scheduler", f"--port={port}",
            *self.options,
        )  # fmt: skip
        files = dict.fromkeys(("tls_ca_file", "tls_client_cert", "tls_client_key"), self.keys)
        self.client = Client(self.address, security=Security(**files), set_as_default=False)

    def worker(self, *, hidden=None, **variables):
        """With `hidden`, it has an empty private folder in that one's place."""
        command = [sys.executable, "-m", "distributed.cli.dask_worker", self.address]
        command += ["--nthreads=1", "--no-nanny", f"--local-directory={self.folder}", *self.options]
        if hidden:
            hide = [
                "unshare",
                "--mount",
                "sh",
                "-c",
                'mount -t tmpfs none "$0" && exec "$@"',
                hidden,
            ]
            if subprocess.run([*hide, "true"], capture_output=True).returncode:
                pytest.skip("needs the right to make a mount namespace")
            command = hide + command
        before = set(self.client.nthreads())
        process = self.start(*command, **variables)
        until(lambda: set(self.client.nthreads()) - before)
        return process

    def dismiss_workers(self):
        for process in self.started[1:]:
            if process.poll() is None:
                self.kill(process)
        until(lambda: not self.client.nthreads())


@pytest.fixture(scope="session")
def _dask(tmp_path_factory):
    with contextlib.closing(Dask(tmp_path_factory.mktemp("dask"))) as made, made.client:
        yield made


@pytest.fixture
def dask_cluster(_dask):
    """A scheduler with no workers, whose keys are in Dask's settings."""
    import dask

    names = ("ca-file", "client.cert", "client.key")
    with dask.config.set({f"distributed.comm.tls.{name}": _dask.keys for name in names}):
        yield _dask
    _dask.dismiss_workers()


STUDY = """
import os, time

def study(rng, i):
    from {name}_parts.scale import scaled
    time.sleep(float(os.environ.get("PAUSE", 0)))
    while os.path.exists(f"{{os.environ.get('HOLD')}}-{{i}}"):
        time.sleep(0.1)
    return {{"x": scaled(rng.random())}}
"""
JOB = """
[stages.main]
study = "{name}:study"
over = {{ i = {{ start = 0, stop = 39, step = 1 }} }}
"""


class Project:
    """A job whose study is in the user's own modules, one of them imported inside a function."""

    def __init__(self, root):
        name = f"own_{root.name}"
        self.folder, self.store = root / "project", root / "stores" / "job.zarr"
        (parts := self.folder / f"{name}_parts").mkdir(parents=True)
        self.store.parent.mkdir()
        (parts / "__init__.py").touch()
        (parts / "base.py").write_text("FACTOR = 3\n")
        (parts / "scale.py").write_text("from . import base\nscaled = lambda x: base.FACTOR * x\n")
        (self.folder / f"{name}.py").write_text(STUDY.format(name=name))
        self.job = self.folder / "job.toml"
        self.job.write_text(JOB.format(name=name))

    def cluster(self, text):
        (file := self.folder / "cluster.toml").write_text(text)
        return file

    def hold(self, cell):
        """Processes with this as HOLD wait at that cell, so a run cannot end before its test."""
        for old in self.store.parent.glob("hold-*"):
            old.unlink()
        (self.store.parent / f"hold-{cell}").touch()
        return str(self.store.parent / "hold")

    def done(self):
        if not (self.store / "sweepfarm/run.json").exists():
            return 0
        return sum(stage.done for stage in read_status(self.store).stages.values())

    def assert_as_local(self, store=None):
        local = sweepfarm.run(self.job, workers=0)["main"].to_dataset()
        stored = sweepfarm.open_results(store or self.store)["main"].to_dataset().compute()
        assert (local.status == 1).all()
        xr.testing.assert_identical(stored, local)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(sys, "path", list(sys.path))
    return Project(tmp_path)

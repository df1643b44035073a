"""Separate `dask scheduler` and `dask worker` processes, with TLS."""

import logging
import os
import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
import xarray as xr

import sweepfarm
from sweepfarm.farm import read_status
from sweepfarm.farm._execution import connection


@pytest.fixture(scope="module")
def spx(shared):
    """The job, and what it gives in this process."""
    from sweepfarm.market import prepare_quotes

    quotes = prepare_quotes(sorted((shared / "data/options/spx-2019").glob("*.csv.gz")))
    stages = {"fit": {"study": "calibrate", "inputs": {"quotes": "spx"}}}
    job = {"data": {"spx": quotes}, "stages": stages}
    return job, sweepfarm.run(job, workers=0)


def test_the_spx_panel_is_the_same_to_the_bit_even_if_a_worker_is_replaced(
    spx, dask_cluster, project
):
    job, local = spx
    assert local["fit"].sizes["date"] == 56
    first = dask_cluster.worker()
    xr.testing.assert_identical(sweepfarm.run(job, scheduler=dask_cluster.address), local)
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(sweepfarm.run, job, project.store, scheduler=dask_cluster.address)
        dask_cluster.until(project.done)
        dask_cluster.kill(first)
        assert read_status(project.store).pending
        dask_cluster.worker()
        xr.testing.assert_identical(run.result(), local)


def test_a_worker_that_cannot_see_the_store_writes_no_copy(spx, dask_cluster, project, capsys):
    job, local = spx
    dask_cluster.worker(hidden=project.store.parent)
    remote = sweepfarm.run(job, project.store, scheduler=dask_cluster.address)
    xr.testing.assert_identical(remote, local)
    assert "1 of 1 workers cannot see the store" in capsys.readouterr().err
    assert list(dask_cluster.client.run(os.listdir, str(project.store.parent)).values()) == [[]]


MODEL = """
from dataclasses import dataclass
from sweepfarm.models import BlackScholes

@dataclass(frozen=True)
class Flat(BlackScholes):
    pass
"""


def test_own_modules_reach_a_worker_that_lacks_them_and_follow_edits(dask_cluster, project, cli):
    dask_cluster.worker(hidden=project.folder)
    where = ["--scheduler", dask_cluster.address.removeprefix("tls://"), "--store", project.store]
    assert cli("run", project.job, *where).status == 0
    project.assert_as_local()

    base = next(project.folder.glob("*/base.py"))
    base.write_text("FACTOR = 50\n")
    for name in [name for name in sys.modules if name.startswith(base.parent.name)]:
        del sys.modules[name]
    assert cli("run", project.job, *where, "--recompute").status == 0
    assert sweepfarm.open_results(project.store)["main"].x.max() > 3
    project.assert_as_local()

    (project.folder / "own_model.py").write_text(MODEL)
    stage = {"study": "calibrate", "inputs": {"quotes": "q"}, "fixed": {"model": "own_model:Flat"}}
    job = {"data": {"q": {"simulated_quotes": {"days": 2}}}, "stages": {"fit": stage}}
    remote = sweepfarm.run(job, scheduler=dask_cluster.address)
    xr.testing.assert_identical(remote, sweepfarm.run(job, workers=0))


def test_workers_with_other_code_are_refused_at_first_and_passed_over_later(
    dask_cluster, project, tmp_path, cli, capsys
):
    other, broken = tmp_path / "other" / "sweepfarm", tmp_path / "broken" / "sweepfarm"
    shutil.copytree(Path(sweepfarm.__file__).parent, other)
    (other / "_addition.py").write_text("# Another release.\n")
    broken.mkdir(parents=True)
    (broken / "__init__.py").write_text("raise ImportError('not installed')\n")
    good = dask_cluster.worker(PAUSE="0.2")
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(
            sweepfarm.run, project.job, project.store, scheduler=dask_cluster.address
        )
        dask_cluster.until(project.done)
        good.send_signal(signal.SIGSTOP)  # So that work is left when the others have joined.
        dask_cluster.worker(PYTHONPATH=str(other.parent))
        dask_cluster.worker(PYTHONPATH=str(broken.parent))
        good.send_signal(signal.SIGCONT)
        run.result()
    notes = capsys.readouterr().err
    assert "is not used: it runs sweepfarm" in notes
    assert "is not used: it cannot load sweepfarm" in notes
    project.assert_as_local()

    ended = cli("run", project.job, "--scheduler", dask_cluster.address)
    assert (ended.status, "Install the same versions" in ended.err) == (1, True)
    assert read_status("job.zarr").stages["main"].done == 0


def test_waits_are_bounded_and_explained(dask_cluster, project, cli):
    closed = f"tcp://127.0.0.1:{dask_cluster.free_port()}"
    ended = cli("run", project.job, "--scheduler", closed, "--wait", 0.5)
    assert (ended.status, f"cannot reach a Dask scheduler at {closed}" in ended.err) == (2, True)
    assert not Path("job.zarr").exists()

    ended = cli("run", project.job, "--scheduler", dask_cluster.address, "--wait", 2)
    assert (ended.status, "has had no workers for 2.0 s" in ended.err) == (1, True)
    ask = dask_cluster.client.run_on_scheduler
    dask_cluster.until(lambda: ask(lambda dask_scheduler: not dask_scheduler.tasks))

    with dask.config.set({"distributed.comm.tls.ca-file": None}):
        assert "needs keys" in cli("run", project.job, "--scheduler", dask_cluster.address).err
    ended = cli("run", project.job, "--scheduler", "tcp://me:hunter2@127.0.0.1:1")
    assert (ended.status, "hunter2" in ended.err) == (2, False)
    assert "not both" in cli("run", project.job, "--scheduler", closed, "--workers", 1).err


def test_a_users_adaptive_cluster_grows(monkeypatch, tmp_path):
    from distributed import Client, LocalCluster

    def study(i):
        (tmp_path / f"{os.getpid()}.seen").touch()
        time.sleep(0.01 if len(list(tmp_path.glob("*.seen"))) > 1 else 0.3)
        return i

    monkeypatch.setattr(connection, "_WORTH_A_WORKER", 1.0)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, **options) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        with Client(cluster, set_as_default=False) as client:
            results = sweepfarm.sweep(study, {"i": range(200)}, client=client)
    assert results.value.values.tolist() == list(range(200))
    assert len(list(tmp_path.glob("*.seen"))) >= 2

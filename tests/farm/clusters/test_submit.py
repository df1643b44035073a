"""A driver on a scheduler's cluster, which outlives whoever submitted it."""

import json
import os
import signal
import sys

import pytest
import xarray as xr

import sweepfarm
from sweepfarm.farm import read_status
from sweepfarm.farm._packed_job import pack_job, unpack_job
from sweepfarm.farm._planning.plan import check_job
from sweepfarm.farm._planning.reconcile import Consent
from sweepfarm.farm._storage.store import Store
from sweepfarm.studies._library import library


def test_a_job_outlives_its_submitter_and_resumes_after_a_cancel_and_a_kill(
    dask_cluster, processes, project, cli
):
    arguments = ["submit", project.job, "--store", project.store]
    arguments += ["--scheduler", dask_cluster.address]
    dask_cluster.worker(PAUSE="0.2", HOLD=project.hold(10))
    keys = dask_cluster.variables
    assert processes.start(sys.executable, "-m", "sweepfarm", *arguments, **keys).wait(120) == 0
    away = project.folder.rename(project.folder.with_name("away"))
    processes.until(project.done)
    away.rename(project.folder)
    assert cli(*arguments).status == 2
    assert "Cancelled" in cli("cancel", project.store).out
    assert read_status(project.store).state == "stopped"
    kept = project.done()
    assert 0 < kept < 40

    project.hold(30)
    assert cli(*arguments).status == 0
    processes.until(lambda: project.done() > kept)
    os.kill(Store(project.store).read("run")["pid"], signal.SIGKILL)
    ended = cli("status", project.store, "--watch")
    assert (ended.status, "The run is dead" in ended.out) == (1, True)

    project.hold(None)
    left = 40 - project.done()
    assert cli(*arguments).status == 0
    ended = cli("status", project.store, "--watch", "--json")
    assert (ended.status, json.loads(ended.out)["state"]) == (0, "done")
    project.assert_as_local()
    processes.until(lambda: "Every cell is done" in cli("logs", project.store).out)
    assert f"main: {left}/{left} cells" in cli("logs", project.store).out
    processes.until(lambda: not list((project.store / "sweepfarm/submitted").iterdir()))

    ended = cli(*arguments, "--set", "seed=5")
    assert (ended.status, "different study" in ended.err) == (2, True)
    assert read_status(project.store).state == "done"


def test_a_store_that_the_cluster_cannot_see_is_refused(dask_cluster, project, cli):
    store = "memory://only-in-the-submitter"
    ended = cli("submit", project.job, "--store", store, "--scheduler", dask_cluster.address)
    assert (ended.status, "no machine of this cluster can drive" in ended.err) == (2, True)
    assert read_status(store).state == "stopped"


def test_a_packed_job_gives_the_same_job_and_is_refused_if_altered(tmp_path, monkeypatch):
    from sweepfarm.farm._clusters.placement import Placement
    from sweepfarm.farm._execution.progress import Listener
    from sweepfarm.farm._run import run_job

    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    job = {
        "data": {
            "quotes": {"simulated_quotes": {"days": 2}},
            "prices": {"simulated_prices": {"bars": 200, "bars_per_day": 1}},
        },
        "stages": {
            "fit": {"study": "calibrate", "inputs": {"quotes": "quotes"}},
            "past": {"study": "historical-volatility", "inputs": {"prices": {"from": "prices"}}},
        },
    }
    store, consent = Store.create(tmp_path / "store"), Consent(False, False, False)
    token, files = pack_job(check_job(job, None, library()).plan, consent, fail_fast=False)
    for key, data in files.items():
        store.folder.write(key, data)
    checked, *options = unpack_job(store, token, library())
    assert options == [consent, False]
    run_job(checked, store.address, Placement(workers=0), Listener(), consent=consent)
    recorded = store.read("job")
    resumed = sweepfarm.run(job, store.address, workers=0)  # Refused if the data differed.
    xr.testing.assert_identical(resumed, sweepfarm.run(job, workers=0))
    assert store.read("job") == recorded

    key = next(key for key in files if key.endswith("job.json"))
    store.folder.write(key, files[key] + b" ")
    with pytest.raises(sweepfarm.InputError, match="has been altered"):
        unpack_job(store, token, library())

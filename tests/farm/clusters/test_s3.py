"""Stores on S3, against moto's server."""

import os
import sys

import pandas as pd
import pytest
import xarray as xr

import sweepfarm
from sweepfarm import market
from sweepfarm.farm import read_status

SECRET = "a-dummy-secret-for-moto"


@pytest.fixture
def s3(processes, monkeypatch, tmp_path):
    import s3fs

    port = processes.free_port()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    variables = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "a-dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "AWS_MAX_ATTEMPTS": "1",
        "NO_PROXY": "127.0.0.1",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    processes.serve(port, sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    s3fs.S3FileSystem.clear_instance_cache()
    files = s3fs.S3FileSystem(use_listings_cache=False)
    files.mkdir("bucket")
    yield files
    s3fs.S3FileSystem.clear_instance_cache()


def test_a_run_is_killed_and_resumed_grown_and_read_on_s3(s3, project, processes, cli):
    store = "s3://bucket/runs/job.zarr"
    fewer = "--set=stages.main.over.i.stop=29"
    run = [sys.executable, "-m", "sweepfarm", "run", project.job, "--store", store, fewer]
    driver = processes.start(*run, "--workers=0", HOLD=project.hold(20))

    def done():
        stages = read_status(store).stages if s3.exists("bucket/runs/job.zarr/zarr.json") else {}
        return sum(stage.done for stage in stages.values())

    processes.until(done)
    assert "is in use" in cli("run", project.job, "--store", store).err
    processes.kill(driver)
    assert (read_status(store).state, 0 < (kept := done()) < 30) == ("dead", True)

    ended = cli("run", project.job, "--store", store, "--workers", 1)
    assert (ended.status, f"main: {40 - kept}/{40 - kept} cells" in ended.err) == (0, True)
    project.assert_as_local(store)
    plain = xr.open_zarr(store, group="main", consolidated=False)
    assert (plain.status == 1).all()
    assert cli("verify", store).status == 0
    assert sweepfarm.rerun(store, workers=0).matches
    assert cli("run", project.job, "--store", store, "--workers", 0, "--set=seed=1").status == 2
    again = sweepfarm.run(project.job, store, workers=0, settings={"seed": 1}, recompute=True)
    xr.testing.assert_identical(again, sweepfarm.run(project.job, workers=0, settings={"seed": 1}))
    assert not any(
        SECRET.encode() in data
        for data in s3.cat("bucket", recursive=True, on_error="omit").values()
    )


def test_quotes_are_read_from_s3_once(s3, tmp_path, cli):
    quotes = market.simulate_quotes(3, expiries=(28, 91), strikes=7).filter(regex="^(?!true)")
    for at, (_, day) in enumerate(quotes.groupby("date")):
        s3.pipe_file(f"bucket/quotes/{at}.parquet", day.to_parquet())
    expected = market.prepare_quotes(quotes)
    assert market.prepare_quotes("s3://bucket/quotes").implied_vol.equals(expected.implied_vol)
    store = tmp_path / "s.zarr"
    command = ["calibrate", "s3://bucket/quotes/*.parquet", "--model=fast-scale", "--store", store]
    first = cli(*command, "--workers=1")
    assert (first.status, "reading quotes: 3/3 files" in first.err) == (0, True)
    assert "cannot see" not in first.err
    assert sweepfarm.open_results(store)["fit"].sizes["date"] == 3
    s3.rm_file("bucket/quotes/0.parquet")
    again = cli(*command, "--workers=0")
    assert (again.status, "reading" in again.err, "1 file now archived" in again.err) == (0, 0, 1)
    s3.pipe_file("bucket/quotes/2.parquet", day.assign(spot=day.spot + 0.01).to_parquet())
    assert "different or missing on 2023-01-04" in cli(*command, "--workers=0").err
    assert "no data file is there" in cli("calibrate", "s3://bucket/none/*.csv", "--workers=0").err


def test_workers_read_and_write_s3_themselves_and_an_outage_is_explained(
    s3, dask_cluster, processes, project, cli, capsys
):
    dask_cluster.worker()
    days = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=3), "x": [1.0, 2.0, 3.0]})
    stages = {
        "first": {"study": lambda day: {"a": day.x.sum(), "b": 1}, "inputs": {"day": "days"}},
        "second": {"study": lambda cell: cell.a + cell.b, "inputs": {"cell": "first"}},
    }
    job = {"data": {"days": days}, "stages": stages}
    remote = sweepfarm.run(job, "s3://bucket/fit", scheduler=dask_cluster.address)
    assert remote["second"].value.values.tolist() == [2, 3, 4]
    assert "cannot see the store" not in capsys.readouterr().err

    ended = cli("run", project.job, "--store", "s3://no-bucket/job", "--workers", 0)
    assert (ended.status, "bucket does not exist" in ended.err) == (2, True)
    ended = cli("run", project.job, "--store", f"s3://me:{SECRET}@bucket/job")
    assert (ended.status, SECRET in ended.err) == (2, False)

    def outage(i):
        if i == 1:
            processes.close()
        return i

    with pytest.raises(sweepfarm.RunStoppedError, match="could not write to s3://bucket/cut"):
        sweepfarm.sweep(outage, {"i": [0, 1]}, store="s3://bucket/cut", workers=0)

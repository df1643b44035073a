"""What `make lowest` runs, where every dependency is at its lowest declared version."""

import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr
from packaging.version import Version

from sweepfarm import open_results
from sweepfarm.market import simulate_quotes
from tests.lowest.floors import floors

QUOTED = ["date", "expiry", "strike", "kind", "bid", "ask", "spot"]


def sweepfarm(*words):
    command = [shutil.which("sweepfarm", path=Path(sys.executable).parent), *words]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert "Warning" not in ended.stderr
    return ended.stdout


def fits(store):
    return open_results(store)["fit"].to_dataset().load()


def written(store):
    return {file: file.stat().st_mtime_ns for file in Path(store).glob("fit/*/c/**/*")}


def test_the_versions_are_the_lowest():
    for name, lowest in floors().items():
        assert Version(version(name.partition("[")[0])) == Version(lowest), name


def test_files_are_calibrated_on_workers_resumed_grown_and_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SWEEPFARM_KEEP_WORKERS", "0")
    Path("quotes").mkdir()
    quotes = simulate_quotes(6, seed=1)
    *days, last = (day[QUOTED] for _, day in quotes.groupby("date"))
    for number, day in enumerate(days):
        day.to_csv(f"quotes/{number}.csv.gz", index=False)
    calibrate = ["calibrate", "quotes", "--store", "fits.zarr", "--workers"]

    sweepfarm(*calibrate, "2")
    first, chunks = fits("fits.zarr"), written("fits.zarr")
    assert chunks
    sweepfarm(*calibrate, "0")
    assert written("fits.zarr") == chunks

    last.to_parquet("quotes/last.parquet")
    sweepfarm(*calibrate, "0")
    grown = fits("fits.zarr")
    xr.testing.assert_equal(grown.v0.sel(date=first.date), first.v0)
    np.testing.assert_allclose(grown.v0, quotes.groupby("date").true_v0.first(), rtol=0.05)
    assert grown.doubts.values.tolist() == [""] * 6

    sweepfarm("verify", "fits.zarr")
    sweepfarm("export", "fits.zarr", "--output", "fits.csv")
    sweepfarm("report", "fits.zarr")
    page = Path("fits.html").read_text(encoding="utf-8")
    assert "<img" in page
    assert "could not be drawn" not in page

"""Peak memory of a surface sweep that stores 2 GB, and of aggregating it lazily with xarray.

    python -m benchmarks.surface_sweep [--replicates N] [--workers N]

The store goes in a temporary folder, and is deleted afterwards. Each replicate has few paths,
because the subject is the store.
"""

import argparse
import contextlib
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import sweepfarm
from sweepfarm.models import Heston

VARIANCE = {"v0": 0.04, "kappa": 2.0, "theta": 0.04}
TAU, STRIKE = np.linspace(0.51, 1.0, 50), np.linspace(80.2, 120, 200)


def sweep(store, replicates, workers):
    surface = {"tau": TAU.tolist(), "strike": STRIKE.tolist(), "paths": 16, "steps_per_year": 100}
    runs = {
        "study": "simulated-surface",
        "fixed": VARIANCE | surface,
        "over": {"xi": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6], "rho": [-0.6, -0.5, -0.4, -0.3, -0.2, -0.1]},
        "common": ["xi", "rho"],
        "replicates": replicates,
    }
    pooled = {
        "study": "pooled-surface",
        "inputs": {"runs": {"from": "runs", "across": ["replicate"]}},
    }
    job = {"seed": 1, "stages": {"runs": runs, "pooled": pooled}}
    sweepfarm.run(job, store=store, workers=workers, progress=False)


def aggregate(store):
    results = sweepfarm.open_results(store)
    runs, pooled = results["runs"], results["pooled"].to_dataset()
    assert runs.price.chunks is not None, "the results were loaded, not opened lazily"
    means = (
        runs.to_dataset()[["price", "price_se", "implied_vol", "implied_vol_se"]]
        .mean("replicate")
        .compute()
    )
    np.testing.assert_allclose(means.price, pooled.price, rtol=1e-12)
    point = pooled.sel(xi=0.5, rho=-0.5)
    exact = Heston(**VARIANCE, xi=0.5, rho=-0.5).price(STRIKE, TAU[:, None], spot=100)
    score = float((abs(point.price - exact) / point.price_se).max().compute())
    assert score < 4.5, score
    print(f"pooled prices are within {score:.1f} standard errors of the formula", flush=True)


def measure(work, *arguments):
    """Run in a fresh process, and print the peak resident memory of it and of its children."""
    child = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    start, peaks = time.perf_counter(), {}
    child.start()
    root = psutil.Process(child.pid)
    while child.is_alive():
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [root, *root.children(recursive=True)]:
                peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
        child.join(0.05)
    if child.exitcode:
        raise SystemExit(f"{work.__name__} failed")
    sizes = ", ".join(f"{peak / 1e6:.0f}" for peak in peaks.values())
    print(f"{work.__name__}: {time.perf_counter() - start:.0f} s; peak MB by process: {sizes}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "surfaces.zarr"
        measure(sweep, store, options.replicates, options.workers)
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
        print(f"stored {size / 1e9:.2f} GB", flush=True)
        measure(aggregate, store)


if __name__ == "__main__":
    main()

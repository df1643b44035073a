"""The tables of docs/performance.md, as Markdown: `make bench`."""

import os
import platform
import subprocess
import sys
import tracemalloc
from importlib.metadata import version

import llvmlite.binding
import numpy as np

from benchmarks import (
    american,
    bounds,
    estimators,
    farm,
    heston,
    implied_vol,
    multi_scale_models,
    paths,
    rough_bergomi,
    slices,
    surfaces,
)
from benchmarks._timing import SPX_2019, best_time, duration, one_core, times

PACKAGES = (
    *("numba", "numpy", "scipy", "distributed", "QuantLib", "fourier-option-pricer", "pyvolr"),
    *("iv-engine", "pyfeng", "arch"),
)
ON_ONE_CORE = (
    heston.compare_calibrations,
    heston.compare_prices,
    multi_scale_models.compare_prices,
    implied_vol.compare,
    american.compare,
    surfaces.compare,
    slices.compare,
    paths.compare,
    rough_bergomi.compare,
    estimators.compare_garch,
    estimators.compare_variogram,
)
SCALABLE = {
    "Calibration: each quote ten times": heston.calibration,
    "Prices: 10 expiries × 400 strikes": heston.pricing,
    "Ten million implied volatilities": implied_vol.inversion,
    "Heston QE: a million paths": paths.simulation,
    "GARCH: 24,500 returns": estimators.garch_fit,
    "Variogram: 2,000 lags": estimators.variogram_refit,
}

# Each has a process of its own, so that none inherits another's memory or workers.
PROGRAMS = ("commands", "bootstrap", "time_scales speed", "universe", "preemption", "s3_requests")
ON_REAL_FILES = ("reading --times 0", "garch")


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def compare(comparisons):
    for each in comparisons:
        row(each.work, *each.cells(), each.agreement)


def time_and_memory(work):
    """The best time, and the most that one call allocates, its result included."""
    seconds, _ = best_time(work, 1)
    seconds, _ = best_time(work, max(2, int(0.3 / seconds)))
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return duration(seconds), f"{peak / 1e6:.3g} MB"


def farm_time_and_memory(millions):
    seconds, driver, worker = farm.at_size(millions)
    return duration(seconds), f"driver {driver:.0f} MB, worker {worker:.0f} MB"


def main():
    print(
        f"{os.cpu_count()} cores ({llvmlite.binding.get_host_cpu_name()}), {platform.system()}, "
        f"Python {platform.python_version()},",
        ", ".join(f"{name} {version(name)}" for name in PACKAGES),
    )
    header("Work", "sweepfarm", "Peer", "Its time", "Ratio", "Spread", "Agreement")
    with one_core():
        for comparisons in ON_ONE_CORE:
            compare(comparisons())
    compare(overheads := list(farm.compare()))

    header("Work", "What it cannot avoid", "Bound", "sweepfarm", "Distance")
    with one_core():
        for name, needs, bound, seconds in bounds.on_one_core():
            row(name, needs, duration(bound), duration(seconds), times(seconds / bound))
        bound = bounds.bare_call() / 2
    seconds = np.median(overheads[0].seconds[:, 0])
    row(
        "Farm",
        "one Python call, on 2 workers",
        duration(bound),
        duration(seconds),
        times(seconds / bound),
    )

    header("At ten times the size", "Time before", "Memory before", "Time", "Peak memory")
    with one_core():
        for name, work in SCALABLE.items():
            row(name, *time_and_memory(work(1)), *time_and_memory(work(10)))
    row("Farm: ten million cells", *farm_time_and_memory(1), *farm_time_and_memory(10))
    with one_core():
        print("", *multi_scale_models.calibrations(), sep="\n")
    for program in PROGRAMS + ON_REAL_FILES:
        print(f"\npython -m benchmarks.{program}", flush=True)
        if program in PROGRAMS or SPX_2019.is_dir():
            subprocess.run([sys.executable, "-m", *f"benchmarks.{program}".split()], check=True)
        else:
            print("Skipped: it needs the files of ../shared.")


if __name__ == "__main__":
    main()

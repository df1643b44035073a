"""Whole commands, by the clock: calibrating spx-2019, compiling for it, the help and the demo.

python -m benchmarks.commands [spx] [compilation] [help] [demo]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks._timing import SPX_2019, peak_memory

SWEEPFARM = [sys.executable, "-m", "sweepfarm"]
FILES = sorted(SPX_2019.glob("*.csv.gz"))
NO_FILES = "Skipped: the spx-2019 quote files are not in ../shared/data/options."


def timed(command, **environment):
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - start


def summary(seconds):
    return f"{statistics.median(seconds):.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"


def calibration(store):
    return [*SWEEPFARM, "calibrate", *FILES, "--workers", "2", "--store", store]


def spx():
    if not FILES:
        return NO_FILES
    with tempfile.TemporaryDirectory() as folder:
        # Watching memory takes time, so it has a run of its own, after the one that compiles.
        timed(calibration(Path(folder, "warm")))
        seconds = [timed(calibration(Path(folder, str(run)))) for run in range(3)]
        _, driver, worker = peak_memory(calibration(Path(folder, "watched")))
    return (
        f"`sweepfarm calibrate` on the {len(FILES)} files of spx-2019, 2 workers: "
        f"{summary(seconds)}; at peak, driver {driver:.0f} MB, worker {worker:.0f} MB."
    )


def compilation():
    if not FILES:
        return NO_FILES
    with tempfile.TemporaryDirectory() as folder:
        cache = {"SWEEPFARM_CACHE_DIR": str(Path(folder, "cache"))}
        cold, warm = (timed(calibration(Path(folder, run)), **cache) for run in ("cold", "warm"))
    return (
        f"First compilation: {cold - warm:.1f} s. The command takes {cold:.1f} s cold and "
        f"{warm:.1f} s warm: {cold / warm:.1f} times as long."
    )


def usage():
    return f"`sweepfarm --help`: {summary([timed([*SWEEPFARM, '--help']) for _ in range(5)])}."


def demo():
    with tempfile.TemporaryDirectory() as folder:
        store, job = Path(folder, "demo.zarr"), Path(__file__).parents[1] / "jobs" / "demo.toml"
        command = [*SWEEPFARM, "run", job, "--store", store, "--recompute"]
        _, run = timed(command), timed(command)
        command = [*SWEEPFARM, "report", store, "--output", Path(folder, "demo.html")]
        _, report = timed(command), timed(command)
    return f"The demo, once compiled: {run:.1f} s to run and {report:.1f} s to report."


if __name__ == "__main__":
    parts = {"spx": spx, "compilation": compilation, "help": usage, "demo": demo}
    for name in sys.argv[1:] or parts:
        print(parts[name](), flush=True)

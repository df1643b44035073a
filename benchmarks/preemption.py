"""What it costs to lose half of the workers at once.

    python -m benchmarks.preemption [--workers 8] [--seconds 2] [--rounds 8]

Cells only sleep, so the workers need no cores of their own. Half are killed in the middle of a
cell, and are not replaced. The ideal loses their cells in flight and keeps the others at work.
"""

import argparse
import logging
import math
import tempfile
import threading
import time
from pathlib import Path

import dask
import psutil
from distributed import Client, LocalCluster

import sweepfarm
from sweepfarm.farm._clusters.local import SETTINGS


def cell(i, seconds, folder):
    started = time.time()
    Path(folder, f"{i}-{started}").touch()
    time.sleep(seconds)
    return {"started": started, "ended": time.time()}


def measure(workers=8, seconds=2.0, rounds=8):
    cells, lost, killed_at = workers * rounds, workers // 2, []
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            preload=["sweepfarm.farm._execution.worker"],
        ) as cluster,
        Client(cluster) as client,
    ):

        def preempt():
            while len(list(Path(folder).iterdir())) < cells // 2:
                time.sleep(0.02)
            time.sleep(seconds / 2)
            killed_at.append(time.time())
            for nanny in list(cluster.workers.values())[:lost]:
                nanny.close_gracefully()
                psutil.Process(nanny.pid).kill()

        threading.Thread(target=preempt, daemon=True).start()
        fixed = {"seconds": seconds, "folder": folder}
        results = sweepfarm.sweep(
            cell, {"i": range(cells)}, fixed=fixed, client=client, progress=False
        )
        calls = len(list(Path(folder).iterdir()))
    assert (results.status == 1).all()
    (moment,) = killed_at
    left = (results.ended - moment).clip(0, seconds).values
    rounds_left = math.ceil((left > 0).sum() / (workers - lost))
    print(f"{lost} of {workers} workers lost; {calls - cells} cells computed again")
    print(f"From the loss to the end: {results.ended.values.max() - moment:.1f} s")
    ideal = left.sum() / (workers - lost)
    print(f"With the survivors never idle: {ideal:.1f} s, or {rounds_left} rounds of cells")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    for flag, kind in (("--workers", int), ("--seconds", float), ("--rounds", int)):
        parser.add_argument(flag, type=kind)
    measure(**vars(parser.parse_args()))

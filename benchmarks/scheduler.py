"""What one block costs a Dask scheduler and the driver, and so how many workers a run can feed.

    python -m benchmarks.scheduler [--blocks 600]

The scheduler and a worker are separate processes, with TLS. Cells only sleep, on many threads, for
long enough that each is a block of its own. Their results return to the driver, which stores them.
"""

import argparse
import contextlib
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from distributed import Client, Security

import sweepfarm
from sweepfarm.farm._execution.blocks import _LONGEST

THREADS, SECONDS = 32, 1.0
SHARE = 0.5  # Of one core: beyond this, waiting for the busier process starts to idle workers.


def cell(rng):
    time.sleep(SECONDS)
    return {name: rng.random() for name in "abcdefgh"}


@contextlib.contextmanager
def started(module, *arguments):
    command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments]
    process = psutil.Popen(command, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def cluster(folder):
    made, keys = Security.temporary(), Path(folder, "keys.pem")
    keys.write_text(made.tls_worker_cert + made.tls_worker_key)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tls://127.0.0.1:{port}"
    options = [f"--tls-{each}={keys}" for each in ("ca-file", "cert", "key")]
    options += ["--protocol=tls", "--host=127.0.0.1", "--no-dashboard"]
    options += ["--dashboard-address=127.0.0.1:0"]
    files = dict.fromkeys(("tls_ca_file", "tls_client_cert", "tls_client_key"), str(keys))
    with (
        started("dask_scheduler", f"--port={port}", *options) as scheduler,
        started("dask_worker", address, f"--nthreads={THREADS}", "--no-nanny", *options),
        Client(address, security=Security(**files), timeout=120) as client,
    ):
        client.wait_for_workers(1, timeout=120)
        yield client, scheduler


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=600)
    blocks = parser.parse_args().blocks
    with tempfile.TemporaryDirectory() as folder, cluster(folder) as (client, scheduler):
        sweepfarm.sweep(cell, replicates=THREADS, client=client, progress=False)
        processes = {"scheduler": scheduler, "driver": psutil.Process()}
        before = {name: sum(each.cpu_times()[:2]) for name, each in processes.items()}
        results = sweepfarm.sweep(cell, replicates=blocks, client=client, progress=False)
        costs = {k: (sum(v.cpu_times()[:2]) - before[k]) / blocks for k, v in processes.items()}
    assert (results.status == 1).all()
    for name, cost in costs.items():
        print(f"{name}: {1000 * cost:.1f} ms of CPU a block")
    # With a cluster file, both are in one process.
    for where, cost in (("apart", max(costs.values())), ("together", sum(costs.values()))):
        print(f"{where}: about {SHARE * _LONGEST / cost:,.0f} workers on blocks of {_LONGEST:g} s")


if __name__ == "__main__":
    main()

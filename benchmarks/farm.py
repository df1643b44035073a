"""The farm's cost a cell beside Dask's own, its scaling, and its memory.

python -m benchmarks.farm [overhead] [size] [scaling]
"""

import logging
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster

import sweepfarm


def trivial(a, b):
    return {"x": a * b}


def trivial_random(rng, a, b):
    return {"x": rng.random()}


@sweepfarm.study(batch=True)
def trivial_batch(a, b):
    return {"x": a * b}


def busy(steps, i):
    return {"x": sum(k * k % 7 for k in range(steps))}


def cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
    )


def timed_sweep(study, over, **where):
    """Seconds to compute, store and read back a sweep; and its result."""
    with tempfile.TemporaryDirectory() as store:
        started = time.perf_counter()
        result = sweepfarm.sweep(study, over, store=store, progress=False, **where)
        return time.perf_counter() - started, result


def overhead():
    grid = {"a": range(1000), "b": range(1000)}
    with cluster(2) as local, Client(local) as client:
        timed_sweep(trivial, {"a": range(100), "b": range(100)}, client=client)
        peer = []
        for _ in range(3):
            started = time.perf_counter()
            client.gather(client.map(lambda a: {"x": a * a}, range(3000), pure=False))
            peer.append((time.perf_counter() - started) / 3000)
        print(f"Dask client.map, not stored: {1e6 * min(peer):.0f} µs a cell")
        for study in (trivial, trivial_random, trivial_batch):
            seconds = []
            for _ in range(5):
                elapsed, result = timed_sweep(study, grid, client=client)
                seconds.append(elapsed)
            assert study is trivial_random or (result.x == result.a * result.b).all()
            print(
                f"{study.__name__}: {min(seconds):.2f} µs a cell (to {max(seconds):.2f}) over a "
                f"million, {1e6 * min(peer) / min(seconds):,.0f} times faster"
            )


def one_size(millions):
    grid = {"a": range(1000 * int(millions)), "b": range(1000)}
    with cluster(2) as local, Client(local) as client:
        timed_sweep(trivial, {"a": range(100), "b": range(100)}, client=client)
        seconds, result = timed_sweep(trivial, grid, client=client)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    assert np.all(result.status == 1)
    print(f"{millions} million cells: {seconds:.1f} s; driver's peak {peak:.0f} MB with the result")


def size():
    for millions in ("1", "10"):
        subprocess.run([sys.executable, "-m", "benchmarks.farm", "one_size", millions], check=True)


def scaling():
    grids = {
        "even costs": {"steps": [200_000], "i": range(1000)},
        "costs that vary a hundredfold": {"steps": [10_000, 1_000_000], "i": range(200)},
    }
    seconds = {}
    for workers in (1, 2):
        with cluster(workers) as local, Client(local) as client:
            timed_sweep(busy, {"steps": [1], "i": range(100)}, client=client)
            for name, grid in grids.items():
                seconds[name, workers] = timed_sweep(busy, grid, client=client)[0]
    for name in grids:
        one, two = seconds[name, 1], seconds[name, 2]
        print(f"{name}: {one:.1f} s on 1 worker, {two:.1f} s on 2: {one / two:.2f} times faster")


if __name__ == "__main__":
    if sys.argv[1:2] == ["one_size"]:
        one_size(sys.argv[2])
    else:
        for part in (overhead, size, scaling):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()

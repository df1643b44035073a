"""The farm's cost a cell beside Dask's own, its scaling, and its memory.

python -m benchmarks.farm [overhead] [size] [scaling] [warm]
"""

import contextlib
import logging
import sys
import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster

import sweepfarm
from benchmarks._timing import Comparison, peak_memory
from sweepfarm.farm._clusters.local import LocalConnection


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


def compare():
    """By the clock. Our million cells are stored and read back; Dask's 2,000 are only gathered."""
    labels = {trivial: "", trivial_random: " that draws from `rng`", trivial_batch: ", batched"}
    grid, mapped = {"a": range(1000), "b": range(1000)}, range(2000)
    rounds = {study: [] for study in labels}
    with cluster(2) as local, Client(local) as client:
        timed_sweep(trivial, {"a": range(100), "b": range(100)}, client=client)
        for _ in range(5):
            started = time.perf_counter()
            theirs = client.gather(client.map(trivial, mapped, b=999, pure=False))
            peer = (time.perf_counter() - started) / len(mapped)
            while any(client.has_what().values()):  # Releasing its results must not slow us.
                time.sleep(0.05)
            for study in labels:
                elapsed, result = timed_sweep(study, grid, client=client)
                rounds[study].append((elapsed / result.x.size, peer))
                if study is trivial_random:
                    assert abs(result.x.mean() - 0.5) < 0.002
                else:
                    assert (result.x == result.a * result.b).all()
                    assert result.x[:, 999].values.tolist() == [each["x"] for each in theirs[:1000]]
    for study, seconds in rounds.items():
        work = f"Farm overhead per trivial cell{labels[study]}, 2 workers"
        agreement = "the mean is 1/2" if study is trivial_random else "equal"
        yield Comparison(work, "Dask `client.map`", agreement, np.array(seconds))


def overhead():
    print(*compare(), sep="\n")


def one_size(millions):
    grid = {"a": range(1000 * int(millions)), "b": range(1000)}
    with cluster(2) as local, Client(local) as client:
        timed_sweep(trivial, {"a": range(100), "b": range(100)}, client=client)
        seconds, result = timed_sweep(trivial, grid, client=client)
    assert np.all(result.status == 1)
    print(seconds)


def at_size(millions):
    """Seconds, and the peak MB of the driver (with the result loaded) and of a worker."""
    command = [sys.executable, "-m", "benchmarks.farm", "one_size", str(millions)]
    output, driver, worker = peak_memory(command)
    return float(output.split()[-1]), driver, worker


def size():
    for millions in (1, 10):
        seconds, driver, worker = at_size(millions)
        print(f"{millions}M cells: {seconds:.1f} s; driver {driver:.0f} MB, worker {worker:.0f} MB")


def scaling():
    grids = {
        "even costs": {"steps": [200_000], "i": range(1000)},
        "costs that vary a hundredfold": {"steps": [10_000, 1_000_000], "i": range(200)},
    }
    seconds = {}
    for workers in (1, 2):
        # The cluster that `workers=` starts, kept up so that its start is not timed.
        with contextlib.closing(LocalConnection(workers)) as connection:
            client = connection.client()
            timed_sweep(busy, {"steps": [1], "i": range(100)}, client=client)
            for name, grid in grids.items():
                seconds[name, workers] = timed_sweep(busy, grid, client=client)[0]
    for name in grids:
        one, two = seconds[name, 1], seconds[name, 2]
        print(f"{name}: {one:.1f} s on 1 worker, {two:.1f} s on 2: {one / two:.2f} times faster")


def warm():
    """Small sweeps one after another, as in a notebook, each with a changed study."""
    seconds = []
    for k in range(11):
        elapsed, result = timed_sweep(lambda a, k=k: {"x": a * k}, {"a": range(100)})
        assert (result.x == result.a * k).all()
        seconds.append(elapsed)
    first, second, *later = seconds
    print(
        f"100 cells on local workers: {first:.2f} s the first time, {second:.2f} s the second, "
        f"then {np.median(later):.2f} s (at most {max(later):.2f} s)"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["one_size"]:
        one_size(sys.argv[2])
    else:
        for part in (overhead, size, scaling, warm):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()

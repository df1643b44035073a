"""The farm's cost a cell beside Dask chunked by hand, its scaling, and its memory.

    python -m benchmarks.farm [overhead] [cpu] [size] [scaling] [warm]

`cpu` is `overhead` in CPU seconds of the driver and its workers, for a machine that is not idle.
"""

import contextlib
import logging
import sys
import tempfile
import time
from functools import partial

import numpy as np
import zarr
from distributed import Client, LocalCluster

import sweepfarm
from benchmarks._timing import Comparison, peak_memory
from sweepfarm.farm._clusters.local import LocalConnection

SIDE = 1000  # Of the grid.
CHUNKS = (2, 4, 8, 20)  # The peer is cut into each of these in turn, and its best counts.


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


def loop(rows):
    return [trivial(a, b)["x"] for a in rows for b in range(SIDE)]


def loop_with_a_stream_a_cell(rows):
    """Draws that, like ours, do not depend on the chunks. Setting a counter is the cheapest way:
    `default_rng([seed, a, b])` takes several times as long."""
    bits = np.random.Philox(key=0)
    rng, counter, values = np.random.Generator(bits), [0] * 4, []
    state = bits.state | {"state": {"counter": counter, "key": [0, 0]}, "buffer": [0] * 4}
    for a in rows:
        for b in range(SIDE):
            counter[2], counter[3] = a, b
            bits.state = state
            values.append(trivial_random(rng, a, b)["x"])
    return values


def loop_with_a_stream_a_chunk(rows):
    """Other chunks give other draws, and no cell can be computed again alone."""
    rng = np.random.default_rng([0, rows.start])
    return [trivial_random(rng, a, b)["x"] for a in rows for b in range(SIDE)]


def one_call(rows):
    return trivial_batch(np.asarray(rows)[:, None], np.arange(SIDE))["x"]


def write_chunk(rows, compute, array):
    array[rows.start : rows.stop] = np.asarray(compute(rows), float).reshape(-1, SIDE)


def by_hand(compute, chunks, client, store):
    """As Dask's guide advises: a few large tasks, each of which writes its own chunk."""
    step = SIDE // chunks
    array = zarr.create_array(store, shape=(SIDE, SIDE), chunks=(step, SIDE), dtype=float)
    parts = [range(first, first + step) for first in range(0, SIDE, step)]
    client.gather(client.map(write_chunk, parts, compute=compute, array=array, pure=False))
    return array[:]


def by_farm(study, client, store):
    grid = {"a": range(SIDE), "b": range(SIDE)}
    return sweepfarm.sweep(study, grid, store=store, client=client, progress=False).x.values


RACES = (
    (trivial, "", loop, ""),
    (trivial_random, " that draws from `rng`", loop_with_a_stream_a_cell, ", a stream a cell"),
    (trivial_random, " that draws from `rng`", loop_with_a_stream_a_chunk, ", a stream a chunk"),
    (trivial_batch, ", batched", one_call, ""),
)


def compare(*, by_cpu=False):
    """Both sides compute a million cells on two workers, store them in zarr and read them back."""
    with cluster(2) as local, Client(local) as client:

        def now():
            if by_cpu:
                return time.process_time() + sum(client.run(time.process_time).values())
            return time.perf_counter()

        def timed(work):
            with tempfile.TemporaryDirectory() as store:
                started = now()
                values = work(client, store)
                return (now() - started) / SIDE**2, values

        for study, label, compute, how in RACES:
            ours, cuts = partial(by_farm, study), [partial(by_hand, compute, n) for n in CHUNKS]
            (_, mine), (_, other) = timed(ours), timed(cuts[-1])
            if study is trivial_random:
                assert max(abs(each.mean() - 0.5) for each in (mine, other)) < 0.002
            else:
                assert np.array_equal(mine, other)
            theirs = min(cuts, key=lambda cut: min(timed(cut)[0] for _ in range(2)))
            seconds = np.array([(timed(ours)[0], timed(theirs)[0]) for _ in range(5)])
            yield Comparison(
                f"Farm overhead per trivial cell{label}, 2 workers",
                f"Dask, chunked by hand{how}",
                "both means are 1/2" if study is trivial_random else "equal",
                seconds,
            )


def overhead():
    print(*compare(), sep="\n")


def cpu():
    print(*compare(by_cpu=True), sep="\n")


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
        for part in (overhead, cpu, size, scaling, warm):
            if part.__name__ in sys.argv[1:] or (len(sys.argv) == 1 and part is not cpu):
                part()

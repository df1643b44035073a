"""Growing a pilot to the full grid, beside a fresh store of that grid.

python -m benchmarks.growth
"""

import math
import tempfile
import time
from pathlib import Path

import sweepfarm

PILOT = {"a": [0], "b": [0], "c": [0, 1]}


def study(a, b, c):
    return {"u": a + b, "v": b * c, "w": c}


def measured(*grids):
    """The CPU seconds of the last sweep into one store, and the files that this then has."""
    with tempfile.TemporaryDirectory() as store:
        for grid in grids:
            started = time.process_time()
            result = sweepfarm.sweep(study, grid, store=store, workers=0, progress=False)
            seconds = time.process_time() - started
        assert (result.u == result.a + result.b).all()
        return seconds, sum(path.is_file() for path in Path(store).rglob("*"))


if __name__ == "__main__":
    for sizes in ((40, 40, 5), (300, 300, 10)):
        full = dict(zip(PILOT, map(range, sizes), strict=True))
        for name, grids in (("grown", (PILOT, full)), ("fresh", (full,))):
            seconds, files = min(measured(*grids) for _ in range(3))
            print(f"{math.prod(sizes):,} cells, {name}: {seconds:.2f} s, {files} files")

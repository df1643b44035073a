"""Reading and preparing option quotes: speed beside pandas and Arrow, and growth with size.

    python -m benchmarks.reading [--times 10] [--rounds 5]

First comes the cost of reading and preparing beside Arrow's bare parse; `--times 0` stops there.
The small panel is ../shared's spx-2019. The large one repeats it, moved on by whole 52-week years,
as daily files and as one file. Each run has its own process, so that its peak memory is its own.
"""

import argparse
import gzip
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from pyarrow import csv

from sweepfarm.market import PreparedDays, prepare_quotes, read_quotes

PANEL = Path(__file__).parents[2] / "shared/data/options/spx-2019"
FIRST_DAY = PANEL / "SPX_20190425.csv.gz"
TARGET = 2.5
USED = (
    *("underlying", "underlying_last", "optionroot", "type", "expiration", "quotedate", "strike"),
    *("last", "bid", "ask", "volume", "openinterest", "impliedvol"),
)


def write_panel(folder: Path, times: int) -> None:
    (folder / "daily").mkdir()
    with open(folder / "one.csv", "wb") as whole:
        for path in sorted(PANEL.iterdir()):
            header, body = gzip.decompress(path.read_bytes()).split(b"\n", 1)
            if not whole.tell():
                whole.write(header + b"\n")
            dates = pd.read_csv(path, usecols=["expiration", "quotedate"]).stack().unique()
            for year in range(times):
                moved = body
                for date in dates:  # ISO dates cannot be mistaken for ones still to be moved.
                    later = pd.Timestamp(date) + pd.Timedelta(weeks=52 * year)
                    moved = moved.replace(date.encode(), f"{later:%Y-%m-%d}".encode())
                whole.write(moved)
                packed = gzip.compress(header + b"\n" + moved, compresslevel=1)
                (folder / "daily" / f"{year}-{path.name}").write_bytes(packed)


def beside_arrow(rounds: int) -> tuple[float, float]:
    """CPU seconds a file on one core, ours and Arrow's: the least of rounds taken in turn.

    Both unpack the same files. Arrow is told the columns and their types, and has the best of
    several block sizes.
    """
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    files = sorted(PANEL.iterdir())
    used = csv.ConvertOptions(include_columns=USED, column_types=csv.read_csv(FIRST_DAY).schema)

    def parse(block_size: int) -> None:
        for file in files:
            csv.read_csv(
                file, csv.ReadOptions(use_threads=False, block_size=block_size), None, used
            )

    prepare_quotes(FIRST_DAY)
    ours, arrows = [], []
    for _ in range(rounds):
        ours.append(cpu_seconds(prepare_quotes, PANEL))
        arrows += [cpu_seconds(parse, size) for size in (1 << 18, 1 << 20, 1 << 22)]
    return min(ours) / len(files), min(arrows) / len(files)


def cpu_seconds(run: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    run(*arguments)
    return time.process_time() - start


def measure(path: Path, how: str) -> tuple[int, int, float, float]:
    """Rows read, rows kept, CPU seconds, and megabytes beyond those that one day needs."""
    prepare_quotes(FIRST_DAY)
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    if how == "pandas.read_csv":
        rows = kept = sum(len(pd.read_csv(file)) for file in path.iterdir())
    elif how == "read_quotes":
        rows = kept = len(read_quotes(path))
    elif how == "PreparedDays":
        days = PreparedDays(path)
        kept, rows = sum(map(len, days)), days.report["rows"]
    else:
        quotes = prepare_quotes(path)
        kept, rows = len(quotes), quotes.attrs["report"]["rows"]
    seconds = time.process_time() - start
    return rows, kept, seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--times", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    times = arguments.times
    if not PANEL.is_dir():
        raise SystemExit(f"needs {PANEL}")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        ours, arrows = pool.apply(beside_arrow, (arguments.rounds,))
    print(
        f"reading and preparing a file: {1e3 * ours:.1f} ms, {ours / arrows:.2f} times Arrow's "
        f"bare parse ({1e3 * arrows:.1f} ms); the target is {TARGET}"
    )
    if not times:
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_panel(folder, times)
        size = (folder / "one.csv").stat().st_size / 1e6
        runs = [
            ("spx-2019", PANEL, "prepare_quotes"),
            ("spx-2019", PANEL, "pandas.read_csv"),
            ("spx-2019", PANEL, "read_quotes"),
            (f"{times} times, daily files", folder / "daily", "PreparedDays"),
            (f"{times} times, daily files", folder / "daily", "prepare_quotes"),
            (f"{times} times, one {size:.0f} MB file", folder / "one.csv", "PreparedDays"),
        ]
        results = []
        for label, path, how in runs:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                results.append(pool.apply(measure, (path, how)))
            rows, _, seconds, megabytes = results[-1]
            print(
                f"{label:<28}{how:<17}{rows:>10,} rows {seconds:6.1f} s "
                f"{seconds / results[0][2]:5.1f}x {megabytes:6.0f} MB more"
            )
    assert results[3][0] == times * results[0][0] == times * results[1][0], "rows were lost"
    assert len({kept for _, kept, _, _ in results[3:]}) == 1, "the three ways disagree"


if __name__ == "__main__":
    main()

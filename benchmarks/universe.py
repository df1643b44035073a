"""How reading scales: the driver's share and memory, two workers against one, and one more day.

python -m benchmarks.universe [--repeats 10]
python -m benchmarks.universe --underlyings 500 --days 250 [--model line] [--keep FOLDER]

The panel is spx-2019, repeated with shifted dates, or simulated days of its size if that is absent.
The model `line` is no calibration: it costs so little that a run measures the farm and reading.
"""

import argparse
import contextlib
import gzip
import re
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import sweepfarm
from benchmarks.commands import FILES, SWEEPFARM
from sweepfarm import market

SHIFT = pd.Timedelta(weeks=13)
COLUMNS = ["date", "expiry", "strike", "kind", "bid", "ask", "spot"]

LINE = """
import numpy as np

def line(quotes):
    moneyness = np.log(quotes["strike"].to_numpy() / quotes["forward"].to_numpy())
    vols = quotes["implied_vol"].to_numpy()
    (skew, level), squares, *_ = np.polyfit(moneyness, vols, 1, full=True)
    return {"level": level, "skew": skew, "rmse": np.sqrt(squares.sum() / len(quotes))}
"""
LINE_JOB = """
data.quotes = {{ quotes = '{}', underlying = "{}" }}
stages.fit = {{ study = "smile_line:line", inputs = {{ quotes = "quotes" }} }}
"""


@dataclass
class Cost:
    """Seconds by the clock; CPU seconds of the driver, with its scheduler, and of its workers."""

    wall: float
    driver: float
    workers: float
    megabytes: float
    phases: list[str]

    def __str__(self):
        cpu = self.driver + self.workers
        return (
            f"{self.wall:.1f} s, {cpu:.1f} s of CPU; driver {self.driver:.1f} s "
            f"({self.driver / cpu:.0%}), {self.megabytes:.0f} MB [{'; '.join(self.phases)}]"
        )


def measured(*arguments):
    seconds, children, peak, start = {}, [], 0, time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        driver = psutil.Popen([*SWEEPFARM, *map(str, arguments)], stdout=output, stderr=output)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, driver.memory_info().rss)
                if time.perf_counter() - start < 30:  # Looking for them is costly.
                    children = driver.children(recursive=True)
                for each in [driver, *children]:
                    seconds[each.pid] = sum(each.cpu_times()[:2])
            time.sleep(0.1)
        wall = time.perf_counter() - start
        output.seek(0)
        text = output.read()
    if driver.returncode:
        raise subprocess.SubprocessError(text)
    phases = re.findall(r"(?m)^[\w ]+: [\d,/]+ [a-z ]+ in .*", text)
    return Cost(wall, seconds.pop(driver.pid), sum(seconds.values()), peak / 1e6, phases)


def first_days():
    if FILES:
        return [gzip.decompress(file.read_bytes()).decode() for file in FILES]
    quotes = market.simulate_quotes(58, expiries=range(14, 714, 20), strikes=200)[COLUMNS]
    return [e.to_csv(index=False, date_format="%m/%d/%Y") for _, e in quotes.groupby("date")]


def shifted(text, by):
    """With each date moved, in its own columns and in the options' symbols."""
    dates = {each: pd.Timestamp(each) for each in set(re.findall(r"\d\d/\d\d/\d{4}", text))}
    moved = {each: f"{date + by:%m/%d/%Y}" for each, date in dates.items()}
    moved |= {f"{date:%y%m%d}": f"{date + by:%y%m%d}" for date in dates.values()}
    pattern = r"\d\d/\d\d/\d{4}|(?<=[XW])\d{6}"
    return re.sub(pattern, lambda found: moved.get(found[0], found[0]), text)


def write_panel(folder, repeats):
    folder.mkdir(exist_ok=True)
    for at, text in enumerate(first_days()):
        for repeat in range(repeats):
            if not (file := folder / f"r{repeat:02}d{at:02}.csv.gz").exists():
                file.write_bytes(gzip.compress(shifted(text, repeat * SHIFT).encode(), 1))
    return sorted(folder.iterdir())


def scaling(folder, repeats):
    *files, last = write_panel(folder / "panel", repeats)
    stores = iter(range(100))

    def calibrate(files, workers, store=None):
        store = store or Path(scratch, f"{next(stores)}.zarr")
        return measured("calibrate", *files, "--workers", workers, "--store", store)

    with tempfile.TemporaryDirectory() as scratch:
        calibrate([last], 0)  # It compiles.
        small = files[: (len(files) + 1) // 5]
        print(
            f"{len(small)} {'SPX' if FILES else 'simulated'} files:",
            calibrate(small, 2),
            flush=True,
        )
        two = calibrate(files, 2, grown := Path(scratch, "grown.zarr"))
        print(f"{len(files)} files, 2 workers: {two}", flush=True)
        more, alone = calibrate([*files, last], 2, grown), calibrate([last], 2)
        print(f"One more day: {more}\nThat day alone: {alone}")
        print(f"One more day takes {more.wall / alone.wall:.2f} times as long.", flush=True)
        print(f"{len(files)} files, 1 worker: {(one := calibrate(files, 1))}")
        print(f"Two workers are {one.wall / two.wall:.2f} times as fast as one.")


def write_universe(folder, underlyings, days):
    """A file for each. They are ten simulated markets, each at many scales of price."""
    folder.mkdir(exist_ok=True)
    markets = [
        market.simulate_quotes(days, seed=seed, expiries=(28, 91), strikes=5)[COLUMNS]
        for seed in range(min(underlyings, 10))
    ]
    for at in range(underlyings):
        quotes = markets[at % 10].copy()
        quotes[["strike", "bid", "ask", "spot"]] *= 1 + at // 10 / 8
        quotes = quotes.assign(ticker=f"S{at:04}", style="european")
        quotes.to_parquet(folder / f"S{at:04}.parquet")


def universe(folder, underlyings, days, model):
    write_universe(files := folder / "universe", underlyings, days)
    store, alone = folder / "universe.zarr", folder / "alone.zarr"

    def fit(paths, underlying, *flags):
        if model != "line":
            return measured(
                "calibrate", paths, "--model", model, "--underlying", underlying, *flags
            )
        (folder / "smile_line.py").write_text(LINE)
        (folder / "line.toml").write_text(LINE_JOB.format(paths, underlying))
        return measured("run", folder / "line.toml", *flags)

    cost = fit(files, "all", "--workers=2", "--store", store)
    print(f"{underlyings} simulated underlyings by {days} days, {model}: {cost}", flush=True)
    print("Its report:", measured("report", store, "--output", folder / "universe.html"))
    name = f"S{underlyings // 3:04}"
    fit(files / f"{name}.parquet", name, "--workers=0", "--store", alone)
    among, own = (sweepfarm.open_results(each)["fit"].to_dataset() for each in (store, alone))
    for output, values in own.items():
        np.testing.assert_array_equal(among[output].sel(underlying=name), values)
    print(f"{name} has the same bits alone, in all {len(own)} outputs.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--underlyings", type=int)
    parser.add_argument("--days", type=int, default=250)
    parser.add_argument("--model", default="fast-scale")
    parser.add_argument("--keep", type=Path, help="A folder in which to leave the files.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        (folder := given.keep or Path(temporary)).mkdir(exist_ok=True)
        if given.underlyings:
            universe(folder, given.underlyings, given.days, given.model)
        else:
            scaling(folder, given.repeats)

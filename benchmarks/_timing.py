"""Timing that is fair on a shared machine."""

import contextlib
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

SPX_2019 = Path(__file__).parents[2] / "shared" / "data" / "options" / "spx-2019"


def cpu_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def best_time(work, repeats=5):
    """The least CPU time of several warm calls, in seconds, and what the work returned."""
    result = work()
    return min(cpu_time(work) for _ in range(repeats)), result


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def times(ratio):
    return f"{ratio:,.{0 if ratio >= 20 else 1 if ratio >= 1 else 2}f}×"


@dataclass(frozen=True)
class Comparison:
    """Our seconds and a peer's in each of several rounds, for answers that have been checked."""

    work: str
    peer: str
    agreement: str
    seconds: np.ndarray  # [round, ours or theirs]

    def cells(self):
        ours, theirs = np.median(self.seconds, axis=0)
        ratios = self.seconds[:, 1] / self.seconds[:, 0]
        spread = f"{times(ratios.min())[:-1]} to {times(ratios.max())[:-1]}"
        return duration(ours), self.peer, duration(theirs), times(np.median(ratios)), spread

    def __str__(self):
        ours, peer, theirs, ratio, spread = self.cells()
        return f"{self.work}: {ours}; {peer} {theirs}; {ratio} ({spread}); {self.agreement}"


def race(ours, theirs, *, rounds=5, budget=0.15):
    """[round, side]: each side's best CPU time, from as many calls as fit in `budget` seconds.

    The sides take turns, so that a slow spell of the machine falls on both. Call each first.
    """

    def best(work):
        readings = [cpu_time(work)]
        while sum(readings) < budget:
            readings.append(cpu_time(work))
        return min(readings)

    return np.array([(best(ours), best(theirs)) for _ in range(rounds)])


@contextlib.contextmanager
def one_core():
    """One thread in each numerical library, and one core where the system lets us choose."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if hasattr(os, "sched_setaffinity"):
            cores = os.sched_getaffinity(0)
            stack.callback(os.sched_setaffinity, 0, cores)
            os.sched_setaffinity(0, {max(cores)})
        yield


def peak_memory(command):
    """Run a command: its output, and the peak resident MB of it and of its largest child."""
    peaks = {}
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                for each in [process, *process.children(recursive=True)]:
                    peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss / 1e6)
            time.sleep(0.03)
        output.seek(0)
        text = output.read()
    if process.returncode:
        raise RuntimeError(f"{command[:4]} failed:\n{text}")
    return text, peaks.pop(process.pid), max(peaks.values(), default=0)

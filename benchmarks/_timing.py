"""Timing that is fair on a shared machine."""

import time


def best_time(work, repeats=5):
    """The least CPU time of several warm calls, in seconds, and what the work returned."""
    result, times = work(), []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times), result

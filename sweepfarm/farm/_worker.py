"""Running one task: in a Dask worker, or in the driver's own process."""

from __future__ import annotations

import contextlib
import functools
import os
import pickle
import socket
import sys
from typing import Any

import threadpoolctl

from sweepfarm._errors import InputError, RunStoppedError
from sweepfarm.farm._claim import is_current_run
from sweepfarm.farm._evaluate import Evaluation
from sweepfarm.farm._outputs import DONE, OutputError
from sweepfarm.farm._time_limit import Stopwatch
from sweepfarm.farm._work import PackedWork, Receipt, Task, Work, environment

_REMEMBERED_WORKS = 4
_works: dict[str, Work] = {}


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def overrun_topic(run: str) -> str:
    return f"sweepfarm-overran-{run}"


def _check_environment(driver: dict[str, str]) -> None:
    """The same sweepfarm, and the same major and minor versions of what it computes with."""

    def series(name: str, version: str) -> Any:
        return version if name == "sweepfarm" else version.split(".")[:2]

    differences = [
        f"{name} {version} against the driver's {driver.get(name)}"
        for name, version in environment().items()
        if series(name, version) != series(name, driver.get(name, ""))
    ]
    if differences:
        raise RunStoppedError(
            f"a worker on {socket.gethostname()} runs {'; '.join(differences)}. "
            "Install the same versions everywhere, and restart the workers."
        )


def _unpack(work: Work | PackedWork) -> Work | None:
    if isinstance(work, Work):
        return work
    if (known := _works.get(work.key)) is not None or work.data is None:
        return known
    _check_environment(work.environment)
    try:
        unpacked: Work = pickle.loads(work.data)
    except ImportError as error:
        raise RunStoppedError(
            f"a worker on {socket.gethostname()} cannot load the study ({error}). "
            "Install that package on every worker."
        ) from None
    for old in list(_works)[:-_REMEMBERED_WORKS]:
        _works.pop(old, None)
    _works[work.key] = unpacked
    return unpacked


@functools.lru_cache(maxsize=1)
def _thread_pools(imported_modules: int) -> Any:
    """Looked up again only after an import, which may have loaded another BLAS."""
    return threadpoolctl.ThreadpoolController()


def _time_limit(stopwatch: Stopwatch | None, task: Task) -> Any:
    if stopwatch is None:
        return contextlib.nullcontext()
    if task.driver == this_process():
        return stopwatch.raising()
    from distributed import get_worker

    worker = get_worker()
    return stopwatch.exiting(
        lambda cell: worker.log_event(overrun_topic(task.run), (task.tiles.stage, cell))
    )


def run_task(task: Task) -> Receipt:
    work = _unpack(task.work)
    if work is None:
        return Receipt(missing="work")
    store = task.tiles.store
    if task.inputs and not task.carries_inputs and not is_current_run(store, task.run):
        return Receipt(missing="store")
    inputs = {name: each.loaded() for name, each in task.inputs.items()}
    stopwatch = Stopwatch(work.timeout) if work.timeout else None
    # A BLAS sum's last bits depend on its thread count, which must not depend on where a cell runs.
    with _thread_pools(len(sys.modules)).limit(limits=1), _time_limit(stopwatch, task):
        receipt = Evaluation(work, task, inputs, stopwatch).run()
    # The run's token proves that this is the driver's store, and that the driver still owns it.
    if task.tile is not None and _fits(task, receipt) and is_current_run(store, task.run):
        with contextlib.suppress(OSError, InputError):  # The driver tries next, and reports.
            task.tiles.write(task.tile, receipt.results)
            receipt.written = sum(len(results.cells) for results in receipt.results)
            receipt.results = []
    return receipt


def _fits(task: Task, receipt: Receipt) -> bool:
    """Only the driver adds or resizes arrays, and it must see every failure."""
    layout = task.tiles.layout
    try:
        return all(r.status == DONE and layout.admit(r) is layout for r in receipt.results)
    except OutputError:
        return False

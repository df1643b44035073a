"""Running one task: in a Dask worker, or in the driver's own process."""

import contextlib
import functools
import os
import pickle
import socket
import sys
import time

import threadpoolctl

from sweepfarm._core import RunStoppedError, rehearsals_at_hand
from sweepfarm.farm._cells.outputs import DONE, OutputError
from sweepfarm.farm._code.process_state import adopt_settings
from sweepfarm.farm._code.user_modules import ModuleSources, install_modules
from sweepfarm.farm._execution.leftovers import note_imports
from sweepfarm.farm._execution.randomness import evaluate_watching
from sweepfarm.farm._execution.time_limit import Stopwatch
from sweepfarm.farm._execution.work import Errand, PackedWork, Receipt, Task, Work
from sweepfarm.farm._ownership.claim import holds_store
from sweepfarm.farm._storage.store import Store

_REMEMBERED_WORKS = 4
_SLOW_LOOK = 5.0
_works: dict[str, tuple[ModuleSources, dict[str, int], Work]] = {}
_unreachable_until: dict[str, float] = {}


def forget_runs() -> None:
    _works.clear()
    _unreachable_until.clear()


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def overrun_topic(run: str) -> str:
    return f"sweepfarm-overran-{run}"


def _unpack(task: Task) -> Work | None:
    work = task.work
    if not isinstance(work, PackedWork):
        return work
    is_worker = task.driver != this_process()

    def use(sources: ModuleSources, settings: dict[str, int]) -> None:
        if is_worker:
            install_modules(sources, task.run)
            adopt_settings(settings)  # For each task, since `decimal`'s end with it.

    if (known := _works.get(work.key)) is not None:
        use(*known[:2])
        return known[2]
    if work.data is None:
        return None
    sources, settings, pickled = pickle.loads(work.data)
    try:
        use(sources, settings)
        unpacked: Work = pickle.loads(pickled)
    except ImportError as error:
        raise RunStoppedError(
            f"a worker on {socket.gethostname()} cannot load the study ({error}). "
            "Install that package on every worker."
        ) from None
    for old in list(_works)[:-_REMEMBERED_WORKS]:
        _works.pop(old, None)
    _works[work.key] = sources, settings, unpacked
    return unpacked


def _sees_store(store: Store, run: str) -> bool:
    """The run's token proves that this is the driver's store, and that the driver still owns it."""
    started = time.monotonic()
    if started < _unreachable_until.get(store.address, 0.0):
        return False
    if holds_store(store, run):
        return True
    if (spent := time.monotonic() - started) > _SLOW_LOOK:  # Behind a firewall, each look hangs.
        _unreachable_until[store.address] = started + 100 * spent
    return False


@functools.lru_cache(maxsize=1)
def _thread_pools(imported_modules: int) -> threadpoolctl.ThreadpoolController:
    """Looked up again only after an import, which may have loaded another BLAS."""
    return threadpoolctl.ThreadpoolController()


def _time_limit(stopwatch: Stopwatch | None, task: Task) -> contextlib.AbstractContextManager[None]:
    if stopwatch is None:
        return contextlib.nullcontext()
    if task.driver == this_process():
        return stopwatch.raising()
    from distributed import get_worker

    worker = get_worker()
    return stopwatch.exiting(
        lambda cell: worker.log_event(overrun_topic(task.run), (task.tiles.stage, cell))
    )


def _run_errand(errand: Errand) -> Receipt:
    if errand.store is not None and not _sees_store(errand.store, errand.run):
        return Receipt(missing="store")
    note_imports()
    started = time.perf_counter()  # On Windows the monotonic clock ticks only every 16 ms.
    with _thread_pools(len(sys.modules)).limit(limits=1):
        answer = errand.call(errand.store)
    return Receipt(answer=answer, seconds=time.perf_counter() - started)


def run_task(task: Task | Errand) -> Receipt:
    with rehearsals_at_hand(task.rehearsals):
        return _run_errand(task) if isinstance(task, Errand) else _run_block(task)


def _run_block(task: Task) -> Receipt:
    work = _unpack(task)
    if work is None:
        return Receipt(missing="work")
    if task.inputs and not task.carries_inputs and not _sees_store(task.tiles.store, task.run):
        return Receipt(missing="store")
    inputs = {name: each.loaded() for name, each in task.inputs.items()}
    note_imports()
    unlike = work.outlook.differences if work.outlook and task.driver != this_process() else []
    stopwatch = Stopwatch(work.timeout) if work.timeout else None
    # A BLAS sum's last bits depend on its thread count, which must not depend on where a cell runs.
    with _thread_pools(len(sys.modules)).limit(limits=1), _time_limit(stopwatch, task):
        receipt = evaluate_watching(work, task, inputs, stopwatch)
    receipt.unlike = unlike
    if task.tile is not None and _fits(task, receipt) and _sees_store(task.tiles.store, task.run):
        with contextlib.suppress(Exception):  # The driver tries next, and reports.
            task.tiles.write(task.tile, receipt.results)
            receipt.written = sum(len(results.cells) for results in receipt.results)
            receipt.results = []
    return receipt


def _fits(task: Task, receipt: Receipt) -> bool:
    """Only the driver adds or resizes arrays, and it must see every failure."""
    layout = task.tiles.layout
    # Dask may run a task twice. A copy that wrote part of a tile could undo the rest.
    if len(receipt.unreached):
        return False
    try:
        return all(r.status == DONE and layout.admit(r) is layout for r in receipt.results)
    except OutputError:
        return False

"""A dry run: what a job would compute, its size, and roughly how long it would take."""

from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from sweepfarm.farm._cells.outputs import DONE, FAILED, MESSAGE, PENDING
from sweepfarm.farm._execution.dispatch import Session
from sweepfarm.farm._execution.executors import InProcess
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._ownership.claim import scratch_claim
from sweepfarm.farm._planning.plan import CheckedJob, Plan
from sweepfarm.farm._planning.reconcile import Consent, Revision, apply, compare
from sweepfarm.farm._reading.reader import scratch_reader
from sweepfarm.farm._run import StageRun, show_notes
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.links import StageLink
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._vouching.objections import Objecting
from sweepfarm.farm._vouching.resume import Vouching

_TRIALS = 3
_ENOUGH_SECONDS = 20.0
_BATCH_TRIAL = 256
_QUICK = 1e-3  # Below this, the cost of a block would swamp the cost of one cell.


@dataclass(frozen=True)
class StageEstimate:
    """`size` is in bytes before compression, and `seconds` on one core. Either may be unknown."""

    cells: int
    to_compute: int
    size: int | None
    seconds: float | None
    failure: str | None


def _to_compute(revisions: list[Revision], consent: Consent) -> dict[str, int]:
    counts: dict[str, int] = {}
    stale: dict[str, np.ndarray] = {}
    stages = {each.plan.name: each.kept for each in revisions if each.kept is not None}
    for revision in revisions:
        todo = revision.wanted()
        if (old := revision.kept) is not None:
            status = old.tiles.status()
            redo = revision.stale | (consent.retry_failed & (status == FAILED))
            for parameter, name in old.upstream.items():
                redo = redo | StageLink(old, parameter, stages[name]).project(stale[name])
            stale[old.name] = redo
            stored: tuple[slice | EllipsisType, ...] = (*map(slice, old.layout.shape), ...)
            todo[stored] &= redo | (status == PENDING)
        counts[revision.plan.name] = int(np.count_nonzero(todo))
    return counts


def _seconds_per_cell(run: StageRun) -> float | None:
    """The first call pays for imports and compilation, so it counts only if it is alone."""
    flat = run.wanted.reshape(-1)
    starts = np.linspace(0, flat.size - 1, _TRIALS).astype(int)
    picks = dict.fromkeys(int(start + flat[start:].argmax()) for start in starts)
    costs: list[float] = []
    for cell in picks:
        if flat[cell] and sum(costs[1:]) < _ENOUGH_SECONDS:
            todo = np.zeros_like(run.wanted)
            todo.reshape(-1)[cell] = True
            costs += run.compute(todo)
    cost = float(np.mean(costs[1:] or costs)) if costs else None
    if cost is not None and cost < _QUICK and (run.stage.tiles.status() == DONE).any():
        todo = np.zeros_like(run.wanted)
        todo.reshape(-1)[:_BATCH_TRIAL] = flat[:_BATCH_TRIAL]
        cost = min([cost, *run.compute(todo)])
    return cost


def _estimate(run: StageRun, cells: int, to_compute: int) -> StageEstimate:
    cost, stage = _seconds_per_cell(run), run.stage
    status = stage.tiles.status()
    worked = bool((status == DONE).any())
    failed = np.argwhere(status == FAILED)[:1]
    index = [slice(at, at + 1) for at in failed.reshape(-1)]
    return StageEstimate(
        cells,
        to_compute,
        cells * stage.layout.bytes_per_cell if worked else None,
        to_compute * cost if cost is not None and worked else None,
        stage.tiles.read(MESSAGE, index).item() if len(failed) else None,
    )


def dry_run(
    checked: CheckedJob, where: Where, listener: Listener, consent: Consent
) -> dict[str, StageEstimate]:
    """Time a few cells of each stage in a scratch store. The real store is only read."""
    (real := Store(where)).exists()
    with scratch_reader(real, listener) as reader:
        return _estimates(checked.read(reader), real, listener, consent)


def _estimates(
    plan: Plan, real: Store, listener: Listener, consent: Consent
) -> dict[str, StageEstimate]:
    show_notes(plan, listener)
    stored = load_stages(real) if real.exists() else {}
    vouching = Vouching(plan, real, stored, consent)
    counts = _to_compute(vouching.by_fingerprint(), consent)
    for name in vouching.lacking_evidence():
        listener.note(f"A run would first compute a few stored cells of {name} again, to compare.")
    stages: dict[str, Stage] = {}
    with scratch_claim() as claim:
        apply(compare(plan, claim.store, stages, consent), claim.store, stages)
        session = Session(Objecting(InProcess()), claim, Listener())
        return {
            name: _estimate(
                StageRun(session, each, stages, vouching.present[name]), each.cells, counts[name]
            )
            for name, each in plan.stages.items()
        }

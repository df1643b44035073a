"""Evidence that a study is unchanged: a few stored cells, computed again in a scratch store."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Mask, Positions, along, ravel, unravel
from sweepfarm.farm._cells.outputs import DONE, MESSAGE, RESERVED, STATUS
from sweepfarm.farm._code.basis import Assessment, Present
from sweepfarm.farm._code.caches import refresh
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._code.fixed_values import decode
from sweepfarm.farm._execution.dispatch import Dispatcher, Session
from sweepfarm.farm._execution.executors import Executor, InProcess
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._execution.work import Work
from sweepfarm.farm._ownership.claim import scratch_claim
from sweepfarm.farm._planning.growth import with_objects_of
from sweepfarm.farm._planning.plan import StagePlan
from sweepfarm.farm._rerun import compare_cells, scratch_copy
from sweepfarm.farm._storage.left_out import read_left_out
from sweepfarm.farm._storage.links import links_of
from sweepfarm.farm._storage.stage import Stage

# The most cells and seconds: as a rule, after an upgrade, and when a change is suspected.
_USUAL, _UPGRADED, _THOROUGH = (8, 5.0), (32, 5.0), (20_000, 10.0)
_LONGEST_COVERED = 24  # Each value of a text axis may take a branch of its own.
_SECOND_CELL = 60.0  # Seconds. One cell may be a corner in which nothing matters.
_ROUNDING = 1e-12  # The last bits may depend on the CPU, a batch's size or a set's order.
_WITNESSED = 1e-3  # Another version's search may end a little way off.
_GONE = "FileNotFoundError"

Marks = list[tuple[list[int], dict[str, str]]]


@dataclass
class Evidence:
    """Of the `stored` cells, `cells` were compared, apart from their `unsteady` outputs.

    An `obstacle` says why nothing could be learnt. `marks` are the digests of what they gave.
    """

    stored: int
    cells: int = 0
    mismatch: str = ""
    obstacle: str = ""
    unsteady: list[str] = field(default_factory=list)
    marks: Marks = field(default_factory=list)

    @property
    def is_void(self) -> bool:
        return bool(self.obstacle)

    @property
    def is_complete(self) -> bool:
        return self.cells >= self.stored and not self.obstacle


def _spread(done: Mask, count: int, most: int) -> Positions:
    """Up to `most` done cells. The first `count` take in both ends, and all along each axis."""
    flat, chance = done.reshape(-1), np.random.default_rng(0)
    columns = []
    for dimension, size in enumerate(done.shape):
        others = tuple(set(range(done.ndim)) - {dimension})
        used = np.flatnonzero(done.any(axis=others)) if size > 1 else np.zeros(1, np.intp)
        along_it = used[np.linspace(0, len(used) - 1, count).round().astype(int)]
        columns.append(np.r_[along_it[-1], along_it[0], chance.permutation(along_it[1:-1])])
    starts = ravel(columns, done.shape, count)
    chosen = dict.fromkeys(int(start + flat[start:].argmax()) for start in starts)
    chosen = {cell: None for cell in chosen if flat[cell]}
    if len(chosen) < most:
        if (stored := int(np.count_nonzero(flat))) < max(4 * most, flat.size // 64):
            more = chance.choice(np.flatnonzero(flat), min(stored, 2 * most), replace=False)
        else:
            more = chance.integers(flat.size, size=2 * most * (flat.size // stored))
        chosen |= dict.fromkeys(more[flat[more]].tolist())
    return np.array(list(chosen)[:most], dtype=np.intp)


def _mask(stage: Stage, cells: Positions) -> Mask:
    mask = np.zeros(stage.layout.shape, dtype=bool)
    mask.reshape(-1)[cells] = True
    return mask


def _index(stage: Stage, cell: int) -> list[int]:
    return [int(at[0]) for at in unravel(np.array([cell]), stage.layout.shape)]


def _read(stage: Stage, name: str, cell: int) -> np.ndarray:
    return stage.tiles.read(name, [slice(at, at + 1) for at in _index(stage, cell)])


def _digests(stage: Stage, cell: int) -> dict[str, str]:
    """Of each output, without the padding that other cells make necessary."""
    found = {}
    for name in (STATUS, *(each for each in stage.layout.variables if each not in RESERVED)):
        values = np.atleast_1d(_read(stage, name, cell))
        present = values != "" if values.dtype.hasobject else ~pd.isna(values)
        if present.any():
            found[name] = digest(repr((np.argwhere(present).tolist(), values[present].tolist())))
    return found


class _Trial:
    def __init__(
        self,
        executor: Executor,
        old: Stage,
        stages: Mapping[str, Stage],
        work: Work,
        witnesses: tuple[str, ...],
    ) -> None:
        self._executor, self._old, self._work, self._witnesses = executor, old, work, witnesses
        self._links = links_of(old, stages)

    @contextlib.contextmanager
    def _scratch(self, like: Stage) -> Iterator[tuple[Session, Stage]]:
        with scratch_claim() as claim:
            yield Session(self._executor, claim, Listener()), scratch_copy(like, claim.store)

    def _compute(self, session: Session, new: Stage, cells: Positions) -> float:
        """Returns the seconds that a cell takes, or that the quickest did."""
        started = time.perf_counter()
        todo = _mask(new, cells)
        dispatcher = Dispatcher(session, new, self._work, self._links, todo, probe=False)
        dispatcher.run()
        return min(dispatcher.costs, default=time.perf_counter() - started)

    def run(
        self, found: Evidence, order: Positions, seconds: float, accepted: Marks | None
    ) -> None:
        """Compute the cells of `order` in growing rounds, while the time allows.

        With nothing `accepted`, they are only marked.
        """
        with self._scratch(self._old) as (session, new):
            size, deadline, lost = 1, None, 0
            while len(cells := order[found.cells + lost :][:size]):
                cost = self._compute(session, new, cells)
                deadline = deadline or time.perf_counter() + seconds - min(cost, seconds / 2)
                kept = self._with_their_files(new, cells)
                lost += len(cells) - len(kept)
                found.cells += len(kept)
                if accepted is None:
                    found.marks += [(_index(new, cell), _digests(new, cell)) for cell in kept]
                elif len(kept):
                    self._judge(found, new, kept, accepted)
                slots = max(self._executor.slots(), 1)
                room = int((deadline - time.perf_counter()) / max(cost, 1e-6)) * slots
                size = max(min(16 * size, room), int(found.cells < 2 and cost < _SECOND_CELL))
                if found.mismatch or found.obstacle:
                    return
        if not found.cells:
            found.obstacle = "files that its stored cells read are gone"

    def _with_their_files(self, new: Stage, cells: Positions) -> Positions:
        """Data that has been archived since says nothing about the study."""
        failed = cells[new.tiles.status().reshape(-1)[cells] != DONE][: _USUAL[0] * 32]
        gone = [cell for cell in failed if _read(new, MESSAGE, cell).item().startswith(_GONE)]
        return cells[~np.isin(cells, gone)]

    def _unaccepted(self, new: Stage, cells: Positions, accepted: Marks) -> set[str]:
        """The outputs that are neither as stored, nor as the accepted code gave them."""
        marks, found = {tuple(index): each for index, each in accepted}, set()
        for cell in cells:
            now, stored = _digests(new, cell), _digests(self._old, cell)
            marked = marks.get(tuple(_index(new, cell)), stored)
            found |= {k for k in now | stored if now.get(k) not in (stored.get(k), marked.get(k))}
        return found

    def _judge(self, found: Evidence, new: Stage, cells: Positions, accepted: Marks) -> None:
        tolerance = _WITNESSED if self._witnesses else _ROUNDING
        outcome = compare_cells(self._old, new, _mask(new, cells), tolerance)
        differing = outcome.differences.keys() - set(found.unsteady)
        if self._witnesses:
            differing &= {STATUS, *self._witnesses}
        if differing and accepted:
            differing &= self._unaccepted(new, cells, accepted)
        if not differing:
            return
        # A timing differs from the stored one, but also from itself.
        with self._scratch(new) as (session, again):
            self._compute(session, again, some := cells[: _USUAL[0]])
            unsteady = compare_cells(new, again, _mask(new, some), _ROUNDING).differences
        found.unsteady = sorted({*found.unsteady, *unsteady})
        if differing := differing - unsteady.keys():
            gaps = [
                "whether they fail" if name == STATUS else f"{name}, by up to {gap:.3g}"
                for name, gap in outcome.differences.items()
                if name in differing and (name == STATUS or STATUS not in differing)
            ]
            where = f" (as at {outcome.examples[0]})" if any(outcome.examples) else ""
            found.mismatch = f"stored cells, computed again, differ in {'; '.join(gaps)}{where}"
        elif new.layout.variables.keys() - set(RESERVED) <= set(found.unsteady):
            found.obstacle = "a cell gives another result each time that it is computed"


def _with_objects(plan: StagePlan, stages: Mapping[str, Stage]) -> dict[str, Stage]:
    """A stored stage and those that it reads, with the job's objects behind their labels."""
    found = {}
    for each in (plan, *plan.upstream):
        if stage := stages.get(each.name):
            axes = {k: with_objects_of(v, each.axes.get(k, v)) for k, v in stage.axes.items()}
            found[each.name] = replace(stage, axes=axes)
    return found


def _computable(stage: Stage) -> Mask:
    """A cell that is left out may have lost its input, and a store holds no objects."""
    found = ~read_left_out(stage)
    for dimension, axis in enumerate(stage.axes.values()):
        for name in axis.marks:
            found = found & along(~axis.labels(name).absent(), dimension, len(stage.axes))
    return found


def gather_evidence(
    executor: Executor,
    plan: StagePlan,
    stages: Mapping[str, Stage],
    present: Present,
    assessed: Assessment | None,
) -> Evidence:
    """Compute stored cells where the run's own would be computed. The store is only read.

    With nothing `assessed`, the user has accepted the code, and the cells are only marked.
    """
    stages = {**stages, **_with_objects(plan, stages)}
    old = stages[plan.name]
    done = np.asarray(old.tiles.status() == DONE)
    found = Evidence(int(np.count_nonzero(done)))
    done &= _computable(old)
    if not done.any():
        found.obstacle = "the job lists none of the stored cells" if found.stored else ""
        return found
    try:
        fixed = {
            name: plan.spec.fixed[name] if name in plan.spec.fixed else decode(value, old.store.get)
            for name, value in old.recipe["fixed"].items()
        }
    except InputError:
        found.obstacle = "the job no longer has a fixed value of the stored cells"
        return found
    work = Work.of(old, plan.study, fixed, plan.modules)
    if executor.is_remote:
        try:
            work.packed("")
        except InputError:  # Then the stored cells were computed in the driver too.
            executor = InProcess()
            refresh(present, runs_here=True)
    most, seconds = _USUAL
    if assessed and (assessed.is_doubted or assessed.upgraded):
        most, seconds = _THOROUGH if assessed.is_doubted else _UPGRADED
    texts = [len(a) for a in old.axes.values() if a.kind == "strings"]
    count = min(max([_USUAL[0], *texts]), _LONGEST_COVERED)
    order = _spread(done, count, max(most, count))
    accepted: Marks = old.recipe["basis"]["accepted"] if "basis" in old.recipe else []
    accepted = [each for each in accepted if len(each[0]) == done.ndim]  # An axis may be new.
    if assessed and accepted:  # No other cell is known to be of the accepted code.
        marked = [np.ravel_multi_index(at, done.shape) if at else 0 for at, _ in accepted]
        order = np.array([cell for cell in marked if done.reshape(-1)[cell]] or order, np.intp)
    trial = _Trial(executor, old, stages, work, assessed.witnesses if assessed else ())
    trial.run(found, order, seconds, accepted if assessed else None)
    return found

"""A recompute discards no done cell that it does not replace.

A cell goes if its study or its data has changed, or if a cell that it read is computed again. One
on a date that the job lacks is replaced from the store's own inputs. For any other that the job
lacks, the run is refused. A run that only adds to a store is not: it warns of what that outdates.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.farm._cells.axes import DATE, REPLICATE, Array, Mask, along, show_some
from sweepfarm.farm._cells.outputs import DONE, FAILED, PENDING
from sweepfarm.farm._planning.revision import Revision, onto
from sweepfarm.farm._storage.links import StageLink
from sweepfarm.farm._storage.rewrite import left_out_cells
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.store import Store


def unlisted_dates(old: Stage, revision: Revision) -> Mask:
    """Along the stored dates, or a scalar False."""
    axes = old.axes, revision.plan.axes
    if not all(DATE in each and each[DATE].kind == "dates" for each in axes):
        return np.asarray(False)
    return ~revision.plan.axes[DATE].holds(old.axes[DATE].values)


def _labels_used(mask: Mask, old: Stage) -> dict[str, Array]:
    return {
        name: axis.values[mask.any(tuple(set(range(mask.ndim)) - {dimension}))]
        for dimension, (name, axis) in enumerate(old.axes.items())
    }


def _owe(revision: Revision, old: Stage, going: Mask) -> None:
    """A gather that has gained labels would find them pending on the dates that are not listed."""
    has_gained = any(view.stale.ndim == 0 and view.stale for view in revision.views.values())
    if has_gained or not (dates := unlisted_dates(old, revision)).any():
        return
    dimension = list(old.axes).index(DATE)
    revision.owed = going & along(dates, dimension, going.ndim) & ~left_out_cells(old)
    used = _labels_used(revision.owed, old)[DATE]
    note = (
        f"Stage {old.name} also computes date {show_some(used)} again, from the store's own inputs."
    )
    if len(used) and note not in revision.plan.findings:
        revision.plan.findings.append(note)


def _count_lost(revision: Revision, old: Stage, going: Mask) -> int:
    """Where an axis is dropped, one new cell replaces only one of the old."""
    dropped = tuple(at for at, name in enumerate(old.axes) if name not in revision.axes)
    replaced = going.any(dropped, keepdims=True) & onto(revision.wanted(), revision.axes, old.axes)
    return int(np.count_nonzero(going) - np.count_nonzero(replaced))


def _why_lost(revision: Revision | None, old: Stage, going: Mask) -> str:
    if revision is None:
        return "the job does not have this stage"
    reasons = []
    for name, used in _labels_used(going, old).items():
        if name not in revision.plan.axes:
            reasons += [f"the axis {name}"] * (len(used) > 1)
        elif name != DATE or not revision.owed.any():
            lacking = used[~revision.plan.axes[name].holds(used)]
            reasons += [f"{name} {show_some(lacking)}"] if len(lacking) else []
    return f"the job lacks {'; '.join(reasons)}" if reasons else "the job leaves them out"


@dataclass(eq=False)
class _Outlook:
    """What a run does to a stored stage's cells, as far as those that read them are concerned.

    It computes those that are `altered`. It leaves out those that are `hidden`, and of the finished
    ones it hides, or shows again, those that are `turned`.
    """

    stage: Stage
    status: Array
    altered: Mask = field(default_factory=lambda: np.asarray(False))
    hidden: Mask = field(default_factory=lambda: np.asarray(False))
    turned: Mask = field(default_factory=lambda: np.asarray(False))

    @property
    def finished(self) -> Mask:
        return np.asarray((self.status == DONE) | (self.status == FAILED))

    def outdated_in(self, reader: Stage, parameter: str) -> Mask:
        if reader.layout.tile is None or not (self.altered.any() or self.turned.any()):
            return np.asarray(False)
        link = StageLink(reader, parameter, self.stage)
        outdated = link.project(np.broadcast_to(self.altered, self.status.shape))
        if link.gathered and self.turned.any():
            return outdated | (link.project(self.turned) & link.project(~self.hidden))
        return outdated

    def foresee(
        self, revision: Revision, earlier: Mapping[str, _Outlook], *, retry_failed: bool
    ) -> None:
        """Add what the job's own cells bring."""
        old, status = self.stage, self.status
        listed, before = onto(revision.listed(), revision.axes, old.axes), left_out_cells(old)
        self.hidden = np.where(listed, revision.plan.left_out_of(old.axes), before)
        self.turned = (self.hidden != before) & self.finished
        todo = listed & ~self.hidden & (~self.finished | (retry_failed & (status == FAILED)))
        # A run to a precision leaves the replicates that it does not need pending.
        if (goal := revision.recipe["precision"]) and goal == old.recipe["precision"]:
            has_begun = self.finished.any(list(old.axes).index(REPLICATE), keepdims=True)
            todo = todo & (old.wanted() | self.finished | ~has_begun)
        for parameter, name in old.upstream.items() if todo.any() else ():
            present = (earlier[name].status != PENDING) | earlier[name].altered
            todo = todo & StageLink(old, parameter, earlier[name].stage).project(present)
        self.altered = np.asarray(self.altered | todo)


def prevent_losses(
    store: Store,
    revisions: Mapping[str, Revision],
    stages: Mapping[str, Stage],
    statuses: Mapping[str, Array],
    removed: Collection[str],
    *,
    recompute: bool,
    retry_failed: bool,
) -> None:
    """Fill in what each revision owes, or refuse.

    `stages` come after those that they read. All the cells of those that are `removed` go.
    """
    outlooks: dict[str, _Outlook] = {}
    lost: dict[str, tuple[int, str]] = {}
    read = {name for each in stages.values() for name in each.upstream.values()}
    for name, old in stages.items():
        revision = revisions.get(name)
        outlook = outlooks[name] = _Outlook(old, statuses[name].reshape(old.layout.shape))
        going = np.asarray(name in removed) | (revision.stale if revision else False)
        for parameter, upstream in old.upstream.items() if name not in removed else ():
            going = going | outlooks[upstream].outdated_in(old, parameter)
        if going.any() or old.owed:
            unpaid = old.owing() & (outlook.status == PENDING)
            outlook.altered = np.asarray((going & outlook.finished) | unpaid)
            if revision and revision.base:
                _owe(revision, old, outlook.altered)
            going = np.asarray(going & ((outlook.status == DONE) | (unpaid & (name in removed))))
            if count := _count_lost(revision, old, going) if revision else int(going.sum()):
                lost[name] = count, _why_lost(revision, old, going)
        if revision and revision.kept and name in read:
            outlook.foresee(revision, outlooks, retry_failed=retry_failed)
    if lost and (recompute or not lost.keys().isdisjoint(removed)):
        raise _refusal(store, lost)
    for name, (count, why) in lost.items():
        warnings.warn(
            f"this run adds to what {count:,} finished cell{'s' * (count > 1)} of stage {name} "
            f"read, and {why}. So as not to be out of date, they are pending until a job has them.",
            SweepfarmWarning,
            stacklevel=2,
        )


def _refusal(store: Store, lost: Mapping[str, tuple[int, str]]) -> InputError:
    total = sum(count for count, _ in lost.values())
    lines = [
        f"this run would delete {total:,} finished cell{'s' * (total > 1)} of {store.address} "
        "without replacing them:",
        *(f"  {count:,} of stage {name}: {why}" for name, (count, why) in lost.items()),
        "Nothing was changed. Add them to the job, or use another store. To give up a stage, and "
        f"those that read it: sweepfarm discard {store.address} --stage {next(iter(lost))}",
    ]
    return InputError("\n".join(lines))

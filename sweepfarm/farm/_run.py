"""Running a job into a store, stage by stage, and loading the cells that it asked for."""

from __future__ import annotations

import contextlib
import datetime as dt
import platform
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm._core import InputError, RunStoppedError, SweepfarmWarning
from sweepfarm.farm._cells.axes import Mask
from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._cells.outputs import DONE, FAILED, PENDING, failures
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._code.basis import Present
from sweepfarm.farm._code.fixed_values import encode, readable
from sweepfarm.farm._code.outlook import Outlook
from sweepfarm.farm._code.worker_check import environment
from sweepfarm.farm._execution.dispatch import Dispatcher, Session, StoppedEarlyError
from sweepfarm.farm._execution.executors import Executor
from sweepfarm.farm._execution.precision import replicate_rounds
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._execution.randomness import watched
from sweepfarm.farm._execution.rehearsing import Rehearsing
from sweepfarm.farm._execution.work import Work
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._planning.held import pinned_axes
from sweepfarm.farm._planning.plan import CheckedJob, Plan, StagePlan
from sweepfarm.farm._planning.reconcile import Consent, apply
from sweepfarm.farm._reading.reader import Reader
from sweepfarm.farm._status import Status, read_status
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.left_out import mark_left_out, without_left_out
from sweepfarm.farm._storage.links import StageLink, links_of, reset_dependants
from sweepfarm.farm._storage.records import JobRecord
from sweepfarm.farm._storage.results import as_tree, stage_dataset
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.writer import Writer
from sweepfarm.farm._study import Study
from sweepfarm.farm._vouching.objections import Objecting, object_to_copies
from sweepfarm.farm._vouching.resume import Vouching

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_LIST = 1_000  # Longer axes are in the stage's own record.
_LARGEST_LOADED = 2**28
_WORTH_KEEPING = 60.0  # Seconds of reading.


def run_job(
    checked: CheckedJob,
    where: Where,
    placement: Placement,
    listener: Listener,
    consent: Consent,
    fail_fast: bool = False,
    submission: str | None = None,
) -> Status:
    """Compute whatever the store lacks, and count the job's cells. A stop keeps what is done."""
    Store(where).exists()  # Refuse a foreign folder before reading any data.
    with placement.open(listener.note) as (started, prepare):
        executor: Executor = Rehearsing(started, checked.rehearsals)
        if checked.job.data:
            prepare()  # Workers start while the data is read.
        if not checked.sources:
            show_notes(checked.plan, listener)
        try:
            with claimed(where, submission) as claim:
                store, reader = claim.store, Reader(Session(executor, claim, listener))
                with claim.on_trial():
                    plan = read_plan(checked, reader, listener)
                    stages = load_stages(store)
                    vouching = Vouching(plan, store, stages, consent)
                    revisions = vouching.in_full(executor, listener)
                for text in (text for each in plan.stages.values() for text in each.findings):
                    listener.note(text)
                claim.begin()
                reader.take()
                _record_job(plan, store, consent, vouching.ways, listener)
                apply(revisions, store, stages)
                del revisions
                session = Session(Objecting(executor), claim, listener, fail_fast)
                with vouching.noting_effects(runs_here=not executor.is_remote):
                    for name, each in plan.stages.items():
                        stage_run = StageRun(session, each, stages, vouching.present[name])
                        stage_run.run(retry_failed=consent.retry_failed)
        except OSError as error:
            raise RunStoppedError(
                f"could not write to {Store(where).address}: {error.strerror or error}."
            ) from error
    return read_status(where, asked_only=True)


@contextlib.contextmanager
def claimed(where: Where, submission: str | None = None) -> Iterator[Claim]:
    """A store that was made for a job goes if that is refused, unless much was read into it."""
    is_new, started = not Store(where).exists(), time.monotonic()
    store, is_ours = Store.create(where), False
    try:
        with store.folder.os_errors(), Claim(store, submission) as claim:
            is_ours = True
            yield claim
    except InputError:
        is_cheap = time.monotonic() - started < _WORTH_KEEPING
        if is_new and is_ours and is_cheap and store.read("run") is None:
            store.remove_unused()
        raise


def read_plan(checked: CheckedJob, reader: Reader, listener: Listener) -> Plan:
    """That of a job with no sources is made, and its notes shown, before there is a store."""
    if checked.sources:
        show_notes(checked.read(reader), listener)
    return checked.plan


def run_and_load(
    checked: CheckedJob,
    store: Where | None,
    placement: Placement,
    listener: Listener,
    consent: Consent,
    fail_fast: bool,
) -> xr.DataTree:
    """The cells that the job asks for. With no `store`, they pass through a temporary one."""
    with contextlib.ExitStack() as stack:
        where = store or stack.enter_context(tempfile.TemporaryDirectory(prefix="sweepfarm-"))
        try:
            status = run_job(checked, where, placement, listener, consent, fail_fast)
        except StoppedEarlyError:
            if not checked.is_planned:
                raise
            status = read_status(where, asked_only=True)  # It has the reason.
        except KeyboardInterrupt as interrupt:
            if store:
                interrupt.add_note(f"Finished cells are in {where}; the same call resumes.")
            raise
        if status.doubts_in_words:
            listener.note(f"{status.doubts_in_words} See `doubts` and `doubt_messages`.")
        if trouble := "\n".join(filter(None, [_trouble(status), *checked.plan.unread_in_words()])):
            warnings.warn(trouble, SweepfarmWarning, stacklevel=3)
        return _asked_for(checked.plan, Store(where), may_be_lazy=bool(store))


def _trouble(status: Status) -> str:
    lines = [f"The run stopped: {status.reason}"] if status.reason else []
    for name, stage in status.stages.items():
        if stage.failures:
            first = stage.failures[0]
            where = f" (at {first.examples[0]})" if first.examples[0] else ""
            lines.append(
                f"{stage.failed:,} of {stage.cells:,} cells of stage {name} failed; "
                f"{first.count:,} with {first.message}{where}"
            )
        if stage.pending:
            lines.append(f"{stage.pending:,} cells of stage {name} are still pending.")
    return "\n".join(lines)


def _asked_for(plan: Plan, store: Store, *, may_be_lazy: bool) -> xr.DataTree:
    stages, datasets = load_stages(store), {}
    for name, asked in plan.stages.items():
        stage = stages[name]
        selection = {key: stage.axes[key].locate(axis.values) for key, axis in asked.axes.items()}
        lazy = may_be_lazy and asked.cells * stage.layout.bytes_per_cell > _LARGEST_LOADED
        dataset = without_left_out(stage_dataset(stage, selection, lazy=lazy), stage)
        datasets[name] = dataset.transpose(*asked.axes, ...).squeeze(pinned_axes(asked), drop=True)
    return as_tree(store, datasets)


def show_notes(plan: Plan, listener: Listener) -> None:
    """Tell the user what reading the data and planning the stages found."""
    for name, table in plan.tables.items():
        for text in table.notes:
            listener.note(f"{name}: {text}")
    for stage in plan.stages.values():
        for text in stage.notes:
            listener.note(text)


def _shortened(value: object) -> Json:
    if isinstance(value, Mapping):
        return {str(key): _shortened(item) for key, item in value.items()}
    if isinstance(value, range | np.ndarray | list) and len(value) > _LONGEST_LIST:
        return f"<{len(value):,} values>"
    if isinstance(value, range):
        return list(value)
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = list(value)
    plain: Json = readable(encode(value, {}))
    return plain


def _record_job(
    plan: Plan, store: Store, consent: Consent, vouched: Mapping[str, str], listener: Listener
) -> None:
    stages = {}
    for name, stage in plan.stages.items():
        free_form = {key: _shortened(getattr(stage.spec, key)) for key in ("fixed", "over")}
        keys = stage.spec.model_dump(
            by_alias=True, exclude_defaults=True, exclude={"study", *free_form}
        )
        stages[name] = {"study": stage.study.reference, **keys, **free_form}
    entries = {name: plan.job.data[name] for name in plan.tables}
    record: JobRecord = {
        "name": plan.job.name,
        "description": plan.job.description,
        "seed": plan.job.seed,
        "folder": str(plan.folder),
        "data": {
            name: _shortened(entry) if isinstance(entry, Mapping) else "<Python>"
            for name, entry in entries.items()
        },
        "stages": stages,
        "notes": {name: list(each.notes) for name, each in (plan.tables | plan.stages).items()},
        "details": {name: dict(table.details) for name, table in plan.tables.items()},
        "ledgers": store.record_names("pages") if plan.tables else [],
    }
    store.write("job", record)
    history = store.read("history") or []
    before = history[-1]["versions"] if history else {}
    if changed := [
        f"{name} {before[name]} to {version}"
        for name, version in environment().items()
        if before.get(name, version) != version
    ]:
        listener.note(f"Since this store's last run, versions went from {', '.join(changed)}.")
    entry = {
        "started": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"),
        "versions": environment(),
        "processor": platform.machine(),
        **asdict(consent),
        "vouched": dict(vouched),
    }
    store.write("history", [*history, entry])


class StageRun:
    """One stage of a run. Every stage that it reads has finished."""

    def __init__(
        self, session: Session, plan: StagePlan, stages: Mapping[str, Stage], present: Present
    ) -> None:
        self._present = present
        self._session, self._plan, self._stages = session, plan, stages
        self.stage = stages[plan.name]
        self.links = links_of(self.stage, stages)
        self._without_input: dict[str, Mask] = {}
        self.wanted = self.stage.wanted()
        for link in self.links.values():
            if isinstance(link, StageLink):
                # A run to a precision leaves the replicates that it does not need pending.
                self.wanted &= link.project(link.upstream.tiles.status() != PENDING)
                lacking = self._without_input.get(link.upstream.name, False)
                self._without_input[link.upstream.name] = lacking | ~link.has_input()

    @cached_property
    def _study(self) -> Study:
        """It is watched for draws that ignore `rng`, unless its code has already shown some."""
        study = self._plan.study
        return (
            study if object_to_copies(self._plan, self._present) else watched(study, self._present)
        )

    def run(self, *, retry_failed: bool) -> None:
        goal = self._plan.spec.precision
        note = self._session.listener.note
        retry = self.stage.tiles.status() == FAILED if retry_failed else np.asarray(False)
        for wanted in (
            replicate_rounds(self.stage, self.wanted, goal, note) if goal else [self.wanted]
        ):
            asked = self.stage.asked
            self.stage.want(wanted)
            if self.stage.asked != asked:
                self.stage.commit()
            self.compute(np.asarray(wanted & (retry | (self.stage.tiles.status() == PENDING))))
            retry = retry & ~wanted
        mark_left_out(self.stage)

    def compute(self, todo: Mask) -> list[float]:
        """Returns the seconds a cell of the first few blocks."""
        if not todo.any():
            return []
        stage, session = self.stage, self._session
        reset_dependants(stage.name, todo, self._stages)
        orphans = {}
        for name, mask in self._without_input.items():
            orphans[name] = np.asarray(todo & mask)
            todo = np.asarray(todo & ~mask)
        costs: list[float] = []
        if todo.any():
            probe = not (stage.tiles.status() == DONE).any()
            plan = self._plan
            work = Work.of(stage, self._study, plan.spec.fixed, plan.modules)
            if session.executor.is_remote:
                work = replace(work, outlook=Outlook.of(plan.fingerprint.findings))
            dispatcher = Dispatcher(session, stage, work, self.links, todo, probe=probe)
            dispatcher.run()
            costs = dispatcher.costs
        writer = Writer(stage)
        for name, mask in orphans.items():
            message = f"UpstreamFailed: its input from stage {name!r} failed; see that stage."
            for _, cells in stage.layout.tiles(mask):
                writer.add(failures(cells, message))
                writer.flush()
        return costs

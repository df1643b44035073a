"""Running a job for a caller in Python: results as a tree, and what went wrong as a warning."""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from typing import TYPE_CHECKING

from sweepfarm._core import SweepfarmWarning
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._execution.dispatch import StoppedEarlyError
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._planning.plan import CheckedJob, Plan
from sweepfarm.farm._planning.reconcile import Consent
from sweepfarm.farm._run import run_job
from sweepfarm.farm._status import Status, read_status
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.results import as_tree, stage_dataset
from sweepfarm.farm._storage.stage import load_stages
from sweepfarm.farm._storage.store import Store

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_LOADED = 2**28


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
            with contextlib.suppress(StoppedEarlyError):  # The status below reports it.
                run_job(checked, where, placement, listener, consent=consent, fail_fast=fail_fast)
        except KeyboardInterrupt as interrupt:
            if store:
                interrupt.add_note(f"Finished cells are in {where}; the same call resumes.")
            raise
        if trouble := _trouble(read_status(where, asked_only=True)):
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
        datasets[name] = stage_dataset(stage, selection, lazy=lazy).transpose(*asked.axes, ...)
    return as_tree(store, datasets)

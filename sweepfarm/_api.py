"""`sweep`, `run` and `rerun`: the farm, joined to the built-in studies and kinds of data."""

from __future__ import annotations

import contextlib
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from sweepfarm._core import SweepfarmWarning
from sweepfarm.farm import read_status
from sweepfarm.farm._internal import (
    CheckedJob,
    ClusterFile,
    Consent,
    Listener,
    Placement,
    Plan,
    Rerun,
    Status,
    StoppedEarlyError,
    Store,
    Where,
    as_tree,
    display,
    load_job,
    load_stages,
    rerun_store,
    run_job,
    stage_dataset,
)
from sweepfarm.studies._internal import find_job, library

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_LOADED = 2**28


def sweep(
    study: str | Callable[..., Any],
    over: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    replicates: int | None = None,
    seed: int = 0,
    store: Where | None = None,
    workers: int | None = None,
    client: Any = None,
    *,
    scheduler: str | None = None,
    cluster: ClusterFile | None = None,
    wait: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    common: Sequence[str] = (),
    precision: Mapping[str, Any] | None = None,
    timeout: float | None = None,
    stage: str = "sweep",
    recompute: bool = False,
    accept_code: bool = False,
    retry_failed: bool = False,
    fail_fast: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Map a study over axes, and return the cells asked for.

    study: a function, a built-in study's name, or "module:function".
    over: the values of each axis: a sequence, or a range or design as in a job file.
    fixed: parameters that every cell shares.
    replicates: adds the axis `replicate`, along which only the random numbers differ.
    inputs: dated data by parameter: a DataFrame with a `date` column, a Series on a DatetimeIndex,
        or {"from": data, "window": 5} with the keys of a job file's inputs.
    common: axes across which cells share their random numbers.
    precision: {"output": name, "standard_error": target, "max": cap}, in place of `replicates`.
    timeout: seconds after which a cell fails.
    stage: the group's name in the store. Random streams depend on it.

    The other arguments are those of `run`.
    """
    data, specs = {}, {}
    for name, given in (inputs or {}).items():
        spec = dict(given) if isinstance(given, Mapping) else {"from": given}
        source = spec.get("from")
        if isinstance(source, pd.DataFrame | pd.Series | Mapping):
            data[name], spec["from"] = source, name
        specs[name] = spec
    keys = {
        "study": study,
        "inputs": specs,
        "fixed": fixed or {},
        "over": over or {},
        "replicates": replicates,
        "precision": precision,
        "common": [common] if isinstance(common, str) else common,
        "timeout": timeout,
    }
    job = {"seed": seed, "data": data, "stages": {stage: keys}}
    consent = Consent(recompute, accept_code, retry_failed)
    placement = Placement(workers, client, scheduler, cluster, wait)
    return _run(job, None, store, placement, consent, fail_fast, progress)[stage].to_dataset()


def run(
    job: str | os.PathLike[str] | Mapping[str, Any],
    store: Where | None = None,
    workers: int | None = None,
    client: Any = None,
    *,
    scheduler: str | None = None,
    cluster: ClusterFile | None = None,
    wait: float | None = None,
    settings: Mapping[str, Any] | None = None,
    recompute: bool = False,
    accept_code: bool = False,
    retry_failed: bool = False,
    fail_fast: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Run a job, and return the cells it asks for, with one node for each stage.

    job: a job file, a shipped job's name, or a dictionary with a job file's keys, in which a
        study may be a function and data may be a DataFrame or a Series.
    store: a path or URL. Cells that it already holds are not computed again. Results above 256 MB
        are returned lazily. With none, results are only in memory.
    workers: processes in a LocalCluster, one a core by default; 0 runs in this process.
    client: a `distributed.Client` to use instead.
    scheduler: a running Dask scheduler's address instead, with TLS keys from Dask's settings.
    cluster: a cluster file, or a dictionary with its keys, to start workers from instead.
    wait: seconds to wait for the scheduler, and while the cluster has no workers.
    settings: values to replace, by dotted key, as with `--set`.
    recompute: replace stored cells whose seed, fixed values, data or code have changed.
    accept_code: keep stored cells although the study's code has changed.
    retry_failed: compute failed cells again.
    fail_fast: stop at the first failure.

    Failed cells are NaN, with `status` 2 and a `failure_message`; a `SweepfarmWarning` counts them.
    """
    job = job if isinstance(job, Mapping) else find_job(job)
    consent = Consent(recompute, accept_code, retry_failed)
    placement = Placement(workers, client, scheduler, cluster, wait)
    return _run(job, settings, store, placement, consent, fail_fast, progress)


def _run(
    job: Any,
    settings: Mapping[str, Any] | None,
    store: Where | None,
    placement: Placement,
    consent: Consent,
    fail_fast: bool,
    progress: bool,
) -> xr.DataTree:
    checked = CheckedJob(*load_job(job, settings), library())
    listener = display() if progress else Listener()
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


def rerun(
    store: Where,
    *,
    stage: str | None = None,
    where: Mapping[str, Any] | None = None,
    study: Callable[..., Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    cluster: ClusterFile | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> Rerun:
    """Recompute stored cells from the store alone, leaving it untouched, and compare them.

    where: a value, or a list of them, by axis. Stages without those axes are passed over.
    study, fixed: what a store cannot hold: a function from a script or notebook, and fixed
        values that are Python objects.

    The result has `matches`, and `stages[name].results` with the recomputed cells.
    """
    return rerun_store(
        store,
        library().studies,
        Placement(workers, client, scheduler, cluster, wait),
        display() if progress else Listener(),
        stage=stage,
        where=where or {},
        study=study,
        fixed=fixed,
    )

"""`sweep`, `run` and `rerun`: the farm, joined to the built-in studies and kinds of data."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from sweepfarm.farm import _internal as farm
from sweepfarm.studies._internal import find_job, library

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def sweep(
    study: str | Callable[..., object],
    over: Mapping[str, object] | Sequence[Mapping[str, object]] | pd.DataFrame | None = None,
    fixed: Mapping[str, object] | None = None,
    replicates: int | None = None,
    seed: int = 0,
    store: farm.Where | None = None,
    workers: int | None = None,
    client: Client | None = None,
    *,
    scheduler: str | None = None,
    cluster: farm.ClusterFile | None = None,
    wait: float | None = None,
    inputs: Mapping[str, object] | None = None,
    where: str | Callable[..., object] | None = None,
    common: Sequence[str] = (),
    precision: Mapping[str, object] | None = None,
    timeout: float | None = None,
    stage: str = "sweep",
    recompute: bool = False,
    accept_code: bool = False,
    retry_failed: bool = False,
    fail_fast: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Map a study over axes, and return the cells asked for.

    Parameters
    ----------
    study
        A function, a built-in study's name, or "module:function".
    over
        The values of each axis: a sequence of any objects, or a range or design as in a job file. A
        DataFrame or a list of dictionaries is the axis `case`, with a point for each row.
    fixed
        Parameters that every cell shares.
    replicates
        Adds the axis `replicate`, along which only the random numbers differ.
    seed
        With the stage's name and a cell's coordinates, it fixes that cell's random numbers.
    store, workers, client, scheduler, cluster, wait
        Where the results are kept and where the cells run, as in `run`.
    inputs
        Dated data by parameter: a DataFrame with a `date` column, a Series on a DatetimeIndex, or
        `{"from": data, "window": 5}` with the keys of a job file's inputs. With `"by": "ticker"`,
        that column is an axis, and each of its values sees only its own rows. Data in many files is
        a `sweepfarm.farm.Files`, which the workers read.
    where
        A function of axes and fixed values by name, or an expression such as "low < high". Cells
        for which it is false are left out, with `status` 3.
    common
        Axes across which cells share their random numbers.
    precision
        `{"output": name, "standard_error": target, "max": cap}`, in place of `replicates`.
    timeout
        Seconds after which a cell fails.
    stage
        The group's name in the store. Random streams depend on it.
    recompute, accept_code, retry_failed, fail_fast, progress
        As in `run`.

    Returns
    -------
    Dataset
        A variable for each output, and `status`, along the axes. Failed cells are NaN.

    Examples
    --------
    >>> import sweepfarm
    >>> def study(vol, days):
    ...     return {"variance": vol**2 * days / 252}
    >>> results = sweepfarm.sweep(
    ...     study, over={"vol": [0.1, 0.2]}, fixed={"days": 63}, workers=0, progress=False
    ... )
    >>> results.variance.values
    array([0.0025, 0.01  ])
    """
    data, specs = {}, {}
    for name, given in (inputs or {}).items():
        spec = dict(given) if isinstance(given, Mapping) else {"from": given}
        source = spec.get("from")
        if isinstance(source, pd.DataFrame | pd.Series | Mapping | farm.Source):
            data[name], spec["from"] = source, name
        specs[name] = spec
    keys = {
        "study": study,
        "inputs": specs,
        "fixed": fixed or {},
        "over": {} if over is None else over,
        "where": where,
        "replicates": replicates,
        "precision": precision,
        "common": [common] if isinstance(common, str) else common,
        "timeout": timeout,
    }
    job = {"seed": seed, "data": data, "stages": {stage: keys}}
    consent = farm.Consent(recompute, accept_code, retry_failed)
    placement = farm.Placement(workers, client, scheduler, cluster, wait, warm=True)
    checked, listener = farm.check_job(job, None, library()), farm.display(silent=not progress)
    tree = farm.run_and_load(checked, store, placement, listener, consent, fail_fast)
    return tree[stage].to_dataset()


def run(
    job: str | os.PathLike[str] | Mapping[str, object],
    store: farm.Where | None = None,
    workers: int | None = None,
    client: Client | None = None,
    *,
    scheduler: str | None = None,
    cluster: farm.ClusterFile | None = None,
    wait: float | None = None,
    settings: Mapping[str, object] | None = None,
    recompute: bool = False,
    accept_code: bool = False,
    retry_failed: bool = False,
    fail_fast: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Run a job, and return the cells it asks for, with one node for each stage.

    Parameters
    ----------
    job
        A job file, a shipped job's name, or a dictionary with a job file's keys, in which a study
        may be a function and data may be a DataFrame or a Series.
    store
        A path or URL. Cells that it already holds are not computed again. Results above 256 MB are
        returned lazily. With none, results are only in memory.
    workers
        Local processes, one a core by default, which wait five minutes for the next run; 0 runs in
        this process.
    client
        A `distributed.Client` to use instead.
    scheduler
        A running Dask scheduler's address instead, with TLS keys from Dask's settings.
    cluster
        A cluster file, or a dictionary with its keys, to start workers from instead.
    wait
        Seconds to wait for the scheduler, and while the cluster has no workers.
    settings
        Values to replace, by dotted key, as with `--set`.
    recompute
        Replace stored cells whose seed, fixed values, data or code have changed. It deletes none
        that it does not replace.
    accept_code
        Keep stored cells although the study's code has changed.
    retry_failed
        Compute failed cells again.
    fail_fast
        Stop at the first failure.
    progress
        Show the run's progress.

    Returns
    -------
    DataTree
        Failed cells are NaN, with `status` 2 and a `failure_message`; a `SweepfarmWarning` counts
        them.

    Examples
    --------
    >>> import sweepfarm
    >>> stage = {"study": lambda x: {"square": x * x}, "over": {"x": [1.0, 2.0, 3.0]}}
    >>> results = sweepfarm.run({"stages": {"squares": stage}}, workers=0, progress=False)
    >>> results["squares"].square.values
    array([1., 4., 9.])
    """
    job = job if isinstance(job, Mapping) else find_job(job)
    consent = farm.Consent(recompute, accept_code, retry_failed)
    placement = farm.Placement(workers, client, scheduler, cluster, wait, warm=True)
    checked, listener = farm.check_job(job, settings, library()), farm.display(silent=not progress)
    return farm.run_and_load(checked, store, placement, listener, consent, fail_fast)


def rerun(
    store: farm.Where,
    *,
    stage: str | None = None,
    where: Mapping[str, object] | None = None,
    study: Callable[..., object] | None = None,
    fixed: Mapping[str, object] | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: str | None = None,
    cluster: farm.ClusterFile | None = None,
    wait: float | None = None,
    progress: bool = True,
) -> farm.Rerun:
    """Recompute stored cells from the store alone, leaving it untouched, and compare them.

    Parameters
    ----------
    store
        A path or URL.
    stage
        The stage to recompute; by default all.
    where
        A value, or a list of them, by axis. Stages without those axes are passed over. Objects on
        an axis that cannot be imported by name are given here too.
    study, fixed
        What a store cannot hold: a function from a script or notebook, and fixed values that are
        Python objects.
    workers, client, scheduler, cluster, wait, progress
        As in `run`.

    Returns
    -------
    Rerun
        It has `matches`, and `stages[name].results` with the recomputed cells.
    """
    return farm.rerun_store(
        store,
        library().studies,
        farm.Placement(workers, client, scheduler, cluster, wait, warm=True),
        farm.display(silent=not progress),
        stage=stage,
        where=where or {},
        study=study,
        fixed=fixed,
    )

"""Summaries over replicates, and tidy tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from sweepfarm._core import Floats, InputError, normal_quantile
from sweepfarm.farm._internal import DONE, LEFT_OUT, MESSAGE, PENDING, REPLICATE, STATUS
from sweepfarm.inference import summarise_replicates
from sweepfarm.report._view import (
    Names,
    Results,
    View,
    Where,
    checked_names,
    dims_of,
    having,
    open_view,
)

Truth = float | str | xr.DataArray | None

_BLOCK_VALUES = 2**20  # A summary's temporaries are about ten times its block.
_ERRORS = ("bias", "rmse")
_COUNTS = ("used", "failures", "pending")


def summarise(
    results: Results,
    outputs: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    truth: Truth = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Summarise outputs over `replicate`, with Monte Carlo standard errors and failure counts.

    Lazy results give a lazy summary, which holds a few points' replicates in memory at a time.

    Parameters
    ----------
    results
        A store's path or URL, or what `run`, `sweep` or `open_results` returned.
    outputs
        Names of outputs that have one shape; by default the stage's headline. Unless it is one
        name, they run along the dimension `output`.
    stage
        The stage to take; by default the first that suits.
    where
        A value, or a list of them, by axis.
    truth
        Adds `bias` and `rmse`. It is a number, a DataArray, or the name of an axis, an output or a
        fixed value.
    level
        The share that each interval encloses.

    Returns
    -------
    Dataset
        `mean`, `sd`, `median`, and `lower` and `upper` (the quantiles that enclose `level` of the
        replicates), each with `<name>_se`; `mean_lower` and `mean_upper`, the mean's own interval;
        and the counts `used`, `failures` (failed, or not finite) and `pending`. If cells can have
        doubts, `in_doubt` counts those that do; they are among the rest. A name that an axis has
        already gets a trailing underscore.

    Examples
    --------
    >>> import sweepfarm
    >>> from sweepfarm.report import summarise
    >>> def study(rng):
    ...     return {"draw": rng.normal(5.0, 0.1)}
    >>> results = sweepfarm.sweep(study, replicates=200, workers=0, progress=False)
    >>> summary = summarise(results, "draw", truth=5.0)
    >>> print(f"{summary['mean']:.1f} with an RMSE of {summary.rmse:.1f}")
    5.0 with an RMSE of 0.1
    """
    view = open_view(
        results,
        stage,
        where,
        lambda each: REPLICATE in each.axes and having(outputs)(each),
        f"replicates of {outputs or 'a numeric output'}",
    )
    names = view.chosen(outputs)
    taken = {*view.data.coords, *view.data.dims}

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in taken else name

    doubts = {"in_doubt": view.doubted.sum(REPLICATE)} if view.doubt_codes() else {}
    summaries = [
        xr.Dataset({unused(key): each for key, each in found.items()}, attrs={"level": level})
        for found in (summary_of(view, name, truth, level) | doubts for name in names)
    ]
    if isinstance(outputs, str):
        return summaries[0]
    dim = unused("output")
    along = xr.DataArray(np.array(names, dtype=object), dims=dim, name=dim)
    return xr.concat(summaries, along, coords="minimal", compat="override", join="exact").transpose(
        ..., dim
    )


def true_values(view: View, truth: Truth) -> xr.DataArray:
    if isinstance(truth, str):
        known = {str(name): view.data[name] for name in view.data.variables} | view.fixed
        truth = known[checked_names("axis, output or fixed value", truth, known)[0]]
    true = truth if isinstance(truth, xr.DataArray) else xr.DataArray(truth)
    if true.dtype.kind not in "fiu" or not set(true.dims) <= set(view.data.dims):
        raise InputError(
            "truth must be a number, a DataArray along the stage's own dimensions, or the name of "
            "a numeric axis, output or fixed value."
        )
    return true.reindex({dim: view.data[dim] for dim in true.indexes})


def summary_of(
    view: View, name: str, truth: Truth = None, level: float = 0.95
) -> dict[str, xr.DataArray]:
    reach, values, status = normal_quantile(level), view.data[name], view.data[STATUS]
    true = xr.DataArray(np.nan) if truth is None else true_values(view, truth)
    if REPLICATE not in true.dims:
        true = true.expand_dims({REPLICATE: values.sizes[REPLICATE]})
    if values.chunks:
        values = values.chunk(_whole_replicates(values))
        status = status.chunk({dim: values.chunksizes[dim] for dim in status.dims})
        true = true.chunk({dim: values.chunksizes.get(dim, -1) for dim in true.dims})
    figures = ["mean", "sd", "lower", "median", "upper", *(() if truth is None else _ERRORS)]
    keys = [*(key + end for key in figures for end in ("", "_se")), *_COUNTS]
    arrays = xr.apply_ufunc(
        _summarise_block,
        values,
        status,
        true,
        kwargs={"figures": figures, "quantiles": ((1 - level) / 2, 0.5, (1 + level) / 2)},
        input_core_dims=[[REPLICATE]] * 3,
        output_core_dims=[[]] * len(keys),
        dask="parallelized",
        output_dtypes=[int if key in _COUNTS else float for key in keys],
        keep_attrs=False,
    )
    found = dict(zip(keys, arrays, strict=True))
    margin = reach * found["mean_se"]
    found |= {"mean_lower": found["mean"] - margin, "mean_upper": found["mean"] + margin}
    order = dict.fromkeys(["mean", "mean_se", "mean_lower", "mean_upper", *keys])
    return {key: found[key] for key in order}


def _whole_replicates(values: xr.DataArray) -> dict[str, int]:
    chunks, room = {REPLICATE: -1}, _BLOCK_VALUES // values.sizes[REPLICATE]
    for dim in reversed(dims_of(values)):
        if dim != REPLICATE:
            chunks[dim] = max(min(room, max(values.chunksizes[dim])), 1)
            room //= chunks[dim]
    return chunks


def _summarise_block(
    values: Floats,
    status: np.ndarray,
    true: Floats,
    *,
    figures: list[str],
    quantiles: Sequence[float],
) -> tuple[np.ndarray, ...]:
    values, status, true = np.broadcast_arrays(values, status, true)
    values = np.where(status == DONE, values, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        found = summarise_replicates(values, quantiles=quantiles)
        named = dict(zip(("lower", "median", "upper"), found.quantiles.values(), strict=True))
        named |= {"mean": found.mean, "sd": found.sd}
        if "bias" in figures:  # Of the errors, since each replicate may have a truth of its own.
            errors = summarise_replicates(values - true, truth=0.0, quantiles=())
            named |= {key: getattr(errors, key) for key in _ERRORS}
    pending = np.count_nonzero(status == PENDING, axis=-1)
    failures = found.failures - pending - np.count_nonzero(status == LEFT_OUT, axis=-1)
    counts = found.replicates - found.failures, failures, pending
    estimates = (part for key in figures for part in (named[key].value, named[key].se))
    return tuple(map(np.asarray, (*estimates, *counts)))


def tidy(
    results: Results,
    outputs: Names = None,
    *,
    stage: str | None = None,
    where: Where = None,
    lazy: bool = False,
) -> pd.DataFrame:
    """A DataFrame with a column for each axis and output, and a row for each cell or element.

    It also takes what `summarise` returns.

    Parameters
    ----------
    results
        A store's path or URL, or what `run`, `sweep` or `open_results` returned.
    outputs
        The names of the columns; by default every output that is shaped like the stage's headline.
    stage
        The stage to take; by default the first that suits.
    where
        A value, or a list of them, by axis.
    lazy
        Give a Dask DataFrame.

    Returns
    -------
    DataFrame
        Its `status` reads done, failed, pending or left out, and `failure_message` is there if a
        cell failed.
    """
    wanted = [outputs] if isinstance(outputs, str) else list(outputs or ())
    view = open_view(
        results,
        stage,
        where,
        lambda each: each.has(*wanted) or len(each.stages) == 1,
        f"the outputs {', '.join(wanted)}",
    )
    if outputs is not None:
        names = checked_names("output", outputs, view.outputs)
    else:
        leading = view.headline or view.outputs
        shaped = view.by_shape([*leading, *view.outputs])
        names = list(dict.fromkeys(shaped[0])) if shaped else []
    is_stage = bool(view.study or view.axes)
    table = view.data[[*names, STATUS, *([MESSAGE] if view.has(MESSAGE) else [])]]
    dims = list(dict.fromkeys([*view.axes, *(dim for name in names for dim in view.inner(name))]))
    if not dims:
        frame = table.expand_dims("_row").to_dataframe().reset_index(drop=True)
    elif lazy:
        frame = table.chunk().unify_chunks().to_dask_dataframe(dims)
    else:
        frame = table.to_dataframe(dims).reset_index()
    labels = [*dims, *(str(name) for name in table.coords if name not in dims)]
    frame = frame[[*labels, *table.data_vars]]
    if not is_stage:
        return frame.drop(columns=STATUS)
    states = dict(enumerate(("pending", "done", "failed", "left out")))
    meta = {"meta": (STATUS, "str")} if lazy and dims else {}
    return frame.assign(**{STATUS: frame[STATUS].map(states, **meta)})

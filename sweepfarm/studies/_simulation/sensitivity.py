"""The sensitivity of any earlier stage's output to the parameters of its design."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import inference
from sweepfarm._core import Floats, InputError
from sweepfarm.farm import study
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._outputs import Outputs, quietly

if TYPE_CHECKING:
    import xarray as xr


def _design_and_output(runs: xr.Dataset, output: str) -> tuple[dict[str, Floats], xr.DataArray]:
    """The design's columns, and the output as [point, ..., replicate]."""
    require_outputs(runs, output)
    axes = [dim for dim in runs["status"].dims if dim != "replicate"]
    design = {
        str(name): column.to_numpy()
        for name, column in runs.coords.items()
        if list(column.dims) == axes and name not in axes and column.dtype.kind in "fiu"
    }
    if len(axes) != 1 or not design:
        raise InputError(
            "gather the runs across one design axis (`saltelli`, `bump` or `cases`), and "
            f"optionally `replicate`; they were gathered across {list(runs['status'].dims)}."
        )
    values = runs[output] if "replicate" in runs.dims else runs[output].expand_dims("replicate")
    return design, values.transpose(axes[0], ..., "replicate")


def _shaped_as(output: xr.DataArray, arrays: Outputs, first: dict[str, object]) -> Outputs:
    """Give arrays the output's own dimensions, which may have no labels, after those in `first`."""
    own = output.dims[1:-1]
    labels = first | {dim: output[dim].to_numpy() for dim in own if dim in output.coords}
    dims = (*first, *own)
    return {name: (dims, array, labels) if dims else array for name, array in arrays.items()}


@study(
    name="sobol-indices",
    outputs={
        "first_order": "The share of the variance that a parameter explains alone",
        "first_order_low": "The lower end of its interval",
        "first_order_high": "The upper end of its interval",
        "total": "The share that involves the parameter, interactions included",
        "total_low": "The lower end of its interval",
        "total_high": "The upper end of its interval",
        "variance": "The output's variance over the design",
        "failures": "Points that failed or gave no finite output",
        "samples_used": "Base samples with no such point",
    },
    headline=("first_order", "total", "total_low", "total_high", "failures"),
)
def sobol_study(runs: xr.Dataset, output: str, confidence: float = 0.95) -> Outputs:
    """First-order and total Sobol indices of an earlier stage's output, with intervals.

    Gather `runs` across a `saltelli` axis; replicates gathered with it are averaged. The indices
    run along `factor`, and along the output's own dimensions.
    """
    design, values = _design_and_output(runs, output)
    with quietly():  # `failures` carries the count.
        found = inference.sobol_indices(values.values.mean(axis=-1), design, confidence=confidence)
    indices: Outputs = {}
    for name in ("first_order", "total"):
        low, high = getattr(found, f"{name}_interval")
        indices |= {name: getattr(found, name).value, f"{name}_low": low, f"{name}_high": high}
    counts = {name: getattr(found, name) for name in ("variance", "failures", "samples_used")}
    return _shaped_as(values, indices, {"factor": list(design)}) | _shaped_as(values, counts, {})


@study(
    name="bump-effects",
    outputs={
        "change": "The output less that of the first case",
        "change_se": "Its standard error over replicates; NaN without them",
        "relative_change": "The change over the first case's output",
        "elasticity": "The relative change over that of the parameters, if all moved alike",
        "interaction": "A combined bump's change, less the sum of its parts' changes",
        "failures": "Cases that failed or gave no finite output",
    },
    headline=("relative_change", "elasticity", "change", "change_se", "failures"),
)
def bump_study(runs: xr.Dataset, output: str) -> Outputs:
    """What relative bumps, alone and combined, do to an earlier stage's output.

    Gather `runs` across a `bump` axis, or a `cases` axis whose first case is the base. Replicates
    gathered with it are averaged, and their paired differences give the standard error.
    """
    design, values = _design_and_output(runs, output)
    draws = values.to_numpy()
    with quietly():  # `failures` carries the count.
        found = inference.bump_effects(draws.mean(axis=-1), design)
    error = inference.summarise_replicates(draws - draws[0], quantiles=()).mean.se
    names = ("change", "relative_change", "elasticity", "interaction")
    effects = {name: getattr(found, name) for name in names}
    effects["change_se"] = np.where(np.isnan(found.change), np.nan, error)
    cases: dict[str, object] = {str(values.dims[0]): values[values.dims[0]].to_numpy()}
    return _shaped_as(values, effects, cases) | _shaped_as(values, {"failures": found.failures}, {})

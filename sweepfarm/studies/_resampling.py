"""What the studies share that resample a stored fit, and that gather resamples into intervals."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import inference
from sweepfarm._core import DOUBT_OUTPUTS, InputError
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._outputs import Outputs, labelled

if TYPE_CHECKING:
    import xarray as xr

    from sweepfarm.farm import Streams

_BY_PARAMETER = {
    "estimate": "The fitted parameter",
    "lower": "The interval's lower end",
    "upper": "The interval's upper end",
    "se": "The standard deviation of the resampled parameter",
    "bias": "Its mean, less the estimate",
    "failures": "Number of resamples that the interval could not use",
}
RESAMPLE_OUTPUTS = {
    "converged": "0 if the resample did not fix the parameters, or its search failed"
}
INTERVAL_OUTPUTS = {
    **_BY_PARAMETER,
    "resamples": "Number of resamples, failed ones included",
    **DOUBT_OUTPUTS,
}
INTERVAL_HEADLINE = ("estimate", "lower", "upper", "se", "failures")


def resample_outputs(
    rng: Streams, resampler_of: Callable[..., inference_tools.Resampler], *settings: object
) -> Outputs:
    """A batch's draws: each parameter, `converged`, and any standard errors as `<name>_se`.

    Each of `settings` is one value, or one for each cell. Cells that agree in all of them share
    one `resampler_of(*their_settings)`.
    """
    columns = (np.broadcast_to(np.asarray(each), len(rng)).tolist() for each in settings)
    cases = list(zip(*columns, strict=True))
    outputs: dict[str, np.ndarray] = {}
    for case in dict.fromkeys(cases):
        resampler, cells = resampler_of(*case), np.array([each == case for each in cases])
        draws = resampler.draw(itertools.compress(rng, cells))
        drawn = dict(zip(resampler.names, draws.values.T, strict=True), converged=~draws.failed)
        if draws.errors is not None:
            drawn |= zip((f"{name}_se" for name in resampler.names), draws.errors.T, strict=True)
        for name, values in drawn.items():
            outputs.setdefault(name, np.empty(len(rng), values.dtype))[cells] = values
    return dict(outputs)


def check_gathered(resamples: xr.Dataset, study: str) -> None:
    """Refuse anything but a stage, of `study`, that is gathered across replicate alone."""
    if getattr(resamples, "status", None) is None or resamples.status.dims != ("replicate",):
        raise InputError(
            f'give `resamples` as {{ from = "<a {study} stage>", across = ["replicate"] }}, with '
            "no other axis."
        )


def gathered_setting(cells: xr.Dataset, name: str, default: object) -> str:
    """A parameter of a gathered stage, as text, whether it was swept, fixed or left out."""
    swept = {name: cells[name].item()} if name in cells.coords else {}
    return str((cells.attrs["fixed"] | swept).get(name, default))


def gathered_draws(resamples: xr.Dataset, names: Sequence[str]) -> inference_tools.Draws:
    """NaN for what the stage lacks: one whose every cell failed has no outputs."""
    nothing = np.full(resamples.sizes["replicate"], np.nan)
    values, errors = (
        np.column_stack([resamples.get(name + suffix, nothing) for name in names])
        for suffix in ("", "_se")
    )
    return inference_tools.Draws(values, errors)


def interval_outputs(
    intervals: Mapping[str, inference.BootstrapInterval], fit: Mapping[str, object]
) -> Outputs:
    """The `INTERVAL_OUTPUTS`. The doubts are those of the stored `fit`, if it has recorded any."""
    columns = {key: [getattr(each, key) for each in intervals.values()] for key in _BY_PARAMETER}
    return {
        **labelled(columns, parameter=intervals),
        "resamples": next(iter(intervals.values())).replicates,
        **{name: fit.get(name, "") for name in DOUBT_OUTPUTS},
    }

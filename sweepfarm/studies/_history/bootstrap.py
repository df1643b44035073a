"""Resampling an estimate from a price history, and gathering the resamples into intervals."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm import study
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._history.estimate import along_parameter, prepared

if TYPE_CHECKING:
    from sweepfarm.farm import Streams


def check_resampling(given: Mapping[str, Any]) -> None:
    from sweepfarm.estimators._internal import INTERVALS, check_scheme, normal_reach

    check_scheme(given.get("scheme", "parametric"), given.get("block_days"))
    normal_reach(given.get("level", 0.95))
    if given.get("interval", INTERVALS[0]) not in INTERVALS:
        raise unknown_name("interval", given["interval"], INTERVALS)


def _settings(fit: Mapping[str, Any]) -> Any:
    if "settings" not in fit:
        raise InputError("`fit` must be a stage of the study estimate.")
    return json.loads(fit["settings"])


@study(
    name="bootstrap-estimate",
    outputs={"converged": "0 if the resample's search failed; its parameters are then NaN"},
    batch=True,
    check=check_resampling,
)
def bootstrap_estimate(
    rng: Streams,
    prices: Any,
    fit: Mapping[str, Any],
    scheme: Any = "parametric",
    block_days: Any = None,
) -> dict[str, Any]:
    """Repeat an estimate stage's fit on one resample for each replicate.

    `scheme` is "parametric" (whole paths, prepared as the data were), "block", or "residual" (the
    variogram's; far too narrow). Each parameter is an output.
    """
    import numpy as np

    from sweepfarm.estimators._internal import Resampler, built_model

    settings = _settings(fit)
    model, parameters = settings["model"], settings["parameters"]
    returns = prepared(prices, settings["preparation"])
    if "\n".join(returns.notes) != fit["preparation"] or len(returns) != fit["returns_used"]:
        raise InputError(
            "these are not the prices that `fit` was fitted to. Give both stages the same input, "
            "with the same window."
        )
    dynamics = settings["dynamics"] and built_model(model, settings["dynamics"], returns.dt)
    columns = (np.broadcast_to(each, len(rng)).tolist() for each in (scheme, block_days))
    cases = list(zip(*columns, strict=True))
    resamplers = {
        case: Resampler(returns, model, settings["options"], parameters, dynamics, *case)
        for case in set(cases)
    }
    draws = np.array([resamplers[case].draw(each) for case, each in zip(cases, rng, strict=True)])
    return {**dict(zip(parameters, draws.T, strict=True)), "converged": np.isfinite(draws).any(1)}


@study(
    name="estimate-intervals",
    outputs={
        "estimate": "The fitted parameter",
        "lower": "The interval's lower end",
        "upper": "The interval's upper end",
        "se": "The standard deviation of the resampled parameter",
        "bias": "Its mean, less the estimate",
        "failures": "Number of resamples that the interval could not use",
        "resamples": "Number of resamples, failed ones included",
        "message": "What to know about these intervals",
    },
    headline=("estimate", "lower", "upper", "se", "failures"),
    check=check_resampling,
)
def estimate_intervals(
    fit: Mapping[str, Any], resamples: Any, interval: str = "percentile", level: float = 0.95
) -> dict[str, Any]:
    """A "percentile" or "basic" interval for each parameter of `fit`, along `parameter`.

    `resamples` gathers a bootstrap-estimate stage across replicate.
    """
    from sweepfarm.estimators._internal import TOO_NARROW, resampled_interval

    estimates = _settings(fit)["parameters"]
    require_outputs(resamples, *estimates)
    if resamples.status.dims != ("replicate",):
        raise InputError('gather `resamples` with across = ["replicate"], and no other axis.')
    found = [
        resampled_interval(name, estimates, resamples[name].to_numpy(), interval, level)
        for name in estimates
    ]
    keys = ("estimate", "lower", "upper", "se", "bias", "failures")
    scheme = resamples.coords.get("scheme", resamples.attrs["fixed"].get("scheme"))
    return {
        **along_parameter({key: [getattr(each, key) for each in found] for key in keys}, estimates),
        "resamples": resamples.sizes["replicate"],
        "message": TOO_NARROW if scheme == "residual" else "",
    }

"""Resampling an estimate from a price history, and gathering the resamples into intervals."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, normal_quantile
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import study
from sweepfarm.studies import _resampling as resampling
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._history.estimate import returns_asked_for
from sweepfarm.studies._history.versions import resampled_alike
from sweepfarm.studies._outputs import Outputs

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from sweepfarm.farm import Streams


def check_resampling(given: Mapping[str, Any]) -> None:
    history.check_bootstrap(
        **{k: given[k] for k in ("scheme", "block_days", "interval") if k in given}
    )
    normal_quantile(given.get("level", 0.95))


def _stored_fit(
    fit: Mapping[str, object], estimator: str | history.Fitter | None
) -> tuple[dict[str, Any], history.Estimator]:
    """The settings of an estimate stage's cell, and the estimator that they name."""
    if "settings" not in fit:
        raise InputError("`fit` must be a stage of the study estimate.")
    settings = json.loads(str(fit["settings"]))
    if estimator and history.stored_name(estimator) != settings["model"]:
        raise InputError(f"`estimator` must be the `model` of `fit`, which is {settings['model']}.")
    try:
        return settings, history.find_estimator(estimator or settings["model"])
    except InputError as error:
        raise InputError(f"{error} Or give it to this stage too, as `estimator`.") from error


@study(
    name="bootstrap-estimate",
    outputs=resampling.RESAMPLE_OUTPUTS,
    batch=True,
    check=check_resampling,
    resamples="fit",
    version=3,
    still_valid=resampled_alike,
)
def bootstrap_estimate(
    rng: Streams,
    prices: pd.Series,
    fit: Mapping[str, object],
    scheme: str = "parametric",
    block_days: float | None = None,
    estimator: str | history.Fitter | None = None,
) -> Outputs:
    """Repeat an estimate stage's fit on one resample for each replicate.

    `scheme` is "parametric" (whole paths, prepared as the data were), "block", or "residual" (the
    variogram's; far too narrow). Each parameter is an output. If the fit's `model` is your own,
    repeat it as the fixed value `estimator`, which sends it to workers that cannot import it.
    """
    settings, declared = _stored_fit(fit, estimator)
    returns = returns_asked_for(prices, settings["preparation"])
    if "\n".join(returns.notes) != fit["preparation"] or len(returns) != fit["returns_used"]:
        raise InputError(
            "these are not the prices that `fit` was fitted to. Give both stages the same input, "
            "with the same window."
        )
    family = declared.model
    model = history.model_to_simulate(family, settings["dynamics"], returns.dt) if family else None
    same_fit = returns, declared, settings["options"], settings["parameters"], model
    resampler_of = partial(history.HistoryResampler, *same_fit)
    return resampling.resample_outputs(rng, resampler_of, scheme, block_days)


@study(
    name="estimate-intervals",
    outputs={**resampling.INTERVAL_OUTPUTS, "message": "What to know about these intervals"},
    headline=resampling.INTERVAL_HEADLINE,
    check=check_resampling,
)
def estimate_intervals(
    fit: Mapping[str, object],
    resamples: xr.Dataset,
    interval: str = "percentile",
    level: float = 0.95,
    estimator: str | history.Fitter | None = None,
) -> Outputs:
    """A "percentile" or "basic" interval for each parameter of `fit`, along `parameter`.

    `resamples` gathers a bootstrap-estimate stage across replicate. `estimator` is as there.
    """
    settings, declared = _stored_fit(fit, estimator)
    estimates = settings["parameters"]
    resampling.check_gathered(resamples, "bootstrap-estimate")
    require_outputs(resamples, *estimates)
    draws = resampling.gathered_draws(resamples, list(estimates))
    intervals = history.parameter_intervals(declared, estimates, draws, interval, level)
    caveats = history.CAVEATS | {"parametric": settings.get("parametric_caveat", "")}
    caveat = caveats.get(resampling.gathered_setting(resamples, "scheme", "parametric"), "")
    return {**resampling.interval_outputs(intervals, fit), "message": caveat}

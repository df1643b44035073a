"""How often each bootstrap's interval holds the true parameter, on simulated quotes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import inference, models
from sweepfarm._core import POSITIVE, InputError, normal_quantile, unknown_name, whole_number
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import study
from sweepfarm.models import _internal as model_tools
from sweepfarm.studies._gathered import DONE, require_outputs
from sweepfarm.studies._outputs import Outputs, labelled, quietly
from sweepfarm.studies._quotes.bootstrap import check_bootstrap
from sweepfarm.studies._resampling import gathered_setting

if TYPE_CHECKING:
    import xarray as xr

_TRUTHS: dict[str, dict[str, float]] = {
    "heston": {"v0": 0.04, "kappa": 2.0, "theta": 0.05, "xi": 0.6, "rho": -0.7},
    "fast-scale": {"v2": -0.002, "v3": 0.0002, "sigma_bar": 0.2},
    "two-scale": {"v0": -0.002, "v1": 0.0005, "v2": -0.002, "v3": 0.0002, "sigma_bar": 0.2},
}
_ERRORS = ("independent", "correlated")
_INTERVALS = ("percentile", "bca", "t")


def _true_model(model: object, parameters: object) -> models.Model:
    if not isinstance(parameters, Mapping | None):
        raise InputError("`parameters` must be a table by name, such as { kappa = 2 }.")
    return model_tools.build_model(
        str(model), {**_TRUTHS.get(str(model), {}), **(parameters or {})}
    )


def _check(given: Mapping[str, object]) -> None:
    check_bootstrap(given)
    if "model" in given:
        _true_model(given["model"], given.get("parameters"))
    if given.get("errors", _ERRORS[0]) not in _ERRORS:
        raise unknown_name("errors", given["errors"], _ERRORS)
    POSITIVE.check("noise", given.get("noise", 1))
    for name, least in (("expiries", 1), ("strikes", 2), ("resamples", 2)):
        whole_number(name, given.get(name, least), least)


def _same_optima(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    """Version 2 only began each resample's search elsewhere."""
    return version > 1


@study(
    name="bootstrap-coverage",
    outputs={
        "covered": "1 if the interval holds the true parameter",
        "width": "The interval's width",
        "error": "The estimate less the true parameter",
        "failures": "Number of resamples that failed",
    },
    headline=("covered",),
    check=_check,
    version=3,
    still_valid=_same_optima,
)
def bootstrap_coverage(
    rng: np.random.Generator,
    model: str = "fast-scale",
    scheme: str = "auto",
    errors: str = "independent",
    expiries: int = 8,
    strikes: int = 11,
    noise: float = 0.002,
    resamples: int = 399,
    level: float = 0.95,
    parameters: Mapping[str, float] | None = None,
) -> Outputs:
    """Simulate a day's quotes from a model, and bootstrap its fit.

    "heston", "fast-scale" and "two-scale" have default `parameters`; any other model needs them.
    Implied volatilities get Gaussian errors of size `noise`. "correlated" ones have, within a
    smile, the correlation exp(−d/2) between strikes d standard deviations apart.
    """
    truth = _true_model(model, parameters)
    quotes = calibration_tools.noisy_quotes(rng, truth, errors, expiries, strikes, noise)
    with quietly():
        found = calibration_tools.bootstrap_known_model(
            rng, model, truth, quotes, scheme, resamples
        )
    names = list(found.values)
    true, estimate = np.array(
        [[each.parameters[k] for k in names] for each in (truth, found.fit.model)]
    )
    ends = [
        [(each.lower, each.upper) for each in found.intervals(method, level=level).values()]
        for method in _INTERVALS
    ]
    lower, upper = np.moveaxis(np.array(ends), -1, 0)
    by_interval = {"covered": (lower <= true) & (true <= upper), "width": upper - lower}
    return {
        **labelled(by_interval, interval=_INTERVALS, parameter=names),
        **labelled({"error": estimate - true}, parameter=names),
        "failures": found.failures,
    }


@study(
    name="coverage-summary",
    outputs={
        **{name: f"Coverage of the {name} interval, over all parameters" for name in _INTERVALS},
        **{f"{name}_se": "Its Monte Carlo standard error" for name in _INTERVALS},
        "t_worst": "Coverage of the t interval, for the parameter that it covers least",
        "t_width": "Its median width, over that of an interval that knew the estimate's true error",
        "failed_resamples": "Mean number of failed resamples in a trial",
        "failures": "Number of trials that failed",
    },
    headline=(*_INTERVALS, "t_se", "t_worst", "t_width", "failed_resamples", "failures"),
)
def coverage_summary(trials: xr.Dataset) -> Outputs:
    """Coverage rates. `trials` gathers a bootstrap-coverage stage across replicate."""
    require_outputs(trials, "covered", "width")
    done = trials.status.to_numpy() == DONE
    trials = trials.isel(replicate=done).dropna("parameter", how="all", subset=["error"])
    outputs: Outputs = {}
    for name in _INTERVALS:
        mean = inference.summarise_replicates(
            trials.covered.sel(interval=name).mean("parameter")
        ).mean
        outputs |= {name: mean.value, f"{name}_se": mean.se}
    level = float(gathered_setting(trials, "level", 0.95))
    ideal = 2 * normal_quantile(level) * (trials.error**2).mean("replicate") ** 0.5
    return {
        **outputs,
        "t_worst": float(trials.covered.sel(interval="t").mean("replicate").min()),
        "t_width": float((trials.width.sel(interval="t") / ideal).median()),
        "failed_resamples": float(trials.failures.mean()),
        "failures": (~done).sum(),
    }

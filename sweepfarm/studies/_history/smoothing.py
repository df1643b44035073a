"""Choosing the Fourier methods' smoothing by simulation, as Gómez (2010, 2.5) does."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import estimators, inference
from sweepfarm._core import POSITIVE, InputError
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import Output, study
from sweepfarm.studies._gathered import FAILED, require_outputs
from sweepfarm.studies._history.estimate import check_preparation, returns_asked_for
from sweepfarm.studies._outputs import Outputs, labelled, quietly

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SPEEDS = (0.25, 1.0, 4.0)
_RESPONSIVE = 0.5


@study(
    name="smoothing-trial",
    outputs={
        "smoothing": "λ for this half-width and sample size",
        "true_alpha": "The simulated alpha, at each multiple `speed` of the data's variogram fit",
        "found_alpha": "The Fourier estimate of it",
        "constant_alpha": "The estimate when volatility is constant",
    },
    headline=("true_alpha", "found_alpha"),
    check=check_preparation,
)
def smoothing_trial(
    rng: np.random.Generator,
    prices: pd.Series,
    half_width: float = 7.0,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    average: bool = False,
    start: str | None = None,
    end: str | None = None,
) -> Outputs:
    """Apply the Fourier method to paths like `prices`, whose alpha is known.

    The spot variance is averaged over `half_width` steps either side. The other parameters are as
    in the study estimate.
    """
    returns = returns_asked_for(prices, locals())
    smoothing = math.pi * POSITIVE.check("half_width", half_width) / len(returns)
    with quietly():
        pilot = estimators.fit_exp_ou(returns, method="variogram", review=False).model
        models = [replace(pilot, alpha=pilot.alpha * speed) for speed in _SPEEDS]
        paths = [history.resimulate(returns, m, rng) for m in [*models, replace(pilot, nu=0.0)]]
        fit = partial(estimators.fit_exp_ou, method="fourier-martingale", review=False)
        *found, constant = (fit(one, smoothing=smoothing).model.alpha for one in paths)
    alphas = {"true_alpha": [each.alpha for each in models], "found_alpha": found}
    return {"smoothing": smoothing, **labelled(alphas, speed=_SPEEDS), "constant_alpha": constant}


@study(
    name="choose-smoothing",
    outputs={
        "best_smoothing": "The λ with the least error",
        "best_half_width": "Its half-width, in steps",
        "error": "The root mean square error of log alpha there",
        "error_se": "Its Monte Carlo standard error",
        "response": "The slope of the estimate's logarithm on the true alpha's; ideally 1",
        "response_se": "Its Monte Carlo standard error",
        "constant_alpha": "The median estimate there when volatility is constant",
        "determined": "1 if the response is at least 0.5",
        "failures": "Number of trials that failed",
        "message": "What to know about estimates that use this smoothing",
    },
    headline=("best_smoothing", "best_half_width", "error", "response", "determined", "message"),
)
def choose_smoothing(runs: xr.Dataset) -> Outputs:
    """The smoothing that best recovers alpha, and whether the data then decide the estimate.

    `runs` gathers a smoothing-trial stage across half_width and replicate.
    """
    require_outputs(runs, "found_alpha", "true_alpha")
    if set(runs.status.dims) != {"half_width", "replicate"}:
        raise InputError('gather `runs` with across = ["half_width", "replicate"].')
    squares = (np.log(runs.found_alpha / runs.true_alpha) ** 2).mean("speed")
    at = int(np.nanargmin(squares.mean("replicate").to_numpy()))
    best = runs.isel(half_width=at)
    error = inference.summarise_replicates(squares.isel(half_width=at) ** 0.5, truth=0.0).rmse
    ratios = best.found_alpha.sel(speed=_SPEEDS[-1]) / best.found_alpha.sel(speed=_SPEEDS[0])
    slopes = np.log(ratios) / math.log(_SPEEDS[-1] / _SPEEDS[0])
    response = inference.summarise_replicates(slopes).mean
    constant, remarks = float(best.constant_alpha.median()), []
    if not (determined := bool(response.value >= _RESPONSIVE)):
        remarks.append(
            f"The smoothing, not the data, sets alpha: doubling the true alpha multiplies the "
            f"estimate by {2**response.value:.2f}, and constant volatility gives {constant:.3g}."
        )
    if runs.half_width[at] in (runs.half_width.min(), runs.half_width.max()):
        remarks.append("The best half_width is at an end of those tried.")
    assert error is not None
    return {
        "best_smoothing": float(best.smoothing.max()),
        "best_half_width": float(best.half_width),
        "error": error.value,
        "error_se": error.se,
        "response": response.value,
        "response_se": response.se,
        "constant_alpha": constant,
        "determined": determined,
        "failures": int((runs.status == FAILED).sum()),
        "message": " ".join(remarks),
    }


@study(
    name="fourier-table",
    outputs={
        "alpha": "The rate of mean reversion, per year",
        "time_scale_days": Output("1/alpha", "trading days"),
        "beta": "The volatility of log volatility, per √year",
    },
    headline=("alpha", "time_scale_days", "beta"),
)
def fourier_table(runs: xr.Dataset) -> Outputs:
    """Fourier estimates along `rho`. `runs` gathers an estimate stage across hold_rho."""
    names = ("alpha", "time_scale_days", "beta")
    require_outputs(runs, *names)
    if runs.status.dims != ("hold_rho",):
        raise InputError('gather `runs` with across = ["hold_rho"], and no other axis.')
    return labelled({name: runs[name].to_numpy() for name in names}, rho=runs.hold_rho.to_numpy())

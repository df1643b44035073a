"""Choosing the Fourier methods' smoothing by simulation, as Gómez (2010, 2.5) does."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError
from sweepfarm.farm import study
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._history.estimate import PREPARATION, check_estimate, prepared
from sweepfarm.studies._outputs import quietly

if TYPE_CHECKING:
    import numpy as np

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
    check=lambda given: check_estimate({k: v for k, v in given.items() if k in PREPARATION}),
)
def smoothing_trial(
    rng: np.random.Generator,
    prices: Any,
    half_width: float = 7.0,
    step: str = "auto",
    hours: str | None = None,
    pattern: bool = True,
    average: bool = False,
    start: str | None = None,
    end: str | None = None,
) -> dict[str, Any]:
    """Apply the Fourier method to paths like `prices`, whose alpha is known.

    The spot variance is averaged over `half_width` steps either side. The other parameters are as
    in the study estimate.
    """
    given = dict(locals())
    from dataclasses import replace

    from sweepfarm._core import POSITIVE
    from sweepfarm.estimators import fit_exp_ou
    from sweepfarm.estimators._internal import resimulate

    returns = prepared(prices, given)
    smoothing = math.pi * POSITIVE.check("half_width", half_width) / len(returns)
    with quietly():
        pilot = fit_exp_ou(returns, method="variogram").model
        models = [replace(pilot, alpha=pilot.alpha * speed) for speed in _SPEEDS]
        paths = [resimulate(returns, each, rng) for each in [*models, replace(pilot, nu=0.0)]]
        *found, constant = (
            fit_exp_ou(each, method="fourier-martingale", smoothing=smoothing).model.alpha
            for each in paths
        )
    return {
        "smoothing": smoothing,
        "true_alpha": ("speed", [each.alpha for each in models], {"speed": _SPEEDS}),
        "found_alpha": ("speed", found, {"speed": _SPEEDS}),
        "constant_alpha": constant,
    }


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
def choose_smoothing(runs: Any) -> dict[str, Any]:
    """The smoothing that best recovers alpha, and whether the data then decide the estimate.

    `runs` gathers a smoothing-trial stage across half_width and replicate.
    """
    import numpy as np

    from sweepfarm.inference import summarise_replicates

    require_outputs(runs, "found_alpha", "true_alpha")
    if set(runs.status.dims) != {"half_width", "replicate"}:
        raise InputError('gather `runs` with across = ["half_width", "replicate"].')
    squares = (np.log(runs.found_alpha / runs.true_alpha) ** 2).mean("speed")
    at = int(np.nanargmin(squares.mean("replicate").to_numpy()))
    best = runs.isel(half_width=at)
    error = summarise_replicates(squares.isel(half_width=at) ** 0.5, truth=0.0).rmse
    ratios = best.found_alpha.sel(speed=_SPEEDS[-1]) / best.found_alpha.sel(speed=_SPEEDS[0])
    response = summarise_replicates(np.log(ratios) / math.log(_SPEEDS[-1] / _SPEEDS[0])).mean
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
        "failures": int((runs.status != 1).sum()),
        "message": " ".join(remarks),
    }


@study(
    name="fourier-table",
    outputs={
        "alpha": "The rate of mean reversion, per year",
        "time_scale_days": "1/alpha, in trading days",
        "beta": "The volatility of log volatility, per √year",
    },
    headline=("alpha", "time_scale_days", "beta"),
)
def fourier_table(runs: Any) -> dict[str, Any]:
    """Fourier estimates along `rho`. `runs` gathers an estimate stage across hold_rho."""
    names = ("alpha", "time_scale_days", "beta")
    require_outputs(runs, *names)
    if runs.status.dims != ("hold_rho",):
        raise InputError('gather `runs` with across = ["hold_rho"], and no other axis.')
    labels = {"rho": runs.hold_rho.to_numpy()}
    return {name: ("rho", runs[name].to_numpy(), labels) for name in names}

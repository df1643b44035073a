"""The papers' own simulation experiments on estimators."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm import estimators, inference, models
from sweepfarm._core import InputError, check_size, show_count, unknown_name, whole_number
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import study
from sweepfarm.studies._gathered import require_outputs
from sweepfarm.studies._history.estimate import SPECTRUM_OUTPUTS
from sweepfarm.studies._outputs import Outputs, labelled, quietly

if TYPE_CHECKING:
    import xarray as xr

# Almeida and Dana (2005), Table 7. By ρ: the mean and sd of 1/α in days, then of ν.
TABLE_7 = {
    0.0: (1.93, 0.91, 0.3280, 0.0447),
    -0.1: (1.91, 1.01, 0.3312, 0.0462),
    -0.3: (1.99, 0.93, 0.3293, 0.0450),
    -0.5: (1.85, 0.97, 0.3371, 0.0505),
    -0.7: (1.98, 0.84, 0.3308, 0.0435),
    -0.8: (1.90, 0.94, 0.3352, 0.0437),
    -0.9: (1.91, 0.86, 0.3355, 0.0466),
}
_COLUMNS = {"time_scale_days": 0, "nu": 2}
_BESIDE = {
    "ours": "What the simulation gives",
    "ours_se": "Its Monte Carlo standard error",
    "paper": "What the paper gives",
    "remark": "Why they differ",
    "failures": "Number of trials that failed",
}


def _beside(names: list[str], ours: list[inference.Estimate], paper: list[float]) -> Outputs:
    columns = {"ours": [e.value for e in ours], "ours_se": [e.se for e in ours], "paper": paper}
    return labelled(columns, statistic=names)


@study(name="variogram-table", outputs=_BESIDE, headline=("ours", "ours_se", "paper"))
def variogram_table(runs: xr.Dataset, parameter: str = "time_scale_days") -> Outputs:
    """Almeida and Dana's Table 7, for "time_scale_days" or "nu".

    `runs` gathers an estimator-trial stage across replicate.
    """
    if parameter not in _COLUMNS:
        raise unknown_name("parameter", parameter, _COLUMNS)
    require_outputs(runs, "estimate")
    rho = float(runs.coords.get("rho", runs.attrs["fixed"].get("rho", 0.0)))
    printed = TABLE_7.get(round(rho, 9), (math.nan,) * 4)[_COLUMNS[parameter] :][:2]
    found = inference.summarise_replicates(runs.estimate.sel(parameter=parameter), quantiles=[0.5])
    ours = [found.mean, found.sd, found.quantiles[0.5]]
    return {
        **_beside(["mean", "sd", "median"], ours, [*printed, math.nan]),
        "failures": found.failures,
        "remark": "The paper does not state its lags, filter or fitting rule, and the mean and sd "
        "of 1/alpha hang on a few long time scales. The median is stable.",
    }


@study(
    name="mean-volatility-trial",
    outputs={
        "relative_error": "(mean σ² − mean D²)/mean σ², along one path",
        "mean_square": "mean D²/σ̄²",
        "formula_sd": "The standard deviation of that, by the paper's equation 33",
    },
)
def mean_volatility_trial(
    rng: np.random.Generator,
    rho: float = 0.0,
    alpha: float = 120.0,
    nu: float = 0.32,
    bars: int = 4291,
    bars_per_day: int = 14,
) -> Outputs:
    """How well the mean squared fluctuation estimates σ̄² (Almeida and Dana 2005, 7.1)."""
    bars = whole_number("bars", bars, 2)
    dt = 1 / history.TRADING_DAYS / whole_number("bars_per_day", bars_per_day, 1)
    model = models.ExpOU(history.TELEMAR["sigma_bar"], alpha, nu, rho)
    check_size(f"{show_count(bars)} bars", "Simulate fewer.", numbers=10 * bars)
    path = models.simulate_paths(model, np.arange(bars + 1) * dt, seed=rng)
    square = path.log_returns.var() / dt
    return {
        "relative_error": 1 - square / path.variance[0, :-1].mean(),
        "mean_square": square / model.sigma_bar**2,
        "formula_sd": math.sqrt(history.mean_square_variance(nu, alpha * dt, bars)),
    }


@study(name="mean-volatility-table", outputs=_BESIDE, headline=("ours", "ours_se", "paper"))
def mean_volatility_table(runs: xr.Dataset) -> Outputs:
    """The errors of σ̄². `runs` gathers a mean-volatility-trial stage across replicate."""
    require_outputs(runs, "relative_error", "mean_square")
    if runs.status.dims != ("replicate",):
        raise InputError('gather `runs` with across = ["replicate"], and no other axis.')
    error, square = map(inference.summarise_replicates, (runs.relative_error, runs.mean_square))
    names = ["mean relative error", "sd of relative error", "sd of the estimate"]
    paper = [0.0, math.nan, float(runs.formula_sd.max())]
    return {
        **_beside(names, [error.mean, error.sd, square.sd], paper),
        "failures": error.failures,
        "remark": "The paper shows histograms centred on 0, and derives the last row for rho = 0.",
    }


@study(
    name="simulated-spectrum",
    outputs={
        "reading": "The paper's alpha: where the spectrum first falls to its mean plus 5%",
        "exact_reading": "The same on the model's exact spectrum; it grows like √alpha",
        "fitted_alpha": "alpha from the Lorentzian fit",
        "lower": "The lower end of its 95% interval",
        "upper": "The upper end",
        **SPECTRUM_OUTPUTS,
    },
    headline=("reading", "exact_reading", "fitted_alpha", "lower", "upper"),
)
def simulated_spectrum(
    rng: np.random.Generator,
    alpha: float = 200.0,
    nu: float = 1.0,
    rho: float = -0.4,
    bars: int = 3840,
    bars_per_day: int = 32,
    window: int = 512,
) -> Outputs:
    """The spectrum of log D² on one simulated path (Fouque et al. 2000, Figures 6 and 7)."""
    model = models.ExpOU(0.04, alpha, nu, rho)
    prices = estimators.simulate_history(model, bars=bars, bars_per_day=bars_per_day, seed=rng)
    returns = estimators.prepare_returns(prices, pattern=False)
    with quietly():
        fit = estimators.fit_exp_ou(returns, method="spectrum", window=window, review=False)
    lower, upper = fit.interval("alpha")
    return {
        "reading": history.crossing(fit.spectrum.x, fit.spectrum.observed),
        "exact_reading": history.exact_crossing(alpha, nu, fit.dt),
        "fitted_alpha": fit.model.alpha,
        "lower": lower,
        "upper": upper,
        "frequency": fit.spectrum.x,
        "spectrum": fit.spectrum.observed,
        "spectrum_fit": fit.spectrum.fitted,
    }

"""How often each bootstrap's interval holds the true parameter, on simulated quotes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import unknown_name
from sweepfarm.farm import study
from sweepfarm.studies._gathered import DONE, require_outputs
from sweepfarm.studies._outputs import quietly
from sweepfarm.studies._quotes.bootstrap import check_bootstrap

if TYPE_CHECKING:
    import numpy as np

    from sweepfarm.models import Model

_TRUTHS: dict[str, dict[str, float]] = {
    "heston": {"v0": 0.04, "kappa": 2.0, "theta": 0.05, "xi": 0.6, "rho": -0.7},
    "fast-scale": {"v2": -0.002, "v3": 0.0002, "sigma_bar": 0.2},
    "two-scale": {"v0": -0.002, "v1": 0.0005, "v2": -0.002, "v3": 0.0002, "sigma_bar": 0.2},
}
_ERRORS = ("independent", "correlated")
_INTERVALS = ("percentile", "bca", "t")


def _check(given: Mapping[str, Any]) -> None:
    from sweepfarm._core import POSITIVE, whole_number

    check_bootstrap(given)
    for name, valid in (("model", _TRUTHS), ("errors", _ERRORS)):
        if name in given and given[name] not in valid:
            raise unknown_name(name, given[name], valid)
    POSITIVE.check("noise", given.get("noise", 1))
    for name, least in (("expiries", 1), ("strikes", 2), ("resamples", 2)):
        whole_number(name, given.get(name, least), least)


def noisy_quotes(
    rng: np.random.Generator, true: Model, errors: str, expiries: int, strikes: int, noise: float
) -> dict[str, Any]:
    """Calls from two weeks to a year, within about two standard deviations of the spot."""
    import numpy as np

    from sweepfarm.models import Options
    from sweepfarm.models._internal import price_at_vol

    tau = np.geomspace(14 / 365, 1, expiries)[:, None]
    deviations = np.linspace(-2, 1.5, strikes)
    options = Options.of(100 * np.exp(0.2 * np.sqrt(tau) * deviations), tau, spot=100)
    shocks = rng.standard_normal((strikes, expiries))
    if errors == "correlated":
        kept = np.exp(-(deviations[1] - deviations[0]) / 2)
        for index in range(1, strikes):
            shocks[index] = kept * shocks[index - 1] + np.sqrt(1 - kept**2) * shocks[index]
    price = price_at_vol(options, np.abs(true.vol_options(options) + noise * shocks.T.ravel()))
    terms = {"strike": options.strike, "tau": options.tau, "spot": 100.0, "kind": "call"}
    return {**terms, "price": price}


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
) -> dict[str, Any]:
    """Simulate a day's quotes from "heston", "fast-scale" or "two-scale", and bootstrap its fit.

    Implied volatilities get Gaussian errors of size `noise`. "correlated" ones have, within a
    smile, the correlation exp(−d/2) between strikes d standard deviations apart.
    """
    import numpy as np

    from sweepfarm.calibration import bootstrap_calibration
    from sweepfarm.calibration._internal import FITS
    from sweepfarm.models import model_class

    truth = _TRUTHS[model]
    quotes = noisy_quotes(rng, model_class(model)(**truth), errors, expiries, strikes, noise)
    options: dict[str, Any] = {"sigma_bar": truth["sigma_bar"]} if model in FITS else {}
    fitter: Any = FITS.get(model, model)
    with quietly():
        found = bootstrap_calibration(
            fitter, quotes, seed=rng, replicates=resamples, scheme=scheme, **options
        )
    names = list(found.values)
    true = np.array([truth[name] for name in names])
    ends = [
        [(each.lower, each.upper) for each in found.intervals(method, level=level).values()]
        for method in _INTERVALS
    ]
    lower, upper = np.moveaxis(np.array(ends), -1, 0)
    labels = {"interval": _INTERVALS, "parameter": names}
    estimate = np.array([found.fit.model.parameters[name] for name in names])
    return {
        "covered": (tuple(labels), (lower <= true) & (true <= upper), labels),
        "width": (tuple(labels), upper - lower, labels),
        "error": ("parameter", estimate - true, labels),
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
def coverage_summary(trials: Any) -> dict[str, Any]:
    """Coverage rates. `trials` gathers a bootstrap-coverage stage across replicate."""
    from statistics import NormalDist

    from sweepfarm.inference import summarise_replicates

    require_outputs(trials, "covered", "width")
    done = trials.status.to_numpy() == DONE
    trials = trials.isel(replicate=done).dropna("parameter", how="all", subset=["error"])
    outputs: dict[str, Any] = {}
    for name in _INTERVALS:
        mean = summarise_replicates(trials.covered.sel(interval=name).mean("parameter")).mean
        outputs |= {name: mean.value, f"{name}_se": mean.se}
    level = float(trials.coords.get("level", trials.attrs["fixed"].get("level", 0.95)))
    ideal = 2 * NormalDist().inv_cdf((1 + level) / 2) * (trials.error**2).mean("replicate") ** 0.5
    return {
        **outputs,
        "t_worst": float(trials.covered.sel(interval="t").mean("replicate").min()),
        "t_width": float((trials.width.sel(interval="t") / ideal).median()),
        "failed_resamples": float(trials.failures.mean()),
        "failures": (~done).sum(),
    }

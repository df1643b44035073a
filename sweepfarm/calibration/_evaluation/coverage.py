"""Bootstraps of quotes whose true model is known, from which coverage can be counted."""

from typing import cast

import numpy as np

from sweepfarm.calibration._evaluation.bootstrap import BootstrapFit, bootstrap_calibration
from sweepfarm.calibration._evaluation.fitters import FITTERS
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._tables import Quotes
from sweepfarm.models import Model, Options
from sweepfarm.models._internal import price_at_vol


def noisy_quotes(
    rng: np.random.Generator, true: Model, errors: str, expiries: int, strikes: int, noise: float
) -> Quotes:
    """Calls from two weeks to a year, within about two standard deviations of the spot."""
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


def bootstrap_known_model(
    rng: np.random.Generator, model: str, true: Model, quotes: Quotes, scheme: str, count: int
) -> BootstrapFit[Calibration | ScaleFit]:
    """By the fitter called `model`, or else the search. What that needs is given its true value."""
    values, declared = true.parameters, true.declared_parameters()
    known: dict[str, object] = {"fixed": {k: values[k] for k in values if not declared[k].bounds}}
    if fitter := FITTERS.get(model):
        known = {name: values[name] for name in values if name in fitter.options}
    fit = fitter.function if fitter else model
    found = bootstrap_calibration(fit, quotes, seed=rng, replicates=count, scheme=scheme, **known)
    return cast("BootstrapFit[Calibration | ScaleFit]", found)  # No surface is a `Model`.

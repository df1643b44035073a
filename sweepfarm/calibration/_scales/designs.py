"""The regressors and the response of each asymptotic fit."""

import numpy as np

from sweepfarm._core import Floats
from sweepfarm.calibration._scales.regression import Regression, Smiles
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import FastScale, Model, TwoScale

ON_PRICES = ("ols", "wrp")


def smiles_of(line: Floats, targets: Targets) -> Smiles:
    tau, expiry = np.unique(targets.options.tau, return_inverse=True)
    return Smiles(line, expiry, tau)


def on_parameters(
    base: FastScale | TwoScale, names: tuple[str, ...], targets: Targets, method: str
) -> Regression:
    """Both the price and the first-order volatility are linear in the group parameters."""
    on_prices = method in ON_PRICES

    def values(model: Model) -> Floats:
        return (model.price_options if on_prices else model.vol_options)(targets.options)

    factor = np.sqrt(targets.weight) / (targets.price if method == "wrp" else 1.0)
    plain = values(base)
    columns = [values(type(base)(**base.parameters | {name: 1.0})) - plain for name in names]
    design = np.column_stack(columns) * factor[:, None]
    response = ((targets.price if on_prices else targets.vol) - plain) * factor
    smiles = smiles_of(design[:, :2], targets) if method == "two-step" else None
    return Regression(design, response, names, smiles=smiles)


def slow_with_sigma_bar(targets: Targets) -> Regression:
    targets = targets.take(np.isfinite(targets.vol))
    options, factor = targets.options, np.sqrt(targets.weight)
    design = np.column_stack([options.tau, options.log_moneyness, np.ones(len(targets))])
    names = ("v0", "v1", "sigma_bar")
    return Regression(design * factor[:, None], targets.vol * factor, names, _slow_parameters)


def _slow_parameters(coefficients: Floats) -> tuple[Floats, Floats]:
    """From I = b·τ + a·log(K/F) + σ."""
    b, a, sigma = coefficients.T
    sigma, zero = np.where(sigma > 0, sigma, np.nan), np.zeros_like(sigma)
    cube = sigma * sigma * sigma
    values = [a * cube / 2 - b * sigma, -a * cube, sigma]
    by_coefficient = [
        [-sigma, zero, zero],
        [cube / 2, -cube, zero],
        [1.5 * a * sigma * sigma - b, -3 * a * sigma * sigma, zero + 1],
    ]
    return np.array(values).T, np.array(by_coefficient).T

"""Each day's quotes, priced and hedged by models that were fitted on an earlier day."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm import calibration, estimators, farm, models
from sweepfarm._core import InputError, doubt_outputs, unknown_name
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import Output, study
from sweepfarm.studies._gathered import DONE
from sweepfarm.studies._outputs import Outputs, quietly
from sweepfarm.studies._quotes.calibrate import MODEL_OUTPUTS, QUOTE, QUOTE_OUTPUTS, stored_model
from sweepfarm.studies._quotes.surface import METHOD

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

COLUMN = "column_"
_GARCH = ("garch", "nagarch")
_CONTRACT = ("spot", "strike", "tau", "forward", "is_call", "market_price", "market_vol")


def _check_garch(given: Mapping[str, object]) -> None:
    if given.get("model", "garch") not in _GARCH:
        raise unknown_name("GARCH model", given["model"], _GARCH)


@study(
    name="garch-volatility",
    outputs={
        "variance0": "The variance of the next day's return",
        "period": Output("A trading day", "years"),
        "volatility": Output("The forecast over the next 21 trading days", "per √year"),
        "returns_used": "Number of returns",
        **MODEL_OUTPUTS,
    },
    headline=("alpha", "beta", "gamma", "volatility", "returns_used"),
    check=_check_garch,
    version=2,
)
def garch_volatility(quotes: pd.DataFrame, prices: pd.Series, model: str = "garch") -> Outputs:
    """Fit "garch" or "nagarch" to daily closes up to each date of `quotes`, for out-of-sample."""
    fitter = estimators.fit_garch if model == "garch" else estimators.fit_nagarch
    with quietly():
        fit = fitter(calibration_tools.daily_returns(prices, quotes))
    return {
        **fit.parameters,
        "variance0": fit.model.variance0,
        "period": fit.dt,
        "volatility": fit.forecast(21),
        **{name: getattr(fit, name) for name in ("converged", "returns_used", "message")},
        "model_name": model,
        **doubt_outputs(fit.doubts),
    }


def _cells(
    name: str, fit: farm.Cell | xr.Dataset
) -> Iterator[tuple[str, Mapping[str, Any] | None]]:
    """Each fit of an input with its label; None for one that failed."""
    if not hasattr(fit, "data_vars"):
        if not isinstance(fit, Mapping):
            raise InputError(f"the input `{name}` must be an earlier stage that fits a model.")
        yield name, {str(key): value for key, value in fit.items()}
        return
    axes = fit.status.dims
    for point in itertools.product(*(fit[axis].to_numpy().tolist() for axis in axes)):
        place = dict(zip(axes, point, strict=True))
        shown = [
            f"{axis}={value:g}" if isinstance(value, float) else f"{axis}={value}"
            for axis, value in place.items()
            if axis != "model"
        ]
        cell = fit.sel(place)
        values = {str(k): v.to_numpy()[()] for k, v in cell.variables.items()}
        content = fit.attrs["fixed"] | values if cell.status == DONE else None
        yield " ".join([str(place.get("model", name)), *shown]), content


def _held(fit: Mapping[str, Any]) -> models.Model:
    if METHOD in fit:
        return calibration_tools.HeldSurface(calibration.rebuild_surface(fit))
    return stored_model(fit)


def _check(given: Mapping[str, object]) -> None:
    for name in sorted(given.keys() - inspect.signature(out_of_sample).parameters.keys()):
        raise unknown_name("parameter of out-of-sample:", name, ["variance", "columns"])
    if given.get("variance", "held") not in calibration_tools.VARIANCES:
        raise unknown_name("variance", given["variance"], calibration_tools.VARIANCES)
    if isinstance(given.get("columns"), str):
        raise InputError(f"columns must be a list, such as [{given['columns']!r}].")


@study(
    name="out-of-sample",
    outputs={
        "model_price": "The price from the earlier fit; NaN if that fit failed",
        "model_vol": Output("Its implied volatility; 0 at or under the lower bound", "decimal"),
        "hedge_error": "The gain since then of the option, hedged with the model's delta",
        "absolute_error": "The day's mean of |model − market|, in price",
        "fit_date": "The date of the fits",
        "days_ahead": "Weekdays since then",
        **{name: QUOTE_OUTPUTS[name] for name in _CONTRACT},
        "bid": Output("The bid, where there is one", dims=QUOTE),
        "ask": Output("The ask, where there is one", dims=QUOTE),
        "term": Output("The longest expiry's interest rate less the shortest's", "decimal"),
    },
    headline=("absolute_error",),
    check=_check,
)
def out_of_sample(
    quotes: pd.DataFrame,
    earlier: pd.DataFrame,
    variance: str = "held",
    columns: Sequence[str] = (),
    model: farm.Cell | xr.Dataset | None = None,
    **fits: farm.Cell | xr.Dataset,
) -> Outputs:
    """Price and hedge a day's quotes with every other input, each an earlier day's fit.

    Give those inputs, and the quotes again as `earlier`, the same `lag`. An input's name labels
    its model; one gathered `across` axes brings a model for each cell, and an axis `model` must be
    gathered. A fit may be a surface. `variance` is as in `price_out_of_sample`. The quotes'
    `columns` are kept for error-regression.
    """
    if isinstance(model, str):
        raise InputError('add across = ["model"] to the input that has the axis `model`.')
    fits |= {} if model is None else {"model": model}
    cells = [each for name in sorted(fits) for each in _cells(name, fits[name])]
    labels = [label for label, _ in cells]
    if not cells or len(set(labels)) < len(labels):
        raise InputError(
            'give fits with different names, such as heston = { from = "fit", lag = 1 }; '
            f"these are {labels}."
        )
    market, day = calibration_tools.Targets.of(quotes), np.datetime64(earlier["date"].iloc[0], "D")
    today = np.datetime64(quotes["date"].iloc[0], "D")
    tables = np.full((3, len(cells), len(market)), np.nan)
    for row, (label, cell) in enumerate(cells):
        if cell is None:
            continue
        if "date" not in cell or np.datetime64(cell["date"], "D") != day or day >= today:
            raise InputError(
                f"{label} must be fitted on the date of `earlier`, {day}, and that before {today}. "
                "Give both the same lag, of 1 or more, and the fit every date of the quotes."
            )
        fitted = _held(cell)
        stored = {n: cell[f"physical_{n}"] for n in fitted.parameters if f"physical_{n}" in cell}
        physical = replace(fitted, **stored)
        found = calibration.price_out_of_sample(
            fitted, earlier, quotes, variance=variance, physical=physical
        )
        tables[:, row] = found.model_price, found.model_vol, found.hedge_error
    for name in columns:
        if name not in quotes or quotes[name].dtype.kind not in "biuf":
            raise unknown_name("numeric column", name, quotes.select_dtypes("number"))
    options, names = market.options, ("model_price", "model_vol", "hedge_error")
    by_model = {"model": labels}
    return {
        **{n: (("model", "quote"), each, by_model) for n, each in zip(names, tables, strict=True)},
        "absolute_error": ("model", np.abs(tables[0] - market.price).mean(axis=1), by_model),
        "fit_date": day,
        "days_ahead": np.busday_count(day, today),
        "spot": options.spot[-1],
        **{name: getattr(options, name) for name in ("strike", "tau", "forward", "is_call")},
        "market_price": market.price,
        "market_vol": market.vol,
        **{side: quotes[side].to_numpy(float) for side in ("bid", "ask") if side in quotes},
        "term": options.rate[options.tau.argmax()] - options.rate[options.tau.argmin()],
        **{COLUMN + name: ("quote", quotes[name].to_numpy(float)) for name in columns},
    }

"""Each day's quotes, priced and hedged by models that were fitted on an earlier day."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm import Output, study
from sweepfarm.studies._gathered import DONE
from sweepfarm.studies._outputs import quietly
from sweepfarm.studies._quotes.calibrate import QUOTE_OUTPUTS, stored_model

if TYPE_CHECKING:
    from sweepfarm.models import Model

COLUMN = "column_"
_GARCH = ("garch", "nagarch")
_QUOTE = ("quote",)
_CONTRACT = ("spot", "strike", "tau", "forward", "is_call", "market_price", "market_vol")


def _check_garch(given: Mapping[str, Any]) -> None:
    if given.get("model", "garch") not in _GARCH:
        raise unknown_name("GARCH model", given["model"], _GARCH)


@study(
    name="garch-volatility",
    outputs={
        "variance0": "The variance of the next day's return",
        "period": Output("A trading day", "years"),
        "volatility": Output("The forecast over the next 21 trading days", "per √year"),
        "converged": "1 if the search converged",
        "returns_used": "Number of returns",
        "message": "What to know about this fit",
        "model_name": "The fitted model, as `model_class` takes it",
    },
    headline=("alpha", "beta", "gamma", "volatility", "returns_used"),
    check=_check_garch,
)
def garch_volatility(quotes: Any, prices: Any, model: str = "garch") -> dict[str, Any]:
    """Fit "garch" or "nagarch" to daily closes up to each date of `quotes`, for out-of-sample."""
    from sweepfarm.calibration._internal import _daily_returns
    from sweepfarm.estimators import fit_garch, fit_nagarch

    with quietly():
        fit = (fit_garch if model == "garch" else fit_nagarch)(_daily_returns(prices, quotes))
    return {
        **fit.parameters,
        "variance0": fit.model.variance0,
        "period": fit.dt,
        "volatility": fit.forecast(21),
        **{name: getattr(fit, name) for name in ("converged", "returns_used", "message")},
        "model_name": model,
    }


def _cells(name: str, fit: Any) -> Iterator[tuple[str, Mapping[str, Any] | None]]:
    """Each fit of an input with its label; None for one that failed."""
    if not hasattr(fit, "data_vars"):
        if not isinstance(fit, Mapping):
            raise InputError(f"the input `{name}` must be an earlier stage that fits a model.")
        yield name, fit
        return
    axes = fit.status.dims
    for values in itertools.product(*(fit[axis].to_numpy().tolist() for axis in axes)):
        place = dict(zip(axes, values, strict=True))
        shown = [
            f"{axis}={value:g}" if isinstance(value, float) else f"{axis}={value}"
            for axis, value in place.items()
            if axis != "model"
        ]
        cell = fit.sel(place)
        scalars = {str(k): v.to_numpy()[()] for k, v in cell.variables.items() if not v.ndim}
        content = fit.attrs["fixed"] | scalars if cell.status == DONE else None
        yield " ".join([str(place.get("model", name)), *shown]), content


def _models(cell: Mapping[str, Any]) -> tuple[Model, Model | None]:
    """The model that prices, and its physical counterpart if the fit has one."""
    from dataclasses import replace

    from sweepfarm.models import Heston
    from sweepfarm.models._internal import GarchFamily

    model = stored_model(cell)
    if isinstance(model, GarchFamily):
        return replace(model, variance0=cell["variance0"], period=cell["period"]), None
    if isinstance(model, Heston) and "physical_kappa" in cell:
        return model, replace(model, kappa=cell["physical_kappa"], theta=cell["physical_theta"])
    return model, None


def _check(given: Mapping[str, Any]) -> None:
    from sweepfarm.calibration._internal import VARIANCES

    for name in sorted(given.keys() - inspect.signature(out_of_sample).parameters.keys()):
        raise unknown_name("parameter of out-of-sample:", name, ["variance", "columns"])
    if given.get("variance", "held") not in VARIANCES:
        raise unknown_name("variance", given["variance"], VARIANCES)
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
        "bid": Output("The bid, where there is one", dims=_QUOTE),
        "ask": Output("The ask, where there is one", dims=_QUOTE),
        "term": Output("The longest expiry's interest rate less the shortest's", "decimal"),
    },
    headline=("absolute_error",),
    check=_check,
)
def out_of_sample(
    quotes: Any,
    earlier: Any,
    variance: str = "held",
    columns: Sequence[str] = (),
    model: Any = None,
    **fits: Any,
) -> dict[str, Any]:
    """Price and hedge a day's quotes with every other input, each an earlier day's fit.

    Give those inputs, and the quotes again as `earlier`, the same `lag`. An input's name labels
    its model; one gathered `across` axes brings a model for each cell, and an axis `model` must be
    gathered. `variance` is as in `price_out_of_sample`. The quotes' `columns` are kept for
    error-regression.
    """
    import numpy as np

    from sweepfarm.calibration import price_out_of_sample
    from sweepfarm.calibration._internal import Targets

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
    market, day = Targets.of(quotes), np.datetime64(earlier["date"].iloc[0], "D")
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
        fitted, physical = _models(cell)
        found = price_out_of_sample(fitted, earlier, quotes, variance=variance, physical=physical)
        tables[:, row] = found.model_price, found.model_vol, found.hedge_error
    for name in columns:
        if name not in quotes or quotes[name].dtype.kind not in "biuf":
            raise unknown_name("numeric column", name, quotes.select_dtypes("number"))
    options, models = market.options, {"model": labels}
    return {
        **{
            name: (("model", "quote"), table, models)
            for name, table in zip(("model_price", "model_vol", "hedge_error"), tables, strict=True)
        },
        "absolute_error": ("model", np.abs(tables[0] - market.price).mean(axis=1), models),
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

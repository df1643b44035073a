"""Calibrating a model to each day's quotes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm import Output, study
from sweepfarm.studies._outputs import quietly

if TYPE_CHECKING:
    from sweepfarm.models import Model

_QUOTE = ("quote",)
QUOTE_OUTPUTS: dict[str, Output | str] = {
    "spot": "The underlying's price",
    "strike": Output("Strike", dims=_QUOTE),
    "tau": Output("Time to expiry", "years", _QUOTE),
    "forward": Output("Forward price", dims=_QUOTE),
    "is_call": Output("1 for a call, 0 for a put", dims=_QUOTE),
    "market_price": Output("Quoted price", dims=_QUOTE),
    "model_price": Output("The fitted price", dims=_QUOTE),
    "market_vol": Output("Quoted implied volatility", "decimal", _QUOTE),
    "model_vol": Output("The fitted implied volatility", "decimal", _QUOTE),
    "bid_vol": Output("Implied volatility of the bid, where there is one", "decimal", _QUOTE),
    "ask_vol": Output("Implied volatility of the ask, where there is one", "decimal", _QUOTE),
}


def quote_outputs(quotes: Any, price: Any, vol: Any, rows: Any = slice(None)) -> dict[str, Any]:
    """The `QUOTE_OUTPUTS` of some rows, given the fitted price and volatility of every quote."""
    import numpy as np

    from sweepfarm.calibration._internal import Targets, undated

    targets = Targets.of(undated(quotes))
    options = targets.options
    columns = {
        "strike": options.strike,
        "tau": options.tau,
        "forward": options.forward,
        "is_call": options.is_call,
        "market_price": targets.price,
        "model_price": price,
        "market_vol": targets.vol,
        "model_vol": vol,
    }
    for side in ("bid", "ask"):
        if side in quotes:
            columns[f"{side}_vol"] = _vols(np.asarray(quotes[side], dtype=float), options)
    return {"spot": options.spot[-1]} | {name: each[rows] for name, each in columns.items()}


def _vols(price: Any, options: Any) -> Any:
    import numpy as np

    from sweepfarm.models import implied_vol

    terms = {name: getattr(options, name) for name in ("strike", "tau", "spot", "rate", "dividend")}
    return implied_vol(price, kind=np.where(options.is_call, "call", "put"), **terms)


def stored_model(fit: Mapping[str, Any]) -> Model:
    """The model in a cell of `calibrate`, `fast-scale`, `slow-scale` or `two-scale`."""
    from sweepfarm.models import model_class

    if "model_name" not in fit:
        raise InputError(
            "`fit` must be a stage of the study calibrate, fast-scale, slow-scale or two-scale."
        )
    model = model_class(fit["model_name"])
    values = {name: fit[name] for name in model.declared_parameters()}
    return model(**{**(fit.get("hold") or {}), **values})


def _reference(model: type[Model]) -> str:
    from sweepfarm.models._internal import built_in_models

    is_built_in = built_in_models().get(model.name) is model
    return model.name if is_built_in else f"{model.__module__}:{model.__qualname__}"


def check_fit(given: Mapping[str, Any]) -> None:
    """Refuse an unknown model, loss or parameter before any data is read."""
    from sweepfarm.calibration._internal import LOSSES, SearchSpace
    from sweepfarm.models import model_class

    if given.get("loss", "vol") not in LOSSES:
        raise unknown_name("loss", given["loss"], LOSSES)
    hold, bounds = given.get("hold") or {}, given.get("bounds") or {}
    if not isinstance(hold, Mapping) or not isinstance(bounds, Mapping):
        raise InputError("`hold` and `bounds` must be tables by parameter, such as { kappa = 2 }.")
    SearchSpace(model_class(given.get("model", "heston")), hold, bounds, given.get("feller", False))


@study(
    name="calibrate",
    outputs={
        "rmse": Output("Root mean square error in implied volatility", "decimal"),
        "sse": "The minimised sum of weighted squares, in the units of the loss",
        "converged": "1 if the search converged",
        "identified": "0 if very different parameters would fit as well",
        "at_bounds": "The parameters on a bound, as 'rho lower'",
        "message": "What to know about this fit",
        "quotes_used": "Number of quotes in the loss",
        "model_name": "The fitted model, as `model_class` takes it",
        **QUOTE_OUTPUTS,
    },
    check=check_fit,
)
def calibrate_day(
    quotes: Any,
    model: str = "heston",
    loss: str = "vol",
    hold: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | None = None,
    feller: bool = False,
    starts: int | None = None,
) -> dict[str, Any]:
    """Fit a model to one day's option quotes.

    Each of the model's parameters is an output too, with its standard error as `<name>_se`.
    `loss` is "vol", "price" or "relative"; `hold` fixes parameters; `weights` names a column.
    """
    from sweepfarm.calibration import calibrate

    with quietly():
        fit = calibrate(
            model,
            quotes,
            loss=loss,
            fixed=hold,
            bounds=bounds,
            weights=weights,
            feller=feller,
            starts=starts,
        )
    return {
        **fit.model.parameters,
        "rmse": fit.rmse,
        "converged": fit.converged,
        "identified": fit.identified,
        "quotes_used": fit.quotes_used,
        "sse": fit.sse,
        **{f"{name}_se": error for name, error in fit.standard_errors.items()},
        "at_bounds": ", ".join(f"{name} {side}" for name, side in fit.at_bounds.items()),
        "message": fit.message,
        "model_name": _reference(type(fit.model)),
        **quote_outputs(quotes, fit.model_price, fit.model_vol),
    }


@study(
    name="recovery",
    outputs={
        "true": "The parameter that simulated the day's quotes",
        "recovered": "The calibrated parameter",
        "error": "Recovered minus true",
    },
)
def recovery(quotes: Any, fit: Mapping[str, Any]) -> dict[str, Any]:
    """Set a day's calibrated parameters beside the true ones of a simulated market.

    The outputs run along `parameter`.
    """
    import numpy as np

    names = [name for name in fit if f"true_{name}" in quotes]
    if not names:
        raise InputError("these quotes carry no true parameters; this study needs simulated ones.")
    true = np.array([quotes[f"true_{name}"].iloc[0] for name in names])
    recovered = np.array([fit[name] for name in names])
    outputs = {"true": true, "recovered": recovered, "error": recovered - true}
    return {key: ("parameter", values, {"parameter": names}) for key, values in outputs.items()}

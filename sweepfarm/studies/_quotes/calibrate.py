"""Calibrating a model to each day's quotes, or to a window of days."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm import calibration, farm, models
from sweepfarm._core import Flags, Floats, InputError
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import Output, study
from sweepfarm.farm._internal import rehearsed
from sweepfarm.models import _internal as model_tools
from sweepfarm.studies._outputs import FIT_OUTPUTS, Outputs, fit_outputs, labelled, quietly
from sweepfarm.studies._quotes.rehearsals import rehearse_fit

if TYPE_CHECKING:
    import pandas as pd

QUOTE, _WINDOW_DAY = ("quote",), ("window_day",)
QUOTE_OUTPUTS: dict[str, Output | str] = {
    "spot": Output("The underlying's price", minor=True),
    "strike": Output("Strike", dims=QUOTE),
    "tau": Output("Time to expiry", "years", QUOTE),
    "forward": Output("Forward price", dims=QUOTE),
    "interest_rate": Output("The rate to expiry, continuously compounded", "decimal", QUOTE),
    "is_call": Output("1 for a call, 0 for a put", dims=QUOTE),
    "market_price": Output("Quoted price", dims=QUOTE),
    "model_price": Output("The fitted price", dims=QUOTE),
    "market_vol": Output("Quoted implied volatility", "decimal", QUOTE),
    "model_vol": Output("The fitted implied volatility", "decimal", QUOTE),
    "bid_vol": Output("Implied volatility of the bid, where there is one", "decimal", QUOTE),
    "ask_vol": Output("Implied volatility of the ask, where there is one", "decimal", QUOTE),
}
SPREAD_OUTPUTS: dict[str, Output | str] = {
    "inside_spread": "The share of the fitted prices that lie from the bid to the ask"
}
SEARCH_OUTPUTS: dict[str, Output | str] = {
    "rmse": Output("Root mean square error in implied volatility", "decimal"),
    "sse": Output("The minimised sum of weighted squares, in the units of the loss", minor=True),
    "quotes_used": "Number of quotes in the loss",
    **SPREAD_OUTPUTS,
}
MODEL_OUTPUTS: dict[str, Output | str] = {
    **FIT_OUTPUTS,
    "model_name": Output("The fitted model, as `model_class` takes it", minor=True),
}


def quote_outputs(
    quotes: pd.DataFrame, price: Floats, vol: Floats, rows: Flags | slice = slice(None)
) -> dict[str, Floats | Flags]:
    """The `QUOTE_OUTPUTS` of some rows, given the fitted price and volatility of every quote."""
    targets = calibration_tools.Targets.of(calibration_tools.undated(quotes))
    options = targets.options
    columns: dict[str, Floats | Flags] = {
        "strike": options.strike,
        "tau": options.tau,
        "forward": options.forward,
        "interest_rate": options.rate,
        "is_call": options.is_call,
        "market_price": targets.price,
        "model_price": price,
        "market_vol": targets.vol,
        "model_vol": vol,
    }
    for side in ("bid", "ask"):
        if side in quotes:
            quoted = np.asarray(quotes[side], dtype=float)
            columns[f"{side}_vol"] = model_tools.vols_at_price(options, quoted)
    return {"spot": options.spot[-1]} | {name: each[rows] for name, each in columns.items()}


def spread_outputs(inside_spread: float) -> Outputs:
    """Nothing for quotes without bids and asks."""
    return {} if np.isnan(inside_spread) else {"inside_spread": inside_spread}


def stored_model(fit: Mapping[str, Any]) -> models.Model:
    """The model in a cell of `calibrate`, `fast-scale`, `slow-scale` or `two-scale`."""
    if "model_name" not in fit:
        raise InputError(
            "`fit` must be a stage of the study calibrate, fast-scale, slow-scale or two-scale."
        )
    model = models.model_class(fit["model_name"])
    values = {name: fit[name] for name in model.declared_parameters()}
    values |= {name: fit[name] for name in model._fitted_fields if name in fit}
    return model(**{**(fit.get("hold") or {}), **values})


def check_fit(given: Mapping[str, Any]) -> None:
    """Refuse an unknown model, loss or parameter before any data is read."""
    calibration_tools.check_loss(given.get("loss", "vol"))
    calibration_tools.check_search(given.get("starts"), given.get("robust", False))
    fixed, bounds = given.get("hold") or {}, given.get("bounds") or {}
    if not isinstance(fixed, Mapping) or not isinstance(bounds, Mapping):
        raise InputError("`hold` and `bounds` must be tables by parameter, such as { kappa = 2 }.")
    model = models.model_class(given.get("model", "heston"))
    calibration_tools.SearchSpace(model, fixed, bounds, given.get("feller", False))


def has_one_start(model: object) -> bool:
    """Version 1 of the search began only from a model's `guess`."""
    try:
        found = models.model_class(str(model))
    except InputError:  # Such as a regression, in a comparison.
        return True
    return found.other_guesses.__qualname__ == models.Model.other_guesses.__qualname__


def reads_no_prices(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    """Earlier versions' daily returns took a Sunday evening for a day of its own."""
    return "prices" not in settings["inputs"]


def _same_optimum(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    """Version 1's standard errors are kept, under their own name, when its stage grows."""
    return all(map(has_one_start, settings.get("model", ())))


@rehearsed(rehearse_fit)
@study(
    name="calibrate",
    outputs={
        **SEARCH_OUTPUTS,
        "identified": "0 if very different parameters would fit as well",
        "at_bounds": "The parameters on a bound, as 'rho lower'",
        "outlier_scale": Output("The residual at which a robust fit halves a weight", minor=True),
        "window_date": Output("Each date of a window", dims=_WINDOW_DAY, minor=True),
        **MODEL_OUTPUTS,
        **QUOTE_OUTPUTS,
    },
    check=check_fit,
    version=2,
    still_valid=_same_optimum,
)
def calibrate_day(
    quotes: pd.DataFrame,
    model: str = "heston",
    loss: str = "vol",
    hold: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    weights: str | None = None,
    feller: bool = False,
    starts: int | None = None,
    robust: bool = False,
) -> Outputs:
    """Fit a model to one day's option quotes, or to the input's `window` of days.

    Each of the model's parameters is an output too, with its standard error as `<name>_se`.
    `loss` is "vol", "price" or "relative"; `hold` fixes parameters; `weights` is "spread", "vega"
    or a column. In a window each day has its own state, stored as `window_<name>`; the parameters,
    `rmse`, `inside_spread` and the quotes are the last day's.
    """
    dates, day = calibration_tools.days_of(quotes)
    with quietly():
        fit = calibration.calibrate(
            model,
            quotes,
            loss=loss,
            fixed=hold,
            bounds=bounds,
            weights=weights,
            feller=feller,
            starts=starts,
            window=len(dates) if len(dates) > 1 else None,
            robust=robust,
        )
    outputs = {
        **fit.parameters,
        "rmse": fit.rmse,
        **spread_outputs(fit.inside_spread),
        **{name: getattr(fit, name) for name in ("converged", "identified", "quotes_used", "sse")},
        **fit_outputs(fit),
        "at_bounds": ", ".join(f"{name} {side}" for name, side in fit.at_bounds.items()),
        "model_name": model_tools.model_reference(type(fit.model)),
        **quote_outputs(quotes, fit.model_price, fit.model_vol, day == len(dates) - 1),
    }
    if robust:
        outputs["outlier_scale"] = fit.outlier_scale
    if len(dates) > 1:
        outputs["window_date"] = np.array(list(fit.models), dtype="M8[ns]")
        for name in model_tools.current_state(fit.model.declared_parameters()):
            states = [getattr(each, name) for each in fit.models.values()]
            outputs[calibration_tools.WINDOW + name] = (_WINDOW_DAY, np.array(states))
    return outputs


def unlike_heston(fit: Mapping[str, Any]) -> dict[str, str]:
    """A stored fit's parameters that share only a name with Heston's, and what they mean."""
    if "model_name" not in fit:
        return {}
    own = models.model_class(fit["model_name"]).declared_parameters()
    hestons = models.Heston.declared_parameters()
    shared = {name: each.meaning for name, each in own.items() if name in hestons}
    return {name: meaning for name, meaning in shared.items() if meaning != hestons[name].meaning}


def _scored_alike(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    """Version 1 compared by name alone, which was right for a calibration of these two."""
    is_calibration = set(settings["study"]) == {"calibrate", "recovery"}
    return is_calibration and all(each in ("heston", "bates") for each in settings.get("model", ()))


@study(
    name="recovery",
    outputs={
        "true": "The parameter that simulated the day's quotes",
        "recovered": "The calibrated parameter",
        "error": "Recovered minus true",
    },
    version=2,
    still_valid=_scored_alike,
)
def recovery(quotes: pd.DataFrame, fit: farm.Cell) -> Outputs:
    """Set a day's calibrated parameters beside the true ones of a simulated market.

    The outputs run along `parameter`. The market is Heston's: `true` and `error` are NaN for a
    parameter that shares a name with one of that model's, but not its declared meaning.
    """
    names = [name for name in fit if f"true_{name}" in quotes]
    if not names:
        raise InputError("these quotes carry no true parameters; this study needs simulated ones.")
    true = np.array([quotes[f"true_{name}"].iloc[0] for name in names])
    true = np.where(np.isin(names, list(unlike_heston(fit))), np.nan, true)
    recovered = np.array([fit[name] for name in names])
    outputs = {"true": true, "recovered": recovered, "error": recovered - true}
    return labelled(outputs, parameter=names)

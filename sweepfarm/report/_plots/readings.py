"""A parameter as people read it, from what its model declares: a variance as a volatility."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sweepfarm._core import InputError
from sweepfarm.models import Model, model_class
from sweepfarm.models._internal import built_in_models
from sweepfarm.report._plots.days import has_quotes
from sweepfarm.report._view import PARAMETER, View

_MODEL = "model"


def _unchanged(values: xr.DataArray) -> xr.DataArray:
    return values


def _percent(values: xr.DataArray) -> xr.DataArray:
    return 100 * values


def _root_in_percent(values: xr.DataArray) -> xr.DataArray:
    return _percent(values.clip(min=0) ** 0.5)


@dataclass(frozen=True)
class Reading:
    """An axis's label, a panel's title, and the rising function from stored to drawn values."""

    label: str
    title: str = ""
    convert: Callable[[xr.DataArray], xr.DataArray] = _unchanged


# What every built-in fit to quotes stores beside its parameters.
QUALITY = {
    "rmse": Reading("RMSE (volatility points)", "Error of the fit", _percent),
    "inside_spread": Reading("share of quotes (%)", "Fit inside the bid-ask spread", _percent),
}
OF_SURFACES = {
    "atm_vol": Reading("volatility (%)", "At the money, 30 days", _percent),
    "skew": Reading("points per 1% of strike", "Skew, 30 days"),
    "variance_swap": Reading("as a volatility (%)", "Variance swap, 30 days", _root_in_percent),
}


def reading_of(view: View, name: str) -> Reading:
    """The name and its units, unless all the models that could be meant agree on more."""
    plain = Reading(view.label(name))
    if not view.is_built_in:
        return plain
    if name in QUALITY and has_quotes(view):
        return QUALITY[name]
    if name in OF_SURFACES and any(each.has("surface_method") for each in view.upstream.values()):
        return OF_SURFACES[name]
    found = {_declared(model, name, plain.label) for model in _models(view, name)}
    if len(found) == 1:
        return found.pop()
    return Reading(
        plain.label, view.data[name].attrs.get("long_name", "") if view.has(name) else ""
    )


def _declared(model: type[Model], name: str, label: str) -> Reading:
    declared = model.declared_parameters()
    own = declared[name]
    role = own.role
    if role == "level":  # It is of the kind of the state that reverts to it.
        alike = {each.role for each in declared.values() if each.units == own.units}
        kinds = alike & {"variance", "volatility"}
        is_volatility = not kinds and own.units == "per √year"
        role = kinds.pop() if len(kinds) == 1 else "volatility" if is_volatility else None
    if role == "variance":
        title = own.meaning.replace("variance", "volatility").replace("Variance", "Volatility")
        return Reading(f"volatility √{name} (% a year)", title, _root_in_percent)
    if role == "volatility":
        return Reading(f"volatility {name} (% a year)", own.meaning, _percent)
    return Reading(f"{name} ({own.units})" if own.units and label == name else label, own.meaning)


def _models(view: View, name: str) -> list[type[Model]]:
    """Those with this parameter that the job names, or else all of whose parameters are there."""
    references = set(_references(view))
    named = [model for model in map(_loaded_model, references) if model]
    having = [model for model in named if name in model.declared_parameters()]
    if having and PARAMETER in view.data.coords and len(having) < len(references):
        return []  # Another estimator may use the name for something that it does not declare.
    if having or any(":" in each for each in references):
        return having
    there = view.companions()
    return [
        model
        for model in built_in_models().values()
        if name in (own := model.declared_parameters()) and own.keys() <= there
    ]


def _references(view: View) -> Iterator[str]:
    if _MODEL in view.data.coords:
        yield from map(str, np.ravel(view.data[_MODEL].values))
    elif _MODEL in view.fixed:
        yield str(view.fixed[_MODEL])
    else:
        for earlier in view.upstream.values():
            yield from _references(earlier)


def _loaded_model(reference: str) -> type[Model] | None:
    """Nothing is imported for it, since a store must run no code."""
    if ":" in reference:
        module, _, name = reference.partition(":")
        found = vars(sys.modules[module]).get(name) if module in sys.modules else None
        return found if isinstance(found, type) and issubclass(found, Model) else None
    try:
        return model_class(reference)
    except InputError:  # An estimator's name, such as "arch".
        return None

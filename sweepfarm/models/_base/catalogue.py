"""Finding and building models by name."""

import dataclasses
import functools
import importlib
import re
from collections.abc import Mapping
from dataclasses import MISSING

from sweepfarm._core import InputError, import_reference, reference_to, unknown_name
from sweepfarm.models._base.model import Model


def model_class(model: str | type[Model]) -> type[Model]:
    """Find a model's class.

    Parameters
    ----------
    model
        A built-in name such as "heston", "my_module:MyModel", or the class itself.

    Returns
    -------
    type
        A subclass of `Model`.
    """
    found: object = model
    if isinstance(model, str):
        found = import_reference(model) if ":" in model else _built_in(model)
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(
            f"{model!r} is not a model's name or class. Give a name such as 'heston', or a "
            "subclass of sweepfarm.models.Model."
        )
    if "__dataclass_fields__" not in vars(found) and any(
        isinstance(value, dataclasses.Field) for value in vars(found).values()
    ):
        raise InputError(f"{found.__name__} needs the decorator @dataclass(frozen=True).")
    return found


def model_reference(model: type[Model]) -> str:
    """The text by which `model_class` finds it."""
    is_built_in = built_in_models().get(model.name) is model
    return model.name if is_built_in else reference_to(model)


def check_parameters(model: type[Model], parameters: Mapping[str, object]) -> None:
    """Refuse a name that the model does not take, or an invalid value. Some may be missing."""
    valid = [each.name for each in dataclasses.fields(model) if each.init]
    declared = model.declared_parameters()
    for name, value in sorted(parameters.items()):
        if name not in valid:
            raise unknown_name(f"parameter of {model.name}:", name, valid)
        if name in declared:
            declared[name].check(f"{model.__name__}'s {name}", value)


def build_model(model: str | type[Model], parameters: Mapping[str, object]) -> Model:
    """A model from its name or class, and its parameters by name."""
    found = model_class(model)
    check_parameters(found, parameters)
    fields = (each for each in dataclasses.fields(found) if each.init)
    required = (each.name for each in fields if each.default is each.default_factory is MISSING)
    if missing := [name for name in required if name not in parameters]:
        raise InputError(f"{found.name} also needs {', '.join(missing)}; give each by name.")
    return found(**parameters)


def built_in_models() -> dict[str, type[Model]]:
    """The package's models by name."""
    package = importlib.import_module("sweepfarm.models")
    exported = (getattr(package, name) for name in package.__all__)
    classes = (each for each in exported if isinstance(each, type) and issubclass(each, Model))
    return {each.name: each for each in classes if each.declared_parameters()}


@functools.cache
def _built_in(name: str) -> type[Model]:
    def letters(text: str) -> str:
        return re.sub(r"[-_ ]", "", text).lower()

    models = built_in_models()
    for known, model in models.items():
        if letters(known) == letters(name):
            return model
    raise unknown_name("model", name, models)


def parameters_meant_alike(model: Model, other: type[Model]) -> dict[str, float]:
    """Those of `model` that `other` declares with the same name and the same meaning."""
    own, others = model.declared_parameters(), other.declared_parameters()
    return {
        name: value
        for name, value in model.parameters.items()
        if name in others and own[name].meaning == others[name].meaning
    }

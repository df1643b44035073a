"""Small calls that compile what a fit to quotes needs, in parts that workers can take at once."""

import functools
from collections.abc import Mapping

import numpy as np

from sweepfarm import models
from sweepfarm._core import Rehearsal

_STRIKES, _EXPIRIES = np.array([0.95, 1.05, 0.95, 1.05]), np.array([0.5, 0.5, 1.0, 1.0])


def _example(name: str) -> "models.Model":
    model, options = models.model_class(name), models.Options.of(_STRIKES, _EXPIRIES, spot=1)
    declared = model.declared_parameters()
    usual = {key: each.start for key, each in declared.items() if each.start is not None}
    return model(**usual | model.guess(options, np.array([0.21, 0.19, 0.21, 0.19])))


def _price(name: str) -> None:
    if (model := _example(name)).has_formula():
        model.price(_STRIKES, _EXPIRIES, spot=1)


def _invert() -> None:
    models.implied_vol(np.full(4, 0.1), _STRIKES, _EXPIRIES, spot=1)


def _transform(name: str) -> None:
    if isinstance(model := _example(name), models.FourierModel):
        model.log_characteristic(_STRIKES.astype(complex), _EXPIRIES)


def rehearse_fit(settings: Mapping[str, object]) -> list[Rehearsal]:
    """For the built-in models that a stage fits. A user's own may not be on the worker yet."""
    given = settings.get("model", "heston")
    listed = given if isinstance(given, list) else [given]
    names = [each for each in listed if isinstance(each, str) and ":" not in each]
    return [
        *(functools.partial(_price, name) for name in names),
        _invert,
        *(functools.partial(_transform, name) for name in names),
    ]

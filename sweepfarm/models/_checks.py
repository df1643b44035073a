"""Checks for the settings that are not a model's parameters."""

import math
import numbers

from sweepfarm._errors import InputError
from sweepfarm.models._model import Model, Parameter

POSITIVE = Parameter(0.0, math.inf, False, False, None, None)
FINITE = Parameter(-math.inf, math.inf, False, False, None, None)


def check_positive(model: Model, name: str, *, optional: bool = False) -> None:
    """Validate a field of a frozen model, and store it as a float."""
    value = getattr(model, name)
    if value is not None or not optional:
        object.__setattr__(model, name, POSITIVE.check(f"{type(model).__name__}'s {name}", value))


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int. A float such as 1e5 is accepted if it is whole."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if isinstance(value, bool) or not (number >= least and number.is_integer()):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(number)

"""Checks on the numbers that callers give."""

import math
import numbers
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from sweepfarm._core.errors import InputError


@dataclass(frozen=True)
class Limits:
    """The values that a real number may take."""

    lower: float
    upper: float
    lower_is_valid: bool
    upper_is_valid: bool

    def check(self, label: str, value: Any) -> float:
        """Return `value` as a float, or raise an error that names `label`."""
        try:
            number = math.nan if isinstance(value, (str, bool)) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{label} must be one finite number, not {value!r}.")
        if (
            self.lower < number < self.upper
            or (number == self.lower and self.lower_is_valid)
            or (number == self.upper and self.upper_is_valid)
        ):
            return number
        limits = [
            ("at least" if self.lower_is_valid else "above", self.lower),
            ("at most" if self.upper_is_valid else "below", self.upper),
        ]
        valid = " and ".join(f"{word} {limit:g}" for word, limit in limits if math.isfinite(limit))
        raise InputError(f"{label} must be {valid}, not {number!r}.")


POSITIVE = Limits(0.0, math.inf, False, False)
FINITE = Limits(-math.inf, math.inf, False, False)


def check_positive(model: object, name: str, *, optional: bool = False) -> None:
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


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a normal interval that covers with chance `level`."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)

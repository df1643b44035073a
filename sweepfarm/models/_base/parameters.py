"""What a model declares about each of its parameters."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

from sweepfarm._core import InputError, Limits, unknown_name

Role = Literal["variance", "volatility", "reversion", "level"]


@dataclass(frozen=True)
class Parameter(Limits):
    """A parameter's valid values, and the rest of what `parameter` was told."""

    bounds: tuple[float, float] | None
    start: float | None
    meaning: str
    units: str
    role: Role | None


def parameter(
    meaning: str = "",
    units: str = "",
    *,
    role: Role | None = None,
    above: float | None = None,
    at_least: float = -math.inf,
    below: float | None = None,
    at_most: float = math.inf,
    bounds: tuple[float, float] | None = None,
    start: float | None = None,
    default: object = dataclasses.MISSING,
) -> Any:
    """Declare a field of a model as a real parameter.

    Parameters
    ----------
    meaning, units
        In words. Two models' parameters are compared only if their meanings are the same.
    role
        Its part in the term structure: today's "variance" or "volatility" (or one factor's), by
        which vega is taken; a rate of mean "reversion" per year; or a long-run "level".
    above, at_least, below, at_most
        Its valid values.
    bounds, start
        `calibrate` searches within `bounds`, from `start` (by default their middle) unless the
        model's `guess` knows better. A parameter without `bounds` is not calibrated: it is held at
        its value in `fixed`, or its `default`, or what `guess` gives.
    default
        Its value when none is given.

    Returns
    -------
    Field
        A dataclass's field, as in `sigma: float = parameter("Volatility", above=0)`.
    """
    if role not in (None, *get_args(Role)):
        raise unknown_name("role of a parameter", role, get_args(Role))
    declared = Parameter(
        lower=at_least if above is None else above,
        upper=at_most if below is None else below,
        lower_is_valid=above is None,
        upper_is_valid=below is None,
        bounds=bounds,
        start=(bounds[0] + bounds[1]) / 2 if start is None and bounds else start,
        meaning=meaning,
        units=units,
        role=role,
    )
    if bounds is not None:
        low, high = (declared.check("each of a parameter's bounds", end) for end in bounds)
        if not low < high:
            raise InputError(f"a parameter's bounds must be (lower, upper), not {bounds}.")
    return dataclasses.field(default=default, metadata={"parameter": declared})


# Meanings that several models share.
correlation = functools.partial(parameter, at_least=-1, at_most=1)
leverage = functools.partial(correlation, "Correlation of the price with its volatility")
current_vol = functools.partial(parameter, "Today's volatility", "per √year", role="volatility")
effective_vol = functools.partial(
    parameter, "Long-run root mean square volatility", "per √year", role="level", above=0
)

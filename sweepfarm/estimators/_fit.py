"""What every fitted model of a price history has."""

import math
import warnings
from dataclasses import dataclass
from statistics import NormalDist

from sweepfarm._core import InputError, SweepfarmWarning, unknown_name


def normal_reach(level: float) -> float:
    """The half-width of a normal interval, in standard errors."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Estimates by name, with standard errors that are NaN where the method gives none.

    `dt` is the years between returns. `message` says what to know before using the estimates,
    and is empty if there is nothing.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    dt: float
    returns_used: int
    converged: bool
    message: str

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval of a parameter."""
        value, reach = self._value_and_reach(name, level)
        return value - reach, value + reach

    def _value_and_reach(self, name: str, level: float) -> tuple[float, float]:
        if name not in self.parameters:
            raise unknown_name("parameter", name, self.parameters)
        return self.parameters[name], normal_reach(level) * self.standard_errors[name]

    def _title(self) -> str:
        return type(self).__name__

    def _remarks(self) -> list[str]:
        return [self.message] if self.message else []

    def __repr__(self) -> str:
        lines = [f"{self._title()}, from {self.returns_used:,} returns"]
        for name, value in self.parameters.items():
            line = f"  {name:<21}{value:>12.5g}"
            lower, upper = self.interval(name)
            if not math.isnan(lower):
                line += f"   95%: {lower:.5g} to {upper:.5g}"
            lines.append(line)
        return "\n".join([*lines, *self._remarks()])


def announced(remarks: list[str]) -> str:
    """Join what there is to say about a fit, and warn the estimator's caller of it."""
    message = " ".join(remarks)
    if message:
        warnings.warn(message, SweepfarmWarning, stacklevel=4)
    return message

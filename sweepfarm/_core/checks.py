"""Checks on the numbers that callers give."""

import contextlib
import math
import numbers
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from statistics import NormalDist
from typing import Any

from sweepfarm._core.errors import InputError

_SURELY_FITS = 2**27  # Bytes; below this, asking the system would cost more than it could save.
_MOST_STEPS = 10**13  # More than a day's work for one core.
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    if type(value) is int and value >= least:
        return value
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if isinstance(value, bool) or not (number >= least and number.is_integer()):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def show_count(count: int) -> str:
    """With commas, or as a power of ten if it is too long to read."""
    return f"{count:,}" if count < 10**18 else f"{Decimal(count):.2e}"


def check_size(what: str, remedy: str, *, numbers: int = 0, steps: int = 0) -> None:
    """Refuse, before anything is allocated, work that could not be held or finished.

    `numbers` counts the 8-byte values that it holds at once, and `steps` those of all the paths
    that it simulates. `what` and `remedy` begin and end the message.
    """
    if 8 * numbers > _SURELY_FITS and 8 * numbers > (memory := _memory()):
        raise InputError(
            f"{what} would take {show_count(-(-8 * numbers // 10**9))} GB, more than the limit "
            f"of {memory / 1e9:,.1f} GB of memory here. {remedy}"
        )
    if steps > _MOST_STEPS:
        raise InputError(
            f"{what} would take {show_count(steps)} steps, more than the limit of "
            f"{_MOST_STEPS:,} a call. {remedy}"
        )


def _memory() -> int:
    """The bytes that this process could have: the machine's, its container's, or its own limit."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for file in _MEMORY_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(each for each in limits if each > 0))


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a normal interval that covers with chance `level`."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)

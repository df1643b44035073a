"""What every fit to a price history has."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypedDict

from numpy.typing import ArrayLike

from sweepfarm._core import (
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    Doubt,
    Fit,
    Floats,
    InputError,
    SweepfarmWarning,
)
from sweepfarm.models import Model


class Remark(NamedTuple):
    """A sentence of a fit's message. With a `code` it is also a doubt, which adds the `remedy`."""

    text: str
    code: str = ""
    remedy: str = ""

    @property
    def doubt(self) -> Doubt:
        return Doubt(self.code, f"{self.text} {self.remedy}".strip())


UNFINISHED = Remark(
    "The search did not converge.", NOT_CONVERGED, "Look for bad prices, or try another step."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HistoryFit(Fit):
    """What every estimator returns. Your own needs only `parameters`, `dt` and `returns_used`.

    A fit that has not converged, or has an estimate of NaN, always has a doubt.

    Parameters
    ----------
    parameters
        The estimates by name.
    dt
        The years between returns.
    returns_used
        How many returns were fitted.
    model, standard_errors, converged, message, doubts
        As on every `Fit`. A standard error that is not given is NaN.
    """

    parameters: dict[str, float]
    dt: float
    returns_used: int
    model: Model | None = None
    standard_errors: dict[str, float] = field(default_factory=dict)
    converged: bool = True
    message: str = ""

    def __post_init__(self) -> None:
        errors = dict.fromkeys(self.parameters, math.nan) | self.standard_errors
        object.__setattr__(self, "standard_errors", errors)
        if not self.converged and all(each.code != NOT_CONVERGED for each in self.doubts):
            object.__setattr__(self, "doubts", (*self.doubts, UNFINISHED.doubt))
        lacking = [name for name, value in self.parameters.items() if value != value]
        if lacking and not self.doubts:
            words = f"There is no estimate of {', '.join(lacking)}. Try more data or another model."
            object.__setattr__(self, "doubts", (Doubt(NOT_IDENTIFIED, words),))

    def forecast(self, steps: ArrayLike, /) -> Floats:
        """The root of the mean variance expected of the next `steps` returns.

        Prepared intraday returns have no daily pattern, and nor has their forecast. The pattern's
        mean square is 1, so whole days need no correction; for one bar, multiply by its `pattern`.
        Nights are not included.

        Parameters
        ----------
        steps
            How many returns ahead: a whole number, or an array of them.

        Returns
        -------
        ndarray
            Volatility per √year, in the shape of `steps`.
        """
        raise self._lacks("forecast")

    def updated(self, log_returns: ArrayLike, /) -> Self:
        """The same estimates, with the state carried on through returns that follow those seen.

        Nothing is refitted, and the cost is that of the new returns alone.
        `fit.updated(a).updated(b)` forecasts as one update by both does.

        Parameters
        ----------
        log_returns
            The later returns, prepared as the fitted ones were.

        Returns
        -------
        HistoryFit
            A copy that forecasts from the last of them.
        """
        raise self._lacks("updated")

    def value_at_risk(self, level: float = 0.99, steps: int = 1) -> float:
        """The loss in log return, over the next `steps`, that is exceeded with chance 1 − `level`.

        It follows the fitted shocks, and has no daily pattern.

        Parameters
        ----------
        level
            Such as 0.99.
        steps
            How many returns ahead.

        Returns
        -------
        float
            A log return, positive for a loss.
        """
        raise self._lacks("value_at_risk")

    def _lacks(self, method: str) -> InputError:
        return InputError(
            f"this {type(self).__name__} has no `{method}`. Have the estimator return a subclass "
            "of HistoryFit that defines it, or use a built-in model such as multiscale or garch."
        )

    def _title(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        lines = [f"{self._title()}, from {self.returns_used:,} returns"]
        width = max([20, *map(len, self.parameters)]) + 1
        for name, value in self.parameters.items():
            lower, upper = self.interval(name)
            ends = "" if math.isnan(lower) else f"   95%: {lower:.5g} to {upper:.5g}"
            lines.append(f"  {name:<{width}}{value:>12.5g}{ends}")
        return "\n".join([*lines, self.message]).rstrip()


class _Recorded(TypedDict):
    message: str
    doubts: tuple[Doubt, ...]


def warn_and_record(remarks: Sequence[Remark], returns: object, stacklevel: int = 3) -> _Recorded:
    """Warn the estimator's caller of the remarks, and give them as a fit's fields.

    The fit also inherits the doubts of prepared `returns`.
    """
    if message := " ".join(each.text for each in remarks):
        warnings.warn(message, SweepfarmWarning, stacklevel=stacklevel)
    own = (each.doubt for each in remarks if each.code)
    return {"message": message, "doubts": (*getattr(returns, "doubts", ()), *own)}

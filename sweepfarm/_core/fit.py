"""What every fit has, whether to option quotes or to a price history."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sweepfarm._core.checks import normal_quantile
from sweepfarm._core.doubts import Doubt
from sweepfarm._core.errors import unknown_name


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The base of every fit.

    Attributes
    ----------
    model
        The fitted model, or None if the estimates make none.
    parameters
        The estimates by name, in years and decimals unless a name says otherwise.
    standard_errors
        By name, for what was estimated; NaN where the method gives none.
    converged
        Whether the search ended by its own criterion. That alone does not make a fit sound.
    message
        What to know about the fit, in words.
    doubts
        The reasons not to trust it, each with a `code` and a `message`. A sound fit has none.
    """

    doubts: tuple[Doubt, ...] = ()

    if TYPE_CHECKING:  # Each kind of fit has these as fields or as properties.

        @property
        def model(self) -> object: ...
        @property
        def parameters(self) -> Mapping[str, float]: ...
        @property
        def standard_errors(self) -> Mapping[str, float]: ...
        @property
        def converged(self) -> bool: ...
        @property
        def message(self) -> str: ...

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval of a parameter: its estimate ± z standard errors.

        Parameters
        ----------
        name
            One of `parameters`.
        level
            The confidence level.

        Returns
        -------
        tuple[float, float]
            The lower and the upper end, in the parameter's units.
        """
        estimate, half_width = self._estimate_and_half_width(name, level)
        return estimate - half_width, estimate + half_width

    def _estimate_and_half_width(self, name: str, level: float) -> tuple[float, float]:
        if name not in self.parameters:
            raise unknown_name("parameter", name, self.parameters)
        error = self.standard_errors.get(name, float("nan"))
        return self.parameters[name], normal_quantile(level) * error

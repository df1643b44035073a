"""GJR-GARCH, and each GARCH model with Student's t shocks."""

from dataclasses import dataclass
from functools import partial

from sweepfarm._core import InputError
from sweepfarm.models._base.parameters import parameter
from sweepfarm.models._families.garch import Garch, GarchFamily, Nagarch

_degrees = partial(parameter, "Degrees of freedom of the shocks", above=2)


@dataclass(frozen=True)
class GjrGarch(GarchFamily):
    """GJR-GARCH: h' = ω + (α + γ·[u < 0]) u² + β h (Glosten, Jagannathan and Runkle).

    Parameters
    ----------
    omega, alpha, beta, variance0, period
        As in `Garch`.
    gamma
        The extra weight of the last squared shock, if it was a fall; at least −α.
    """

    gamma: float = parameter("Extra weight of the last squared shock, if it was a fall")

    _scheme = GarchFamily._price_scheme

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha + self.gamma < 0:
            raise InputError(
                f"alpha + gamma is {self.alpha + self.gamma:g}, so a fall could make the variance "
                "negative; gamma must be at least −alpha."
            )

    @property
    def _extra_for_falls(self) -> float:
        return self.gamma


@dataclass(frozen=True)
class GarchT(Garch):
    """`Garch` whose shock ε is Student's t, scaled to unit variance.

    Parameters
    ----------
    omega, alpha, beta, variance0, period
        As in `Garch`.
    degrees
        The shocks' degrees of freedom, above 2.
    """

    degrees: float = _degrees()

    _scheme = GarchFamily._price_scheme


@dataclass(frozen=True)
class NagarchT(Nagarch):
    """`Nagarch` whose shock ε is Student's t, scaled to unit variance.

    Parameters
    ----------
    omega, alpha, beta, gamma, variance0, period
        As in `Nagarch`.
    degrees
        The shocks' degrees of freedom, above 2.
    """

    degrees: float = _degrees()

    _scheme = GarchFamily._price_scheme


@dataclass(frozen=True)
class GjrGarchT(GjrGarch):
    """`GjrGarch` whose shock ε is Student's t, scaled to unit variance.

    Parameters
    ----------
    omega, alpha, beta, gamma, variance0, period
        As in `GjrGarch`.
    degrees
        The shocks' degrees of freedom, above 2.
    """

    degrees: float = _degrees()

    _scheme = GarchFamily._price_scheme

"""Kahalé's arbitrage-free surface of option prices (Gómez 2010, chapter 4)."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, SweepfarmWarning
from sweepfarm.calibration._surface.arbitrage import describe, violations
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.curve import Curve
from sweepfarm.calibration._surface.layers import Law, Layers
from sweepfarm.calibration._surface.ordering import ordered_curves
from sweepfarm.calibration._surface.repair import Repair, repaired
from sweepfarm.calibration._tables import Quotes


@dataclass(frozen=True, eq=False, repr=False)
class KahaleSurface(Surface):
    """A `Surface` through the quotes, convex in strike and rising in time at fixed K/F.

    Attributes
    ----------
    repair
        The prices that the surface passes through, and how they differ from the quotes.
    """

    method = "kahale"
    title = "Kahalé surface"

    repair: Repair = field(
        default_factory=lambda: Repair(np.empty(0), pd.DataFrame(), pd.DataFrame())
    )

    @classmethod
    def fit(cls, quotes: Quotes, *, repair: bool = True, smooth: bool = False) -> "KahaleSurface":
        """As `kahale_surface`, with its `repair` and `smooth`."""
        return kahale_surface(quotes, repair=repair, smooth=smooth)

    @property
    def blended(self) -> list[tuple[float, float]]:
        """The neighbouring expiries between which prices are interpolated, as total variance
        would have given a negative density."""
        tau = self.expiries.tolist()
        return [(tau[i - 1], tau[i]) for i in range(1, len(tau)) if self._layers.in_price(i)]

    def density(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """The risk-neutral density of the price at `tau`, per unit of price.

        Rounded quotes make it rough: build the surface with `smooth`, or difference `probability`.
        """
        return np.maximum(super().density(strike, tau), 0.0)

    def __repr__(self) -> str:
        title = super().__repr__().partition("\n")[0]
        repair = [repr(self.repair)] if len(self.quotes) else []
        return "\n".join([title, *repair, *(f"doubt, {each}" for each in self.doubts)])

    def _law(self, k: Floats, tau: Floats) -> Law:
        return self._layers.at(k, tau)

    @cached_property
    def _layers(self) -> Layers:
        return Layers(self._terms.tau, [Curve.of(each) for each in self._coefficients])


def kahale_surface(quotes: Quotes, *, repair: bool = True, smooth: bool = False) -> KahaleSurface:
    """Interpolate one day's quotes, in strike and in time, with no static arbitrage anywhere.

    This is Kahalé's method (Gómez 2010, chapter 4). Quotes that have no arbitrage are repriced
    exactly.

    Parameters
    ----------
    quotes
        One day, as `calibrate` takes it, with or without bids and asks.
    repair
        Put any others through `repair_arbitrage` first, with a warning if that takes any outside
        its bid and ask. False refuses them instead.
    smooth
        For a readable density: it is passed to the repair, and each curve takes its slopes from the
        smile, where the published algorithm takes the mean of two chords.

    Returns
    -------
    KahaleSurface
        The surface, with what was changed in `repair`.
    """
    calls = Calls.of(quotes)
    if not repair and len(found := violations(calls)):
        raise InputError(f"the quotes admit arbitrage: {describe(found)}. Leave repair on.")
    call = repaired(calls, smooth)
    curves = ordered_curves(calls, call, smooth)
    final = Layers(calls.terms.tau, curves).at(calls.k, calls.terms.tau[calls.expiry]).value
    done = Repair.of(calls, final + np.maximum(1 - calls.k, 0))
    if done.moved.outside.any() and len(done.violations):
        warnings.warn(
            f"{done!r}. They were {describe(done.violations)}. See the surface's `repair`.",
            SweepfarmWarning,
            stacklevel=2,
        )
    surface = KahaleSurface._fitted(quotes, calls, [each.coefficients for each in curves])
    return dataclasses.replace(surface, repair=done)

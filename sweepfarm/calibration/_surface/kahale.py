"""Kahalé's arbitrage-free surface of option prices (Gómez 2010, chapter 4)."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Doubt, Floats, InputError, SweepfarmWarning, doubts_in
from sweepfarm.calibration._surface.arbitrage import describe, violations
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.curve import total_vol
from sweepfarm.calibration._surface.layers import Law, Layers
from sweepfarm.calibration._surface.ordering import ordered_curves
from sweepfarm.calibration._surface.repair import Repair, repaired
from sweepfarm.calibration._tables import Quotes
from sweepfarm.models import Model, Options

_GRID = 41


@dataclass(frozen=True, eq=False, repr=False)
class KahaleSurface:
    """Prices at every strike and time, convex in strike and rising in time at fixed K/F.

    Every method broadcasts its arguments.
    """

    repair: Repair
    """The prices that the surface passes through, and how they differ from the quotes."""
    doubts: tuple[Doubt, ...] = field(default=(), kw_only=True)
    """Those of the day's quotes."""
    _calls: Calls = field(kw_only=True)
    _layers: Layers = field(kw_only=True)

    @property
    def expiries(self) -> Floats:
        """In years, ascending."""
        return self._calls.terms.tau.copy()

    @property
    def blended(self) -> list[tuple[float, float]]:
        """The neighbouring expiries between which prices are interpolated, as total variance
        would have given a negative density."""
        tau = self.expiries.tolist()
        return [(tau[i], tau[i + 1]) for i, each in enumerate(self._layers.in_price) if each]

    def forward(self, tau: ArrayLike) -> Floats:
        options = Options.of(1.0, tau, spot=1.0)
        return options.reshape(self._calls.terms.at(options.tau)[0])

    def price(self, strike: ArrayLike, tau: ArrayLike, *, kind: ArrayLike = "call") -> Floats:
        options, law = self._at(strike, tau, kind)
        scale = options.discount * options.forward
        return options.reshape(scale * law.value + options.intrinsic)

    def implied_vol(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """NaN at expiry, and where the price underflows."""
        options, law = self._at(strike, tau)
        known = law.value > 0
        vol = np.full(len(options), np.nan)
        vol[known] = total_vol(options.log_moneyness[known], np.log(law.value[known]))
        return options.reshape(vol / np.sqrt(options.tau))

    def density(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """The risk-neutral density of the price at `tau`, per unit of price.

        Rounded quotes make it rough: build the surface with `smooth`, or difference `probability`.
        """
        options, law = self._at(strike, tau)
        return options.reshape(np.maximum(law.density, 0.0) / options.forward)

    def probability(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """The risk-neutral probability that the price at `tau` is at most `strike`."""
        options, law = self._at(strike, tau)
        return options.reshape(np.clip(law.below, 0.0, 1.0))

    def distance(self, model: Model) -> float:
        """‖I_model − I‖/‖I‖, in implied volatility (Gómez 2010, section 4.4).

        It is taken on an even grid, from the first expiry to the last and across the strikes
        quoted. Where the model has no volatility, it counts as zero.
        """
        if not isinstance(model, Model):
            raise InputError(f"distance takes a model, such as fit.model, not {model!r}.")
        tau = np.unique(np.linspace(self.expiries[0], self.expiries[-1], _GRID))
        strike = self._quoted_strikes(tau, _GRID)
        ours = self.implied_vol(strike, tau[:, None]).ravel()
        theirs = model.vol_options(self._options(strike, tau[:, None], "call"))
        return math.sqrt(np.sum((np.nan_to_num(theirs) - ours) ** 2) / np.sum(ours**2))

    def __repr__(self) -> str:
        tau = self.expiries
        return (
            f"Kahalé surface on {len(tau)} expiries, from {tau[0]:.4g} to {tau[-1]:.4g} years\n"
            f"{self.repair!r}"
        )

    def _quoted_strikes(self, tau: Floats, count: int) -> Floats:
        """As [tau, count], evenly from the lowest strike quoted near each time to the highest."""
        calls = self._calls
        ends = np.array([calls.k[nodes[[0, -1]]] for nodes in calls.by_expiry()])
        low, high = (np.interp(tau, calls.terms.tau, each) for each in ends.T)
        strikes: Floats = np.linspace(low, high, count, axis=1) * self.forward(tau)[:, None]
        return strikes

    def _options(self, strike: ArrayLike, tau: ArrayLike, kind: ArrayLike) -> Options:
        terms = self._calls.terms
        given = Options.of(strike, tau, spot=terms.spot, kind=kind)
        forward, discount = terms.at(given.tau)
        life = np.where(given.tau > 0, given.tau, 1.0)
        rate = -np.log(discount) / life
        dividend = rate - np.log(forward / terms.spot) / life
        return dataclasses.replace(given, rate=rate, dividend=dividend)

    def _at(
        self, strike: ArrayLike, tau: ArrayLike, kind: ArrayLike = "call"
    ) -> tuple[Options, Law]:
        options = self._options(strike, tau, kind)
        return options, self._layers.at(options.strike / options.forward, options.tau)


def kahale_surface(quotes: Quotes, *, repair: bool = True, smooth: bool = False) -> KahaleSurface:
    """Interpolate one day's quotes, in strike and in time, with no static arbitrage anywhere.

    Quotes that have none are repriced exactly. Others first go through `repair_arbitrage`, with
    a warning if that takes any outside its bid and ask; `repair=False` refuses them instead.
    `smooth` is for a readable density: it is passed to the repair, and each curve takes its slopes
    from the smile, where the published algorithm takes the mean of two chords.
    """
    calls = Calls.of(quotes)
    if not repair and len(found := violations(calls)):
        raise InputError(f"the quotes admit arbitrage: {describe(found)}. Leave repair on.")
    call = repaired(calls, smooth)
    layers = Layers(calls.terms.tau, ordered_curves(calls, call, smooth))
    final = layers.at(calls.k, calls.terms.tau[calls.expiry]).value + np.maximum(1 - calls.k, 0)
    done = Repair.of(calls, final)
    if done.moved.outside.any() and len(done.violations):
        warnings.warn(
            f"{done!r}. They were {describe(done.violations)}. See the surface's `repair`.",
            SweepfarmWarning,
            stacklevel=2,
        )
    return KahaleSurface(done, doubts=doubts_in(quotes), _calls=calls, _layers=layers)


def on_grid(surface: KahaleSurface, points: int) -> tuple[Floats, Floats, Floats]:
    """Even strikes across the quotes, with their volatility and density, as [expiry, point].

    The density is a mean around each point, so that no narrow peak is missed or magnified.
    """
    tau = surface.expiries[:, None]
    strike = surface._quoted_strikes(surface.expiries, points)
    half = np.maximum((strike[:, 1:2] - strike[:, :1]) / 2, 1e-6 * strike[:, :1])
    low, high = np.maximum(strike - half, strike / 2), strike + half
    density = (surface.probability(high, tau) - surface.probability(low, tau)) / (high - low)
    return strike, surface.implied_vol(strike, tau), density

"""What every surface of option prices offers, whatever method made it."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import NOT_CONVERGED, Doubt, Fit, Flags, Floats, InputError
from sweepfarm.calibration._surface import derived
from sweepfarm.calibration._surface.calls import Calls, Terms
from sweepfarm.calibration._surface.layers import Law
from sweepfarm.calibration._surface.reach import Reach, warn
from sweepfarm.calibration._surface.verdict import verdict
from sweepfarm.calibration._tables import Quotes
from sweepfarm.models import Model, Options
from sweepfarm.models._internal import as_floats

MONTH = 30 / 365
_GRID = 41
_SPIKE = 5  # times both the implied volatility there and the local volatility at the money
_BY_EXPIRY = ("tau", "forward", "discount", "lowest", "highest", "size")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surface(Fit):
    """European prices at every strike and time, from one day's quotes. See `fit_surface`.

    Every method broadcasts its arguments. Strikes are in the quotes' currency, and `tau` in years.
    An answer that rests on strikes or times far from the quotes comes with a warning.

    Attributes
    ----------
    method
        Its name in `fit_surface`.
    converged
        Whether the search ended by its own criterion.
    rmse
        The root mean square error in implied volatility.
    inside_spread
        The share of its prices that lie from the bid to the ask; NaN without those.
    quotes
        A row for each quote, in their order: tau, strike, kind, bid, ask, market_price,
        model_price, market_vol, model_vol; `outside` its bid and ask; and `arbitrage`, for a missed
        quote that no surface free of arbitrage could hold together with the others.
    """

    method: ClassVar[str]
    title: ClassVar[str]

    converged: bool = True
    rmse: float = math.nan
    inside_spread: float = math.nan
    quotes: pd.DataFrame = field(default_factory=pd.DataFrame)
    _terms: Terms
    _quoted: Floats
    """The lowest and the highest K/F quoted, as [2, expiry]."""
    _coefficients: tuple[Floats, ...]
    """A vector for each expiry. A subclass has no other state, so that `to_arrays` holds it
    exactly. It gives `fit`, which ends in `_fitted`, and `_law`."""

    @classmethod
    def fit(cls, quotes: Quotes) -> Self:
        """The surface of one day's `quotes`."""
        raise NotImplementedError

    def _law(self, k: Floats, tau: Floats) -> Law:
        """In forward terms, at k = K/F and tau > 0: flat arrays of one length."""
        raise NotImplementedError

    def _local_variance(self, k: Floats, tau: Floats) -> Floats:
        """As `_law`. A subclass that knows its derivative in time may do better."""
        return derived.local_variance(self._law, k, tau)

    def _total_vols(self, k: Floats, tau: Floats) -> Floats:
        """Black's σ√τ, as `_law`. A subclass whose tails end may say what lies beyond."""
        return derived.total_vols(np.log(k), self._law(k, tau).value)

    @property
    def _reach(self) -> Reach:
        return Reach(self._terms.tau, self._quoted, self._law)

    @property
    def model(self) -> None:
        """A surface has no dynamics."""
        return None

    @cached_property
    def parameters(self) -> dict[str, float]:
        """At 30 days: `atm_vol`, `skew` and `variance_swap`."""
        each = (self.atm_vol, self.skew, self.variance_swap)
        return {method.__name__: float(method(MONTH)) for method in each}

    @property
    def standard_errors(self) -> dict[str, float]:
        """NaN: bootstrap the surface for these."""
        return dict.fromkeys(self.parameters, math.nan)

    @property
    def message(self) -> str:
        """Whether it converged, and how many quotes it had to miss."""
        said = "converged" if self.converged else "the search did not converge"
        if count := int(self.quotes["arbitrage"].sum()) if len(self.quotes) else 0:
            said += f"; {count} quotes admit arbitrage, and are marked in `quotes`"
        return said

    @property
    def expiries(self) -> Floats:
        """In years, ascending."""
        return self._terms.tau.copy()

    def forward(self, tau: ArrayLike) -> Floats:
        """The forward to `tau`: log-linear between expiries, at the last one's mean rate beyond."""
        times = _times(tau)
        return times.reshape(self._terms.at(times.tau)[0])

    def discount(self, tau: ArrayLike) -> Floats:
        """The discount factor to `tau`, interpolated as `forward` is."""
        times = _times(tau)
        return times.reshape(self._terms.at(times.tau)[1])

    def price(self, strike: ArrayLike, tau: ArrayLike, kind: ArrayLike = "call") -> Floats:
        """The price of a European option at `strike` and `tau`. `kind` is "call" or "put"."""
        options, law = self._at(strike, tau, kind)
        scale = options.discount * options.forward
        return options.reshape(scale * law.value + options.intrinsic)

    def implied_vol(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """Per √year, at `strike` and `tau`. NaN at expiry, and where the price underflows."""
        options, k, live = self._points(strike, tau)
        warn(self._reach.about_times(options.tau) or self._reach.about_strikes(k, options.tau))
        total = np.full(len(k), np.nan)
        total[live] = self._total_vols(k[live], options.tau[live])
        return options.reshape(total / np.sqrt(options.tau))

    def density(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """The risk-neutral density at `strike` of the price at `tau`, per unit of price."""
        options, law = self._at(strike, tau)
        return options.reshape(law.density / options.forward)

    def probability(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """The risk-neutral probability that the price at `tau` is at most `strike`."""
        options, law = self._at(strike, tau)
        return options.reshape(np.clip(law.below, 0.0, 1.0))

    def local_vol(self, strike: ArrayLike, tau: ArrayLike) -> Floats:
        """Dupire's volatility per √year, at `strike` and `tau`.

            σ² = 2 ∂c/∂τ / (k² ∂²c/∂k²),  for c = C/(DF) and k = K/F

        It jumps at each expiry, where it has the value just before. NaN at tau = 0, and wherever
        the surface has an arbitrage or no density. A warning names a spike among the quotes.
        """
        options, k, live = self._points(strike, tau)
        variance = np.full(len(k), np.nan)
        variance[live] = self._local_variance(k[live], options.tau[live])
        vol = np.sqrt(np.where(variance >= 0, variance, np.nan))
        # Every path starts at time 0, and any start serves that reprices the first expiry.
        late = self._reach.about_times(np.maximum(options.tau, self._terms.tau[0]))
        warn(late or self._reach.about_strikes(k, options.tau))
        warn(self._about_spikes(k, options.tau, vol))
        return options.reshape(vol)

    def extrapolated(self, strike: ArrayLike, tau: ArrayLike) -> Flags:
        """Whether no quote supports `strike` and `tau`: before the first expiry or after the last,
        to the nearest day, or outside the strike/forward quoted near that time."""
        options, k, _ = self._points(strike, tau)
        outside: Flags = ~self._reach.covers(k, options.tau).reshape(options.shape)
        return outside

    def atm_vol(self, tau: ArrayLike) -> Floats:
        """The implied volatility at the forward to `tau`."""
        return self.implied_vol(self.forward(tau), tau)

    def skew(self, tau: ArrayLike) -> Floats:
        """The slope of implied volatility in log(K/F), at the forward to `tau`."""
        times = _lives(tau)
        warn(self._reach.about_times(times.tau))
        return times.reshape(derived.total_skew(self._law, times.tau) / np.sqrt(times.tau))

    def variance_swap(self, tau: ArrayLike) -> Floats:
        """The fair variance a year to `tau`, −2 E[log(S/F)]/τ. Its root is like the VIX."""
        times = _lives(tau)
        return times.reshape(-2 * self._moments(times.tau, 1)[0] / times.tau)

    def skewness(self, tau: ArrayLike) -> Floats:
        """Of the log return to `tau`, under the risk-neutral law."""
        times = _lives(tau)
        return times.reshape(derived.standardised(self._moments(times.tau, 3)))

    def kurtosis(self, tau: ArrayLike) -> Floats:
        """Of the log return to `tau`, under the risk-neutral law. A normal law has 3."""
        times = _lives(tau)
        return times.reshape(derived.standardised(self._moments(times.tau, 4)))

    def strike_at_delta(self, delta: ArrayLike, tau: ArrayLike) -> Floats:
        """The strike whose forward delta at `tau`, at its own implied volatility, is `delta`.

        That is N(d₁) for a call, such as 0.25, and −N(−d₁) for a put, such as −0.25.
        """
        deltas = as_floats("delta", delta)
        if not (is_valid := (np.abs(deltas) > 0) & (np.abs(deltas) < 1)).all():
            raise InputError(
                "delta must be a decimal: between 0 and 1 for a call, such as 0.25, or between −1 "
                f"and 0 for a put. It holds {deltas[~is_valid][0]:g}."
            )
        times = _lives(tau, np.abs(deltas))
        deltas = np.broadcast_to(deltas, times.shape).ravel()
        x = derived.log_strike_at_delta(self._law, deltas, times.tau)
        warn(self._reach.about_times(times.tau) or self._reach.about_strikes(np.exp(x), times.tau))
        return times.reshape(self._terms.at(times.tau)[0] * np.exp(x))

    def distance(self, model: Model) -> float:
        """‖I_model − I‖/‖I‖, in implied volatility, for a `model` (Gómez 2010, section 4.4).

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

    def to_arrays(self) -> dict[str, Floats]:
        """Plain numbers from which `rebuild_surface` makes the same prices, to the bit.

        They are `spot`; for each expiry `expiry_tau`, `expiry_forward`, `expiry_discount`,
        `expiry_lowest` and `expiry_highest` (K/F quoted) and `expiry_size`; and `coefficients`,
        which has that many numbers for each expiry in turn.
        """
        terms, sizes = self._terms, [len(each) for each in self._coefficients]
        columns = np.array([terms.tau, terms.forward, terms.discount, *self._quoted, sizes])
        return {
            "spot": np.array(terms.spot),
            **{f"expiry_{name}": each for name, each in zip(_BY_EXPIRY, columns, strict=True)},
            "coefficients": np.concatenate(self._coefficients),
        }

    def __repr__(self) -> str:
        tau = self.expiries
        title = f"{self.title} on {len(tau)} expiries, from {tau[0]:.4g} to {tau[-1]:.4g} years"
        if not len(self.quotes):
            return title
        fit = f"{len(self.quotes):,} quotes; RMSE {100 * self.rmse:.3f} volatility points"
        if self.inside_spread >= 0:
            fit += f"; {self.inside_spread:.1%} inside the spread"
        return "\n".join([title, fit, self.message, *(f"doubt, {each}" for each in self.doubts)])

    @classmethod
    def _fitted(
        cls,
        quotes: Quotes,
        calls: Calls,
        coefficients: Sequence[Floats],
        *,
        converged: bool = True,
        doubts: Iterable[Doubt] = (),
    ) -> Self:
        """The surface, judged against its quotes. `doubts` are the method's own."""
        ends = np.array([calls.k[nodes[[0, -1]]] for nodes in calls.by_expiry()]).T
        surface = cls(_terms=calls.terms, _quoted=ends, _coefficients=tuple(coefficients))
        judged = verdict(quotes, calls, surface._law)
        doubts = [*judged.doubts, *doubts]
        if not converged:
            advice = "The search did not settle. Check the quotes, or try another method."
            doubts.append(Doubt(NOT_CONVERGED, advice))
        return dataclasses.replace(
            surface,
            converged=converged,
            doubts=tuple(doubts),
            rmse=judged.rmse,
            inside_spread=judged.inside_spread,
            quotes=judged.quotes,
        )

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, ArrayLike]) -> Self:
        """A store pads the arrays with NaN, which is left off."""
        names = ["spot", "coefficients", *(f"expiry_{name}" for name in _BY_EXPIRY)]
        if missing := [name for name in names if name not in arrays]:
            raise InputError(f"a surface's arrays lack {', '.join(missing)}. See its to_arrays.")
        spot, flat, *columns = (as_floats(name, arrays[name]) for name in names)
        if spot.size != 1 or any(each.ndim != 1 for each in (flat, *columns)):
            raise InputError("these arrays hold several surfaces. Select one, as by its date.")
        tau, forward, discount, lowest, highest, size = np.array(columns)[:, columns[0] > 0]
        if not len(tau) or not size.sum() <= np.isfinite(flat).sum():
            raise InputError("these arrays hold no whole surface: its fit failed or has not run.")
        return cls(
            _terms=Terms(spot.item(), tau, forward, discount),
            _quoted=np.array([lowest, highest]),
            _coefficients=tuple(np.split(flat.copy(), np.cumsum(size).astype(int))[:-1]),
        )

    def _quoted_strikes(self, tau: Floats, count: int) -> Floats:
        """As [tau, count], evenly from the lowest strike quoted near each time to the highest."""
        low, high = self._reach.ends(tau)
        strikes: Floats = np.linspace(low, high, count, axis=1) * self.forward(tau)[:, None]
        return strikes

    def _options(self, strike: ArrayLike, tau: ArrayLike, kind: ArrayLike) -> Options:
        terms = self._terms
        given = Options.of(strike, tau, spot=terms.spot, kind=kind)
        forward, discount = terms.at(given.tau)
        life = np.where(given.tau > 0, given.tau, 1.0)
        rate = -np.log(discount) / life
        dividend = rate - np.log(forward / terms.spot) / life
        return dataclasses.replace(given, rate=rate, dividend=dividend)

    def _points(
        self, strike: ArrayLike, tau: ArrayLike, kind: ArrayLike = "call"
    ) -> tuple[Options, Floats, Flags]:
        """The options, their K/F, and which have not expired."""
        options = self._options(strike, tau, kind)
        return options, options.strike / options.forward, options.tau > 0

    def _at(
        self, strike: ArrayLike, tau: ArrayLike, kind: ArrayLike = "call"
    ) -> tuple[Options, Law]:
        options, k, live = self._points(strike, tau, kind)
        warn(self._reach.about_times(options.tau), depth=2)
        law = np.array([np.zeros(len(k)), k >= 1, np.zeros(len(k))])
        law[:, live] = self._law(k[live], options.tau[live])
        return options, Law(*law)

    def _moments(self, tau: Floats, highest: int) -> Floats:
        moments = derived.log_moments(self._law, tau, highest)
        warn(self._reach.about_times(tau) or self._reach.about_wings(tau, moments[0]), depth=2)
        return moments

    def _about_spikes(self, k: Floats, tau: Floats, local_vol: Floats) -> str:
        """Words for the worst spike among the quotes, or ""."""
        rows = np.flatnonzero(self._reach.covers(k, tau) & (local_vol > 0))
        times, place = np.unique(tau[rows], return_inverse=True)
        money = self._local_variance(np.ones(len(times)), times)[place]
        rows = rows[local_vol[rows] ** 2 > _SPIKE**2 * money]
        ratio = local_vol[rows] * np.sqrt(tau[rows]) / self._total_vols(k[rows], tau[rows])
        if not (ratio > _SPIKE).any():
            return ""
        at = rows[np.nanargmax(ratio)]
        return (
            f"Local volatility spikes to {local_vol[at]:.0%} at {365 * tau[at]:.4g} days and "
            f"{k[at]:.3g} of the forward, where the quotes leave almost no density. It reprices "
            "them, but says little of the market: screen out the cheapest options, with min_bid."
        )


def _times(tau: ArrayLike, beside: ArrayLike = 1.0) -> Options:
    """Checked, and broadcast against positive numbers."""
    return Options.of(beside, tau, spot=1.0)


def _lives(tau: ArrayLike, beside: ArrayLike = 1.0) -> Options:
    times = _times(tau, beside)
    if not times.tau.all():
        raise InputError("tau must be above zero for this, but holds 0.")
    return times


def on_grid(surface: Surface, points: int) -> tuple[Floats, Floats, Floats]:
    """Even strikes across the quotes, with their volatility and density, as [expiry, point].

    The density is a mean around each point, so that no narrow peak is missed or magnified.
    """
    tau = surface.expiries[:, None]
    strike = surface._quoted_strikes(surface.expiries, points)
    half = np.maximum((strike[:, 1:2] - strike[:, :1]) / 2, 1e-6 * strike[:, :1])
    low, high = np.maximum(strike - half, strike / 2), strike + half
    density = (surface.probability(high, tau) - surface.probability(low, tau)) / (high - low)
    return strike, surface.implied_vol(strike, tau), density

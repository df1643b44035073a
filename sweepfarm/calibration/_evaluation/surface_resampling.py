"""Resampling a surface, for error bars on its 30-day level, skew and variance swap."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, SweepfarmWarning
from sweepfarm.calibration._surface.base import Surface
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.methods import fit_surface
from sweepfarm.calibration._tables import Quotes, aligned, take_rows
from sweepfarm.calibration._targets import Targets
from sweepfarm.inference import BootstrapInterval, bootstrap_interval
from sweepfarm.inference._internal import Draws, check_interval
from sweepfarm.models._internal import price_at_vol

_SVI_PARAMETERS = 5
_BORROWED = 6.0  # degrees of freedom that each expiry's noise takes from the day's
_MOST_TURNS = 1.5  # of a wave, from one end of a smile to the other
_FLEXIBLE = "mixture"
_FLEXIBLE_DRAWS = 20


def check_surface_scheme(scheme: object) -> None:
    if scheme not in ("auto", SurfaceResampler.scheme):
        raise InputError(
            f"a surface cannot be resampled by the scheme {scheme!r}: it may pass through its "
            "quotes, and has no smile for an expiry that is left out. Use 'smiles', the default."
        )


class SurfaceResampler:
    """Each resample is the surface's own volatilities plus errors, with the spreads moved along.

    An error has two parts. The noise is independent, and is measured from how neighbouring quotes
    differ around an SVI fit, since a flexible surface leaves no residuals to measure. What else
    this surface misses in an expiry becomes a wave along that smile, of random length and phase.
    """

    scheme, default_interval, caveat = "smiles", "t", ""

    def __init__(
        self, surface: Surface, quotes: Quotes, options: Mapping[str, object], scheme: str
    ) -> None:
        check_surface_scheme(scheme)
        self.model_name, self.names = surface.title, list(surface.parameters)
        if "weights" in options:  # A quote with no weight must not pass for noise.
            weights = aligned(cast("ArrayLike | str | None", options["weights"]), quotes)
            weights = Targets.of(quotes, weights).weight
            rows = np.flatnonzero(weights)
            quotes, options = take_rows(quotes, rows), {**options, "weights": weights[rows]}
        self._surface, self._quotes, self._options = surface, dict(quotes), options
        self._calls = calls = Calls.of(quotes)
        strike, tau = calls.targets.options.strike[calls.row], calls.terms.tau[calls.expiry]
        self._vol, market = surface.implied_vol(strike, tau), calls.targets.vol[calls.row]
        smooth = surface if surface.method == "svi" else fit_surface(quotes, "svi")
        around = smooth.implied_vol(strike, tau) - market
        self._is_known = np.isfinite(around + self._vol)
        expiries = [nodes[self._is_known[nodes]] for nodes in calls.by_expiry()]
        squares, freedom = np.transpose([_scatter(around[nodes]) for nodes in expiries])
        if (total := freedom.sum()) < 2:
            raise InputError(
                "a surface's bootstrap measures the noise in expiries of more than "
                f"{_SVI_PARAMETERS} strikes, and these quotes have too few. Keep more strikes."
            )
        noise = (squares + _BORROWED * squares.sum() / total) / (freedom + _BORROWED)
        self._freedom = np.minimum(freedom + _BORROWED, total)
        missed, self._place = np.zeros(len(expiries)), np.zeros(len(calls))
        for index, nodes in enumerate(expiries):
            missed[index] = np.sum((self._vol - market)[nodes] ** 2) / max(len(nodes), 1)
            self._place[nodes] = np.linspace(0, 1, len(nodes))
        self._noise, self._wave = np.sqrt(noise), np.sqrt(np.maximum(missed - noise, 0.0))

    def draw(self, streams: Iterable[np.random.Generator]) -> Draws:
        """As [stream, parameter]; NaN where a fit failed."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SweepfarmWarning)
            values = [self._refit(self._resample(rng)) for rng in streams]
        return Draws(np.reshape(values, (-1, len(self.names))))

    def intervals(self, draws: Draws, method: str, level: float) -> dict[str, BootstrapInterval]:
        """The noise's size is drawn too, so the draws have Student's tails, and need no errors.

        A "t" interval takes its longer side both ways. No refit shows how far a formula errs at
        the money, so it also takes in a like interval of the mixture, which follows any smile.
        """
        check_interval(method, level)
        if method == "bca":
            raise InputError("a surface has no BCa interval. Use 't', 'percentile' or 'basic'.")
        found = {}
        for index, (name, values) in enumerate(zip(self.names, draws.values.T, strict=True)):
            estimate = self._surface.parameters[name]
            each = bootstrap_interval(
                estimate, values, method=method, level=level, standard_error=1, replicate_errors=1
            )
            if method == "t":
                margin = np.maximum(each.upper - estimate, estimate - each.lower)
                if self._surface.method != _FLEXIBLE:
                    centre, error = self._flexible[:, index]
                    reach = scipy.special.stdtrit(_FLEXIBLE_DRAWS, (1 + level) / 2) * error
                    margin = np.maximum(margin, abs(centre - estimate) + reach)
                each = dataclasses.replace(each, lower=estimate - margin, upper=estimate + margin)
            found[name] = each
        return found

    @cached_property
    def _flexible(self) -> Floats:
        """The mixture's estimates, and their errors from a few fixed draws, as [2, parameter]."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SweepfarmWarning)
            mixture = fit_surface(self._quotes, _FLEXIBLE)
            resampler = SurfaceResampler(mixture, self._quotes, {}, self.scheme)
            drawn = resampler.draw([np.random.default_rng(0)] * _FLEXIBLE_DRAWS).values
        centre = np.array(list(mixture.parameters.values()))
        return np.array([centre, np.sqrt(np.nanmean((drawn - centre) ** 2, axis=0))])

    def _resample(self, rng: np.random.Generator) -> Quotes:
        calls, expiry, count = self._calls, self._calls.expiry, len(self._noise)
        size = self._noise * np.sqrt(self._freedom / rng.chisquare(self._freedom))
        height = np.sqrt(2) * self._wave * rng.standard_normal(count)
        turns, phase = _MOST_TURNS * rng.random(count), rng.random(count)
        errors = size[expiry] * rng.standard_normal(len(calls))
        errors += height[expiry] * np.cos(2 * np.pi * (turns[expiry] * self._place + phase[expiry]))
        vol = np.where(self._is_known, np.maximum(self._vol + errors, self._vol / 4), 1.0)
        moves = (calls.node >= 0) & self._is_known[calls.node]
        price = price_at_vol(calls.targets.options, vol[calls.node])
        moved = calls.quoted + np.where(moves, price - calls.targets.price, 0.0)
        columns = zip(("price", "bid", "ask"), np.maximum(moved, 0.0), strict=True)
        return self._quotes | {name: each for name, each in columns if name in self._quotes}

    def _refit(self, quotes: Quotes) -> Floats:
        try:
            surface = fit_surface(quotes, self._surface.method, **self._options)
        except InputError:
            return np.full(len(self.names), np.nan)
        return np.where(surface.converged, list(surface.parameters.values()), np.nan)


def _scatter(residuals: Floats) -> tuple[float, int]:
    """The noise's variance in one expiry times its degrees of freedom; and those.

    Differences remove what is left of the smile. The fit has absorbed about the five slowest of
    the cosines in which they are diagonal, so only the others' eigenvalues count.
    """
    count = len(residuals)
    if (freedom := count - _SVI_PARAMETERS) <= 0:
        return 0.0, 0
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(_SVI_PARAMETERS, count) / count)
    return float(np.sum(np.diff(residuals) ** 2) / eigenvalues.mean()), freedom

"""How far a question lies from a surface's quotes, and what to say if the answer is a guess."""

import warnings
from typing import NamedTuple

import numpy as np

from sweepfarm._core import Flags, Floats, SweepfarmWarning
from sweepfarm.calibration._surface import derived

_HALF_DAY = 0.5 / 365
_EARLY, _LATE = 0.5, 1.2  # of the first expiry, and of the last
_FAR = 2.0  # at-the-money deviations beyond the outermost quote
# Of a variance swap, from beyond the quotes and from far beyond. SPX has about 0.1 and 0.04.
_MOST_BEYOND, _MOST_FAR = 0.5, 0.1


class Reach(NamedTuple):
    """Strikes are k = K/F. A method that returns words takes flat arrays, and gives "" if the
    quotes support the answer."""

    expiries: Floats
    quoted: Floats
    """The lowest and the highest k, as [2, expiry]."""
    law: derived.LawAt

    def ends(self, tau: Floats, deviations: float = 0.0) -> tuple[Floats, Floats]:
        """The lowest and the highest k quoted near each time, or so far beyond them."""
        low, high = (np.interp(tau, self.expiries, each) for each in self.quoted)
        margin = np.exp(deviations * derived.money_vols(self.law, tau)) if deviations else 1.0
        return low / margin, high * margin

    def covers_time(self, tau: Floats) -> Flags:
        """From the first expiry to the last, to the nearest day."""
        covered: Flags = np.abs(tau - np.clip(tau, *self.expiries[[0, -1]])) <= _HALF_DAY
        return covered

    def covers(self, k: Floats, tau: Floats) -> Flags:
        low, high = self.ends(tau)
        return self.covers_time(tau) & (k >= low * (1 - 1e-9)) & (k <= high * (1 + 1e-9))

    def swap_share(self, tau: Floats, mean: Floats, deviations: float = 0.0) -> Floats:
        """The share of `mean`, which is E[log(S/F)], that comes from beyond the `ends`."""
        return np.maximum(1 + derived.strip(self.law, tau, *self.ends(tau, deviations)) / mean, 0)

    def about_times(self, tau: Floats) -> str:
        first, last = self.expiries[[0, -1]]
        if (late := tau > _LATE * last).any():
            asked, words, nearest = tau[late].max(), "after the last", last
        elif (early := (tau > 0) & (tau < _EARLY * first)).any():
            asked, words, nearest = tau[early].min(), "before the first", first
        else:
            return ""
        return (
            f"{365 * asked:.4g} days is well {words} expiry, at {365 * nearest:.4g} days, so the "
            "smile there is extrapolated. Keep more expiries; tau is in years."
        )

    def about_strikes(self, k: Floats, tau: Floats) -> str:
        low, high = self.ends(tau)
        rows = (tau > 0) & ((k < low) | (k > high))
        if not rows.any():
            return ""
        k, tau, low, high = k[rows], tau[rows], low[rows], high[rows]
        lowest, highest = self.ends(tau, _FAR)
        if not (far := (k < lowest) | (k > highest)).any():
            return ""
        at = far.argmax()
        return (
            f"At {365 * tau[at]:.4g} days the quotes run from {low[at]:.3g} to "
            f"{high[at]:.3g} of the forward, so the volatility at {k[at]:.3g} is extrapolated. "
            "`surface.extrapolated` marks what no quote supports."
        )

    def about_wings(self, tau: Floats, mean: Floats) -> str:
        """Of the variance swap, and so of the higher moments, which lean on them even more."""
        for deviations, most in ((0.0, _MOST_BEYOND), (_FAR, _MOST_FAR)):
            share = self.swap_share(tau, mean, deviations)
            if (share > most).any():
                at = np.nanargmax(share)
                return (
                    f"At {365 * tau[at]:.4g} days, {share[at]:.0%} of the variance swap comes from "
                    f"strikes {'far ' * bool(deviations)}beyond the quotes, so it and the moments "
                    "are extrapolated. Keep more strikes, or compare another method."
                )
        return ""


def warn(words: str, depth: int = 1) -> None:
    """From `depth` calls inside a surface."""
    if words:
        warnings.warn(words, SweepfarmWarning, stacklevel=2 + depth)

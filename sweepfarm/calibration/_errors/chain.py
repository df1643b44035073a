"""Which quotes share their errors, and how large each error is likely to be."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import Targets

_POWERS = np.linspace(0, 1, 5)
_LEAST_SIZE = 1e-3  # of the mean


@dataclass(frozen=True, eq=False)
class Chain:
    """The quotes in a fit.

    Attributes
    ----------
    expiry
        Numbered from zero. One expiry on several days has one number, as its errors persist.
    log_moneyness
        Gives the order within an expiry.
    per_vol
        The weighted residual that an error of 1 in each quote's volatility causes.
    """

    expiry: Indices
    log_moneyness: Floats
    per_vol: Floats

    @classmethod
    def of(cls, quotes: Quotes, everything: Targets, used: Flags, loss: str) -> "Chain":
        """The `used` rows of a table, of which `everything` has them all."""
        targets = everything if used.all() else everything.take(used)
        per_vol = np.sqrt(targets.weight)
        if loss != "vol":
            per_vol *= np.nan_to_num(targets.vega) / (targets.price if loss == "relative" else 1.0)
        expiry = _expiries(quotes, everything.options.tau, used)
        return cls(expiry, targets.options.log_moneyness, per_vol)

    @cached_property
    def counts(self) -> Indices:
        """Of the quotes in each expiry."""
        return np.bincount(self.expiry)

    def sizes(self, residuals: Floats) -> Floats:
        """Each error's standard deviation, up to a common factor.

        Errors may be alike in volatility, or alike once weighted, or between. The size is the power
        of `per_vol`, from 0 to 1, under which the residuals are likeliest.
        """
        if not np.ptp(self.per_vol):
            return np.ones(len(residuals))
        logs = np.log(np.maximum(self.per_vol, _LEAST_SIZE * self.per_vol.mean()))
        sizes: Floats = np.exp(np.outer(_POWERS, logs - logs.mean()))
        likeliest: Floats = sizes[((residuals / sizes) ** 2).sum(axis=1).argmin()]
        return likeliest


def _expiries(quotes: Quotes, tau: Floats, used: Flags) -> Indices:
    """By the day of expiry; or by life, if that makes fewer groups, as on a constant-life grid."""
    lives = 365 * tau
    labels = [np.rint(lives)]
    if "expiry" in quotes and np.size(quotes["expiry"]) == len(tau):
        labels.append(np.ravel(quotes["expiry"]))
    elif "date" in quotes and (dates := np.ravel(quotes["date"])).dtype.kind == "M":
        labels.append(np.rint(lives + (dates - dates[0]) / np.timedelta64(1, "D")))
    return min((_numbered(each[used]) for each in labels), key=np.max)


def _numbered(labels: np.ndarray) -> Indices:
    """Rows come in runs of one label, so only the first of each run is sorted."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    firsts = labels[starts].astype(str) if labels.dtype == object else labels[starts]
    return np.repeat(np.unique(firsts, return_inverse=True)[1], np.diff(starts, append=len(labels)))

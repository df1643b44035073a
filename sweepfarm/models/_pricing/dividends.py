"""Cash dividends in the escrowed model, and the bounds that they put on American prices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError
from sweepfarm.models._pricing.options import Options

_EXPECTED = "dividends must be pairs of (years to the ex-date, cash per share)"


@dataclass(frozen=True, eq=False)
class Dividends:
    """Ex-dates to come, in years, distinct and rising, and the cash paid on each."""

    times: Floats
    amounts: Floats

    @classmethod
    def of(cls, pairs: ArrayLike | None) -> "Dividends":
        """Check (time, amount) pairs, and keep those that are still to be paid."""
        try:
            given = np.asarray([] if pairs is None else pairs)
            # NumPy would turn a date or a duration into a count of its units.
            dated = any(np.asarray(each).dtype.kind in "mMc" for each in given.flat)
            table = None if dated else given.astype(np.float64)
        except (TypeError, ValueError):
            table = None
        if table is None or (table.size and table.shape[1:] != (2,)):
            raise InputError(
                f"{_EXPECTED}, such as [(0.25, 1.5)], not {pairs!r}. A yield goes in `dividend`."
            )
        times, amounts = table.reshape(-1, 2).T
        if not np.isfinite(table).all() or (amounts < 0).any():
            raise InputError(f"{_EXPECTED}, but holds a missing value or a negative amount.")
        ahead = (times > 0) & (amounts > 0)
        dates, which = np.unique(times[ahead], return_inverse=True)
        return cls(dates, np.bincount(which, amounts[ahead]).astype(np.float64))

    def escrow(self, options: Options) -> Floats:
        """The part of the spot that pays the dividends up to and including expiry."""
        total = np.zeros(len(options))
        for time, amount in zip(self.times, self.amounts, strict=True):
            total += _present_value(options, time, amount)
        return total

    def best_exercise(self, options: Options, spot: Floats) -> Floats:
        """The value of the best exercise, or 0, if the asset follows its forward from `spot`."""
        rate, carry, tau = options.rate, options.dividend, options.tau
        sign = np.where(options.is_call, 1.0, -1.0)
        best, start = np.zeros(len(options)), 0.0
        for end, amount in [*zip(self.times, self.amounts, strict=True), (np.inf, 0.0)]:
            alive, last = start <= tau, np.minimum(end, tau)
            if not alive.any():
                break
            with np.errstate(all="ignore"):
                turn = np.log(rate * options.strike / (carry * spot)) / (rate - carry)
            for t in (np.minimum(start, tau), last, np.fmin(np.fmax(turn, start), last)):
                payoff = sign * (spot * np.exp(-carry * t) - options.strike * np.exp(-rate * t))
                best = np.where(alive, np.maximum(best, payoff), best)
            spot, start = spot - _present_value(options, end, amount), end
        return best


def _present_value(options: Options, time: float, amount: float) -> Floats:
    growth = (options.rate - options.dividend) * np.minimum(time, options.tau)
    return np.where(time <= options.tau, amount * np.exp(-growth), 0.0)

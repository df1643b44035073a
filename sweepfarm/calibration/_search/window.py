"""Which of the quotes a search fits: those of the last days that its loss can use."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Flags, Floats, Indices, InputError, SweepfarmWarning, whole_number
from sweepfarm.calibration._search.losses import check_loss
from sweepfarm.calibration._tables import (
    Quotes,
    aligned,
    check_consecutive,
    days_of,
    read_once,
    take_rows,
    undated,
)
from sweepfarm.calibration._targets import Targets


@dataclass(frozen=True, eq=False)
class Window:
    """`inside` runs along the table that was given, and the other arrays along `quotes`.

    `day` is each quote's place among `dates`; −1 on a date of which no quote is used.
    """

    quotes: Quotes
    inside: Flags
    everything: Targets
    usable: Flags
    used: Flags
    dates: list[str]
    day: Indices

    @classmethod
    def of(
        cls, quotes: Quotes, days: int | None, weights: ArrayLike | str | None, loss: str
    ) -> "Window":
        """The last `days` dates. Without `days`, there must be only one."""
        weights = aligned(weights, quotes)
        if days is None:
            quotes = read_once(quotes)
            everything, usable, used = select_quotes(quotes, weights, loss)
            dates, day = days_of(quotes)
            return cls(quotes, np.ones(len(used), bool), everything, usable, used, dates, day)
        dates, day = days_of(quotes)
        first = len(dates) - check_window(days, dates)
        inside = day >= first
        if first:
            quotes, day = take_rows(quotes, np.flatnonzero(inside)), day[inside]
            if weights is not None and np.shape(weights) == inside.shape:
                weights = np.asarray(weights)[inside]
        everything, usable, used = select_quotes(undated(quotes), weights, loss)
        is_fitted = np.bincount(day[used], minlength=len(dates)) > 0
        if not is_fitted[-1]:
            raise InputError(f"no quote of the last date, {dates[-1]}, is usable and has a weight.")
        day = np.where(is_fitted, is_fitted.cumsum() - 1, -1)[day]
        dates = [dates[at] for at in np.flatnonzero(is_fitted)]
        return cls(quotes, inside, everything, usable, used, dates, day)

    @property
    def targets(self) -> Targets:
        return self.everything if self.used.all() else self.everything.take(self.used)

    def padded(self, values: Floats) -> Floats:
        """Along the table that was given: NaN before the window."""
        whole = np.full(len(self.inside), np.nan)
        whole[self.inside] = values
        return whole


def check_window(days: object, dates: list[str]) -> int:
    if (count := whole_number("window", days, least=1)) > len(dates):
        raise InputError(
            f"a window of {count} days needs as many dates in the quotes' date column, and there "
            f"{'is one' if len(dates) == 1 else f'are {len(dates)}'}."
        )
    check_consecutive(dates)
    return count


def select_quotes(
    quotes: Quotes, weights: ArrayLike | str | None, loss: str
) -> tuple[Targets, Flags, Flags]:
    """Every quote; which of them the loss can use; and which of those have any weight."""
    check_loss(loss)
    everything = Targets.of(quotes, weights, loss)
    usable = _usable(everything, loss)
    used = usable & (everything.weight > 0)
    if not used.any():
        raise InputError("every usable quote has a weight of zero.")
    return everything, usable, used


def _usable(targets: Targets, loss: str) -> Flags:
    if loss == "vol":
        usable, lack = np.isfinite(targets.vol), "implied volatility"
    else:
        priced = targets.price > 0 if loss == "relative" else targets.price >= 0
        usable = priced & np.isfinite(targets.price) & (targets.options.tau > 0)
        lack = "usable price or time to expiry"
    if not usable.any():
        raise InputError(
            f"none of the {len(targets)} quotes has any {lack}. Check the units of price, spot, "
            "tau (years) and rate (decimal)."
        )
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum()} of {len(targets)} quotes have no {lack} and are left out of the "
            "fit. prepare_quotes removes such quotes, and gives the reasons.",
            SweepfarmWarning,
            stacklevel=5,
        )
    return usable

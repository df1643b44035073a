"""What SVI's and SABR's surfaces share."""

import dataclasses
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from sweepfarm._core import Doubt, Floats
from sweepfarm.calibration._review import POOR_FIT
from sweepfarm.calibration._surface.smile_surface import SmileSurface

_MOST_NAMED = 6
_NEAR, _NOTABLE_MISS = 0.5, 0.025  # deviations from the forward; and a share of the volatility


class SliceSurface(SmileSurface):
    """A formula with a few parameters for each expiry."""

    _free: ClassVar[int]
    """The number of parameters fitted to each."""

    def _by_name(self) -> dict[str, Floats]:
        """Each parameter's value at each expiry."""
        raise NotImplementedError

    @property
    def slices(self) -> pd.DataFrame:
        """The formula's parameters, with a row for each expiry, indexed by `tau`."""
        return pd.DataFrame(self._by_name(), pd.Index(self.expiries, name="tau"))

    @property
    def message(self) -> str:
        """Also which expiries are thin, and how many quotes could not be used."""
        said = [super().message]
        if not len(self.quotes):
            return said[0]
        usable = self.quotes[self.quotes["market_vol"].notna()]
        if lacking := len(self.quotes) - len(usable):
            said.append(f"{lacking} quotes have no implied volatility, and are not in the fit")
        counts = usable.groupby("tau")["strike"].nunique().reindex(self.expiries, fill_value=0)
        if len(thin := self.expiries[counts < self._free]):
            said.append(
                f"with under {self._free} strikes, the smiles at {in_days(thin)} take part of "
                "their shape from the day's"
            )
        return "; ".join(said)

    def _checked_at_the_money(self) -> Self:
        """Far strikes can pull a formula off the level, which an error over all of them hides."""
        tau, strike, market, model, outside = (
            self.quotes[name].to_numpy()
            for name in ("tau", "strike", "market_vol", "model_vol", "outside")
        )
        near = np.abs(np.log(strike / self._terms.at(tau)[0])) < _NEAR * market * np.sqrt(tau)
        misses = outside[near] * np.abs(model[near] / market[near] - 1)
        is_doubted = any(each.code == POOR_FIT for each in self.doubts)
        if is_doubted or not near.any() or not (miss := np.median(misses)) > _NOTABLE_MISS:
            return self
        doubt = Doubt(
            POOR_FIT,
            f"Near the money, the median quote is missed by {miss:.1%} of its volatility, and is "
            "outside its spread. Give weights='vega' (--weights vega), keep fewer far strikes, or "
            "use the method 'mixture'.",
        )
        return dataclasses.replace(self, doubts=(*self.doubts, doubt))


def in_days(tau: Floats) -> str:
    """Such as "7, 30, 91 days"."""
    days = ", ".join(
        f"{each:.0f}" if each >= 1 else f"{each:.2g}"
        for each in 365 * np.asarray(tau)[:_MOST_NAMED]
    )
    more = len(tau) - _MOST_NAMED
    return f"{days} day{'s' * (days != '1')}" + f" and {more} more" * (more > 0)

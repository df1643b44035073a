"""What SVI's and SABR's surfaces share."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pandas as pd

from sweepfarm._core import NOT_IDENTIFIED, Doubt, Floats
from sweepfarm.calibration._surface.slices.day import Day
from sweepfarm.calibration._surface.smile_surface import SmileSurface

_MOST_NAMED = 6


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


def shape_doubts(day: Day) -> Iterator[Doubt]:
    if day.counts.max() < 3:
        yield Doubt(
            NOT_IDENTIFIED,
            "No expiry has three strikes, so the quotes do not fix the shape of any smile. Keep "
            "more strikes, or use the surface only at those quoted.",
        )


def in_days(tau: Floats) -> str:
    """Such as "7, 30, 91 days"."""
    days = ", ".join(f"{each:.0f}" for each in 365 * np.asarray(tau)[:_MOST_NAMED])
    more = len(tau) - _MOST_NAMED
    return f"{days} days" + f" and {more} more" * (more > 0)

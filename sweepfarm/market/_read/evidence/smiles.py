"""How prices move with the strike: down for calls and up for puts, in any unit and any model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from sweepfarm._core import Flags, Floats, Indices, Integers
from sweepfarm.market._read.symbols import Signs


@dataclass(frozen=True)
class Smiles:
    """Quotes grouped into smiles: the rows of one day, expiry and label."""

    day: Integers
    expiry: Integers
    label: Signs
    """1 for a call, -1 for a put, 0 if unknown, and higher numbers for unknown codes."""
    strike: Floats
    price: Floats

    @classmethod
    def of(cls, quotes: pa.Table, label: Signs) -> "Smiles":
        day, expiry = (
            quotes[name].to_numpy().view(np.int64) // 86_400_000_000 for name in ("date", "expiry")
        )
        price = quotes["price"].to_numpy()
        if "bid" in quotes.column_names:  # Half an ask is no price.
            price = np.where(quotes["bid"].to_numpy() <= 0, np.nan, price)
        return cls(
            day - day.min(), expiry - expiry.min(), label, quotes["strike"].to_numpy(), price
        )

    @cached_property
    def _sorted(self) -> tuple[Indices, Indices, Indices]:
        """The priced rows by smile and strike, and where each smile starts and its size."""
        rows = np.flatnonzero(self.price > 0)
        key = ((self.day * (self.expiry.max() + 1) + self.expiry) * 8 + self.label + 1)[rows]
        order = np.argsort(key + self.strike[rows] / (2 * self.strike.max()), kind="stable")
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        return rows[order], starts, np.diff(starts, append=len(rows))

    def each(self) -> list[Indices]:
        rows, starts, sizes = self._sorted
        return [rows[start:stop] for start, stop in np.c_[starts, starts + sizes].tolist()]

    @cached_property
    def trends(self) -> tuple[Indices, Floats, Floats]:
        """For each smile, one of its rows, and how many pairs of strikes fall and rise in price.

        A pair is half the smile apart, so that stale prices do not upset it.
        """
        rows, starts, sizes = self._sorted
        smile = np.repeat(np.arange(len(starts)), sizes)
        partner = np.arange(len(rows)) + (sizes // 2)[smile]
        paired = partner < (starts + sizes)[smile]
        low, high, smile = rows[paired], rows[partner[paired]], smile[paired]
        move = (self.price[high] - self.price[low]) * (self.strike[high] > self.strike[low])
        falls, rises = (np.bincount(smile, one, len(starts)) for one in (move < 0, move > 0))
        return rows[starts], falls.astype(float), rises.astype(float)

    def sign_of(self, label: int) -> int:
        """1 if the prices of a label fall as calls' do, -1 if they rise, and 0 if it is unclear."""
        first, falls, rises = self.trends
        fall, rise = (one[self.label[first] == label].sum() for one in (falls, rises))
        return int(np.sign(fall - rise)) if max(fall, rise) >= 2 + 5 * min(fall, rise) else 0

    def sole_kind(self) -> int:
        """The sign of unlabelled quotes, if their prices leave no room for the other kind.

        With both kinds, a strike comes twice, or the prices peak or dip about the money.
        """
        sign = self.sign_of(0)
        for rows in self.each() if sign else ():
            prices = self.price[rows][::sign]
            # Stale last prices are a little out of order.
            rebound = prices - np.minimum.accumulate(prices)
            if not np.diff(self.strike[rows]).all() or rebound.max() > 0.25 * prices[0]:
                return 0
        return sign

    def per_day(self, rows: Indices, values: Floats | Flags) -> Floats:
        return np.bincount(self.day[rows], values, self.day.max() + 1).astype(float)

    def disorder(self) -> Floats:
        """For each day, the neighbouring strikes whose prices run against their kind."""
        rows, starts, _ = self._sorted
        low, high = rows[:-1], rows[1:]
        move = self.price[high] - self.price[low]
        wrong = np.where(
            self.strike[high] > self.strike[low], move * self.label[low] > 0, move != 0
        )
        wrong[starts[1:] - 1] = False
        return self.per_day(low, wrong)

    def prefers(self, **rival: Floats | Signs) -> Floats:
        """Per row, 1 if its day's prices are in better order under a rival, and -1 if in worse."""
        other = replace(self, **rival)  # type: ignore[arg-type]
        return np.sign(self.disorder() - other.disorder())[self.day]


def with_thin_days(exchanged: Flags, against: Floats, along: Floats) -> Flags:
    """The days on which two labels are exchanged, with those too thin to tell if all others are.

    A few rows of a day, at the end of a file or of a part of one, then read like the rest of it.
    """
    if exchanged.any() and (exchanged | (against >= along)).all():
        return np.ones_like(exchanged)
    return exchanged


def with_column(quotes: pa.Table, name: str, values: "Floats | pa.Array") -> pa.Table:
    cells = pa.array(values) if isinstance(values, np.ndarray) else values
    if name not in quotes.column_names:
        return quotes.append_column(name, cells)
    return quotes.set_column(quotes.column_names.index(name), name, cells)

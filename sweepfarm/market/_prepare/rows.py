"""One day's quotes as arrays, which the steps of preparing screen and fill in."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._options import PrepareOptions
from sweepfarm.market._report import Sieve


class DayRows:
    """Each array has an entry for every row read. `flags` is what the user should be told."""

    def __init__(self, quotes: pa.Table, options: PrepareOptions) -> None:
        self.quotes, self.names, self.options = quotes, quotes.column_names, options
        self.sieve, self.flags = Sieve(len(quotes)), list[str]()
        self.date = quotes["date"].to_numpy()[0].astype("M8[D]")
        self.expiry = quotes["expiry"].to_numpy().astype("M8[D]")
        self.strike, self.price = self.numbers("strike"), self.numbers("price")
        self.bid, self.ask = self.numbers("bid"), self.numbers("ask")
        self.is_call = self.where("kind", "call")
        self.settlements = self.labels("settlement")
        self.morning = self.settles("morning")
        self.quoted_vol = np.where(np.isnan(self.price), self.numbers("implied_vol"), np.nan)
        self.calendar = options.calendar or min(self.labels("calendar"), default="none")
        self.tau, self.premium = self.numbers("tau"), np.zeros(len(quotes))

    def numbers(self, name: str) -> Floats:
        if name not in self.names:
            return np.full(len(self.quotes), np.nan)
        return np.asarray(self.quotes[name].to_numpy(), dtype=float)

    def where(self, name: str, label: str) -> Flags:
        if name not in self.names:
            return np.zeros(len(self.quotes), dtype=bool)
        same = pc.equal(self.quotes[name].chunk(0), pa.scalar(label, pa.string()))
        return np.array(same.fill_null(False) if same.null_count else same)

    def settles(self, when: str) -> Flags:
        return (
            self.where("settlement", when)
            if when in self.settlements
            else np.zeros_like(self.is_call)
        )

    def labels(self, name: str) -> list[str]:
        labels = self.quotes[name].unique().to_pylist() if name in self.names else ()
        return sorted(filter(None, labels))

    def drop_rows(self, reason: str, rows: Indices) -> None:
        where = np.zeros(len(self.quotes), dtype=bool)
        where[rows] = True
        self.sieve.drop(reason, where)

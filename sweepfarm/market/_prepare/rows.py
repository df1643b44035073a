"""One day's quotes as arrays, which the steps of preparing screen and fill in."""

import numpy as np
import pyarrow as pa

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.market._options import PrepareOptions
from sweepfarm.market._read.table import sole_label
from sweepfarm.market._report import Sieve


class DayRows:
    """Each array has an entry for every row read. `flags` is what the user should be told."""

    def __init__(self, quotes: pa.Table, options: PrepareOptions) -> None:
        self.quotes, self.names, self.options = quotes, quotes.column_names, options
        self.sieve, self.flags = Sieve(len(quotes)), list[str]()
        self._coded: dict[str, tuple[list[str | None], Indices | None]] = {}
        self.date = quotes["date"].to_numpy()[0].astype("M8[D]")
        self.expiry = quotes["expiry"].to_numpy().astype("M8[D]")
        self.strike, self.price = self.numbers("strike"), self.numbers("price")
        self.bid, self.ask = self.numbers("bid"), self.numbers("ask")
        self.is_call = self.where("kind", "call")
        self.morning = self.settles("morning")
        self.quoted_vol = np.where(np.isnan(self.price), self.numbers("implied_vol"), np.nan)
        self.calendar = options.calendar or min(self.labels("calendar"), default="none")
        self.tau, self.premium = self.numbers("tau"), np.zeros(len(quotes))

    def numbers(self, name: str) -> Floats:
        if name not in self.names:
            return np.full(len(self.quotes), np.nan)
        return np.asarray(self.quotes[name].to_numpy(), dtype=float)

    def _labelled(self, name: str) -> tuple[list[str | None], Indices | None]:
        """A column's distinct labels and, if there are several, each row's place among them."""
        if name not in self.names:
            return [], None
        if name not in self._coded:
            cells = self.quotes[name].chunk(0)
            if pa.types.is_dictionary(cells.type):
                cells = cells.dictionary_decode()
            if (only := sole_label(cells)) is not None:
                self._coded[name] = [only], None
            else:
                coded = cells.dictionary_encode(null_encoding="encode")
                self._coded[name] = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        return self._coded[name]

    def where(self, name: str, label: str) -> Flags:
        labels, codes = self._labelled(name)
        if codes is None or label not in labels:
            return np.full(len(self.quotes), label in labels)
        return np.asarray(codes == labels.index(label))

    def settles(self, when: str) -> Flags:
        return self.where("settlement", when)

    def labels(self, name: str) -> list[str]:
        return sorted(filter(None, self._labelled(name)[0]))

    def drop_rows(self, reason: str, rows: Indices) -> None:
        where = np.zeros(len(self.quotes), dtype=bool)
        where[rows] = True
        self.sieve.drop(reason, where)

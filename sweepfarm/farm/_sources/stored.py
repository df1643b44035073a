"""A table whose rows are in a store, of which the driver holds only the catalogue."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.blobs import unpack_frame
from sweepfarm.farm._cells.table import Catalogue, Table, assemble
from sweepfarm.farm._sources.memory import Day
from sweepfarm.farm._storage.store import Store


def catalogue_of(days: Sequence[tuple[str, Day]]) -> Catalogue:
    doubts = np.array([each.doubts for _, each in days], np.uint64)
    return Catalogue(
        np.array([day for day, _ in days], "datetime64[ns]"),
        np.array([each.digest for _, each in days], np.uint64),
        np.array([each.rows for _, each in days], np.intp),
        np.array([each.pack for _, each in days], "U32"),
        np.array([each.offset for _, each in days], np.intp),
        doubts if doubts.any() else None,
    )


class StoredTable(Table):
    """Its rows are loaded only for what a catalogue cannot answer: times of day, and `by`."""

    home: Store

    def __init__(
        self,
        home: Store,
        catalogue: Catalogue,
        has_times: bool,
        notes: Sequence[str] = (),
        details: Mapping[str, object] | None = None,
        faults: Sequence[str] = (),
    ) -> None:
        vars(self).update(home=home, catalogue=catalogue, has_times=has_times)
        vars(self).update(notes=notes, details=details or {}, faults=faults)

    def __repr__(self) -> str:
        return f"<{len(self.catalogue.day):,} days in {self.home.address}>"

    @property
    def is_series(self) -> bool:
        return False

    def pack(self, name: str) -> pd.DataFrame:
        return unpack_frame(self.home.get(name))

    @cached_property
    def data(self) -> pd.DataFrame:
        pieces = self.catalogue.pieces(0, len(self.catalogue.day))
        packs = {name: self.pack(name) for name in {each[0] for each in pieces}}
        return assemble([packs[name].iloc[a:b] for name, a, b in pieces], None)

    def catalogue_in(self, store: Store) -> Catalogue:
        if store.address != self.home.address:
            for name in np.unique(self.catalogue.pack).tolist():
                store.put(self.home.get(name))
        return self.catalogue

"""Stored days that differ from the job's by rounding alone, and so are the same data.

Another CPU or library version derives other last bits from the same file, as in a forward or an
implied volatility. A hash cannot tell that from a change, so the rows themselves are compared.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.axes import Mask, Positions
from sweepfarm.farm._cells.blobs import unpack_frame
from sweepfarm.farm._cells.table import Catalogue, Table, without_doubts
from sweepfarm.farm._storage.store import Store

# Two types of CPU were seen to differ by 8e-12 in the prices of simulated options.
_TOLERANCE = 1e-10


def but_for_rounding(store: Store, before: Catalogue, days: Mask, table: Table) -> Catalogue:
    """`before`, with the table's digest for each of its `days` that differs only by rounding."""
    new, digest = table.catalogue, before.digest.copy()
    twin = np.searchsorted(new.day, before.day).clip(max=len(new.day) - 1)
    days = days & (new.day[twin] == before.day) & (new.rows[twin] == before.rows)
    days &= new.digest[twin] != before.digest
    stored = lru_cache(1)(lambda name: unpack_frame(store.get(name)))
    current = lru_cache(1)(table.pack)
    packs = pd.DataFrame({"old": before.pack[days], "new": new.pack[twin[days]]})
    for places in packs.groupby(["old", "new"]).indices.values():
        at = np.flatnonzero(days)[places]
        same = _same_rows(_rows(stored, before, at), _rows(current, new, twin[at]))
        at = at[np.logical_and.reduceat(same, np.cumsum(before.rows[at]) - before.rows[at])]
        digest[at] = new.digest[twin[at]]
    return replace(before, digest=digest)


def _rows(load: Callable[[str], pd.DataFrame], catalogue: Catalogue, at: Positions) -> pd.DataFrame:
    """The rows of some days, which share a pack."""
    rows = catalogue.rows[at]
    shift = np.repeat(catalogue.offset[at] - (np.cumsum(rows) - rows), rows)
    frame = load(str(catalogue.pack[at[0]])).take(shift + np.arange(len(shift)))
    return without_doubts(frame).reset_index(drop=True)


def _same_rows(old: pd.DataFrame, new: pd.DataFrame) -> Mask:
    """As in a day's hash, an empty cell counts as no cell."""
    old, new = old.align(new, axis="columns")
    same = np.ones(len(old), dtype=bool)
    for name in old:
        a, b = old[name], new[name]
        filled = (a.notna() & b.notna()).to_numpy()
        same &= (a.isna() == b.isna()).to_numpy()
        if filled.any():
            same[filled] &= _same_cells(a[filled], b[filled])
    return same


def _same_cells(old: pd.Series, new: pd.Series) -> Mask:
    if old.dtype.kind != "f" or new.dtype.kind != "f":
        hashes = (pd.util.hash_pandas_object(each, index=False) for each in (old, new))
        mixed = {old.dtype.kind, new.dtype.kind} == {"i", "f"}  # A gap turns integers into floats.
        return np.asarray(old == new if mixed else np.equal(*hashes), dtype=bool)
    a, b = old.to_numpy(float), new.to_numpy(float)
    size = np.nan_to_num(np.abs(a), posinf=0)
    # A value near zero, such as a yield, has the rounding of the larger ones that it came from.
    size = np.maximum(size, np.quantile(size, 0.5, method="lower"))
    with np.errstate(invalid="ignore"):  # Infinities.
        close, whole = np.abs(a - b) < _TOLERANCE * size, (a % 1 == 0) & (b % 1 == 0)
    return np.asarray((a == b) | (close & ~whole))

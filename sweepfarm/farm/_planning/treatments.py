"""Stored days that were prepared without a step which the job's days have had.

Data names such a step in its column `prepared_by`. To keep this cheap, the job's last day is
compared with the first and last of those stored.
"""

import numpy as np
import pandas as pd

from sweepfarm._core import PREPARED_BY
from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.blobs import unpack_frame
from sweepfarm.farm._cells.table import Catalogue, Table
from sweepfarm.farm._sources.stored import StoredTable
from sweepfarm.farm._storage.store import Store


def lacking_step(store: Store, table: Table, catalogues: Array, stops: Array) -> str | None:
    """The step's words, if some stored cells saw days without it.

    Each cell has its catalogue's blob, and in that the position after its last day.
    """
    if table.is_series or not len(cells := np.flatnonzero((catalogues != "") & (stops > 0))):
        return None
    if isinstance(table, StoredTable):
        step = _stored_step(table.home, table.catalogue, -1)
    else:
        step = _step(table.data, -1)
    for cell in {cells[0], cells[-1]} if step else ():
        before = Catalogue(**store.get_arrays(str(catalogues[cell])))
        if _stored_step(store, before, stops[cell] - 1) is None:
            return step
    return None


def _stored_step(store: Store, catalogue: Catalogue, day: int) -> str | None:
    return _step(unpack_frame(store.get(str(catalogue.pack[day]))), catalogue.offset[day])


def _step(rows: pd.DataFrame, at: int) -> str | None:
    words = rows[PREPARED_BY].iloc[at] if PREPARED_BY in rows else None
    return words if isinstance(words, str) else None

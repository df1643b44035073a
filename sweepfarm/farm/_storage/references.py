"""The blobs that a stage's record names, directly or through other blobs."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._storage.store import Store

RESTATED = ("order", "asked", "left_out", "owed")  # Keys whose blobs no result depends on.


def _fixed_blobs(value: Json) -> Iterator[str]:
    if isinstance(value, dict):
        if {"$type", "blob"} <= value.keys():
            yield value["blob"]
        value = list(value.values())
    for each in value if isinstance(value, list) else ():
        yield from _fixed_blobs(each)


class References:
    """Without one of its `essential` blobs, nobody can say what a stage's cells are or saw.

    Its `fixed` values, and the `packs` of rows that each catalogue names, are needed only to
    compute cells. Blobs that are not `sound` are not looked into.
    """

    def __init__(self, store: Store, record: Mapping[str, Any], sound: Collection[str]) -> None:
        labels = (each["labels"] for each in record["dimensions"].values())
        self.essential: set[str] = {*record["axes"].values(), *filter(None, labels)}
        self.packs: dict[str, set[str]] = {}
        self.fixed = set(_fixed_blobs(record["recipe"]["fixed"]))
        waiting = set(record["views"].values())
        while waiting:
            self.essential.add(blob := waiting.pop())
            for key, names in store.get_arrays(blob).items() if blob in sound else ():
                if key == "pack":
                    self.packs[blob] = set(np.unique(names).tolist()) - {""}
                elif key in ("catalogue", "views") or key.startswith("across:"):
                    waiting |= set(np.unique(names).tolist()) - {""} - self.essential

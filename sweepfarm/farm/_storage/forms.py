"""A cell's form as a store keeps it: how to rebuild what was returned, and where its values lie.

The text is two lines of JSON. The first is the tree that `Parts` made. The second has an extent
for each of the cell's dimensions: its length, or the runs of its labels' positions as
[start, stop, start, …], or {"labels": literal} where the store's dimension has none. The stage's
record holds one form. A cell that has another holds it in `FORMS`, without the first line if that
is the same.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.axes import Array, Positions
from sweepfarm.farm._cells.literals import Node, decode, encode

NO_FORM = ""  # Of the cells that format 1 stored.
Extent = int | list[int] | dict[str, Node]


def label_positions(held: Array, labels: Array) -> Positions:
    """Where each label is, or -1. The second of two equal labels goes with the second."""
    if np.array_equal(held[: len(labels)], labels):
        return np.arange(len(labels))
    old, new = pd.Index(held), pd.Index(labels)
    if not (old.is_unique and new.is_unique):
        codes = pd.Series(pd.factorize(old.append(new), use_na_sentinel=False)[0])
        parts = codes[: len(old)], codes[len(old) :]
        old, new = (pd.Index(each + len(codes) * each.groupby(each).cumcount()) for each in parts)
    return np.asarray(old.get_indexer(new))


def extent(size: int, labels: Array | None, held: Array | None) -> Extent:
    """Of a cell with these labels, along a dimension that has those that are `held`."""
    if labels is None:
        return size
    if not size:
        return []
    if held is None:
        return {"labels": encode(labels)}
    at = label_positions(held, labels)
    breaks = np.flatnonzero(np.diff(at) != 1)
    runs = np.column_stack([at[np.r_[0, breaks + 1]], at[np.r_[breaks, -1]] + 1])
    return list(runs.ravel().tolist())


def whole_form(tree: str, extents: Mapping[str, Extent]) -> str:
    return f"{tree}\n{json.dumps(extents, separators=(',', ':'))}"


def shortened(form: str, usual: str) -> str:
    tree, _, extents = form.partition("\n")
    return "" if form == usual else f"\n{extents}" if usual.startswith(f"{tree}\n") else form


def is_by_position(form: str | None) -> bool:
    """Whether the study returned a tuple, whose parts took the declared names in their order."""
    return form is not None and form.startswith('["by position"')


@dataclass(frozen=True, eq=False)
class Form:
    tree: Node
    extents: dict[str, Extent]

    @functools.cached_property
    def positions(self) -> dict[str, Positions]:
        return {dim: _positions(each) for dim, each in self.extents.items()}

    def labels(self, held: Mapping[str, Array]) -> dict[str, Array]:
        return {
            dim: decode(each["labels"])
            if isinstance(each, dict)
            else held.get(dim, np.zeros(0))[self.positions[dim]]
            for dim, each in self.extents.items()
            if not isinstance(each, int)
        }


def _positions(extent: Extent) -> Positions:
    if isinstance(extent, list):
        runs = map(np.arange, extent[::2], extent[1::2])
        return np.concatenate([np.zeros(0, np.intp), *runs])
    return np.arange(extent if isinstance(extent, int) else len(decode(extent["labels"])))


_parsed = functools.lru_cache(maxsize=32)(json.loads)


@functools.lru_cache(maxsize=256)
def read_form(stored: str, usual: str | None) -> Form | None:
    """None for a cell that has none."""
    tree, _, extents = (stored or usual or "null").partition("\n")
    found = _parsed(tree or (usual or "").partition("\n")[0])
    return None if found is None else Form(found, json.loads(extents))

"""pandas' columns and indexes as stored arrays, with tags that say how to get them back."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, as_labels
from sweepfarm.farm._cells.literals import Node, OutputError, decode, encode, named_zone, zone_name
from sweepfarm.farm._cells.values import exactly, from_stored, is_missing, to_stored


def dtype_tag(dtype: Any) -> Node:
    if isinstance(dtype, pd.CategoricalDtype):
        return ("category", _listed(dtype.categories), encode(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ("zoned", dtype.unit, zone_name(dtype.tz))
    return ("named", str(dtype))


def tagged_dtype(tag: Node) -> Any:
    match tag:
        case ("category", categories, ordered):
            return pd.CategoricalDtype(_unlisted(categories), decode(ordered))
        case ("zoned", unit, zone):
            return pd.DatetimeTZDtype(unit, named_zone(zone))
    return pd.api.types.pandas_dtype(tag[1])


def _listed(values: pd.Index | pd.Series) -> Node:
    return (dtype_tag(values.dtype), encode(values.tolist()))


def _unlisted(node: Node) -> pd.Index:
    return pd.Index(decode(node[1]), dtype=tagged_dtype(node[0]), tupleize_cols=False)


def column_to_stored(name: str, column: pd.Series) -> tuple[Array | None, Node]:
    """No array if it holds nothing that would tell its kind."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O" and len(column):
        stored, tag = to_stored(name, column.to_numpy())
        return stored, ("numpy", tag)
    items = column.to_numpy(object)
    present = [item for item in items if not is_missing(item)]
    is_text = all(type(item) is str for item in present)
    stored, tag = to_stored(name, items)
    is_zoned = isinstance(dtype, pd.DatetimeTZDtype)
    if present and (is_zoned or dtype.kind in "biuf" or (is_text and len(present) == len(items))):
        return stored, ("typed", dtype_tag(dtype), tag)
    literal = exactly(name, items.tolist(), column)[1]
    listed = ("listed", (dtype_tag(dtype), literal))
    if len(items) and not present and isinstance(dtype, pd.StringDtype):
        return np.full(len(items), "", dtype=object), listed
    return stored if present else None, listed


def column_from_stored(stored: Array | None, tag: Node) -> pd.Series:
    if tag[0] == "listed":
        found = _unlisted(tag[1])
        return pd.Series(found, dtype=found.dtype)
    stored = np.zeros(0) if stored is None else stored
    if tag[0] == "numpy":
        return pd.Series(from_stored(stored, tag[1]))
    return pd.Series(from_stored(stored, tag[2])).astype(tagged_dtype(tag[1]))


def _plain_labels(index: pd.Index) -> Array | None:
    """Labels from which the index follows, given its dtype."""
    if isinstance(index, pd.DatetimeIndex):
        return to_stored("", (index if index.tz is None else index.tz_convert(None)).to_numpy())[0]
    if isinstance(index.dtype, np.dtype) and index.dtype.kind == "f":
        return np.asarray(index.to_numpy(np.float64) + 0.0)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iub":
        return as_labels(index)
    items = index.tolist()
    if all(type(item) is str and not item.endswith("\0") for item in items):
        return np.array(items, dtype=str)
    return None


def _shown_labels(index: pd.Index) -> Array:
    if isinstance(index, pd.TimedeltaIndex):
        return to_stored("", index.to_numpy())[0]
    if isinstance(index, pd.MultiIndex):
        return np.array([", ".join(map(str, each)) for each in index], dtype=str)
    with contextlib.suppress(InputError):
        return as_labels(index)
    return np.array(list(map(str, index)), dtype=str)


def index_to_labels(name: str, index: pd.Index, *, listed: bool = False) -> tuple[Array, Node]:
    """Labels for a dimension. If they would lose something, or if `listed`, the tag has it all."""
    try:
        names = encode(list(index.names))
        if isinstance(index, pd.MultiIndex):
            levels = (_listed(index.get_level_values(each)) for each in range(index.nlevels))
            return _shown_labels(index), ("levels", names, *levels)
        frequency = getattr(index, "freqstr", None) or ""
        labels = _plain_labels(index) if len(index) else None
        if labels is None or listed:
            return _shown_labels(index), ("listed", names, _listed(index), frequency)
    except (OutputError, InputError) as error:
        raise OutputError(f"the labels of {name!r} cannot be stored: {error}") from None
    return labels, ("labels", names, dtype_tag(index.dtype), frequency)


def index_from_labels(labels: Array | None, tag: Node) -> pd.Index:
    names = decode(tag[1])
    if tag[0] == "levels":
        return pd.MultiIndex.from_arrays(list(map(_unlisted, tag[2:])), names=names)
    if tag[0] == "listed":
        index = _unlisted(tag[2])
    elif tag[2][0] == "zoned":
        index = pd.DatetimeIndex(labels, tz="UTC").astype(tagged_dtype(tag[2]))
    else:
        index = pd.Index(labels).astype(tagged_dtype(tag[2]))
    if tag[3] and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with contextlib.suppress(ValueError):  # A calendar's holidays are not in its name.
            index = type(index)(index, freq=tag[3])
    return index.set_names(names)

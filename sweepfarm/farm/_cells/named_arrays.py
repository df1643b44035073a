"""A cell's outputs as a store holds them: named arrays whose dimensions agree."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, as_labels
from sweepfarm.farm._cells.columns import index_to_labels
from sweepfarm.farm._cells.literals import Node, OutputError
from sweepfarm.farm._cells.values import AS_STORED, Values, to_stored
from sweepfarm.farm._study import Output

_Labels = Mapping[str, Iterable[object]]


class NamedArrays:
    """Those of one cell, or of a `batch` of that many. Adding one gives its node in the form."""

    def __init__(self, declared: Mapping[str, Output], batch: int | None) -> None:
        self._declared, self._batch = declared, batch
        self._sizes: dict[str, int] = {}
        self.outputs: dict[str, Values] = {}
        self.labels: dict[str, Array] = {}

    def _index(
        self, name: str, dim: str, index: pd.Index, *, shared: bool = False, listed: bool = False
    ) -> Node:
        """Label a dimension. If it is `shared` by name, its other outputs must agree."""
        labels, tag = index_to_labels(name, index, listed=listed)
        if listed:
            return tag
        held = self.labels.setdefault(dim, labels)
        if held is labels or pd.Index(held).equals(pd.Index(labels)):
            return tag
        if shared:
            raise OutputError(f"outputs disagree on the labels of {dim!r}; rename one.")
        return index_to_labels(name, index, listed=True)[1]

    def _dims(self, name: str, count: int) -> tuple[str, ...]:
        declared = self._declared[name].dims if name in self._declared else ()
        dims = tuple(declared) or tuple(f"{name}_dim_{index}" for index in range(count))
        if len(dims) != count:
            raise OutputError(f"output {name!r} has {count} dimensions, but declares {dims}.")
        return dims

    def _array(
        self,
        name: str,
        value: object,
        dims: Sequence[str] | None = None,
        coordinates: _Labels | None = None,
    ) -> Node:
        array, tag = to_stored(name, value)
        node = self._put(name, array, tag, dims)
        for dim in self.outputs[name].dims if coordinates else ():
            if coordinates and dim in coordinates:
                found = _labels(dim, coordinates[dim], self._sizes[dim])
                if not np.array_equal(self.labels.setdefault(dim, found), found):
                    raise OutputError(f"outputs disagree on the labels of {dim!r}; rename one.")
        return node

    def _put(self, name: str, array: Array, tag: Node, dims: Sequence[str] | None = None) -> Node:
        batch = self._batch
        if batch is not None:
            if array.ndim == 0:
                array = np.broadcast_to(array, batch)
            elif tag[0] == "exact":  # It is of the whole batch.
                tag = AS_STORED
            if len(array) != batch:
                raise OutputError(f"output {name!r} must have one row for each cell of the batch.")
            if dims is not None and len(dims) == array.ndim:
                dims = dims[1:]  # The first names the cells.
        shape = array.shape[batch is not None :]
        if dims is None:
            dims = self._declared[name].dims if name in self._declared else ()
            dims = dims or [f"{name}_dim_{index}" for index in range(len(shape))]
        if shape or dims:
            if len(dims) != len(shape) or len(set(dims)) < len(dims):
                raise OutputError(
                    f"output {name!r} has shape {shape}, but dimensions {tuple(dims)}."
                )
            for dim, size in zip(dims, shape, strict=True):
                if self._sizes.setdefault(dim, size) != size:
                    raise OutputError(f"outputs disagree on the length of {dim!r}; rename one.")
        if name in self.outputs:
            raise OutputError(f"two outputs would be stored as {name!r}; rename one.")
        self.outputs[name] = Values(tuple(dims), array)
        return ("array", name, tag)


def _labels(dim: str, given: Iterable[object], size: int) -> Array:
    try:
        labels = as_labels(given)
    except InputError as error:
        raise OutputError(f"labels of {dim!r}: {error}") from None
    if len(labels) != size or len(np.unique(labels)) != size:
        raise OutputError(f"{dim!r} needs {size} labels, all different.")
    return labels

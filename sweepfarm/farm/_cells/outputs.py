"""From what a study returns to arrays that a store can hold.

Every number becomes a float64, so that an unfinished cell can read as NaN and a result never
depends on which cell happened to finish first.
"""

from __future__ import annotations

import dataclasses
import datetime as dt
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import LARGEST_EXACT_INTEGER, Array, Positions, as_labels
from sweepfarm.farm._study import Output

STATUS, MESSAGE, TRACEBACK = "status", "failure_message", "failure_traceback"
FORMS = "status/forms"  # Inside another array's folder, where zarr readers do not look.
RESERVED = (STATUS, MESSAGE, TRACEBACK, FORMS)
PENDING, DONE, FAILED = 0, 1, 2
LEFT_OUT = 3  # Not wanted, so neither failed nor pending; it has no values.

_PLAIN_NUMBERS = frozenset({float, int, bool, np.float64, np.int64, np.bool_})
_KINDS = {"f": "number", "c": "complex", "M": "date", "O": "text"}
_Labels = Mapping[str | None, Iterable[object]]  # By dimension; None for a Series' unnamed index.
_Outputs = dict[str, "Values"]


class OutputError(Exception):
    """A study returned something that cannot be stored."""


def check_name(name: object, error: type[Exception] = InputError) -> None:
    """Names become folders in the store."""
    if not isinstance(name, str) or not re.fullmatch(r"(?!__|zarr\.json)\w[\w .+%()=-]*", name):
        raise error(f"{name!r} cannot be a name in a store; use letters, digits and _.")


@dataclass(frozen=True, eq=False)
class Values:
    """One output: an array, and the names of its dimensions apart from the cells'."""

    dims: tuple[str, ...]
    array: Array

    @property
    def kind(self) -> str:
        return _KINDS[self.array.dtype.kind]


@dataclass(frozen=True, eq=False)
class Results:
    """Cells whose outputs have the same names, shapes and labels, along a first dimension."""

    cells: Positions
    outputs: dict[str, Values]
    labels: dict[str, Array] = field(default_factory=dict)
    status: int = DONE

    def take(self, index: Positions | slice) -> Results:
        outputs = {name: Values(v.dims, v.array[index]) for name, v in self.outputs.items()}
        return Results(self.cells[index], outputs, self.labels, self.status)


def failures(cells: ArrayLike, messages: ArrayLike, tracebacks: ArrayLike = "") -> Results:
    cells = np.asarray(cells, dtype=np.intp)
    texts = {}
    for name, given in ((MESSAGE, messages), (TRACEBACK, tracebacks)):
        texts[name] = Values((), np.empty(len(cells), dtype=object))
        texts[name].array[:] = given
    return Results(cells, texts, status=FAILED)


def _storable(name: str, value: object) -> Array:
    """A copy, since a study may return the same buffer for every cell."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise OutputError(f"output {name!r} has rows of unequal length; pad them.") from None
    if array.dtype.kind in "OT":
        items = array.ravel().tolist()
        if all(isinstance(item, str) for item in items):
            array = array.astype(object).astype(str)
        elif all(isinstance(item, dt.date) for item in items):
            array = (
                pd.to_datetime(items, utc=True).tz_localize(None).to_numpy().reshape(array.shape)
            )
        elif all(item is None or isinstance(item, float | int | np.number) for item in items):
            numbers = np.array([np.nan if item is None else item for item in items])
            array = numbers.reshape(array.shape)
    kind = array.dtype.kind
    if kind in "iu" and array.size and max(-int(array.min()), int(array.max())) > 2**53:
        raise OutputError(f"output {name!r} is too large to store exactly; return it as text.")
    dtypes = dict.fromkeys("biuf", "f8") | {"c": "c16", "M": "datetime64[ns]", "U": "O"}
    if kind not in dtypes:
        raise OutputError(
            f"output {name!r} is a {type(value).__name__}; return numbers, strings, dates or "
            "arrays of them."
        )
    return array.astype(dtypes[kind])


def _dims_and_labels(value: Any) -> tuple[Sequence[str] | None, object, _Labels]:
    """Take apart the labelled forms; the dimensions are None for anything else."""
    if isinstance(value, pd.Series):
        dim = value.index.name
        return (dim and (dim,)), value.to_numpy(), {dim: value.index}
    if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray, without importing it
        return value.dims, value.to_numpy(), value.indexes
    if type(value) is tuple and len(value) in (2, 3) and np.ndim(value[1]) > 0:
        dims = (value[0],) if isinstance(value[0], str) else value[0]
        if isinstance(dims, tuple | list) and all(isinstance(dim, str) for dim in dims):
            return dims, value[1], value[2] if len(value) == 3 else {}
    return None, value, {}


def _as_mapping(returned: object) -> Mapping[str, object]:
    if isinstance(returned, Mapping):
        return returned
    if returned is None:
        raise OutputError("the study returned None; return a dictionary of outputs.")
    if dataclasses.is_dataclass(returned):
        return {each.name: getattr(returned, each.name) for each in dataclasses.fields(returned)}
    return returned._asdict() if hasattr(returned, "_asdict") else {"value": returned}


def normalise(
    returned: object, declared: Mapping[str, Output], batch: int | None = None
) -> tuple[dict[str, Values], dict[str, Array]]:
    """One cell's outputs and their labels, or those of a `batch` of that many cells."""
    outputs: dict[str, Values] = {}
    labels: dict[str, Array] = {}
    sizes: dict[str, int] = {}
    for name, given in _as_mapping(returned).items():
        if given is None:
            continue
        dims, value, coordinates = _dims_and_labels(given)
        array = _storable(name, value)
        if batch is not None:
            array = np.broadcast_to(array, batch) if array.ndim == 0 else array
            if len(array) != batch:
                raise OutputError(f"output {name!r} must have one row for each cell of the batch.")
        shape = array.shape[batch is not None :]
        if dims is None:
            dims = declared[name].dims if name in declared else ()
            dims = dims or tuple(f"{name}_dim_{index}" for index in range(len(shape)))
            coordinates = {dims[0]: coordinates[None]} if None in coordinates and dims else {}
        elif batch is not None and len(dims) == array.ndim:
            dims = dims[1:]  # The first names the cells.
        if len(dims) != len(shape) or len(set(dims)) < len(dims):
            raise OutputError(f"output {name!r} has shape {shape}, but dimensions {tuple(dims)}.")
        for dim, size in zip(dims, shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise OutputError(f"outputs disagree on the length of {dim!r}; rename one.")
            if dim in coordinates:
                found = _labels(dim, coordinates[dim], size)
                if not np.array_equal(labels.setdefault(dim, found), found):
                    raise OutputError(f"outputs disagree on the labels of {dim!r}; rename one.")
        outputs[name] = Values(tuple(dims), array)
    return outputs, labels


def _labels(dim: str, given: Iterable[object], size: int) -> Array:
    try:
        labels = as_labels(given)
    except InputError as error:
        raise OutputError(f"labels of {dim!r}: {error}") from None
    if len(labels) != size or len(np.unique(labels)) != size:
        raise OutputError(f"{dim!r} needs {size} labels, all different.")
    return labels


class Collector:
    """Gathers cells' return values into `Results`. `add` is on the hot path."""

    def __init__(self, declared: Mapping[str, Output]) -> None:
        self._declared = declared
        self._plain: dict[tuple[str, ...], tuple[list[int], list[float]]] = {}
        self._general: dict[Hashable, tuple[list[int], list[_Outputs], dict[str, Array]]] = {}

    def add(self, cell: int, returned: object) -> None:
        if type(returned) is dict and _PLAIN_NUMBERS.issuperset(map(type, returned.values())):
            group = self._plain.get(names := tuple(returned))
            if group is None:
                group = self._plain[names] = ([], [])
            group[0].append(cell)
            group[1].extend(returned.values())
        elif type(returned) in _PLAIN_NUMBERS:
            self.add(cell, {"value": returned})
        else:
            self._add_general(cell, returned)

    def _add_general(self, cell: int, returned: object) -> None:
        outputs, labels = normalise(returned, self._declared)
        form = (
            *((name, v.dims, v.array.shape, v.array.dtype) for name, v in outputs.items()),
            *((dim, each.dtype, each.tobytes()) for dim, each in labels.items()),
        )
        cells, rows, _ = self._general.setdefault(form, ([], [], labels))
        rows.append(outputs)
        cells.append(cell)

    def results(self) -> list[Results]:
        found = [each for item in self._plain.items() for each in self._plain_results(*item)]
        for cells, rows, labels in self._general.values():
            outputs = {
                name: Values(first.dims, np.stack([row[name].array for row in rows[: len(cells)]]))
                for name, first in rows[0].items()
            }
            found.append(Results(np.array(cells), outputs, labels))
        return found

    @staticmethod
    def _plain_results(
        names: tuple[str, ...], group: tuple[list[int], list[float]]
    ) -> list[Results]:
        cells, flat = group
        width = len(names)
        count = len(flat) // width if width else len(cells)  # An interrupt may split a cell.
        try:
            table = np.array(flat, dtype=np.float64)
            suspects = np.flatnonzero(np.abs(table) >= LARGEST_EXACT_INTEGER).tolist()
        except OverflowError:
            suspects = list(range(len(flat)))
        inexact = {
            index // width: names[index % width]
            for index in suspects
            if isinstance(flat[index], int | np.integer) and abs(int(flat[index])) > 2**53
        }
        if inexact:
            kept = [0 if index // width in inexact else each for index, each in enumerate(flat)]
            table = np.array(kept, dtype=np.float64)
        table = table.reshape(count, width)
        outputs = {name: Values((), table[:, index]) for index, name in enumerate(names)}
        results = Results(np.array(cells[:count], dtype=np.intp), outputs)
        if not inexact:
            return [results]
        messages = [
            f"OutputError: output {name!r} is too large to store exactly; return it as text."
            for name in inexact.values()
        ]
        bad = list(inexact)
        return [
            results.take(np.delete(np.arange(count), bad)),
            failures(results.cells[bad], messages),
        ]

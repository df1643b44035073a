"""Axes: named, ordered sets of numbers, strings or dates."""

from __future__ import annotations

import datetime as dt
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sweepfarm._core import InputError

Array = NDArray[Any]
Positions = NDArray[np.intp]
Mask = NDArray[np.bool_]

DATE = "date"
REPLICATE = "replicate"
LARGEST_EXACT_INTEGER = 2**53

_KINDS = {"i": "numbers", "f": "numbers", "b": "booleans", "M": "dates", "U": "strings"}


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` label the cells. A design also has `columns`: parameter values, one per label."""

    name: str
    values: Array
    columns: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def kind(self) -> str:
        return _KINDS[self.values.dtype.kind]

    @property
    def coordinates(self) -> dict[str, Array]:
        return {self.name: self.values, **self.columns}

    def take(self, index: Positions | Mask | slice | range) -> Axis:
        if isinstance(index, range):
            index = slice(index.start, index.stop, index.step)
        columns = {name: column[index] for name, column in self.columns.items()}
        return Axis(self.name, self.values[index], columns)

    def positions(self, values: Array) -> Positions:
        """Where each of `values` is, or -1."""
        if _starts_with(self.values, values):
            return np.arange(len(values))
        return np.asarray(pd.Index(self.values).get_indexer(pd.Index(values)))

    def locate(self, values: Array) -> Positions | range:
        """As `positions`, but a range, which takes no memory, if they are the first ones."""
        return range(len(values)) if _starts_with(self.values, values) else self.positions(values)

    def holds(self, values: Array) -> Mask:
        """Which of `values` are on this axis."""
        if _starts_with(self.values, values):
            return np.ones(len(values), dtype=bool)
        return self.positions(values) >= 0

    def extended(self, other: Axis) -> Axis:
        """This axis with the new values of `other` appended, and its columns where it has them."""
        if _starts_with(other.values, self.values):
            return other
        found = self.positions(other.values)
        new = found < 0
        columns = {}
        for name, column in self.columns.items():
            columns[name] = np.concatenate([column, other.columns[name][new]])
            columns[name] = columns[name].astype(np.result_type(columns[name], other.columns[name]))
            columns[name][found[~new]] = other.columns[name][~new]
        return Axis(self.name, np.concatenate([self.values, other.values[new]]), columns)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {f"column:{name}": column for name, column in self.columns.items()}
        if self.values.dtype.kind == "i" and _is_count(self.values):
            return {"count": np.array(len(self)), **arrays}
        return {"values": self.values, **arrays}

    @classmethod
    def from_arrays(cls, name: str, arrays: Mapping[str, Array]) -> Axis:
        values = np.arange(int(arrays["count"])) if "count" in arrays else arrays["values"]
        prefix = "column:"
        columns = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        return cls(name, values, columns)


def _is_count(values: Array) -> bool:
    ends = len(values) > 0 and values[0] == 0 and values[-1] == len(values) - 1
    return bool(ends and is_ascending(values))


def _starts_with(whole: Array, start: Array) -> bool:
    return _KINDS[whole.dtype.kind] == _KINDS[start.dtype.kind] and (
        whole is start or np.array_equal(whole[: len(start)], start)
    )


def is_ascending(values: Array) -> bool:
    return bool(np.all(values[1:] > values[:-1]))


def as_labels(given: Iterable[object]) -> Array:
    """One of int64, float64, bool, datetime64[ns] or str, or an error."""
    if isinstance(given, range):
        return np.arange(given.start, given.stop, given.step)
    values = np.asarray(given) if hasattr(given, "dtype") else np.array(None)
    if values.dtype.kind in "OT":
        values = _from_objects(list(given))
    if values.ndim != 1 or values.dtype.kind not in "iufbMU":
        raise InputError("values must be a flat list of numbers, strings or dates.")
    kind = values.dtype.kind
    if kind == "u" and values.size and values.max() > np.iinfo(np.int64).max:
        raise InputError("whole numbers must fit in 64 bits; give larger ones as strings.")
    dtypes = {"i": "int64", "u": "int64", "f": "float64", "M": "datetime64[ns]"}
    values = values.astype(dtypes.get(kind, values.dtype))
    if kind in "fM" and np.isnan(values).any():
        raise InputError("a value is missing (NaN), so it cannot label a cell; remove it.")
    return values + 0.0 if kind == "f" else values  # -0.0 and 0.0 are one label.


def _from_objects(items: list[Any]) -> Array:
    types = set(map(type, items))
    if all(issubclass(each, str) for each in types):
        return np.array([str.__str__(item) for item in items], dtype=str)
    if all(issubclass(each, dt.date | np.datetime64) for each in types):
        stamps = (pd.Timestamp(item) for item in items)
        naive = [stamp.tz_convert(None) if stamp.tzinfo else stamp for stamp in stamps]
        return np.array([stamp.to_datetime64() for stamp in naive], dtype="datetime64[ns]")
    if types <= {bool, np.bool_} or (
        bool not in types and all(issubclass(each, numbers.Real) for each in types)
    ):
        return np.array(items)
    found = ", ".join(sorted(each.__name__ for each in types))
    raise InputError(
        f"values must be all numbers, all strings or all dates, but these are: {found}. "
        "To sweep over other objects, label them with strings and look them up in the study."
    )


def python_values(values: Array) -> list[object]:
    """What a study is given: Python numbers and strings, and `pandas.Timestamp`."""
    return list(pd.DatetimeIndex(values)) if values.dtype.kind == "M" else list(values.tolist())


def show(value: object) -> str:
    """A label as a user would type it."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value).isoformat()).removesuffix("T00:00:00")
    return str(value)


def show_some(values: Array, limit: int = 3) -> str:
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(map(show, values[:limit])) + more


def unravel(cells: Positions, shape: tuple[int, ...]) -> tuple[Positions, ...]:
    """Positions along each axis. Unlike numpy's, this allows a grid with no axes."""
    return tuple(np.unravel_index(cells, shape)) if len(shape) > 1 else (cells,) * len(shape)


def ravel(positions: Iterable[Positions], shape: Iterable[int], count: int) -> Positions:
    """The inverse of `unravel`, for `count` cells."""
    cells = np.zeros(count, dtype=np.intp)
    for along, size in zip(positions, shape, strict=True):
        cells *= size
        cells += along
    return cells


def along(mask: Array, dimension: int, dimensions: int) -> Array:
    """Shape a one-dimensional array to broadcast along one dimension of a grid."""
    return mask.reshape([-1 if each == dimension else 1 for each in range(dimensions)])


def describe_cell(axes: Iterable[Axis], cell: int) -> str:
    axes = list(axes)
    positions = unravel(np.array([cell]), tuple(map(len, axes)))
    pairs = zip(axes, positions, strict=True)
    return " ".join(f"{axis.name}={show(axis.values[at[0]])}" for axis, at in pairs)

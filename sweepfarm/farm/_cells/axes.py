"""Axes: named, ordered sets of labels. Each is a number, string or date."""

from __future__ import annotations

import datetime as dt
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.labels import (
    KEY,
    KINDS,
    LARGEST_EXACT_INTEGER as LARGEST_EXACT_INTEGER,
    OBJECT,
    Array as Array,
    Labels,
    Mask as Mask,
    Positions as Positions,
    python_values as python_values,
    texts_of,
)
from sweepfarm.farm._cells.objects import show as show

DATE = "date"
REPLICATE = "replicate"


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` label the cells. A design also has `columns`: parameter values, one per label.

    `marks` has those of the `Labels` of each coordinate that needs any.
    """

    name: str
    values: Array
    columns: Mapping[str, Array] = field(default_factory=dict)
    marks: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, coordinates: Mapping[str, Labels]) -> Axis:
        columns = {key: each.values for key, each in coordinates.items() if key != name}
        marks = {key: each.marks for key, each in coordinates.items() if each.marks}
        return cls(name, coordinates[name].values, columns, marks)

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[type[Axis], tuple[object, ...]]:
        # Objects may need the user's code, so they reach a worker along with the study.
        marks = {
            key: {name: mark for name, mark in each.items() if name != OBJECT}
            for key, each in self.marks.items()
        }
        return Axis, (self.name, self.values, self.columns, marks)

    @property
    def kind(self) -> str:
        return KINDS[self.values.dtype.kind]

    @property
    def coordinates(self) -> dict[str, Array]:
        return {self.name: self.values, **self.columns}

    def labels(self, coordinate: str | None = None) -> Labels:
        """Those of a column, or the axis's own."""
        key = coordinate or self.name
        return Labels(self.coordinates[key], self.marks.get(key, {}))

    def with_labels(self, changed: Mapping[str, Labels]) -> Axis:
        return Axis.of(self.name, {k: changed.get(k) or self.labels(k) for k in self.coordinates})

    def take(self, index: Positions | Mask | slice | range) -> Axis:
        if isinstance(index, range):
            index = slice(index.start, index.stop, index.step)
        return Axis.of(self.name, {key: self.labels(key).take(index) for key in self.coordinates})

    def positions(self, values: Array) -> Positions:
        """Where each of `values` is, or -1."""
        if _starts_with(self.values, values):
            return np.arange(len(values))
        own = self.values
        if (own.dtype.kind == "U") != (values.dtype.kind == "U"):
            # One of them has since gained other types, and so is labelled with text.
            index, values = (pd.Index(texts_of(v)).str.removesuffix(".0") for v in (own, values))
            first = np.append(np.flatnonzero(~index.duplicated()), -1)
            return np.asarray(first[index.drop_duplicates().get_indexer(values)])
        return np.asarray(pd.Index(own).get_indexer(pd.Index(values)))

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
        is_alike = not self.marks and self.values.dtype.kind == other.values.dtype.kind
        if is_alike and _starts_with(other.values, self.values):
            return other
        found = self.positions(other.values)
        grown = {k: self.labels(k).updated(other.labels(k), found) for k in self.coordinates}
        if (old := self.labels()).has_objects:
            # An object whose new code was accepted keeps its random stream.
            same = np.flatnonzero(old.is_namesake(grown[self.name].take(slice(len(self)))))
            grown[self.name].marks[KEY][same] = old.marks[KEY][same]
        return Axis.of(self.name, grown)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {f"column:{name}": column for name, column in self.columns.items()}
        for key, marks in self.marks.items():
            arrays |= {
                f"mark:{name}:{key}": marks[name] for name in sorted(marks.keys() - {OBJECT})
            }
        if self.values.dtype.kind == "i" and _is_count(self.values):
            return {"count": np.array(len(self)), **arrays}
        return {"values": self.values, **arrays}

    @classmethod
    def from_arrays(cls, name: str, arrays: Mapping[str, Array]) -> Axis:
        values = np.arange(int(arrays["count"])) if "count" in arrays else arrays["values"]
        prefix = "column:"
        columns = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
        marks: dict[str, dict[str, Array]] = {}
        for key in (key for key in arrays if key.startswith("mark:")):
            _, mark, coordinate = key.split(":", 2)
            marks.setdefault(coordinate, {})[mark] = arrays[key]
        return cls(name, values, columns, marks)


def _is_count(values: Array) -> bool:
    ends = len(values) > 0 and values[0] == 0 and values[-1] == len(values) - 1
    return bool(ends and is_ascending(values))


def _starts_with(whole: Array, start: Array) -> bool:
    return KINDS[whole.dtype.kind] == KINDS[start.dtype.kind] and (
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
    if kind == "M" and values.dtype != "datetime64[ns]":
        check_dates(values)
    dtypes = {"i": "int64", "u": "int64", "f": "float64", "M": "datetime64[ns]"}
    values = values.astype(dtypes.get(kind, values.dtype))
    if kind in "fM" and np.isnan(values).any():
        raise InputError("a value is missing (NaN), so it cannot label a cell; remove it.")
    return values + 0.0 if kind == "f" else values  # -0.0 and 0.0 are one label.


def check_dates(dates: Array) -> None:
    """Before they are turned into nanoseconds, which would wrap around."""
    years = dates.astype("datetime64[Y]")
    if len(beyond := dates[(years < np.datetime64("1678")) | (years > np.datetime64("2261"))]):
        raise InputError(f"dates must lie between 1678 and 2261, and {beyond[0]} does not.")


def _from_objects(items: list[Any]) -> Array:
    types = set(map(type, items))
    if all(issubclass(each, str) for each in types):
        return np.array([str.__str__(item) for item in items], dtype=str)
    if all(issubclass(each, dt.date | np.datetime64) for each in types):
        stamps = (pd.Timestamp(item) for item in items)
        naive = [stamp.tz_convert(None) if stamp.tzinfo else stamp for stamp in stamps]
        check_dates(np.array([stamp.to_datetime64().astype("datetime64[D]") for stamp in naive]))
        return np.array([stamp.to_datetime64() for stamp in naive], dtype="datetime64[ns]")
    if types <= {bool, np.bool_} or (
        bool not in types and all(issubclass(each, numbers.Real) for each in types)
    ):
        return np.array(items)
    found = ", ".join(sorted(each.__name__ for each in types))
    raise InputError(
        f"values must be all numbers, all strings or all dates, but these are: {found}."
    )


def show_some(values: Array, limit: int = 3) -> str:
    more = f" and {len(values) - limit:,} more" if len(values) > limit else ""
    return ", ".join(map(show, values[:limit])) + more


def unravel(cells: Positions, shape: tuple[int, ...]) -> tuple[Positions, ...]:
    """Positions along each axis. Unlike numpy's, this allows a grid with no axes.

    It is also several times quicker, since dividing by one number takes vector instructions.
    """
    if len(shape) > 1 and cells.size and not 0 <= cells.min() <= cells.max() < math.prod(shape):
        raise ValueError(f"a cell is outside the grid {shape}")
    positions = []
    for size in shape[:0:-1]:
        cells, whole = cells // size, cells
        rest = cells * size
        positions.append(np.subtract(whole, rest, out=rest))
    return (cells, *positions[::-1]) if shape else ()


def is_run(positions: Positions) -> bool:
    """Whether there are some, and each is one more than the last."""
    count = len(positions)
    return count > 0 and positions[-1] - positions[0] == count - 1 and is_ascending(positions)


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

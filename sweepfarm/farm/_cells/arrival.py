"""Rebuilding what a study returned, from a cell's stored outputs and its form.

A form names no code but sweepfarm's own classes. Another dataclass or named tuple arrives as one
of the same name and fields, wherever the cell runs.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from sweepfarm._core import Doubt
from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.columns import column_from_stored, index_from_labels, tagged_dtype
from sweepfarm.farm._cells.literals import Node, decode
from sweepfarm.farm._cells.values import Values, from_stored

if TYPE_CHECKING:
    import xarray as xr


class Cell(Mapping[str, Any]):
    """One cell of an earlier stage: its outputs, coordinates and fixed values, by key or attribute.

    Outputs are as the study returned them, but a list is a numpy array, and an array or Series
    with labels is an `xarray.DataArray`. An output that only other cells have is not among the
    keys; asked for by name, it is NaN or empty.

    Parameters
    ----------
    content
        The values by name. The farm makes a cell, and hands it to the study.
    absent
        Gives, by name, an output that only other cells have.
    """

    def __init__(
        self, content: dict[str, object], absent: Callable[[str], object] | None = None
    ) -> None:
        self._content, self._absent = content, absent

    def __getitem__(self, name: str) -> Any:
        if self._absent is None or name in self._content:
            return self._content[name]
        return self._absent(name)

    def __getattr__(self, name: str) -> Any:
        try:
            if "_absent" in self.__dict__:
                return self[name]
        except KeyError:
            pass
        raise AttributeError(f"the earlier stage has no {name!r}")

    def __contains__(self, name: object) -> bool:
        return name in self._content

    def get(self, name: str, default: Any = None) -> Any:
        """Look up an output, a coordinate or a fixed value.

        Parameters
        ----------
        name
            Its key.
        default
            What to give if it is not among this cell's keys.

        Returns
        -------
        object
            The value, or `default`.
        """
        return self._content.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        return f"Cell({self._content!r})"


@functools.lru_cache(maxsize=256)
def _dataclass(name: str, fields: tuple[str, ...]) -> type:
    return dataclasses.make_dataclass(name, fields)


@functools.lru_cache(maxsize=256)
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields, rename=True)


def _record(package: str, name: str, fields: dict[str, object]) -> object:
    cls = getattr(importlib.import_module(f"sweepfarm.{package}"), name, None) if package else None
    if isinstance(cls, type) and dataclasses.is_dataclass(cls):
        return cls(**{f.name: fields[f.name] for f in dataclasses.fields(cls) if f.name in fields})
    return _dataclass(name, tuple(fields))(*fields.values())


def _sequence(kind: Node, items: list[object]) -> object:
    if kind[0] == "named":
        return _named_tuple(kind[1], tuple(kind[2:]))(*items)
    return items if kind[0] == "list" else tuple(items)


@dataclasses.dataclass(frozen=True, eq=False)
class Arrival:
    """A cell's own part of each output, and its own labels, in its own order."""

    outputs: Mapping[str, Values]
    labels: Mapping[str, Array]

    def content(self, form: Node) -> dict[str, object]:
        return {key: self._output(node) for key, node in form[1:]}

    def _output(self, node: Node) -> Any:
        """A plain array takes the labels that another output gave to its dimensions."""
        if node[0] != "array":
            return self._value(node)
        found, dims = self._value(node), self.outputs[node[1]].dims
        if dims and not self.labels.keys().isdisjoint(dims):
            return self._labelled(node, {})
        return found

    def _labelled(self, node: Node, indexes: Mapping[str, Node], cls: Any = None) -> xr.DataArray:
        import xarray as xr

        dims = self.outputs[node[1]].dims
        coordinates: dict[str, Any] = {d: self.labels[d] for d in dims if d in self.labels}
        found: xr.DataArray = (cls or xr.DataArray)(self._value(node), coordinates, dims, node[1])
        for dim, tag in indexes.items():
            index = index_from_labels(self.labels.get(dim), tag)
            if isinstance(index, pd.MultiIndex):
                found = found.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
            elif tag[0] != "labels" or index.dtype.kind != "O":
                found = found.assign_coords({dim: (dim, index.rename(dim))})
        return found

    def _labelled_series(
        self, node: Node, index: Node, name: Node = ("none",), dtype: Node | None = None
    ) -> xr.DataArray:
        from sweepfarm.farm._cells.labelled import AS_SERIES, Labelled

        found = self._labelled(node, {self.outputs[node[1]].dims[0]: index}, Labelled)
        found.encoding[AS_SERIES] = decode(name), decode(index[1]), dtype and tagged_dtype(dtype)
        return found

    def _index(self, name: str, position: int, tag: Node) -> pd.Index:
        labels = self.labels[self.outputs[name].dims[position]] if tag[0] == "labels" else None
        return index_from_labels(labels, tag)

    def _frame(self, stored: str | list[str], rows: Node, header: Node, *tags: Node) -> object:
        arrays: list[Array | None]
        if isinstance(stored, str):
            name, arrays = stored, list(self.outputs[stored].array.T)
        else:
            name = next(filter(None, stored), "")
            arrays = [self.outputs[each].array if each else None for each in stored]
        index = self._index(name, 0, rows)
        columns = map(column_from_stored, arrays, tags)
        frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
        return frame.set_axis(index).set_axis(self._index(name, 1, header), axis=1)

    def _xarray(
        self, node: Node, name: Node | None, indexes: Node, others: Node, attributes: Node
    ) -> object:
        coordinates, attrs = decode(others), self._value(attributes)
        if name is None and self.labels.keys().isdisjoint(self.outputs[node[1]].dims):
            return self._value(node)
        found = self._labelled(node, dict(indexes))
        found = found.assign_coords(coordinates) if coordinates else found
        found.attrs = attrs
        found.name = found.name if name is None else decode(name)
        return found

    def _value(self, node: Node) -> Any:
        match node:
            case ("array", name, tag):
                return from_stored(self.outputs[name].array, tag)
            case ("literal", literal):
                return decode(literal)
            case ("cell", *_):
                return Cell(self.content(node))
            case ("dict", *items):
                return {decode(key): self._value(each) for key, each in items}
            case ("dataclass", package, name, *fields):
                return _record(package, name, {key: self._value(each) for key, each in fields})
            case ("sequence", kind, *items):
                return _sequence(kind, list(map(self._value, items)))
            case ("rows", kind, whole):
                return _sequence(kind, self._value(whole).tolist())
            case ("rows", kind, whole, *tags):
                array = self.outputs[whole[1]].array
                return _sequence(kind, [from_stored(array[i, ...], t) for i, t in enumerate(tags)])
            case ("doubts", name):
                lines = self.outputs[name].array.item().splitlines()
                return tuple(Doubt(*line.partition(": ")[::2]) for line in lines)
            case ("extended", whole, *fields):
                base, extra = self._value(whole), {key: self._value(each) for key, each in fields}
                return type(type(base).__name__, (type(base),), extra)(*base)
            case ("labelled", *parts):
                return self._labelled_series(*parts)
            case ("series", name, tag, index, own_name):
                series = column_from_stored(self.outputs[name].array if name else None, tag)
                series.name = decode(own_name)
                return series.set_axis(self._index(name, 0, index))
            case ("matrix", name, rows, header, tag):
                values = from_stored(self.outputs[name].array, tag)
                return pd.DataFrame(
                    values, self._index(name, 0, rows), self._index(name, 1, header)
                )
            case ("frame", *parts):
                return self._frame(*parts)
            case ("xarray", *parts):
                return self._xarray(*parts)
            case ("dataset", attributes, *items):
                import xarray as xr

                return xr.Dataset(self._value(("dict", *items)), attrs=self._value(attributes))
            case ("optimum", *fields):
                from scipy.optimize import OptimizeResult

                return OptimizeResult({key: self._value(each) for key, each in fields})
        raise AssertionError(node)

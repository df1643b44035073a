"""Taking apart what a study returns: into outputs, and a form from which `arrival` rebuilds it.

What lies inside an output is stored under a dotted name, such as `fit.kappa`.
"""

from __future__ import annotations

import dataclasses
import importlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from sweepfarm._core import DOUBT_OUTPUTS, Doubt, Fit, doubt_outputs
from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.columns import column_to_stored, dtype_tag
from sweepfarm.farm._cells.literals import Node, OutputError, encode
from sweepfarm.farm._cells.named_arrays import NamedArrays
from sweepfarm.farm._cells.values import AS_STORED, exactly, to_stored
from sweepfarm.farm._study import Output

_CODES, _MESSAGES = DOUBT_OUTPUTS
_SIMPLE = frozenset({float, int, bool, str, np.float64, np.int64, np.bool_})
_LARGEST_DENSE = 10**6


def fit_outputs(fit: Fit) -> dict[str, object]:
    """Each parameter, its standard error as `<name>_se`, and whether to trust them."""
    return {
        **fit.parameters,
        **{f"{name}_se": error for name, error in fit.standard_errors.items()},
        "converged": fit.converged,
        "message": fit.message,
        **doubt_outputs(fit.doubts),
    }


def _fields(value: Any) -> dict[str, object]:
    return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}


def _is_dataclass(value: object) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _is_from_scipy(value: object) -> bool:
    """Whether it is an OptimizeResult, without importing scipy.optimize."""
    return any(each.__name__ == "OptimizeResult" for each in type(value).__mro__)


def _own_package(cls: type) -> str:
    """The part of sweepfarm that offers this class by name, if one does."""
    parts = cls.__module__.split(".")
    if parts[0] != "sweepfarm" or len(parts) < 2 or parts[1].startswith("_"):
        return ""
    package = importlib.import_module(f"sweepfarm.{parts[1]}")
    return parts[1] if getattr(package, cls.__name__, None) is cls else ""


def _inside(name: str, key: object) -> str:
    text = re.sub(r"[^\w .+()=-]", lambda found: quote(found[0], safe=""), str(key))
    return f"{name}.{text.replace('~', '%7E')}"


def _is_labelled_tuple(value: Any) -> bool:
    """Whether it is (dims, values) or (dims, values, labels)."""
    if type(value) is not tuple or len(value) not in (2, 3):
        return False
    dims = (value[0],) if isinstance(value[0], str) else value[0]
    return (
        isinstance(dims, tuple | list)
        and all(isinstance(dim, str) for dim in dims)
        and np.ndim(value[1]) > 0
        and (len(value) == 2 or isinstance(value[2], Mapping))
    )


class Parts(NamedArrays):
    """One cell's outputs, labels and form, or those of a `batch` of that many cells.

    `taken` are the names of the axes and of the store's own arrays. `remarks` say what is not
    stored, or not under its own name.
    """

    def __init__(
        self,
        returned: object,
        declared: Mapping[str, Output],
        batch: int | None,
        taken: Collection[str],
    ) -> None:
        super().__init__(declared, batch)
        self._taken = taken
        self._doubts: list[Doubt] = []
        self.remarks: tuple[str, ...] = ()
        self.form = self._cell(returned)
        if self._doubts and self.outputs.keys().isdisjoint(DOUBT_OUTPUTS):
            self._doubts_of(_CODES, tuple(self._doubts))  # Where summaries look for them.

    def _cell(self, returned: Any) -> Node:
        if returned is None:
            raise OutputError("the study returned None; return a dictionary of outputs.")
        if type(returned) is dict:
            return self._top("cell", returned)
        if isinstance(returned, Fit):
            return self._fit("", returned)
        if _is_from_scipy(returned):
            return ("cell", *self._foreign("", returned))
        if isinstance(returned, Mapping):
            if getattr(returned, "attrs", None) and "attrs" not in returned:  # A Dataset
                return (*self._top("cell", returned), ("attrs", self._attributes("", returned)))
            return self._top("cell", returned)
        if _is_dataclass(returned) or hasattr(returned, "_asdict"):
            fields = _fields(returned) if _is_dataclass(returned) else returned._asdict()
            private = {k: fields.pop(k) for k in list(fields) if k.startswith("_")}
            public = [(k, self._output(self._name("", k), v)) for k, v in fields.items()]
            return ("cell", *public, *self._foreign("", private))
        if type(returned) is not tuple:
            return self._top("cell", {"value": returned})
        names = self._declared
        if len(names) == len(returned) and "value" not in names:
            return self._top("by position", dict(zip(names, returned, strict=True)))
        if names and "value" not in names and not _is_labelled_tuple(returned):
            raise OutputError(
                f"the study returned {len(returned)} values, but declares {len(names)} outputs: "
                f"{', '.join(names)}. Declare one for each, or return a dictionary."
            )
        try:
            if not _is_labelled_tuple(returned):
                to_stored("value", returned)
        except OutputError:
            raise OutputError(
                "the study returned a tuple that is not one array. Name its parts with "
                '@sweepfarm.study(outputs=["a", "b"]), or return a dictionary.'
            ) from None
        return self._top("cell", {"value": returned})

    def _top(self, kind: str, outputs: Mapping[str, object]) -> Node:
        return (kind, *[(name, self._output(name, value)) for name, value in outputs.items()])

    def _name(self, parent: str, key: object) -> str:
        """For a field, whose name the study may not be free to change."""
        if parent or key not in self._taken:
            return _inside(parent, key) if parent else str(key)
        self._say(f"the field {key!r} is stored as 'result.{key}', since that name is in use")
        return _inside("result", key)

    def _say(self, remark: str) -> None:
        self.remarks += (remark,)

    def _output(self, name: str, value: Any) -> Node:
        """One of the cell's own outputs. Lists arrive as arrays, and labelled ones as xarray's."""
        if type(value) in _SIMPLE or type(value) is np.ndarray:
            return self._array(name, value)
        if isinstance(value, pd.Series) and not isinstance(value.index, pd.MultiIndex):
            return self._labelled_series(name, value)
        if hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "dtype"):
            return self._xarray(name, value, None)
        if _is_labelled_tuple(value):
            dims = (value[0],) if isinstance(value[0], str) else value[0]
            return self._array(name, value[1], dims, value[2] if len(value) == 3 else {})
        if type(value) is list or (type(value) is tuple and not self._are_doubts(name, value)):
            try:
                stored = to_stored(name, value)
            except OutputError:
                if type(value) is list:
                    raise
            else:
                return self._put(name, *stored)
        return self._part(name, value)

    def _part(self, name: str, value: Any) -> Node:
        """Anything, to arrive as the same type."""
        if value is None:
            return ("literal", encode(None))
        if isinstance(value, Fit):
            return self._fit(name, value)
        if isinstance(value, pd.DataFrame):
            return self._frame(name, value)
        if isinstance(value, pd.Series):
            return self._series(name, value)
        if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray, without importing it
            if hasattr(value, "dtype"):
                return self._xarray(name, value, encode(value.name))
            arrays = self._items(name, value)
            return ("dataset", self._attributes(name, value), *arrays)
        if _is_from_scipy(value):
            return ("optimum", *self._foreign(name, value))
        if isinstance(value, Mapping):
            return ("dict", *self._items(name, value))
        if _is_dataclass(value) and not hasattr(value, "__array__"):
            fields = ((k, self._part(_inside(name, k), v)) for k, v in _fields(value).items())
            return ("dataclass", _own_package(type(value)), type(value).__name__, *fields)
        if isinstance(value, tuple | list):
            node = self._sequence(name, value)
            # scipy's results have fields beyond those that unpack, such as `intercept_stderr`.
            extra = {key: getattr(value, key) for key in getattr(value, "_extra_fields", ())}
            return ("extended", node, *self._foreign(name, extra)) if extra else node
        return self._array(name, value)

    def _items(self, name: str, mapping: Mapping[Any, object]) -> list[Node]:
        return [
            (exactly(name, key, key)[1], self._part(_inside(name, key), value))
            for key, value in mapping.items()
        ]

    @staticmethod
    def _are_doubts(name: str, value: Sequence[object]) -> bool:
        is_named = str(name).rpartition(".")[2] == _CODES
        return is_named and all(isinstance(each, Doubt) for each in value)

    def _doubts_of(self, name: str, doubts: Sequence[Doubt]) -> Node:
        names = name, name.removesuffix(_CODES) + _MESSAGES
        for each, text in zip(names, doubt_outputs(doubts).values(), strict=True):
            self._array(each, text)
        self._doubts += doubts
        return ("doubts", names[1])

    def _sequence(self, name: str, value: Any) -> Node:
        if self._are_doubts(name, value):
            return self._doubts_of(name, value)
        fields = getattr(value, "_fields", ())
        plain = "list" if isinstance(value, list) else "tuple"
        kind = ("named", type(value).__name__, *fields) if fields else (plain,)
        if not value:
            return ("sequence", kind)
        types = set(map(type, value))
        try:
            stored, tag = to_stored(name, value)
            is_array = not fields or stored.dtype.kind == "f"
        except OutputError:
            if isinstance(value, list):
                raise
            is_array = False
        if not is_array or (self._batch is not None and fields):
            keys = fields or range(len(value))
            parts = (self._part(_inside(name, k), v) for k, v in zip(keys, value, strict=True))
            return ("sequence", kind, *parts)
        whole = self._put(name, stored, tag)
        if self._batch is not None:
            return whole
        if types <= _SIMPLE and len(types) == 1:
            return ("rows", kind, whole)
        if types <= _SIMPLE - {str} or types == {np.ndarray}:
            return ("rows", kind, whole, *(to_stored(name, each)[1] for each in value))
        items = (("literal", exactly(name, each, value)[1]) for each in value)
        return ("sequence", kind, *items)

    def _foreign(self, parent: str, fields: Mapping[str, Any]) -> list[Node]:
        """The fields of a library's result. One that cannot be stored does not fail the cell."""
        nodes = []
        for key, value in fields.items():
            name = self._name(parent, key)
            if hasattr(value, "todense") and np.prod(value.shape) <= _LARGEST_DENSE:
                value = np.asarray(value.todense())
            before = dict(self.outputs), dict(self.labels), dict(self._sizes)
            try:
                nodes.append((key, self._part(name, value)))
            except OutputError:
                self.outputs, self.labels, self._sizes = before
                self._say(f"the field {name!r} is a {type(value).__name__}, and is not stored")
        return nodes

    def _fit(self, parent: str, fit: Fit) -> Node:
        stored = {k: v for k, v in fit_outputs(fit).items() if k not in DOUBT_OUTPUTS}
        nodes = {key: self._part(self._name(parent, key), value) for key, value in stored.items()}
        nodes[_CODES] = self._doubts_of(self._name(parent, _CODES), fit.doubts)
        nodes[_MESSAGES] = ("array", nodes[_CODES][1], AS_STORED)
        nodes["parameters"] = ("dict", *((encode(key), nodes[key]) for key in fit.parameters))
        errors = ((encode(key), nodes[f"{key}_se"]) for key in fit.standard_errors)
        nodes["standard_errors"] = ("dict", *errors)
        others = {k: v for k, v in _fields(fit).items() if k not in nodes and k[0] != "_"}
        if _is_dataclass(model := fit.model):
            # What the model shares with the parameters is stored once.
            fields = _fields(model)
            shared = {
                key: nodes[key]
                for key, value in fields.items()
                if isinstance(value, float | int) and fit.parameters.get(key) == value
            }
            rest = {key: value for key, value in fields.items() if key not in shared}
            found = shared | dict(
                self._foreign(_inside(parent, "model") if parent else "model", rest)
            )
            if len(found) == len(fields):
                cls, parts = type(model), ((key, found[key]) for key in fields)
                nodes["model"] = ("dataclass", _own_package(cls), cls.__name__, *parts)
            others.pop("model", None)
        return ("cell", *nodes.items(), *self._foreign(parent, others))

    def _attributes(self, name: str, value: Any) -> Node:
        kept = []
        for item in value.attrs.items():
            try:
                kept.append(encode(item))
            except OutputError:
                self._say(f"the attribute {item[0]!r} of {name or 'the result'} is not stored")
        return ("literal", ("dict", *kept))

    def _xarray(self, name: str, value: Any, own_name: Node | None) -> Node:
        node = self._array(name, value.to_numpy(), value.dims)
        dims = self.outputs[name].dims
        indexes = [
            (dim, self._index(name, dim, value.indexes[dim], shared=True))
            for dim in dims
            if dim in value.indexes
        ]
        others = []
        for key, each in value.coords.items():
            if key not in value.indexes and set(each.dims) <= set(dims):
                try:
                    others.append(encode((key, (each.dims, each.to_numpy()))))
                except OutputError:
                    self._say(f"the coordinate {key!r} of {name!r} is not stored")
        extras = tuple(indexes), ("dict", *others), self._attributes(name, value)
        return ("xarray", node, own_name, *extras)

    def _labelled_series(self, name: str, value: pd.Series) -> Node:
        dim = value.index.name
        is_usable = isinstance(dim, str) and dim and dim not in self._taken
        node = self._array(name, value.to_numpy(), (dim,) if is_usable else None)
        if self._batch is not None:
            return node
        index = self._index(name, self.outputs[name].dims[0], value.index, shared=True)
        try:
            return ("labelled", node, index, encode(value.name), dtype_tag(value.dtype))
        except OutputError:
            self._say(f"the name or the categories of {name!r} are not stored")
            return ("labelled", node, index)

    def _series(self, name: str, value: pd.Series) -> Node:
        if self._batch is not None:
            return self._array(name, value.to_numpy())
        stored, tag = column_to_stored(name, value)
        (dim,) = dims = self._dims(name, 1)
        if stored is not None:
            self._put(name, stored, AS_STORED, dims)
        index = self._index(name, dim, value.index, listed=stored is None)
        return ("series", name if stored is not None else "", tag, index, encode(value.name))

    def _frame(self, name: str, frame: pd.DataFrame) -> Node:
        """One array if its columns are of one kind, and else one for each column."""
        dtypes = set(frame.dtypes) if len(frame) else set()
        arrays: list[Array | None]
        if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind != "O":
            whole, tag = to_stored(name, frame.to_numpy())
            arrays, tags = list(whole.T), [("numpy", tag)] * frame.shape[1]
        else:
            columns = [column_to_stored(_inside(name, k), v) for k, v in frame.items()]
            arrays, tags = [each[0] for each in columns], [each[1] for each in columns]
        kinds = {np.dtype(float) if each is None else each.dtype for each in arrays}
        if self._batch is not None:
            return self._frame_of_batch(name, frame, is_one_array=len(kinds) == 1)
        dims = self._dims(name, 2)
        is_one_array = len(kinds) == 1 and frame.size > 0 and any(a is not None for a in arrays)
        if is_one_array:
            filled = [np.full(len(frame), np.nan) if each is None else each for each in arrays]
            self._put(name, np.stack(filled, axis=1), AS_STORED, dims)
            names = [name]
        else:
            names = []
            for key, array in zip(frame.columns, arrays, strict=True):
                column = _inside(name, ".".join(map(str, key)) if type(key) is tuple else key)
                column += f"({len(names)})" * (column in names)
                names.append(column if array is not None and array.size else "")
                if array is not None and array.size:
                    self._put(column, array, AS_STORED, dims[:1])
        index = self._index(name, dims[0], frame.index, listed=not any(names))
        header = self._index(name, dims[1], frame.columns, listed=not is_one_array)
        if len(set(tags)) == 1 and is_one_array and tags[0][0] == "numpy":
            return ("matrix", name, index, header, tags[0][1])
        return ("frame", name if is_one_array else tuple(names), index, header, *tags)

    def _frame_of_batch(self, name: str, frame: pd.DataFrame, *, is_one_array: bool) -> Node:
        """Each cell has a row."""
        if not is_one_array:
            return ("dict", *self._items(name, dict(frame.items())))
        node = self._array(name, frame.to_numpy())
        return ("labelled", node, self._index(name, self.outputs[name].dims[0], frame.columns))

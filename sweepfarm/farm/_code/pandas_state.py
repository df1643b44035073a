"""What pandas objects hold besides their values, and what users add to pandas and xarray."""

import sys
import types
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import pandas as pd

from sweepfarm.farm._code.whose import is_library_code, is_users_module

PandasObject: TypeAlias = pd.DataFrame | pd.Series | pd.Index
_EXTENSIBLE = {"pandas": ("DataFrame", "Series", "Index"), "xarray": ("Dataset", "DataArray")}


def _dtype(dtype: object) -> object:
    if isinstance(dtype, pd.CategoricalDtype):
        return [repr(dtype.categories.tolist()), dtype.ordered]
    return str(dtype)


def _index(index: pd.Index) -> object:
    frequency = getattr(index, "freq", None)
    calendar = [getattr(frequency, name, None) for name in ("holidays", "weekmask")]
    dtypes = index.dtypes if isinstance(index, pd.MultiIndex) else [index.dtype]
    return [list(map(_dtype, dtypes)), repr([list(index.names), frequency, calendar])]


def form_of(value: PandasObject) -> list[object]:
    """Its dtypes, its indexes' names and frequencies, and its `attrs`."""
    if isinstance(value, pd.Index):
        return [_index(value)]
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype]
    return [list(map(_dtype, dtypes)), list(map(_index, value.axes)), value.attrs]


def own_state(value: PandasObject) -> dict[str, object]:
    """Attributes that the user has set, as in `quotes.spot = 100`, and a class of the user's."""
    kind = type(value)
    found = {k: v for k, v in vars(value).items() if k[0] != "_" and not hasattr(kind, k)}
    return found | {"__class__": kind} if is_users_module(kind.__module__) else found


def _is_users(member: object) -> bool:
    if isinstance(member, types.FunctionType):
        return not is_library_code(member.__code__) and is_users_module(member.__module__)
    return isinstance(member, type) and is_users_module(member.__module__)


def extensions(names: Iterable[str]) -> Iterator[object]:
    """The accessors, methods and properties of these names that the user has added."""
    for library, owners in _EXTENSIBLE.items():
        for owner in filter(None, (getattr(sys.modules.get(library), k, None) for k in owners)):
            for member in (vars(owner)[name] for name in names if name in vars(owner)):
                code = getattr(member, "_accessor", None) or getattr(member, "fget", member)
                if _is_users(code := getattr(code, "__wrapped__", code)):
                    yield code

"""Python objects on an axis: words for them, and the JSON by which a store may rebuild them."""

import ast
import contextlib
import copy
import dataclasses
import datetime as dt
import decimal
import enum
import fractions
import functools
import json
import linecache
import re
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, import_reference, reference_to
from sweepfarm.farm._cells.literals import zone_name

_DEEPEST, _LARGEST_ARRAY = 12, 1_000
_COLLECTIONS: dict[str, Callable[[Iterable[Any]], object]] = {
    each.__name__: each for each in (tuple, list, set, frozenset, dict)
}
_PRINTED = complex | range | bytes | decimal.Decimal | fractions.Fraction | dt.time | PurePath


def show(value: object) -> str:
    """A label as a user would type it."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value).isoformat()).removesuffix("T00:00:00")
    return str(value)


def as_python(value: object) -> object:
    """A numpy number or string as Python's own. numpy counts a timedelta among its integers."""
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.bool_ | np.number | np.str_) else value


def without_fraction(value: float) -> float:
    """1 and 1.0 are the same value."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclasses.dataclass(frozen=True)
class Words:
    """Writes a value as text that is the same in every process.

    `in_full` adds modules, and all that functions have captured. With `digest` the text is
    an identity, not for people: whatever words cannot capture is replaced by its digest.
    """

    in_full: bool = False
    digest: Callable[[object], str] | None = None

    def __call__(self, value: object, depth: int = 0) -> str:
        value = as_python(value)
        if isinstance(value, enum.Enum):
            return f"{self._name(type(value))}.{value.name or value.value}"
        if isinstance(value, float):
            return repr(without_fraction(value) if self.digest else value)
        if isinstance(value, str):
            return repr(value) if depth or self.in_full else value
        if value is None or isinstance(value, int):
            return repr(value)
        if isinstance(value, dt.date | np.datetime64):
            return show(pd.Timestamp(value))
        if isinstance(value, dt.timedelta):
            return str(pd.Timedelta(value)).removesuffix(" 00:00:00")
        if isinstance(value, _PRINTED):
            return repr(value) if self.in_full else str(value)
        if depth > _DEEPEST:
            return self.digest(value) if self.digest else "..."
        return self._composite(value, functools.partial(self, depth=depth + 1))

    def _name(self, value: Any) -> str:
        name = str(getattr(value, "__qualname__", value.__name__)).rpartition("<locals>.")[2]
        module = getattr(value, "__module__", None)
        return f"{module}.{name}" if self.in_full and module not in (None, "__main__") else name

    def _composite(self, value: Any, inner: Callable[[object], str]) -> str:
        def call(name: str, keywords: Mapping[str, object], *first: object) -> str:
            given = [*map(inner, first), *(f"{k}={inner(v)}" for k, v in keywords.items())]
            return f"{name}({', '.join(given)})"

        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return call(self._name(type(value)), value._asdict())
        if type(value) in (tuple, list):
            items = ", ".join(map(inner, value))
            return f"[{items}]" if type(value) is list else f"({items}{',' * (len(value) == 1)})"
        if type(value) in (set, frozenset):
            return f"{{{', '.join(sorted(map(inner, value)))}}}"
        if type(value) is dict:
            pairs = [f"{inner(key)}: {inner(each)}" for key, each in value.items()]
            return f"{{{', '.join(sorted(pairs) if self.digest else pairs)}}}"
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = (f for f in dataclasses.fields(value) if f.init and (f.repr or self.in_full))
            return call(self._name(type(value)), {f.name: getattr(value, f.name) for f in fields})
        if isinstance(value, functools.partial):
            return call(inner(value.func), value.keywords, *value.args)
        if isinstance(value, types.MethodType):
            return f"{inner(value.__self__)}.{value.__name__}"
        if type(value).__module__.startswith("scipy.stats.") and (name := _scipy_name(value)):
            is_frozen = hasattr(value, "dist")
            return call(name, dict(sorted(value.kwds.items())), *value.args) if is_frozen else name
        is_named = callable(value) and isinstance(getattr(value, "__name__", None), str)
        if isinstance(value, types.ModuleType) or (is_named and _is_importable(value)):
            return self._name(value)
        value = _without_cached(value)
        if self.digest:
            return self.digest(value)
        if is_named:
            name = f"{text} " if (text := _lambda_text(value)) else self._name(value)
            shown = {k: v for k, v in _captured(value).items() if self.in_full or np.isscalar(v)}
            return call(name, shown) if shown else name.rstrip()
        if isinstance(value, np.ndarray | pd.Series) and value.size <= _LARGEST_ARRAY:
            return inner(value.tolist())
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
            return f"{type(value).__name__}{list(value.shape)}"
        if not re.search(r"0x[0-9a-fA-F]{4}", own := repr(value)):  # Addresses differ by process.
            return " ".join(own.split())
        state = getattr(value, "__dict__", {})
        public = {k: v for k, v in state.items() if not k.startswith("_") and is_data(v)}
        return call(self._name(type(value)), public)


def _is_importable(value: Any) -> bool:
    module, _, path = reference_to(value).partition(":")
    found: object = sys.modules.get(module)
    for name in path.split("."):
        found = getattr(found, name, None)
    return found is value


def _without_cached(value: object) -> object:
    """So that using an object does not make it another."""
    kind, names = type(value), getattr(value, "__dict__", ())
    cached = [k for k in names if isinstance(getattr(kind, k, None), functools.cached_property)]
    if cached:
        value = copy.copy(value)
        value.__dict__ = {k: v for k, v in vars(value).items() if k not in cached}
    return value


def _scipy_name(value: object) -> str | None:
    """Of one of scipy's own distributions, whose attributes say little to a reader."""
    family = getattr(value, "dist", value)
    name = str(getattr(family, "name", ""))
    return name if type(getattr(sys.modules["scipy.stats"], name, None)) is type(family) else None


def _captured(function: Any) -> dict[str, object]:
    if not isinstance(function, types.FunctionType):
        return {}
    code, found = function.__code__, dict(function.__kwdefaults__ or {})
    names = code.co_varnames[: code.co_argcount]
    found |= dict(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # An empty cell.
            found[name] = cell.cell_contents
    return {name: each for name, each in found.items() if each is not function}


@functools.lru_cache(maxsize=4)
def _lambdas(source: str) -> list[ast.Lambda]:
    try:
        return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Lambda)]
    except (SyntaxError, ValueError):
        return []


def _lambda_text(function: object) -> str | None:
    """A lambda's source, where its file or notebook cell can be read."""
    if not isinstance(function, types.FunctionType) or function.__name__ != "<lambda>":
        return None
    code = function.__code__
    ends = {(line, column) for _, line, _, column in code.co_positions()}
    found = [
        node
        for node in _lambdas("".join(linecache.getlines(code.co_filename)))
        if node.lineno == code.co_firstlineno
        and (node.body.end_lineno, node.body.end_col_offset) in ends
    ]
    return ast.unparse(found[0]) if len(found) == 1 else None


def is_data(value: object, depth: int = 0) -> bool:
    """Whether its words say all that there is to it: it involves no code."""
    if type(value) in _COLLECTIONS.values() and isinstance(value, Iterable) and depth < _DEEPEST:
        items = value.items() if isinstance(value, dict) else value
        return all(is_data(each, depth + 1) for each in items)
    plain = (bool, int, float, str, pd.Timestamp)
    return value is None or type(value) in plain or isinstance(value, np.number)


def _tree(value: Any) -> object:
    value = as_python(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in _COLLECTIONS.values():
        items = [*map(_tree, value.items() if isinstance(value, dict) else value)]
        if isinstance(value, set | frozenset):  # Their order differs by process.
            items.sort(key=repr)
        return [type(value).__name__, *items]
    if type(value) is pd.Timestamp:
        return ["time", value.value, zone_name(value.tzinfo, value) or None]
    if type(value) is dt.date:
        return ["date", value.isoformat()]
    if isinstance(value, enum.Enum) and value.name and _is_importable(type(value)):
        return ["import", f"{reference_to(type(value))}.{value.name}"]
    if _is_importable(value):
        return ["import", reference_to(value)]
    if dataclasses.is_dataclass(value) and _is_importable(type(value)):
        given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        return ["dataclass", reference_to(type(value)), _tree(given)]
    raise TypeError(type(value))


def to_json(value: object) -> str:
    """Empty if only a pickle could hold it. Functions and classes are held by their names."""
    try:
        return json.dumps(_tree(value))
    except (TypeError, RecursionError):
        return ""


def _built(tree: Any, imports: bool) -> object:
    if not isinstance(tree, list):
        return tree
    kind, *parts = tree
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](_built(each, imports) for each in parts)
    if kind == "time":
        return pd.Timestamp(parts[0], tz=parts[1])
    if kind == "date":
        return dt.date.fromisoformat(parts[0])
    found: Any = import_reference(parts[0]) if imports else None
    if imports and kind == "import":
        return found
    if not dataclasses.is_dataclass(found) or not isinstance(found, type):
        raise InputError(f"{parts[0]} is not at hand.")
    given: Any = _built(parts[1], imports)
    return found(**given)


def from_json(text: str, *, imports: bool) -> object:
    """The value, or `ABSENT`. Without `imports`, nothing that a store names is run."""
    try:
        return _built(json.loads(text), imports)
    except (ValueError, TypeError):
        return ABSENT


class _Absent(enum.Enum):
    ABSENT = "an object that a store does not hold"


ABSENT = _Absent.ABSENT

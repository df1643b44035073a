"""Sending the user's code to workers by value, so that they run what was fingerprinted."""

import contextlib
import functools
import importlib
import io
import linecache
import marshal
import pickle
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np

from sweepfarm.farm._code.bytecode import imported_names
from sweepfarm.farm._code.caches import state_of
from sweepfarm.farm._code.process_state import (
    KERNELS,
    global_generator_name,
    global_generators,
    settings_of,
)
from sweepfarm.farm._code.user_modules import collect_modules
from sweepfarm.farm._code.whose import is_library_code, is_numbas

_CACHE = type(functools.cache(len))
_Function = Callable[..., object]


def _code_with_lines(
    build: Callable[..., types.CodeType], arguments: Iterable[object], file: str, lines: list[str]
) -> types.CodeType:
    linecache.cache[file] = (0, None, lines, file)
    return build(*arguments).replace(co_filename=file)


def _empty_cache(function: _Function, maxsize: int | None, typed: bool) -> _Function:
    return functools.lru_cache(maxsize, typed)(function)


def _global_generator(name: str) -> object:
    """The worker's own. A copy of the driver's would ignore `seed`, and repeat on every worker."""
    return global_generators()[name]


def _register(dispatcher: Any, registry: Mapping[type, _Function]) -> None:
    for kind, function in registry.items():
        dispatcher.register(kind, function)


def _library_function(code: types.CodeType, module: str) -> types.FunctionType:
    cells = tuple(types.CellType() for _ in code.co_freevars)
    return types.FunctionType(code, vars(importlib.import_module(module)), closure=cells)


def _fill(function: types.FunctionType, state: tuple[dict[int, object], dict[str, object]]) -> None:
    for index, cell in enumerate(function.__closure__ or ()):
        if index in state[0]:
            cell.cell_contents = state[0][index]
    for name, value in state[1].items():
        setattr(function, name, value)


def _reduce_decorated(function: types.FunctionType) -> object:
    """A library's wrapper of the user's function. The library's globals stay where they are."""
    if registry := getattr(function, "registry", None):
        return functools.singledispatch, (registry[object],), dict(registry), None, None, _register
    cells = enumerate(function.__closure__ or ())
    names = ("__module__", "__name__", "__qualname__", "__defaults__", "__kwdefaults__", "__dict__")
    state = (
        {index: cell.cell_contents for index, cell in cells if cell != types.CellType()},
        {name: getattr(function, name) for name in names},
    )
    where = function.__code__, function.__globals__["__name__"]
    return _library_function, where, state, None, None, _fill


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Adds wrappers of the user's functions, and the file names that tracebacks need."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.mentioned: set[str] = set()
        self.libraries: set[str] = set()
        self.kernels: list[object] = []

    def reducer_override(self, value: object) -> object:
        if isinstance(value, type | types.FunctionType):
            self.mentioned.add(value.__module__ or "")
        elif isinstance(value, types.ModuleType):
            self.libraries.add(value.__name__)
        if not isinstance(value, types.CodeType):
            return self._wrapper(value) or super().reducer_override(value)
        self.mentioned.update(imported_names(value))
        reduce = getattr(self, "dispatch_table", {}).get(types.CodeType)  # cloudpickle's own.
        build, arguments = reduce(value) if reduce else (marshal.loads, [marshal.dumps(value)])
        file = value.co_filename
        return _code_with_lines, (build, arguments, file, linecache.getlines(file))

    def _wrapper(self, value: Any) -> object:
        kind = type(value)
        if name := global_generator_name(value):
            return _global_generator, (name,)
        if kind is _CACHE and _travels_by_value(value):
            options = value.cache_parameters()
            own = {k: v for k, v in vars(value).items() if k != "cache_parameters"}
            return _empty_cache, (value.__wrapped__, options["maxsize"], options["typed"]), own
        if kind is functools.cached_property:
            return kind, (value.func,), {"attrname": value.attrname}
        if kind is np.vectorize:
            return object.__new__, (kind,), vars(value) | {"_ufunc": {}}
        if is_numbas(value) and callable(value):
            self.kernels.append(value)
        if kind is types.FunctionType and "__wrapped__" in vars(value):
            home = value.__globals__.get("__name__", "__main__")
            is_at_home = getattr(sys.modules.get(home), "__dict__", None) is value.__globals__
            is_library = home != "__main__" and is_at_home and is_library_code(value.__code__)
            if is_library and _travels_by_value(value):
                return _reduce_decorated(value)
        return None


def _travels_by_value(function: _Function) -> bool:
    """Unless a worker would find this very function under its name, in a library."""
    module = function.__module__ or "__main__"
    registered = cloudpickle.list_registry_pickle_by_value()
    if any(f"{module}.".startswith(f"{each}.") for each in ("__main__", *registered)):
        return True
    found: object = sys.modules.get(module)
    for name in getattr(function, "__qualname__", "").split("."):
        found = getattr(found, name, None)
    return found is not function


def pickle_by_value(value: object, modules: Iterable[str]) -> bytes:
    """Whatever `value` uses from `modules`, or from a script or notebook, travels with it.

    The bytes hold the user's modules, the settings of the libraries that `value` uses, and a
    second pickle that may need both first.
    """
    buffer = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        (pickler := _Pickler(buffer)).dump(value)
    libraries = {name.partition(".")[0] for name in pickler.mentioned | pickler.libraries}
    sources = collect_modules([*modules, *pickler.mentioned])
    settings = settings_of(libraries)
    if pickler.kernels:
        settings[KERNELS] = int(state_of(pickler.kernels).digest, 16)
    return pickle.dumps((sources, settings, buffer.getvalue()))

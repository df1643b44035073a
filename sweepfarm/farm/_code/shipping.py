"""Sending the user's code to workers by value, so that they run what was fingerprinted."""

import contextlib
import io
import linecache
import pickle
import sys
import types
from collections.abc import Callable, Iterable

import cloudpickle

from sweepfarm.farm._code.fingerprint import imported_names
from sweepfarm.farm._code.user_modules import collect_modules


def _code_with_lines(
    build: Callable[..., types.CodeType], arguments: Iterable[object], file: str, lines: list[str]
) -> types.CodeType:
    linecache.cache[file] = (0, None, lines, file)
    return build(*arguments).replace(co_filename=file)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle drops file names, which would leave a failed cell's traceback without lines."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.mentioned: set[str] = set()

    def reducer_override(self, value: object) -> object:
        if isinstance(value, type | types.FunctionType):
            self.mentioned.add(value.__module__ or "")
        if not isinstance(value, types.CodeType):
            return super().reducer_override(value)
        self.mentioned.update(imported_names(value))
        build, arguments = self.dispatch_table[types.CodeType](value)
        file = value.co_filename
        return _code_with_lines, (build, arguments, file, linecache.getlines(file))


def pickle_by_value(value: object, modules: Iterable[str]) -> bytes:
    """Whatever `value` uses from `modules`, or from a script or notebook, travels with it.

    The bytes hold the user's modules, and a second pickle that may need them installed first.
    """
    buffer = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        (pickler := _Pickler(buffer)).dump(value)
    return pickle.dumps((collect_modules([*modules, *pickler.mentioned]), buffer.getvalue()))

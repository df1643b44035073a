"""Sending the user's code to workers by value, so that they run what was fingerprinted."""

from __future__ import annotations

import contextlib
import io
import linecache
import sys
import types
from collections.abc import Iterable
from typing import Any

import cloudpickle


def _located(build: Any, arguments: Any, file: str, lines: list[str]) -> Any:
    linecache.cache[file] = (0, None, lines, file)
    return build(*arguments).replace(co_filename=file)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """cloudpickle drops file names, which would leave a failed cell's traceback without lines."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, types.CodeType):
            return super().reducer_override(value)
        build, arguments = self.dispatch_table[types.CodeType](value)
        return _located, (
            build,
            arguments,
            value.co_filename,
            linecache.getlines(value.co_filename),
        )


def pickle_by_value(value: Any, modules: Iterable[str]) -> bytes:
    """Whatever `value` uses from `modules`, or from a script or notebook, travels with it."""
    buffer = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for name in set(modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        _Pickler(buffer).dump(value)
    return buffer.getvalue()

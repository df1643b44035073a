"""What a run leaves behind in a worker that is kept for the next one.

The user's modules are forgotten, and the state that studies commonly set is put back. A worker
with anything else that a new one would lack is not fit to be kept.
"""

import gc
import importlib
import linecache
import locale
import operator
import os
import random
import re
import sys
import threading
import types
import warnings
from collections.abc import Iterator, Mapping

import cloudpickle
import numpy as np
import pandas as pd

from sweepfarm.farm._code.user_modules import install_modules
from sweepfarm.farm._code.whose import is_users_file

# Libraries whose settings `_settings` reads, or that have none. Any other may hide some in C.
_KNOWN = {
    *("sweepfarm", "numpy", "scipy", "pandas", "xarray", "numba", "llvmlite", "pyarrow"),
    *("pydantic", "pydantic_core", "annotated_types", "typing_inspection", "fsspec", "pytz"),
    *("dateutil", "tzdata", "cffi", "_cffi_backend", "pycparser", "charset_normalizer"),
    *("exchange_calendars", "korean_lunar_calendar", "pyluach", "lazy_loader"),
    *sys.stdlib_module_names,
}
# These rebind their own names as they work.
_UNWATCHED = {
    "distributed",
    "dask",
    "tornado",
    "asyncio",
    "zarr",
    "numba",
    "llvmlite",
    "importlib_metadata",
}
_WITH_CLASSES = {"sweepfarm", "numpy", "scipy", "pandas", "xarray"}
_OWN_THREAD = re.compile("Dask-|asyncio_|zarr_|fsspecIO")

Namespace = Mapping[str, object]


def _top(name: object) -> str:
    return name.partition(".")[0] if isinstance(name, str) else ""


def _settings() -> dict[str, object]:
    found: dict[str, object] = {
        "the environment": dict(os.environ),
        "the working directory": os.getcwd(),
        "sys.path": list(sys.path),
        "the recursion limit": sys.getrecursionlimit(),
        "the locale": locale.setlocale(locale.LC_ALL),
        "pandas' options": pd.describe_option(_print_desc=False),
        "decimal's defaults": repr(importlib.import_module("decimal").DefaultContext),
    }
    if xarray := sys.modules.get("xarray"):
        found["xarray's options"] = dict(xarray.get_options())
    if config := sys.modules.get("numba.core.config"):
        found["numba's options"] = {k: repr(v) for k, v in vars(config).items() if k.isupper()}
    return found


def _is_bound_late(name: str, namespace: Namespace, package: str) -> bool:
    """Packages bind their imports, and lazy faces their members, on first use."""
    value, listed = namespace[name], namespace.get("__all__")
    if isinstance(value, types.ModuleType | type) or (isinstance(listed, list) and name in listed):
        return True
    return name.startswith("__") or _top(getattr(value, "__module__", "")) == package


def _altered(before: Namespace, now: Namespace, package: str) -> Iterator[str]:
    if len(before) == len(now) and all(map(operator.is_, before.values(), now.values())):
        return
    for name in {*before, *now}:
        if name not in before:
            if not _is_bound_late(name, now, package):
                yield name
        elif not name.startswith("_") and (name not in now or now[name] is not before[name]):
            yield name


class Baseline:
    """A worker as it was before any study ran, and each library as it was when first seen."""

    def __init__(self) -> None:
        self._modules = set(sys.modules)
        self._known = _KNOWN | set(map(_top, self._modules))
        self._threads = set(threading.enumerate())
        self._settings: dict[str, object] = {}
        self._filters = list(warnings.filters)
        self._namespaces: dict[int, tuple[str, Namespace, Namespace]] = {}
        self._count = 0
        self.extend()

    def extend(self) -> None:
        """Take in the libraries that were imported since the last call."""
        if len(sys.modules) == self._count:
            return
        self._count = len(sys.modules)
        self._settings = _settings() | self._settings
        for name, module in list(sys.modules.items()):
            top = _top(name)
            if top not in self._known or top in _UNWATCHED or id(module) in self._namespaces:
                continue
            members = self._watch(name, module)
            for key, value in members.items() if top in _WITH_CLASSES else ():
                if issubclass(type(value), type) and "._" not in f"{name}.{key}":
                    self._watch(f"{name}.{key}", value)

    def _watch(self, name: str, owner: object) -> Namespace:
        live: Namespace = getattr(owner, "__dict__", {})
        return self._namespaces.setdefault(id(owner), (name, live, dict(live)))[2]

    def restore(self) -> list[str]:
        """Undo what can be undone, and name the rest."""
        left = self._forget_users_modules()
        self.extend()
        random.seed()
        np.random.seed()  # noqa: NPY002
        warnings.resetwarnings()
        warnings.filters[:] = self._filters  # type: ignore[index]
        left += [name for name, now in _settings().items() if now != self._settings.get(name, now)]
        for name, live, before in self._namespaces.values():
            left += [f"{name}.{key}" for key in _altered(before, live, _top(name))]
        threads = set(threading.enumerate()) - self._threads
        return left + [each.name for each in threads if not _OWN_THREAD.search(each.name)]

    def _forget_users_modules(self) -> list[str]:
        """Returns the libraries that cannot be forgotten, nor be trusted to be as new."""
        install_modules({})
        libraries = set()
        for name in set(sys.modules) - self._modules:
            module = sys.modules[name]
            file = getattr(module, "__file__", None)
            if is_users_file(file) if file else hasattr(module, "__path__"):
                if _top(name) not in self._known or file:
                    del sys.modules[name]
            elif not self._known & {_top(name), _top(getattr(module, "__name__", ""))}:
                libraries.add(_top(name))
        # A class that is sent again would else be merged into the one that the last run used.
        cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.clear()
        linecache.clearcache()
        self._count = 0
        return sorted(each for each in libraries if not each.startswith(("_cy", "_sysconfig")))


_baseline: Baseline | None = None


def note_imports() -> None:
    """Called before a study runs. It does nothing in a worker that will not be kept."""
    if _baseline is not None:
        _baseline.extend()


def begin_run() -> None:
    global _baseline
    if _baseline is None:
        _baseline = Baseline()
        gc.freeze()  # The baseline is large, and holds no garbage.
    importlib.invalidate_caches()


def end_run() -> list[str]:
    """Make this worker as new. Returns what stands in the way of that, if anything does."""
    return [] if _baseline is None else _baseline.restore()

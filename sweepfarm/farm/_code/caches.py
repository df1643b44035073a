"""Keeping caches and machine code from answering for code that has since changed.

numba freezes the globals and functions that a kernel uses when it compiles it, and its cache on
disk watches only the kernel's own file. `lru_cache` watches nothing.
"""

import contextlib
import types
import weakref
from pathlib import Path
from typing import Any

from sweepfarm._core import InputError
from sweepfarm.farm._code.basis import Present
from sweepfarm.farm._code.fingerprint import Fingerprint

# The state of the code for which each wrapper's contents are known to be right.
_right_for: weakref.WeakKeyDictionary[object, str] = weakref.WeakKeyDictionary()


def state_of(function: types.FunctionType) -> Present:
    (fingerprint := Fingerprint()).add("", function)
    return Present(fingerprint, {})


def _is_self_contained(own: Present) -> bool:
    """It names nothing but libraries, so nothing that it froze can have changed."""
    return own.parts.keys() <= {"", *own.findings.module_names}


def _refresh_cache(cache: Any, function: types.FunctionType, whole: Present) -> None:
    own = state_of(function)
    # An argument may be an object, which a cache knows by its identity whatever it holds.
    decisive = whole if function.__code__.co_argcount else own
    if decisive.unsure or _right_for.get(cache) != decisive.digest:
        cache.cache_clear()
    _right_for[cache] = decisive.digest


def _disk_cache(kernel: Any) -> Any:
    cache = getattr(getattr(kernel, "_dispatcher", None), "cache", None)
    cache = cache or getattr(kernel, "_cache", None)
    return cache if hasattr(cache, "_cache_file") else None


def _disk_mark(cache: Any) -> tuple[Path, str]:
    """A file beside numba's index that says what was compiled, and the stamp of the source."""
    index = cache._cache_file
    return Path(f"{index._index_path}.sweepfarm"), f"{index._source_stamp!r} "


def _refresh_kernel(kernel: Any, function: types.FunctionType, *, runs_here: bool) -> None:
    own = state_of(function)
    if _is_self_contained(own):
        return
    state, cache = own.digest, _disk_cache(kernel)
    known = _right_for.get(kernel)
    if cache is not None:
        mark, stamp = _disk_mark(cache)
        with contextlib.suppress(OSError):
            marked = mark.read_text() if mark.exists() else ""
            if marked != stamp + state:
                cache.flush()
                mark.write_text(stamp + state)
                known = known or (marked if marked.startswith(stamp) else None)
    if not hasattr(kernel, "recompile"):
        _right_for[kernel] = known = known or state
        if known != state and runs_here:
            raise InputError(
                f"numba compiled {function.__qualname__} before something that it uses changed, "
                "and cannot compile it again. Define it again, or restart Python."
            )
    elif known != state and (runs_here or not kernel.signatures):
        try:
            if kernel.signatures:
                kernel.recompile()
        except Exception as error:
            raise InputError(
                f"{function.__qualname__} no longer compiles with what it uses now: {error}"
            ) from None
        _right_for[kernel] = state


def refresh(present: Present, *, runs_here: bool) -> None:
    """Empty or compile again whatever may be stale. Workers are sent none of it."""
    for wrapper, function in present.findings.wrappers.values():
        if type(wrapper).__module__.startswith("numba."):
            _refresh_kernel(wrapper, function, runs_here=runs_here)
        elif runs_here and hasattr(wrapper, "cache_clear"):
            _refresh_cache(wrapper, function, present)

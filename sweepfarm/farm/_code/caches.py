"""Keeping caches and machine code from answering for code that has since changed.

numba freezes the globals and functions that a kernel uses when it compiles it, and its cache on
disk watches only the kernel's own file. `lru_cache` and a dictionary watch nothing.
"""

import contextlib
import types
import warnings
import weakref
from pathlib import Path
from typing import Any

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.farm._code.basis import Present
from sweepfarm.farm._code.findings import Memo
from sweepfarm.farm._code.fingerprint import Fingerprint, digest
from sweepfarm.farm._code.internals import internal
from sweepfarm.farm._code.whose import is_numbas

# The state of the code for which each kernel's machine code is known to be right.
_right_for: weakref.WeakKeyDictionary[object, str] = weakref.WeakKeyDictionary()
# For each memo, when it was last known to be right: its length, its entries and its source.
_filled: dict[tuple[str, int], tuple[int, str, dict[str, str]]] = {}
_COMPARED_ENTRIES = 1_000


def state_of(value: object) -> Present:
    (fingerprint := Fingerprint()).add("", value)
    return Present(fingerprint, {})


def _is_self_contained(own: Present) -> bool:
    """It names nothing but libraries, so nothing that it froze can have changed."""
    return own.parts.keys() <= {"", *own.findings.module_names}


def _disk_cache(kernel: Any) -> Any:
    cache = getattr(getattr(kernel, "_dispatcher", None), "cache", None)
    cache = cache or getattr(kernel, "_cache", None)
    if not getattr(cache, "cache_path", None):
        return None
    stale = "a kernel with `cache=True` may keep the old values of its globals"
    names = "_cache_file._index_path", "_cache_file._source_stamp"
    return cache if all(internal(cache, name, stale) is not None for name in names) else None


def _disk_mark(cache: Any) -> tuple[Path, str]:
    """A file beside numba's index that says what was compiled, and the stamp of the source."""
    index = cache._cache_file
    return Path(f"{index._index_path}.sweepfarm"), f"{index._source_stamp!r} "


def _refresh_kernel(kernel: Any, function: types.FunctionType | type, *, runs_here: bool) -> None:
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
        if is_numbas(wrapper):
            _refresh_kernel(wrapper, function, runs_here=runs_here)
        elif runs_here and hasattr(wrapper, "cache_clear"):
            wrapper.cache_clear()


def _entries(memo: Memo, count: int) -> str:
    return digest(Fingerprint().describe(memo.entries[:count]))


def stale_memos(present: Present) -> list[str]:
    """The memos that still hold what an earlier run saw in them, although their source has changed.

    The others are noted as they are now.
    """
    stale = []
    for key, memo in present.findings.memos.items():
        own = state_of(memo.source)
        source = {k: v for k, v in own.hints.items() if k not in own.findings.loose}
        source |= {f"part {k}": v for k, v in own.states.items() if k not in own.findings.loose}
        count, entries, before = _filled.get(key, (0, "", {}))
        has_changed = any(before.get(name, state) != state for name, state in source.items())
        if count and has_changed and entries == _entries(memo, count):
            stale.append(memo.name)
        else:
            count = min(len(memo.entries), _COMPARED_ENTRIES)
            _filled[key] = count, _entries(memo, count), source
    return stale


def check_memos(present: Present, stage: str, *, refuse: bool) -> None:
    """They are the user's data, and so are not ours to empty."""
    if stale := stale_memos(present):
        text = (
            f"Stage {stage} would reuse what is cached in {', '.join(stale)}, but the code or data "
            "behind that has changed since. Empty it, or restart Python."
        )
        if refuse:
            raise InputError(f"{text} Nothing was changed.")
        warnings.warn(text, SweepfarmWarning, stacklevel=2)

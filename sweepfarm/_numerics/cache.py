"""A disk cache for compiled kernels that cannot go stale and is safe between processes.

numba's own cache looks at the kernel's file alone, so it survives a change to a callee or a
constant elsewhere, and its files are unlocked. Here a module's code lives in a folder named by a
hash of its source, every sweepfarm source it imports, the compiler and the CPU; and each file
says what it holds, so that processes may write at once. A lock only spares them the same work,
and one that finds it busy compiles something else meanwhile, if it knows what will be needed.
"""

import ast
import contextlib
import functools
import gc
import hashlib
import logging
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from sweepfarm._core import FileLock, rehearse_while_busy

_PACKAGE_PARENT = Path(__file__).parents[2]
_QUIET_SECONDS = 90
_is_inside_numba = global_compiler_lock.is_locked
_patience = 60.0  # Seconds to wait for another process's compilation.


def cache_root() -> Path:
    """`SWEEPFARM_CACHE_DIR`, or the user's cache folder."""
    if chosen := os.environ.get("SWEEPFARM_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sweepfarm"


def _source_file(module: str) -> Path | None:
    stem = _PACKAGE_PARENT.joinpath(*module.split("."))
    return next((f for f in (stem.with_suffix(".py"), stem / "__init__.py") if f.is_file()), None)


@functools.cache
def _lazy_names(face: Path) -> dict[str, str]:
    """For each name in the stub of a package's face, the module that defines it."""
    stub = face.with_suffix(".pyi")
    package = ".".join(face.parent.relative_to(_PACKAGE_PARENT).parts)
    return {
        alias.name: f"{package}.{node.module or alias.name}"
        for node in (ast.parse(stub.read_bytes()).body if stub.is_file() else ())
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def _homes(module: str, name: str) -> list[str]:
    """The modules that `from module import name` may reach, besides `module` itself."""
    file = _source_file(module)
    home = (_lazy_names(file) if file else {}).get(name, f"{module}.{name}")
    face = _source_file(home)  # If a whole face is imported, a kernel may call any of its names.
    return [home, *(_lazy_names(face).values() if face else ())]


@functools.cache
def _source_and_imports(file: Path) -> tuple[bytes, list[Path]]:
    source = file.read_bytes()
    names: list[str] = []
    # Only module-level names are visible to a kernel.
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module]
            names += [home for alias in node.names for home in _homes(node.module, alias.name)]
    files = (_source_file(name) for name in names if name.startswith("sweepfarm."))
    return source, [found for found in files if found]


@functools.cache
def _folder_for(file: Path) -> Path | None:
    """The folder for one module's machine code, or None if there is nowhere to write."""
    reached, waiting = {file}, [file]
    while waiting:
        new = set(_source_and_imports(waiting.pop())[1]) - reached
        reached |= new
        waiting += new
    host = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    digest = hashlib.sha256(
        repr((sys.version, numba.__version__, np.__version__, host, settings)).encode()
    )
    for source in sorted(_source_and_imports(each)[0] for each in reached):
        digest.update(source)
    try:
        folder = cache_root() / f"{file.stem}-{digest.hexdigest()[:20]}"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _announce_compilation() -> None:
    """Say once, across all of a run's processes, why the first call is slow."""
    marker = cache_root() / "compiling"
    with contextlib.suppress(OSError):
        recent = marker.exists() and time.time() - marker.stat().st_mtime < _QUIET_SECONDS
        marker.touch()
        if not recent:
            logging.getLogger("sweepfarm").warning(
                "Compiling numerical kernels; this happens once per machine."
            )


class _Locator(caching._CacheLocator):  # type: ignore[misc]
    def __init__(self, function: Any, file: str) -> None:
        self._py_file = file
        self._line = function.__code__.co_firstlineno

    def get_cache_path(self) -> str:
        return str(_folder_for(Path(self._py_file)))

    def get_source_stamp(self) -> int:
        return 0  # The folder's name already identifies the source.

    def get_disambiguator(self) -> str:
        return str(self._line)

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)


class _Implementation(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba numbers its files, and two writers may give one number to different machine code."""

    def save(self, key: object, data: object) -> None:
        super().save(key, (key, data))

    def load(self, key: object) -> object:
        saved_for, data = super().load(key) or (None, None)
        return data if saved_for == key else None


class _NotKeptError(Exception):
    """The kernel would have to be compiled."""


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Implementation
    _cache_file: _Files
    may_compile = False

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        del self._cache_file  # Raises if numba has renamed it, and so would ignore ours.
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, 0)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba's own method first imports its whole compiler, and SciPy's BLAS with it. Finished
        # machine code needs only the allocator, and a compilation imports the rest by itself.
        rtsys.initialize(context)
        try:
            found = self._load_overload(signature, context)
        except Exception:  # A file damaged by a crash: start this function's cache afresh.
            with contextlib.suppress(OSError):
                self.flush()
            found = None
        if found is None:
            if not self.may_compile:
                raise _NotKeptError
            _announce_compilation()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only a later recompilation.
            super().save_overload(signature, compiled)


@contextlib.contextmanager
def _turn_to_compile(lock: FileLock) -> Iterator[None]:
    """Where the lock cannot be had, this process compiles for itself."""
    global _patience
    if lock.is_held:  # A kernel that calls itself with other types.
        yield
        return
    with contextlib.suppress(OSError):
        if lock.acquire(_patience) == "busy":
            _patience = 0.0  # Its holder may be frozen, with the locks of its callees too.
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Searching the compiler's objects for garbage would take a seventh of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def cache_on_disk(dispatcher: Any) -> Any:
    """Give a numba dispatcher this cache. With nowhere to write, it compiles in each process."""
    function = dispatcher.py_func
    file = Path(function.__code__.co_filename)
    folder = _folder_for(file) if file.is_file() else None
    if folder is None:
        return dispatcher
    dispatcher._cache = cache = _Cache(function)
    compile_unlocked = dispatcher.compile
    lock = FileLock(lock_file := folder / f"{function.__name__}.lock")

    def compile_locked(signature: Any) -> Any:
        # Loading takes no turn, or a node's workers would start one after another.
        with global_compiler_lock, contextlib.suppress(_NotKeptError):
            cache.may_compile = False
            return compile_unlocked(signature)
        if not _is_inside_numba():
            rehearse_while_busy(lock_file)
        # Callers lock before their callees, so processes cannot deadlock.
        with global_compiler_lock, _turn_to_compile(lock), _without_collecting():
            cache.may_compile = True
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return dispatcher

"""What the kernels need of numba's insides, which any release of numba may rename.

A name that is only overridden is listed too: without it, numba would quietly use its own cache,
which goes stale.
"""

import functools
import logging
import pkgutil
from typing import Any

import numba

IN_MODULES = (
    "numba.core.caching:_CacheLocator",
    "numba.core.caching:CompileResultCacheImpl",
    "numba.core.caching:CompileResultCacheImpl._locator_classes",
    "numba.core.caching:FunctionCache",
    "numba.core.caching:FunctionCache._impl_class",
    "numba.core.caching:FunctionCache._load_overload",
    "numba.core.caching:FunctionCache.load_overload",
    "numba.core.caching:FunctionCache.save_overload",
    "numba.core.caching:FunctionCache.flush",
    "numba.core.caching:FunctionCache.cache_path",
    "numba.core.caching:CompileResultCacheImpl.filename_base",
    "numba.core.caching:IndexDataCacheFile",
    "numba.core.caching:IndexDataCacheFile.load",
    "numba.core.caching:IndexDataCacheFile.save",
    "numba.core.codegen:JITCodeLibrary",
    "numba.core.codegen:JITCodeLibrary._finalize_final_module",
    "numba.core.codegen:JITCPUCodegen._library_class",
    "numba.core.compiler_lock:global_compiler_lock",
    "numba.core.runtime:rtsys",
    "numba.core.runtime:rtsys.initialize",
)
IN_DISPATCHERS = ("_cache", "compile", "targetctx")


def cached_if_possible(dispatcher: Any) -> Any:
    """Give a dispatcher the disk cache. If this numba cannot take it, say so once."""
    if not hasattr(dispatcher, "py_func"):  # NUMBA_DISABLE_JIT
        return dispatcher
    try:
        for name in IN_MODULES:
            _look_up(name)
        for name in IN_DISPATCHERS:
            getattr(dispatcher, name)
        from sweepfarm._numerics.cache import cache_on_disk
        from sweepfarm._numerics.own_callees import with_own_callees

        return cache_on_disk(with_own_callees(dispatcher))
    except (ImportError, AttributeError, TypeError):
        _say_uncached()
        return dispatcher


_look_up = functools.cache(pkgutil.resolve_name)


@functools.cache
def _say_uncached() -> None:
    logging.getLogger("sweepfarm").warning(
        "Kernels cannot be kept on disk with numba %s, so each process compiles its own. Results "
        "may differ in their last bits. For quick starts, upgrade sweepfarm or install an earlier "
        "numba.",
        numba.__version__,
    )

"""The one place where numba's options are set."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from sweepfarm._numerics.private_names import cached_if_possible

Function = TypeVar("Function", bound=Callable[..., Any])

# Stated on every function, because a callee without a setting inherits its first caller's.
# "nnan" and "ninf" are never set: they turn isnan and isfinite into constants.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FUSED = {"contract"}
_REORDERED = {"contract", "reassoc", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the machine code on disk. Multiply-adds may fuse."""
    return cast(Function, cached_if_possible(numba.njit(function, fastmath=_FUSED, **_OPTIONS)))


def summing_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that reductions use vector instructions."""
    compiled = numba.njit(function, fastmath=_REORDERED, **_OPTIONS)
    return cast(Function, cached_if_possible(compiled))


def inline(function: Function) -> Function:
    """A small helper that is always inlined into its callers, so that their loops vectorise."""
    compiled = numba.njit(function, fastmath=_FUSED, forceinline=True, **_OPTIONS)
    return cast(Function, cached_if_possible(compiled))

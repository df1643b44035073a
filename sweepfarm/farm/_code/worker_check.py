"""Checking that a worker runs the driver's code, before anything else is sent to it."""

from __future__ import annotations

import functools
import importlib.metadata
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sweepfarm._version import __version__
from sweepfarm.farm._code.fingerprint import package_digest

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask", "distributed")


@functools.cache
def environment() -> dict[str, str]:
    """The versions that results may depend on."""
    return {
        "python": ".".join(map(str, sys.version_info[:3])),
        "sweepfarm": f"{__version__}+{package_digest()[:8]}",
        **{name: importlib.metadata.version(name) for name in _LIBRARIES},
    }


def version_differences(wanted: Mapping[str, str]) -> str:
    """Empty for the same sweepfarm, and the same major and minor versions of the rest."""

    def series(name: str, version: str) -> Any:
        return version if name == "sweepfarm" else version.split(".")[:2]

    return "; ".join(
        f"{name} {version} instead of {wanted.get(name)}"
        for name, version in environment().items()
        if series(name, version) != series(name, wanted.get(name, ""))
    )


def call_if_alike(wanted: Mapping[str, str], call: bytes) -> Any:
    """Other releases call this by name: keep its place, its arguments, and text for a refusal."""
    try:
        if not (found := version_differences(wanted)):
            function, arguments = pickle.loads(call)
            return function(*arguments)
        reason = f"runs {found}"
    except ImportError as error:
        reason = f"lacks a library ({error})"
    from distributed import get_worker

    try:
        return f"{get_worker().address} {reason}"
    except ValueError:  # Not in a task, so the caller knows whom it asked.
        return reason


@dataclass(frozen=True)
class _CheckedCall:
    call: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return call_if_alike, (environment(), self.call)


def checked_call(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Bytes for which `pickle.loads` makes the call, or returns why this machine is unfit to.

    The scheduler sees only those bytes, so it needs no sweepfarm and spends no time on them.
    """
    return pickle.dumps(_CheckedCall(pickle.dumps((function, arguments))))


def ask_workers(
    client: Any, seconds: float, function: Callable[..., Any], *arguments: Any
) -> dict[str, Any]:
    """Each worker's answer by address, or text that says why it is unfit."""
    payload = checked_call(function, *arguments)

    async def ask() -> Any:
        return await client.run(pickle.loads, payload, on_error="return")

    answers = client.sync(ask, callback_timeout=seconds)
    return {
        address: f"cannot load sweepfarm ({answer})" if isinstance(answer, Exception) else answer
        for address, answer in answers.items()
        if not isinstance(answer, OSError)  # It has just left.
    }

"""Checking that a worker runs the driver's code, before anything else is sent to it."""

from __future__ import annotations

import functools
import importlib.metadata
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sweepfarm._version import __version__
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._code.whose import PACKAGE

if TYPE_CHECKING:
    from distributed import Client

LIBRARIES = ("numpy", "scipy", "numba", "pandas", "xarray", "zarr", "dask", "distributed")


def _package_digest() -> str:
    """A hash of all of sweepfarm's source."""
    files = sorted(PACKAGE.glob("**/*.py"))
    return digest(b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files))


@functools.cache
def environment() -> dict[str, str]:
    """The versions that results may depend on."""
    return {
        "python": ".".join(map(str, sys.version_info[:3])),
        "sweepfarm": f"{__version__}+{_package_digest()[:8]}",
        **{name: importlib.metadata.version(name) for name in LIBRARIES},
    }


def version_differences(wanted: Mapping[str, str]) -> str:
    """Empty for the same sweepfarm, and the same major and minor versions of the rest."""

    def series(name: str, version: str) -> str | list[str]:
        return version if name == "sweepfarm" else version.split(".")[:2]

    return "; ".join(
        f"{name} {version} instead of {wanted.get(name)}"
        for name, version in environment().items()
        if series(name, version) != series(name, wanted.get(name, ""))
    )


def call_if_alike(wanted: Mapping[str, str], call: bytes) -> object:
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

    def __reduce__(self) -> tuple[object, ...]:
        return call_if_alike, (environment(), self.call)


def checked_call(function: Callable[..., object], *arguments: object) -> bytes:
    """Bytes for which `pickle.loads` makes the call, or returns why this machine is unfit to.

    The scheduler sees only those bytes, so it needs no sweepfarm and spends no time on them.
    """
    return pickle.dumps(_CheckedCall(pickle.dumps((function, arguments))))


def ask_workers(
    client: Client, seconds: float, function: Callable[..., bool], *arguments: object
) -> tuple[dict[str, bool], dict[str, str]]:
    """By address: the answers of the workers that are fit, and why each of the others is not."""
    payload = checked_call(function, *arguments)

    async def ask() -> object:
        return await client.run(pickle.loads, payload, on_error="return")

    answers, unfit = {}, {}
    for address, answer in client.sync(ask, callback_timeout=seconds).items():
        if isinstance(answer, bool):
            answers[address] = answer
        elif isinstance(answer, str):
            unfit[address] = answer
        elif not isinstance(answer, OSError):  # That means that it has just left.
            unfit[address] = f"cannot load sweepfarm ({answer})"
    return answers, unfit

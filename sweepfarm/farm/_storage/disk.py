"""What the disks of macOS and Windows ask of names, paths and files that are open."""

import itertools
import os
import re
import sys
import time
import unicodedata
from collections.abc import Callable, Iterator
from typing import TypeVar

IS_WINDOWS = sys.platform == "win32"
LONGEST_NAME = 240  # Bytes. Disks allow 255, and a record adds its suffix.

_Result = TypeVar("_Result")
_PAUSES = tuple(0.01 * 2**step for step in range(9))  # Five seconds in all.
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\.|$)", re.IGNORECASE)


def folded(name: str) -> str:
    """Names that fold alike are one file on the disks of macOS or Windows."""
    return unicodedata.normalize("NFD", name).casefold().rstrip(". ")


def is_device(name: str) -> bool:
    """Whether Windows keeps this name for a device, as it does `aux` and `nul.json`."""
    return _DEVICE.match(name) is not None


def folder_names(name: str) -> Iterator[str]:
    """Those that every disk allows for an array, the nearest to its own first."""
    stem = name.encode()[:LONGEST_NAME].decode(errors="ignore")
    if is_device(name):
        stem = stem.replace(".", "_")
    elif stem == name.rstrip(". "):
        yield name
    yield from (f"{stem}~{number}" for number in itertools.count(2))


def unlimited(path: str) -> str:
    """An absolute path, spelt so that Windows lets it pass 260 characters."""
    if not IS_WINDOWS:
        return path
    path = path.replace("/", "\\")
    if path.startswith(("\\\\?\\", "\\\\.\\")):
        return path
    return f"\\\\?\\UNC{path[1:]}" if path.startswith("\\\\") else f"\\\\?\\{path}"


def patiently(action: Callable[..., _Result], *paths: str | os.PathLike[str]) -> _Result:
    """Windows will not replace or delete a file while it is open, nor open it meanwhile."""
    for pause in _PAUSES if IS_WINDOWS else ():
        try:
            return action(*paths)
        except OSError as error:
            # 145: the folder still holds a deleted file that someone has open.
            if not isinstance(error, PermissionError) and getattr(error, "winerror", 0) != 145:
                raise
        time.sleep(pause)
    return action(*paths)

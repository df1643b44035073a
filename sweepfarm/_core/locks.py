"""A lock on a file that dies with its process, on disks that may have no locks at all.

Lustre mounted without `flock` answers ENOSYS, and NFS without its lock daemon ENOLCK. No marker
file stands in for the lock there, since a marker outlives a process that is killed.
"""

import contextlib
import errno
import os
import sys
import time
from pathlib import Path
from typing import Literal

if sys.platform == "win32":
    import msvcrt

    def _set_lock(handle: int, *, held: bool) -> None:
        msvcrt.locking(handle, msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(handle: int, *, held: bool) -> None:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)


_BUSY = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)
_POLL = 0.05
_handles: dict["FileLock", int] = {}


class FileLock:
    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)

    @property
    def is_held(self) -> bool:
        return self in _handles

    def acquire(self, seconds: float = 0.0) -> Literal["held", "busy", "unsupported"]:
        """Wait up to `seconds` for another holder. Raises OSError if the file cannot be opened."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        deadline = time.monotonic() + seconds
        handle = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            while True:
                try:
                    _set_lock(handle, held=True)
                except OSError as error:
                    if error.errno not in _BUSY:
                        return "unsupported"
                    if time.monotonic() >= deadline:
                        return "busy"
                    time.sleep(_POLL)
                else:
                    _handles[self] = handle
                    return "held"
        finally:
            if not self.is_held:
                os.close(handle)

    def release(self) -> None:
        if (handle := _handles.pop(self, None)) is not None:
            with contextlib.suppress(OSError):
                _set_lock(handle, held=False)
            os.close(handle)


def _close_inherited() -> None:
    """A forked child would keep its parent's locks alive."""
    while _handles:
        os.close(_handles.popitem()[1])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)

"""Sharing a first compilation between the processes of one machine.

They all need the same kernel at the same moment, so one compiles it and the others would wait.
They rehearse instead: they make small calls like those that the run will make later, and so
compile those calls' kernels. With a full cache nobody waits, and nothing is rehearsed.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path

from sweepfarm._core.locks import FileLock

Rehearsal = Callable[[], object]

_at_hand: ContextVar[Sequence[Rehearsal]] = ContextVar("rehearsals", default=())
_is_rehearsing = ContextVar("is_rehearsing", default=False)


class _Taken(BaseException):
    """Another process is making this rehearsal. No handler on its way may swallow this."""


@contextlib.contextmanager
def rehearsals_at_hand(rehearsals: Sequence[Rehearsal]) -> Iterator[None]:
    """They must have no effect but to compile, and in particular draw from no shared generator."""
    token = _at_hand.set(rehearsals)
    try:
        yield
    finally:
        _at_hand.reset(token)


def _is_busy(path: Path) -> bool:
    lock = FileLock(path)
    try:
        return lock.acquire() == "busy"
    except OSError:
        return False
    finally:
        lock.release()


def rehearse_while_busy(lock: Path) -> None:
    """Call this before waiting for a kernel's lock, and while holding no other."""
    if _is_rehearsing.get():
        if _is_busy(lock):
            raise _Taken
        return
    token = _is_rehearsing.set(True)
    try:
        for rehearsal in _at_hand.get():
            if not _is_busy(lock):
                return
            try:
                rehearsal()
            except (Exception, _Taken):  # A real fault is met, and reported, by the real call.
                logging.getLogger("sweepfarm").debug("A rehearsal ended early.", exc_info=True)
    finally:
        _is_rehearsing.reset(token)

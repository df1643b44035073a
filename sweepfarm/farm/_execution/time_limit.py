"""Stopping a cell that runs too long. Compiled code cannot be interrupted, so a worker exits."""

import contextlib
import faulthandler
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

_GRACE = 1.0  # Seconds for the report to reach the scheduler.


class TimeLimitError(BaseException):
    """Not an `Exception`, so that a study's own handlers do not swallow it."""


def overrun_message(limit: float) -> str:
    return f"TimeLimitError: the cell passed its time limit of {limit:g} s; raise `timeout`."


class Stopwatch:
    """Runs calls under a limit a cell. Where they cannot be stopped, they fail on returning."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.running: tuple[list[int], float] | None = None

    def call(self, function: Callable[[], object], cells: list[int]) -> object:
        deadline = time.monotonic() + self.limit * len(cells)
        self.running = cells, deadline
        try:
            returned = function()
        finally:
            self.running = None
        if time.monotonic() > deadline:
            raise TimeLimitError
        return returned

    def overrunning(self) -> list[int]:
        running = self.running
        return running[0] if running and time.monotonic() > running[1] else []

    @contextlib.contextmanager
    def raising(self) -> Iterator[None]:
        """In the user's own process: raise inside the cell, where signals allow it."""
        if (
            not hasattr(signal, "setitimer")
            or threading.current_thread() != threading.main_thread()
        ):
            yield
            return

        def check(*_: object) -> None:
            if self.overrunning():
                self.running = None
                raise TimeLimitError

        previous = signal.signal(signal.SIGALRM, check)
        timer = signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, *timer)
            signal.signal(signal.SIGALRM, previous)

    @contextlib.contextmanager
    def exiting(self, report: Callable[[int], None]) -> Iterator[None]:
        """In a worker: report the cell and end the process, for the nanny to restart."""
        finished = threading.Event()

        def restart_timer(nowhere: TextIO) -> None:
            """A call that holds the GIL starves the watcher; this timer needs no GIL."""
            running = self.running
            seconds = self.limit * (len(running[0]) if running else 1) + 2 * _GRACE
            faulthandler.dump_traceback_later(seconds, exit=True, file=nowhere)

        def watch(nowhere: TextIO) -> None:
            while not finished.wait(0.05):
                restart_timer(nowhere)
                if cells := self.overrunning():
                    if len(cells) == 1:
                        report(cells[0])
                    if not finished.wait(_GRACE) and self.overrunning() == cells:
                        os._exit(1)

        with open(os.devnull, "w") as nowhere:
            watcher = threading.Thread(target=watch, args=(nowhere,), daemon=True)
            restart_timer(nowhere)
            watcher.start()
            try:
                yield
            finally:
                finished.set()
                watcher.join()
                faulthandler.cancel_dump_traceback_later()

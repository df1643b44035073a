"""Progress as events, and its display in a terminal, a notebook or a log."""

from __future__ import annotations

import html
import sys
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sweepfarm.farm._storage.records import ProgressRecord

if TYPE_CHECKING:
    from IPython.display import DisplayHandle
    from rich.progress import Progress as Bar

_LOG_EVERY, _REDRAW_EVERY = 10.0, 0.2


def show_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 172_800 else f"{seconds / 86_400:,.0f} days"


@dataclass
class Progress:
    """The cells that this run computes for one stage, or another `unit` of its work."""

    stage: str
    total: int
    done: int = 0
    failed: int = 0
    started: float = field(default_factory=time.monotonic)
    unit: str = "cells"
    _first: tuple[float, int] | None = None

    @property
    def ended(self) -> int:
        return self.done + self.failed

    def seconds_left(self) -> float | None:
        """Timed from the first result, since that one waits for workers and compilation."""
        if self._first is None and self.ended:
            self._first = time.monotonic(), self.ended
        if self._first is None or self.ended == self._first[1]:
            return None
        rate = (time.monotonic() - self._first[0]) / (self.ended - self._first[1])
        return rate * (self.total - self.ended)

    def as_record(self) -> ProgressRecord:
        return {"stage": self.stage, "seconds_left": self.seconds_left()}

    def describe(self) -> str:
        text = f"{self.ended:,}/{self.total:,} {self.unit}"
        text += f", {self.failed:,} failed" if self.failed else ""
        if self.ended == self.total:
            return f"{text} in {show_duration(time.monotonic() - self.started)}"
        left = self.seconds_left()
        return text if left is None else f"{text}, about {show_duration(left)} left"


class Listener:
    """Shows nothing."""

    def note(self, text: str) -> None: ...

    def advance(self, progress: Progress) -> None: ...

    def finish(self, progress: Progress) -> None: ...


class _Log(Listener):
    """Plain lines on standard error."""

    def __init__(self, *, always: bool) -> None:
        self._always = always
        self._printed_at = 0.0

    def note(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def advance(self, progress: Progress) -> None:
        if time.monotonic() - max(self._printed_at, progress.started) > _LOG_EVERY:
            self._printed_at = time.monotonic()
            self.note(f"{progress.stage}: {progress.describe()}")

    def finish(self, progress: Progress) -> None:
        if self._always or self._printed_at > progress.started:
            self.note(f"{progress.stage}: {progress.describe()}")


class _Terminal(_Log):
    _bar: Bar | None = None

    def advance(self, progress: Progress) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress as Bar, TextColumn

        if self._bar is None:
            columns = TextColumn(progress.stage), BarColumn(), TextColumn("{task.description}")
            self._bar = Bar(
                *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._bar.add_task("", total=progress.total)
            self._bar.start()
        self._bar.update(
            self._bar.task_ids[0], completed=progress.ended, description=progress.describe()
        )

    def finish(self, progress: Progress) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
        super().finish(progress)


class _Notebook(_Log):
    """A plain HTML bar, which needs no widget extension."""

    _display: DisplayHandle | None = None

    def _draw(self, progress: Progress) -> None:
        from IPython.display import HTML, display

        bar = f'<progress value="{progress.ended}" max="{progress.total}"></progress>'
        content = HTML(f"<code>{html.escape(progress.stage)}</code> {bar} {progress.describe()}")
        if self._display is None:
            self._display = display(content, display_id=True)
        else:
            self._display.update(content)
        self._printed_at = time.monotonic()

    def advance(self, progress: Progress) -> None:
        if time.monotonic() - self._printed_at > _REDRAW_EVERY:
            self._draw(progress)

    def finish(self, progress: Progress) -> None:
        self._draw(progress)
        self._display = None


def display(*, command_line: bool = False, silent: bool = False) -> Listener:
    """The display that suits where this process runs."""
    if silent:
        return Listener()
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _Notebook(always=True)
    return _Terminal(always=True) if sys.stderr.isatty() else _Log(always=command_line)

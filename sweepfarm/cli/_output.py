"""Tables and status lines on standard output."""

from __future__ import annotations

import re
import shutil
import sys
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sweepfarm.farm._internal import Plan, Status

_FAILURE_GROUPS = 5
_STATES = {
    "done": "Every cell is done.",
    "failed": "Finished, with failures. --retry-failed computes them again.",
    "stopped": "Stopped. The same command resumes.",
    "dead": "The run is dead: its process has gone. The same command resumes.",
    "queued": "Queued.",
    "running": "Running.",
}


def printable(text: str) -> str:
    """Text from a user's files must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], *, left: int = 1) -> None:
    """The first `left` columns are text, and the rest numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 160
    Console(width=width).print(table)


def print_results(plan: Plan, store: str, status: Status, shown: Collection[str]) -> None:
    from sweepfarm.farm._internal import overviews

    for name, overview in overviews(plan, store).items():
        if overview.rows and name in shown:
            print(f"\n{name}: {plan.stages[name].spec.description or status.stages[name].study}")
            print_table(overview.header, overview.rows, left=overview.label_columns)
            print(overview.remark, end="\n" * bool(overview.remark))
    print()


def print_status(status: Status, *, tracebacks: bool = False) -> None:
    rows = [
        [name, each.study, *(f"{n:,}" for n in (each.cells, each.done, each.failed, each.pending))]
        for name, each in status.stages.items()
    ]
    header = ["stage", "study", "cells", "done", "failed", "pending"]
    for title, field in (("in doubt", "doubted"), ("left out", "left_out")):
        if any(counts := [getattr(each, field) for each in status.stages.values()]):
            header.append(title)
            for row, count in zip(rows, counts, strict=True):
                row.append(f"{count:,}")
    if rows:
        print_table(header, rows, left=2)
    for name, stage in status.stages.items():
        for group in stage.failures[:_FAILURE_GROUPS]:
            print(printable(f"{name}: {group.count:,} failed with {group.message}"))
            if any(group.examples):
                print(printable(f"  for example at {'; '.join(group.examples)}"))
            if tracebacks:
                print(printable(group.traceback))
        if rest := stage.failures[_FAILURE_GROUPS:]:
            count = sum(group.count for group in rest)
            print(f"{name}: {count:,} more failed in {len(rest):,} other ways; see status --json.")
        for doubt in stage.doubts[:_FAILURE_GROUPS]:
            at = f" At {doubt.examples[0]}:" if any(doubt.examples) and doubt.message else ""
            print(printable(f"{name}: {doubt.count:,} in doubt, {doubt.code}.{at} {doubt.message}"))
    words = [state_in_words(status), status.doubts_in_words, f"Store: {status.store}"]
    print(printable(" ".join(filter(None, words))), flush=True)


def print_written(file: object, store: str) -> None:
    from sweepfarm.farm import read_status

    print(printable(f"Wrote {file}. {read_status(store).doubts_in_words}".removesuffix(". ")))


def state_in_words(status: Status) -> str:
    from sweepfarm.farm._internal import show_duration

    words, reason = _STATES.get(status.state, status.state), (status.reason or "").rstrip(".")
    if status.is_live and status.submission:
        words = f"{words.rstrip('.')} as {status.submission}{f'; {reason}' if reason else ''}."
    elif status.is_live and reason:
        words = f"{words.rstrip('.')}, but {reason}."
    elif status.state == "stopped" and reason:
        words = f"Stopped: {reason}. The same command resumes."
    elif status.state == "dead" and reason:
        words = f"The run is dead: {reason}."
    if status.state in ("stopped", "dead") and status.submission:
        words += " `sweepfarm logs` shows its log."
    if status.seconds_left is not None:
        words += f" About {show_duration(status.seconds_left)} left in this stage."
    return words


def print_interval_remarks(store: str, resamples: int | None) -> None:
    """Say what a command's 95% intervals leave out, and if they would need more resamples."""
    from sweepfarm._core import InputError
    from sweepfarm.farm._internal import open_results
    from sweepfarm.inference._internal import too_few_replicates

    if not resamples:
        return
    try:
        caveats = list(filter(None, open_results(store)["intervals"]["message"].to_numpy().flat))
    except (InputError, KeyError):  # No interval has finished, or none has a message.
        caveats = []
    for remark in filter(None, [*caveats[-1:], too_few_replicates(resamples, 0.95)]):
        print(printable(f"{remark}\n"))

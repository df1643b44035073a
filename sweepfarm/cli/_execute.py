"""What `run`, `calibrate` and `estimate` share: running a job, and reporting how it ended."""

import os
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from sweepfarm._core import RunStoppedError, unknown_name
from sweepfarm.cli._placement_options import PlacementOptions

if TYPE_CHECKING:
    from sweepfarm.farm._internal import CheckedJob, Consent, Placement


def _flag(name: str, text: str) -> object:
    return typer.Option(name, help=text, rich_help_panel="The store")


Recompute = Annotated[
    bool, _flag("--recompute", "Replace cells whose seed, fixed values, data or code changed.")
]
AcceptCode = Annotated[
    bool, _flag("--accept-code", "Keep stored cells although the study's code changed.")
]
RetryFailed = Annotated[bool, _flag("--retry-failed", "Compute failed cells again.")]
FailFast = Annotated[bool, _flag("--fail-fast", "Stop at the first failed cell.")]


@dataclass(frozen=True)
class RunOptions:
    store: Annotated[
        str | None, _flag("--store", "A path or URL for the results; NAME.zarr by default.")
    ] = None
    dry_run: Annotated[
        bool, _flag("--dry-run", "Time a few cells, estimate size and time, and write nothing.")
    ] = False
    recompute: Recompute = False
    accept_code: AcceptCode = False
    retry_failed: RetryFailed = False
    fail_fast: FailFast = False


def execute(
    job: str | os.PathLike[str] | Mapping[str, object],
    options: RunOptions,
    where: PlacementOptions,
    settings: Mapping[str, object] | None = None,
    *,
    remarks: Callable[[str], None] | None = None,
    shown: Collection[str] = (),
) -> None:
    from sweepfarm.farm._internal import Consent, check_job
    from sweepfarm.studies._internal import library

    checked = check_job(job, settings, library())
    for name in shown:
        if name not in checked.job.stages:
            raise unknown_name("stage", name, checked.job.stages)
    store = options.store or f"{checked.job.name or 'results'}.zarr"
    consent = Consent(options.recompute, options.accept_code, options.retry_failed)
    placement = where.placement()
    if options.dry_run:
        _dry_run(checked, store, consent, placement.planned_workers())
    else:
        run_and_report(
            checked, store, placement, consent, options.fail_fast, remarks=remarks, shown=shown
        )


def run_and_report(
    checked: "CheckedJob",
    store: str,
    placement: "Placement",
    consent: "Consent",
    fail_fast: bool,
    submission: str | None = None,
    remarks: Callable[[str], None] | None = None,
    shown: Collection[str] = (),
) -> None:
    """`remarks` is given the store, and prints what a command has to say before the last lines.

    Tables are printed for the stages `shown`, or else for all. Failures and doubts always are.
    """
    from sweepfarm.cli._output import print_results, print_status, printable
    from sweepfarm.farm import read_status
    from sweepfarm.farm._internal import StoppedEarlyError, display, run_job

    listener = display(command_line=True)
    try:
        status = run_job(checked, store, placement, listener, consent, fail_fast, submission)
    except (KeyboardInterrupt, RunStoppedError) as stop:
        print(f"Stopped: {str(stop) or 'interrupted.'}", file=sys.stderr)
        print(
            f"Finished cells are kept in {store}. Run the same command to resume.", file=sys.stderr
        )
        if isinstance(stop, StoppedEarlyError):
            print_status(read_status(store, asked_only=True))
        raise typer.Exit(1) from stop
    print_results(checked.plan, store, status, shown or checked.job.stages)
    if remarks:
        remarks(store)
    print_status(status)
    for text in (unread := checked.plan.unread_in_words()):
        print(printable(text))
    raise typer.Exit(0 if status.state == "done" and not unread else 1)


def _dry_run(checked: "CheckedJob", store: str, consent: "Consent", cores: int) -> None:
    from sweepfarm.cli._output import print_table
    from sweepfarm.farm._internal import display, dry_run, show_bytes, show_duration

    estimates = dry_run(checked, store, display(command_line=True), consent)
    rows = [
        [
            name,
            " × ".join(
                f"{key} {len(axis):,}" for key, axis in checked.plan.stages[name].axes.items()
            ),
            f"{each.cells:,}",
            f"{each.to_compute:,}",
            "unknown" if each.size is None else show_bytes(each.size),
            "unknown" if each.seconds is None else show_duration(each.seconds / cores),
        ]
        for name, each in estimates.items()
    ]
    print_table(["stage", "axes", "cells", "to compute", "size on disk", "time"], rows, left=2)
    print(
        f"Sizes are before compression. Times are estimates from a few cells, for {cores} "
        f"worker{'s' * (cores > 1)}, without start-up. Nothing was written to {store}."
    )
    for name, each in estimates.items():
        if each.failure:
            print(f"A trial cell of stage {name} failed: {each.failure}")

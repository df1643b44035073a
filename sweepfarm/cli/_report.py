"""`sweepfarm report`."""

import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from sweepfarm.cli._app import StoreArgument, command


@command
def report(
    store: StoreArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="FILE.html; by default the store's name, here."),
    ] = None,
    plot: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODULE:FUNCTION", help="Add a plot of your own to the stages it suits."
        ),
    ] = None,
) -> None:
    """Write one HTML page that opens offline: tables, plots, failures and the job."""
    gc.set_threshold(100_000)  # Imports and plots make many objects, and little garbage.
    from sweepfarm.cli._output import print_written
    from sweepfarm.report import write_report

    if plot:
        sys.path.insert(0, str(Path.cwd()))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    print_written(write_report(store, output, plots=plot or (), processes=min(cores, 8)), store)

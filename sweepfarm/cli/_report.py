"""`sweepfarm report`."""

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
) -> None:
    """Write one HTML page that opens offline: tables, plots, failures and the job."""
    from sweepfarm.cli._output import printable
    from sweepfarm.report import write_report

    print(printable(f"Wrote {write_report(store, output)}"))

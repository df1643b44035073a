"""`sweepfarm status` and `sweepfarm cancel`."""

import dataclasses
import json
import sys
import time
from typing import Annotated

import typer

from sweepfarm.cli._app import StoreArgument, command
from sweepfarm.cli._output import print_status, printable, state_in_words
from sweepfarm.farm import _internal as farm

_POLL, _QUEUE_POLL = 1.0, 15.0


@command
def status(
    store: StoreArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Follow the run until it ends.")] = False,
    tracebacks: Annotated[
        bool, typer.Option("--tracebacks", help="Show where cells failed.")
    ] = False,
) -> None:
    """Show how far a store has got, and why any cells failed."""
    from sweepfarm.farm import read_status

    shown, since = "", time.monotonic()
    while True:
        started = time.monotonic()
        found = read_status(store)
        if not (watch and found.is_live):
            break
        counts = (f"{name} {s.done + s.failed:,}/{s.cells:,}" for name, s in found.stages.items())
        line = f"running: {', '.join(counts) or 'starting'}; {found.failed:,} failed"
        pause = _POLL
        if found.state == "queued":  # Each look asks the batch system, so they grow rarer.
            line = printable(state_in_words(found))
            pause += min((started - since) / 10, _QUEUE_POLL)
        if line != shown:
            print(shown := line, file=sys.stderr, flush=True)
        time.sleep(max(pause, 3 * (time.monotonic() - started)))
    if as_json:
        print(json.dumps(dataclasses.asdict(found), indent=2))
    else:
        print_status(found, tracebacks=tracebacks)
    raise typer.Exit(0 if found.state == "done" or found.is_live else 1)


@command
def cancel(store: StoreArgument) -> None:
    """Stop the run that is writing to a store, or is queued for it. What is done is kept."""
    print(farm.cancel_run(store))

"""`sweepfarm export`, `rerun`, `verify` and `discard`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sweepfarm._core import InputError
from sweepfarm.cli._app import StoreArgument, command, pairs
from sweepfarm.cli._output import print_written, printable
from sweepfarm.cli._placement_options import PlacementOptions
from sweepfarm.farm import _internal as farm
from sweepfarm.studies import _internal as studies

StageOption = Annotated[str | None, typer.Option(help="Only this stage.")]


@command
def export(
    store: StoreArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="FILE.csv, .parquet or .nc.")],
    stage: StageOption = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(help="An output for the table; an array gives a row for each element."),
    ] = None,
) -> None:
    """Write results as a table with a row for each cell, or whole as NetCDF."""
    if left_out := farm.export(store, output, stage, variable or []):
        print(
            f"Arrays are left out; choose them with --variable: {', '.join(left_out)}.",
            file=sys.stderr,
        )
    print_written(output, store)


def _debug() -> bool:
    import pdb

    print(repr(sys.exception()), file=sys.stderr)
    pdb.post_mortem()
    return False


@command
def rerun(
    store: StoreArgument,
    placement: PlacementOptions,
    stage: StageOption = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="AXIS=VALUE", help="Only these cells; repeatable.")
    ] = None,
    pdb: Annotated[
        bool, typer.Option("--pdb", help="Run in this process, and debug any cell that raises.")
    ] = False,
) -> None:
    """Recompute cells from the store alone, and say whether they match. The store is only read."""
    chosen: dict[str, list[str]] = {}
    for axis, value in pairs("--where", where):
        chosen.setdefault(axis, []).append(value)
    outcome = farm.rerun_store(
        store,
        studies.built_in_studies(),
        farm.Placement(workers=0) if pdb else placement.placement(),
        farm.display(command_line=True, silent=pdb),
        stage=stage,
        where=chosen,
        on_failure=_debug if pdb else None,
    )
    print(printable(repr(outcome)))
    raise typer.Exit(0 if outcome.matches else 1)


@command
def verify(
    store: StoreArgument,
    repair: Annotated[
        bool, typer.Option("--repair", help="Make damaged cells pending, for the job to recompute.")
    ] = False,
) -> None:
    """Check that no file of a store is lost or damaged, as by a purge, a power cut or a copy."""
    verdict = farm.verify(store, repair=repair)
    for line in (*verdict.faults, *verdict.remarks):
        print(printable(line))
    if not verdict.faults:
        print("Every chunk that is there is sound." if verdict.remarks else "Every chunk is sound.")
    elif repair:
        print("The store is mended. Run the job again.")
    else:
        print("Run this with --repair, and then the job again.")
        raise typer.Exit(1)


@command
def discard(
    store: StoreArgument,
    stage: Annotated[
        str | None, typer.Option(help="A stage to delete, with every stage that reads it.")
    ] = None,
    file: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="A file, folder or quoted glob whose rows to withdraw, with the cells that saw "
            "them; repeatable.",
        ),
    ] = None,
) -> None:
    """Delete a stage's results, or what some files gave the store. This cannot be undone."""
    if (stage is None) == (not file):
        raise InputError("give either --stage NAME or --file PATTERN.")
    if stage is None:
        print(printable(str(farm.withdraw(store, file or []))))
    else:
        print(printable(f"Discarded {', '.join(farm.discard(store, stage))}."))

"""`sweepfarm run` and `sweepfarm jobs`."""

from typing import Annotated

import typer

from sweepfarm.cli._app import command
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._placement_options import PlacementOptions

JobArgument = Annotated[
    str, typer.Argument(help="A job file, or a name from `sweepfarm jobs`.", show_default=False)
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Replace a value, as stages.fit.fixed.loss=price."
    ),
]


@command
def run(
    job: JobArgument, options: RunOptions, where: PlacementOptions, settings: Settings = None
) -> None:
    """Run a job file. The same command resumes it, or computes only what was added."""
    from sweepfarm.farm._internal import parse_setting
    from sweepfarm.studies._internal import find_job

    execute(find_job(job), options, where, dict(map(parse_setting, settings or ())))


@command
def jobs(
    name: Annotated[str | None, typer.Argument(help="Print this job, to copy and edit.")] = None,
) -> None:
    """List the jobs that ship with sweepfarm."""
    from sweepfarm._core import unknown_name
    from sweepfarm.cli._output import print_table
    from sweepfarm.farm._internal import read_toml
    from sweepfarm.studies._internal import shipped_jobs

    shipped = shipped_jobs()
    if name is None:
        rows = [[key, read_toml(path).get("description", "")] for key, path in shipped.items()]
        print_table(["job", "what it does"], rows, left=2)
    elif name in shipped:
        print(shipped[name].read_text(encoding="utf-8"), end="")
    else:
        raise unknown_name("job", name, shipped)

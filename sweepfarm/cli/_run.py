"""`sweepfarm run` and `sweepfarm jobs`."""

from typing import Annotated

import typer

from sweepfarm._core import unknown_name
from sweepfarm.cli._app import command
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._output import print_table
from sweepfarm.cli._placement_options import PlacementOptions
from sweepfarm.farm import _internal as farm
from sweepfarm.studies import _internal as studies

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
    job: JobArgument,
    options: RunOptions,
    where: PlacementOptions,
    settings: Settings = None,
    show: Annotated[
        list[str] | None,
        typer.Option(metavar="STAGE", help="Print only this stage's table. It may be repeated."),
    ] = None,
) -> None:
    """Run a job file. The same command resumes it, or computes only what was added."""
    path, values = studies.find_job(job), dict(map(farm.parse_setting, settings or ()))
    execute(path, options, where, values, shown=show or ())


@command
def jobs(
    name: Annotated[str | None, typer.Argument(help="Print this job, to copy and edit.")] = None,
) -> None:
    """List the jobs that ship with sweepfarm."""
    shipped = studies.shipped_jobs()
    if name is None:
        rows = [[key, farm.read_toml(path).get("description", "")] for key, path in shipped.items()]
        print_table(["job", "what it does"], rows, left=2)
    elif name in shipped:
        print(shipped[name].read_text(encoding="utf-8"), end="")
    else:
        raise unknown_name("job", name, shipped)

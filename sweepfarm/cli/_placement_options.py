"""The options that say where a command's cells run."""

from dataclasses import dataclass
from typing import Annotated

import typer

from sweepfarm.farm import _internal as farm

PANEL = "Where it runs"


def _option(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel=PANEL)


SchedulerOption = Annotated[
    str | None, _option("ADDRESS", "A running Dask scheduler, as tcp://HOST:8786 or tls://...")
]
ClusterOption = Annotated[
    str | None, _option("FILE", "A TOML file that chooses SLURM, PBS, SGE, LSF, Kubernetes or SSH.")
]
WaitOption = Annotated[
    float | None, _option("SECONDS", "How long to wait for the scheduler, and for any worker.")
]


@dataclass(frozen=True)
class PlacementOptions:
    workers: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="Processes in a LocalCluster; 0 runs in this process.",
            show_default="one a core",
            rich_help_panel=PANEL,
        ),
    ] = None
    scheduler: SchedulerOption = None
    cluster: ClusterOption = None
    wait: WaitOption = None

    def placement(self) -> "farm.Placement":
        return farm.Placement(self.workers, None, self.scheduler, self.cluster, self.wait)

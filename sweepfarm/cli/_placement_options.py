"""The options that say where a command's cells run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sweepfarm.farm._placement import Placement

PANEL = "Where it runs"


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

    def placement(self) -> "Placement":
        from sweepfarm.farm._placement import Placement

        return Placement(self.workers)

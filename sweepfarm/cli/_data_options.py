"""The options that say how data files are read. They are the keys of a job's [data] entry."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

import typer

PANEL = "Reading the files"


@dataclass(frozen=True)
class PriceFlags:
    underlying: Annotated[
        str | None,
        typer.Option(
            help="Which underlying to take from a file with several.", rich_help_panel=PANEL
        ),
    ] = None

    def entry(self) -> dict[str, Any]:
        return {key: value for key, value in dataclasses.asdict(self).items() if value is not None}


@dataclass(frozen=True)
class QuoteFlags(PriceFlags):
    rate: Annotated[
        str | None,
        typer.Option(
            help="The interest rate: 0.024, 2.4% or a yield-curve file.", rich_help_panel=PANEL
        ),
    ] = None

"""`sweepfarm calibrate`."""

from typing import Annotated, Any

import typer

from sweepfarm.cli._app import command, pairs
from sweepfarm.cli._data_options import QuoteFlags
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._placement_options import PlacementOptions


@command
def calibrate(
    quotes: Annotated[
        list[str],
        typer.Argument(help="Files, folders or globs of option quotes.", show_default=False),
    ],
    options: RunOptions,
    where: PlacementOptions,
    reading: QuoteFlags,
    model: Annotated[str, typer.Option(help="A built-in model, or module:Class.")] = "heston",
    loss: Annotated[str, typer.Option(help="What is squared: vol, price or relative.")] = "vol",
    hold: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Hold a parameter fixed.")
    ] = None,
    weights: Annotated[str | None, typer.Option(help="A column that weights the quotes.")] = None,
    feller: Annotated[bool, typer.Option("--feller", help="Require 2κθ ≥ ξ².")] = False,
) -> None:
    """Calibrate a model to every day of an option panel, into a stage named fit."""
    from sweepfarm.farm._job import parse_setting

    held = dict(parse_setting(f"{name}={value}") for name, value in pairs("--hold", hold))
    optional: dict[str, Any] = {"hold": held, "weights": weights, "feller": feller}
    fixed = {"model": model, "loss": loss} | {
        key: value for key, value in optional.items() if value
    }
    stage = {
        "study": "calibrate",
        "description": model,
        "inputs": {"quotes": "quotes"},
        "fixed": fixed,
    }
    data = {"quotes": {"quotes": quotes, **reading.entry()}}
    execute({"name": "calibration", "data": data, "stages": {"fit": stage}}, options, where)

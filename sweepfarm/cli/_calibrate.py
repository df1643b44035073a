"""`sweepfarm calibrate`."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated

import typer

from sweepfarm.cli._app import command, pairs
from sweepfarm.cli._data_options import QuoteFlags
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._placement_options import PlacementOptions


def _flag(text: str, *names: str, metavar: str | None = None) -> object:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="The fit")


@dataclass(frozen=True)
class FitFlags:
    loss: Annotated[str | None, _flag("What is squared: vol (default), price or relative.")] = None
    hold: Annotated[list[str] | None, _flag("Hold a parameter fixed.", metavar="NAME=VALUE")] = None
    weights: Annotated[str | None, _flag("A column that weights the quotes.")] = None
    feller: Annotated[bool, _flag("Require 2κθ ≥ ξ².", "--feller")] = False
    bootstrap: Annotated[int | None, _flag("Resamples of each day, for 95% intervals.")] = None
    scheme: Annotated[
        str | None,
        _flag("How to resample: auto, pairs, residual, wild, gaussian, expiries or wild-expiries."),
    ] = None
    method: Annotated[str | None, _flag("Scales: iv, ols or wrp; two-step for two-scale.")] = None
    sigma_bar: Annotated[
        float | None, _flag("Scales: the effective volatility, if not from --prices or the quotes.")
    ] = None
    moneyness: Annotated[float | None, _flag("Scales: use only |K/S − 1| up to this.")] = None
    window: Annotated[int | None, _flag("Scales: pool this many days of quotes.")] = None
    alpha: Annotated[float | None, _flag("Fast scale: exp-OU's α per year, for ρ and γ.")] = None
    nu: Annotated[float | None, _flag("Fast scale: exp-OU's ν, for ρ and γ.")] = None
    prices: Annotated[
        str | None, _flag("The underlying's history, for σ̄, historical or garch.", metavar="FILE")
    ] = None
    history: Annotated[
        int | None, _flag("Days of --prices that each date sees; all by default.")
    ] = None
    smooth: Annotated[bool, _flag("Kahalé: smooth within bid and ask.", "--smooth")] = False

    def given(self) -> dict[str, object]:
        from sweepfarm.farm._internal import parse_setting

        held = dict(parse_setting(f"{name}={value}") for name, value in pairs("--hold", self.hold))
        values = dataclasses.asdict(self) | {"hold": held or None}
        return {key: each for key, each in values.items() if each is not None and each is not False}


@command
def calibrate(
    quotes: Annotated[
        list[str],
        typer.Argument(help="Files, folders or globs of option quotes.", show_default=False),
    ],
    options: RunOptions,
    where: PlacementOptions,
    fitting: FitFlags,
    reading: QuoteFlags,
    model: Annotated[
        str,
        typer.Option(
            help="A model with a formula (heston, bates, cev, …, or module:Class); fast-scale, "
            "slow-scale or two-scale; or kahale. Several with commas, or all, are compared."
        ),
    ] = "heston",
) -> None:
    """Calibrate a model to every day of an option panel, into a stage named fit."""
    from sweepfarm.studies._internal import calibration_job

    job = calibration_job({"quotes": quotes, **reading.entry()}, model, fitting.given())
    execute(job, options, where)

"""`sweepfarm calibrate`."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import typer

from sweepfarm._core import InputError
from sweepfarm.cli._app import command, pairs
from sweepfarm.cli._data_options import QuoteFlags
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._output import print_interval_remarks
from sweepfarm.cli._placement_options import PlacementOptions

_FIRST = ("quotes", "model", "store", "underlying", "date", "rate", "bootstrap", "robust")


def _flag(text: str, *names: str, metavar: str | None = None) -> object:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="The fit")


@dataclass(frozen=True)
class FitFlags:
    loss: Annotated[str | None, _flag("What is squared: vol (default), price or relative.")] = None
    hold: Annotated[list[str] | None, _flag("Hold a parameter fixed.", metavar="NAME=VALUE")] = None
    bound: Annotated[
        list[str] | None, _flag("Keep a parameter within limits.", metavar="NAME=LOW:HIGH")
    ] = None
    weights: Annotated[
        str | None, _flag("What weights the quotes.", metavar="spread|vega|COLUMN")
    ] = None
    robust: Annotated[bool, _flag("Give gross errors almost no say.", "--robust")] = False
    window: Annotated[
        int | None,
        _flag(
            "Fit each date with the days before it, so many in all. Each has its own state, such "
            "as v0.",
            metavar="DAYS",
        ),
    ] = None
    starts: Annotated[int | None, _flag("Starts of each search; by default, as needed.")] = None
    feller: Annotated[bool, _flag("Require 2κθ ≥ ξ².", "--feller")] = False
    bootstrap: Annotated[int | None, _flag("Resamples of each day, for 95% intervals.")] = None
    scheme: Annotated[
        str | None,
        _flag(
            "How to resample: auto, pairs, residual, wild, gaussian, expiries, wild-expiries or "
            "smiles."
        ),
    ] = None
    method: Annotated[str | None, _flag("Scales: iv, ols or wrp; two-step for two-scale.")] = None
    sigma_bar: Annotated[
        float | None, _flag("Scales: the effective volatility, if not from --prices or the quotes.")
    ] = None
    moneyness: Annotated[float | None, _flag("Scales: use only |K/S − 1| up to this.")] = None
    alpha: Annotated[float | None, _flag("Fast scale: exp-OU's α per year, for ρ and γ.")] = None
    nu: Annotated[float | None, _flag("Fast scale: exp-OU's ν, for ρ and γ.")] = None
    prices: Annotated[
        str | None, _flag("The underlying's history, for σ̄, historical or garch.", metavar="FILE")
    ] = None
    history: Annotated[
        int | None, _flag("Days of --prices that each date sees; all by default.")
    ] = None
    smooth: Annotated[bool, _flag("Kahalé: smooth within bid and ask.", "--smooth")] = False
    beta: Annotated[float | None, _flag("SABR: β, from 0 to 1; by default 1.")] = None

    def given(self) -> dict[str, object]:
        from sweepfarm.farm._internal import parse_setting

        held = dict(parse_setting(f"{name}={value}") for name, value in pairs("--hold", self.hold))
        bounds = {name: _limits(text) for name, text in pairs("--bound", self.bound)}
        values = dataclasses.asdict(self) | {"hold": held or None, "bounds": bounds or None}
        del values["bound"]
        return {key: each for key, each in values.items() if each is not None and each is not False}


def _limits(text: str) -> list[float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        advice = f"write NAME=LOW:HIGH, such as rho=-0.9:0; {text!r} is not two numbers."
        raise typer.BadParameter(advice, param_hint="--bound") from None
    return [low, high]


@partial(command, first=_FIRST)
def calibrate(
    quotes: Annotated[
        list[str],
        typer.Argument(help="Files, folders or globs of option quotes.", show_default=False),
    ],
    fitting: FitFlags,
    reading: QuoteFlags,
    options: RunOptions,
    where: PlacementOptions,
    model: Annotated[
        str,
        typer.Option(
            help="A model (heston, bates, cev, double-heston, rough-heston, rough-bergomi, …, or "
            "module:Class); fast-scale, slow-scale or two-scale; or a surface: surface (a mixture "
            "of lognormals), svi, sabr or kahale. Several with commas, or all, are compared; all "
            "leaves out the surfaces, and the double and rough models. "
            "Alone, two-scale is Gómez's regression; in a comparison that is two-step, and "
            "two-scale is the search."
        ),
    ] = "heston",
) -> None:
    """Calibrate a model or a surface to every day of an option panel, into a stage named fit.

    Most runs need only the first few options. For example:

    ```
    # Heston on each day in a folder. Run it again to add new days
    sweepfarm calibrate quotes --store fits.zarr
    # A surface free of arbitrage, for a chain that has no date in it
    sweepfarm calibrate spx.csv --date 2026-01-30 --model surface
    # Every stock in a folder, with bootstrap intervals
    sweepfarm calibrate chains --underlying all --rate 3.6% --bootstrap 199
    ```

    `sweepfarm inspect FILE` shows how a file is read, and `sweepfarm report STORE` draws the fits.
    """
    from sweepfarm.studies._internal import calibration_job

    job = calibration_job({"quotes": quotes, **reading.entry()}, model, fitting.given())
    execute(job, options, where, remarks=partial(_print_remarks, fitting.bootstrap))


def _print_remarks(resamples: int | None, store: str) -> None:
    _print_inside_spread(store)
    _print_doubted_dates(store)
    print_interval_remarks(store, resamples)


def _print_doubted_dates(store: str) -> None:
    from sweepfarm.farm._internal import open_results

    try:
        summary = open_results(store)["comparison"]
        doubted, dates = (float(summary[name].sum()) for name in ("dates_in_doubt", "dates"))
    except (InputError, KeyError):  # No comparison has finished.
        return
    if doubted > 0:
        whose = ", over all the underlyings" * bool(summary["dates"].ndim)
        print(
            f"The comparison includes the dates in doubt: {doubted:,.0f} of {dates:,.0f}{whose}.\n"
        )


def _print_inside_spread(store: str) -> None:
    """A small RMSE can hide that the model's prices could not be traded at."""
    from sweepfarm.farm._internal import open_results

    try:
        shares = open_results(store)["fit"]["inside_spread"].to_series().dropna()
    except (InputError, KeyError):  # No fit has finished, or there are no bids and asks.
        return
    if shares.empty:
        return
    mean, least, most = map(_percent, (shares.mean(), shares.min(), shares.max()))
    if len(shares) > 1:
        ends = f"; from {least} to {most} over {len(shares):,} fits"
        print(f"On average {mean} of the fitted prices lie inside the spread{ends}.\n")
    else:
        print(f"{mean} of the fitted prices lie inside the spread.\n")


def _percent(share: float) -> str:
    """100% must mean all of them."""
    return f"{min(share, 0.999):.1%}" if 0.99 < share < 1 else f"{share:.0%}"

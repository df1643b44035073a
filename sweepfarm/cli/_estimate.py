"""`sweepfarm estimate`."""

import os
import sys
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from sweepfarm._core import InputError
from sweepfarm.cli._app import command, pairs
from sweepfarm.cli._data_options import PriceFlags
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._output import print_interval_remarks, print_table, printable
from sweepfarm.cli._placement_options import PlacementOptions
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import _internal as farm
from sweepfarm.studies import _internal as studies

if TYPE_CHECKING:
    import xarray as xr

_SHOWN = ["preparation", "message", "estimate", "lower", "upper"]
_FIRST = ("prices", "model", "store", "underlying", "step", "window", "every")
_FIT = "The fit"


def _flag(text: str, *names: str, metavar: str | None = None) -> object:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Preparing the prices")


@dataclass(frozen=True)
class PreparationFlags:
    step: Annotated[
        list[str] | None, _flag("Such as 5min, 1h or 1d. Repeat it to compare steps.")
    ] = None
    hours: Annotated[str | None, _flag("Keep only these times.", metavar="09:30-16:00")] = None
    start: Annotated[str | None, _flag("The first day to use.", metavar="DATE")] = None
    end: Annotated[str | None, _flag("The last day to use.", metavar="DATE")] = None
    days_per_year: Annotated[float | None, _flag("252, or 365 with weekend prices.")] = None
    bad_ticks: Annotated[
        str | None, _flag("A price that leaps and comes back: name (the default), drop or keep.")
    ] = None
    bars: Annotated[
        bool, _flag("Read the open, high and low too, for HAR on daily ranges.", "--bars")
    ] = False
    keep_pattern: Annotated[
        bool, _flag("Leave the time-of-day pattern in the returns.", "--keep-pattern")
    ] = False


@partial(command, first=_FIRST)
def estimate(
    prices: Annotated[
        list[str],
        typer.Argument(help="Files, folders or globs of prices or returns.", show_default=False),
    ],
    preparing: PreparationFlags,
    reading: PriceFlags,
    options: RunOptions,
    where: PlacementOptions,
    model: Annotated[
        str,
        typer.Option(
            help="exp-ou, multiscale, two-scale-exp-ou, heston, garch, gjr-garch, nagarch, arch, "
            "har, ewma or module:function."
        ),
    ] = "exp-ou",
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="For exp-ou: likelihood (the default), whittle, spectrum, variogram, moments and "
            "others. Repeat it to compare methods.",
            rich_help_panel=_FIT,
        ),
    ] = None,
    shocks: Annotated[
        str | None,
        typer.Option(
            help="normal or t. For exp-ou the default is auto: the data chooses.",
            rich_help_panel=_FIT,
        ),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="An option of the fit, such as lags=300.",
            rich_help_panel=_FIT,
        ),
    ] = None,
    window: Annotated[
        int | None, typer.Option(min=1, help="Roll: fit each trailing window of this many days.")
    ] = None,
    every: Annotated[int, typer.Option(min=1, help="Days between rolling fits.")] = 21,
    bootstrap: Annotated[
        int | None,
        typer.Option(
            min=2, help="Add intervals from this many simulated paths.", rich_help_panel=_FIT
        ),
    ] = None,
) -> None:
    """Estimate volatility dynamics from a price history, into a stage named fit.

    Most runs need only the first few options. For example:

    ```
    # Volatility's level and time scale, with intervals
    sweepfarm estimate prices.csv --store dynamics.zarr
    # Several time scales, from intraday prices
    sweepfarm estimate bars.csv --model multiscale --step 30min
    # GARCH on rolling windows, for every ticker in a file
    sweepfarm estimate closes.csv --model garch --underlying all --window 500
    ```

    Then `sweepfarm report STORE` draws the results.
    """
    fixed = {name: value for name, value in asdict(preparing).items() if value is not None}
    fixed["pattern"] = not fixed.pop("keep_pattern")
    bars = {"bars": True} if fixed.pop("bars") else {}
    if shocks:
        fixed["shocks"] = shocks
    if option:
        fixed["options"] = dict(
            farm.parse_setting(f"{k}={v}") for k, v in pairs("--option", option)
        )
    repeated = {"step": fixed.pop("step", None) or [], "method": method or []}
    fixed |= {name: values[0] for name, values in repeated.items() if len(values) == 1}
    over = {name: values for name, values in repeated.items() if len(values) > 1}
    if os.getcwd() not in sys.path:  # The recipe asks the user's estimator for its scheme.
        sys.path.insert(0, os.getcwd())
    data = {"prices": prices, **reading.entry(), **bars}
    job = studies.estimate_job(
        data, model, fixed, over, window=window, every=every, bootstrap=bootstrap
    )

    def remarks(store: str) -> None:
        _print_remarks(store, model, over)
        print_interval_remarks(store, bootstrap)

    execute(job, options, where, remarks=remarks)


def _print_remarks(store: str, model: str, asked: dict[str, list[str]]) -> None:
    """The fits side by side, what was done to the prices, and what the fits warn of."""
    try:
        stage = farm.open_results(store)["fit"].to_dataset()
        words = [name for name in ("preparation", "message", "finding") if name in stage]
        fits = stage[[*_SHOWN, *words[2:]]].sel(asked).load()
    except (InputError, KeyError):  # No fit has finished.
        return
    table = fits[words].expand_dims("_row").to_dataframe().reset_index()
    if key := fits.attrs.get("by"):  # Each has a preparation of its own, which the store keeps.
        if len(warned := table[table.message != ""]):
            share = f"{len(warned):,} of {(table.preparation != '').sum():,} fits"
            last = f"for {warned[key].iloc[-1]}: {warned.message.iloc[-1]}"
            print(printable(f"The last of the warnings in {share}, {last}\n"))
        return
    if "date" in table:
        if warned := list(filter(None, table.message)):
            share = f"{len(warned):,} of {len(table):,} fits"
            print(printable(f"The last of the warnings in {share}: {warned[-1]}"))
        table = table[table.date == table.date.max()].assign(message="")
    elif asked:
        headline = history.find_estimator(model).headline
        shown = [name for name in fits.parameter.to_numpy() if name in headline]
        _print_comparison(fits.sel(parameter=shown) if shown else fits, list(asked))
    for text in dict.fromkeys(filter(None, table.preparation)):
        title = "Preparation of the last window" if "date" in table else "Preparation"
        print(printable(f"\n{title}:\n  " + text.replace("\n", "\n  ")))
    for name, title in (("finding", "Found"), ("message", "Warning")):
        for row in table[table[name] != ""].to_dict("records") if name in table else ():
            place = "".join(f", {axis} {row[axis]}" for axis in asked)
            if "date" in table:
                place += ", in the last window"
            print(printable(f"\n{title}{place}: {row[name]}"))
    print()


def _print_comparison(fits: "xr.Dataset", axes: list[str]) -> None:
    """One row for each step and method, and each parameter."""
    table = fits[["estimate", "lower", "upper"]].to_dataframe([*axes, "parameter"])
    rows = [
        [*labels, *(f"{value:.4g}".replace("nan", "–") for value in values)]
        for labels, *values in table.itertuples()
    ]
    print()
    print_table([*axes, "parameter", *table.columns], rows, left=len(axes) + 1)

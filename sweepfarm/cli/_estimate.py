"""`sweepfarm estimate`."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from sweepfarm.cli._app import command, pairs
from sweepfarm.cli._data_options import PriceFlags
from sweepfarm.cli._execute import RunOptions, execute
from sweepfarm.cli._placement_options import PlacementOptions

_NAME = "estimate"
_SHOWN = ["preparation", "message", "estimate", "lower", "upper"]


def _flag(text: str, *names: str, metavar: str | None = None) -> Any:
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
    keep_pattern: Annotated[
        bool, _flag("Leave the time-of-day pattern in the returns.", "--keep-pattern")
    ] = False


@command
def estimate(
    prices: Annotated[
        list[str],
        typer.Argument(help="Files, folders or globs of one price history.", show_default=False),
    ],
    options: RunOptions,
    where: PlacementOptions,
    reading: PriceFlags,
    preparing: PreparationFlags,
    model: Annotated[
        str, typer.Option(help="exp-ou, two-scale-exp-ou, heston, garch, nagarch or arch.")
    ] = "exp-ou",
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="For exp-ou: likelihood (the default), whittle, spectrum, variogram, moments and "
            "others. Repeat it to compare methods."
        ),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="An option of the fit, such as lags=300."),
    ] = None,
    window: Annotated[
        int | None, typer.Option(min=1, help="Roll: fit each trailing window of this many days.")
    ] = None,
    every: Annotated[int, typer.Option(min=1, help="Days between rolling fits.")] = 21,
    bootstrap: Annotated[
        int | None, typer.Option(min=2, help="Add intervals from this many simulated paths.")
    ] = None,
) -> None:
    """Estimate volatility dynamics from a price history, into a stage named fit."""
    from sweepfarm.farm._internal import parse_setting

    fixed = {name: value for name, value in asdict(preparing).items() if value is not None}
    fixed |= {"model": model, "pattern": not fixed.pop("keep_pattern")}
    if option:
        fixed["options"] = dict(parse_setting(f"{k}={v}") for k, v in pairs("--option", option))
    over = {}
    for name, values in (("step", fixed.pop("step", None)), ("method", method)):
        if values and len(values) > 1:
            over[name] = values
        elif values:
            fixed[name] = values[0]
    history = {"from": "prices", "window": window, "every": every} if window else "prices"
    stages: dict[str, Any] = {
        "fit": {
            "study": "estimate",
            "description": f"{model}, with 95% intervals",
            "inputs": {"prices": history},
            "fixed": fixed,
            "over": over,
        }
    }
    if bootstrap:
        gathered = {"from": "resamples", "across": ["replicate"]}
        stages["resamples"] = {
            "study": "bootstrap-estimate",
            "inputs": {"prices": history, "fit": "fit"},
            "fixed": {"scheme": "block" if model == "arch" else "parametric"},
            "replicates": bootstrap,
        }
        stages["intervals"] = {
            "study": "estimate-intervals",
            "description": "95% bootstrap intervals",
            "inputs": {"fit": "fit", "resamples": gathered},
        }
    data = {"prices": {"prices": prices, **reading.entry()}}
    try:
        execute({"name": _NAME, "data": data, "stages": stages}, options, where)
    except typer.Exit:
        _print_remarks(options.store or f"{_NAME}.zarr", over)
        raise


def _print_remarks(store: str, asked: dict[str, list[str]]) -> None:
    """The fits side by side, what was done to the prices, and what the fits warn of."""
    from sweepfarm._core import InputError
    from sweepfarm.cli._output import printable
    from sweepfarm.farm._internal import open_results

    try:
        fits = open_results(store)["fit"].to_dataset()[_SHOWN].sel(asked).load()
    except (InputError, KeyError):  # No fit has finished.
        return
    table = fits[["preparation", "message"]].expand_dims("_row").to_dataframe().reset_index()
    if "date" in table:
        # Windows give the same warning with different figures.
        kinds = table.message[table.message != ""].str.replace(r"\d[\d.,e+-]*\b", "#", regex=True)
        for kind, count in kinds.value_counts().head(5).items():
            example = table.message[kinds.index[kinds == kind][-1]]
            print(printable(f"Warning, as in {count:,} of {len(table):,} fits: {example}"))
        table = table[table.date == table.date.max()].assign(message="")
    elif asked:
        _print_comparison(fits, list(asked))
    for text in dict.fromkeys(filter(None, table.preparation)):
        title = "Preparation of the last window" if "date" in table else "Preparation"
        print(printable(f"\n{title}:\n  " + text.replace("\n", "\n  ")))
    for row in table[table.message != ""].to_dict("records"):
        place = "".join(f", {name} {row[name]}" for name in asked)
        print(printable(f"\nWarning{place}: {row['message']}"))


def _print_comparison(fits: Any, axes: list[str]) -> None:
    """One row for each step and method: the time scale, or else every parameter."""
    from sweepfarm.cli._output import print_table

    if "time_scale_days" in fits.parameter:
        fits = fits.sel(parameter=["time_scale_days"])
    table = fits[["estimate", "lower", "upper"]].to_dataframe([*axes, "parameter"])
    rows = [
        [*labels, *(f"{value:.4g}".replace("nan", "–") for value in values)]
        for labels, *values in table.itertuples()
    ]
    print()
    print_table([*axes, "parameter", *table.columns], rows, left=len(axes) + 1)

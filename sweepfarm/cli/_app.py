"""The Typer application. Commands reach their work through lazy faces, so --help is quick."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, get_args

import typer

from sweepfarm._version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

StoreArgument = Annotated[str, typer.Argument(help="A store's path or URL.", show_default=False)]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sweepfarm {__version__}")
        raise typer.Exit


@app.callback()
def _sweepfarm(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Stochastic-volatility studies on Dask, into zarr. To try it: sweepfarm run demo"""


def command(function: Callable[..., None], first: Sequence[str] = ()) -> Callable[..., None]:
    """Add a command. A parameter whose type is a dataclass becomes one option for each field.

    The parameters named in `first` leave their own panels of the help, and head it in that order.
    """
    parameters = list(inspect.signature(function).parameters.values())
    groups: dict[str, Any] = {
        p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
    }
    flat = [each for each in parameters if each.name not in groups]
    for group in groups.values():
        flat += inspect.signature(group).parameters.values()
    by_name = {each.name: each for each in flat}
    flat = [*(_in_first_panel(by_name.pop(name)) for name in first), *by_name.values()]

    @functools.wraps(function)
    def call(**given: object) -> None:
        for name, group in groups.items():
            values = {each.name: given.pop(each.name) for each in dataclasses.fields(group)}
            given[name] = group(**values)
        function(**given)

    signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    call.__dict__["__signature__"] = signature
    call.__annotations__ = {each.name: each.annotation for each in flat}
    return app.command()(call)


def _in_first_panel(parameter: inspect.Parameter) -> inspect.Parameter:
    kind, shared = get_args(parameter.annotation)
    details = copy.copy(shared)  # Other commands have the same option.
    details.rich_help_panel = None
    return parameter.replace(annotation=Annotated[kind, details])


def pairs(option: str, given: list[str] | None) -> list[tuple[str, str]]:
    """The NAME=VALUE arguments of a repeated option."""
    for text in given or ():
        if "=" not in text:
            raise typer.BadParameter(f"write NAME=VALUE, not {text!r}.", param_hint=option)
    return [(name.strip(), value) for name, _, value in (t.partition("=") for t in given or ())]

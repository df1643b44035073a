"""The flags that say how data files are read, made from the readers' own options.

They are also the keys of a job's [data] entry.
"""

import dataclasses
import datetime as dt
from typing import TYPE_CHECKING, Annotated

import typer

from sweepfarm.cli._app import pairs
from sweepfarm.market._internal import FileOptions, PrepareOptions, QuoteOptions, flag_name

_REPEATED = "underlying"
_PANELS = {
    FileOptions: "Reading the files",
    QuoteOptions: "What a file of quotes lacks",
    PrepareOptions: "Preparing the quotes",
}


class _Flags:
    def entry(self) -> dict[str, object]:
        """The options that were given, as the readers' keywords."""
        given = dict(vars(self))
        names = list(dict.fromkeys(given.pop(_REPEATED) or ()))
        entry: dict[str, object] = {
            name: dict(pairs(flag_name(name), value)) if isinstance(value, list) else value
            for name, value in given.items()
            if value is not None and value is not False and value != []
        }
        return entry | ({_REPEATED: names if len(names) > 1 else names[0]} if names else {})


def _flag(option: dataclasses.Field[object]) -> tuple[str, object, object]:
    takes, choices = option.metadata["takes"], option.metadata["choices"]
    kind = {dict: list[str] | None, float: float | None, bool: bool}.get(takes, str | None)
    metavar = {dict: "FIELD=VALUE", float: "NUMBER", dt.date: "DATE", object: "VALUE"}.get(takes)
    if option.name == _REPEATED:
        kind, metavar = list[str] | None, "NAME|all"
    metavar = "FILE" if option.name == "dividends" else metavar
    default = f"{option.default:g}" if isinstance(option.default, float) else option.default
    details = typer.Option(
        flag_name(option.name),
        help=option.metadata["help"] + (f" Default: {default}." if default else ""),
        metavar="|".join(choices) or metavar,
        rich_help_panel=next(name for of, name in _PANELS.items() if hasattr(of, option.name)),
    )
    return option.name, Annotated[kind, details], False if takes is bool else None


def _flags(name: str, options: type[FileOptions]) -> type:
    fields = [_flag(option) for option in dataclasses.fields(options)]
    return dataclasses.make_dataclass(name, fields, bases=(_Flags,), frozen=True)


if TYPE_CHECKING:
    PriceFlags = _Flags
    QuoteFlags = _Flags
else:
    PriceFlags = _flags("PriceFlags", FileOptions)
    QuoteFlags = _flags("QuoteFlags", PrepareOptions)

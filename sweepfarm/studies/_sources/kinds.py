"""The kinds of entry in a job's [data] table."""

from __future__ import annotations

import functools
import glob
import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, SweepfarmWarning, unknown_name
from sweepfarm.studies._sources.printed_quotes import printed_quotes
from sweepfarm.studies._sources.simulated_prices import simulated_prices
from sweepfarm.studies._sources.thin_market import simulated_market, variables

if TYPE_CHECKING:
    from sweepfarm.farm._internal import Source, Table

Entry = Mapping[str, Any]


def _located(given: Any, folder: Path) -> Any:
    """Paths are relative to the job file; one that is not there may be where the user stands."""
    if isinstance(given, list | tuple):
        return [_located(each, folder) for each in given]
    if not isinstance(given, str | os.PathLike):
        return given
    text = os.path.expanduser(given)
    for spelling in (text, text.replace("\\", "/")):  # A job saved on Windows has backslashes.
        pattern = os.path.join(glob.escape(str(folder)), spelling)
        if spelling and (folder / spelling).exists():
            return str(folder / spelling)
        if spelling and glob.glob(pattern, recursive=True):
            return pattern
    return text


def _options(entry: Entry, kind: str, folder: Path) -> dict[str, Any]:
    """A file given beside a simulation replaces it, so that one `--set` brings the user's data."""
    content = kind.removeprefix("simulated_")
    kinds = (kind, f"simulated_{content}", f"simulated_market_{content}")
    options = {key: value for key, value in entry.items() if key not in kinds}
    return options | {
        key: _located(options[key], folder)
        for key in ("spot", "rate", "dividend")
        if key in options
    }


def _table(read: Callable[[], Any]) -> Table:
    from sweepfarm.farm._internal import Table

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SweepfarmWarning)  # They are shown among the notes.
        data = read()
    report = dict(data.attrs.get("report", {}))
    raised = [str(one.message) for one in caught if issubclass(one.category, SweepfarmWarning)]
    report["warnings"] = list(dict.fromkeys([*report.get("warnings", ()), *raised]))
    if data.empty:
        raise InputError(" ".join(report["warnings"]) or "the data has no rows.")
    notes = []
    if dropped := report.get("dropped"):
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in dropped.items())
        notes.append(
            f"kept {len(data):,} of {len(data) + sum(dropped.values()):,} rows. Dropped: {reasons}."
        )
    return Table(data, [*notes, *report.get("notes", ()), *report.get("warnings", ())], report)


def _arguments(given: Any, function: Callable[..., Any], key: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"`{key}` must be a table, such as {{ seed = 1 }}.")
    valid = inspect.signature(function).parameters
    for name in given.keys() - valid.keys():
        raise unknown_name(f"key in `{key}`:", name, valid)
    return dict(given)


def _quotes(entry: Entry, folder: Path) -> Callable[[], Table]:
    from sweepfarm.market import prepare_quotes
    from sweepfarm.market._internal import PrepareOptions, check_names

    options = _options(entry, "quotes", folder)
    PrepareOptions(**check_names(PrepareOptions, options))
    return lambda: _table(lambda: prepare_quotes(_located(entry["quotes"], folder), **options))


def _prices(entry: Entry, folder: Path) -> Callable[[], Table]:
    from sweepfarm.market import read_prices
    from sweepfarm.market._internal import FileOptions, check_names

    options = _options(entry, "prices", folder)
    FileOptions(**check_names(FileOptions, options))
    return lambda: _table(lambda: read_prices(_located(entry["prices"], folder), **options))


def _simulated_quotes(entry: Entry, folder: Path) -> Callable[[], Table]:
    from sweepfarm.market import prepare_quotes, simulate_quotes
    from sweepfarm.market._internal import PrepareOptions, check_names

    given = _arguments(entry["simulated_quotes"], simulate_quotes, "simulated_quotes")
    options = _options(entry, "simulated_quotes", folder)
    PrepareOptions(**check_names(PrepareOptions, options))
    return lambda: _table(lambda: prepare_quotes(simulate_quotes(**given), **options))


# Files come first: an entry with both a file and a simulation is read from the file.
SOURCES: dict[str, Source] = {
    "quotes": _quotes,
    "prices": _prices,
    "simulated_quotes": _simulated_quotes,
    "simulated_prices": simulated_prices,
    "printed_quotes": printed_quotes,
    "simulated_market_quotes": functools.partial(simulated_market, "quotes"),
    "simulated_market_prices": functools.partial(simulated_market, "prices"),
    "variables": variables,
}

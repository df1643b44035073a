"""The kinds of entry in a job's [data] table."""

from __future__ import annotations

import glob
import inspect
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweepfarm import estimators, market
from sweepfarm._core import InputError, unknown_name
from sweepfarm.estimators import _internal as history
from sweepfarm.farm import _internal as farm
from sweepfarm.market import _internal as readers
from sweepfarm.studies._sources.notes import UNDERLYING, keyed, with_notes
from sweepfarm.studies._sources.printed_quotes import PAPERS, printed_calls

if TYPE_CHECKING:
    import pandas as pd

Entry = Mapping[str, object]
Load = Callable[[], "farm.Data"]

_SIDE_FILES = ("spot", "rate", "dividend", "dividends")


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


def _options(entry: Entry, content: str, folder: Path) -> dict[str, object]:
    """A file given beside a simulation replaces it, so that one `--set` brings the user's data."""
    kinds = (content, f"simulated_{content}", f"simulated_market_{content}")
    options = {
        key: _located(value, folder) if key in _SIDE_FILES else value
        for key, value in entry.items()
        if key not in kinds
    }
    (readers.PrepareOptions if content == "quotes" else readers.FileOptions).of(options)
    return options


def _one_or_many(entry: Entry) -> tuple[Entry, bool, list[str] | None]:
    """The entry without a choice of several underlyings; whether it has one; and those it names."""
    if not readers.is_universe(chosen := entry.get(UNDERLYING)):
        return entry, False, None
    return {**entry, UNDERLYING: None}, True, readers.wanted_names(chosen)


def _arguments(entry: Entry, kind: str, simulate: Callable[..., object]) -> dict[str, Any]:
    """A simulation's keys are the arguments of its function."""
    if not isinstance(given := entry[kind], Mapping):
        raise InputError(f"`{kind}` must be a table, such as {{ seed = 1 }}.")
    valid = inspect.signature(simulate).parameters
    for name in given.keys() - valid.keys():
        raise unknown_name(f"key in `{kind}`:", name, valid)
    return dict(given)


def _refuse_options(entry: Entry, kind: str, file_key: str | None = None) -> None:
    """`file_key` is the one key that may stand beside a simulation, and then replaces it."""
    others = sorted(entry.keys() - {kind})
    if others and file_key:
        raise unknown_name(f"key beside `{kind}`:", others[0], [file_key])
    if others:
        raise InputError(f"`{kind}` takes no options; remove {', '.join(others)}.")


def _quotes(entry: Entry, folder: Path) -> Load:
    entry, is_many, names = _one_or_many(entry)
    paths, options = _located(entry["quotes"], folder), _options(entry, "quotes", folder)
    checked = readers.PrepareOptions.of(options)

    def at_once() -> farm.Data:
        if is_many:
            return keyed(lambda: readers.universe_quotes(paths, names, checked))
        return with_notes(lambda: market.prepare_quotes(paths, **options))

    if not readers.are_files(paths):
        return at_once
    from sweepfarm.studies._sources.on_workers import QuoteFiles

    return QuoteFiles(paths, checked, is_many, names, at_once)


def _prices(entry: Entry, folder: Path) -> Load:
    """`start` and `end` cut the history before any window is laid on it."""
    entry, is_many, names = _one_or_many(entry)
    period, paths = history.parse_period(entry), _located(entry["prices"], folder)
    bars: Any = entry.get("bars", False)
    if not isinstance(bars, bool) and bars != "auto":
        raise InputError(f'bars must be true or false, or "auto", not {bars!r}.')
    reading = {key: value for key, value in entry.items() if key not in ("start", "end", "bars")}
    options = _options(reading, "prices", folder)

    def cut(prices: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
        prices = history.within(prices, period)
        return prices.reset_index() if prices.ndim == 2 else prices

    checked = readers.FileOptions.of(options)

    def at_once() -> farm.Data:
        if is_many:
            return keyed(
                lambda: readers.universe_prices(paths, names, checked, bars=bars, then=cut)
            )
        return with_notes(lambda: cut(market.read_prices(paths, bars=bars, **options)))

    if not readers.are_files(paths):
        return at_once
    from sweepfarm.studies._sources.on_workers import HistoryFiles, PriceFiles

    if not is_many:
        return HistoryFiles(paths, checked, bars, cut, at_once)
    finish = partial(readers.joined_prices, wanted=names, bars=bars, then=cut)
    return PriceFiles(paths, checked, names, finish, at_once)


def _simulated_quotes(entry: Entry, folder: Path) -> Load:
    simulate = market.simulate_quotes
    given = _arguments(entry, "simulated_quotes", simulate)
    options = _options(entry, "quotes", folder)
    return lambda: with_notes(lambda: market.prepare_quotes(simulate(**given), **options))


def _simulated_prices(entry: Entry, folder: Path) -> Load:
    given = _arguments(entry, "simulated_prices", estimators.simulate_history)
    # `bars = "auto"` waits for a file, and asks nothing of a simulation.
    others = {key: value for key, value in entry.items() if (key, value) != ("bars", "auto")}
    _refuse_options(others, "simulated_prices", "prices")
    return lambda: farm.Table(estimators.simulate_history(**given), ["these prices are simulated."])


def _simulated_market(part: str, entry: Entry, folder: Path) -> Load:
    """The "prices" or "quotes" of `simulate_market`; entries with equal keys are one market."""
    kind, notes = f"simulated_market_{part}", [f"these {part} are simulated."]
    given = _arguments(entry, kind, market.simulate_market)
    _refuse_options(entry, kind, part)
    return lambda: farm.Table(getattr(market.simulate_market(**given), part), notes)


def _printed_quotes(entry: Entry, folder: Path) -> Load:
    if (paper := str(entry["printed_quotes"])) not in PAPERS:
        raise unknown_name("paper in printed_quotes:", paper, PAPERS)
    _refuse_options(entry, "printed_quotes")
    return lambda: farm.Table(printed_calls(paper))


def _variables(entry: Entry, folder: Path) -> Load:
    paths, options = _located(entry["variables"], folder), _options(entry, "variables", folder)
    return lambda: with_notes(lambda: readers.read_variables(paths, **options))


# Files come first: an entry with both a file and a simulation is read from the file.
SOURCES: dict[str, farm.DataSource] = {
    "quotes": _quotes,
    "prices": _prices,
    "simulated_quotes": _simulated_quotes,
    "simulated_prices": _simulated_prices,
    "printed_quotes": _printed_quotes,
    "simulated_market_quotes": partial(_simulated_market, "quotes"),
    "simulated_market_prices": partial(_simulated_market, "prices"),
    "variables": _variables,
}

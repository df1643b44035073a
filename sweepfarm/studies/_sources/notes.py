"""What the user is told of data that was read, and the table that carries it."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.farm import _internal as farm
from sweepfarm.market import _internal as readers

if TYPE_CHECKING:
    import pandas as pd

UNDERLYING = "underlying"
_MOST_NOTES = 20

Words = tuple[list[str], dict[str, Any]]
"""A table's notes and details."""


@contextlib.contextmanager
def gathering(raised: list[str]) -> Iterator[None]:
    """The readers' warnings are shown among the notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SweepfarmWarning)
        yield
    raised += [str(one.message) for one in caught if issubclass(one.category, SweepfarmWarning)]


def _notes(report: Mapping[str, Any]) -> list[str]:
    notes = []
    if dropped := report.get("dropped"):
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in dropped.items())
        notes.append(f"kept {report['kept']:,} of {report['rows']:,} rows. Dropped: {reasons}.")
    return [*notes, *report.get("notes", ()), *report["warnings"]]


def words_of_one(report: Mapping[str, Any], raised: Sequence[str], *, is_empty: bool) -> Words:
    report = dict(report)
    report["warnings"] = list(dict.fromkeys([*report.get("warnings", ()), *raised]))
    if is_empty:
        raise InputError(" ".join(report["warnings"]) or "the data has no rows.")
    return _notes(report), report


def words_of_many(
    names: Collection[str],
    reasons: Mapping[str, str],
    report: Mapping[str, Any],
    raised: Sequence[str],
) -> Words:
    report = dict(report)
    unread = [f"{name} is left out: {reason}" for name, reason in reasons.items()]
    report["warnings"] = list(dict.fromkeys([*unread, *raised, *report["warnings"]]))
    shown = {
        kind: [*texts[:_MOST_NOTES], f"{more:,} more {kind} are in the store's report."]
        for kind in ("notes", "warnings")
        if (more := len(texts := report[kind]) - _MOST_NOTES) > 0
    }
    count = f"{len(names):,} of {len(names) + len(unread):,} underlyings read"
    return [f"{count}: {readers.listed(names)}.", *_notes(report | shown)], report


def with_notes(
    read: Callable[[], pd.DataFrame | pd.Series], more: Sequence[str] = ()
) -> farm.Table:
    with gathering(raised := list[str]()):
        data = read()
    notes, report = words_of_one(data.attrs.get("report", {}), raised, is_empty=data.empty)
    return farm.Table(data, [*notes, *more], report)


def keyed(read: Callable[[], readers.Universe], more: Sequence[str] = ()) -> farm.KeyedTable:
    with gathering(raised := list[str]()):
        universe = read()
    notes, report = words_of_many(universe.data, universe.unread, universe.report, raised)
    parts = {name: farm.Table(data) for name, data in universe.data.items()}
    return farm.KeyedTable.of(UNDERLYING, parts, [*notes, *more], report, universe.unread)

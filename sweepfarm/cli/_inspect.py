"""`sweepfarm inspect`."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Annotated

import typer

from sweepfarm.cli._app import command
from sweepfarm.cli._data_options import QuoteFlags
from sweepfarm.cli._output import printable
from sweepfarm.market import _internal as market

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first", None: "unambiguous"}
_OUTCOMES = ("agreed", "followed", "doubted", "refused")


@command
def inspect(
    files: Annotated[
        list[str], typer.Argument(help="Files, folders or globs.", show_default=False)
    ],
    reading: QuoteFlags,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object per file.")] = False,
) -> None:
    """Show how data files are understood: columns, dates, rows kept and dropped, and checks."""
    refused = False
    for found in market.inspect_files(files, **reading.entry()):
        if as_json:
            print(json.dumps(found.as_data()))
        elif found.account.columns:
            lines = [f"  {label:<11} {text}" for label, text in _described(found)]
            print(printable("\n".join([found.account.file, *lines, ""])), flush=True)
        if found.error:
            refused = True
            print(printable(f"sweepfarm: {found.error}"), file=sys.stderr)
    if refused:
        raise typer.Exit(2)


def _described(found: "market.Inspection") -> Iterator[tuple[str, str]]:
    account, screen = found.account, dict(found.screen or {})
    yield "holds", f"{found.holds}{f' of {account.underlying}' if account.underlying else ''}"
    yield "format", account.format + (f", decimal {account.decimal}" if account.decimal else "")
    yield "layout", account.layout
    columns = [f"{name:<13} <- {' '.join(of.split())}" for name, of in account.columns.items()]
    yield from _labelled("columns", columns)
    if not account.rows:
        yield from _labelled("checks", list(_checks(found)))
        return
    yield "date order", _ORDERS[account.date_order]
    if account.kept:
        days = f" (days: {len(screen['days']):,})" if screen else ""
        yield "span", f"{account.first} to {account.last}{days}"
    yield "rows", f"{account.rows:,} read, {account.kept:,} kept"
    yield from _labelled("dropped", _counts(account.dropped))
    if screen:
        yield "screen", f"{screen['kept']:,} of {screen['rows']:,} quotes pass"
        yield from _labelled("dropped", _counts(screen["dropped"]))
        for name in ("rate", "forward"):
            sources = market.total(day[f"{name}_source"] for day in screen["days"].values())
            if sources:
                yield f"{name}s", ", ".join(f"{n:,} {source}" for source, n in sources.items())
        styles = Counter(day["exercise"] for day in screen["days"].values() if day["exercise"])
        many = len(styles) > 1
        lines = [text + f" (days: {count:,})" * many for text, count in styles.most_common()]
        yield from _labelled("exercise", lines)
    yield from _labelled("checks", list(_checks(found)))
    told = {check["evidence"] for check in account.checks if check["outcome"] == "followed"}
    for code, dates in screen.get("doubts", {}).items():
        told.add(message := screen["days"][dates[0]]["doubts"][code])
        yield "doubt", f"{code} on {market.listed(dates, 3)}: {message}"
    for label, own in (("note", account.notes), ("warning", account.warnings)):
        texts = [*own, *screen.get(f"{label}s", ())]
        yield from ((label, text) for text in texts if not text.endswith(tuple(told)))


def _checks(found: "market.Inspection") -> Iterator[str]:
    """The file's checks and its days'. A doubt's evidence is told with the doubt."""
    days = len(found.screen["days"]) if found.screen else 0
    checks = [*((check, []) for check in found.account.checks), *found.day_checks()]
    for check, dates in sorted(checks, key=lambda each: _OUTCOMES.index(each[0]["outcome"])):
        line = f"{check['outcome']:<9}{check['fact']}: {check['compared']}"
        if dates and days > 1:
            line += f", on {dates[0]}" if len(dates) == 1 else f", on {len(dates):,} days"
        explained = check["evidence"] and check["outcome"] in ("agreed", "followed")
        yield f"{line} ({check['evidence']})" if explained else line


def _counts(counts: dict[str, int]) -> list[str]:
    width = len(f"{max(counts.values(), default=0):,}")
    return [f"{count:>{width},} {reason}" for reason, count in counts.items()]


def _labelled(label: str, lines: list[str]) -> Iterator[tuple[str, str]]:
    return ((label if index == 0 else "", line) for index, line in enumerate(lines))

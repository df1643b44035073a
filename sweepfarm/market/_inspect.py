"""What the readers make of a file, including how far they got with one that they refuse."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.market._checks import Check, check_key
from sweepfarm.market._options import FileOptions, PrepareOptions
from sweepfarm.market._prepare.day import prepare_day
from sweepfarm.market._prepare.days import by_day, screen_summary
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.curves import GivenTerms, read_curves
from sweepfarm.market._read.each_file import read_in_parts, read_whole
from sweepfarm.market._read.files import Source, find_sources
from sweepfarm.market._read.prices import flag_splits, holds_curve, read_history
from sweepfarm.market._read.quotes import looks_like_quotes, read_table
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import FileAccount, Report

QUOTES, PRICES, CURVE = "option quotes", "price history", "yield curve"


@dataclass
class Inspection:
    account: FileAccount
    holds: str | None = None
    screen: Report | None = None
    """For quotes, what preparing this file alone gives."""
    error: str | None = None

    def day_checks(self) -> list[tuple[Check, list[str]]]:
        """Each check made in preparing a day, with the days on which it came out so."""
        found: dict[object, tuple[Check, list[str]]] = {}
        for date, day in (self.screen["days"] if self.screen else {}).items():
            for check in day["checks"]:
                found.setdefault(check_key(check), (check, []))[1].append(date)
        return list(found.values())

    def as_data(self) -> dict[str, object]:
        return dict(vars(self.account), holds=self.holds, screen=self.screen, error=self.error)


def inspect_files(paths: list[str], **options: object) -> Iterator[Inspection]:
    settings = PrepareOptions.of(options)
    given = GivenTerms(settings)
    for path in paths:
        try:
            for source in find_sources(path, settings.max_megabytes):
                yield _inspect(source, settings, given)
        except InputError as error:
            yield Inspection(FileAccount(path), error=str(error))


def _inspect(file: Source | pd.DataFrame, options: PrepareOptions, given: GivenTerms) -> Inspection:
    """A file holds quotes if `calibrate` would read it, or if it was plainly meant to."""
    found, table = Inspection(FileAccount(file.name if isinstance(file, Source) else "")), None
    try:
        table = open_table(file, options)
        found.account, found.holds = table.account, QUOTES
        parts = map(given.apply, read_in_parts(file, table, options, read_table))
        days = {date: prepare_day(day, options)[1] for date, day in by_day(parts)}
        found.screen = screen_summary(days)
        found.account.notes += given.notes
    except InputError as error:
        found.error = str(error)
        if table is not None and not found.account.kept and not _meant_as_quotes(table, options):
            shared = {option.name: vars(options)[option.name] for option in fields(FileOptions)}
            return _inspect_history(file, FileOptions(**shared), found.account.file)
    return found


def _meant_as_quotes(table: Table, options: PrepareOptions) -> bool:
    try:
        return looks_like_quotes(table, options)
    except InputError:  # The columns named are not those of quotes.
        return False


def _inspect_history(file: Source | pd.DataFrame, options: FileOptions, name: str) -> Inspection:
    found = Inspection(FileAccount(name))
    try:
        table = open_table(file, options)
        is_curve = holds_curve(table) and "price" not in (options.columns or {})
        found.account, found.holds = table.account, CURVE if is_curve else PRICES
        if is_curve:
            list(read_whole(table, options, read_curves))
        else:
            for stamps, prices in read_whole(table, options, read_history):
                flag_splits(stamps, prices, found.account)
    except InputError as error:
        found.error = str(error)
    return found

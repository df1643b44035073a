"""What the readers make of a file, including how far they got with one that they refuse."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.market._options import PrepareOptions
from sweepfarm.market._prepare.day import prepare_day
from sweepfarm.market._prepare.days import by_day, screen_summary
from sweepfarm.market._read.chain import read_chain
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.curves import GivenTerms, read_curves
from sweepfarm.market._read.each_file import read_in_parts
from sweepfarm.market._read.files import Source, find_sources
from sweepfarm.market._read.prices import flag_splits, holds_curve, read_history
from sweepfarm.market._read.sides import holds_options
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
    found = Inspection(FileAccount(file.name if isinstance(file, Source) else ""))
    try:
        table = open_table(file, options)
        found.account, found.holds = table.account, _holds(table, options)
        if found.holds == QUOTES:
            parts = map(given.apply, read_in_parts(file, table, options, read_chain))
            days = {date: prepare_day(day, options)[1] for date, day in by_day(parts)}
            found.screen = screen_summary(days)
        elif found.holds == CURVE:
            read_curves(table, options)
        else:
            flag_splits(*read_history(table, options), table.account)
    except InputError as error:
        found.error = str(error)
    return found


def _holds(table: Table, options: PrepareOptions) -> str:
    mapped = set(options.columns or ())
    if holds_options(table) or mapped & {"strike", "contract", "expiry", "kind"}:
        return QUOTES
    return CURVE if holds_curve(table) and "price" not in mapped else PRICES

"""Takes a reader through many files, and through long ones part by part."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.market._options import FileOptions, choose_among, setting
from sweepfarm.market._read.blocks.text import TOO_LONG
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.fields import NothingWanted
from sweepfarm.market._read.files import Paths, Source, find_sources, split_lines
from sweepfarm.market._read.table import Restacked, Table
from sweepfarm.market._report import FileAccount

ReadOptions = TypeVar("ReadOptions", bound=FileOptions)
Result = TypeVar("Result")


def read_each(
    paths: Paths,
    options: ReadOptions,
    read: Callable[[Table, ReadOptions], Result],
    accounts: list[FileAccount],
    *,
    in_parts: bool = False,
) -> Iterator[Result]:
    """Read the files one at a time, adding their accounts. All must be of one underlying."""
    unwanted: NothingWanted | None = None
    named: FileAccount | None = None
    found = False
    for source in find_sources(paths, options.max_megabytes):
        table = open_table(source, options)
        accounts.append(account := table.account)
        try:
            if in_parts:
                yield from read_in_parts(source, table, options, read)
            else:
                yield from read_whole(table, options, read)
        except NothingWanted as error:
            unwanted = error
            continue
        found = True
        if named is not None and account.underlying not in (None, named.underlying):
            raise InputError(
                f"the files have several underlyings: {named.underlying} in {named.file} and "
                f"{account.underlying} in {account.file}. {choose_among(named.underlying)}"
            )
        named = named or (account if account.underlying else None)
    if unwanted is not None and not found:
        raise unwanted


def read_in_parts(
    source: "Source | pd.DataFrame",
    table: Table,
    options: ReadOptions,
    read: Callable[[Table, ReadOptions], Result],
) -> Iterator[Result]:
    """Read one file with bounded memory. What its first part settles holds for the rest."""
    if not (isinstance(source, Source) and _can_be_split(source, table)):
        yield from read_whole(table, options, read)
        return
    parts = split_lines(source, table.first_line - 1)
    pieces = (_open_part(part, options) for part in parts)
    yield from _read_pieces(table.account, pieces, options, read)


def _open_part(part: Source, options: FileOptions) -> tuple[Table, bool]:
    table = open_table(part, options)
    if table.places and part.is_part:
        raise table.account.error(TOO_LONG)
    return table, not part.is_part


def read_whole(
    table: Table, options: ReadOptions, read: Callable[[Table, ReadOptions], Result]
) -> Iterator[Result]:
    """Read every table of a file, some of which may show only when its cells are loaded."""
    account = table.account
    if not table.parts:
        try:
            result = read(table, options)
        except Restacked as found:
            table = found.table
            vars(account).update(vars(table.account))
            table.account = account
            yield from read_whole(table, options, read)
        else:
            yield result
        return
    account.rows = sum(account.dropped.values())
    yield from _read_pieces(account, [(part, True) for part in table.parts], options, read)


def _read_pieces(
    whole: FileAccount,
    pieces: Iterable[tuple[Table, bool]],
    options: ReadOptions,
    read: Callable[[Table, ReadOptions], Result],
) -> Iterator[Result]:
    """Each piece comes with whether it is a table in its own right, or a stretch of a long one."""
    unwanted = None
    for piece, entire in pieces:
        options = replace(options, date_order=options.date_order or whole.date_order)
        try:
            results = list(read_whole(piece, options, read)) if entire else [read(piece, options)]
        except NothingWanted as error:
            unwanted = error
        else:
            check_alike(whole, piece.account, units=not entire)
            yield from results
        finally:
            whole.absorb(piece.account)
    if unwanted is not None and not whole.kept:
        raise unwanted


def _can_be_split(source: Source, table: Table) -> bool:
    if not table.separator or table.places or not source.may_be_long():
        return False
    # Lines are cut at the byte for a line feed, which UTF-16 and old Mac files do not end on.
    start = source.read(4096)
    return b"\0" not in start and b"\n" in start


def check_alike(whole: FileAccount, part: FileAccount, *, units: bool) -> None:
    if not whole.kept:
        return
    if part.underlying != whole.underlying and (units or (part.underlying and whole.underlying)):
        raise whole.error(
            f"has several underlyings ({whole.underlying}, {part.underlying} and perhaps more). "
            f"{choose_among(whole.underlying)}"
        )
    for name in whole.units.keys() & part.units.keys() if units else ():
        if whole.units[name] != part.units[name]:
            raise whole.error(
                f"the unit of {name} looks like {whole.units[name]} in one part and "
                f"{part.units[name]} in another. Give {setting(f'units.{name}', part.units[name])} "
                f"or {whole.units[name]!r}."
            )

"""Takes a reader through files of many underlyings, parsing each file once."""

import contextlib
import copy
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np
import pandas as pd

from sweepfarm._core import Indices, InputError
from sweepfarm.market._options import FileOptions
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.each_file import (
    ReadOptions,
    Result,
    check_alike,
    files_named,
    name_of_file,
    numbered_tickers,
    read_in_parts,
    read_whole,
)
from sweepfarm.market._read.fields import SeveralUnderlyings
from sweepfarm.market._read.files import Found, Paths, Source, find_sources, source_of, tables_of
from sweepfarm.market._read.history.columns import possible_tickers
from sweepfarm.market._read.table import Column, Table
from sweepfarm.market._report import FileAccount, rows_were, total

Load = Callable[[Sequence[int]], list[Column]]


@dataclass
class Rows(Generic[Result]):
    """What the files hold of one underlying, with an account for each of those files."""

    results: list[Result] = field(default_factory=list)
    accounts: list[FileAccount] = field(default_factory=list)


@dataclass
class Split(Generic[Result]):
    """`unread` has the first error of each underlying, or else of each file, that had one.

    `shared` has the accounts of files with several underlyings, apart from those underlyings' rows.
    """

    rows: dict[str, Rows[Result]] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    shared: list[FileAccount] = field(default_factory=list)
    named_after_files: set[str] = field(default_factory=set)


def split_files(
    paths: Paths,
    options: FileOptions,
    read: Callable[[Table, str | None, str | None], Result],
    wanted: Collection[str] | None,
    *,
    in_parts: bool = False,
) -> Split[Result]:
    """Read those `wanted`, or all. `read` takes a table, an underlying and an order of dates.

    Quotes are read `in_parts`, and never have a column for each underlying.
    """
    split, files = Split[Result](), files_named(paths)
    known = numbered_tickers(files) if wanted is None else wanted
    pieces = piece_reader(read, wanted, None if in_parts else are_named_alike(files, known))

    def fail(file: str, error: InputError) -> None:
        split.unread.setdefault(name_of_file(file, known), str(error))

    for source in _sources(paths, options.max_megabytes, fail):
        add_source(split, source, options, pieces, wanted, known, in_parts=in_parts)
    return split


def are_named_alike(files: Iterable[Found], known: Collection[str]) -> bool:
    """Unless the files' names tell underlyings apart, their headers must."""
    return len({name_of_file(str(file), known) for file in files}) < 2


def with_choices(
    read: Callable[[Table, ReadOptions], Result], options: ReadOptions
) -> Callable[[Table, str | None, str | None], Result]:
    """A reader that takes a table, an underlying and an order of dates."""
    return lambda table, name, order: read(
        table, replace(options, underlying=name, date_order=order)
    )


def piece_reader(
    read: Callable[[Table, str | None, str | None], Result],
    wanted: Collection[str] | None,
    are_alike: bool | None,
) -> Callable[[Table, FileOptions], list["Piece[Result]"]]:
    """`are_alike` is None where no table can have a column for each underlying."""

    def read_table(table: Table, own: FileOptions) -> list[Piece[Result]]:
        columns = {} if are_alike is None or own.columns else possible_tickers(table)
        is_wide = are_alike if wanted is None else not columns.keys().isdisjoint(wanted)
        return list(_pieces(table, own.date_order, read, wanted, list(columns) if is_wide else []))

    return read_table


def add_source(
    split: Split[Result],
    source: "Source | pd.DataFrame",
    options: FileOptions,
    read: Callable[[Table, FileOptions], list["Piece[Result]"]],
    wanted: Collection[str] | None,
    known: Collection[str],
    *,
    in_parts: bool,
) -> None:
    name = name_of_file(source.name if isinstance(source, Source) else "the DataFrame", known)
    try:
        table = open_table(source, options)
        tables = (
            read_in_parts(source, table, options, read)
            if in_parts
            else read_whole(table, options, read)
        )
        pieces = [piece for each in tables for piece in each]
        add_file(split, table.account, bool(table.parts), pieces, wanted, name)
    except InputError as error:
        split.unread.setdefault(name, str(error))


def _sources(
    paths: Paths, limit: float, fail: Callable[[str, InputError], None]
) -> Iterator["Source | pd.DataFrame"]:
    """As `find_sources`, but a file that cannot be unpacked does not end the others."""
    if not (files := files_named(paths)):
        yield from find_sources(paths, limit)
    for file in files:
        try:
            yield from tables_of(source_of(file, limit))
        except InputError as error:
            fail(str(file), error)


@dataclass
class Piece(Generic[Result]):
    """One underlying's part of a table: a result, or else an error."""

    account: FileAccount
    results: list[Result]
    error: str | None = None
    is_whole: bool = False
    """Whether the table has no other underlying."""


def add_file(
    split: Split[Result],
    whole: FileAccount,
    has_parts: bool,
    pieces: list[Piece[Result]],
    wanted: Collection[str] | None,
    file_name: str,
) -> None:
    accounts: dict[str, FileAccount] = {}
    names = {name for piece in pieces if (name := piece.account.underlying)}
    units = {tuple(sorted(piece.account.units.items())) for piece in pieces}
    if len(names) < 2 and len(units) == 1 and all(piece.is_whole for piece in pieces):
        # Lines that could not be parsed are in the file's own account.
        whole.underlying, whole.units = next(iter(names), None), pieces[0].account.units
        pieces = [Piece(whole, [result for piece in pieces for result in piece.results])]
    else:
        for piece in (piece for piece in pieces if piece.is_whole):
            own = {reason: -count for reason, count in piece.account.dropped.items()}
            whole.dropped = {k: v for k, v in total([whole.dropped, own]).items() if v}
        split.shared.append(whole)
    for piece in pieces:
        if (name := piece.account.underlying) is None:
            split.named_after_files.add(name := file_name)
            piece.account.underlying = name
        if wanted is not None and name not in wanted:
            continue
        rows = split.rows.setdefault(name, Rows())
        if name not in accounts:
            rows.accounts.append(accounts.setdefault(name, FileAccount(whole.file, whole.format)))
        try:
            check_alike(accounts[name], piece.account, units=not has_parts)
        except InputError as error:
            piece.error = piece.error or str(error)
        if piece.error:
            split.unread.setdefault(name, piece.error)
        accounts[name].absorb(piece.account)
        rows.results += piece.results


def _pieces(
    table: Table,
    date_order: str | None,
    read: Callable[[Table, str | None, str | None], Result],
    wanted: Collection[str] | None,
    in_header: Sequence[str],
) -> Iterator[Piece[Result]]:
    table.load = _remembering(table.load)
    try:
        if in_header:
            raise SeveralUnderlyings.of(table, in_header)
        result = read(table, None, date_order)
    except SeveralUnderlyings as error:
        several = error
    else:
        yield Piece(copy.deepcopy(table.account), [result], is_whole=True)
        # The next stretch of a long file may have another underlying, in other units.
        table.account.underlying, table.account.units = None, {}
        return
    rows: dict[str, Indices] = {}
    if several.by_row is None:
        table.load(range(len(table.headers)))
    elif several.table is table:
        names = several.by_row.to_pandas()
        rows = names.groupby(names).indices
        _count_strays(table, several.dropped, rows.pop("", np.zeros(0, np.intp)))
        if date_order is None:  # One underlying's few dates may not show it.
            trial = _part(table, None)
            with contextlib.suppress(InputError):
                read(trial, max(rows, key=lambda name: len(rows[name])), None)
            table.account.date_order = date_order = trial.account.date_order
    for name in (name for name in several.present if wanted is None or name in wanted):
        part = _part(table, rows.get(name))
        try:
            piece = Piece(part.account, [read(part, name, date_order)])
        except InputError as error:
            piece = Piece(part.account, [], str(error))
        part.account.underlying = name
        part.account.rows -= part.account.dropped.pop("another underlying", 0)
        yield piece


def _count_strays(table: Table, dropped: dict[str, int], nameless: Indices) -> None:
    account = table.account
    account.dropped = total([account.dropped, dropped])
    if count := len(nameless):
        account.dropped["no underlying"] = count
        place = table.place(int(nameless[0]))
        account.warnings.append(f"{rows_were(count)} dropped: {place} has no underlying.")


def _remembering(load: Load) -> Load:
    columns: dict[int, Column] = {}

    def remembered(wanted: Sequence[int]) -> list[Column]:
        if new := sorted(set(wanted) - columns.keys()):
            columns.update(zip(new, load(new), strict=True))
        return [columns[index] for index in wanted]

    return remembered


def _part(table: Table, rows: Indices | None) -> Table:
    """Some rows of a table, or all, with an account of their own."""
    account = FileAccount(table.account.file, table.account.format)
    part = replace(table, account=account, titles=list(table.titles))
    if rows is not None:
        part.load = lambda wanted: [column.take(rows) for column in table.load(wanted)]
        part.rows = rows
    return part

"""Takes a reader through many files, and through long ones part by part."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import TypeVar
from urllib.parse import unquote

import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.market._options import FileOptions, choose_among, setting
from sweepfarm.market._read.blocks.columnar import row_group_spans
from sweepfarm.market._read.blocks.text import TOO_LONG
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.fields import NothingWanted, underlying_name
from sweepfarm.market._read.files import (
    Found,
    Paths,
    Source,
    Span,
    find_files,
    find_sources,
    line_spans,
    part_of,
    split_lines,
)
from sweepfarm.market._read.table import Restacked, Table
from sweepfarm.market._report import FileAccount, total

ReadOptions = TypeVar("ReadOptions", bound=FileOptions)
Result = TypeVar("Result")

_ENDINGS = re.compile(
    r"(?i)(\.(csv|tsv|txt|dat|json\w?|parquet|pq|feather|arrow|xls\w?|ods|gz|bz2|xz|zst|zip))+$"
)
_DATES = re.compile(r"(?:^|[-_ .])(?:19|20)\d\d(?:[-_]?[01]\d(?:[-_]?[0-3]\d)?)?(?=$|[-_ ])")
_GENERIC = re.compile(r"(?i)prices|closes|history|daily|quotes|options|chains?|part[-_]\d+")
_PARTITION = re.compile(r"(?i)(?:ticker|symbol|underlying)=(.+)")


def files_named(paths: Paths) -> list[Found]:
    """Each once; or none, if there is a DataFrame among them."""
    items = list(paths) if isinstance(paths, list | tuple) else [paths]
    named = [each for each in items if isinstance(each, str | PurePath)]
    found = {file.resolve(): file for item in named for file in find_files(item)}
    return list(found.values()) if len(named) == len(items) else []


def name_of_file(file: str, wanted: Collection[str] | None) -> str:
    """AAPL for aapl.csv, AAPL_2020-01-02.csv.gz, AAPL/2020.csv, AAPL/prices.csv and
    ticker=AAPL/0.parquet; if wanted, for AAPL_1d.csv."""
    path = PurePath(file.replace("\\", "/"))
    stem = _ENDINGS.sub("", path.name)
    if partitions := [found[1] for part in path.parts if (found := _PARTITION.fullmatch(part))]:
        return underlying_name(unquote(partitions[-1]))
    own = stem if stem in (wanted or ()) else _DATES.sub("", stem).strip("-_ ")
    name = underlying_name(own if own and not _GENERIC.fullmatch(own) else path.parent.name or stem)
    words = [
        word for word in map(underlying_name, re.split("[_ ]", name)) if word in (wanted or ())
    ]
    return words[0] if len(words) == 1 and name not in (wanted or ()) else name


def numbered_tickers(files: Iterable[Found]) -> set[str]:
    """Beside 1101.csv and 2330.csv, 2002.csv is named after a ticker and not a year."""
    stems = {_ENDINGS.sub("", file.name) for file in files}
    numbers = {stem for stem in stems if stem.isdigit() and len(stem) in (4, 6)}
    return set() if all(map(_DATES.fullmatch, numbers)) else numbers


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
    wanted = [underlying_name(options.underlying)] if options.underlying else []
    namesakes = namesakes_among(map(str, files_named(paths) if wanted else ()), options.underlying)
    for source in find_sources(paths, options.max_megabytes):
        table = open_table(source, options)
        accounts.append(account := table.account)
        try:
            results: Iterable[Result] = (
                read_in_parts(source, table, options, read)
                if in_parts
                else read_whole(table, options, read)
            )
            if namesakes and not account.file.startswith(namesakes):
                results = if_named(results, account, wanted[0])
            yield from results
        except NothingWanted as error:
            unwanted = error
            continue
        found = True
        named = check_same_underlying(named, account)
    if unwanted is not None and not found:
        raise unwanted


def namesakes_among(files: Iterable[str], underlying: str | None) -> tuple[str, ...]:
    """The files that are named after the underlying, if one is chosen."""
    wanted = [underlying_name(underlying)] if underlying else []
    return tuple(file for file in files if wanted and name_of_file(file, wanted) in wanted)


def check_same_underlying(named: FileAccount | None, account: FileAccount) -> FileAccount | None:
    """`named` is the first file so far that names an underlying; so is the result."""
    if named is not None and account.underlying not in (None, named.underlying):
        raise InputError(
            f"the files have several underlyings: {named.underlying} in {named.file} and "
            f"{account.underlying} in {account.file}. {choose_among(named.underlying)}"
        )
    return named or (account if account.underlying else None)


def if_named(results: Iterable[Result], account: FileAccount, wanted: str) -> list[Result]:
    """Beside a file that is named after the underlying, another counts only if its rows name it."""
    results = list(results)
    if account.underlying is None:
        account.dropped = total([account.dropped, {"another underlying": account.kept}])
        account.kept = 0
        account.warnings.append(
            f"left out, since another file is named after {wanted} and nothing here names it. "
            "To read them as one, choose no underlying."
        )
        raise NothingWanted(f"{account.file}: does not name the underlying {wanted}.")
    return results


def read_in_parts(
    source: "Source | pd.DataFrame",
    table: Table,
    options: ReadOptions,
    read: Callable[[Table, ReadOptions], Result],
) -> Iterator[Result]:
    """Read one file with bounded memory. What its first part settles holds for the rest."""
    parts: Iterable[Source]
    if isinstance(source, Source) and _can_be_split(source, table):
        parts = split_lines(source, table.first_line - 1)
    elif isinstance(source, Source) and len(spans := spans_of(source, table)) > 1:
        parts = (part_of(source, span) for span in spans)
    else:
        yield from read_whole(table, options, read)
        return
    pieces = (open_part(part, options) for part in parts)
    yield from read_pieces(table.account, pieces, options, read)


def spans_of(source: Source, table: Table) -> list[Span]:
    """Where the parts that `read_in_parts` takes lie in a file that is not packed."""
    if table.account.format == "Parquet":
        return row_group_spans(source)
    return line_spans(source, table.first_line - 1) if _can_be_split(source, table) else []


def open_part(part: Source, options: FileOptions) -> tuple[Table, bool]:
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
    yield from read_pieces(account, [(part, True) for part in table.parts], options, read)


def read_pieces(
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

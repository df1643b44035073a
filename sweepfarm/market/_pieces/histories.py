"""One file's share of reading prices, with its account as plain JSON and its rows as tables."""

import functools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sweepfarm._core import Doubt, InputError
from sweepfarm.market._options import FileOptions
from sweepfarm.market._pieces.parsers import Keep, Parsed, Plain
from sweepfarm.market._read import prices
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.each_file import (
    check_same_underlying,
    if_named,
    name_of_file,
    read_whole,
)
from sweepfarm.market._read.fields import NothingWanted, underlying_name
from sweepfarm.market._read.files import Source, tables_of
from sweepfarm.market._report import FileAccount
from sweepfarm.market._universe.split import Rows, Split, add_source, piece_reader, with_choices


def _kept(
    histories: Iterable[prices.History], keep: Keep, keys: dict[int, str], key: str
) -> list[Any]:
    """Keep their rows, and return the rest of each."""
    rest = []
    for each in histories:
        columns = [each.stamps, *each.values.T]
        keys[keep(pa.table(columns, names=list(map(str, range(len(columns))))))] = key
        doubts = [[str(a), str(b), doubt.code, doubt.message] for a, b, doubt in each.doubts]
        rest.append([doubts, None if each.start is None else str(each.start)])
    return rest


def _histories(rest: Sequence[Any], tables: Sequence[pa.Table]) -> Iterator[prices.History]:
    for (doubts, start), table in zip(rest, tables, strict=True):
        stamps, *values = (each.to_numpy() for each in table.columns)
        spans = [(np.datetime64(a), np.datetime64(b), Doubt(*doubt)) for a, b, *doubt in doubts]
        began = None if start is None else np.datetime64(start)
        yield prices.History(stamps, np.column_stack(values), spans, began)


@dataclass(frozen=True)
class HistoryParser:
    """For one history. With `must_name`, a file counts only if its rows name the underlying."""

    options: FileOptions
    must_name: bool = False

    def read(self, file: Source, keep: Keep) -> Parsed:
        histories, accounts, unwanted = list[prices.History](), list[FileAccount](), None
        for source in tables_of(file):
            table = open_table(source, self.options)
            accounts.append(table.account)
            try:
                found = list(read_whole(table, self.options, prices.read_part))
                if self.must_name:
                    if_named((), table.account, underlying_name(self.options.underlying or ""))
                histories += found
            except NothingWanted as error:
                unwanted = str(error)
        keys: dict[int, str] = {}
        rest = _kept(histories, keep, keys, "")
        account = {"accounts": list(map(asdict, accounts)), "rest": rest, "unwanted": unwanted}
        return Parsed(account, [keys], [])


def one_history(
    files: Sequence[tuple[Plain, Sequence[pa.Table]]], *, bars: prices.Bars
) -> pd.Series | pd.DataFrame:
    """What `read_prices` gives, from what `HistoryParser` made of each file."""
    parts = [each for plain, tables in files for each in _histories(plain["rest"], tables)]
    if not parts:
        raise InputError(files[-1][0]["unwanted"])
    accounts = [FileAccount.of(each) for plain, _ in files for each in plain["accounts"]]
    functools.reduce(check_same_underlying, (each for each in accounts if each.kept), None)
    return prices.assembled(parts, accounts, bars=bars)


def _tickers(plain: Plain) -> set[str]:
    return {each["underlying"] for each in plain["accounts"] if each["kept"]} - {None}


def _subject(address: str) -> str:
    """SPY for spy_2020.csv, spy2020.csv and spy/2020.csv."""
    return re.sub(r"(?<=\D)(19|20)\d\d+$", "", name_of_file(address, None))


def are_one_history(
    address: str, plain: Plain, others: Iterable[tuple[str, Plain]], is_named: bool
) -> bool:
    """Whether an archived file goes with the others: by the tickers in them if both have one, and
    else if the job's paths would name it or it is named as they are."""
    own, subject, is_alike = _tickers(plain), _subject(address), is_named
    for other, account in others:
        if own and (theirs := _tickers(account)):
            return own == theirs
        if (is_alike := is_alike or _subject(other) == subject) and not own:
            break
    return is_alike


@dataclass(frozen=True)
class PriceParser:
    """For the histories of many underlyings. `are_alike` is true if no file's name tells which."""

    options: FileOptions
    wanted: Collection[str] | None
    known: Collection[str] = ()
    are_alike: bool = False

    def read(self, file: Source, keep: Keep) -> Parsed:
        split = Split[prices.History]()
        read = piece_reader(
            with_choices(prices.read_part, self.options), self.wanted, self.are_alike
        )
        for source in tables_of(file):
            add_source(split, source, self.options, read, self.wanted, self.known, in_parts=False)
        keys: dict[int, str] = {}
        rows = {
            name: {
                "accounts": list(map(asdict, own.accounts)),
                "histories": _kept(own.results, keep, keys, name),
            }
            for name, own in split.rows.items()
            if name not in split.unread
        }
        shared, named = list(map(asdict, split.shared)), sorted(split.named_after_files)
        account = {"rows": rows, "unread": split.unread, "shared": shared, "named": named}
        return Parsed(account, [keys], [])


def add_histories(
    split: Split[prices.History], account: Plain, tables: Mapping[str, Sequence[pa.Table]]
) -> None:
    """Add what `PriceParser` read of a file, for the underlyings that have `tables`."""
    for name, own in account["rows"].items():
        if name in tables:
            rows = split.rows.setdefault(name, Rows())
            rows.accounts += map(FileAccount.of, own["accounts"])
            rows.results += _histories(own["histories"], tables[name])
    split.shared += map(FileAccount.of, account["shared"])
    split.named_after_files.update(account["named"])

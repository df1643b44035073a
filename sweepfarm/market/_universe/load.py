"""The prices, or the prepared quotes, of each of many underlyings."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import pandas as pd
import pyarrow as pa

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.market._options import (
    EVERY_UNDERLYING,
    FileOptions,
    PrepareOptions,
    given_number,
    setting,
)
from sweepfarm.market._prepare.days import prepared_days
from sweepfarm.market._read import curves, prices
from sweepfarm.market._read.each_file import ReadOptions, Result
from sweepfarm.market._read.fields import underlying_name
from sweepfarm.market._read.files import Paths
from sweepfarm.market._read.quotes import as_frame, joined, read_table
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import FileAccount, Report, file_report, listed, total
from sweepfarm.market._universe.split import Rows, Split, split_files

Frame: TypeAlias = pd.DataFrame | pd.Series
Term = tuple[curves.Lookup, Report]


@dataclass(frozen=True)
class Universe:
    """By name: each underlying's data, and why others have none. `report` sums up them all."""

    data: dict[str, Frame]
    unread: dict[str, str]
    report: Report


def wanted_names(underlying: object) -> list[str] | None:
    """Those that the option lists, or None for all."""
    names = list(map(str, underlying)) if isinstance(underlying, list | tuple) else [underlying]
    if not names or (EVERY_UNDERLYING in names and len(names) > 1):
        raise InputError(
            f"give {setting('underlying', EVERY_UNDERLYING)}, or else names. A ticker that is "
            "spelt so is written ALL."
        )
    return None if EVERY_UNDERLYING in names else [underlying_name(str(each)) for each in names]


def universe_prices(
    paths: Paths,
    wanted: Collection[str] | None,
    options: FileOptions,
    *,
    bars: bool,
    then: Callable[[Frame], Frame],
) -> Universe:
    """What `read_prices` gives for each underlying, passed through `then`."""

    def history(name: str, rows: Rows[prices.History]) -> Frame:
        return then(prices.assembled(rows.results, rows.accounts, bars=bars))

    return _universe(_split(paths, options, prices.read_part, wanted), wanted, history)


def universe_quotes(
    paths: Paths, wanted: Collection[str] | None, options: PrepareOptions
) -> Universe:
    """What `prepare_quotes` gives for each underlying, with its own spots and dividends."""
    if given_number(options.spot) is not None:
        raise InputError(
            "one number cannot be the spot of several underlyings. Give a file of their prices, "
            "or leave it out."
        )
    files = {
        name: value
        for name in ("spot", "dividend")
        if (value := vars(options)[name]) is not None and given_number(value) is None
    }
    shared = curves.GivenTerms(PrepareOptions.of(vars(options) | dict.fromkeys(files)))
    split = _split(paths, options, read_table, wanted, in_parts=True)
    terms = {name: _terms(name, value, options, list(split.rows)) for name, value in files.items()}

    def prepared(name: str, rows: Rows[pa.Table]) -> Frame:
        given = shared.with_terms({k: of(name) for k, of in terms.items()}, name)
        report = Report()
        for note in given.notes:
            rows.accounts[0].note(note)
        tables = (given.apply(each) for each in rows.results)
        days = prepared_days(tables, options, lambda: file_report(rows.accounts), report)
        return as_frame(joined(list(days)), report)

    return _universe(split, wanted, prepared)


def _split(
    paths: Paths,
    options: ReadOptions,
    read: Callable[[Table, ReadOptions], Result],
    wanted: Collection[str] | None,
    *,
    in_parts: bool = False,
) -> Split[Result]:
    def read_one(table: Table, underlying: str | None, date_order: str | None) -> Result:
        return read(table, replace(options, underlying=underlying, date_order=date_order))

    split = split_files(paths, options, read_one, wanted, in_parts=in_parts)
    if split.unread and not split.rows:
        raise _nothing_read(split.unread)
    return split


def _nothing_read(unread: Mapping[str, str]) -> InputError:
    name, reason = next(iter(unread.items()))
    if len(set(unread.values())) == 1:
        return InputError(reason)
    return InputError(f"none of {listed(unread)} could be read. For {name}: {reason}")


def _terms(
    term: str, value: Paths, options: PrepareOptions, names: list[str]
) -> Callable[[str], Term]:
    """Each underlying's spots or dividend yields. Yields that name no underlying serve all."""

    def read(paths: Paths, own: FileOptions) -> Callable[[str], Term]:
        own = replace(own, underlying=None)
        if term == "spot":
            return _matched(
                term, _by_header(_split(paths, own, prices.read_part, None), "price", names), spots
            )
        split = _split(paths, own, lambda table, its: curves.read_curves(table, its, term), None)
        split = _by_header(split, term, names)
        if split.rows.keys() <= split.named_after_files - {*names} and not split.unread:
            for_all = curves.curve_lookup(term, paths, own)
            return lambda name: for_all
        return _matched(term, split, yields)

    def spots(rows: Rows[prices.History]) -> Term:
        return curves.spot_lookup(prices.assembled(rows.results, rows.accounts, bars=False))

    def yields(rows: Rows[pd.DataFrame]) -> Term:
        return curves.joined_curves(term, rows.results), file_report(rows.accounts)

    return curves.read_beside(term, value, options, read)


def _by_header(split: Split[Result], field: str, names: Collection[str]) -> Split[Result]:
    """A file's one column of values belongs to the underlying, if any, that heads it."""
    for file in split.named_after_files & split.rows.keys() - {*names}:
        first, *others = (
            underlying_name(each.columns.get(field, "")) for each in split.rows[file].accounts
        )
        if first in names and first not in split.rows and {*others} <= {first}:
            split.rows[first] = split.rows.pop(file)
    return split


def _matched(
    term: str, split: Split[Result], make: Callable[[Rows[Result]], Term]
) -> Callable[[str], Term]:
    file_report(split.shared)

    def of(name: str) -> Term:
        if name not in split.rows:
            lacking = f"the {term} is given for {listed(sorted(split.rows))}, but not for {name}."
            raise InputError(split.unread.get(name, lacking))
        return make(split.rows[name])

    return of


def _universe(
    split: Split[Result],
    wanted: Collection[str] | None,
    make: Callable[[str, Rows[Result]], Frame],
) -> Universe:
    data, unread, accounts = dict[str, Frame](), dict(split.unread), dict[str, list[FileAccount]]()
    for name in wanted or ():
        if name not in split.rows:
            unread.setdefault(name, f"the files have nothing for {name}. Check its spelling.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)  # The report has them, by underlying.
        for name in sorted(split.rows):
            rows = split.rows.pop(name)
            try:
                frame = make(name, rows)
                if frame.empty:
                    raise InputError(" ".join(frame.attrs["report"]["warnings"]) or "has no rows.")
            except InputError as error:
                unread[name] = str(error)
            else:
                data[name], accounts[name] = frame, rows.accounts
    if not data:
        raise _nothing_read(unread)
    return Universe(data, unread, _report(split, data, accounts))


def _report(
    split: Split[Result], data: Mapping[str, Frame], accounts: Mapping[str, list[FileAccount]]
) -> Report:
    """Each note and warning once, after the underlyings that share it."""
    reports = {name: frame.attrs["report"] for name, frame in data.items()}
    files: dict[str, FileAccount] = {}
    for each in (each for own in accounts.values() for each in own):
        file = files.setdefault(each.file, FileAccount(each.file, each.format))
        file.absorb(replace(each, notes=[], warnings=[], underlying=None))
    words: dict[str, list[str]] = {}
    for kind in ("notes", "warnings"):
        sharing: dict[str, list[str]] = {}
        for name, report in reports.items():
            prefix = f"{listed((each.file for each in accounts[name]), 2)}: "
            for text in report[kind]:
                sharing.setdefault(text.removeprefix(prefix), []).append(name)
        of_files = [(e.file, text) for e in split.shared for text in vars(e)[kind]]
        for path, text in [each for each in of_files if each[1] not in sharing]:
            sharing.setdefault(text, []).append(path)
        words[kind] = [f"{listed(names, 3)}: {text}" for text, names in sharing.items()]
    if named := sorted(split.named_after_files & data.keys()):
        words["notes"].append(f"{listed(named, 3)}: named after the files, which name no ticker.")
    kept = sum(report["kept"] for report in reports.values())
    dropped = total([*(r["dropped"] for r in reports.values()), *(e.dropped for e in split.shared)])
    return Report(
        files=[dict(vars(each), checks=list(each.checks)) for each in files.values()],
        rows=kept + sum(dropped.values()),
        kept=kept,
        dropped=dropped,
        **words,
    )

"""The prices, or the prepared quotes, of each of many underlyings."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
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
from sweepfarm.market._universe.split import Rows, Split, split_files, with_choices
from sweepfarm.market._universe.terms import DailyTerms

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
    bars: prices.Bars,
    then: Callable[[Frame], Frame],
) -> Universe:
    """What `read_prices` gives for each underlying, passed through `then`."""
    split = split_files(paths, options, with_choices(prices.read_part, options), wanted)
    return joined_prices(split, wanted, bars=bars, then=then)


def joined_prices(
    split: Split[prices.History],
    wanted: Collection[str] | None,
    *,
    bars: prices.Bars,
    then: Callable[[Frame], Frame],
) -> Universe:
    def history(name: str, rows: Rows[prices.History]) -> Frame:
        return then(prices.assembled(rows.results, rows.accounts, bars=bars))

    return _universe(_checked(split), wanted, history)


def check_spot_of_many(options: PrepareOptions) -> None:
    if given_number(options.spot) is not None:
        raise InputError(
            "one number cannot be the spot of several underlyings. Give a file of their prices, "
            "or leave it out."
        )


class GivenByName:
    """The terms that the user gives: those for all underlyings, and then each one's own."""

    def __init__(self, options: PrepareOptions) -> None:
        check_spot_of_many(options)
        self._options = options
        self._files = {
            name: value
            for name in ("spot", "dividend")
            if (value := vars(options)[name]) is not None and given_number(value) is None
        }
        shared = PrepareOptions.of(vars(options) | dict.fromkeys(self._files))
        self._shared = DailyTerms(shared)

    def of(self, names: list[str]) -> Callable[[str], DailyTerms]:
        terms = {k: _terms(k, value, self._options, names) for k, value in self._files.items()}
        return lambda name: self._shared.with_terms({k: of(name) for k, of in terms.items()}, name)


def universe_quotes(
    paths: Paths, wanted: Collection[str] | None, options: PrepareOptions
) -> Universe:
    """What `prepare_quotes` gives for each underlying, with its own spots and dividends."""
    given_by_name = GivenByName(options)
    split = _split(paths, options, read_table, wanted, in_parts=True)
    given_for = given_by_name.of(list(split.rows))

    def prepared(name: str, rows: Rows[pa.Table]) -> Frame:
        given, report = given_for(name), Report()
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
    read_one = with_choices(read, options)
    return _checked(split_files(paths, options, read_one, wanted, in_parts=in_parts))


def _checked(split: Split[Result]) -> Split[Result]:
    for name in split.unread:
        split.rows.pop(name, None)
    if split.unread and not split.rows:
        raise nothing_read(split.unread)
    return split


def nothing_read(unread: Mapping[str, str]) -> InputError:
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
    data, accounts = dict[str, Frame](), dict[str, list[FileAccount]]()
    unread = with_absent(split.unread, wanted, split.rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)  # The report has them, by underlying.
        for name in sorted(split.rows):
            rows = split.rows.pop(name)
            try:
                frame = make(name, rows)
                if frame.empty:
                    raise InputError(no_rows(frame.attrs["report"]))
            except InputError as error:
                unread[name] = str(error)
            else:
                data[name], accounts[name] = frame, rows.accounts
    if not data:
        raise nothing_read(unread)
    files: dict[str, FileAccount] = {}
    for each in (each for own in accounts.values() for each in own):
        file = files.setdefault(each.file, FileAccount(each.file, each.format))
        file.absorb(replace(each, notes=[], warnings=[], underlying=None))
    reports = {k: (v.attrs["report"], [each.file for each in accounts[k]]) for k, v in data.items()}
    report = summed_report(reports, files.values(), split.shared, split.named_after_files)
    return Universe(data, unread, report)


def with_absent(
    unread: Mapping[str, str], wanted: Collection[str] | None, found: Collection[str]
) -> dict[str, str]:
    absent = [name for name in wanted or () if name not in found and name not in unread]
    return {**unread, **{k: f"the files have nothing for {k}. Check its spelling." for k in absent}}


def no_rows(report: Report) -> str:
    return " ".join(report["warnings"]) or "has no rows."


def summed_report(
    own: Mapping[str, tuple[Report, list[str]]],
    files: Iterable[FileAccount],
    shared: Collection[FileAccount],
    named_after_files: set[str],
) -> Report:
    """From each underlying's report and files: each note and warning once, after the underlyings
    that share it. `shared` and `named_after_files` are as in `Split`."""
    reports = {name: report for name, (report, _) in own.items()}
    words: dict[str, list[str]] = {}
    for kind in ("notes", "warnings"):
        sharing: dict[str, list[str]] = {}
        for name, report in reports.items():
            prefix = f"{listed(own[name][1], 2)}: "
            for text in report[kind]:
                sharing.setdefault(text.removeprefix(prefix), []).append(name)
        of_files = [(e.file, text) for e in shared for text in vars(e)[kind]]
        for path, text in [each for each in of_files if each[1] not in sharing]:
            sharing.setdefault(text, []).append(path)
        words[kind] = [f"{listed(names, 3)}: {text}" for text, names in sharing.items()]
    if named := sorted(named_after_files & own.keys()):
        words["notes"].append(f"{listed(named, 3)}: named after the files, which name no ticker.")
    kept = sum(report["kept"] for report in reports.values())
    dropped = total([*(r["dropped"] for r in reports.values()), *(e.dropped for e in shared)])
    return Report(
        files=[dict(vars(each), checks=list(each.checks)) for each in files],
        rows=kept + sum(dropped.values()),
        kept=kept,
        dropped=dropped,
        **words,
    )

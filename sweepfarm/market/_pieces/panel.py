"""What is settled and said of a panel of quotes as a whole, from its files' and days' accounts."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.market._options import PrepareOptions
from sweepfarm.market._pieces.listing import are_files, side_tables
from sweepfarm.market._pieces.parsers import Plain
from sweepfarm.market._prepare.day import DayAccount, prepare_day
from sweepfarm.market._prepare.days import report_of_days
from sweepfarm.market._read.curves import GivenTerms
from sweepfarm.market._read.dates import dates_in
from sweepfarm.market._read.each_file import check_same_underlying, files_named, name_of_file
from sweepfarm.market._read.files import source_of
from sweepfarm.market._read.quotes import as_frame
from sweepfarm.market._read.vol_tables.reader import BY_LABEL, MATRIX
from sweepfarm.market._report import FileAccount, Report, file_report
from sweepfarm.market._universe.load import (
    GivenByName,
    no_rows,
    nothing_read,
    summed_report,
    with_absent,
)
from sweepfarm.market._universe.terms import DailyTerms

Days = Callable[[str], Mapping[str, Plain]]
ORDER_IS_OPEN = "nothing shows the order of day and month"


def side_digests(options: PrepareOptions) -> dict[str, str]:
    """A hash of the content of each table of spots, rates or dividends, by option."""

    def contents(value: Any) -> Iterator[bytes]:
        if are_files(value):
            for file in files_named(value):
                yield file.name.encode(errors="replace")
                with source_of(file, options.max_megabytes).open_raw() as stream:
                    yield hashlib.sha256(stream.read()).digest()
        elif isinstance(value, pd.DataFrame | pd.Series):
            yield value.to_csv().encode()
        elif isinstance(value, list | tuple):
            for each in value:
                yield from contents(each)
        else:
            yield repr(value).encode()

    tables = side_tables(options).items()
    return {name: hashlib.sha256(b"".join(contents(value))).hexdigest() for name, value in tables}


@functools.lru_cache(maxsize=1024)
def _days_named(file: str) -> set[str]:
    return set(map(str, dates_in(file.replace("\\", "/").rpartition("/")[2])))


def might_share_day(damaged: str, other: str, underlying: str, day: str) -> bool:
    """By their names. Where those are tickers, another ticker's file has nothing of this one."""
    if day not in _days_named(damaged):
        return False
    known = [underlying]
    return name_of_file(other, known) != underlying or name_of_file(damaged, known) == underlying


def day_frame(rows: pa.Table) -> pd.DataFrame:
    return as_frame(rows, Report())


def prepared_day(
    given: GivenTerms, options: PrepareOptions, is_brief: bool, quotes: pa.Table
) -> tuple[pa.Table, Plain]:
    prepared, account = prepare_day(given.apply(quotes), options)
    unreported = ("checks", "rate_source", "forward_source") if is_brief else ()
    return prepared, {k: v for k, v in vars(account).items() if k not in unreported}


def underlyings_in(accounts: Iterable[Plain]) -> set[str]:
    """Those that files read for one underlying name."""
    tables = (each for account in accounts for each in account["tables"])
    return {each["underlying"] for each, unwanted in tables if each["underlying"] and not unwanted}


def _tables_in(account: Plain) -> list[Plain]:
    return [*account.get("files", ()), *(each for each, _ in account.get("tables", ()))]


def has_volatility_table(account: Plain) -> bool:
    """Its strikes may be worked out from the spot, rate and dividend."""
    return any(each["layout"] in (BY_LABEL, MATRIX) for each in _tables_in(account))


def has_flawed_column(account: Plain, fields: Collection[str]) -> bool:
    """Whether the file has any of these, and something was amiss that may lie in them."""
    tables = _tables_in(account)
    words = (each for own in account.get("own", {}).values() for each in own)
    return any(name in each["columns"] for each in tables for name in fields) and (
        any(each["warnings"] for each in tables) or any(each[3:] and each[3] for each in words)
    )


class OnePanel:
    """One underlying's quotes, as `prepare_quotes` takes them."""

    def __init__(self, options: PrepareOptions, accounts: Sequence[Plain]) -> None:
        self._given = DailyTerms(options)
        tables = [(FileAccount.of(e), why) for each in accounts for e, why in each["tables"]]
        self._files = [each for each, _ in tables]
        named = None
        for account in (read := [each for each, unwanted in tables if not unwanted]):
            named = check_same_underlying(named, account)
            for note in self._given.notes:
                account.note(note)
        if tables and not read:
            raise InputError(tables[-1][1])

    def given(self, name: str) -> DailyTerms:
        return self._given

    def report(self, days: Mapping[str, Plain]) -> Report:
        accounts = {date: DayAccount(**each) for date, each in days.items()}
        return report_of_days(accounts, file_report(self._files))


class ManyPanels:
    """The quotes of many underlyings, as `universe_quotes` takes them."""

    def __init__(
        self,
        options: PrepareOptions,
        accounts: Sequence[Plain],
        names: Sequence[str],
        wanted: Collection[str] | None,
    ) -> None:
        self._accounts, self._wanted = accounts, wanted
        self.given = functools.cache(GivenByName(options).of(list(names)))
        self._holding: dict[str, list[Plain]] = {}
        for account in accounts:
            for name in account["own"]:
                self._holding.setdefault(name, []).append(account)

    def _own_accounts(self, name: str) -> list[FileAccount]:
        own = []
        for account in self._holding[name]:
            for at, *words in account["own"][name]:
                dropped, notes, warned = words or ({}, [], [])
                file = account["files"][at]["file"]
                own.append(FileAccount(file, dropped=dropped, notes=[*notes], warnings=warned))
        for note in self.given(name).notes:
            own[0].note(note)
        return own

    def report(
        self, days: Days, names: Sequence[str], unread: Mapping[str, str]
    ) -> tuple[list[str], dict[str, str], Report]:
        """The underlyings that have quotes, why others have none, and the report of them all."""
        unread, reports = with_absent(unread, self._wanted, names), {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SweepfarmWarning)  # The report has them, by underlying.
            for name in names:
                own = self._own_accounts(name)
                accounts = {date: DayAccount(**each) for date, each in days(name).items()}
                report = report_of_days(accounts, file_report(own))
                if report["kept"]:
                    brief = {key: report[key] for key in ("notes", "warnings", "kept", "dropped")}
                    reports[name] = Report(brief), [each.file for each in own]
                else:
                    unread[name] = no_rows(report)
        if not reports:
            raise nothing_read(unread)
        files, shared = list[FileAccount](), list[FileAccount]()
        for account in self._accounts:
            used = {each[0] for k, v in account["own"].items() if k in reports for each in v}
            files += [FileAccount.of(account["files"][at]) for at in sorted(used)]
            shared += map(FileAccount.of, account["shared"])
        named = {name for account in self._accounts for name in account["named"]}
        return list(reports), unread, summed_report(reports, files, shared, named)

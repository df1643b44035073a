"""Files of quotes and of prices, as sources that the farm reads into its store."""

from __future__ import annotations

import dataclasses
import functools
import importlib.metadata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError
from sweepfarm.farm import _internal as farm
from sweepfarm.market import _internal as readers
from sweepfarm.studies._sources.notes import (
    UNDERLYING,
    gathering,
    keyed,
    with_notes,
    words_of_many,
    words_of_one,
)

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_A_TABLE = "a table"  # A reader needs to know only that one is given.


def _bytes_of(file: farm.File, options: readers.FileOptions) -> readers.Source:
    return readers.Source(file.name, file.open, options.max_megabytes, file.size)


def _parsed(parsed: readers.Parsed) -> farm.Parsed:
    return farm.Parsed(parsed.account, parsed.keys, [farm.Fault(*each) for each in parsed.faults])


def _known(file: str, tickers: Collection[str], wanted: Collection[str] | None) -> list[str]:
    """The tickers that a file may be named after."""
    return sorted((each for each in tickers if each in file) if wanted is None else wanted)


def _namesakes(
    paths: readers.Paths, names: Sequence[str], remembered: Collection[str], underlying: str | None
) -> tuple[str, ...]:
    """Archived ones count: another ticker's file is not taken for this one's once they are gone."""
    archived = readers.named_among(paths, remembered) if underlying else ()
    return readers.namesakes_among([*names, *archived], underlying)


def _in_words(options: readers.FileOptions, *others: object) -> str:
    """Those that are given, so that a release which adds one changes nothing."""
    given = {k: v for k, v in vars(options).items() if v is not None and k != "max_megabytes"}
    ordered = {k: sorted(v.items()) if isinstance(v, dict) else v for k, v in given.items()}
    return repr([sorted(ordered.items()), *others])


def _hinted(file: farm.File) -> tuple[str, str]:
    """The order of dates that a file of quotes is read in, and the terms that it is told."""
    order, _, terms = str(file.hint or "").partition(" ")
    return order, terms


def _is_order_open(account: farm.Account) -> bool:
    return any(readers.ORDER_IS_OPEN in each.message for each in account.faults)


@dataclass(frozen=True)
class _Quotes:
    """Only a file that needs them is told the user's `terms`, so the rest outlast their changes."""

    parser: readers.QuoteParser
    terms: Mapping[str, Any]

    def _for(self, file: farm.File) -> readers.QuoteParser:
        facts: Any = file.facts
        order, is_told = _hinted(file)
        options = replace(self.parser.options, **self.terms) if is_told else self.parser.options
        return replace(self.parser, **facts, options=options, order=order or None)

    def cut(self, file: farm.File) -> Sequence[farm.Json]:
        return self._for(file).cut(_bytes_of(file, self.parser.options))

    def read(self, file: farm.File, part: object, keep: farm.Keep) -> object:
        with gathering([]):  # The driver tells of the terms' own files.
            return self._for(file).read(_bytes_of(file, self.parser.options), part, keep)

    def join(self, file: farm.File, results: Sequence[Any]) -> farm.Parsed:
        return _parsed(self._for(file).join(results))


class QuoteFiles(farm.DailySource):
    """It gives what `at_once` gives, apart from what it does about damaged and archived files."""

    def __init__(
        self,
        paths: readers.Paths,
        options: readers.PrepareOptions,
        is_many: bool,
        wanted: Collection[str] | None,
        at_once: Callable[[], farm.Data],
    ) -> None:
        self._paths, self._wanted, self._at_once, self._given = paths, wanted, at_once, options
        tables = dict.fromkeys(readers.side_tables(options), _A_TABLE)
        self._preparing = readers.PrepareOptions.of(vars(options) | tables)
        names = [each.name for each in dataclasses.fields(readers.QuoteOptions)]
        # Of the terms that the user gives, only the spot has a say in how every file is read.
        terms = {*tables, "rate", "dividend"} - {"spot"}
        reading = readers.QuoteOptions.of({k: vars(self._preparing)[k] for k in {*names} - terms})
        self._terms = {
            name: value
            for name in ("rate", "dividend", *(tables.keys() & {"spot"}))
            if (value := vars(options)[name]) is not None
        }
        self.parser = _Quotes(readers.QuoteParser(reading, is_many, wanted), self._terms)
        self.options = _in_words(reading, is_many, wanted and sorted(wanted))
        self.version = str(options.max_megabytes)
        self.by = UNDERLYING if is_many else None
        self.frame = readers.day_frame  # type: ignore[method-assign]
        self._raised: list[str] = []

    def __call__(self) -> farm.Data:
        return self._at_once()

    def files(self, remembered: Collection[str]) -> list[farm.File]:
        if self.by:
            readers.check_spot_of_many(self._given)
        found = readers.present_files(self._paths, remembered)
        self._side = readers.side_digests(self._given)  # A misspelt path is refused at once.
        self._told = " ".join(f"{k}={self._side.get(k, v)}" for k, v in self._terms.items())
        tickers, names = readers.numbered_tickers(found), list(map(str, found))
        namesakes = _namesakes(self._paths, names, remembered, self._given.underlying)

        def facts(name: str) -> farm.Json:
            if self.by:
                return {"known": _known(name, tickers, self._wanted)}
            return {"must_name": bool(namesakes) and not name.startswith(namesakes)}

        return [farm.File(readers.address_of(e), str(e), facts(str(e))) for e in found]

    def hints(self, accounts: Sequence[farm.Account]) -> Mapping[str, farm.Json]:
        """Dates that leave their order open take the one on which all the other files agree."""
        sure = [each.account for each in accounts if each.account and not _hinted(each.file)[0]]
        orders = {order for each in sure for order in each["orders"]}
        agreed = orders.pop() if len(orders) == 1 else ""

        def hint(account: farm.Account) -> str:
            order = agreed if _hinted(account.file)[0] or _is_order_open(account) else ""
            terms = self._told if self._told and self._needs_terms(account) else ""
            return f"{order} {terms}".rstrip()

        return {each.file.address: text for each in accounts if (text := hint(each))}

    def _needs_terms(self, read: farm.Account) -> bool:
        """They make a volatility table's strikes, and stand in for a column that is unreadable."""
        if _hinted(read.file)[1] or (read.faults and not _is_order_open(read)):
            return True
        return bool(read.account) and (
            readers.has_volatility_table(read.account)
            or readers.has_flawed_column(read.account, self._terms.keys() - {"spot"})
        )

    def belongs(self, archived: farm.Account, present: Sequence[farm.Account]) -> bool:
        is_stale = _hinted(archived.file)[1] != self._told
        if is_stale and readers.has_volatility_table(archived.account):
            return False
        if self.by:
            return True
        now = (readers.underlyings_in([each.account]) for each in present if each.account)
        return len(readers.underlyings_in([archived.account]) | next(filter(None, now), set())) < 2

    def might_share(self, damaged: farm.Account, other: farm.File, key: str, day: str) -> bool:
        if damaged.account and all(each.key not in (None, key) for each in damaged.faults):
            return False
        return readers.might_share_day(damaged.file.name, other.name, key, day)

    def begin(self, accounts: Sequence[farm.Account], keys: Sequence[str]) -> str:
        read, options = [each.account for each in accounts if each.account], self._given
        with gathering(self._raised):
            self._panel = (
                readers.ManyPanels(options, read, keys, self._wanted)
                if self.by
                else readers.OnePanel(options, read)
            )
        calendars = importlib.metadata.version("exchange_calendars")
        schedule = None if self.by else self._side.get("dividends")  # `terms` covers the rest.
        return _in_words(self._preparing, self.by, schedule, calendars)

    def terms(self, key: str, days: Collection[str]) -> Sequence[str]:
        return self._panel.given(key).digests(days) if self._side else super().terms(key, days)

    def preparer(self, key: str) -> farm.Prepare:
        with gathering([]):  # They are among the notes of the key's terms.
            given = self._panel.given(key)
        return functools.partial(readers.prepared_day, given, self._preparing, bool(self.by))

    def summary(
        self,
        accounts: Sequence[farm.Account],
        days: Callable[[str], Mapping[str, Any]],
        keys: Sequence[str],
        unread: Mapping[str, str],
    ) -> farm.Summary:
        if isinstance(self._panel, readers.OnePanel):
            with gathering(self._raised):
                report = self._panel.report(days(farm.ONLY_KEY))
            return farm.Summary(*words_of_one(report, self._raised, is_empty=not report["kept"]))
        lost = {f.key: f.message for e in reversed(accounts) for f in e.faults if f.key}
        lost = {name: lost[name] for name in sorted(lost.keys() - {*keys})}
        names, unread, report = self._panel.report(days, keys, lost | dict(unread))
        return farm.Summary(*words_of_many(names, unread, report, self._raised), unread)


@dataclass(frozen=True)
class _Prices:
    parser: readers.PriceParser | readers.HistoryParser

    def cut(self, file: farm.File) -> Sequence[farm.Json]:
        return [None]

    def read(self, file: farm.File, part: None, keep: farm.Keep) -> farm.Parsed:
        facts: Any = file.facts
        return _parsed(
            replace(self.parser, **facts).read(_bytes_of(file, self.parser.options), keep)
        )

    def join(self, file: farm.File, results: Sequence[farm.Parsed]) -> farm.Parsed:
        return results[0]


class PriceFiles(farm.WholeSource):
    """A history is checked as a whole, and is small, so the driver joins what workers parse."""

    by = UNDERLYING

    def __init__(
        self,
        paths: readers.Paths,
        options: readers.FileOptions,
        wanted: Collection[str] | None,
        finish: Callable[[readers.Split[readers.History]], readers.Universe],
        at_once: Callable[[], farm.Data],
    ) -> None:
        self._paths, self._wanted, self._finish, self._at_once = paths, wanted, finish, at_once
        self.parser = _Prices(readers.PriceParser(options, wanted))
        self.options = _in_words(options, "prices", wanted and sorted(wanted))
        self.version = str(options.max_megabytes)

    def __call__(self) -> farm.Data:
        return self._at_once()

    def files(self, remembered: Collection[str]) -> list[farm.File]:
        found, wanted = readers.present_files(self._paths, remembered), self._wanted
        tickers = self._tickers = readers.numbered_tickers(found) if wanted is None else wanted
        facts = {"are_alike": readers.are_named_alike(found, tickers)}
        return [
            farm.File(
                readers.address_of(e), str(e), {**facts, "known": _known(str(e), tickers, wanted)}
            )
            for e in found
        ]

    def assemble(self, files: Sequence[farm.Contribution], notes: Sequence[str]) -> farm.Data:
        split, more = readers.Split[readers.History](), list(notes)
        for (file, account, faults), rows, is_archived in files:
            for message, key in faults:
                name = key or readers.name_of_file(file.name, self._tickers)
                split.unread.setdefault(name, message)
            if account is None:
                continue
            readers.add_histories(split, account, rows)
            if not is_archived:
                split.unread |= {k: split.unread.get(k, v) for k, v in account["unread"].items()}
            elif unread := account["unread"]:  # Nothing can mend it, so it bars no ticker.
                more.append(f"{readers.listed(unread)}: not read from the archived {file.name}.")
        return keyed(lambda: self._finish(split), more)


class HistoryFiles(farm.WholeSource):
    """The files of one history. They go through the store so that they can be archived."""

    needs_workers = False

    def __init__(
        self,
        paths: readers.Paths,
        options: readers.FileOptions,
        bars: readers.Bars,
        cut: Callable[[pd.DataFrame | pd.Series], pd.DataFrame | pd.Series],
        at_once: Callable[[], farm.Data],
    ) -> None:
        self._paths, self._bars, self._cut, self._at_once = paths, bars, cut, at_once
        self._underlying = options.underlying
        self.parser = _Prices(readers.HistoryParser(options))
        self.options = _in_words(options, "history")
        self.version = str(options.max_megabytes)

    def __call__(self) -> farm.Data:
        return self._at_once()

    def files(self, remembered: Collection[str]) -> list[farm.File]:
        found = readers.present_files(self._paths, remembered)
        self._named = readers.named_among(self._paths, remembered)
        namesakes = _namesakes(self._paths, list(map(str, found)), remembered, self._underlying)
        return [
            farm.File(
                readers.address_of(each),
                str(each),
                {"must_name": bool(namesakes) and not str(each).startswith(namesakes)},
            )
            for each in found
        ]

    def belongs(self, archived: farm.Account, present: Sequence[farm.Account]) -> bool:
        others = ((each.file.address, each.account) for each in present if each.account)
        is_named = archived.file.address in self._named
        return readers.are_one_history(archived.file.address, archived.account, others, is_named)

    def assemble(self, files: Sequence[farm.Contribution], notes: Sequence[str]) -> farm.Data:
        for fault in (fault for each in files for fault in each.account.faults):
            raise InputError(fault.message)
        read: list[tuple[Any, Sequence[pa.Table]]] = [
            (each.account.account, each.rows.get(farm.ONLY_KEY, ())) for each in files
        ]
        return with_notes(lambda: self._cut(readers.one_history(read, bars=self._bars)), notes)

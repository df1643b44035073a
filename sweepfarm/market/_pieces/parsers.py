"""One file's share of what `read_each` and `split_files` do, with its account as plain JSON."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from sweepfarm._core import InputError
from sweepfarm.market._options import QuoteOptions
from sweepfarm.market._read.containers import open_table
from sweepfarm.market._read.each_file import (
    if_named,
    name_of_file,
    open_part,
    read_in_parts,
    read_pieces,
    spans_of,
)
from sweepfarm.market._read.fields import NothingWanted, underlying_name
from sweepfarm.market._read.files import Source, Span, part_of, tables_of
from sweepfarm.market._read.quotes import read_table
from sweepfarm.market._read.table import Table
from sweepfarm.market._report import FileAccount
from sweepfarm.market._universe.split import (
    Piece,
    Split,
    add_file,
    piece_reader,
    with_choices,
)

Keep = Callable[[pa.Table], int]
Plain = dict[str, Any]


class Parsed(NamedTuple):
    """`keys` has the underlying of each table kept, by part; `faults` a message and whose it is."""

    account: Plain
    keys: list[dict[int, str]]
    faults: list[tuple[str, str | None]]


@dataclass
class _Outcome:
    """Of a table, or of a part of one. Its `results` are numbers of kept tables, or `Piece`s."""

    account: FileAccount
    results: list[Any] = field(default_factory=list)
    has_parts: bool = False
    unwanted: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class QuoteParser:
    """`known` are the tickers that a file's name may be. With `must_name`, it counts only if its
    rows name the one underlying. `order` is that of day and month in the other files."""

    options: QuoteOptions
    is_many: bool
    wanted: Collection[str] | None
    known: Collection[str] = ()
    must_name: bool = False
    order: str | None = None

    def cut(self, file: Source) -> list[Any]:
        """The span of each part, with what the first settles; or None for the whole file."""
        if not (file.may_be_long() or file.read(4) == b"PAR1"):
            return [None]
        with contextlib.closing(tables_of(file)) as tables:
            if next(tables, None) is not file:  # What is packed has to be read from its start.
                return [None]
        if len(spans := spans_of(file, open_table(file, self.options))) < 2:
            return [None]
        first = self.read(file, [spans[0], None], lambda table: 0)
        return [[each, first[-1].account.date_order] for each in spans]

    def read(self, file: Source, part: Any, keep: Keep) -> list[_Outcome]:
        """One outcome for each table of a whole file; or for a part, the file's head and itself."""
        options = replace(self.options, date_order=self.options.date_order or self.order)
        read = self._reader(keep)
        if part is None:
            return [self._whole(each, options, read) for each in tables_of(file)]
        table, _ = open_part(part_of(file, span := Span(*part[0])), options)
        outcome = _Outcome(table.account)
        try:
            outcome.results = [
                read(table, replace(options, date_order=options.date_order or part[1]))
            ]
        except NothingWanted as error:
            outcome.unwanted = str(error)
        return [outcome] if span.omitted else [_Outcome(open_table(file, options).account), outcome]

    def _reader(self, keep: Keep) -> Callable[[Table, QuoteOptions], Any]:
        if not self.is_many:
            return lambda table, options: keep(read_table(table, options))
        pieces = piece_reader(with_choices(read_table, self.options), self.wanted, None)
        return lambda table, options: [
            replace(each, results=list(map(keep, each.results))) for each in pieces(table, options)
        ]

    def _whole(
        self, source: Source, options: QuoteOptions, read: Callable[[Table, QuoteOptions], Any]
    ) -> _Outcome:
        outcome = _Outcome(FileAccount(source.name))
        try:
            table = open_table(source, options)
            outcome.account, outcome.has_parts = table.account, bool(table.parts)
            outcome.results = list(read_in_parts(source, table, options, read))
        except NothingWanted as error:
            outcome.unwanted = str(error)
        except InputError as error:
            outcome.error = str(error)
        return outcome

    def join(self, parts: Sequence[list[_Outcome]]) -> Parsed:
        for at, outcomes in enumerate(parts):  # From here on, a table's number says its part too.
            for outcome in outcomes:
                outcome.results = [_in_part(at, each) for each in outcome.results]
        outcomes = parts[0] if len(parts) == 1 else [self._rejoined(*itertools.chain(*parts))]
        faults: list[tuple[str, str | None]] = [(e.error, None) for e in outcomes if e.error]
        if len(faults) == len(outcomes) == 1:
            raise InputError(faults[0][0])
        outcomes = [each for each in outcomes if not each.error]
        account, owners = (self._of_many if self.is_many else self._of_one)(outcomes, faults)
        keys: list[dict[int, str]] = [{} for _ in parts]
        for (at, number), name in owners.items():
            keys[at][number] = name
        return Parsed(account, keys, faults)

    def _rejoined(self, head: _Outcome, *parts: _Outcome) -> _Outcome:
        """The parts go through the checks that they would meet if one process read them in turn."""
        if len({each.account.date_order for each in parts} - {None}) > 1:
            raise head.account.error("mixes day-first and month-first dates. Write YYYY-MM-DD.")
        remaining = iter(parts)

        def recalled(table: Table, options: QuoteOptions) -> Any:
            if (part := next(remaining)).unwanted:
                raise NothingWanted(part.unwanted)
            return part.results[0]

        tables = [(Table(each.account, [], lambda wanted: []), False) for each in parts]
        try:
            head.results = list(read_pieces(head.account, tables, self.options, recalled))
        except NothingWanted as error:
            head.unwanted = str(error)
        return head

    def _note_order(self, account: FileAccount) -> None:
        if self.order and account.date_order:
            evidence = f"the dates leave their order open, and are read {self.order} as in the rest"
            account.followed("date order", "the dates with the other files'", evidence)

    def _of_one(
        self, outcomes: list[_Outcome], faults: list[tuple[str, str | None]]
    ) -> tuple[Plain, dict[tuple[int, int], str]]:
        for each in outcomes:
            self._note_order(each.account)
            if self.must_name and not each.unwanted:
                try:
                    if_named((), each.account, underlying_name(self.options.underlying or ""))
                except NothingWanted as error:
                    each.unwanted = str(error)
        account = {
            "tables": [[asdict(each.account), each.unwanted] for each in outcomes],
            "orders": sorted({each.account.date_order or "" for each in outcomes} - {""}),
        }
        return account, {at: "" for each in outcomes if not each.unwanted for at in each.results}

    def _of_many(
        self, outcomes: list[_Outcome], faults: list[tuple[str, str | None]]
    ) -> tuple[Plain, dict[tuple[int, int], str]]:
        """Each underlying's account is cut down to what a report says of it apart from the rest."""
        split, owners, orders = (
            Split[tuple[int, int]](),
            dict[tuple[int, int], str](),
            set[str | None](),
        )
        files, own = list[FileAccount](), dict[str, list[Any]]()
        for outcome in outcomes:
            whole, pieces = outcome.account, list(itertools.chain(*outcome.results))
            split.rows, split.unread = {}, {}
            name = name_of_file(whole.file, self.known)
            add_file(split, whole, outcome.has_parts, pieces, self.wanted, name)
            faults += [(message, name) for name, message in split.unread.items()]
            file = FileAccount(whole.file, whole.format)
            for name, rows in split.rows.items():
                if name not in split.unread:
                    self._note_order(each := rows.accounts[0])
                    owners |= dict.fromkeys(rows.results, name)
                    words = [each.dropped, each.notes, each.warnings]
                    own.setdefault(name, []).append(
                        [len(files), *words] if any(words) else [len(files)]
                    )
                    file.absorb(replace(each, notes=[], warnings=[], underlying=None))
                    orders.add(each.date_order)
            files.append(file)
        account = {
            "files": list(map(asdict, files)),
            "shared": list(map(asdict, split.shared)),
            "named": sorted(split.named_after_files),
            "own": own,
            "orders": sorted(filter(None, orders)),
        }
        return account, owners


def _in_part(at: int, result: int | list[Piece[Any]]) -> object:
    if isinstance(result, int):
        return at, result
    return [replace(each, results=[(at, number) for number in each.results]) for each in result]

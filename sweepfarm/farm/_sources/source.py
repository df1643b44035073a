"""What the farm needs of data that workers read: first file by file, then day by day."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import pandas as pd
import pyarrow as pa

from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._cells.table import Data
from sweepfarm.farm._sources.file import File

Keep = Callable[[pa.Table], int]
"""Takes rows for the store, and returns their number among the tables kept of this part."""
Prepare = Callable[[pa.Table], tuple[pa.Table, Json]]
"""From all of one key's rows on one day, to those that cells see and an account of them."""

ONLY_KEY = ""


class Fault(NamedTuple):
    """Something in a file that could not be read. `key` is whose rows were lost, if known."""

    message: str
    key: str | None = None


class Parsed(NamedTuple):
    """`keys` has, for each part, the key of each table that is wanted, by its number."""

    account: Json
    keys: Sequence[Mapping[int, str]]
    faults: Sequence[Fault] = ()


class Parser(Protocol):
    """It travels to the workers. An error from any method fails that file alone."""

    def cut(self, file: File) -> Sequence[Json]:
        """The parts that can be read apart. They must not depend on the workers."""

    def read(self, file: File, part: Any, keep: Keep) -> object: ...

    def join(self, file: File, results: Sequence[Any]) -> Parsed:
        """From what `read` returned for each part."""


class Account(NamedTuple):
    """What `Parser.join` said of a file. It has no `account` if it could not be read at all."""

    file: File
    account: Any
    faults: Sequence[Fault]


class Contribution(NamedTuple):
    """The tables that a file gives each key, in the order of its `Parsed.keys`."""

    account: Account
    rows: Mapping[str, Sequence[pa.Table]]
    is_archived: bool = False


@dataclass
class Summary:
    """`notes` and `details` are as in `Table`, and `unread` as in `KeyedTable`."""

    notes: list[str] = field(default_factory=list)
    details: Mapping[str, object] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)


class Source(ABC):
    """Files that workers parse into the store, each once.

    `options` is a text that changes with anything that `parser` is told, and `version` with its
    code. `by` names the keys' axis; without one, every key is `ONLY_KEY`. `modules` are those of
    the user's that workers need. Unless it `needs_workers`, the driver parses the files.
    """

    parser: Parser
    options: str
    version: str = ""
    by: str | None = None
    modules: Collection[str] = ()
    needs_workers = True

    @abstractmethod
    def files(self, remembered: Collection[str]) -> list[File]:
        """In order. A path may lead nowhere if it names some of the `remembered` addresses."""

    def hints(self, accounts: Sequence[Account]) -> Mapping[str, Json]:
        """What the files, archived ones too, settle for one another, by address. Those are read
        again with it."""
        return {}

    def belongs(self, archived: Account, present: Sequence[Account]) -> bool:
        """Whether a file that has gone is of the same data as those that are there."""
        return True

    @abstractmethod
    def __call__(self) -> Data:
        """All of the data, read by this process alone and with no store."""


class WholeSource(Source):
    """The driver makes the data from the parsed rows, which suits what is small once parsed.

    Each table is a stretch of a series: ascending stamps, their values, and any other numbers.
    """

    @abstractmethod
    def assemble(self, files: Sequence[Contribution], notes: Sequence[str]) -> Data:
        """`notes` go among the data's own."""


class DailySource(Source):
    """Its rows have a column `date`. Workers prepare each key's day from its own rows alone."""

    def might_share(self, damaged: Account, other: File, key: str, day: str) -> bool:
        """Whether some of this day's rows, beside those in `other`, may be in the damaged file."""
        return False

    @abstractmethod
    def begin(self, accounts: Sequence[Account], keys: Sequence[str]) -> str:
        """Check the files together. Returns a text that changes with what else all days need."""

    def terms(self, key: str, days: Collection[str]) -> Sequence[str]:
        """For each day, a text that changes with what it alone needs beside its rows."""
        return [""] * len(days)

    @abstractmethod
    def preparer(self, key: str) -> Prepare:
        """It travels to the workers. An `InputError` from either leaves out the key."""

    @staticmethod
    def frame(rows: pa.Table) -> pd.DataFrame:
        """Prepared rows as cells see them."""
        return rows.to_pandas(use_threads=False, ignore_metadata=True)

    @abstractmethod
    def summary(
        self,
        accounts: Sequence[Account],
        days: Callable[[str], Mapping[str, Any]],
        keys: Sequence[str],
        unread: Mapping[str, str],
    ) -> Summary:
        """`days` gives the accounts of one of `keys`, by day. Other keys are `unread`."""

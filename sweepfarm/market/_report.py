"""The account of what was read and dropped, which travels in `.attrs["report"]`."""

import copy
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Doubt, Flags, InputError, SweepfarmWarning
from sweepfarm.market._checks import Checks

Stamps = NDArray[np.datetime64]


class Report(dict[str, Any]):
    """Plain JSON data, shared between frames: pandas deep-copies attrs in every operation."""

    def __deepcopy__(self, memo: object) -> "Report":
        return self


def warn(message: str) -> None:
    warnings.warn(message, SweepfarmWarning, stacklevel=3)


def total(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """Add counts by key, largest first."""
    summed: Counter[str] = Counter()
    for count in counts:
        summed.update(count)
    return dict(summed.most_common())


def rows_were(count: int) -> str:
    return "1 row was" if count == 1 else f"{count:,} rows were"


def counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{reason}: {count:,}" for reason, count in counts.items())


def listed(items: Iterable[object], most: int = 6) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


class Sieve:
    """Drops rows, counting each under the first reason that applies to it."""

    def __init__(self, rows: int) -> None:
        self.kept: Flags = np.ones(rows, dtype=bool)
        self.dropped: dict[str, int] = {}

    def drop(self, reason: str, where: Flags | np.bool_ | bool) -> int:
        hit = self.kept & where
        count = int(np.count_nonzero(hit))
        if count:
            self.dropped[reason] = self.dropped.get(reason, 0) + count
            self.kept &= ~hit
        return count


@dataclass
class FileAccount:
    """What was understood of one file."""

    file: str
    format: str = ""
    layout: str = "general"
    columns: dict[str, str] = field(default_factory=dict)
    date_order: str | None = None
    decimal: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    underlying: str | None = None
    first: str | None = None
    last: str | None = None
    rows: int = 0
    kept: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    checks: Checks = field(default_factory=Checks)

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> "FileAccount":
        """From its fields as JSON, which it does not alter."""
        own: dict[str, Any] = {name: copy.copy(value) for name, value in plain.items()}
        own["checks"] = Checks(own["checks"])
        return cls(**own)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.file}: {message}")

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def agreed(self, fact: str, compared: str, evidence: str = "") -> None:
        self.checks.add(fact, compared, "agreed", evidence)

    def followed(self, fact: str, compared: str, evidence: str) -> None:
        """The evidence settled the matter, and a note says how."""
        self.checks.add(fact, compared, "followed", evidence)
        self.note(evidence)

    def doubted(self, fact: str, compared: str, code: str, evidence: str) -> Doubt:
        """Warn, and give the doubt to put on the rows that it concerns, with `with_doubt`."""
        self.checks.add(fact, compared, "doubted", evidence)
        if (message := f"{evidence}.") not in self.warnings:
            self.warnings.append(message)
        return Doubt(code, message)

    def refused(self, fact: str, compared: str, evidence: str) -> InputError:
        """The error to raise. `evidence` ends with the option that settles the matter."""
        self.checks.add(fact, compared, "refused", evidence)
        return self.error(f"{evidence}.")

    def absorb(self, part: "FileAccount") -> None:
        """Add the account of the file's next part."""
        self.layout, self.columns = part.layout, self.columns | part.columns
        self.date_order = self.date_order or part.date_order
        self.decimal = self.decimal or part.decimal
        self.units = part.units | self.units
        self.underlying = self.underlying or part.underlying
        self.first = min(filter(None, (self.first, part.first)), default=None)
        self.last = max(filter(None, (self.last, part.last)), default=None)
        self.rows, self.kept = self.rows + part.rows, self.kept + part.kept
        self.dropped = total([self.dropped, part.dropped])
        self.notes = list(dict.fromkeys(self.notes + part.notes))
        self.warnings += [one for one in part.warnings if one not in self.warnings]
        self.checks.merge(part.checks)

    def close(self, sieve: Sieve, stamps: Stamps) -> None:
        """Add the last counts, and the span of the rows kept."""
        self.dropped = total([self.dropped, sieve.dropped])
        self.kept = len(stamps)
        self.rows = self.kept + sum(self.dropped.values())
        if self.kept:
            self.first, self.last = (
                str(stamp.astype("M8[s]")).replace("T", " ").removesuffix(" 00:00:00")
                for stamp in (stamps.min(), stamps.max())
            )


def file_report(accounts: list[FileAccount]) -> Report:
    """Sum up the files, and issue their warnings, each once however many files share it."""
    notes: dict[str, list[str]] = {}
    warned: dict[str, list[str]] = {}
    for account in accounts:
        for gathered, messages in ((notes, account.notes), (warned, account.warnings)):
            for message in messages:
                gathered.setdefault(message, []).append(account.file)
    lines = [f"{listed(files, 2)}: {message}" for message, files in warned.items()]
    for line in lines:
        warn(line)
    return Report(
        files=[dict(vars(account), checks=list(account.checks)) for account in accounts],
        rows=sum(account.rows for account in accounts),
        kept=sum(account.kept for account in accounts),
        dropped=total(account.dropped for account in accounts),
        notes=[f"{listed(files, 2)}: {message}" for message, files in notes.items()],
        warnings=lines,
    )

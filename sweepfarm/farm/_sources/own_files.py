"""A user's own data in many files, read by the user's own function."""

from __future__ import annotations

import fnmatch
import glob
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import DATE
from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._cells.table import Data, KeyedTable, Table
from sweepfarm.farm._code.fingerprint import Fingerprint
from sweepfarm.farm._sources.file import File
from sweepfarm.farm._sources.source import (
    ONLY_KEY,
    Account,
    DailySource,
    Keep,
    Parsed,
    Prepare,
    Summary,
)
from sweepfarm.farm._storage.files import Folder, Where

Read = Callable[[IO[bytes]], pd.DataFrame]


def _arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False, nthreads=1).replace_schema_metadata()


@dataclass(frozen=True)
class _OwnParser:
    function: Read
    by: str | None

    def frames(self, file: File) -> dict[str, pd.DataFrame]:
        with file.open() as stream:
            frame = self.function(stream)
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"`read` must return a DataFrame, not {type(frame).__name__}.")
        if frame.empty:
            return {}
        table = Table(frame)
        if self.by is None:
            return {ONLY_KEY: frame}
        keyed = table.split(self.by)
        return {str(k): v.data for k, v in zip(keyed.axis.values, keyed.parts, strict=True)}

    def cut(self, file: File) -> Sequence[Json]:
        return [None]

    def read(self, file: File, part: None, keep: Keep) -> dict[int, str]:
        return {keep(_arrow(frame)): key for key, frame in self.frames(file).items()}

    def join(self, file: File, results: Sequence[dict[int, str]]) -> Parsed:
        return Parsed(None, results)


class Files(DailySource):
    """Dated data in many files, which workers read into the store. Give it as an input or as data.

    A file is parsed again only if it or `read` has changed, and may be archived once it is read.

    Parameters
    ----------
    paths
        A file, a glob or an fsspec URL, or a list of them.
    read
        From an open binary file to a DataFrame with a datetime column `date`.
    prepare
        From all of a day's rows, in order of time and then of file, to those that cells see.
    by
        A column whose values, as text, are an axis. Each has its own days.
    """

    def __init__(
        self,
        paths: Where | Sequence[Where],
        read: Read,
        *,
        prepare: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
        by: str | None = None,
    ) -> None:
        given = [paths] if isinstance(paths, str | os.PathLike) else paths
        self._patterns = [Folder(each) for each in given]
        self._prepare, self.by = prepare, by
        self.parser = self._parser = _OwnParser(read, by)
        self.options = str(by)

    def files(self, remembered: Collection[str]) -> list[File]:
        reading, preparing = Fingerprint(), Fingerprint()
        reading.add("read", self._parser.function)
        preparing.add("prepare", self._prepare)
        self.version, self._preparing = (str(sorted(e.parts.items())) for e in (reading, preparing))
        self.modules = reading.modules | preparing.modules
        found: list[str] = []
        for pattern in self._patterns:
            names = _matching(pattern)
            if not names and not fnmatch.filter(remembered, pattern.address):
                raise InputError(f"{pattern.address}: no file matches.")
            found += names
        return [File(address, address) for address in sorted({*found})]

    def begin(self, accounts: Sequence[Account], keys: Sequence[str]) -> str:
        return self._preparing

    def preparer(self, key: str) -> Prepare:
        function, frame = self._prepare, self.frame

        def prepare(rows: pa.Table) -> tuple[pa.Table, Json]:
            rows = rows.sort_by(DATE)
            if function is None:
                return rows, None
            prepared = function(frame(rows))
            if not isinstance(prepared, pd.DataFrame) or DATE not in prepared:
                raise InputError("`prepare` must return a DataFrame with the column `date`.")
            return _arrow(prepared).sort_by(DATE), None

        return prepare

    def summary(
        self,
        accounts: Sequence[Account],
        days: Callable[[str], Mapping[str, Any]],
        keys: Sequence[str],
        unread: Mapping[str, str],
    ) -> Summary:
        notes = [f"{key} is left out: {reason}" for key, reason in unread.items()]
        return Summary(notes, {}, dict(unread))

    def __call__(self) -> Data:
        parts: dict[str, list[pd.DataFrame]] = {}
        for file in self.files(()):
            for key, frame in self._parser.frames(file).items():
                parts.setdefault(key, []).append(frame)
        tables = {}
        for key, frames in parts.items():
            whole, prepare = pd.concat(frames), self.preparer(key)
            days = whole.groupby(whole[DATE].dt.date.to_numpy())
            tables[key] = Table(pd.concat(self.frame(prepare(_arrow(e))[0]) for _, e in days))
        return KeyedTable.of(self.by, tables, (), {}, {}) if self.by else tables[ONLY_KEY]


def _matching(pattern: Folder) -> list[str]:
    if pattern.is_local and os.path.isfile(pattern.address):
        return [pattern.address]
    if pattern.is_local:
        return list(filter(os.path.isfile, glob.glob(pattern.address, recursive=True)))
    try:
        return pattern.matching()
    except OSError as error:
        raise InputError(f"cannot list {pattern.address}: {error}") from None

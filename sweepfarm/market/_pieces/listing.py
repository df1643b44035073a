"""Naming the files that a panel is read from, when some may have been archived."""

import fnmatch
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from sweepfarm.market._options import FileOptions, given_number
from sweepfarm.market._read.files import Found, NoSuchFile, Paths, find_files
from sweepfarm.market._read.remote import is_url


def are_files(paths: Paths) -> bool:
    items = paths if isinstance(paths, list | tuple) else [paths]
    return bool(items) and all(isinstance(each, str | os.PathLike) for each in items)


def address_of(file: Found) -> str:
    """Links are not followed: one that is pointed elsewhere is a file that has changed."""
    return os.path.abspath(file) if isinstance(file, Path) else str(file)


def present_files(paths: Paths, remembered: Collection[str]) -> list[Found]:
    """As `files_named`, but a path may lead nowhere if it names `remembered` addresses."""
    found: dict[object, Found] = {}
    for item in paths if isinstance(paths, list | tuple) else [paths]:
        assert isinstance(item, str | os.PathLike)
        try:
            found |= {file.resolve(): file for file in find_files(item)}
        except NoSuchFile:
            text = os.path.expanduser(item)
            pattern = text.rstrip("/") if is_url(text) else os.path.abspath(text)
            patterns = pattern, os.path.join(pattern, "*"), pattern.replace("**/", "")
            if pattern not in remembered and not _matches_any(remembered, patterns):
                raise
    return list(found.values())


def _matches_any(names: Collection[str], patterns: Iterable[str]) -> bool:
    return any(fnmatch.filter(names, pattern) for pattern in patterns)


def side_tables(options: FileOptions) -> dict[str, object]:
    """The options that name a table, as spots, rates and dividends may."""
    fields = options.__dataclass_fields__
    return {
        name: value
        for name, value in vars(options).items()
        if fields[name].metadata["takes"] is object
        if value is not None and given_number(value) is None
    }

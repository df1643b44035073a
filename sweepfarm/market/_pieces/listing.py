"""Naming the files that a panel is read from, when some may have been archived."""

import fnmatch
import os
from collections.abc import Collection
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
            if not named_among(item, remembered):
                raise
    return list(found.values())


def named_among(paths: Paths, addresses: Collection[str]) -> set[str]:
    """Those that the paths would name, if they were there."""
    named: set[str] = set()
    for item in paths if isinstance(paths, list | tuple) else [paths]:
        assert isinstance(item, str | os.PathLike)
        text = os.path.expanduser(item)
        whole = text.rstrip("/") if is_url(text) else os.path.abspath(text)
        named.update([whole] if whole in addresses else [])
        for pattern in (whole, os.path.join(whole, "*"), whole.replace("**/", "")):
            named.update(fnmatch.filter(addresses, pattern))
    return named


def side_tables(options: FileOptions) -> dict[str, object]:
    """The options that name a table, as spots, rates and dividends may."""
    fields = options.__dataclass_fields__
    return {
        name: value
        for name, value in vars(options).items()
        if fields[name].metadata["takes"] is object
        if value is not None and given_number(value) is None
    }

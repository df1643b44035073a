"""Whole files in a folder, on a disk or in an object store. Every write is atomic."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import unicodedata
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING
from urllib.parse import urlsplit

from sweepfarm._core import InputError
from sweepfarm.farm._storage.secrets import redacted

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Where = str | os.PathLike[str]

REQUESTS_AT_ONCE = 10  # The size of botocore's connection pool.
_STORAGE_LIBRARIES = {"aiobotocore", "aiohttp", "azure", "botocore", "fsspec", "gcsfs", "google"}


def _as_os_error(error: Exception) -> OSError:
    text = f"{type(error).__name__}: {error}"
    if type(error).__name__ == "NoCredentialsError":
        text += ". Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
    return OSError(redacted(text))


def folded(name: str) -> str:
    """Names that fold alike are one file on the disks of macOS or Windows."""
    return unicodedata.normalize("NFD", name).casefold().rstrip(". ")


class Folder:
    """`address` is an absolute path or a URL, and never holds credentials."""

    def __init__(self, where: Where) -> None:
        text = os.fspath(where).removeprefix("file://")
        self.is_local = not re.match(r"[\w+-]{2,}://", text)
        if self.is_local:
            self.address = os.path.abspath(os.path.expanduser(text))
            return
        parts = urlsplit(text)
        if parts.password or parts.query:
            raise InputError(
                "a store's URL may not hold credentials or options, since it is printed and "
                "logged. Set them in the environment, as AWS_ACCESS_KEY_ID or AWS_ENDPOINT_URL."
            )
        self.address = text.rstrip("/")

    def __reduce__(self) -> tuple[type[Folder], tuple[str]]:
        return Folder, (self.address,)

    @cached_property
    def _remote(self) -> AbstractFileSystem:
        import fsspec

        scheme = urlsplit(self.address).scheme
        try:
            return fsspec.core.url_to_fs(self.address, use_listings_cache=False)[0]
        except ImportError as error:
            remedy = 'Run: pip install "sweepfarm[s3]"' if scheme == "s3" else str(error)
            raise InputError(f"{scheme}:// stores need another package. {remedy}") from None
        except ValueError:
            raise InputError(f"{scheme}:// is not a kind of storage that fsspec knows.") from None

    @contextlib.contextmanager
    def _remotely(self) -> Iterator[AbstractFileSystem]:
        """Object stores raise their own libraries' errors; callers know only OSError."""
        remote = self._remote
        try:
            yield remote
        except OSError:
            raise
        except Exception as error:
            raise _as_os_error(error) from error

    @contextlib.contextmanager
    def os_errors(self) -> Iterator[None]:
        """The same for zarr's own traffic, amid code whose other errors must pass as they are."""
        try:
            yield
        except Exception as error:
            library = type(error).__module__.partition(".")[0]
            if self.is_local or isinstance(error, OSError) or library not in _STORAGE_LIBRARIES:
                raise
            raise _as_os_error(error) from error

    def path(self, key: str = "") -> str:
        return f"{self.address}/{key}" if key else self.address

    def read(self, key: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                return Path(self.path(key)).read_bytes()
            with self._remotely() as remote:
                return bytes(remote.cat_file(self.path(key)))
        return None

    def info(self) -> Mapping[str, object]:
        """What an object store says of the file at this very address."""
        with self._remotely() as remote:
            return dict(remote.info(self.address))

    def open(self) -> IO[bytes]:
        """The file at this very address."""
        if self.is_local:
            return open(self.address, "rb")
        with self._remotely() as remote:
            stream: IO[bytes] = remote.open(self.address, "rb", block_size=1 << 23)
            return stream

    def matching(self) -> list[str]:
        """The files of an object store that the address names as a glob."""
        with self._remotely() as remote:
            found = remote.glob(self.address, detail=True)
            return [remote.unstrip_protocol(k) for k, v in found.items() if v["type"] == "file"]

    def write(self, key: str, data: bytes) -> None:
        if not self.is_local:
            with self._remotely() as remote:
                remote.pipe_file(self.path(key), data)
            return
        target = Path(self.path(key))
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f"{target.name}.{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(data)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def names(self, key: str = "") -> list[str]:
        """What a folder holds, apart from the remains of interrupted writes."""
        found: list[str] = []
        with contextlib.suppress(FileNotFoundError):
            if self.is_local:
                found = os.listdir(self.path(key))
            else:
                with self._remotely() as remote:
                    entries = remote.ls(self.path(key), detail=False)
                found = [entry.rstrip("/").rpartition("/")[2] for entry in entries]
        return sorted(name for name in found if not name.endswith(".partial"))

    def copy(self, source: str, target: str, *, last: str) -> None:
        """Copy a folder to a place that is empty. Its file `last` arrives after all the others."""
        start = self.path(source)
        if self.is_local:
            shutil.copytree(
                start,
                self.path(target),
                ignore=lambda folder, _: [last] * (folder == start),
                copy_function=shutil.copyfile,
            )
        else:
            with self._remotely() as remote, ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
                keys = {each.rpartition(f"/{source}/")[2] for each in remote.find(start)} - {last}
                sources = [f"{start}/{key}" for key in keys]
                targets = [self.path(f"{target}/{key}") for key in keys]
                list(threads.map(remote.cp_file, sources, targets))
        self.write(f"{target}/{last}", self.read(f"{source}/{last}") or b"")

    def delete(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            if not self.is_local:
                with self._remotely() as remote:
                    if re.search(r"[*?\[]", path := self.path(key)):  # `rm` would see a pattern.
                        for file in remote.find(path):
                            remote.rm_file(file)
                    else:
                        remote.rm(path, recursive=True)
            elif os.path.isdir(self.path(key)):
                shutil.rmtree(self.path(key))
            else:
                os.unlink(self.path(key))

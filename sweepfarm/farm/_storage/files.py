"""Whole files in a folder, on a disk or in an object store. Every write is atomic.

Addresses and keys are taken literally: only `matching` reads a pattern.
"""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import IO, TYPE_CHECKING

from sweepfarm._core import InputError
from sweepfarm.farm._storage.disk import patiently, unlimited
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


class Folder:
    """`address` is an absolute path or a URL, and never holds credentials."""

    def __init__(self, where: Where) -> None:
        text = os.fspath(where).removeprefix("file://")
        self._remembered: dict[str, bytes] = {}
        self.is_local = not re.match(r"[\w+-]{2,}://", text)
        if self.is_local:
            self.address = os.path.abspath(os.path.expanduser(text))
            return
        if re.search(r"^[^/]*//[^/:]*:[^/]+@|\?.", text):
            raise InputError(
                "a store's URL may not hold credentials or options, since it is printed and "
                "logged. Set them in the environment, as AWS_ACCESS_KEY_ID or AWS_ENDPOINT_URL. "
                "Whatever follows a ? counts as an option."
            )
        self.address = text.rstrip("/")

    def __reduce__(self) -> tuple[type[Folder], tuple[str]]:
        return Folder, (self.address,)

    @cached_property
    def _remote(self) -> AbstractFileSystem:
        import fsspec

        scheme, _, place = self.address.partition("://")
        # Only the host chooses the file system. In the rest, fsspec would take :: for a chain.
        host = re.sub(r"::|[][]", "_", place.partition("/")[0])
        try:
            return fsspec.core.url_to_fs(f"{scheme}://{host}/", use_listings_cache=False)[0]
        except ImportError as error:
            remedy = 'Run: pip install "sweepfarm[s3]"' if scheme == "s3" else str(error)
            raise InputError(f"{scheme}:// stores need another package. {remedy}") from None
        except ValueError:
            raise InputError(f"{scheme}:// is not a kind of storage that fsspec knows.") from None

    @cached_property
    def _in_one_request(self) -> dict[str, int]:
        """s3fs asks for a file's size before it reads it, unless told not to read it in parts."""
        options = inspect.signature(self._remote.cat_file).parameters
        return {"max_concurrency": 1} if "max_concurrency" in options else {}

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

    def _on_disk(self, key: str = "") -> Path:
        return Path(unlimited(self.path(key)))

    def read(self, key: str, *, remember: bool = False) -> bytes | None:
        """`remember` saves requests, and is for a file that nobody else will change."""
        if (known := self._remembered.get(key)) is not None:
            return known
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                return patiently(self._on_disk(key).read_bytes)
            with self._remotely() as remote:
                data = bytes(remote.cat_file(self.path(key), **self._in_one_request))
            if remember:
                self._remembered[key] = data
            return data
        return None

    def info(self) -> Mapping[str, object]:
        """What an object store says of the file at this very address."""
        with self._remotely() as remote:
            return dict(remote.info(self.address))

    def open(self) -> IO[bytes]:
        """The file at this very address."""
        if self.is_local:
            return self._on_disk().open("rb")
        with self._remotely() as remote:
            stream: IO[bytes] = remote.open(self.address, "rb", block_size=1 << 23)
            return stream

    def matching(self) -> list[str]:
        """The files of an object store that the address names: itself, or else as a glob."""
        with self._remotely() as remote:
            if remote.isfile(self.address):
                return [self.address]
            found = remote.glob(self.address, detail=True)
            return [remote.unstrip_protocol(k) for k, v in found.items() if v["type"] == "file"]

    def write(self, key: str, data: bytes, *, remember: bool = False) -> None:
        if not self.is_local:
            self._remembered.pop(key, None)
            with self._remotely() as remote:
                remote.pipe_file(self.path(key), data)
            if remember:
                self._remembered[key] = data
            return
        target = self._on_disk(key)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(data)
            patiently(os.replace, partial, target)
        finally:
            partial.unlink(missing_ok=True)

    def names(self, key: str = "") -> list[str]:
        """What a folder holds, apart from the remains of interrupted writes."""
        found: list[str] = []
        with contextlib.suppress(FileNotFoundError):
            if self.is_local:
                found = os.listdir(self._on_disk(key))
            else:
                with self._remotely() as remote:
                    entries = remote.ls(self.path(key), detail=False)
                found = [entry.rstrip("/").rpartition("/")[2] for entry in entries]
        return sorted(name for name in found if not name.endswith(".partial"))

    def files(self, key: str) -> list[str]:
        """The keys, within a folder, of the files at any depth in it."""
        if self.is_local:
            top = str(self._on_disk(key))
            paths = (os.path.join(at, name) for at, _, names in os.walk(top) for name in names)
            return [path[len(top) + 1 :].replace(os.sep, "/") for path in paths]
        with self._remotely() as remote:
            top = remote._strip_protocol(self.path(key))
            return [path[len(top) + 1 :] for path in remote.find(self.path(key)) if path != top]

    def copy(self, source: str, target: str, *, last: str) -> None:
        """Copy a folder to a place that is empty. Its file `last` arrives after all the others."""
        if self.is_local:
            start = str(self._on_disk(source))
            shutil.copytree(
                start,
                self._on_disk(target),
                ignore=lambda folder, _: [last] * (folder == start),
                copy_function=shutil.copyfile,
            )
        else:
            keys = set(self.files(source)) - {last}
            with self._remotely() as remote, ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
                sources = [self.path(f"{source}/{key}") for key in keys]
                targets = [self.path(f"{target}/{key}") for key in keys]
                list(threads.map(remote.cp_file, sources, targets))
        self.write(f"{target}/{last}", self.read(f"{source}/{last}") or b"")

    def delete(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there."""
        for known in list(self._remembered):
            if f"{known}/".startswith(f"{key}/"):
                self._remembered.pop(known, None)
        if self.is_local:
            with contextlib.suppress(FileNotFoundError):
                path = self._on_disk(key)
                patiently(shutil.rmtree if path.is_dir() else os.unlink, path)
            return

        def remove(file: str) -> None:
            with contextlib.suppress(FileNotFoundError):
                remote.rm_file(file)

        # `rm` expands patterns, and on S3 it does not report a file that it failed to delete.
        with self._remotely() as remote, ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            list(threads.map(remove, remote.find(self.path(key))))

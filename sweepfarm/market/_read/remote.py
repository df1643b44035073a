"""Files at fsspec URLs, such as s3://bucket/quotes/*.parquet."""

import contextlib
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Self
from urllib.parse import urlsplit

from sweepfarm._core import InputError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_FETCHED_WHOLE = 1 << 25
_WEB = ("http", "https", "ftp")


def is_url(text: str) -> bool:
    return re.match(r"[\w+-]{2,}://", text) is not None


@contextlib.contextmanager
def _storage(url: str) -> Iterator["AbstractFileSystem"]:
    import fsspec

    parts = urlsplit(url)
    if parts.password or "=" in parts.query:
        raise InputError(
            "a URL of data may not hold credentials or options, since it is printed and stored. "
            "Set them in the environment, as AWS_ACCESS_KEY_ID or AWS_ENDPOINT_URL."
        )
    if parts.scheme in _WEB:
        raise InputError(f"{url}: web addresses are not read. Download it first.")
    try:
        storage = fsspec.core.url_to_fs(url, use_listings_cache=False)[0]
    except ImportError as error:
        remedy = 'Run: pip install "sweepfarm[s3]"' if parts.scheme == "s3" else str(error)
        raise InputError(f"{url}: reading it needs another package. {remedy}") from None
    except ValueError:
        raise InputError(f"{url}: is not in a kind of storage that fsspec knows.") from None
    try:
        yield storage
    except Exception as error:  # Each kind of storage has errors of its own.
        raise InputError(
            f"{url}: cannot be read ({type(error).__name__}: {error}). Check the address and the "
            "credentials."
        ) from None


@dataclass(frozen=True, order=True)
class RemoteFile:
    """As much of a `Path` as the readers use."""

    url: str
    size: int

    def __str__(self) -> str:
        return self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def resolve(self) -> Self:
        return self

    def opener(self) -> Callable[[], IO[bytes]]:
        """A reader opens a file several times, so a small one is fetched once."""
        with _storage(self.url) as storage:
            if self.size > _FETCHED_WHOLE:
                return lambda: storage.open(self.url, "rb", block_size=1 << 23)
            content = storage.cat_file(self.url)
        return lambda: io.BytesIO(content)


def remote_files(url: str, is_data: Callable[[str], bool]) -> list[RemoteFile]:
    """A file, a glob's matches, or those in a folder whose path within it `is_data`."""
    with _storage(url) as storage:
        found: dict[str, dict[str, int]] = {}
        url = url.rstrip("/")
        if storage.exists(url):  # Its name may only look like a pattern.
            named = {(info := storage.info(url))["name"]: info}
        else:
            named = storage.glob(url, detail=True)
        for path, info in named.items():
            if info["type"] == "directory":
                inside = storage.find(path, detail=True).items()
                found |= {k: v for k, v in inside if is_data(k.removeprefix(path).lstrip("/"))}
            else:
                found[path] = info
        return sorted(RemoteFile(storage.unstrip_protocol(k), v["size"]) for k, v in found.items())

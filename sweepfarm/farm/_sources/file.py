"""A file of data on a disk or at a URL, and the signs that it has not changed."""

from __future__ import annotations

import errno
import hashlib
import io
import os
import time
from dataclasses import dataclass, replace
from stat import S_ISREG
from typing import IO

from sweepfarm._core import InputError
from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._storage.files import Folder

HELD_BYTES = 1 << 25
# Some disks count time in steps of two seconds, so a write may follow and leave the same stamp.
_COARSEST_CLOCK = 2.0
_VERSION_KEYS = ("ETag", "etag", "generation", "md5Hash")


@dataclass(frozen=True)
class File:
    """`name` is as the user wrote it, and `address` is absolute.

    `facts` are whatever else its reading depends on, and `hint` what the other files settle for it.
    `version` is the same on every machine that sees this very file. `stamp` changes with any
    write; where nothing promises that it is None, and the content has to be hashed.
    """

    address: str
    name: str
    facts: Json = None
    hint: Json = None
    size: int = 0
    version: str = ""
    stamp: str | None = None
    content: bytes | None = None

    @property
    def is_local(self) -> bool:
        return Folder(self.address).is_local

    def looked_at(self) -> File:
        """With the size, version and stamp that this machine sees. Raises `OSError`."""
        if not self.is_local:
            info = Folder(self.address).info()
            tag = next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), None)
            size = int(str(info["size"]))
            return replace(self, size=size, version=f"{size} {tag}", stamp=tag)
        stat = os.stat(self.address)
        if not S_ISREG(stat.st_mode):
            raise OSError(errno.EINVAL, "it is not a regular file, so save the data to one first")
        # A program can set the time of modification, but not that of the inode's last change.
        stamp = f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns} {stat.st_ino}"
        is_sure = os.name != "nt" and time.time() - stat.st_ctime > _COARSEST_CLOCK
        version = f"{stat.st_size} {int(stat.st_mtime)}"
        return replace(self, size=stat.st_size, version=version, stamp=stamp if is_sure else None)

    def is_in_sight(self) -> bool:
        """Whether this machine can read the file that was looked at."""
        try:
            if self.content is None:
                self.open().close()
            return self.content is not None or self.looked_at().version == self.version
        except (OSError, InputError):  # It may lack the library of that storage.
            return False

    def open(self) -> IO[bytes]:
        return Folder(self.address).open() if self.content is None else io.BytesIO(self.content)

    def held(self) -> File:
        """With its content, unless it is large: what is hashed is then what is parsed."""
        if self.content is not None or self.size > HELD_BYTES:
            return self
        with self.open() as stream:
            return replace(self, content=stream.read())

    def digest(self) -> str:
        hashed = hashlib.sha256()
        with self.open() as stream:
            while block := stream.read(1 << 22):
                hashed.update(block)
        return hashed.hexdigest()[:32]

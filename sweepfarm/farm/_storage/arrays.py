"""zarr arrays whose every byte goes through a `Folder`.

zarr's own stores read a URL as a pattern when they delete, cache listings, and do not say which
chunks they found missing.
"""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterable
from typing import Any, NoReturn

import zarr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import StorePath

from sweepfarm.farm._storage.files import Folder

METADATA = "zarr.json"
Metadata = dict[str, Any]


class Chunks(Store):
    """The chunks of the array at `key`. It notes those that were `absent`, and those `written`."""

    supports_writes = True
    supports_deletes = False
    supports_listing = False

    def __init__(self, folder: Folder, key: str) -> None:
        super().__init__()
        self._folder, self._key = folder, key
        self.absent: list[str] = []
        self.written: list[str] = []

    def array(self, metadata: Metadata) -> zarr.Array[Any]:
        """A chunk that is all fill is written too, so that one that is absent has been lost."""
        described: Any = metadata
        opened = zarr.AsyncArray(described, StorePath(self), config={"write_empty_chunks": True})
        return zarr.Array(opened)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        assert byte_range is None  # Only shards are read in part.
        data = await asyncio.to_thread(self._folder.read, f"{self._key}/{key}")
        if data is None:
            self.absent.append(key)
            return None
        return (prototype or default_buffer_prototype()).buffer.from_bytes(data)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self._folder.write, f"{self._key}/{key}", value.to_bytes())
        self.written.append(key)

    def __eq__(self, other: object) -> bool:
        return self is other

    def _unused(self, *arguments: object, **options: object) -> NoReturn:
        raise NotImplementedError("whole chunks are read and written, and nothing else")

    get_partial_values = exists = delete = list = list_prefix = list_dir = _unused


def describe(**options: Any) -> Metadata:
    """What `zarr.create_array` would store."""
    held: dict[str, Buffer] = {}
    zarr.create_array(held, zarr_format=3, **options)
    metadata: Metadata = json.loads(held[METADATA].to_bytes())
    return metadata


def read_metadata(folder: Folder, key: str, *, is_owner: bool = False) -> Metadata | None:
    """Only the store's owner changes it, so the owner need not ask twice."""
    data = folder.read(f"{key}/{METADATA}", remember=is_owner)
    try:
        return None if data is None else dict(json.loads(data))
    except (ValueError, TypeError):
        return None


def write_metadata(folder: Folder, key: str, metadata: Metadata) -> None:
    folder.write(f"{key}/{METADATA}", json.dumps(metadata, indent=2).encode(), remember=True)


def chunk_shape(metadata: Metadata) -> tuple[int, ...]:
    return tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])


def chunk_key(corner: Iterable[int]) -> str:
    return "/".join(["c", *map(str, corner)])

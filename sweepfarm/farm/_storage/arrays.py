"""zarr arrays whose every byte goes through a `Folder`.

zarr's own stores read a URL as a pattern when they delete, cache listings, and do not say which
chunks they found missing. zarr also takes about a millisecond to open an array and hand each chunk
between its threads, so boxes of plain numbers on a disk go to its codec directly.
"""

from __future__ import annotations

import asyncio
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import zarr
from numcodecs import Zstd  # type: ignore[import-untyped]
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import StorePath

from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._storage.files import Folder
from sweepfarm.farm._storage.layout import Box, box_shape

METADATA = "zarr.json"
Metadata = dict[str, Any]

ZSTD: dict[str, Any] = {"level": 1, "checksum": True}
_COMPRESSED = {"name": "zstd", "configuration": ZSTD}
_KEYS = {"name": "default", "configuration": {"separator": "/"}}
# By type: how its bytes are described, and laid out; and its fill, as described and as a number.
_PLAIN = {
    "float64": ({"name": "bytes", "configuration": {"endian": "little"}}, "<f8", "NaN", np.nan),
    "int8": ({"name": "bytes"}, "i1", 0, 0),
}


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

    def read(self, metadata: Metadata, index: Sequence[Array | slice]) -> Array:
        """A slice or positions along each dimension."""
        box = tuple(each for each in index if isinstance(each, slice))
        if len(box) < len(index):
            return np.asarray(self.array(metadata).oindex[tuple(index)])
        if (plain := self._plain(metadata, box)) is None:
            return np.asarray(self.array(metadata)[box])
        found, steps = np.empty(box_shape(box), plain.dtype), chunk_shape(metadata)
        for key, in_chunk, in_box in _overlaps(box, steps):
            if (data := self._folder.read(f"{self._key}/{key}")) is None:
                self.absent.append(key)
                found[in_box] = plain
            else:
                chunk = np.frombuffer(Zstd().decode(data), plain.dtype).reshape(steps)
                found[in_box] = chunk[in_chunk]
        return found

    def write(self, metadata: Metadata, box: Box, values: Array) -> None:
        """Whatever else the box's chunks hold is kept."""
        plain = self._plain(metadata, box)
        if plain is None or not _covers_its_chunks(box, metadata):
            self.array(metadata)[box] = values
            return
        for key, in_chunk, in_box in _overlaps(box, steps := chunk_shape(metadata)):
            if (chunk := values[in_box]).shape != steps:
                chunk = np.full(steps, plain)
                chunk[in_chunk] = values[in_box]
            data = Zstd(**ZSTD).encode(np.ascontiguousarray(chunk, plain.dtype))
            self._folder.write(f"{self._key}/{key}", data)
            self.written.append(key)

    def _plain(self, metadata: Metadata, box: Box) -> Array | None:
        """The fill, if the array is just as this release makes it, and the box is inside it.

        An object store is left to zarr, which makes its requests together.
        """
        try:
            layout, dtype, described, fill = _PLAIN[metadata["data_type"]]
            sizes = zip(box, metadata["shape"], chunk_shape(metadata), strict=True)
            is_plain = (
                metadata["codecs"] == [layout, _COMPRESSED]
                and (metadata["fill_value"], metadata["chunk_key_encoding"]) == (described, _KEYS)
                and all(0 <= s.start < s.stop <= n and s.step in (None, 1) for s, n, _ in sizes)
            )
        except (KeyError, TypeError, ValueError):  # Such as an open slice, or damage.
            return None
        return np.array(fill, dtype) if is_plain and box and self._folder.is_local else None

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


def _overlaps(box: Box, steps: tuple[int, ...]) -> Iterator[tuple[str, Box, Box]]:
    """Each chunk that a box meets: its key, and what they share, placed in it and in the box."""

    def along(span: slice, step: int) -> Iterator[tuple[int, slice, slice]]:
        for at in range(span.start // step, -(-span.stop // step)):
            start, stop = max(span.start, at * step), min(span.stop, (at + 1) * step)
            in_chunk = slice(start - at * step, stop - at * step)
            yield at, in_chunk, slice(start - span.start, stop - span.start)

    for parts in itertools.product(*map(along, box, steps)):
        corner, in_chunk, in_box = zip(*parts, strict=True)
        yield chunk_key(corner), in_chunk, in_box


def _covers_its_chunks(box: Box, metadata: Metadata) -> bool:
    sizes = zip(box, metadata["shape"], chunk_shape(metadata), strict=True)
    return all(s.start % step == 0 and (s.stop % step == 0 or s.stop == n) for s, n, step in sizes)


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

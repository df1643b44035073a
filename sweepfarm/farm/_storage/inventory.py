"""Telling a chunk that has been lost from one that was never written.

A tile is written with all its chunks. It may still lack those of outputs that came or grew later,
and earlier releases left out chunks that were all fill. So each tile has an inventory, which
lists a chunk once it is written. A tile with results and no inventory must
have them all: losing the inventory never hides a loss.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from sweepfarm.farm._cells.outputs import STATUS
from sweepfarm.farm._storage.files import Folder

Corner = tuple[int, ...]
"""A tile's place in the grid of chunks, which growth does not change."""


def inventory_key(corner: Corner) -> str:
    """Inside an array's folder, where zarr readers do not look."""
    return f"{STATUS}/inventory/{'.'.join(['tile', *map(str, corner)])}"


@dataclass(frozen=True)
class Inventory:
    """That of one tile. Keys are within `home`, the stage's folder."""

    folder: Folder
    home: str
    corner: Corner

    @property
    def _key(self) -> str:
        return f"{self.home}/{inventory_key(self.corner)}"

    def read(self) -> frozenset[str] | None:
        try:
            return frozenset(json.loads(self.folder.read(self._key) or b""))
        except (ValueError, TypeError):
            return None

    def write(self, chunks: Iterable[str]) -> None:
        self.folder.write(self._key, json.dumps(sorted(chunks)).encode())

    def delete(self) -> None:
        self.folder.delete(self._key)

    def still_absent(self, chunks: Collection[str]) -> bool:
        """A live run may have written them since they were looked for."""
        return any(self.folder.read(f"{self.home}/{key}") is None for key in chunks)

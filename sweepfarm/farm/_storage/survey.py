"""Comparing the files that a stage has with those that it should have, from one listing."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.outputs import PENDING, STATUS
from sweepfarm.farm._storage.arrays import METADATA, chunk_key, chunk_shape
from sweepfarm.farm._storage.inventory import Corner, inventory_key
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.tiles import DamagedChunkError, Tiles


class Survey:
    """It raises if an array has lost its metadata."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles, layout = tiles, tiles.layout
        self._files = set(tiles.store.folder.files(tiles.folder) if layout.tile is not None else ())
        self._inner: dict[str, list[Corner]] = {}
        for name in (STATUS, *layout.variables) if layout.tile is not None else ():
            sizes = () if name == STATUS else layout.inner_shape(name)
            steps: tuple[int, ...] = ()
            if sizes or f"{layout.folder(name)}/{METADATA}" not in self._files:
                steps = chunk_shape(tiles.metadata(name))[len(layout.shape) :]
            counts = (-(-size // step) for size, step in zip(sizes, steps, strict=False))
            self._inner[layout.folder(name)] = list(itertools.product(*map(range, counts)))

    def _begun(self) -> Iterator[tuple[int, Corner, set[str]]]:
        """Each tile that has or had a status, with every chunk that it could have."""
        for tile, corner in enumerate(self._tiles.layout.corners() if self._files else ()):
            if not self._files.isdisjoint([f"{STATUS}/{chunk_key(corner)}", inventory_key(corner)]):
                chunks = {
                    f"{folder}/{chunk_key(corner + rest)}"
                    for folder, inner in self._inner.items()
                    for rest in inner
                }
                yield tile, corner, chunks

    def lost(self) -> list[int]:
        """The tiles that have lost a chunk."""
        return [
            tile
            for tile, corner, chunks in self._begun()
            if self._tiles.has_lost(corner, chunks - self._files)
        ]

    def count_unexplained(self) -> int:
        """Chunks that an earlier release either left out as all fill, or wrote and are lost."""
        if self._tiles.layout.has_inventories:
            return 0
        return sum(len(chunks - self._files) for _, _, chunks in self._begun())

    def take_inventories(self, *, afresh: bool) -> None:
        """Of the tiles that have none, or `afresh` of all. None of them may be `lost`."""
        for _, corner, chunks in self._begun():
            if afresh or inventory_key(corner) not in self._files:
                self._tiles.inventory(corner).write(chunks & self._files)


def lost_tiles(stage: Stage) -> list[int]:
    """A live run that moves or clears arrays deletes chunks too, but changes the record first."""

    def has_changed() -> bool:
        record = stage.store.read(f"stages/{stage.name}") or {}
        return record.get("tile") is None or record.get("moves", 0) != stage.layout.moves

    try:
        lost = Survey(stage.tiles).lost()
    except DamagedChunkError:
        if not has_changed():
            raise
        return []
    return [] if lost and has_changed() else lost


def sound_status(stage: Stage) -> tuple[Array, list[int]]:
    """The status, in which the cells of tiles that have lost a chunk are pending; and those."""
    status, lost = stage.tiles.status(), lost_tiles(stage)
    if lost:
        status = np.array(status)
        for tile in lost:
            status[stage.layout.box(tile)] = PENDING
    return status, lost


def loss_in_words(stage: Stage, lost: list[int]) -> str:
    address = stage.store.address
    return (
        f"stage {stage.name} of {address} has lost files, as when a disk is purged, so up to "
        f"{stage.layout.count_cells(lost):,} cells have no results. Restore the files, or run "
        f"`sweepfarm verify {address} --repair` and then the job again."
    )


def refuse_losses(stages: Iterable[Stage]) -> None:
    """Mending discards what was computed from lost cells, so a run does not do it unasked."""
    for stage in stages:
        if lost := lost_tiles(stage):
            raise DamagedChunkError(loss_in_words(stage, lost))


def take_inventories(stage: Stage) -> None:
    """Those that a kill or an earlier release did not write, and those that have been lost."""
    survey = Survey(stage.tiles)
    if lost := survey.lost():
        raise DamagedChunkError(loss_in_words(stage, lost))
    survey.take_inventories(afresh=not stage.layout.has_inventories)
    if not stage.layout.has_inventories:
        stage.layout = replace(stage.layout, has_inventories=True)
        stage.commit()

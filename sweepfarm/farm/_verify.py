"""Looking after a store: finding and mending damaged chunks, and discarding a stage."""

import contextlib

import numpy as np

from sweepfarm._core import unknown_name
from sweepfarm.farm._cells.outputs import STATUS
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.links import reset_dependants
from sweepfarm.farm._storage.stage import Stage, load_stages, remove_stage, with_dependants
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.tiles import DamagedChunkError


def _damaged_tiles(stage: Stage) -> list[int]:
    damaged = []
    everything = np.broadcast_to(stage.layout.tile is not None, stage.layout.shape)
    for tile, _ in stage.layout.tiles(everything):
        try:
            for name in (STATUS, *stage.layout.variables):
                stage.tiles.read(name, stage.layout.box(tile))
        except DamagedChunkError:
            damaged.append(tile)
    return damaged


def verify(where: Where, *, repair: bool) -> dict[str, int]:
    """Check every checksum; returns the number of cells in damaged tiles, by stage."""
    store = Store.open(where)
    with Claim(store) if repair else contextlib.nullcontext():
        for name in store.folder.names("sweepfarm/blobs"):
            store.get(name)
        stages = load_stages(store)
        counts = {}
        for name, stage in reversed(stages.items()):  # Dependants are mended before they are read.
            mask = np.zeros(stage.layout.shape, dtype=bool)
            damaged = _damaged_tiles(stage)
            for tile in damaged:
                mask[stage.layout.box(tile)] = True
            counts[name] = int(mask.sum())
            if repair and damaged:
                reset_dependants(name, mask, stages)
                for tile in damaged:
                    stage.tiles.erase(tile)
    return dict(reversed(counts.items()))


def discard(where: Where, stage: str) -> list[str]:
    """Remove a stage and those that read it; returns their names."""
    store = Store.open(where)
    with Claim(store):
        stages = load_stages(store)
        if stage not in stages:
            raise unknown_name("stage", stage, stages)
        names = [name for name in stages if name in with_dependants({stage}, stages)]
        remove_stage(stage, stages)
    return names

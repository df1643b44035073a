"""Looking after a store: finding and mending what is damaged or lost, and discarding a stage."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._cells.axes import Array
from sweepfarm.farm._cells.outputs import STATUS
from sweepfarm.farm._ownership.claim import Claim
from sweepfarm.farm._sources.memory import Memory, has_lost_list, ledgers, pages_present
from sweepfarm.farm._storage.arrays import METADATA, Chunks, read_metadata
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.links import reset_dependants
from sweepfarm.farm._storage.references import RESTATED, References
from sweepfarm.farm._storage.stage import (
    Stage,
    in_order,
    load_stages,
    remove_stage,
    with_dependants,
)
from sweepfarm.farm._storage.store import KEYED_TABLES, RECORDS, Store, is_json
from sweepfarm.farm._storage.survey import Survey
from sweepfarm.farm._storage.tiles import ASIDE, DamagedChunkError, to_disk

_BLOB_NAME = re.compile("[0-9a-f]{32}")
_NO_CELL = "Mending that loses no cell."


@dataclass
class Verdict:
    """Sentences: the `faults` found, and `remarks` on what could not be checked."""

    faults: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


class _Forgiving(Store):
    """A damaged record reads as a lost one, so that the rest can be checked and mended."""

    def read(self, record: str) -> Any:
        with contextlib.suppress(InputError):
            return super().read(record)
        return None


def _damaged_tiles(stage: Stage) -> Iterator[int]:
    for tile in range(stage.layout.tile_count if stage.layout.tile is not None else 0):
        try:
            for name in (STATUS, *stage.layout.variables):
                stage.tiles.read(name, stage.layout.box(tile))
        except DamagedChunkError:
            yield tile


def _damaged_labels(stage: Stage) -> Iterator[str]:
    """Only other zarr readers use these arrays; sweepfarm has the labels in blobs."""
    labelled = (k for k, each in stage.layout.dimensions.items() if each.labels is not None)
    for name in (*sorted(stage.layout.coordinates), *labelled):
        chunks = Chunks(stage.store.folder, stage.tiles.key(name))
        try:
            values = np.asarray(chunks.array(stage.tiles.metadata(name))[:])
        except (DamagedChunkError, ValueError, RuntimeError):
            yield name
            continue
        # Earlier releases left out a chunk that was all fill, as is that of the one label 0.
        if chunks.absent and not _are_labels(stage, name, values):
            yield name


def _are_labels(stage: Stage, name: str, stored: Array) -> bool:
    own = (each.labels for each in stage.layout.dimensions.values() if each.labels is not None)
    axis = next(each for each in (*stage.axes.values(), *own) if name in each.coordinates)
    labels = to_disk(axis.coordinates[name])
    return np.array_equal(stored[: len(labels)], labels, equal_nan=labels.dtype.kind == "f")


class _Inspection:
    """Each step may be cut short and repeated."""

    def __init__(self, store: _Forgiving, *, repair: bool) -> None:
        self._store, self._repair, self.verdict = store, repair, Verdict()
        self._fault = self.verdict.faults.append
        self._sound: set[str] = set()
        self._lost_inputs: set[str] = set()
        self._spoilt: set[str] = set()
        self._unlisted: set[str] = set()

    def run(self) -> None:
        self._check_lists_of_pages()
        self._check_records()
        self._check_blobs()
        stages = self._readable_stages()
        self._check_inputs()
        for stage in reversed(in_order(stages).values()):  # Dependants are mended before use.
            self._check_stage(stage, stages)

    def _check_lists_of_pages(self) -> None:
        """A ledger that has no page left is dealt with as one that lacks any."""
        store = self._store
        for name in ledgers(store):
            if has_lost_list(store, name) and (pages := pages_present(store, name)):
                self._fault(
                    f"The list of the ledger of {name}'s files is lost, so pages may be too. "
                    "Mending that keeps those that are left: put archived files back first."
                )
                self._unlisted.add(name)
                if self._repair:
                    store.write(f"pages/{name}", pages)

    def _check_records(self) -> None:
        """Those that a run can do without. A power cut may leave one empty."""
        store = self._store
        for folder in ("", "data/", "pages/"):
            for name in store.record_names(folder):
                data = store.folder.read(key := f"{RECORDS}/{folder}{name}.json")
                if data is not None and not is_json(data):
                    self._fault(f"{key} is damaged. {_NO_CELL}")
                    if self._repair:
                        store.folder.delete(key)

    def _check_blobs(self) -> None:
        folder = self._store.folder
        for name in filter(_BLOB_NAME.fullmatch, folder.names(f"{RECORDS}/blobs")):
            if self._lacking({name}) and folder.read(key := f"{RECORDS}/blobs/{name}") is not None:
                self._fault(f"{key} is damaged.")
                if self._repair:
                    folder.delete(key)

    def _lacking(self, blobs: set[str]) -> set[str]:
        """Those that are absent or damaged."""
        for name in blobs - self._sound:
            with contextlib.suppress(InputError):
                self._store.get(name)
                self._sound.add(name)
        return blobs - self._sound

    def _readable_stage(self, name: str) -> Stage | None:
        store = self._store
        record = store.read(f"stages/{name}")
        if record is None or self._lacking(
            (named := References(store, record, self._sound)).essential
        ):
            return None
        self._lost_inputs |= self._lacking(named.fixed.union(*named.packs.values()))
        self._spoilt |= {name for name, packs in named.packs.items() if packs & self._lost_inputs}
        if lost := [key for key in RESTATED if record.get(key) and self._lacking({record[key]})]:
            self._fault(f"{name}: its note of the last job's cells or order is lost. {_NO_CELL}")
            record |= dict.fromkeys(lost)
            if self._repair:
                store.write(f"stages/{name}", record)
        return Stage.from_record(store, name, record)

    def _readable_stages(self) -> dict[str, Stage]:
        store, names = self._store, self._store.record_names("stages")
        names += store.unrecorded(names, store.job().get("stages", ()))
        found = {name: self._readable_stage(name) for name in names}
        stages = {name: each for name, each in found.items() if each is not None}
        unread = {name for each in stages.values() for name in each.upstream.values()}
        unread = (unread | found.keys()) - stages.keys()
        for name in sorted(unread):
            self._fault(
                f"{name}: the record of what its cells are is lost. Mending that discards the "
                "stage and those that read it; xarray.open_zarr can read them until then."
            )
        going = with_dependants(unread, stages)
        for name in [*(going - unread), *unread] if self._repair else ():
            store.delete(f"stages/{name}")
            store.new_edition(name)
            store.folder.delete(name)
            store.folder.delete(f"{ASIDE}/{name}")
        return {name: each for name, each in stages.items() if name not in going}

    def _check_inputs(self) -> None:
        """Whatever remembers lost rows forgets them, so that the next run stores them again."""
        store, lost = self._store, self._lost_inputs
        for name in ledgers(store):
            if name in self._unlisted and not self._repair:
                continue
            try:
                memory = Memory(store, name)
            except InputError:
                self._fault(
                    f"The ledger of {name}'s files is lost or damaged. Mending that has them "
                    "parsed again, and forgets those that are archived: put them back first."
                )
                if self._repair:
                    store.folder.delete(f"{RECORDS}/read/{name}")
                    store.write(f"pages/{name}", [])
                continue
            lost |= (own := self._lacking(memory.blobs()))
            if own and self._repair:
                memory.forget_blobs(own)
        for name in store.folder.names(f"{RECORDS}/data"):
            key = f"{RECORDS}/data/{name}"
            named = set(_BLOB_NAME.findall((store.folder.read(key) or b"").decode(errors="ignore")))
            for catalogue in named - self._lacking(named):
                named |= set(np.unique(store.get_arrays(catalogue).get("pack", "")).tolist()) - {""}
            lost |= (own := self._lacking(named))
            if own and self._repair:
                store.folder.delete(key)
        if self._repair and sorted(self._spoilt) != store.spoilt_catalogues:
            store.write("spoilt", sorted(self._spoilt))
        if lost:
            self._fault(
                f"Stored inputs are lost ({len(lost):,} of the blobs). Finished cells are kept. "
                "Once mended, a run stores again whatever its data still has."
            )

    def _check_stage(self, stage: Stage, stages: Mapping[str, Stage]) -> None:
        folder, tiles, layout = self._store.folder, stage.tiles, stage.layout
        arrays = (STATUS, *layout.variables)
        bare = [name for name in arrays if read_metadata(folder, tiles.key(name)) is None]
        # The chunks of an output with dimensions of its own cannot be read without their shape.
        is_ruined = any(name != STATUS and layout.variables[name].dims for name in bare)
        if is_ruined:
            self._discard_tiles(stage, list(range(layout.tile_count)), stages)
        labels = list(_damaged_labels(stage))
        group = [METADATA] * (read_metadata(folder, tiles.folder) is None)
        if names := [*group, *labels, *bare]:
            cost = "" if is_ruined else f" {_NO_CELL}"
            self._fault(f"{stage.name}: labels or metadata are lost ({', '.join(names)}).{cost}")
            if self._repair:
                for name in labels:
                    folder.delete(tiles.key(name))
                stage.make_arrays()
        if is_ruined or (bare and not self._repair):
            return
        if damaged := list(_damaged_tiles(stage)):
            self._discard_tiles(stage, damaged, stages)
        if absent := Survey(tiles).count_unexplained():
            self.verdict.remarks.append(
                f"{stage.name}: an earlier release wrote it, and left out chunks that held no "
                f"values. So whether any of the {absent:,} that are absent was deleted cannot be "
                "told; `sweepfarm rerun` compares every cell."
            )

    def _discard_tiles(self, stage: Stage, tiles: list[int], stages: Mapping[str, Stage]) -> None:
        cells = stage.layout.count_cells(tiles)
        self._fault(
            f"{stage.name}: {cells:,} cells are in damaged or deleted chunks. Mending that makes "
            "them pending, with what was computed from them."
        )
        if self._repair:
            mask = np.zeros(stage.layout.shape, dtype=bool)
            for tile in tiles:
                mask[stage.layout.box(tile)] = True
            reset_dependants(stage.name, mask, stages)
            for tile in tiles:
                stage.tiles.erase(tile)


def verify(where: Where, *, repair: bool) -> Verdict:
    """Check that every file is there, and every checksum."""
    store = _Forgiving(where)
    if has_lost_root := store.has_lost_root():
        if repair:
            store.write_root()
    else:
        Store.open(where)
    inspection = _Inspection(store, repair=repair)
    if has_lost_root:
        inspection.verdict.faults.append(f"The store's {METADATA} is lost. {_NO_CELL}")
    with Claim(store) if repair else contextlib.nullcontext():
        inspection.run()
        if has_lost_root and repair and any("by" in e.recipe for e in load_stages(store).values()):
            store.need(KEYED_TABLES)
    return inspection.verdict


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

"""A stage in a store: its record, and the zarr arrays that follow from it.

The record is the truth. `save` first brings the arrays into line with the new record, in steps
that can be repeated, and then replaces the record atomically. A crash in between leaves the old
record, which describes a part of the arrays that has not changed.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from zarr.codecs import ZstdCodec
from zarr.core.common import JSON

from sweepfarm.farm._cells.axes import Array, Axis, Mask, Positions
from sweepfarm.farm._cells.limits import check_bytes
from sweepfarm.farm._cells.outputs import MESSAGE, STATUS, TRACEBACK
from sweepfarm.farm._code.fingerprint import first_version_parts
from sweepfarm.farm._code.fixed_values import readable
from sweepfarm.farm._storage.arrays import (
    ZSTD,
    Chunks,
    Metadata,
    chunk_shape,
    describe,
    read_metadata,
    write_metadata,
)
from sweepfarm.farm._storage.layout import FILL, Dimension, Layout, Variable
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.tiles import Tiles, to_disk

_SMALL_CHUNK = 2**15  # Values; below this a chunk's cost does not depend on its size.
_LABELS_PER_CHUNK = 2**20
_DATE_ATTRIBUTES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_ATTRIBUTES: dict[str, dict[str, JSON]] = {
    STATUS: {"flag_values": [0, 1, 2, 3], "flag_meanings": "pending done failed left_out"},
    MESSAGE: {"long_name": "Why the cell failed"},
    TRACEBACK: {"long_name": "Where the cell failed"},
}


@dataclass(eq=False)
class Stage:
    """`axes` are in the order in which values arrived; `order` says how to read them back.

    `recipe` holds what produced the cells. `views` names, for each input, a blob that says what
    the cells of each date saw. `asked` names a blob with a mask of the cells that the latest job
    wants, unless it wants them all. `left_out` names one with those that a condition leaves out.
    `owed` names one with done cells that a run discarded, and must replace although its job did not
    list them. A stage `is_pilot` from when a run grows it greatly until its first new result.
    `ledgers` names the data whose files the store had a ledger of, so that their loss is noticed.
    """

    store: Store
    name: str
    recipe: dict[str, Any]
    axes: dict[str, Axis]
    layout: Layout
    order: dict[str, Positions] = field(default_factory=dict)
    views: dict[str, str] = field(default_factory=dict)
    asked: str | None = None
    _blob_of: dict[Axis, str] = field(default_factory=dict)
    left_out: str | None = field(default=None, kw_only=True)
    owed: str | None = field(default=None, kw_only=True)
    is_pilot: bool = field(default=False, kw_only=True)
    ledgers: list[str] = field(default_factory=list, kw_only=True)

    @classmethod
    def new(cls, store: Store, name: str, recipe: dict[str, Any], axes: dict[str, Axis]) -> Stage:
        return cls(store, name, recipe, axes, _grid(axes))

    @classmethod
    def load(cls, store: Store, name: str) -> Stage | None:
        record = store.read(f"stages/{name}")
        return None if record is None else cls.from_record(store, name, record)

    @classmethod
    def from_record(cls, store: Store, name: str, record: Mapping[str, Any]) -> Stage:
        blob_of = {}

        def axis(key: str, blob: str) -> Axis:
            blob_of[found := Axis.from_arrays(key, store.get_arrays(blob))] = blob
            return found

        axes = {key: axis(key, blob) for key, blob in record["axes"].items()}
        layout = replace(
            _grid(axes),
            tile=None if record["tile"] is None else tuple(record["tile"]),
            variables={
                key: Variable(each["kind"], tuple(each["dims"]))
                for key, each in record["variables"].items()
            },
            dimensions={
                key: Dimension(
                    each["size"],
                    each["labels"] and axis(key, each["labels"]),
                    each["joined"],
                    each.get("first", 0),
                )
                for key, each in record["dimensions"].items()
            },
        ).restored(record)
        order = store.get_arrays(record["order"]) if record["order"] else {}
        recipe = record["recipe"]
        if "version" not in recipe:
            recipe |= {"version": 1, "code": first_version_parts(recipe["study"], recipe["code"])}
        return cls(
            store,
            name,
            recipe,
            axes,
            layout,
            order,
            record["views"],
            record["asked"],
            blob_of,
            left_out=record.get("left_out"),
            owed=record.get("owed"),
            ledgers=record.get("ledgers", []),
        )

    @property
    def tiles(self) -> Tiles:
        return Tiles(self.store, self.name, self.layout)

    @property
    def upstream(self) -> dict[str, str]:
        """The earlier stage behind each input that has one."""
        return {
            key: each["stage"] for key, each in self.recipe["inputs"].items() if "stage" in each
        }

    @property
    def attributes(self) -> dict[str, str]:
        return {
            "study": self.recipe["study"],
            "version": str(self.recipe["version"]),
            "fixed": json.dumps(readable(self.recipe["fixed"])),
            "headline": " ".join(self.recipe["headline"]),
            **({"upstream": json.dumps(self.upstream)} if self.upstream else {}),
            **({"by": self.recipe["by"]} if "by" in self.recipe else {}),
            **self.recipe.get("presentation", {}),
        }

    def attributes_of(self, name: str) -> dict[str, JSON]:
        return dict(_ATTRIBUTES.get(name) or self.recipe["outputs"].get(name, {}))

    def grow(self, axes: dict[str, Axis]) -> None:
        self.axes = axes
        self.layout = replace(self.layout, shape=_grid(axes).shape)

    def _mask(self, blob: str) -> Mask:
        bits = self.store.get_arrays(blob)["bits"]
        count = math.prod(self.layout.shape)
        return np.unpackbits(bits, count=count).view(bool).reshape(self.layout.shape)

    def _put_mask(self, mask: Mask) -> str:
        return self.store.put_arrays({"bits": np.packbits(mask)})

    def wanted(self) -> Mask:
        return np.ones(self.layout.shape, bool) if self.asked is None else self._mask(self.asked)

    def want(self, mask: Mask) -> None:
        self.asked = None if mask.all() else self._put_mask(mask)

    def owing(self) -> Mask:
        """The mask over the grid, or a scalar False. Those that are not pending have been paid."""
        return np.asarray(False) if self.owed is None else self._mask(self.owed)

    def owe(self, mask: Mask) -> None:
        self.owed = self._put_mask(mask) if mask.any() else None

    def remove(self) -> None:
        """A status with no record would be taken for a loss, so that goes before the record."""
        self.clear()
        self.store.folder.delete(f"{self.name}/{STATUS}/c")
        self.store.delete(f"stages/{self.name}")
        self._delete_arrays()
        self.store.folder.delete(self.name)  # If it was in mid-move.

    def clear(self) -> None:
        """Make every cell pending and forget the outputs, but keep the axes and the inputs."""
        self.layout = replace(_grid(self.axes), moves=self.layout.moves)
        self.commit()

    def _delete_arrays(self) -> None:
        self.store.new_edition(self.name)
        self.store.folder.delete(self.tiles.folder)

    def save(self) -> None:
        """Make every array match, then commit the record."""
        if self.layout.tile is None:  # It has no results, so whatever lies there is left over.
            self._delete_arrays()
        self.make_arrays()
        self.commit()

    def make_arrays(self) -> None:
        folder, home, layout = self.store.folder, self.tiles.folder, self.layout
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.attributes}
        folder.write(f"{home}/zarr.json", json.dumps(group).encode())
        for axis in self.axes.values():
            self._write_labels(axis)
        self._ensure_status()
        expected = {"zarr.json", *layout.coordinates, STATUS, *layout.variables}
        expected |= {name for name, dim in layout.dimensions.items() if dim.labels is not None}
        for name in set(folder.names(home)) - set(map(layout.folder, expected)):
            folder.delete(f"{home}/{name}")  # Made just before a crash; empty.
        self._ensure_outputs(Layout((), frozenset()))

    def adopt(self, layout: Layout) -> None:
        """Make room for new outputs. The first call also settles the tile."""
        check_bytes(math.prod(layout.shape) * layout.bytes_per_cell)
        before = self.layout
        self.layout = layout if layout.tile is not None else layout.tiled(list(self.axes))
        try:
            if before.tile is None:
                self._ensure_status()
            self._ensure_outputs(before)
            self.commit()
        except BaseException:
            self.layout = before
            raise

    def commit(self) -> None:
        layout = self.layout
        record = {
            "recipe": self.recipe,
            "axes": {name: self._blob(axis) for name, axis in self.axes.items()},
            "order": self.store.put_arrays(self.order) if self.order else None,
            "views": self.views,
            "asked": self.asked,
            "left_out": self.left_out,
            "owed": self.owed,
            "ledgers": self.ledgers,
            "tile": layout.tile,
            "variables": {k: {"kind": v.kind, "dims": v.dims} for k, v in layout.variables.items()},
            "dimensions": {
                name: {
                    "size": each.size,
                    "labels": None if each.labels is None else self._blob(each.labels),
                    "joined": each.joined,
                    "first": each.first,
                }
                for name, each in layout.dimensions.items()
            },
            **layout.recorded(),
        }
        self.store.write(f"stages/{self.name}", record)

    def _blob(self, axis: Axis) -> str:
        if axis not in self._blob_of:
            self._blob_of[axis] = self.store.put_arrays(axis.to_arrays())
        return self._blob_of[axis]

    def _ensure_status(self) -> None:
        tile = self.layout.tiled(list(self.axes)).tile if self.layout.tile is None else None
        chunks = self.layout.tile or tile or ()
        metadata = self._existing(STATUS)
        # The tile changes only while all is pending.
        if metadata is None or chunk_shape(metadata) != chunks:
            self._create(STATUS, chunks, clear=metadata is not None)
        else:
            self._resize(STATUS, metadata, self.layout.shape)

    def _ensure_outputs(self, before: Layout) -> None:
        layout = self.layout
        for name, dimension in layout.dimensions.items():
            if dimension.labels is not None and dimension is not before.dimensions.get(name):
                self._write_labels(dimension.labels)
        for name, variable in layout.variables.items():
            inner = layout.inner_shape(name)
            if before.variables.get(name) == variable and before.inner_shape(name) == inner:
                continue
            # An output that was empty so far may have become one of another kind.
            if (metadata := self._existing(name)) is None or 0 in metadata["shape"]:
                chunks = [*(layout.tile or ()), *(max(size, 1) for size in inner)]
                if inner:  # Room for longer cells, where it costs nothing.
                    chunks[-1] *= max(_SMALL_CHUNK // math.prod(chunks), 1)
                self._create(name, tuple(chunks), clear=metadata is not None)
            else:
                self._resize(name, metadata, (*layout.shape, *inner))

    def _write_labels(self, axis: Axis) -> None:
        for name, values in axis.coordinates.items():
            key = self.tiles.key(name)
            if (old := self._existing(name)) is not None:
                if old["attributes"].get("blob") == self._blob(axis):
                    continue
                self.store.folder.delete(key)
            chunks = (min(max(len(values), 1), _LABELS_PER_CHUNK),)
            fill = np.zeros((), values.dtype) if values.dtype.kind != "f" else np.array(np.nan)
            metadata = self._describe(name, (axis.name,), values.shape, chunks, fill)
            metadata["attributes"]["blob"] = self._blob(axis)
            for start in range(0, len(values), chunks[0]):
                part = slice(start, start + chunks[0])
                Chunks(self.store.folder, key).array(metadata)[part] = to_disk(values[part])
            write_metadata(self.store.folder, key, metadata)  # Last: the labels are complete.

    def _existing(self, name: str) -> Metadata | None:
        return read_metadata(self.store.folder, self.tiles.key(name), is_owner=True)

    def _resize(self, name: str, metadata: Metadata, shape: tuple[int, ...]) -> None:
        if tuple(metadata["shape"]) != shape:
            write_metadata(self.store.folder, self.tiles.key(name), metadata | {"shape": shape})

    def _create(self, name: str, chunks: tuple[int, ...], *, clear: bool) -> None:
        """The status or an output. Without `clear`, chunks that outlived its metadata are kept."""
        dims, shape, fill = tuple(self.axes), self.layout.shape, np.array(0, np.int8)
        if variable := self.layout.variables.get(name):
            dims, shape = dims + variable.dims, shape + self.layout.inner_shape(name)
            fill = np.asarray(FILL[variable.kind])
        if clear:
            self.store.folder.delete(f"{self.tiles.key(name)}/c")
        metadata = self._describe(name, dims, shape, chunks, fill)
        write_metadata(self.store.folder, self.tiles.key(name), metadata)

    def _describe(
        self,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        fill: Array,
    ) -> Metadata:
        attributes = self.attributes_of(name) | (_DATE_ATTRIBUTES if fill.dtype.kind == "M" else {})
        designs = [self.layout.folder(key) for axis in self.axes.values() for key in axis.columns]
        if name == STATUS and designs:
            attributes["coordinates"] = " ".join(designs)
        fill = to_disk(fill)
        dtype: Any = str if fill.dtype.kind == "U" else fill.dtype
        return describe(
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=fill.item(),
            dimension_names=dims,
            attributes=attributes,
            compressors=ZstdCodec(**ZSTD),
        )


def _grid(axes: Mapping[str, Axis]) -> Layout:
    names = frozenset(key for axis in axes.values() for key in axis.coordinates)
    return Layout(tuple(map(len, axes.values())), names)


def load_stages(store: Store) -> dict[str, Stage]:
    found = {name: Stage.load(store, name) for name in store.stage_names()}
    return {name: stage for name, stage in found.items() if stage is not None}


def with_dependants(names: set[str], stages: Mapping[str, Stage]) -> set[str]:
    more = {name for name, each in stages.items() if names & set(each.upstream.values())}
    return names if more <= names else with_dependants(names | more, stages)


def in_order(stages: Mapping[str, Stage]) -> dict[str, Stage]:
    """Each after those that it reads."""
    for stage in stages.values():
        if lost := set(stage.upstream.values()) - stages.keys():
            raise stage.store.damaged(f"stages/{min(lost)}.json")
    sorter = TopologicalSorter({name: each.upstream.values() for name, each in stages.items()})
    return {name: stages[name] for name in sorter.static_order()}


def remove_stage(name: str, stages: dict[str, Stage]) -> None:
    """Dependants first, so that none outlives its input."""
    going = with_dependants({name}, stages)
    for each in reversed([each for each in in_order(stages) if each in going]):
        stages.pop(each).remove()

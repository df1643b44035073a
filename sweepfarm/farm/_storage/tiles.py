"""Reading and writing a stage's cells. This is all of the store that a worker touches."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, Positions, is_run
from sweepfarm.farm._cells.outputs import DONE, FAILED, FORMS, PENDING, STATUS, Results
from sweepfarm.farm._storage.arrays import Chunks, Metadata, chunk_key, chunk_shape, read_metadata
from sweepfarm.farm._storage.files import REQUESTS_AT_ONCE
from sweepfarm.farm._storage.inventory import Corner, Inventory
from sweepfarm.farm._storage.layout import Box, Layout, Variable, box_shape
from sweepfarm.farm._storage.store import RECORDS, Store

ASIDE = f"{RECORDS}/aside"  # Where arrays lie while they are rewritten.

Index = Positions | range | slice
_Found = TypeVar("_Found")


class DamagedChunkError(InputError):
    """A chunk or an array's metadata has been lost, fails its checksum, or cannot be decoded."""


def to_disk(values: Array) -> Array:
    """Dates are stored as integers with CF units, which every xarray reads."""
    return values.astype("datetime64[ns]").view(np.int64) if values.dtype.kind == "M" else values


def as_slice(positions: Index) -> Positions | slice:
    if isinstance(positions, range):
        return slice(positions.start, positions.stop, positions.step)
    if isinstance(positions, slice) or not is_run(positions):
        return positions
    return slice(int(positions[0]), int(positions[-1]) + 1)


def _has_results(status: Array) -> bool:
    return bool(np.any((status == DONE) | (status == FAILED)))


@dataclass
class Written:
    """What a tile's only writer last put into it, and so need not read back."""

    arrays: dict[str, Array] = field(default_factory=dict)
    chunks: set[str] | None = None


@dataclass(frozen=True, eq=False)
class Tiles:
    """Reading a lost chunk is an error, unless its tile is among those `known_lost`."""

    store: Store
    stage: str
    layout: Layout
    known_lost: frozenset[Corner] = frozenset()

    @property
    def folder(self) -> str:
        return f"{ASIDE}/{self.stage}" if self.layout.is_aside else self.stage

    def key(self, name: str) -> str:
        return f"{self.folder}/{self.layout.folder(name)}"

    def outdated(self) -> InputError:
        return InputError(
            f"stage {self.stage} of {self.store.address} has been recomputed, given another axis "
            "or removed since these results were opened. Open them again with open_results; to "
            "keep results across a run, call .load() before it."
        )

    def moved(self) -> Tiles | None:
        """The same cells, if a run has rewritten their arrays since the record was read."""
        record = self.store.read(f"stages/{self.stage}") or {}
        if record.get("moves", 0) <= self.layout.moves:
            return None
        if len(record["axes"]) != len(self.layout.shape) - len(self.layout.unwritten):
            raise self.outdated()
        return Tiles(self.store, self.stage, replace(self.layout, moves=record["moves"]))

    def _damaged(self, name: str, why: object) -> DamagedChunkError:
        return DamagedChunkError(
            f"{self.stage}/{name} in {self.store.address} is damaged ({why}). Run "
            f"`sweepfarm verify {self.store.address} --repair`, then the job again."
        )

    def metadata(self, name: str) -> Metadata:
        if (found := read_metadata(self.store.folder, self.key(name))) is None:
            raise self._damaged(name, "its zarr.json is missing or unreadable")
        return found

    def _open(self, name: str) -> tuple[Chunks, Metadata]:
        # Never kept: metadata from before a resize would drop what lies past its old end.
        return Chunks(self.store.folder, self.key(name)), self.metadata(name)

    def inventory(self, corner: Corner) -> Inventory:
        return Inventory(self.store.folder, self.folder, corner)

    def has_lost(self, corner: Corner, absent: Collection[str]) -> bool:
        """Whether a tile once had any of these chunks, which were not found, and needs it."""
        if not absent or not self.layout.has_inventories:
            return False
        inventory, status = self.inventory(corner), f"{STATUS}/{chunk_key(corner)}"
        if (listed := inventory.read()) is not None:
            absent = listed.intersection(absent)
        if status in absent:
            return listed is not None and inventory.still_absent([status])
        if not absent:
            return False
        steps = zip(corner, chunk_shape(self.metadata(STATUS)), strict=True)
        box = [slice(at * step, (at + 1) * step) for at, step in steps]
        is_needed = _has_results(self._read(STATUS, box, may_be_lost=True))
        return is_needed and inventory.still_absent(absent)

    def for_each(self, work: Callable[[str], _Found], names: Iterable[str]) -> list[_Found]:
        """In an object store, arrays are visited together: each visit is several round trips."""
        if self.store.folder.is_local:
            return list(map(work, names))
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
            return list(threads.map(work, names))

    @contextlib.contextmanager
    def _decoding(self, name: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, RuntimeError) as error:
            raise self._damaged(name, error) from error

    def _check_absent(self, name: str, keys: Iterable[str]) -> None:
        axes = len(self.layout.shape) - len(self.layout.unwritten)
        absent: dict[Corner, list[str]] = {}
        for key in keys:
            corner = tuple(map(int, key.split("/")[1 : 1 + axes]))
            absent.setdefault(corner, []).append(f"{self.layout.folder(name)}/{key}")
        for corner, chunks in absent.items():
            if corner not in self.known_lost and self.has_lost(corner, chunks):
                raise self._damaged(name, f"{chunks[0]} has been deleted")

    def _read(self, name: str, index: Sequence[Index], *, may_be_lost: bool = False) -> Array:
        chunks, metadata = self._open(name)
        with self._decoding(name):
            found = chunks.read(metadata, list(map(as_slice, index)))
        if not may_be_lost:
            self._check_absent(name, chunks.absent)
        kind = self.layout.variables[name].kind if name != STATUS else None
        if kind == "date":
            return found.view("datetime64[ns]")
        return found.astype(object) if kind == "text" else found

    def _whole_outputs(self, name: str) -> Box:
        """All of each of an output's own dimensions."""
        return () if name == STATUS else tuple(slice(0, n) for n in self.layout.inner_shape(name))

    def read(self, name: str, index: Sequence[Index], *, may_be_lost: bool = False) -> Array:
        """A slice or positions along each axis, and optionally along the output's dimensions."""
        if len(index) == len(self.layout.shape):
            index = (*index, *self._whole_outputs(name))
        unwritten = self.layout.unwritten
        written = [each for at, each in enumerate(index) if at not in unwritten]
        try:
            found = self._read(name, written, may_be_lost=may_be_lost)
        except DamagedChunkError:
            if (moved := self.moved()) is None:
                raise
            return moved.read(name, index, may_be_lost=may_be_lost)
        return np.expand_dims(found, unwritten)

    def read_cells(self, name: str, tile: int, cells: Positions) -> Array:
        """An output of some of a tile's cells, with those along its first dimension."""
        values = self.read(name, box := self.layout.box(tile))
        return values.reshape(-1, *values.shape[len(box) :])[self.layout.offsets(cells, box)]

    def status(self) -> Array:
        """As it is stored. `sound_status` also allows for lost chunks."""
        if self.layout.tile is None:  # Nothing has been written.
            return np.zeros(self.layout.shape, dtype=np.int8)
        return self.read(STATUS, [slice(0, size) for size in self.layout.shape], may_be_lost=True)

    def write(self, tile: int, batches: Sequence[Results], last: Written | None = None) -> None:
        """Put results into a tile, status last. The caller must be the tile's only writer.

        It may keep `last`, which this updates, for as long as the layout stays the same.
        """
        box, written = self.layout.box(tile), last or Written()
        offsets = [as_slice(self.layout.offsets(each.cells, box)) for each in batches]
        covered = np.zeros(math.prod(box_shape(box)), dtype=bool)
        for at in offsets:
            covered[at] = True
        if (status := written.arrays.get(STATUS)) is None:
            status = np.full(box_shape(box), PENDING, np.int8)
            status = status if covered.all() else self._editable(STATUS, box)
        has_others = _has_results(status.reshape(-1)[~covered])

        def write_array(name: str) -> list[str]:
            variable = self.layout.variables[name]
            if (values := written.arrays.get(name)) is None and has_others:
                values = self._editable(name, box)
            elif values is None:
                values = variable.empty(box_shape(box + self._whole_outputs(name)))
            for results, at in zip(batches, offsets, strict=True):
                self._place(_by_cell(values, box), at, results, name, variable)
            if last is not None:
                last.arrays[name] = values
            return self.put(name, box, values)

        chunks = {key for keys in self.for_each(write_array, self.layout.variables) for key in keys}
        status = status.copy()
        for results, at in zip(batches, offsets, strict=True):
            _by_cell(status, box)[at] = results.status
        # Outputs are listed before any cell needs them, and the status only once it is there.
        inventory, is_news = self.inventory(self.layout.corner(tile)), chunks != written.chunks
        if is_news:
            inventory.write(chunks)
        own = self.put(STATUS, box, status)
        if is_news:
            inventory.write([*chunks, *own])
        written.arrays[STATUS], written.chunks = status, chunks

    def put(self, name: str, box: Box, values: Array) -> list[str]:
        """Replace a box of one array, and return the keys of its chunks in the stage's folder.

        Along an output's own dimensions, `values` may end early.
        """
        if not values.size:
            return []
        chunks, metadata = self._open(name)
        inner = (slice(0, size) for size in values.shape[len(box) :])
        with self._decoding(name):
            chunks.write(metadata, (*box, *inner), to_disk(values))
        return [f"{self.layout.folder(name)}/{key}" for key in chunks.written]

    def _place(
        self, cells: Array, at: Positions | slice, results: Results, name: str, variable: Variable
    ) -> None:
        if name == FORMS and results.status == DONE:
            cells[at] = self.layout.forms(results)
        elif variable.dims or name not in results.outputs:
            cells[at] = variable.empty(())[()]  # An interrupted reset may have left old values.
        if name in results.outputs and results.outputs[name].array.size:
            inner = self.layout.inner_index(results, name)
            runs = [as_slice(each) for each in inner]
            are_runs = all(isinstance(each, slice) for each in runs)
            index = (at, *runs) if are_runs else np.ix_(np.r_[at], *inner)
            cells[index] = results.outputs[name].array

    def reset(self, tile: int, cells: Positions) -> None:
        """Make cells pending again: status first, so that none is ever done without its data."""
        box = self.layout.box(tile)
        with self.editing(STATUS, box) as status:
            status[self.layout.offsets(cells, box)] = PENDING
        self.store.new_edition(self.stage)
        self.write(tile, [Results(cells, {}, status=PENDING)])

    def erase(self, tile: int) -> None:
        """Delete a tile's chunks without reading them, status before data."""
        corner = self.layout.corner(tile)
        for name in (STATUS, *self.layout.variables):
            self.store.folder.delete(f"{self.key(name)}/{chunk_key(corner)}")
            if name == STATUS:
                self.store.new_edition(self.stage)
        self.inventory(corner).delete()  # Last: until then, the tile counts as lost.

    def _editable(self, name: str, box: Box) -> Array:
        values = self._read(name, box + self._whole_outputs(name))
        return np.array(values, copy=None if values.flags.writeable else True, order="C")

    @contextlib.contextmanager
    def editing(self, name: str, box: Box) -> Iterator[Array]:
        """A tile of one array, with its cells flattened; written back afterwards."""
        values = self._editable(name, box)
        yield _by_cell(values, box)
        self.put(name, box, values)


def _by_cell(values: Array, box: Box) -> Array:
    """A view of a tile, with its cells along one dimension."""
    return values.reshape(math.prod(box_shape(box)), *values.shape[len(box) :])

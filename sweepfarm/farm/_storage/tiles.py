"""Reading and writing a stage's cells. This is all of the store that a worker touches."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np
import zarr

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, Positions
from sweepfarm.farm._cells.outputs import DONE, FORMS, PENDING, STATUS, Results
from sweepfarm.farm._storage.files import REQUESTS_AT_ONCE
from sweepfarm.farm._storage.layout import Box, Layout, Variable, box_shape
from sweepfarm.farm._storage.store import RECORDS, Store

ASIDE = f"{RECORDS}/aside"  # Where arrays lie while they are rewritten.

Index = Positions | range | slice
_Found = TypeVar("_Found")


class DamagedChunkError(InputError):
    """A chunk fails its checksum, or cannot be decoded."""


def to_disk(values: Array) -> Array:
    """Dates are stored as integers with CF units, which every xarray reads."""
    return values.astype("datetime64[ns]").view(np.int64) if values.dtype.kind == "M" else values


def as_slice(positions: Index) -> Positions | slice:
    if isinstance(positions, range):
        return slice(positions.start, positions.stop, positions.step)
    if isinstance(positions, slice) or len(positions) == 0 or np.any(np.diff(positions) != 1):
        return positions
    return slice(int(positions[0]), int(positions[-1]) + 1)


@dataclass(frozen=True, eq=False)
class Tiles:
    store: Store
    stage: str
    layout: Layout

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
        return replace(self, layout=replace(self.layout, moves=record["moves"]))

    def _open(self, name: str, mode: Literal["r", "r+"] = "r") -> zarr.Array[Any]:
        # Never kept: a handle from before a resize would drop what lies past its old end.
        path = self.store.folder.path(self.key(name))
        return zarr.open_array(path, mode=mode, zarr_format=3)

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
            raise DamagedChunkError(
                f"{self.stage}/{name} in {self.store.address} is damaged ({error}). Run "
                f"`sweepfarm verify {self.store.address} --repair`, then the job again."
            ) from error

    def _read(self, array: zarr.Array[Any], name: str, index: Sequence[Index]) -> Array:
        chosen = tuple(map(as_slice, index))
        with self._decoding(name):
            if all(isinstance(each, slice) for each in chosen):
                found = np.asarray(array[chosen])
            else:
                found = np.asarray(array.oindex[chosen])
        kind = self.layout.variables[name].kind if name != STATUS else None
        if kind == "date":
            return found.view("datetime64[ns]")
        return found.astype(object) if kind == "text" else found

    def _whole_outputs(self, name: str) -> Box:
        """All of each of an output's own dimensions."""
        return () if name == STATUS else tuple(slice(0, n) for n in self.layout.inner_shape(name))

    def read(self, name: str, index: Sequence[Index]) -> Array:
        """A slice or positions along each axis, and optionally along the output's dimensions."""
        if len(index) == len(self.layout.shape):
            index = (*index, *self._whole_outputs(name))
        unwritten = self.layout.unwritten
        try:
            with self._decoding(name):
                array = self._open(name)
            found = self._read(array, name, [v for k, v in enumerate(index) if k not in unwritten])
        except (DamagedChunkError, FileNotFoundError):
            if (moved := self.moved()) is None:
                raise
            return moved.read(name, index)
        return np.expand_dims(found, unwritten)

    def read_cells(self, name: str, tile: int, cells: Positions) -> Array:
        """An output of some of a tile's cells, with those along its first dimension."""
        values = self.read(name, box := self.layout.box(tile))
        return values.reshape(-1, *values.shape[len(box) :])[self.layout.offsets(cells, box)]

    def status(self) -> Array:
        if self.layout.tile is None:  # Nothing has been written.
            return np.zeros(self.layout.shape, dtype=np.int8)
        return self.read(STATUS, [slice(0, size) for size in self.layout.shape])

    def write(self, tile: int, batches: Sequence[Results]) -> None:
        """Put results into a tile, status last. The caller must be the tile's only writer."""
        box = self.layout.box(tile)
        offsets = [self.layout.offsets(each.cells, box) for each in batches]
        covered = np.zeros(math.prod(box_shape(box)), dtype=bool)
        for at in offsets:
            covered[at] = True
        is_whole = bool(covered.all())

        def write_array(name: str) -> None:
            with self.editing(name, box, afresh=is_whole) as cells:
                for results, at in zip(batches, offsets, strict=True):
                    self._place(cells, at, results, name, self.layout.variables[name])

        self.for_each(write_array, self.layout.variables)
        with self.editing(STATUS, box, afresh=is_whole) as status:
            for results, at in zip(batches, offsets, strict=True):
                status[at] = results.status

    def put(self, name: str, box: Box, values: Array) -> None:
        """Replace a box of one array. Along an output's own dimensions, `values` may end early."""
        if values.size:
            inner = map(slice, values.shape[len(box) :])
            self._open(name, "r+")[(*box, *inner)] = to_disk(values)

    def _place(
        self, cells: Array, at: Positions, results: Results, name: str, variable: Variable
    ) -> None:
        if name == FORMS and results.status == DONE:
            cells[at] = self.layout.forms(results)
        elif variable.dims or name not in results.outputs:
            cells[at] = variable.empty(())[()]  # An interrupted reset may have left old values.
        if name in results.outputs and results.outputs[name].array.size:
            inner = self.layout.inner_index(results, name)
            runs = [as_slice(each) for each in inner]
            index = (at, *runs) if all(isinstance(r, slice) for r in runs) else np.ix_(at, *inner)
            cells[index] = results.outputs[name].array

    def reset(self, tile: int, cells: Positions) -> None:
        """Make cells pending again: status first, so that none is ever done without its data."""
        box = self.layout.box(tile)
        with self.editing(STATUS, box) as status:
            status[self.layout.offsets(cells, box)] = PENDING
        self.store.new_edition(self.stage)
        self.write(tile, [Results(cells, {}, status=PENDING)])

    def erase(self, tile: int) -> None:
        """Delete a tile's chunks without reading them, status first."""
        box = self.layout.box(tile)
        corner = [
            each.start // step for each, step in zip(box, self.layout.tile or (), strict=True)
        ]
        for name in (STATUS, *self.layout.variables):
            self.store.folder.delete("/".join([self.key(name), "c", *map(str, corner)]))
            if name == STATUS:
                self.store.new_edition(self.stage)

    @contextlib.contextmanager
    def editing(self, name: str, box: Box, *, afresh: bool = False) -> Iterator[Array]:
        """A tile of one array, with its cells flattened; written back afterwards.

        Reading is a third of the cost, so it is left out if the tile is to be written `afresh`.
        """
        array = self._open(name, "r+")
        index = box + self._whole_outputs(name)
        shape = box_shape(index)
        if not afresh:
            values = self._read(array, name, index)
            values = np.array(values, copy=None if values.flags.writeable else True, order="C")
        elif name == STATUS:
            values = np.full(shape, PENDING, np.int8)
        else:
            values = self.layout.variables[name].empty(shape)
        yield values.reshape(math.prod(shape[: len(box)]), *shape[len(box) :])
        if values.size:
            array[index] = to_disk(values)

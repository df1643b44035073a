"""Reading and writing a stage's cells. This is all of the store that a worker touches."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, Positions
from sweepfarm.farm._cells.outputs import PENDING, STATUS, Results
from sweepfarm.farm._storage.layout import Box, Layout, Variable, box_shape
from sweepfarm.farm._storage.store import Store

_ARRAYS_AT_ONCE = 10  # The size of botocore's connection pool.


class DamagedChunkError(InputError):
    """A chunk fails its checksum, or cannot be decoded."""


def to_disk(values: Array) -> Array:
    """Dates are stored as integers with CF units, which every xarray reads."""
    return values.astype("datetime64[ns]").view(np.int64) if values.dtype.kind == "M" else values


def as_slice(positions: Any) -> Any:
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

    def _open(self, name: str, mode: Any = "r") -> Any:
        # Never kept: a handle from before a resize would drop what lies past its old end.
        path = self.store.folder.path(f"{self.stage}/{name}")
        return zarr.open_array(path, mode=mode, zarr_format=3)

    def for_each(self, work: Callable[[str], Any], names: Iterable[str]) -> list[Any]:
        """In an object store, arrays are visited together: each visit is several round trips."""
        if self.store.folder.is_local:
            return list(map(work, names))
        with ThreadPoolExecutor(_ARRAYS_AT_ONCE) as threads:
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

    def _read(self, array: Any, name: str, index: Sequence[Any]) -> Array:
        index = tuple(map(as_slice, index))
        with self._decoding(name):
            if all(isinstance(each, slice) for each in index):
                found = np.asarray(array[index])
            else:
                found = np.asarray(array.oindex[index])
        kind = self.layout.variables[name].kind if name != STATUS else None
        if kind == "date":
            return found.view("datetime64[ns]")
        return found.astype(object) if kind == "text" else found

    def _whole_cells(self, name: str, cells: Sequence[Any]) -> tuple[Any, ...]:
        inner = () if name == STATUS else self.layout.inner_shape(name)
        return (*cells, *(slice(0, size) for size in inner))

    def read(self, name: str, index: Sequence[Any]) -> Array:
        """A slice or positions along each axis, and optionally along the output's dimensions."""
        if len(index) == len(self.layout.shape):
            index = self._whole_cells(name, index)
        with self._decoding(name):
            array = self._open(name)
        return self._read(array, name, index)

    def status(self) -> Array:
        if self.layout.tile is None:  # Nothing has been written.
            return np.zeros(self.layout.shape, dtype=np.int8)
        return self.read(STATUS, [slice(0, size) for size in self.layout.shape])

    def write(self, tile: int, batches: Sequence[Results]) -> None:
        """Put results into a tile, status last. The caller must be the tile's only writer."""
        box = self.layout.box(tile)
        offsets = [self.layout.offsets(each.cells, box) for each in batches]

        def write_array(name: str) -> None:
            with self._editing(name, box) as cells:
                for results, at in zip(batches, offsets, strict=True):
                    self._place(cells, at, results, name, self.layout.variables[name])

        self.for_each(write_array, self.layout.variables)
        with self._editing(STATUS, box) as status:
            for results, at in zip(batches, offsets, strict=True):
                status[at] = results.status

    def _place(
        self, cells: Array, at: Positions, results: Results, name: str, variable: Variable
    ) -> None:
        if variable.dims or name not in results.outputs:
            cells[at] = variable.empty(())[()]  # An interrupted reset may have left old values.
        if name in results.outputs:
            inner = self.layout.inner_index(results, name)
            runs = [as_slice(each) for each in inner]
            index = (at, *runs) if all(isinstance(r, slice) for r in runs) else np.ix_(at, *inner)
            cells[index] = results.outputs[name].array

    def reset(self, tile: int, cells: Positions) -> None:
        """Make cells pending again: status first, so that none is ever done without its data."""
        box = self.layout.box(tile)
        with self._editing(STATUS, box) as status:
            status[self.layout.offsets(cells, box)] = PENDING
        self.write(tile, [Results(cells, {}, status=PENDING)])

    def erase(self, tile: int) -> None:
        """Delete a tile's chunks without reading them, status first."""
        box = self.layout.box(tile)
        corner = [
            each.start // step for each, step in zip(box, self.layout.tile or (), strict=True)
        ]
        for name in (STATUS, *self.layout.variables):
            self.store.folder.delete("/".join([self.stage, name, "c", *map(str, corner)]))

    @contextlib.contextmanager
    def _editing(self, name: str, box: Box) -> Iterator[Array]:
        """A tile of one array, with its cells flattened; written back afterwards."""
        array = self._open(name, "r+")
        index = self._whole_cells(name, box)
        shape = box_shape(index)
        values = self._read(array, name, index)
        values = np.array(values, copy=None if values.flags.writeable else True, order="C")
        yield values.reshape(math.prod(shape[: len(box)]), *shape[len(box) :])
        if values.size:
            array[index] = to_disk(values)

"""Stored stages as xarray objects, in reading order and with unfinished cells masked."""

from __future__ import annotations

import contextlib
import math
import uuid
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.farm._cells.axes import REPLICATE, Array, Mask, Positions
from sweepfarm.farm._cells.outputs import (
    DONE,
    FAILED,
    FORMS,
    LEFT_OUT,
    MESSAGE,
    PENDING,
    RESERVED,
    STATUS,
)
from sweepfarm.farm._storage.disk import folded
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.layout import Variable
from sweepfarm.farm._storage.left_out import read_left_out
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.survey import loss_in_words, sound_status
from sweepfarm.farm._storage.tiles import Tiles, as_slice

if TYPE_CHECKING:
    import xarray as xr

_DASK_CHUNK_BYTES = _SMALL_STORE_BYTES = 2**25
Selection = Mapping[str, Positions | range]


@dataclass(frozen=True, eq=False)
class _StoredArray:
    """One variable, as an array that Dask can slice, for as long as the stage is of this `edition`.

    `failed` is given for the texts of failures, which go when their cells are tried again.
    """

    tiles: Tiles
    name: str
    positions: list[Positions | range]
    edition: bytes | None
    failed: Mask | None = None

    @property
    def variable(self) -> Variable:
        return self.tiles.layout.variables[self.name]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.positions))

    @property
    def ndim(self) -> int:
        return len(self.positions)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.variable.empty(()).dtype

    def __getitem__(self, slices: tuple[slice, ...]) -> Array:
        index = [each[part] for each, part in zip(self.positions, slices, strict=True)]
        try:
            values = self._read(self.name, index)
        except Exception:
            self._check_edition()  # Its array may be gone, or have another shape.
            raise
        self._check_edition()
        if self.failed is not None and (failed := self.failed[slices]).any():
            messages = values if self.name == MESSAGE else self._read(MESSAGE, index)
            if np.any(failed & (messages == "")):
                raise self.tiles.outdated()
        return values

    def _read(self, name: str, index: list[Positions | range]) -> Array:
        """An array that was being moved may have lacked chunks, which read as missing."""
        tiles = self.tiles
        while True:
            try:
                values = tiles.read(name, index)
            finally:
                moved = tiles.moved()
            if moved is None:
                return values
            tiles = moved

    def _check_edition(self) -> None:
        if self.tiles.store.edition(self.tiles.stage) != self.edition:
            raise self.tiles.outdated() from None

    def read(self) -> Array:
        return self[(slice(None),) * self.ndim]

    def lazily(self) -> Any:
        import dask.array as da

        # Whole tiles, so that no chunk on disk is decoded twice.
        chunks = [*(self.tiles.layout.tile or ()), *self.shape[len(self.tiles.layout.shape) :]]
        chunks = [max(min(step, size), 1) for step, size in zip(chunks, self.shape, strict=True)]
        for index in reversed(range(self.ndim)):
            room = max(_DASK_CHUNK_BYTES // (8 * math.prod(chunks)), 1)
            chunks[index] = max(min(chunks[index] * room, self.shape[index]), 1)
        name = f"{self.name}-{uuid.uuid4().hex}"
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, tuple(chunks), name=name, meta=meta, fancy=False)


def reading_order(stage: Stage) -> dict[str, Positions | range]:
    return {name: stage.order.get(name, range(len(axis))) for name, axis in stage.axes.items()}


def _check_folders(stage: Stage) -> None:
    """Format 1 gave names that differ only in case one folder, on a disk that ignores case."""
    seen: dict[str, str] = {}
    home = stage.tiles.folder
    for name in (STATUS, *stage.layout.coordinates, *stage.layout.variables):
        folder = stage.layout.folder(name)
        other = seen.setdefault(folded(folder), folder)
        if other != folder and not {folder, other} <= set(stage.store.folder.names(home)):
            raise InputError(
                f"{other!r} and {folder!r} of stage {stage.name} have overwritten each other, "
                "since this disk ignores case. Open the store on the disk that it was copied "
                "from, or run the job into a new store, which keeps them apart."
            )


def stage_dataset(
    stage: Stage, selection: Selection | None = None, *, lazy: bool = True
) -> xr.Dataset:
    """The status is read once, before any data, so the view is consistent while the store fills."""
    import xarray as xr

    layout, dims = stage.layout, tuple(stage.axes)
    chosen = reading_order(stage) | dict(selection or {})
    _check_folders(stage)
    edition = stage.store.edition(stage.name)
    status, lost = sound_status(stage)
    if lost:
        warnings.warn(loss_in_words(stage, lost), SweepfarmWarning, stacklevel=2)
    tiles = replace(stage.tiles, known_lost=frozenset(map(layout.corner, lost)))
    if selection is None and stage.left_out:  # A run marks them only when the stage is finished.
        status = np.where(read_left_out(stage) & (status == PENDING), np.int8(LEFT_OUT), status)
    for dimension, positions in enumerate(chosen.values()):
        status = status[(*[slice(None)] * dimension, as_slice(positions))]
    if REPLICATE in dims and stage.asked is not None:
        # Leave out the replicates that a run to a precision never needed.
        dimension = dims.index(REPLICATE)
        others = tuple(set(range(len(dims))) - {dimension})
        wanted = np.asarray(stage.wanted().any(others))[as_slice(chosen[REPLICATE])]
        needed = wanted | ((status != PENDING) & (status != LEFT_OUT)).any(others)
        chosen[REPLICATE] = np.asarray(chosen[REPLICATE])[needed]
        status = status.compress(needed, dimension)
    coordinates: dict[str, Any] = {
        key: (name, values)
        for name, axis in stage.axes.items()
        for key, values in axis.take(chosen[name]).coordinates.items()
    }
    for name, each in layout.dimensions.items():
        chosen[name] = np.arange(each.size)
        if each.labels is not None:
            chosen[name] = (
                np.argsort(each.labels.values, kind="stable") if each.joined else chosen[name]
            )
            coordinates[name] = (name, each.labels.values[chosen[name]])
    variables = {}
    lacks_outputs, failed = np.asarray(status != DONE), np.asarray(status == FAILED)
    for name, variable in layout.variables.items():
        if name == FORMS:
            continue
        index = [chosen[dim] for dim in dims + variable.dims]
        of_failure = failed if name in RESERVED else None
        stored = _StoredArray(tiles, name, index, edition, of_failure)
        values = stored.lazily() if lazy and stored.ndim and all(stored.shape) else stored.read()
        if (empty := lacks_outputs if of_failure is None else np.asarray(~failed)).any():
            mask = empty.reshape(empty.shape + (1,) * len(variable.dims))
            values = np.where(mask, variable.empty(()), values)
        variables[name] = (dims + variable.dims, values, stage.attributes_of(name))
    variables[STATUS] = (dims, status, stage.attributes_of(STATUS))
    return xr.Dataset(variables, coordinates, stage.attributes)


def as_tree(store: Store, datasets: Mapping[str, xr.Dataset]) -> xr.DataTree:
    import xarray as xr

    job = store.read("job") or {}
    root = xr.Dataset(
        attrs={key: job[key] for key in ("name", "description", "seed") if key in job}
    )
    return xr.DataTree.from_dict({"/": root, **datasets})


def open_results(store: Where) -> xr.DataTree:
    """Open a store lazily, with one node for each stage.

    It may be in use: cells that were unfinished when it was opened read as missing. Once a stage's
    done cells are recomputed, reading it is an error, and the store must be opened again.

    Parameters
    ----------
    store
        A path or URL.

    Returns
    -------
    DataTree
        Each stage's outputs and `status` along its axes. The status is 0 for pending, 1 for done, 2
        for failed and 3 for left out.
    """
    return _current_tree(Store.open(store), lazy=True)


def read_if_small(store: Store) -> xr.DataTree | None:
    """All of a small store on a disk, in less time than importing Dask's arrays takes.

    None also if a part is damaged or changes meanwhile: opened lazily, the rest can be read.
    """
    with contextlib.suppress(InputError):
        layouts = [each.layout for each in load_stages(store).values()]
        size = sum(math.prod(each.shape) * each.bytes_per_cell for each in layouts)
        if store.folder.is_local and size <= _SMALL_STORE_BYTES:
            return _current_tree(store, lazy=False)
    return None


def _current_tree(store: Store, *, lazy: bool) -> xr.DataTree:
    found = {name: _current_dataset(store, name, lazy=lazy) for name in store.stage_names()}
    return as_tree(store, {name: each for name, each in found.items() if each is not None})


def _current_dataset(store: Store, name: str, *, lazy: bool) -> xr.Dataset | None:
    """A live run may lengthen an output, and finish its cell, between the record and the status."""
    while True:
        record = store.read(f"stages/{name}")
        stage = Stage.load(store, name)
        dataset = None if stage is None else stage_dataset(stage, lazy=lazy)
        if store.read(f"stages/{name}") == record:
            return dataset

"""A block's inputs: small references made by the driver, loaded by whoever can see the store."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.arrival import Arrival, Cell as Cell
from sweepfarm.farm._cells.axes import REPLICATE, Array, Axis, Positions, python_values
from sweepfarm.farm._cells.blobs import unpack_frame
from sweepfarm.farm._cells.frames import own_copy
from sweepfarm.farm._cells.outputs import DONE, FORMS, LEFT_OUT, PENDING, RESERVED, STATUS, Values
from sweepfarm.farm._cells.table import assemble
from sweepfarm.farm._storage.forms import Form, read_form
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.tiles import Tiles

if TYPE_CHECKING:
    import xarray as xr


@functools.lru_cache(maxsize=8)
def _pack(address: str, name: str) -> pd.DataFrame:
    return unpack_frame(Store(address).get(name))


@dataclass(frozen=True, eq=False)
class TableInput:
    """`keys` has, for each cell of the block, its entry in `pieces`."""

    address: str
    keys: Positions
    pieces: list[list[tuple[str, int, int]]]
    rows: int | None
    packs: dict[str, pd.DataFrame] | None = None

    def loaded(self) -> TableInput:
        if self.packs is not None:
            return self
        # Only the rows in use, since they may travel to a worker that cannot see the store.
        spans: dict[str, tuple[int, int]] = {}
        for name, a, b in (piece for pieces in self.pieces for piece in pieces):
            first, last = spans.get(name, (a, b))
            spans[name] = min(first, a), max(last, b)
        packs = {name: _pack(self.address, name).iloc[a:b] for name, (a, b) in spans.items()}
        pieces = [
            [(name, a - spans[name][0], b - spans[name][0]) for name, a, b in each]
            for each in self.pieces
        ]
        return replace(self, pieces=pieces, packs=packs)

    def values(self, keys: Positions) -> Iterator[pd.DataFrame | pd.Series]:
        packs = self.loaded().packs or {}

        @functools.lru_cache(maxsize=1)
        def data(key: int) -> pd.DataFrame | pd.Series:
            return assemble([packs[name].iloc[a:b] for name, a, b in self.pieces[key]], self.rows)

        return (own_copy(data(key)) for key in keys.tolist())


@dataclass(frozen=True, eq=False)
class StageInput:
    """The part of an earlier stage at `positions`, which `axes` label.

    `keys` has, for each cell of the block, a flat index into the axes that are not `gathered`.
    """

    tiles: Tiles
    keys: Positions
    axes: list[Axis]
    positions: list[Positions]
    gathered: list[str]
    fixed: dict[str, object]
    attributes: dict[str, object]
    arrays: dict[str, Array] | None = None
    left_out: Array | None = None  # Gathered cells that the job leaves out, although some are done.

    def loaded(self) -> StageInput:
        if self.arrays is not None:
            return self
        layout = self.tiles.layout
        names = [name for name in layout.variables if name not in RESERVED or name == FORMS]
        names += [STATUS] * bool(self.gathered)
        arrays = self.tiles.for_each(lambda name: self.tiles.read(name, self.positions), names)
        if self.left_out is not None:
            arrays[-1] = np.where(self.left_out, np.int8(LEFT_OUT), arrays[-1])
        return replace(self, arrays=dict(zip(names, arrays, strict=True)))

    def values(self, keys: Positions) -> Iterator[Cell | xr.Dataset]:
        arrays = self.loaded().arrays or {}
        shared = [axis for axis in self.axes if axis.name not in self.gathered]
        labels = {  # A Dataset's coordinates cannot be objects, so it has their labels.
            axis.name: {
                name: python_values(each) if self.gathered else axis.labels(name).given()
                for name, each in axis.coordinates.items()
            }
            for axis in shared
        }
        for key in keys.tolist():
            at: dict[str, int] = {}
            for axis in reversed(shared):
                key, at[axis.name] = divmod(key, len(axis))
            index = (*(at.get(axis.name, slice(None)) for axis in self.axes), Ellipsis)
            outputs = {name: array[index] for name, array in arrays.items()}
            place = {
                name: each[at[axis]]
                for axis, columns in labels.items()
                for name, each in columns.items()
            }
            yield self._dataset(outputs, place) if self.gathered else self._cell(outputs, place)

    def _trimmed(
        self, outputs: dict[str, Array], forms: Sequence[Form | None] = (None,)
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Copies, and their labels, without the padding that other cells made necessary.

        `forms` are those of the done cells. Where one has none, the padding is told by its NaNs.
        """
        layout = self.tiles.layout
        outputs = {name: array.copy() for name, array in outputs.items()}
        labels = {}
        for dim, dimension in layout.dimensions.items():
            users = {
                name: len(self.gathered) + layout.variables[name].dims.index(dim)
                for name in outputs
                if name != STATUS and dim in layout.variables[name].dims
            }
            used = np.full(dimension.size, dimension.labels is not None and not dimension.joined)
            own = [each.positions[dim] for each in forms if each and dim in each.extents]
            is_unknown = None in forms and not dimension.first
            if None in forms and dimension.first:
                own.append(np.arange(dimension.first))
            for positions in own:
                used[positions] = True
            for name, position in users.items() if is_unknown else ():
                array = outputs[name]
                present = array != "" if array.dtype == object else ~np.isnan(array)
                used |= present.any(axis=tuple(set(range(array.ndim)) - {position}))
            kept = np.flatnonzero(used)
            if dimension.labels is None:
                kept = np.arange(kept[-1] + 1 if len(kept) else 0)
            else:
                if own and not is_unknown and all(np.array_equal(own[0], each) for each in own):
                    kept = own[0]
                elif dimension.joined:
                    kept = kept[np.argsort(dimension.labels.values[kept], kind="stable")]
                labels[dim] = dimension.labels.values[kept]
            for name, position in users.items():
                outputs[name] = outputs[name].take(kept, axis=position)
        return outputs, labels

    def _cell(self, outputs: dict[str, Array], place: dict[str, object]) -> Cell:
        layout = self.tiles.layout
        form = read_form(outputs.pop(FORMS).item() if FORMS in outputs else "", layout.form)
        if form is None:
            return Cell(self.fixed | place | self._as_stored(outputs))
        own, positions = {}, form.positions
        for name, array in outputs.items():
            dims = layout.variables[name].dims
            if all(dim in positions for dim in dims):
                for axis, dim in enumerate(dims):
                    array = array.take(positions[dim], axis)
                own[name] = Values(dims, array)
        held = {dim: each for dim in positions if (each := layout.labels(dim)) is not None}
        content = Arrival(own, form.labels(held)).content(form.tree)
        return Cell(self.fixed | place | content, functools.partial(self._other, outputs))

    def _other(self, outputs: dict[str, Array], name: str) -> object:
        """An output that is not among a cell's keys."""
        if name not in outputs:
            raise KeyError(name)
        return self._as_stored(outputs)[name]

    def _as_stored(self, outputs: dict[str, Array]) -> dict[str, object]:
        content: dict[str, object] = {}
        outputs, labels = self._trimmed(outputs)
        for name, array in outputs.items():
            dims = self.tiles.layout.variables[name].dims
            if not dims:
                content[name] = python_values(array.reshape(1))[0]
            elif coordinates := {dim: labels[dim] for dim in dims if dim in labels}:
                import xarray as xr

                content[name] = xr.DataArray(array, dims=dims, coords=coordinates, name=name)
            else:
                content[name] = array
        return content

    def _dataset(self, outputs: dict[str, Array], place: dict[str, object]) -> xr.Dataset:
        import xarray as xr

        done = outputs[STATUS] == DONE
        texts = set(outputs.pop(FORMS)[done].tolist()) if FORMS in outputs else {""}
        forms = [read_form(text, self.tiles.layout.form) for text in texts]
        outputs, labels = self._trimmed(outputs, forms)
        axes = [axis for axis in self.axes if axis.name in self.gathered]
        dims = tuple(axis.name for axis in axes)
        status = outputs.pop(STATUS)
        variables = {STATUS: (dims, status)}
        for name, array in outputs.items():
            variable = self.tiles.layout.variables[name]
            array[status != DONE] = variable.empty(())[()]
            variables[name] = (dims + variable.dims, array)
        own = {name: (a.name, each) for a in axes for name, each in a.coordinates.items()}
        dataset = xr.Dataset(
            variables, own | labels | place, self.attributes | {"fixed": self.fixed}
        )
        for index, axis in enumerate(axes):
            # A run to a precision leaves replicates pending. A design's points keep their places.
            absent = (status == LEFT_OUT) | ((status == PENDING) & (axis.name == REPLICATE))
            if absent.any() and not axis.columns:
                others = tuple(set(range(len(dims))) - {index})
                dataset = dataset.isel({axis.name: ~absent.all(axis=others)})
        return dataset


Input = TableInput | StageInput

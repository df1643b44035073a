"""The shape of a stage on disk: its tiles, its variables and their own dimensions.

A tile is a box of cells, and is the chunk of every array of the stage. Whoever writes a tile
writes all of it and nothing else.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sweepfarm.farm._cells.axes import (
    DATE,
    REPLICATE,
    Array,
    Axis,
    Positions,
    is_ascending,
    ravel,
    unravel,
)
from sweepfarm.farm._cells.outputs import (
    DONE,
    FORMS,
    RESERVED,
    STATUS,
    OutputError,
    Results,
    Values,
    check_name,
)
from sweepfarm.farm._storage.disk import folded, folder_names
from sweepfarm.farm._storage.forms import NO_FORM, extent, label_positions, shortened, whole_form

Box = tuple[slice, ...]

FILL: dict[str, object] = {
    "number": np.float64("nan"),
    "complex": np.complex128(complex("nan+nanj")),
    "date": np.datetime64("NaT", "ns"),
    "text": "",
}

# A chunk costs about a millisecond whatever its size, and a few tens of tiles feed a laptop.
_TILES, _FEWEST_CELLS, _MOST_CELLS, _TILE_BYTES = 32, 1024, 2**17, 2**23
# A task costs more than writing so small a tile, so there are fewer of those.
_SMALL_TILES, _SMALL_BYTES = 8, 2**21


@dataclass(frozen=True)
class Variable:
    kind: str
    dims: tuple[str, ...]

    def empty(self, shape: tuple[int, ...]) -> Array:
        return np.full(shape, FILL[self.kind], dtype=object if self.kind == "text" else None)


@dataclass(frozen=True, eq=False)
class Dimension:
    """A dimension of an output. Short cells are padded; differing labels are joined.

    `first` counts the labels that every cell had until then. Format 1 did not record it.
    """

    size: int
    labels: Axis | None = None
    joined: bool = False
    first: int = 0


@dataclass(frozen=True, eq=False)
class Layout:
    """`form` is the one that a cell has unless `FORMS` gives it another; None until a cell is done.

    `folders` says where each array lies. Every disk allows those names, and tells them apart.
    `moves` counts the times that a rewrite has put them aside or back. `unwritten` are the places
    of axes, of one label each, that they do not have yet. Unless it `has_inventories`, an absent
    chunk may be one that an earlier release left out.
    """

    shape: tuple[int, ...]
    coordinates: frozenset[str]
    tile: tuple[int, ...] | None = None
    variables: Mapping[str, Variable] = field(default_factory=dict)
    dimensions: Mapping[str, Dimension] = field(default_factory=dict)
    form: str | None = None
    folders: Mapping[str, str] = field(default_factory=dict)
    moves: int = 0
    unwritten: tuple[int, ...] = ()
    has_inventories: bool = True
    remarks: frozenset[str] = frozenset()  # Those made in this run.

    def __post_init__(self) -> None:
        if new := [name for name in self._names if name not in self.folders]:
            folders = dict(self.folders)
            taken = set(map(folded, ("zarr.json", *RESERVED, *folders.values())))
            for name in new:
                free = (each for each in folder_names(name) if folded(each) not in taken)
                folders[name] = name if name in RESERVED else next(free)
                taken.add(folded(folders[name]))
            object.__setattr__(self, "folders", folders)

    @property
    def _names(self) -> list[str]:
        return [STATUS, *sorted(self.coordinates), *self.variables, *self.dimensions]

    def folder(self, name: str) -> str:
        """Of an array, within its stage's."""
        return self.folders.get(name, name)

    def recorded(self) -> dict[str, object]:
        """The keys that format 2 adds to a stage's record."""
        moved = {name: folder for name, folder in self.folders.items() if folder != name}
        keys = {"form": self.form, "folders": moved, "moves": self.moves}
        return {**keys, "inventories": self.has_inventories}

    def restored(self, record: Mapping[str, Any]) -> Layout:
        """With those keys. In format 1, folders bear their arrays' names, and cells no form."""
        form = record.get("form", None if self.tile is None else NO_FORM)
        folders = {name: name for name in self._names} | record.get("folders", {})
        moves, listed = record.get("moves", 0), record.get("inventories", self.tile is None)
        return replace(self, form=form, folders=folders, moves=moves, has_inventories=listed)

    @property
    def is_aside(self) -> bool:
        return self.moves % 2 == 1

    def inner_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.dimensions[dim].size for dim in self.variables[name].dims)

    @property
    def bytes_per_cell(self) -> int:
        outputs = self.variables.keys() - {FORMS}
        return 1 + sum(8 * math.prod(self.inner_shape(name)) for name in outputs)

    def admit(self, results: Results) -> Layout:
        """This layout if it has room for `results`, else one that has."""
        variables, dimensions = dict(self.variables), dict(self.dimensions)
        for name, values in results.outputs.items():
            if results.status == DONE and (name not in variables or name in RESERVED):
                self._check_new_name(name, {*dimensions, *values.dims})
            variables[name] = self._variable(name, values)
            for dim, size in zip(values.dims, values.array.shape[1:], strict=True):
                old, labels = dimensions.get(dim), results.labels.get(dim)
                if old is None:
                    self._check_new_name(dim, set(variables))
                elif self.form == NO_FORM and old.labels is None and old.size:
                    labels = None  # Format 1 kept no labels of a DataFrame; the form does.
                dimensions[dim] = _widened(dim, old, size, labels)
        layout = self
        if variables != self.variables or dimensions != self.dimensions:
            layout = replace(self, variables=variables, dimensions=dimensions)
        if not self.remarks.issuperset(results.remarks):
            layout = replace(layout, remarks=self.remarks.union(results.remarks))
        return layout._with_forms(results) if results.status == DONE else layout

    def _variable(self, name: str, values: Values) -> Variable:
        new = Variable(values.kind, values.dims)
        old = self.variables.get(name, new)
        # An empty list says nothing of the kind of its items.
        if old == new or (old.dims == new.dims and 0 in values.array.shape[1:]):
            return old
        if old.dims == new.dims and 0 in self.inner_shape(name):
            return new
        raise OutputError(
            f"output {name!r} is {_describe(new)} here, but {_describe(old)} in other cells; "
            "return one form."
        )

    def _with_forms(self, results: Results) -> Layout:
        """Only a stage whose cells differ in form has an array of forms."""
        if FORMS in self.variables or not len(results.cells):
            return self
        layout = self
        if self.form is None:
            layout = replace(self, form=self.forms(results)[0])
        if np.all(layout.forms(results) == ""):
            return layout
        return replace(layout, variables={**self.variables, FORMS: Variable("text", ())})

    def forms(self, results: Results) -> Array:
        """What `FORMS` holds for done cells: one text for all of them, or one for each."""
        sizes = {
            dim: size
            for values in results.outputs.values()
            for dim, size in zip(values.dims, values.array.shape[1:], strict=True)
        }
        extents = {
            dim: extent(size, results.labels.get(dim), self.labels(dim))
            for dim, size in sizes.items()
        }
        trees = [results.form] if isinstance(results.form, str) else results.form.tolist()
        texts = {t: shortened(whole_form(t, extents), self.form or "") for t in set(trees)}
        return np.array([texts[tree] for tree in trees], dtype=object)

    def labels(self, dim: str) -> Array | None:
        axis = self.dimensions[dim].labels
        return None if axis is None else axis.values

    def _check_new_name(self, name: str, taken: set[str]) -> None:
        check_name(name, OutputError)
        if name in self.coordinates or name in RESERVED or name in taken:
            raise OutputError(f"the name {name!r} is taken by an axis or by the store; rename it.")

    def tiled(self, axes: list[str]) -> Layout:
        """Choose the tile, from the size of the grid and of a cell's outputs."""
        cells = math.prod(self.shape)
        small = min(cells // _SMALL_TILES, _SMALL_BYTES // self.bytes_per_cell)
        budget = min(max(cells // _TILES, small, _FEWEST_CELLS), _MOST_CELLS)
        budget = max(min(budget, _TILE_BYTES // self.bytes_per_cell), 1)
        tile = [1] * len(self.shape)
        for index in reversed(range(len(tile))):
            tile[index] = min(self.shape[index], budget)
            budget //= tile[index]
        if tile:  # A small grid leaves room to grow without making thousands of tiny chunks.
            growing = next((name for name in (REPLICATE, DATE) if name in axes), axes[-1])
            tile[axes.index(growing)] *= budget
        return replace(self, tile=tuple(tile))

    @property
    def _tile(self) -> tuple[int, ...]:
        return self.shape if self.tile is None else self.tile

    @property
    def _tile_counts(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self._tile, strict=True))

    @property
    def tile_count(self) -> int:
        return math.prod(self._tile_counts)

    def corners(self) -> Iterator[tuple[int, ...]]:
        """Each tile's place in the grid of chunks."""
        return itertools.product(*map(range, self._tile_counts))

    def corner(self, tile: int) -> tuple[int, ...]:
        return tuple(int(at[0]) for at in unravel(np.array([tile]), self._tile_counts))

    def count_cells(self, tiles: Iterable[int]) -> int:
        return sum(math.prod(box_shape(self.box(tile))) for tile in tiles)

    def box(self, tile: int) -> Box:
        return tuple(
            slice(at * step, min((at + 1) * step, size))
            for at, step, size in zip(self.corner(tile), self._tile, self.shape, strict=True)
        )

    def by_tile(self, cells: Positions) -> Iterator[tuple[int, Positions | slice]]:
        """Each tile that holds some of `cells`, with an index that selects them."""
        corners = [
            at // step for at, step in zip(unravel(cells, self.shape), self._tile, strict=True)
        ]
        tiles = ravel(corners, self._tile_counts, len(cells))
        if len(tiles) and tiles.min() == tiles.max():
            yield int(tiles[0]), slice(None)
        elif len(tiles):
            order = np.argsort(tiles, kind="stable")
            for index in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
                yield int(tiles[index[0]]), index

    def tiles(self, mask: Array) -> Iterator[tuple[int, Positions]]:
        """Each tile in which `mask` is set, with those cells."""
        ranges = [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, self._tile, strict=True)
        ]
        for tile, box in enumerate(itertools.product(*ranges)):
            if (part := np.asarray(mask[box], dtype=bool)).any():
                cells = np.zeros((), np.intp)
                for span, size in zip(box, self.shape, strict=True):
                    cells = cells[..., None] * size + np.arange(span.start, span.stop)
                yield tile, cells.ravel() if part.all() else cells[part]

    def offsets(self, cells: Positions, box: Box) -> Positions:
        """The positions of `cells` in the flattened box."""
        if len(cells) == math.prod(box_shape(box)) and is_ascending(cells):
            return np.arange(len(cells))
        pairs = zip(unravel(cells, self.shape), box, strict=True)
        return ravel((at - s.start for at, s in pairs), box_shape(box), len(cells))

    def inner_index(self, results: Results, name: str) -> list[Positions]:
        """Where an output's values go along each of its own dimensions."""
        values = results.outputs[name]
        return [
            label_positions(labels, results.labels[dim])
            if size and (labels := self.labels(dim)) is not None
            else np.arange(size)
            for dim, size in zip(values.dims, values.array.shape[1:], strict=True)
        ]


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(each.stop - each.start for each in box)


def _describe(variable: Variable) -> str:
    return f"{variable.kind} over ({', '.join(variable.dims)})" if variable.dims else variable.kind


def _widened(name: str, old: Dimension | None, size: int, labels: Array | None) -> Dimension:
    new = None if labels is None else Axis(name, labels)
    if old is None:
        return Dimension(size, new)
    if old.labels is None and new is None:
        return old if size <= old.size else Dimension(size)
    if size == 0:
        return old
    if old.size == 0:
        return Dimension(size, new)
    if old.labels is None or new is None or old.labels.kind != new.kind:
        raise OutputError(f"dimension {name!r} is labelled differently in other cells.")
    at = label_positions(old.labels.values, new.values)
    if (at >= 0).all() and (old.joined or np.array_equal(at, np.arange(old.size))):
        return old
    both = Axis(name, np.concatenate([old.labels.values, new.values[at < 0]]))
    return Dimension(len(both), both, joined=True, first=old.first if old.joined else old.size)

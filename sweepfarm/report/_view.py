"""One stage of some results, narrowed to what a plot or a table can show."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweepfarm._core import DOUBT_OUTPUTS, InputError, Integers, unknown_name
from sweepfarm.farm._internal import (
    DONE,
    FAILED,
    LEFT_OUT,
    PENDING,
    REPLICATE,
    RESERVED,
    STATUS,
    Words,
    open_results,
    with_older_doubts,
)
from sweepfarm.report._units import units_of
from sweepfarm.report._words import counted, label_of, shortened, with_units
from sweepfarm.studies._internal import built_in_studies

Results = str | os.PathLike[str] | xr.DataTree | xr.Dataset
Where = Mapping[str, object] | None
Names = str | Sequence[str] | None

DATE, PARAMETER = "date", "parameter"
DOUBTS, DOUBT_MESSAGES = DOUBT_OUTPUTS
_CELLS_TRIED = 24


@dataclass(frozen=True, eq=False)
class View:
    """`notes` say what was left out on the way here; `stages` are all that the results hold."""

    name: str
    data: xr.Dataset
    stages: Mapping[str, xr.Dataset] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def axes(self) -> list[str]:
        return dims_of(self.data[STATUS])

    @property
    def key(self) -> str | None:
        """The axis that its data is keyed by, such as `underlying`, if it has several values."""
        key = str(self.data.attrs.get("by", ""))
        return key if self.data.sizes.get(key, 0) > 1 else None

    @property
    def study(self) -> str:
        return str(self.data.attrs.get("study", ""))

    @property
    def is_built_in(self) -> bool:
        return bool(self.study) and ":" not in self.study

    @property
    def fixed(self) -> dict[str, Any]:
        return dict(json.loads(self.data.attrs.get("fixed", "{}")))

    @property
    def upstream(self) -> dict[str, View]:
        """By input, the earlier stages that this one reads, where the results hold them."""
        names = json.loads(self.data.attrs.get("upstream", "{}")).items()
        return {k: View(v, self.stages[v], self.stages) for k, v in names if v in self.stages}

    @property
    def minor(self) -> list[str]:
        """The outputs that the study keeps for later stages and for programs."""
        return str(self.data.attrs.get("minor", "")).split()

    @property
    def outputs(self) -> list[str]:
        return [str(name) for name in self.data.data_vars if name not in RESERVED]

    @property
    def numbers(self) -> list[str]:
        return [name for name in self.outputs if self.data[name].dtype.kind in "fiub"]

    @property
    def headline(self) -> list[str]:
        """The outputs that the study puts first; or else its numbers, without their errors."""
        declared = self.data.attrs.get("headline", "").split()
        errors = {name + end for name in self.numbers for end in ("_se", "_independent_se")}
        return [name for name in declared if name in self.outputs] or [
            name for name in self.numbers if name not in errors
        ]

    def has(self, *names: str) -> bool:
        return all(name in self.data.data_vars for name in names)

    def inner(self, name: str) -> tuple[str, ...]:
        """An output's own dimensions."""
        return tuple(dim for dim in dims_of(self.data[name]) if dim not in self.axes)

    def by_shape(self, names: Iterable[str]) -> list[list[str]]:
        groups: dict[frozenset[str], list[str]] = {}
        for name in names:
            groups.setdefault(frozenset(dims_of(self.data[name])), []).append(name)
        return list(groups.values())

    def chosen(self, given: Names) -> list[str]:
        """Numeric outputs of one shape: those asked for, or the first of the headline."""
        if given is None:
            leading = [name for name in self.headline if name in self.numbers] or self.numbers
            if not leading:
                raise InputError(f"{self.title} has no numeric output. {self.progress()}".strip())
            return self.by_shape(leading)[0]
        names = checked_names("numeric output", given, self.numbers)
        if len(self.by_shape(names)) > 1:
            raise InputError(f"{', '.join(names)} differ in their dimensions; take one at a time.")
        return names

    @property
    def title(self) -> str:
        return f"stage {self.name!r}" if self.name else "this stage"

    def label(self, name: str) -> str:
        """The name of an output, an axis or a parameter, with its units."""
        return with_units(shortened(name, 40), self.units(name))

    def units(self, name: str) -> str:
        units = self.data[name].attrs.get("units", "") if name in self.data.variables else ""
        if not units and self.is_built_in and ":" not in str(self.fixed.get("model")):
            units = units_of(name, self.companions())
        return str(units)

    def companions(self) -> set[object]:
        """Every name in the whole stage, which shows what model a parameter could be of."""
        whole = self.stages.get(self.name, self.data)
        parameters = np.ravel(whole[PARAMETER].values) if PARAMETER in whole.coords else ()
        return {*whole.variables, *self.fixed, *parameters}

    @property
    def done(self) -> xr.DataArray:
        return self.data[STATUS] == DONE

    def aligned(self, earlier: View, *names: str) -> xr.Dataset | None:
        """Outputs of an earlier stage at this one's cells, if it has no other axes."""
        if not earlier.has(*names) or not set(earlier.axes) <= set(self.data.coords):
            return None
        labels = {dim: np.atleast_1d(self.data[dim].values) for dim in earlier.axes}
        found = earlier.data[list(names)].reindex(labels)
        return found.squeeze([dim for dim in labels if dim not in self.data.dims], drop=True)

    def doubt_codes(self) -> list[xr.DataArray]:
        """Its cells' own; and for a bootstrap or a table of parameters, those of their fits."""
        found = []
        if self.has(DOUBTS) and set(self.data[DOUBTS].dims) == set(self.axes):
            found.append(self.data[DOUBTS])
        if self.is_built_in and (PARAMETER in self.data.coords or "resamples" in self.data.attrs):
            fits = (self.aligned(each, DOUBTS) for each in self.upstream.values())
            found += [fit[DOUBTS].fillna("") for fit in fits if fit is not None]
        return [each for each in found if each.dtype.kind in "OUT"]

    @cached_property
    def doubted(self) -> xr.DataArray:
        """Whether each cell is done, and in doubt."""
        doubted = xr.zeros_like(self.done)
        for codes in self.doubt_codes():
            doubted = doubted | (self.done & (codes != "").variable).compute()
        return doubted

    def doubts_in_words(self) -> str:
        """How many cells are in doubt, or why one is. Empty if none is."""
        if not (count := int(self.doubted.sum())):
            return ""
        if self.doubted.size == 1:
            codes = ",".join(str(each.values.ravel()[0]) for each in self.doubt_codes()).split(",")
            return f"It is in doubt: {shortened(', '.join(filter(None, codes)), 200)}."
        return f"In doubt: {count:,} of {counted(self.count(DONE), self.noun)}."

    @property
    def noun(self) -> str:
        """What a cell is."""
        return "day" if self.free(STATUS) == [DATE] and REPLICATE not in self.axes else "cell"

    def count(self, status: int) -> int:
        return int(np.count_nonzero(self.data[STATUS].values == status))

    def progress(self) -> str:
        """Empty if every cell is done, or left out."""
        counts = {"failed": self.count(FAILED), "not computed": self.count(PENDING)}
        parts = [f"{count:,} {state}" for state, count in counts.items() if count]
        cells = self.data[STATUS].size - self.count(LEFT_OUT)
        return f"Of {cells:,} cells, {' and '.join(parts)}." if parts else ""

    def noting(self, *notes: str) -> View:
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def taking(self, positions: Mapping[str, object]) -> View:
        return replace(self, data=self.data.isel(positions))

    def caption(self, *, doubts: bool = True) -> str:
        """Which slice this is, what was left out, and what is in doubt."""
        at = [
            f"{shortened(str(name), 30)} = {shortened(label_of(each.values), 110)}"
            for name, each in self.data.coords.items()
            if not each.ndim
        ]
        place = f"At {', '.join(at)}." * bool(at)
        words = [place, self.doubts_in_words() if doubts else "", *dict.fromkeys(self.notes)]
        return " ".join(filter(None, words))

    def free(self, name: str, *besides: str | None) -> list[str]:
        """The dimensions along which an output varies, replicates aside."""
        sizes = self.data[name].sizes
        return [
            str(dim) for dim, size in sizes.items() if size > 1 and dim not in (REPLICATE, *besides)
        ]

    def sliced(self, name: str, *keep: str | None) -> View:
        """Fix every other dimension of an output: at the latest date, and where it has values."""
        loose = [dim for dim in dims_of(self.data[name]) if dim not in keep]
        view = self
        for dim in (dim for dim in loose if dim not in self.axes):
            is_scale = dim in self.data.coords and self.data[dim].dtype.kind == "f"
            view = view.taking({dim: self.data.sizes[dim] // 2 if is_scale else 0})
        if not (axes := [dim for dim in loose if dim in self.axes]):
            return view
        done = view.done.sum([dim for dim in self.axes if dim not in axes])
        done = done.transpose(*sorted(axes, key=lambda dim: dim != DATE))
        backwards = done.dims[0] == DATE
        counts = (done.values[::-1] if backwards else done.values).ravel()
        # The fullest slices first. A finished cell may lack this output, as another model's does.
        fullest = np.flatnonzero(counts == counts.max())
        others = np.flatnonzero(counts)
        tried = [*fullest[:_CELLS_TRIED], *others[spaced(len(others), _CELLS_TRIED)]]
        for flat in [*dict.fromkeys(tried), tried[0]]:
            at = dict(zip(dims_of(done), map(int, np.unravel_index(flat, done.shape)), strict=True))
            if backwards:
                at[DATE] = done.sizes[DATE] - 1 - at[DATE]
            if (found := view.taking(at)).data[name].notnull().any().compute():
                break
        return found

    def at_most(self, dim: str | None, most: int) -> View:
        """Keep evenly spaced values of a dimension, or the first replicates."""
        if dim is None or (size := self.data.sizes.get(dim, 0)) <= most:
            return self
        if dim == REPLICATE:
            note = f"From the first {most:,} of {size:,} replicates."
            return self.taking({dim: slice(most)}).noting(note)
        note = f"From {most:,} of the {size:,} values of {shortened(dim, 30)}."
        view = self if dim in self.data.coords else self._numbered(dim)
        return view.taking({dim: spaced(size, most)}).noting(note)

    def _numbered(self, dim: str) -> View:
        return replace(self, data=self.data.assign_coords({dim: np.arange(self.data.sizes[dim])}))

    def within(self, name: str, values: int, keep: Collection[str] = ()) -> View:
        """Thin the longest dimensions until an output has at most this many values."""
        sizes = {dim: self.data.sizes[dim] for dim in dims_of(self.data[name])}
        loose = [dim for dim in sizes if dim not in keep]
        while math.prod(sizes.values()) > values and any(sizes[dim] > 1 for dim in loose):
            sizes[max(loose, key=sizes.__getitem__)] //= 2
        view = self
        for dim in loose:
            view = view.at_most(dim, sizes[dim])
        return view

    def loaded(self, *names: str) -> View:
        """Read those of these outputs that exist, and forget the rest, but for the doubts."""
        present = [name for name in dict.fromkeys([*names, STATUS]) if self.has(name)]
        data = self.data[present].compute()
        if self.has(DOUBTS) and DOUBTS not in present:
            data = data.assign({DOUBTS: self.data[DOUBTS]})
        return replace(self, data=data)


def dims_of(array: xr.DataArray | xr.Dataset) -> list[str]:
    return [str(dim) for dim in array.dims]


def spaced(size: int, most: int) -> Integers:
    """Up to `most` positions, evenly spaced from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def checked_names(what: str, given: str | Sequence[str], valid: Collection[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(dict.fromkeys(given))
    for name in names:
        if name not in valid:
            raise unknown_name(what, name, valid)
    if not names:
        raise InputError(f"name at least one {what}, out of {', '.join(valid)}.")
    return names


def stages_of(results: Results) -> dict[str, xr.Dataset]:
    if isinstance(results, str | os.PathLike):
        results = open_results(results)
    if isinstance(results, xr.DataTree):
        nodes = results.children or {results.name or "": results}
        found = {name: node.to_dataset() for name, node in nodes.items()}
    elif isinstance(results, xr.Dataset):
        found = {"": results}
    else:
        raise InputError(
            "results must be a store's path, or a DataTree or Dataset from run, sweep or "
            f"open_results; not {type(results).__name__}."
        )
    return {name: _as_declared(_with_status(data)) for name, data in found.items()}


def _as_declared(data: xr.Dataset) -> xr.Dataset:
    """A built-in study is shown as it declares today, whichever release stored it."""
    study = built_in_studies().get(str(data.attrs.get("study")))
    return with_older_doubts(data).assign_attrs(study.declaration.presentation) if study else data


def _with_status(data: xr.Dataset) -> xr.Dataset:
    """A Dataset that was derived from a stage may have lost its status."""
    if STATUS in data:
        return data.assign({STATUS: data[STATUS].compute()})
    dims = [REPLICATE] if REPLICATE in data.dims else []
    return data.assign({STATUS: (dims, np.full([data.sizes[dim] for dim in dims], DONE, np.int8))})


def _positions(data: xr.Dataset, dim: str, wanted: Any) -> list[int]:
    labels = data[dim].values
    positions = []
    is_one = not isinstance(wanted, list | tuple | range | np.ndarray) or (
        isinstance(wanted, tuple) and Words()(wanted) in labels.tolist()
    )
    for value in [wanted] if is_one else wanted:
        try:
            if labels.dtype.kind == "M":
                hits = labels == pd.Timestamp(value).to_datetime64()
            elif labels.dtype.kind in "fiu":
                hits = labels == float(value)
                hits = hits if hits.any() else np.isclose(labels, float(value), 1e-9, 1e-15)
            else:
                hits = labels == (value if labels.dtype.kind == "b" else Words()(value))
                hits = hits if hits.any() else labels == Words(in_full=True)(value)
        except (TypeError, ValueError):
            hits = np.zeros(0, dtype=bool)
        if not np.any(hits):
            some = ", ".join(map(label_of, labels[spaced(len(labels), 12)]))
            raise InputError(f"{dim} has no value {value!r}. Its values include {some}.")
        positions.append(int(np.argmax(hits)))
    if not positions:
        raise InputError(f"`where` lists no value of {dim}; give at least one.")
    return positions


def open_view(
    results: Results,
    stage: str | None,
    where: Where,
    suits: Callable[[View], bool],
    needs: str,
) -> View:
    """The named stage, or the first that suits; `needs` says in words what would."""
    stages = stages_of(results)
    views = {name: View(name, data, stages) for name, data in stages.items()}
    if stage is not None and "" not in views:
        views = {name: views[name] for name in checked_names("stage", stage, views)}
    view = next(filter(suits, views.values()), None)
    if view is None:
        held = [
            f"{each.title} has {shortened(', '.join(each.outputs), 300) or 'no output yet'}. "
            f"{each.progress()}".strip()
            for each in views.values()
        ]
        raise InputError(f"this needs a stage with {needs}; but {' Then '.join(held)}")
    if not isinstance(where, Mapping | None):
        raise InputError('`where` must be a dictionary, such as {"date": "2019-05-06"}.')
    for dim, wanted in (where or {}).items():
        checked_names("axis", dim, dims_of(view.data))
        view = view.taking({dim: _positions(view.data, dim, wanted)})
    if view.data.attrs.get("by") in (where or {}) and DATE in view.axes:
        # Other keys' dates would break these keys' lines.
        others = [dim for dim in view.axes if dim != DATE]
        has_cell = (view.data[STATUS] != LEFT_OUT).any(others).values
        view = view.taking({DATE: has_cell}) if has_cell.any() else view
    return view.noting(view.progress())


def having(outputs: Names) -> Callable[[View], bool]:
    """Suits a stage with these outputs; a lone stage suits, so that a typo is met with a hint."""
    names = [outputs] if isinstance(outputs, str) else list(outputs or ())
    return lambda view: bool(view.numbers) and (view.has(*names) or len(view.stages) == 1)

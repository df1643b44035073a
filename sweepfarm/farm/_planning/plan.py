"""From a job to a plan: every stage's study, axes and inputs, checked before any work."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, Rehearsal, check_size, unknown_name
from sweepfarm.farm._cells.axes import DATE, REPLICATE, Axis, Mask, show_some
from sweepfarm.farm._cells.limits import check_cells
from sweepfarm.farm._cells.outputs import RESERVED, check_name
from sweepfarm.farm._cells.table import Data, KeyedTable, Table
from sweepfarm.farm._code.fingerprint import Fingerprint, fingerprint_study
from sweepfarm.farm._planning.cases import as_cases
from sweepfarm.farm._planning.condition import Condition, inherited_mask, read_condition
from sweepfarm.farm._planning.designs import axis_size, build_axis
from sweepfarm.farm._planning.growth import adopted
from sweepfarm.farm._planning.inherited import StageAxes, all_axes
from sweepfarm.farm._planning.job import JobSpec, StageSpec, at_key, load_job
from sweepfarm.farm._planning.keys import Keying
from sweepfarm.farm._planning.values import named_objects
from sweepfarm.farm._sources.source import Source
from sweepfarm.farm._storage.links import over_grid
from sweepfarm.farm._study import Study, find_study

_VALUES_CHECKED = 200

# Given a [data] entry and the job's folder, a source checks the entry and returns its loader.
# One that is a `Source` is read by the workers.
DataSource = Callable[[Mapping[str, object], Path], Callable[[], Data]]


@dataclass(frozen=True)
class Library:
    """The built-in studies and kinds of data that a job may name."""

    studies: Mapping[str, Study]
    sources: Mapping[str, DataSource]


@dataclass(frozen=True, eq=False)
class StagePlan:
    """`own` has the axes under `over`, and `left_out` broadcasts over the grid.

    `findings` are notes for the user that come from comparing it with a store.
    """

    name: str
    spec: StageSpec
    study: Study
    axes: dict[str, Axis]
    notes: list[str]
    upstream: list["StagePlan"]
    own: Mapping[str, Axis] = field(default_factory=dict)
    condition: Condition | None = None
    left_out: Mask = field(default_factory=lambda: np.asarray(False))
    findings: list[str] = field(default_factory=list)
    keying: Keying | None = None

    @property
    def modules(self) -> set[str]:
        """The user's modules that workers need. An earlier stage's cells may name their model."""
        return self.fingerprint.modules.union(*(each.modules for each in self.upstream))

    @property
    def cells(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def left_out_of(self, axes: Mapping[str, Axis]) -> Mask:
        """`left_out` over a stored grid that holds this one. Only what is listed here counts."""
        if not self.left_out.ndim:
            return self.left_out
        mask = self.left_out.transpose([list(self.axes).index(name) for name in axes])
        for dimension, (name, axis) in enumerate(axes.items()):
            if mask.shape[dimension] > 1:
                mask = mask.take(self.axes[name].positions(axis.values), dimension)
        return mask

    @property
    def passed(self) -> list[str]:
        return _passed(self.spec, self.study, self.axes)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        arrays = (each for axis in self.axes.values() for each in axis.coordinates.values())
        texts = [text for each in arrays if each.dtype.kind == "U" for text in each.tolist()]
        objects = named_objects(self.axes.values())
        return fingerprint_study(self.study, [*self.spec.fixed.values(), *texts], objects)


@dataclass(frozen=True, eq=False)
class Plan:
    job: JobSpec
    folder: Path
    tables: dict[str, Data]
    stages: dict[str, StagePlan]

    def add(
        self, name: str, study: Study, own: Mapping[str, Axis], condition: Condition | None
    ) -> None:
        """Plan a stage, after those that it reads."""
        spec, notes = self.job.stages[name], list[str]()
        earlier = {k: StageAxes(v.axes, v.spec, v.keying) for k, v in self.stages.items()}
        axes, spec, keying = all_axes(name, spec, own, self.tables, earlier, notes)
        reads = [(v, self.stages[v.source]) for v in spec.inputs.values() if v.source in earlier]
        stage = StagePlan(name, spec, study, axes, notes, [v for _, v in reads], own, condition)
        with at_key(f"stages.{name}"):
            _check_stage(stage)
        left_out = stage.left_out
        if keying is not None and keying.has is not None and not keying.has.all():
            left_out = over_grid(~keying.has, (keying.name, DATE), axes)
        for each, upstream in reads:
            left_out = left_out | inherited_mask(
                upstream.left_out, earlier[each.source], each, axes
            )
        if condition is not None:
            with at_key(f"stages.{name}.where"):
                left_out = left_out | condition.left_out(axes, spec.fixed)
                if left_out.all():
                    raise InputError("it leaves out every cell. It must be true of those to run.")
            with at_key(f"stages.{name}"):
                kept = _around_first_kept(axes, left_out)
                _check_values(spec, study, {key: kept[key] for key in own})
        self.stages[name] = replace(stage, left_out=np.asarray(left_out), keying=keying)

    def unread_in_words(self) -> list[str]:
        """A sentence for each table that lacks keys or files which could not be read."""
        files = [
            f"Data {name} lacks what {len(each.faults):,} file{'s' * (len(each.faults) > 1)} would "
            f"give, which could not be read: {show_some(np.array(each.faults), 12)}. The notes say "
            "why."
            for name, each in self.tables.items()
            if each.faults
        ]
        return files + [
            f"Data {name} lacks {len(each.unread):,} of {len(each.unread) + len(each.axis):,} "
            f"values of {each.axis.name}, which could not be read: "
            f"{show_some(np.array(list(each.unread)), 12)}. The notes say why."
            for name, each in self.tables.items()
            if isinstance(each, KeyedTable) and each.unread
        ]

    def follow(self, stored: Mapping[str, Mapping[str, Axis]]) -> None:
        """Take on the labels under which a store, whose axes these are, holds the same values."""
        changed: set[str] = set()
        for name, stage in list(self.stages.items()):
            own, findings = dict(stage.own), list[str]()
            for key in own.keys() & stored.get(name, {}).keys():
                own[key] = adopted(own[key], stored[name][key], findings)
            is_same = all(own[key] is stage.own[key] for key in own)
            if not is_same or changed & {each.name for each in stage.upstream}:
                changed.add(name)
                self.add(name, stage.study, own, stage.condition)
                self.stages[name].findings.extend(f"Stage {name}: {text}" for text in findings)


class CheckedJob:
    """A job of which all that needs no data has been checked. Its `plan` reads the data."""

    def __init__(self, job: JobSpec, folder: Path, library: Library) -> None:
        if str(folder) not in sys.path:
            sys.path.insert(0, str(folder))  # A study's module may sit beside the job file.
        self.job, self.folder = job, folder
        self._loaders = {key: _loader(key, each, folder, library) for key, each in job.data.items()}
        self._studies: dict[str, Study] = {}
        self._own_axes: dict[str, dict[str, Axis]] = {}
        self._conditions: dict[str, Condition | None] = {}
        _check_sizes(job)
        for name, spec in job.stages.items():
            with at_key(f"stages.{name}"):
                _check_stage_name(name, job)
            with at_key(f"stages.{name}.study"):
                study = find_study(spec.study, library.studies)
            axes = self._own_axes[name] = _own_axes(name, spec, study, job.seed)
            _check_keys(name, job, study, axes, [*job.data, *self._studies])
            if spec.where is None:  # Or else they are checked once it is known which are kept.
                with at_key(f"stages.{name}"):
                    _check_values(spec, study, axes)
            with at_key(f"stages.{name}.where"):
                self._conditions[name] = None if spec.where is None else read_condition(spec.where)
            self._studies[name] = study

    @cached_property
    def _used(self) -> dict[str, Callable[[], Data]]:
        used = {each.source for spec in self.job.stages.values() for each in spec.inputs.values()}
        return {name: load for name, load in self._loaders.items() if name in used}

    @property
    def sources(self) -> dict[str, Source]:
        """The data that workers can read."""
        return {name: each for name, each in self._used.items() if isinstance(each, Source)}

    @property
    def rehearsals(self) -> dict[str, Sequence[Rehearsal]]:
        """By stage. A cell with a time limit has no time for them."""
        return {
            name: rehearse({**spec.over, **spec.fixed})
            for name, spec in self.job.stages.items()
            if (rehearse := self._studies[name].declaration.rehearse) and not spec.timeout
        }

    @cached_property
    def plan(self) -> Plan:
        """The latest that `read` made; or else this process reads everything."""
        return self.read(lambda name, source: source())

    @property
    def is_planned(self) -> bool:
        return "plan" in vars(self)

    def read(self, reader: Callable[[str, Source], Data]) -> Plan:
        """Plan the job, with its `sources` from `reader`."""
        tables = self._tables_here() | {k: reader(k, each) for k, each in self.sources.items()}
        plan = Plan(self.job, self.folder, {name: tables[name] for name in self._used}, {})
        for name in self.job.stages:
            plan.add(name, self._studies[name], self._own_axes[name], self._conditions[name])
        self.plan = plan
        return plan

    def outline(self) -> Plan:
        """Without its `sources`, and so with only each stage's code and its own axes."""
        stages = {
            name: StagePlan(
                name, spec, self._studies[name], own, [], [], own, self._conditions[name]
            )
            for (name, spec), own in zip(
                self.job.stages.items(), self._own_axes.values(), strict=True
            )
        }
        return Plan(self.job, self.folder, self._tables_here(), stages)

    def _tables_here(self) -> dict[str, Data]:
        return {name: load() for name, load in self._used.items() if name not in self.sources}


def check_job(
    job: str | os.PathLike[str] | Mapping[str, object],
    settings: Mapping[str, object] | None,
    library: Library,
) -> CheckedJob:
    """A job from a file or a dictionary, with `settings` in place of its values, by dotted key."""
    return CheckedJob(*load_job(job, settings), library)


def _passed(spec: StageSpec, study: Study, axes: Mapping[str, Axis]) -> list[str]:
    """The coordinates that the study is given: its own axes, and others that it names."""
    own = [name for name in spec.over if name not in (DATE, REPLICATE)]
    swept = {key for name in own for key in axes[name].columns or [name]}
    return [
        key
        for axis in axes.values()
        for key in axis.coordinates
        if key in study.parameters or (key in swept and study.takes_any_keyword)
    ]


def _loader(name: str, entry: object, folder: Path, library: Library) -> Callable[[], Data]:
    with at_key(f"data.{name}"):
        check_name(name)
        if isinstance(entry, pd.DataFrame | pd.Series | Table | KeyedTable):
            table = entry if isinstance(entry, Table | KeyedTable) else Table(entry)
            return lambda: table
        if isinstance(entry, Source):
            return entry
        if not isinstance(entry, Mapping) or not entry:
            raise InputError("must be a table that says what it is, such as { quotes = 'a.csv' }.")
        kinds = [kind for kind in library.sources if kind in entry]
        if not kinds:
            raise unknown_name("kind of data", next(iter(entry)), library.sources)
        return library.sources[kinds[0]](entry, folder)


def _check_stage_name(name: str, job: JobSpec) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][\w-]*", name) or name.lower() == "sweepfarm":
        raise InputError("use letters, digits, _ and - in a stage's name, and not 'sweepfarm'.")
    if name in job.data or [other.lower() for other in job.stages].count(name.lower()) > 1:
        raise InputError("data or another stage has this name; rename one of them.")


def _check_sizes(job: JobSpec) -> None:
    """Refuse a grid past the limit before any axis is made. The data's dates are counted later."""
    known: dict[str, dict[str, int]] = {}
    for stage, spec in job.stages.items():
        brought = [
            (name, size)
            for each in spec.inputs.values()
            for name, size in known.get(each.source, {}).items()
            if name not in each.across and name != DATE
        ]
        # Of an axis that two inputs bring, only the values in common are kept.
        names = [name for name, _ in brought]
        sizes = known[stage] = {name: size for name, size in brought if names.count(name) == 1}
        for name, given in spec.over.items():
            with at_key(f"stages.{stage}.over.{name}"):
                sizes[name] = axis_size(given)
        with at_key(f"stages.{stage}"):
            if bool(spec.precision) + bool(spec.replicates) + (REPLICATE in spec.over) > 1:
                raise InputError("give only one of `replicates`, `precision` and `over.replicate`.")
            if spec.most_replicates:
                sizes[REPLICATE] = spec.most_replicates
            check_cells(math.prod(sizes.values()))
            listed = sum(sizes[name] for name in spec.over)
            # An axis is copied as it is made and compared; replicates are only counted.
            check_size("its axes", "Use fewer values.", numbers=3 * listed + spec.most_replicates)


def _own_axes(stage: str, spec: StageSpec, study: Study, seed: int) -> dict[str, Axis]:
    axes = {}
    for name, given in spec.over.items():
        with at_key(f"stages.{stage}.over.{name}"):
            axes[name] = build_axis(name, as_cases(name, given, study.parameters), seed)
            for key in axes[name].coordinates:
                check_name(key)
    return axes


def _check_keys(
    stage: str, job: JobSpec, study: Study, axes: Mapping[str, Axis], sources: list[str]
) -> None:
    spec = job.stages[stage]
    inheritable = [name for each in sources if each in job.stages for name in job.stages[each].over]
    inheritable += [v.by for each in job.stages.values() for v in each.inputs.values() if v.by]
    inheritable = [DATE, *inheritable] if spec.inputs else []
    keys = [(f"fixed.{name}", name) for name in spec.fixed]
    keys += [(f"inputs.{name}", name) for name in spec.inputs]
    for name in spec.over:
        # These may only label cells, or narrow an axis that an input brings.
        if name not in (REPLICATE, *inheritable):
            keys += [(f"over.{name}", key) for key in axes[name].columns or [name]]
    given: dict[str, str] = {"rng": "the farm"}
    for key, name in keys:
        with at_key(f"stages.{stage}.{key}"):
            _check_parameter(study, name)
            if name in given:
                raise InputError(f"{name!r} is also set by {given[name]}; keep one.")
        given[name] = key
    for name, each in spec.inputs.items():
        with at_key(f"stages.{stage}.inputs.{name}"):
            if each.source not in sources:
                raise unknown_name("data or earlier stage", each.source, sources)


def _check_parameter(study: Study, name: str) -> None:
    if name not in study.parameters and not study.takes_any_keyword:
        valid = study.parameters.keys() - {"rng"}
        raise unknown_name(f"parameter of {study.reference}:", name, valid)


def _check_values(spec: StageSpec, study: Study, axes: Mapping[str, Axis]) -> None:
    check = study.declaration.check
    if check is None:
        return
    if count := min(spec.most_replicates, _VALUES_CHECKED):
        axes = {**axes, REPLICATE: Axis(REPLICATE, np.arange(count))}
    passed = _passed(spec, study, axes)

    def settings(axis: Axis) -> Iterator[dict[str, object]]:
        some, names = axis.take(slice(_VALUES_CHECKED)), list(axis.coordinates)
        for row in zip(*(some.labels(key).given() for key in names), strict=True):
            yield {k: v for k, v in zip(names, row, strict=True) if k in passed}

    first = dict(spec.fixed)
    for axis in axes.values():
        first |= next(settings(axis))
    check(first)
    for axis in axes.values():
        for setting in settings(axis):
            if setting:
                check(first | setting)


def _around_first_kept(axes: Mapping[str, Axis], left_out: Mask) -> dict[str, Axis]:
    """The axes on which the mask depends are cut to one point that it keeps."""
    first = np.unravel_index(left_out.argmin(), left_out.shape)
    return {
        name: axis.take(slice(at, at + 1)) if size > 1 else axis
        for (name, axis), at, size in zip(axes.items(), first, left_out.shape, strict=True)
    }


def _check_stage(stage: StagePlan) -> None:
    spec, study = stage.spec, stage.study
    coordinates = [key for axis in stage.axes.values() for key in axis.coordinates]
    for name in coordinates:
        if name in (*RESERVED, "rng") or coordinates.count(name) > 1:
            raise InputError(f"the name {name!r} is already in use; rename the axis.")
        if name in spec.fixed or name in spec.inputs:
            raise InputError(f"{name!r} is an axis, and also in `fixed` or `inputs`; keep one.")
    for name in spec.common:
        if name not in stage.axes:
            raise unknown_name("axis in `common`:", name, stage.axes)
    given = {"rng", *coordinates, *spec.fixed, *spec.inputs}
    for name, parameter in study.parameters.items():
        if parameter.kind is parameter.POSITIONAL_ONLY:
            raise InputError(f"{study.reference} must take {name!r} by keyword; remove the `/`.")
        if name not in given and parameter.default is parameter.empty:
            raise InputError(
                f"{study.reference} needs {name!r}. Give it under `fixed`, `over` or `inputs`."
            )

"""From a job to a plan: every stage's study, axes and inputs, checked before any work."""

import math
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._cells.axes import DATE, REPLICATE, Axis, Mask, python_values, show_some
from sweepfarm.farm._cells.limits import check_cells
from sweepfarm.farm._cells.outputs import RESERVED, check_name
from sweepfarm.farm._cells.table import Table
from sweepfarm.farm._code.fingerprint import Fingerprint, fingerprint_study
from sweepfarm.farm._planning.designs import build_axis
from sweepfarm.farm._planning.job import InputSpec, JobSpec, StageSpec, at_key, load_job
from sweepfarm.farm._planning.windows import dates_offered, sees_dates, usable_dates
from sweepfarm.farm._study import Study, find_study

_VALUES_CHECKED = 200

# Given a [data] entry and the job's folder, a source checks the entry and returns its loader.
DataSource = Callable[[Mapping[str, object], Path], Callable[[], Table]]


@dataclass(frozen=True)
class Library:
    """The built-in studies and kinds of data that a job may name."""

    studies: Mapping[str, Study]
    sources: Mapping[str, DataSource]


@dataclass(frozen=True, eq=False)
class StagePlan:
    name: str
    spec: StageSpec
    study: Study
    axes: dict[str, Axis]
    notes: list[str]
    upstream: list["StagePlan"]

    @property
    def modules(self) -> set[str]:
        """The user's modules that workers need. An earlier stage's cells may name their model."""
        return self.fingerprint.modules.union(*(each.modules for each in self.upstream))

    @property
    def cells(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def passed(self) -> list[str]:
        return _passed(self.spec, self.study, self.axes)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        arrays = (each for axis in self.axes.values() for each in axis.coordinates.values())
        texts = [text for each in arrays if each.dtype.kind == "U" for text in each.tolist()]
        return fingerprint_study(self.study, [*self.spec.fixed.values(), *texts])


@dataclass(frozen=True, eq=False)
class Plan:
    job: JobSpec
    folder: Path
    tables: dict[str, Table]
    stages: dict[str, StagePlan]


class CheckedJob:
    """A job of which all that needs no data has been checked. Its `plan` reads the data."""

    def __init__(self, job: JobSpec, folder: Path, library: Library) -> None:
        if str(folder) not in sys.path:
            sys.path.insert(0, str(folder))  # A study's module may sit beside the job file.
        self.job, self.folder = job, folder
        self._loaders = {key: _loader(key, each, folder, library) for key, each in job.data.items()}
        self._studies: dict[str, Study] = {}
        self._own_axes: dict[str, dict[str, Axis]] = {}
        for name, spec in job.stages.items():
            with at_key(f"stages.{name}"):
                _check_stage_name(name, job)
            with at_key(f"stages.{name}.study"):
                study = find_study(spec.study, library.studies)
            axes = self._own_axes[name] = _own_axes(name, spec, job.seed)
            _check_keys(name, job, study, axes, [*job.data, *self._studies])
            with at_key(f"stages.{name}"):
                _check_values(spec, study, axes)
            self._studies[name] = study

    @cached_property
    def plan(self) -> Plan:
        stages = self.job.stages
        used = {each.source for spec in stages.values() for each in spec.inputs.values()}
        tables = {name: load() for name, load in self._loaders.items() if name in used}
        plan = Plan(self.job, self.folder, tables, {})
        for name, spec in stages.items():
            notes: list[str] = []
            axes = _all_axes(name, spec, self._own_axes[name], plan, notes)
            sources = (each.source for each in spec.inputs.values())
            upstream = [plan.stages[each] for each in sources if each in plan.stages]
            plan.stages[name] = StagePlan(name, spec, self._studies[name], axes, notes, upstream)
            with at_key(f"stages.{name}"):
                _check_stage(plan.stages[name])
        return plan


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


def _loader(name: str, entry: object, folder: Path, library: Library) -> Callable[[], Table]:
    with at_key(f"data.{name}"):
        check_name(name)
        if isinstance(entry, pd.DataFrame | pd.Series | Table):
            table = entry if isinstance(entry, Table) else Table(entry)
            return lambda: table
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


def _own_axes(stage: str, spec: StageSpec, seed: int) -> dict[str, Axis]:
    replicates = spec.precision.max if spec.precision else spec.replicates
    with at_key(f"stages.{stage}"):
        if bool(spec.precision) + bool(spec.replicates) + (REPLICATE in spec.over) > 1:
            raise InputError("give only one of `replicates`, `precision` and `over.replicate`.")
        sizes = [len(each) for each in spec.over.values() if isinstance(each, range | list)]
        check_cells(math.prod(sizes) * (replicates or 1))
    axes = {}
    for name, given in spec.over.items():
        with at_key(f"stages.{stage}.over.{name}"):
            axes[name] = build_axis(name, given, seed)
            for key in axes[name].coordinates:
                check_name(key)
    if replicates:
        axes[REPLICATE] = Axis(REPLICATE, np.arange(replicates))
    return axes


def _check_keys(
    stage: str, job: JobSpec, study: Study, axes: Mapping[str, Axis], sources: list[str]
) -> None:
    spec = job.stages[stage]
    inheritable = [name for each in sources if each in job.stages for name in job.stages[each].over]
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
    passed = _passed(spec, study, axes)

    def settings(axis: Axis) -> Iterator[dict[str, object]]:
        some = axis.take(slice(_VALUES_CHECKED)).coordinates
        for row in zip(*map(python_values, some.values()), strict=True):
            yield {k: v for k, v in zip(some, row, strict=True) if k in passed}

    first = dict(spec.fixed)
    for axis in axes.values():
        first |= next(settings(axis))
    check(first)
    for axis in axes.values():
        for setting in settings(axis):
            if setting:
                check(first | setting)


def _inherited(spec: InputSpec, upstream: StagePlan) -> list[Axis]:
    if spec.window or spec.rows or spec.whole or spec.every > 1:
        raise InputError("an earlier stage takes only the keys `from`, `across` and `lag`.")
    for name in spec.across:
        if name not in upstream.axes:
            raise unknown_name(f"axis of stage {upstream.name}:", name, upstream.axes)
    axes = {name: axis for name, axis in upstream.axes.items() if name not in spec.across}
    if spec.lag:
        if DATE not in axes:
            raise InputError(f"`lag` needs a date axis, and stage {upstream.name} brings none.")
        axes[DATE] = axes[DATE].take(np.argsort(axes[DATE].values)[spec.lag :])
    return list(axes.values())


def _all_axes(
    stage: str, spec: StageSpec, own: Mapping[str, Axis], plan: Plan, notes: list[str]
) -> dict[str, Axis]:
    """Inherited axes first, then the stage's own."""
    axes: dict[str, Axis] = {}

    def leave_out(axis: Axis, reason: str) -> None:
        # Values that the stage's own list excludes were never wanted.
        missed = axis.take(own[axis.name].holds(axis.values)) if axis.name in own else axis
        if len(missed):
            notes.append(
                f"Stage {stage} leaves out {axis.name} {show_some(missed.values)}: {reason}."
            )

    def narrow(axis: Axis, kept: Mask, name: str, reason: str) -> None:
        if not kept.any():
            raise InputError(f"no {axis.name} is left: this input {reason}.")
        leave_out(axis.take(~kept), f"input {name} {reason}")
        axes[axis.name] = axis if kept.all() else axis.take(kept)

    def bring(axis: Axis, name: str) -> None:
        if len(axis) == 0:
            raise InputError("there are too few dates for this window or lag; shorten it.")
        held = axes.setdefault(axis.name, axis)
        narrow(held, axis.holds(held.values), name, "has no such value")
        leave_out(axis.take(~held.holds(axis.values)), f"only input {name} has it")

    tables = {k: plan.tables[v.source] for k, v in spec.inputs.items() if v.source in plan.tables}
    # A history brings dates only when nothing else does, so it goes last.
    for name in sorted(spec.inputs, key=lambda key: key in tables and tables[key].is_series):
        each = spec.inputs[name]
        with at_key(f"stages.{stage}.inputs.{name}"):
            if name not in tables:
                for axis in _inherited(each, plan.stages[each.source]):
                    bring(axis, name)
                continue
            is_led = tables[name].is_series and (DATE in axes or DATE in own)
            if not is_led and (offered := dates_offered(tables[name], each)) is not None:
                bring(Axis(DATE, offered), name)
    for name, axis in own.items():
        with at_key(f"stages.{stage}.over.{name}"):
            axes[name] = _selected(axes[name], axis, spec) if name in axes else axis
    for name, each in spec.inputs.items():
        with at_key(f"stages.{stage}.inputs.{name}"):
            dated = DATE in axes and axes[DATE].kind == "dates"
            if dated and (each.whole or DATE in each.across):
                raise InputError(
                    "a cell with a date may not see later ones. Use `window` or `lag`, or drop "
                    "the inputs that bring the date axis."
                )
            if name in tables and sees_dates(each, dated):
                kept = usable_dates(tables[name], each, axes[DATE].values)
                narrow(axes[DATE], kept, name, "has no full window of data that ends then")
    return axes


def _selected(inherited: Axis, own: Axis, spec: StageSpec) -> Axis:
    if own.name not in spec.over:
        raise InputError(
            "an input already brings replicates. Drop this stage's own, or gather the input's "
            "with across = ['replicate']."
        )
    found = inherited.positions(own.values)
    if (found < 0).any():
        raise InputError(
            f"the inputs have no {own.name} {show_some(own.values[found < 0])}. "
            f"They have {show_some(inherited.values)}."
        )
    return inherited.take(found)


def _check_stage(stage: StagePlan) -> None:
    spec, study = stage.spec, stage.study
    check_cells(stage.cells)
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

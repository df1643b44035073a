"""One value, whether it is a default, is fixed, or is held by an axis: its cells are the same.

That is so unless the study draws from `rng`. Then every axis is part of a cell's random stream,
apart from those in `common`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import Field

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import DATE, Axis, python_values, show
from sweepfarm.farm._cells.blobs import Json
from sweepfarm.farm._cells.labels import KEY, object_array
from sweepfarm.farm._code.fingerprint import Fingerprint
from sweepfarm.farm._code.fixed_values import comparable, encode, readable
from sweepfarm.farm._planning.job import StageSpec
from sweepfarm.farm._planning.plan import Plan, StagePlan
from sweepfarm.farm._planning.values import read_values
from sweepfarm.farm._storage.rewrite import with_axes
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._study import Study


def _defaults(study: Study) -> dict[str, object]:
    return {k: v.default for k, v in study.parameters.items() if v.default is not v.empty}


def _is_same(value: object, encoded: Json) -> bool:
    """Equal digests are no proof for an object that they describe only in part."""
    if comparable(encode(value, {})) != comparable(encoded):
        return False
    (fingerprint := Fingerprint()).describe(value)
    return not (fingerprint.findings.unsure or fingerprint.findings.details)


def without_defaults(
    fixed: Mapping[str, Json], other: Mapping[str, Json], study: Study
) -> dict[str, Json]:
    """`fixed`, without the values that `other` leaves to a default that is the same."""
    defaults = _defaults(study)

    def is_default(name: str) -> bool:
        if study.is_built_in:  # They take a list for a tuple, which a job file cannot write.
            return bool(readable(encode(defaults[name], {})) == readable(fixed[name]))
        return _is_same(defaults[name], fixed[name])

    return {k: v for k, v in fixed.items() if k in other or k not in defaults or not is_default(k)}


def _is_random(stage: Stage) -> bool:
    return stage.recipe["seed"] is not None


def _label_held(axis: Axis, old: Stage, stage: StagePlan) -> Axis | None:
    """The first label at which the study is given what the stored cells were."""
    defaults, names = _defaults(stage.study), [k for k in axis.coordinates if k in stage.passed]
    were = {k: encode(defaults[k], {}) for k in names if k in defaults} | old.recipe["fixed"]
    if not were.keys() >= set(names):
        return None
    columns = {name: axis.labels(name).given() for name in names}
    for at in range(len(axis)):
        if all(_is_same(values[at], were[name]) for name, values in columns.items()):
            return axis.take(slice(at, at + 1))
    return None


def _widened(old: Stage, axis: Axis, order: Sequence[str], passed: Sequence[str]) -> Stage | None:
    """With an axis of one label, which follows those that precede it in `order`."""
    taken = {*old.layout.coordinates, *old.layout.variables, *old.layout.dimensions}
    if not taken.isdisjoint(axis.coordinates):
        return None
    names = list(old.axes)
    earlier = [names.index(name) for name in order[: order.index(axis.name)] if name in names]
    names.insert(max(earlier, default=-1) + 1, axis.name)
    new = with_axes(old, {name: old.axes.get(name, axis) for name in names})
    new.recipe = old.recipe | {
        "fixed": {k: v for k, v in old.recipe["fixed"].items() if k not in passed},
        "passed": [*old.recipe["passed"], *passed],
        "common": sorted([*old.recipe["common"], axis.name]) if _is_random(old) else [],
    }
    return new


def _brought(old: Stage, stages: Mapping[str, Stage]) -> list[tuple[Axis, list[str]]]:
    """The axes that the stages which it reads have just gained, each with that stage's order."""
    upstream = [stages[name] for name in old.upstream.values()]
    return [
        (list(each.axes.values())[at], list(each.axes))
        for each in upstream
        for at in each.layout.unwritten
    ]


def following(old: Stage, stages: Mapping[str, Stage]) -> Stage | None:
    """A stage with the axes that its inputs have gained; None if its cells cannot take them."""
    new: Stage | None = old
    for axis, order in _brought(old, stages):
        if new is not None and not _is_only(new.axes.get(axis.name), axis):
            new = _widened(new, axis, order, ())
    return new


def _is_only(axis: Axis | None, label: Axis) -> bool:
    return axis is not None and len(axis) == 1 and bool(axis.holds(label.values).all())


def with_planned_axes(
    old: Stage, stage: StagePlan, stages: Mapping[str, Stage], advice: list[str]
) -> Stage:
    """A stored stage with those new axes of its plan that hold what its cells were given."""
    brought = {axis.name: axis for axis, _ in _brought(old, stages)}
    inherited = {name for each in stage.upstream for name in each.axes}
    for name in (name for name in stage.axes if name not in old.axes):
        passed = [key for key in stage.axes[name].coordinates if key in stage.passed]
        is_own = bool(passed) and name not in inherited
        if (name == DATE and stage.spec.inputs) or not (is_own or name in brought):
            continue
        if (label := _label_held(brought.get(name, stage.axes[name]), old, stage)) is None:
            continue
        if _is_random(old) and name not in stage.spec.common:
            advice.append(
                f"The cells of stage {stage.name} are those of {name} = {show(label.values[0])}, "
                f"but a new axis changes their random streams. To keep them, put {name!r} in "
                "`common`, so that all of its values share their draws."
            )
        else:
            old = _widened(old, label, list(stage.axes), passed) or old
    return old


def newly_passed(old: Stage, stage: StagePlan) -> list[str]:
    """The stored coordinates that would take the place of other defaults of the study."""
    defaults = _defaults(stage.study)
    return [
        key
        for axis in old.axes.values()
        for key in axis.coordinates
        if key in stage.passed and key in defaults and key not in old.recipe["passed"]
        if not all(_is_same(each, encode(defaults[key], {})) for each in axis.labels(key).given())
    ]


class _PinnedSpec(StageSpec):
    pinned: list[str] = Field(exclude=True)


def pinned_axes(stage: StagePlan) -> list[str]:
    """Those that the store has and the job has not. Each has the one label that the job means."""
    return stage.spec.pinned if isinstance(stage.spec, _PinnedSpec) else []


def _arguments(stage: StagePlan) -> dict[str, object]:
    return _defaults(stage.study) | stage.spec.fixed


def _label_given(axis: Axis, given: Mapping[str, object]) -> Axis | None:
    """The label of a stored axis whose coordinates are those `given`."""
    matches = np.full(len(axis), bool(given) or len(axis) == 1)
    with contextlib.suppress(InputError):  # No label can stand for such a value.
        for name, value in given.items():
            matches &= axis.labels(name).mark(KEY) == read_values([value]).mark(KEY)
        if matches.any():
            label = axis.take(np.flatnonzero(matches)[:1])
            held = {k: label.labels(k).holding(object_array([v])) for k, v in given.items()}
            return label.with_labels({k: v for k, v in held.items() if label.labels(k).has_objects})
    return None


def _with_descendants(name: str, plan: Plan) -> list[StagePlan]:
    found = {name: plan.stages[name]}
    for key, stage in plan.stages.items():
        if any(each.name in found for each in stage.upstream):
            found[key] = stage
    return list(found.values())


def _can_take(stage: StagePlan, label: Axis, old: Stage | None) -> bool:
    """Whether the axis would change neither the stage's arguments nor its random streams."""
    taken = {*stage.spec.inputs, *(key for axis in stage.axes.values() for key in axis.coordinates)}
    given = {key: value for key, value in _arguments(stage).items() if key in label.coordinates}
    if taken & label.coordinates.keys() or _label_given(label, given) is None:
        return False
    if old is None or label.name not in old.axes:
        return old is None
    return not _is_random(old) or label.name in old.recipe["common"]


def _pin(plan: Plan, stage: StagePlan, label: Axis, *, is_own: bool) -> None:
    spec = stage.spec
    fixed = {key: value for key, value in spec.fixed.items() if key not in label.coordinates}
    over = {label.name: python_values(label.values)} if len(fixed) < len(spec.fixed) else {}
    changed = {
        "fixed": fixed,
        "over": spec.over | over,
        "common": [*spec.common, label.name],
        "pinned": [*pinned_axes(stage), label.name],
    }
    plan.job.stages[stage.name] = _PinnedSpec.model_construct(None, **dict(spec) | changed)
    own = {**stage.own, label.name: label} if is_own else stage.own
    plan.add(stage.name, stage.study, own, stage.condition)


def pin_stored_axes(plan: Plan, stages: Mapping[str, Stage]) -> None:
    """Where the job fixes a value of a stored axis, plan that axis with that one value."""
    for name in [name for name in plan.stages if name in stages]:
        old = stages[name]
        for axis in old.axes.values():
            stage = plan.stages[name]
            if axis.name in stage.axes or (axis.name == DATE and stage.spec.inputs):
                continue
            passed, given = axis.coordinates.keys() & old.recipe["passed"], _arguments(stage)
            is_gathered = any(axis.name in each.across for each in stage.spec.inputs.values())
            if is_gathered or not passed <= given.keys():
                continue
            label = _label_given(axis, {key: given[key] for key in passed})
            affected = _with_descendants(name, plan)
            if label and all(_can_take(each, label, stages.get(each.name)) for each in affected):
                for each in affected:
                    _pin(plan, each, label, is_own=each is stage)

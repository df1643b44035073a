"""Bringing a store into line with a plan, without ever mixing two studies.

`compare` writes nothing. It finds, for each stage, what is new and what has changed. `apply`
then discards what the changes affect, and grows the axes.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import (
    DATE,
    Axis,
    Mask,
    Positions,
    along,
    is_ascending,
    python_values,
    show_some,
)
from sweepfarm.farm._cells.outputs import DONE
from sweepfarm.farm._code.fixed_values import comparable, encode, readable
from sweepfarm.farm._planning.growth import axis_forms, moved_points
from sweepfarm.farm._planning.input_views import InputView, stage_view, table_view
from sweepfarm.farm._planning.plan import Plan, StagePlan
from sweepfarm.farm._storage.doubts import CODES, record_older_doubts
from sweepfarm.farm._storage.links import leave_out, reset
from sweepfarm.farm._storage.stage import Stage
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._study import Study


@dataclass(frozen=True)
class Consent:
    """What the user allows a run to do to stored cells."""

    recompute: bool = False
    accept_code: bool = False
    retry_failed: bool = False


@dataclass(eq=False)
class Revision:
    """`kept` is the stored stage, unless there is none or all of it must go."""

    plan: StagePlan
    recipe: dict[str, Any]
    blobs: dict[str, bytes]
    kept: Stage | None
    changes: list[str]
    axes: dict[str, Axis] = field(default_factory=dict)
    views: dict[str, InputView] = field(default_factory=dict)
    stale: Mask = field(default_factory=lambda: np.asarray(False))

    def wanted(self) -> Mask:
        """The cells of the grown stage that the job asks for."""
        return np.asarray(self.listed() & ~self.plan.left_out_of(self.axes))

    def listed(self) -> Mask:
        """Those, and the cells that its condition leaves out."""
        mask = np.ones(tuple(map(len, self.axes.values())), dtype=bool)
        for dimension, (name, axis) in enumerate(self.axes.items()):
            if len(axis) > len(self.plan.axes[name]):
                mask &= along(self.plan.axes[name].holds(axis.values), dimension, mask.ndim)
        return mask


def _recipe(stage: StagePlan, plan: Plan, blobs: dict[str, bytes]) -> dict[str, Any]:
    spec, declared = stage.spec, stage.study.declaration
    inputs = {}
    for name, each in spec.inputs.items():
        inputs[name] = each.model_dump(exclude_defaults=True, exclude={"source", "every", "whole"})
        if each.source in plan.stages:
            inputs[name]["stage"] = each.source
    is_random = "rng" in stage.study.parameters
    return {
        "study": stage.study.reference,
        "version": declared.version,
        "code": dict(stage.fingerprint.parts),
        "seed": plan.job.seed if is_random else None,
        "common": sorted(spec.common) if is_random else [],
        "fixed": {name: encode(value, blobs) for name, value in spec.fixed.items()},
        "inputs": inputs,
        "passed": stage.passed,
        "timeout": spec.timeout,
        "precision": spec.precision and spec.precision.model_dump(),
        "description": spec.description,
        "headline": list(declared.headline),
        "presentation": declared.presentation,
        "outputs": {
            name: {k: v for k, v in (("long_name", each.description), ("units", each.units)) if v}
            for name, each in declared.outputs.items()
        },
    }


def changed_code(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    """A piece that only one side has shows as a change in whatever refers to it."""
    return [name for name in new if name in old and old[name] != new[name]]


def _differences(what: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    def text(values: Mapping[str, Any], name: str) -> str:
        return json.dumps(readable(values[name]))[:80] if name in values else "not set"

    return [
        f"{what}{name} was {text(old, name)}, and is now {text(new, name)}"
        for name in {**old, **new}
        if name not in old or name not in new or comparable(old[name]) != comparable(new[name])
    ]


def _settings(stage: Stage, stages: Mapping[str, Stage]) -> dict[str, list[object]]:
    """The values that each parameter takes in a stored stage, and in those that it reads."""
    found: dict[str, list[object]] = {"study": [stage.recipe["study"]]}
    for name in stage.upstream.values():
        for key, values in _settings(stages[name], stages).items():
            found.setdefault(key, []).extend(values)
    for key, value in readable(stage.recipe["fixed"]).items():
        found.setdefault(key, []).append(value)
    for axis in stage.axes.values():
        found |= {key: python_values(each) for key, each in axis.coordinates.items()}
    return found


def version_change(old: Stage, study: Study, stages: Mapping[str, Stage]) -> str | None:
    """Words for it, if the study's declared version gives other results than are stored."""
    was, declared = old.recipe["version"], study.declaration
    if was == declared.version:
        return None
    still_valid = declared.still_valid if was < declared.version else None
    if still_valid and still_valid(was, _settings(old, stages)):
        return None
    return (
        f"{study.reference} gives other results in version {declared.version} than in the "
        f"stored version {was}"
    )


def _whole_stage_changes(
    old: Stage,
    stage: StagePlan,
    recipe: dict[str, Any],
    consent: Consent,
    stages: Mapping[str, Stage],
) -> list[str]:
    changes = []
    if not consent.accept_code and (change := version_change(old, stage.study, stages)):
        changes.append(change)
    if not consent.accept_code and (parts := changed_code(old.recipe["code"], recipe["code"])):
        names = f"{old.recipe['study']}, now {recipe['study']}"
        names = recipe["study"] if recipe["study"] == old.recipe["study"] else names
        changes.append(f"the study's code ({names}) has changed in: {', '.join(parts)}")
    random = [{key: each[key] for key in ("seed", "common")} for each in (old.recipe, recipe)]
    changes += _differences("", *random)
    changes += _differences("fixed value ", old.recipe["fixed"], recipe["fixed"])
    changes += _differences("input ", old.recipe["inputs"], recipe["inputs"])
    return changes + _differences("axis ", *axis_forms(old.axes, stage.axes))


def _revise(revision: Revision, plan: Plan, store: Store) -> None:
    """Fill in the grown axes, the inputs' views, and which stored cells are out of date."""
    stage, old = revision.plan, revision.kept
    revision.axes = dict(stage.axes)
    if old is not None:
        revision.axes = {name: axis.extended(stage.axes[name]) for name, axis in old.axes.items()}
        for dimension, (name, axis) in enumerate(old.axes.items()):
            if (moved := moved_points(axis, stage.axes[name], stage.passed)).any():
                revision.stale = revision.stale | along(moved, dimension, len(old.axes))
                what = "design" if axis.columns else "value's type or time zone"
                revision.changes.append(
                    f"the {what} differs at {name} {show_some(axis.values[moved])}"
                )
    for name, spec in stage.spec.inputs.items():
        before = None if old is None else store.get_arrays(old.views[name])
        if spec.source in plan.tables:
            view = table_view(store, stage, revision.axes, spec, plan.tables[spec.source], before)
        else:
            view = stage_view(store, stage, revision.axes, spec, plan.stages[spec.source], before)
        revision.views[name] = view
        revision.changes += [view.change] if view.change else []
        if old is not None and view.stale.any():
            stale = view.stale
            if stale.ndim:
                stale = along(
                    stale[: len(old.axes[DATE])], list(old.axes).index(DATE), len(old.axes)
                )
            revision.stale = revision.stale | stale


def _with_dependants(names: set[str], stages: Mapping[str, Stage]) -> set[str]:
    more = {name for name, each in stages.items() if names & set(each.upstream.values())}
    return names if more <= names else _with_dependants(names | more, stages)


def compare(
    plan: Plan,
    store: Store,
    stages: Mapping[str, Stage],
    consent: Consent,
    refuted: Mapping[str, list[str]] | None = None,
) -> list[Revision]:
    """One revision for each of the plan's stages; an error if results would be mixed or lost.

    `refuted` has, by stage, changes that the recipes do not show.
    """
    plan.follow({name: each.axes for name, each in stages.items()})
    revisions = []
    going: set[str] = set()
    has_results = {name: bool((each.tiles.status() == DONE).any()) for name, each in stages.items()}
    for name, stage in plan.stages.items():
        blobs: dict[str, bytes] = {}
        recipe = _recipe(stage, plan, blobs)
        if (old := stages.get(name)) is None:
            store.check_stage_name(name)
        changes = [] if old is None else _whole_stage_changes(old, stage, recipe, consent, stages)
        changes += (refuted or {}).get(name, [])
        # With nothing but failures there is nothing to mix, and the tile can be chosen afresh.
        if changes or (old is not None and consent.retry_failed and not has_results[name]):
            going = _with_dependants(going | {name}, stages)
        revisions.append(Revision(stage, recipe, blobs, old, changes))
    for revision in revisions:
        if revision.plan.name in going:
            revision.kept = None
        _revise(revision, plan, store)
    refused = [each for each in revisions if each.changes and has_results[each.plan.name]]
    if refused and not consent.recompute:
        raise _refusal(store, refused, stages)
    return revisions


def _refusal(store: Store, refused: list[Revision], stages: Mapping[str, Stage]) -> InputError:
    lines = [f"  stage {each.plan.name}: {change}" for each in refused for change in each.changes]
    names = {each.plan.name for each in refused}
    if dependants := sorted(_with_dependants(names, stages) - names):
        lines.append(f"  and these stages read from those: {', '.join(dependants)}")
    advice = (
        "Nothing was changed. Use another store to keep both, or pass --recompute "
        "(recompute=True) to replace only the cells that this affects."
    )
    if any("the study's code" in line for line in lines):
        advice += (
            " If the new code gives the same results, --accept-code (accept_code=True) keeps them."
        )
    return InputError(
        "\n".join([f"{store.address} holds results of a different study:", *lines, advice])
    )


def _reading_order(grown: Axis, asked: Axis, old: Stage | None) -> Positions | None:
    """The job's order if it has every value; else sorted if both were; else old before new."""
    was_reordered = old is not None and grown.name in old.order
    if not was_reordered and is_ascending(grown.values) and is_ascending(asked.values):
        return None
    if grown.name == DATE and grown.kind == "dates":
        return np.argsort(grown.values)
    if old is None or len(asked) == len(grown):
        return None if asked is grown else grown.positions(asked.values)
    before = old.order.get(grown.name, np.arange(len(old.axes[grown.name])))
    if is_ascending(grown.values[before]) and is_ascending(asked.values):
        return np.argsort(grown.values)
    return np.concatenate([before, np.arange(len(before), len(grown))])


def _remove(name: str, stages: dict[str, Stage]) -> None:
    """Dependants first, so that none outlives its input."""
    for other in [key for key, each in stages.items() if name in each.upstream.values()]:
        if other in stages:
            _remove(other, stages)
    stages.pop(name).remove()


def apply(revisions: list[Revision], store: Store, stages: dict[str, Stage]) -> None:
    """Discard what is out of date, then grow. Any prefix of this leaves a consistent store."""
    for revision in revisions:
        if revision.kept is None and revision.plan.name in stages:
            _remove(revision.plan.name, stages)
    for revision in revisions:
        if revision.kept is not None:
            reset(revision.kept, revision.stale, stages)
    for revision in revisions:
        name, old = revision.plan.name, revision.kept
        for data in revision.blobs.values():
            store.put(data)
        orders = {
            key: _reading_order(axis, revision.plan.axes[key], old)
            for key, axis in revision.axes.items()
        }
        stage = stages[name] = old or Stage.new(store, name, revision.recipe, revision.axes)
        if revision.plan.study.is_built_in and CODES in revision.recipe["outputs"]:
            record_older_doubts(stage)
        stage.recipe = revision.recipe | {"code": stage.recipe["code"] | revision.recipe["code"]}
        stage.grow(revision.axes)
        stage.order = {key: order for key, order in orders.items() if order is not None}
        stage.views = {key: view.write() for key, view in revision.views.items()}
        stage.want(revision.wanted())
        stage.save()
    for revision in revisions:
        stage = stages[revision.plan.name]
        if stage.left_out or revision.plan.left_out.any():
            leave_out(stage, revision.plan.left_out_of(stage.axes), revision.listed(), stages)

"""Bringing a store into line with a plan, without ever mixing two studies.

`compare` writes nothing. It finds, for each stage, what is new and what has changed. `apply`
then discards what the changes affect, and grows the axes.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import (
    DATE,
    Axis,
    Positions,
    along,
    is_ascending,
    python_values,
    show_some,
)
from sweepfarm.farm._cells.outputs import DONE
from sweepfarm.farm._code.fixed_values import comparable, encode, readable
from sweepfarm.farm._planning.growth import axis_forms, moved_points
from sweepfarm.farm._planning.held import (
    following,
    newly_passed,
    with_planned_axes,
    without_defaults,
)
from sweepfarm.farm._planning.input_views import stage_view, table_view
from sweepfarm.farm._planning.losses import prevent_losses, unlisted_dates
from sweepfarm.farm._planning.plan import Plan, StagePlan
from sweepfarm.farm._planning.revision import Revision as Revision, onto
from sweepfarm.farm._storage.doubts import (
    CODES,
    older_errors_in_words,
    record_older_doubts,
    unchecked_cells,
)
from sweepfarm.farm._storage.forms import NO_FORM, is_by_position
from sweepfarm.farm._storage.links import leave_out, reset
from sweepfarm.farm._storage.rewrite import (
    finish_moves,
    left_out_cells,
    move_left_out,
    save_grown,
    widen,
)
from sweepfarm.farm._storage.stage import Stage, in_order, remove_stage, with_dependants
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.survey import refuse_losses
from sweepfarm.farm._study import Study


@dataclass(frozen=True)
class Consent:
    """What the user allows a run to do to stored cells."""

    recompute: bool = False
    accept_code: bool = False
    retry_failed: bool = False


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
        **({"by": stage.keying.name} if stage.keying else {}),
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
    found["inputs"] = list(stage.recipe["inputs"])
    for key, value in readable(stage.recipe["fixed"]).items():
        found.setdefault(key, []).append(value)
    for axis in stage.axes.values():
        found |= {key: python_values(each) for key, each in axis.coordinates.items()}
    return found


def _implied(old: Stage, study: Study) -> dict[str, Any]:
    """The fixed values that a stage of an earlier version had in effect, and does not record."""
    declared = study.declaration
    former = declared.former_defaults if old.recipe["version"] < declared.version else {}
    return {k: encode(v, {}) for k, v in former.items() if k not in old.recipe["fixed"]}


def version_change(
    old: Stage, study: Study, stages: Mapping[str, Stage], restated: Mapping[str, Any] | None = None
) -> str | None:
    """Words for it, if the study's declared version gives other results than are stored.

    `restated` are the former defaults that the job fixes.
    """
    was, declared = old.recipe["version"], study.declaration
    if was == declared.version:
        return None
    still_valid = declared.still_valid if was < declared.version else None

    def is_valid_with(fixed: Mapping[str, Any]) -> bool:
        settings = _settings(old, stages) | {k: [v] for k, v in readable(dict(fixed)).items()}
        return bool(still_valid and still_valid(was, settings))

    if is_valid_with(restated or {}):
        return None
    implied = _implied(old, study)
    remedy = ", ".join(f"{k} = {json.dumps(readable(v))}" for k, v in implied.items())
    return (
        f"{study.reference} gives other results in version {declared.version} than in the "
        f"stored version {was}"
        + (f"; with {remedy} it gives the same, and can grow" if is_valid_with(implied) else "")
    )


def _renames_tuple(old: Stage, names: list[str]) -> bool:
    """Whether the declared names would put a returned tuple's parts elsewhere than they are."""
    layout, are_new = old.layout, names != list(old.recipe["outputs"])
    if is_by_position(layout.form):
        return are_new
    is_one_array = "value" in layout.variables and layout.inner_shape("value")[:1] == (len(names),)
    return is_one_array and "value" not in names and (are_new or layout.form == NO_FORM)


def _whole_stage_changes(
    old: Stage,
    stage: StagePlan,
    recipe: dict[str, Any],
    consent: Consent,
    stages: Mapping[str, Stage],
) -> list[str]:
    changes, now = [], recipe["fixed"]
    restated = {k: v for k, v in _implied(old, stage.study).items() if now.get(k) == v}
    if not consent.accept_code and (change := version_change(old, stage.study, stages, restated)):
        changes.append(change)
    if not consent.accept_code and (parts := changed_code(old.recipe["code"], recipe["code"])):
        study = f"{old.recipe['study']}, now {recipe['study']}"
        study = recipe["study"] if recipe["study"] == old.recipe["study"] else study
        changes.append(f"the study's code ({study}) has changed in: {', '.join(parts)}")
    if _renames_tuple(old, names := list(recipe["outputs"])):
        changes.append(f"the tuple that it returns now has the names {json.dumps(names)}")
    random = [{key: each[key] for key in ("seed", "common")} for each in (old.recipe, recipe)]
    changes += _differences("", *random)
    was = old.recipe["fixed"] | restated
    fixed = without_defaults(was, now, stage.study), without_defaults(now, was, stage.study)
    changes += _differences("fixed value ", *fixed) + _grid_changes(old, stage, recipe)
    if not changes and not consent.accept_code:
        changes += [f"the study is now given the axis {key}" for key in newly_passed(old, stage)]
    return changes


def _grid_changes(old: Stage, stage: StagePlan, recipe: dict[str, Any]) -> list[str]:
    inputs = _differences("input ", old.recipe["inputs"], recipe["inputs"])
    return inputs + _differences("axis ", *axis_forms(old.axes, stage.axes))


def _revise(revision: Revision, plan: Plan, store: Store) -> None:
    """Fill in the grown axes, the inputs' views, and which stored cells are out of date."""
    stage, old = revision.plan, revision.base
    revision.axes = dict(stage.axes)
    if revision.renewed is not None:
        revision.axes[DATE] = revision.renewed.axes[DATE].extended(stage.axes[DATE])
    elif old is not None:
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
            revision.stale = revision.stale | view.stale_cells(old.axes)


def _renewed(revision: Revision, old: Stage, revisions: Mapping[str, Revision]) -> Stage | None:
    """`old`, if it has dates that the job lacks, and the store will have their inputs."""
    if _grid_changes(old, revision.plan, revision.recipe):
        return None
    dated = [revisions[each.name] for each in revision.plan.upstream if DATE in each.axes]
    return old if unlisted_dates(old, revision).any() and all(each.base for each in dated) else None


def _settle_unchecked(revision: Revision, old: Stage, consent: Consent) -> None:
    """Cells that today's checks have not seen are kept, unless the run may recompute."""
    if consent.recompute:
        listed = onto(revision.listed(apart_from=DATE), revision.axes, old.axes)
        revision.stale = revision.stale | (unchecked_cells(old) & listed)
    elif (note := older_errors_in_words(old)) and note not in revision.plan.findings:
        revision.plan.findings.append(note)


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
    refuse_losses(stages.values())
    plan.follow({name: each.axes for name, each in stages.items()})
    statuses = {name: each.tiles.status() for name, each in stages.items()}
    has_results = {name for name, status in statuses.items() if (status == DONE).any()}
    stages, advice = in_order(stages), list[str]()
    revisions: dict[str, Revision] = {}
    going: set[str] = set()
    for name, stage in plan.stages.items():
        blobs: dict[str, bytes] = {}
        revision = revisions[name] = Revision(stage, _recipe(stage, plan, blobs), blobs, None, [])
        if name not in stages:
            store.check_stage_name(name)
            continue
        old = stages[name] = with_planned_axes(stages[name], stage, stages, advice)
        revision.changes += _whole_stage_changes(old, stage, revision.recipe, consent, stages)
        revision.changes += (refuted or {}).get(name, [])
        if not revision.changes and following(old, stages) is not old:
            revision.changes.append("its input has gained an axis that it has too")
        # With nothing but failures there is nothing to mix, and the tile can be chosen afresh.
        if revision.changes or (consent.retry_failed and name not in has_results):
            going = with_dependants(going | {name}, stages)
    for name in [name for name in stages if name not in revisions]:
        if widened := following(stages[name], stages):
            stages[name] = widened
        else:
            going = with_dependants(going | {name}, stages)
    for name, revision in revisions.items():
        if name not in going:
            revision.kept = stages.get(name)
        elif name in has_results or stages[name].owed:
            revision.renewed = _renewed(revision, stages[name], revisions)
        _revise(revision, plan, store)
        if revision.kept and revision.plan.study.is_built_in:
            _settle_unchecked(revision, revision.kept, consent)
    refused = [each for name, each in revisions.items() if each.changes and name in has_results]
    if refused and not consent.recompute:
        raise _refusal(store, refused, stages, advice)
    flags = {"recompute": consent.recompute, "retry_failed": consent.retry_failed}
    prevent_losses(store, revisions, stages, statuses, going, **flags)
    return list(revisions.values())


def _refusal(
    store: Store, refused: list[Revision], stages: Mapping[str, Stage], more: list[str]
) -> InputError:
    lines = [f"  stage {each.plan.name}: {change}" for each in refused for change in each.changes]
    names = {each.plan.name for each in refused}
    if dependants := sorted(with_dependants(names, stages) - names):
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
        "\n".join([f"{store.address} holds results of a different study:", *lines, advice, *more])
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


def _settle_stages(revisions: Mapping[str, Revision], stages: dict[str, Stage]) -> None:
    """Remove those that go, and give the others their new axes. Dependants come first."""
    for name in reversed(in_order(stages)):
        if name in revisions and not any(
            each in revisions and revisions[each].base for each in with_dependants({name}, stages)
        ):
            remove_stage(name, stages)
    for name, revision in revisions.items():
        if (base := revision.base) is not None:
            moves = stages[name].layout.moves
            base.layout = replace(base.layout, moves=moves, has_inventories=True)
            stages[name] = base
    for name in in_order(stages):
        if name in stages and name not in revisions:
            if widened := following(stages[name], stages):
                stages[name] = widened
            else:
                remove_stage(name, stages)
    for stage in reversed(in_order(stages).values()):
        if stage.layout.unwritten:
            widen(stage)


def _discard_cells(revisions: Mapping[str, Revision], stages: dict[str, Stage]) -> None:
    """What is owed is recorded before anything goes."""
    for name, revision in revisions.items():
        if revision.owed.any():
            stages[name].owe(revision.owed)
            stages[name].commit()
    going = {name for name in stages if name in revisions and revisions[name].kept is None}
    going = with_dependants(going, stages)
    for name in reversed(in_order(stages)):
        if name in going and name in revisions:
            stages[name].clear()
        elif name in going:
            remove_stage(name, stages)
    for revision in revisions.values():
        if revision.kept is not None:
            reset(revision.kept, revision.stale, stages)


def _grow(revision: Revision, store: Store) -> Stage:
    for data in revision.blobs.values():
        store.put(data)
    plan, kept = revision.plan, revision.kept
    orders = {
        key: _reading_order(axis, plan.axes[key], revision.base if key == DATE else kept)
        for key, axis in revision.axes.items()
    }
    stage = revision.base or Stage.new(store, plan.name, revision.recipe, revision.axes)
    if plan.study.is_built_in and CODES in revision.recipe["outputs"]:
        record_older_doubts(stage)
    before, wanted, owed = stage.tiles, revision.wanted(), revision.grown(revision.owed)
    if revision.renewed and stage.left_out:
        move_left_out(stage, revision.grown(left_out_cells(stage)))
    code = kept.recipe["code"] if kept else {}
    stage.recipe = revision.recipe | {"code": code | revision.recipe["code"]}
    stage.grow(revision.axes)
    stage.order = {key: order for key, order in orders.items() if order is not None}
    stage.views = {key: view.write() for key, view in revision.views.items()}
    if stage.views:
        stage.ledgers = sorted({*stage.ledgers, *store.record_names("pages")})
    stage.want(wanted)
    stage.owe(owed)
    save_grown(stage, before)
    return stage


def apply(revisions: list[Revision], store: Store, stages: dict[str, Stage]) -> None:
    """Discard what is out of date, then grow. Any prefix of this leaves a consistent store."""
    by_name = {each.plan.name: each for each in revisions}
    finish_moves(store, stages.values())
    _settle_stages(by_name, stages)
    _discard_cells(by_name, stages)
    for name, revision in by_name.items():
        stages[name] = _grow(revision, store)
    for name, revision in by_name.items():
        if (stage := stages[name]).left_out or revision.plan.left_out.any() or revision.plan.keying:
            leave_out(stage, revision.plan.left_out_of(stage.axes), revision.listed(), stages)

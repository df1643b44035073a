"""Recomputing stored cells from the store alone, and comparing them to the bit."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, unknown_name
from sweepfarm.farm._cells.axes import Array, Mask, along, describe_cell
from sweepfarm.farm._cells.outputs import LEFT_OUT, PENDING, RESERVED, STATUS
from sweepfarm.farm._clusters.placement import Placement
from sweepfarm.farm._code.basis import Present
from sweepfarm.farm._code.caches import refresh
from sweepfarm.farm._code.fingerprint import fingerprint_study
from sweepfarm.farm._code.fixed_values import decode
from sweepfarm.farm._code.worker_check import environment
from sweepfarm.farm._execution.dispatch import Dispatcher, Session
from sweepfarm.farm._execution.progress import Listener
from sweepfarm.farm._execution.work import Work
from sweepfarm.farm._ownership.claim import scratch_claim
from sweepfarm.farm._planning.chosen import choose, restored
from sweepfarm.farm._planning.reconcile import changed_code, version_change
from sweepfarm.farm._planning.values import named_objects
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.links import StageLink, links_of
from sweepfarm.farm._storage.results import reading_order, stage_dataset
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._study import Study, find_study

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_RETURNED = 2**28
_EXAMPLES = 3


@dataclass
class StageRerun:
    """`differences` has the largest absolute gap for each output that differs; inf if it has none.

    `results` holds the recomputed cells, unless they take more than 256 MB.
    """

    cells: int = 0
    different: int = 0
    differences: dict[str, float] = field(default_factory=dict)
    examples: list[str] = field(default_factory=list)
    results: xr.Dataset | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Rerun:
    """The outcome of `rerun`, by stage."""

    stages: dict[str, StageRerun]

    @property
    def matches(self) -> bool:
        return not any(stage.different for stage in self.stages.values())

    def __repr__(self) -> str:
        lines = []
        for name, each in self.stages.items():
            if not each.different:
                lines.append(f"{name}: all {each.cells:,} recomputed cells match to the bit.")
                continue
            gaps = ", ".join(f"{key} by up to {gap:.3g}" for key, gap in each.differences.items())
            where = "; ".join(each.examples)
            lines.append(
                f"{name}: {each.different:,} of {each.cells:,} cells differ ({gaps}): {where}"
            )
        return "\n".join(lines)


def _find(
    stage: Stage, given: Callable[..., object] | None, built_in: Mapping[str, Study]
) -> Study:
    reference = stage.recipe["study"]
    try:
        return find_study(given or reference, built_in)
    except InputError as error:
        raise InputError(
            f"stage {stage.name} ran {reference}, and a store holds no code: {error} For a "
            "function from a script or notebook, call sweepfarm.rerun(store, study=function)."
        ) from None


def _work(
    stage: Stage, study: Study, given: Mapping[str, object], listener: Listener, *, runs_here: bool
) -> Work:
    recipe, fixed = stage.recipe, {}
    for name, value in recipe["fixed"].items():
        try:
            fixed[name] = given[name] if name in given else decode(value, stage.store.get)
        except InputError as error:
            raise InputError(
                f"{error}: call sweepfarm.rerun(store, fixed={{{name!r}: ...}})."
            ) from None
    texts = [text for axis in stage.axes.values() if axis.kind == "strings" for text in axis.values]
    fingerprint = fingerprint_study(
        study, [*fixed.values(), *texts], named_objects(stage.axes.values())
    )
    if parts := changed_code(recipe["code"], fingerprint.parts):
        listener.note(f"Stage {stage.name}: the study's code has changed in: {', '.join(parts)}.")
    refresh(Present(fingerprint, fixed), runs_here=runs_here)
    return Work.of(stage, study, fixed, fingerprint.modules)


def _upgrades(
    store: Store, stages: Mapping[str, Stage], differing: Mapping[str, Study]
) -> Iterator[str]:
    """What has changed since the cells were stored, and may move their last digits."""
    for name, study in differing.items():
        was, now = stages[name].recipe["version"], study.declaration.version
        if was != now and not version_change(stages[name], study, stages):
            yield (
                f"Stage {name}: {study.reference} stored these cells in version {was}. "
                f"Version {now} holds them still valid, but may give other last digits."
            )
    # A stage that has grown since has the present version, so only the history tells.
    present, runs = environment(), store.read("history") or []
    others = {each for run in runs for each in run["versions"].items()} - present.items()
    if others:
        listed = ", ".join(f"{name} {version}" for name, version in sorted(others))
        yield f"Runs of this store had other versions, which may give other last digits: {listed}."


def _cells_of(stage: Stage, name: str, tile: int, cells: Array, shape: tuple[int, ...]) -> Array:
    """An output of some cells of a tile, padded to `shape` where the stage lacks some of it."""
    values = stage.tiles.read_cells(name, tile, cells)
    if values.shape[1:] == shape:
        return values
    padded = stage.layout.variables[name].empty((len(cells), *shape))
    padded[tuple(map(slice, values.shape))] = values
    return padded


def scratch_copy(old: Stage, store: Store) -> Stage:
    """A stage like `old` in another store, with every cell pending."""
    new = replace(old, store=store, asked=None, left_out=None, owed=None, _blob_of={})
    new.save()
    return new


def compare_cells(old: Stage, new: Stage, chosen: Mask, tolerance: float = 0.0) -> StageRerun:
    """To the bit, unless a relative `tolerance` is given."""
    outcome = StageRerun()
    names = [STATUS, *(name for name in new.layout.variables if name not in RESERVED)]
    for tile, cells in new.layout.tiles(chosen):
        differs = np.zeros(len(cells), dtype=bool)
        for name in names:
            shape = () if name == STATUS else new.layout.inner_shape(name)
            after = _cells_of(new, name, tile, cells, shape)
            if name == STATUS or name in old.layout.variables:
                before = _cells_of(old, name, tile, cells, shape)
            else:
                before = new.layout.variables[name].empty(after.shape)
            unequal = (before != after) & ~(pd.isna(before) & pd.isna(after))
            if tolerance and after.dtype.kind in "fc":
                unequal &= ~np.isclose(before, after, rtol=tolerance, atol=0)
            if unequal.any():
                is_number = after.dtype.kind in "fc"
                gap = np.abs(before[unequal] - after[unequal]) if is_number else [np.inf]
                largest = float(np.nan_to_num(gap, nan=np.inf, posinf=np.inf).max())
                outcome.differences[name] = max(outcome.differences.get(name, 0.0), largest)
                differs |= unequal.reshape(len(cells), -1).any(axis=1)
        outcome.cells += len(cells)
        outcome.different += int(differs.sum())
        some = cells[differs][: _EXAMPLES - len(outcome.examples)]
        outcome.examples += [describe_cell(old.axes.values(), cell) for cell in some]
    return outcome


def _rerun_stage(
    session: Session, old: Stage, stages: Mapping[str, Stage], work: Work, masks: Mapping[str, Mask]
) -> StageRerun:
    chosen = np.asarray(~np.isin(old.tiles.status(), (PENDING, LEFT_OUT)))
    for name, mask in masks.items():
        chosen &= along(mask, list(old.axes).index(name), chosen.ndim)
    links = links_of(old, stages)
    for link in links.values():
        if isinstance(link, StageLink):  # A cell whose input failed never ran.
            chosen &= link.has_input()
    if not chosen.any():
        return StageRerun()
    new = scratch_copy(old, session.claim.store)
    Dispatcher(session, new, work, links, chosen, probe=False).run()
    outcome = compare_cells(old, new, chosen)
    selection = {
        name: np.asarray(order)[masks[name][order]] if name in masks else order
        for name, order in reading_order(old).items()
    }
    if math.prod(map(len, selection.values())) * new.layout.bytes_per_cell < _LARGEST_RETURNED:
        outcome.results = stage_dataset(new, selection, lazy=False)
    return outcome


def rerun_store(
    store: Where,
    built_in: Mapping[str, Study],
    placement: Placement,
    listener: Listener,
    *,
    stage: str | None,
    where: Mapping[str, object],
    study: Callable[..., object] | None = None,
    fixed: Mapping[str, object] | None = None,
    on_failure: Callable[[], bool] | None = None,
) -> Rerun:
    """Each stage reads its stored inputs and writes to a scratch store, so `store` is only read."""
    opened = Store.open(store)
    stages = load_stages(opened)
    if stage is not None and stage not in stages:
        raise unknown_name("stage", stage, stages)
    candidates = [each for name, each in stages.items() if stage in (None, name)]
    for name in where:
        if not any(name in each.axes for each in candidates):
            raise unknown_name("axis", name, {key for each in candidates for key in each.axes})
    masks, errors = {}, []
    for each in candidates:
        try:
            if where.keys() <= each.axes.keys():
                found = {key: choose(each.axes[key], where[key]) for key in where}
                masks[each.name] = {key: mask for key, (mask, _) in found.items()}
                each.axes |= {key: axis for key, (_, axis) in found.items()}
        except InputError as error:
            errors.append(error)
    if not masks:
        raise errors[0] if errors else InputError("no one stage has all of those axes.")
    if study is not None and len(masks) > 1:
        raise InputError(f"with `study`, say which stage it is for: {', '.join(masks)}.")
    for folder in ("", opened.job().get("folder", "")):
        sys.path += [folder] * (folder not in sys.path)
    for name, chosen in masks.items():
        axes = stages[name].axes
        axes |= {key: restored(axis, chosen.get(key), name) for key, axis in axes.items()}
    works = {
        name: _work(
            stages[name],
            _find(stages[name], study, built_in),
            fixed or {},
            listener,
            runs_here=placement.workers == 0,
        )
        for name in masks
    }
    for name, work in works.items():
        if change := version_change(stages[name], work.study, stages):
            listener.note(f"Stage {name}: {change}.")
    with scratch_claim() as claim, placement.open(listener.note) as (executor, _):
        session = Session(executor, claim, listener, on_failure=on_failure)
        outcomes = {
            name: _rerun_stage(session, stages[name], stages, works[name], masks[name])
            for name in masks
        }
    if differing := [name for name, each in outcomes.items() if each.different]:
        for note in _upgrades(opened, stages, {name: works[name].study for name in differing}):
            listener.note(note)
    if not any(each.cells for each in outcomes.values()):
        raise InputError("none of those cells has been computed yet; run the job first.")
    return Rerun(outcomes)

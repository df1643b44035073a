"""How far a store has got, and why cells failed, from the store alone."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sweepfarm.farm._cells.axes import Array, Mask, describe_cell
from sweepfarm.farm._cells.outputs import DONE, FAILED, MESSAGE, PENDING, TRACEBACK
from sweepfarm.farm._execution.dispatch import failure_pattern
from sweepfarm.farm._ownership.liveness import run_state
from sweepfarm.farm._storage.doubts import CODES, MESSAGES, has_doubts, read_doubts
from sweepfarm.farm._storage.files import Where
from sweepfarm.farm._storage.left_out import count_left_out, read_left_out
from sweepfarm.farm._storage.stage import Stage, load_stages
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.survey import loss_in_words, sound_status

_EXAMPLES = 3


@dataclass
class FailureGroup:
    """Cells whose messages differ only in their numbers, with the first one's text."""

    message: str
    traceback: str
    count: int = 0
    examples: list[str] = field(default_factory=list)


@dataclass
class DoubtGroup:
    """Cells that share a doubt's code, with the first one's sentence."""

    code: str
    message: str
    count: int = 0
    examples: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class StageStatus:
    """`doubted` counts the done cells that have any doubt; one may be in several `doubts`.

    Cells that are `left_out`, by a condition or for a key's missing date, are not among `cells`.
    `loss` is a sentence, if files have been lost; their cells count as pending.
    """

    study: str
    cells: int
    done: int
    failed: int
    pending: int
    failures: list[FailureGroup]
    doubted: int = 0
    doubts: list[DoubtGroup] = field(default_factory=list)
    left_out: int = 0
    loss: str | None = None


@dataclass(frozen=True)
class Status:
    """`state` is queued, running, done, failed (ended with failures), stopped or dead (killed).

    `submission` names the batch job, DaskJob or process that drives a submitted run.
    """

    store: str
    state: str
    reason: str | None
    seconds_left: float | None
    stages: dict[str, StageStatus]
    submission: str | None = None

    @property
    def is_live(self) -> bool:
        return self.state in ("queued", "running")

    @property
    def failed(self) -> int:
        return sum(stage.failed for stage in self.stages.values())

    @property
    def pending(self) -> int:
        return sum(stage.pending for stage in self.stages.values())

    @property
    def doubts_in_words(self) -> str:
        """One sentence that counts them; empty if there are none."""
        parts = [
            f"{each.doubted:,} of {each.done:,} in {name} "
            f"({', '.join(f'{group.code} {group.count:,}' for group in each.doubts)})"
            for name, each in self.stages.items()
            if each.doubted
        ]
        return f"Cells in doubt: {'; '.join(parts)}." if parts else ""


def _failure_groups(stage: Stage, failed: Mask) -> list[FailureGroup]:
    groups: dict[str, FailureGroup] = {}
    if MESSAGE not in stage.layout.variables:  # The first failure came after the record was read.
        return []
    for tile, cells in stage.layout.tiles(failed):
        box = stage.layout.box(tile)
        offsets = stage.layout.offsets(cells, box)
        codes, messages = pd.factorize(stage.tiles.read(MESSAGE, box).reshape(-1)[offsets])
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        tracebacks: Array | None = None
        for code, message in enumerate(messages):
            if (key := failure_pattern(message)) not in groups:
                tracebacks = stage.tiles.read(TRACEBACK, box) if tracebacks is None else tracebacks
                groups[key] = FailureGroup(message, tracebacks.reshape(-1)[offsets[first[code]]])
            group = groups[key]
            group.count += int(counts[code])
            if room := _EXAMPLES - len(group.examples):
                some = cells[codes == code][:room]
                group.examples += [describe_cell(stage.axes.values(), cell) for cell in some]
    return sorted(groups.values(), key=lambda group: -group.count)


def _doubt_groups(stage: Stage, done: Mask) -> tuple[int, list[DoubtGroup]]:
    groups: dict[str, DoubtGroup] = {}
    doubted = 0
    for tile, cells in stage.layout.tiles(done):
        texts = read_doubts(stage, CODES, tile, cells)
        doubted += int(np.count_nonzero(texts != ""))
        for text in filter(None, pd.unique(texts)):
            some = cells[texts == text]
            for code in dict.fromkeys(each.strip() for each in text.split(",")):
                if code not in groups:
                    lines = read_doubts(stage, MESSAGES, tile, some[:1])[0].splitlines()
                    said = (line.partition(": ") for line in lines)
                    message = next((words for own, _, words in said if own == code), "")
                    groups[code] = DoubtGroup(code, message)
                group = groups[code]
                group.count += len(some)
                first = some[: _EXAMPLES - len(group.examples)]
                group.examples += [describe_cell(stage.axes.values(), cell) for cell in first]
    return doubted, sorted(groups.values(), key=lambda group: -group.count)


def _stage_status(stage: Stage, *, asked_only: bool, in_job: bool) -> StageStatus:
    (status, lost), wanted = sound_status(stage), stage.wanted()
    counted = wanted if asked_only else (status != PENDING) | (wanted & in_job)
    left_out = count_left_out(stage)
    if not asked_only and stage.left_out is not None:
        unwanted = read_left_out(stage) & (status != DONE)
        counted, left_out = counted & ~unwanted, int(np.count_nonzero(unwanted))
    done, failed, pending = (
        int(np.count_nonzero(counted & (status == each))) for each in (DONE, FAILED, PENDING)
    )
    groups = _failure_groups(stage, np.asarray(counted & (status == FAILED))) if failed else []
    doubts: tuple[int, list[DoubtGroup]] = (0, [])
    if done and has_doubts(stage):
        doubts = _doubt_groups(stage, np.asarray(counted & (status == DONE)))
    cells = done + failed + pending
    study = stage.recipe["study"]
    loss = loss_in_words(stage, lost) if lost else None
    return StageStatus(study, cells, done, failed, pending, groups, *doubts, left_out, loss)


def read_status(store: Where, *, asked_only: bool = False) -> Status:
    """Count a store's cells, even while a run fills it.

    Parameters
    ----------
    store
        A path or URL.
    asked_only
        Count just those that the latest job asked for.

    Returns
    -------
    Status
        Its `state` is "queued", "running", "done", "failed" (ended with failures), "stopped" or
        "dead" (killed). Each of its `stages`, by name, counts the `cells` and those `done`,
        `failed`, `pending` and `doubted`, and groups the `failures` and `doubts`.
    """
    opened = Store.open(store)
    run = run_state(opened)  # First: if it says finished, so do the cells.
    in_job = (opened.read("job") or {}).get("stages", {})
    stages = {
        name: _stage_status(stage, asked_only=asked_only, in_job=name in in_job)
        for name, stage in load_stages(opened).items()
        if name in in_job or not asked_only
    }
    state: str = run.state
    if state == "finished":
        complete = in_job and in_job.keys() <= stages.keys()
        if not complete or any(each.pending for each in stages.values()):
            state = "stopped"
        else:
            state = "failed" if any(each.failed for each in stages.values()) else "done"
    losses = " ".join(each.loss for each in stages.values() if each.loss)
    if losses and state in ("done", "failed"):
        state = "stopped"
    reason = losses or run.reason
    left = run.record.get("progress", {}).get("seconds_left") if state == "running" else None
    return Status(opened.address, state, reason, left, stages, run.submission.get("description"))

"""Telling workers what the run will compile, so that they share a first compilation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sweepfarm._core import Rehearsal
from sweepfarm.farm._execution.executors import Executor
from sweepfarm.farm._execution.work import Errand, Task


class Rehearsing:
    """An executor that gives a task its stage's rehearsals, and an errand those of every stage."""

    def __init__(self, executor: Executor, by_stage: Mapping[str, Sequence[Rehearsal]]) -> None:
        self._executor, self._by_stage = executor, by_stage

    def __getattr__(self, name: str) -> Any:
        return getattr(self._executor, name)

    def submit(self, task: Task | Errand) -> object:
        stages = [task.tiles.stage] if isinstance(task, Task) else self._by_stage
        rehearsals = [each for stage in stages for each in self._by_stage.get(stage, ())]
        return self._executor.submit(replace(task, rehearsals=rehearsals))

"""Telling the user, once a stage, that its results depend on where its cells are computed."""

import warnings
from typing import Any

from sweepfarm._core import SweepfarmWarning
from sweepfarm.farm._cells.axes import REPLICATE
from sweepfarm.farm._code.basis import FIXED, Present
from sweepfarm.farm._code.bytecode import ignores_parameter
from sweepfarm.farm._execution.executors import Executor, Finished
from sweepfarm.farm._execution.randomness import Objection
from sweepfarm.farm._execution.work import Errand, Receipt, Task
from sweepfarm.farm._planning.plan import StagePlan


class Objecting:
    """An executor that warns of what receipts say against a stage, and is otherwise the same."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._stage = ""
        self._objected: set[str] = set()
        self._unlike: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._executor, name)

    def submit(self, task: Task | Errand) -> object:
        self._stage = task.tiles.stage if isinstance(task, Task) else ""
        return self._executor.submit(task)

    def wait(self) -> Finished:
        finished = self._executor.wait()
        for _, outcome in finished:
            if isinstance(outcome, Objection) and self._stage not in self._objected:
                self._objected.add(self._stage)
                text = _words(self._stage, outcome.sources)
                warnings.warn(text, SweepfarmWarning, stacklevel=2)
            if isinstance(outcome, Receipt) and outcome.unlike and self._stage not in self._unlike:
                self._unlike.add(self._stage)
                text = (
                    f"Stage {self._stage} reads {', '.join(outcome.unlike)}, which a worker has "
                    "otherwise than this process, and its cells are computed from the worker's. "
                    "Give such values in `fixed`, or import your module at the top of the file; "
                    "then they travel with the study."
                )
                warnings.warn(text, SweepfarmWarning, stacklevel=2)
        return finished


def _words(stage: str, sources: list[str]) -> str:
    return (
        f"Stage {stage} draws from {' and '.join(sources)}, not from `rng`. Its results depend on "
        "where and in what order cells run, and cells may repeat each other's draws. Give the "
        "study a parameter `rng` and draw only from it, as in rng.normal() or "
        "norm.rvs(random_state=rng); a numba kernel can take it too."
    )


def object_to_copies(stage: StagePlan, present: Present) -> bool:
    """Warn if the code shows that cells draw from copies of one stream, which no repeat tells."""
    findings, study = present.findings, stage.study
    copied = {FIXED + k for k, value in stage.spec.fixed.items() if isinstance(value, list | dict)}
    has_own_stream = findings.mentions("default_rng", "RandomState", "Random", "seed") or any(
        part in copied for part, _ in findings.generators.values()
    )
    is_told_apart = (
        stage.upstream
        or study.takes_any_keyword
        or any(
            name in study.parameters and not ignores_parameter(study.function, name)
            for name in ("rng", REPLICATE)
        )
    )
    if names := sorted(present.fixed_generators):
        text = _words(stage.name, [f"the generator in {FIXED}{name}" for name in names])
    elif len(stage.axes.get(REPLICATE, ())) > 1 and has_own_stream and not is_told_apart:
        text = (
            f"Stage {stage.name} has replicates, but its study has a generator or a seed of its "
            "own, and uses nothing that tells them apart. They will be copies of each other, or "
            "cannot be reproduced. Give the study a parameter `rng`, and draw only from it."
        )
    else:
        return False
    warnings.warn(text, SweepfarmWarning, stacklevel=2)
    return True

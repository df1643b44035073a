"""What travels between the driver and a worker."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from sweepfarm._core import InputError, Rehearsal
from sweepfarm.farm._cells.axes import Array, Axis, Positions, is_run
from sweepfarm.farm._cells.labels import OBJECT
from sweepfarm.farm._cells.outputs import Results
from sweepfarm.farm._code.fingerprint import digest
from sweepfarm.farm._code.outlook import Outlook
from sweepfarm.farm._code.shipping import pickle_by_value
from sweepfarm.farm._storage.inputs import Input
from sweepfarm.farm._storage.store import Store
from sweepfarm.farm._storage.tiles import Tiles
from sweepfarm.farm._study import Study

if TYPE_CHECKING:
    from sweepfarm.farm._storage.stage import Stage


@dataclass(frozen=True, eq=False)
class Work:
    """What every cell of a stage shares. `objects` stand behind the labels of some coordinates."""

    stage: str
    study: Study
    fixed: dict[str, object]
    passed: list[str]
    seed: int | None
    common: list[str]
    timeout: float | None
    modules: Iterable[str] = ()
    objects: Mapping[str, Array] = field(default_factory=dict)
    outlook: Outlook | None = None

    @classmethod
    def of(cls, stage: Stage, study: Study, fixed: dict[str, object], modules: set[str]) -> Work:
        """The stage's record supplies all but the code and the Python objects."""
        recorded = {key: stage.recipe[key] for key in ("passed", "seed", "common", "timeout")}
        marks = (each for axis in stage.axes.values() for each in axis.marks.items())
        objects = {name: each[OBJECT] for name, each in marks if OBJECT in each}
        return cls(stage.name, study, fixed, modules=sorted(modules), objects=objects, **recorded)

    def packed(self, run: str) -> PackedWork:
        try:
            data = pickle_by_value(self, self.modules)
        except Exception as error:
            raise InputError(
                f"{self.study.reference} cannot be sent to workers ({error}). Create that "
                "object inside the function, or run with 0 workers."
            ) from None
        return PackedWork(run + digest(data), data)


@dataclass(frozen=True)
class PackedWork:
    """Workers remember it by `key`, so large `data` need not travel with every task."""

    key: str
    data: bytes | None


@dataclass(frozen=True, eq=False)
class Task:
    """A block of cells. `axes` are cut to the block, and begin at positions `corner`.

    The worker writes `tile` itself, if one is given; otherwise results return to the driver.
    It stops after `seconds`, and hands back the cells that it did not reach. `on_failure` is
    called while a cell's exception is being handled, and returns whether to stop at once.
    """

    run: str
    driver: tuple[str, int]
    work: Work | PackedWork
    tiles: Tiles
    cells: Positions
    axes: list[Axis]
    corner: list[int]
    inputs: dict[str, Input]
    carries_inputs: bool
    tile: int | None
    seconds: float
    on_failure: Callable[[], bool] | None = None
    rehearsals: Sequence[Rehearsal] = ()

    def __getstate__(self) -> dict[str, object]:
        """Neighbouring cells travel as a range. A tile's are a megabyte, copied at every hop."""
        cells = self.cells
        return vars(self) | {"cells": range(cells[0], cells[-1] + 1) if is_run(cells) else cells}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        if isinstance(cells := state["cells"], range):
            vars(self)["cells"] = np.arange(cells.start, cells.stop)


@dataclass(frozen=True, eq=False)
class Errand:
    """Work that is no stage's. `call` is given `store`, which the worker must see unless it is
    None, and what it returns is the receipt's `answer`."""

    run: str
    store: Store | None
    call: Callable[[Store | None], object]
    rehearsals: Sequence[Rehearsal] = ()


@dataclass(eq=False)
class Receipt:
    """`written` counts done cells that the worker stored. `missing` asks for the task again.

    `unlike` names what the study reads, and the worker has otherwise than the driver.
    """

    results: list[Results] = field(default_factory=list)
    written: int = 0
    unreached: Positions = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    seconds: float = 0.0
    missing: Literal["work", "store", "worker"] | None = None
    interrupted: bool = False
    unlike: list[str] = field(default_factory=list)
    answer: object = None


@dataclass(frozen=True)
class WorkerDeath:
    """The worker was lost. Any cells known to have passed their time limit are `overran`.

    A scheduler that retries by itself reports only once the task has lost several `workers`.
    With `took_idle_workers`, others that had no task went too, as when a host is lost.
    """

    overran: frozenset[int] = frozenset()
    workers: int = 1
    took_idle_workers: bool = False

"""Catching a study that draws from something other than `rng`.

The generators that a study can reach are read before and after each block, which costs a cell
nothing. Only if one has moved is a cell computed again, to see whether that decides its result.
"""

from __future__ import annotations

import contextlib
import random
import re
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from sweepfarm.farm._cells.outputs import DONE
from sweepfarm.farm._code.basis import FIXED, Present
from sweepfarm.farm._code.internals import internal
from sweepfarm.farm._code.process_state import GENERATORS, global_generators
from sweepfarm.farm._code.user_modules import installed_modules
from sweepfarm.farm._execution.evaluate import Evaluation
from sweepfarm.farm._execution.time_limit import Stopwatch
from sweepfarm.farm._execution.work import Receipt, Task, Work
from sweepfarm.farm._storage.inputs import Input
from sweepfarm.farm._study import Study

_UNSEEDED = "a generator with no seed"
# Names that suggest a generator whose state cannot be read, such as QuantLib's.
_UNREADABLE = re.compile(r"\.?(Random|SystemRandom|urandom|secrets|\w+RandomGenerator|MC\w+Engine)")
_CLOCKS = ("time", "perf_counter", "monotonic", "process_time", "now", "default_timer", "timeit")
_BLOCKS, _REPEATS = 3, 400  # A draw may decide only a rare event.
_QUICK, _SLOW, _SLOW_START = 0.25, 2.0, 10.0  # Seconds.
_counting = threading.Lock()
# They draw from the module `random` in Dask's own thread: at each heartbeat, and to retry.
_DRAWING_MEANWHILE = ("dask.sizeof", "distributed.comm.core", "distributed.utils_comm")

_Outputs = dict[str, bytes | str]


@dataclass(eq=False)
class Watch:
    """What the code shows. It travels with the study, so `generators` are each worker's own."""

    generators: dict[str, object]
    sets_seeds: bool
    makes_legacy_generator: bool
    may_use_system: bool
    reads_clock: bool
    blocks_left: int = _BLOCKS


@dataclass(frozen=True)
class _WatchedStudy(Study):
    watch: Watch = field(kw_only=True)


@dataclass(eq=False)
class Objection(Receipt):
    """The receipt of a block whose results depend on `sources` of random numbers."""

    sources: list[str] = field(default_factory=list)


def watched(study: Study, present: Present) -> Study:
    findings = present.findings
    if not findings.code:  # None of it is the user's.
        return study
    generators: dict[str, object] = {}
    for name, each in findings.generators.values():
        is_copied = name.removeprefix(FIXED) in present.fixed_generators
        if not is_copied and not isinstance(each, random.SystemRandom):
            generators.setdefault(f"the generator in {name}", each)
    watch = Watch(
        generators,
        sets_seeds=findings.mentions("seed", "set_state", "setstate"),
        makes_legacy_generator=findings.mentions("RandomState", "random_state"),
        may_use_system=any(map(_UNREADABLE.fullmatch, findings.names))
        or (findings.mentions("prange") and findings.mentions("random"))  # Each thread has its own.
        or any(isinstance(each, random.SystemRandom) for _, each in findings.generators.values()),
        reads_clock=findings.mentions(*_CLOCKS),
    )
    own = {each.name: getattr(study, each.name) for each in fields(study)}
    return _WatchedStudy(**own, watch=watch)


def _keep_dask_apart() -> None:
    """Give it a generator of its own. Its draws would disturb a study's, or be taken for them."""
    for module in map(sys.modules.get, _DRAWING_MEANWHILE):
        if getattr(module, "random", None) is random:
            own = random.Random()
            names = {name: getattr(own, name, getattr(random, name)) for name in random.__all__}
            vars(module)["random"] = types.SimpleNamespace(**names)


def _state(generator: Any) -> object:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return getattr(generator, "bit_generator", generator).state


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        getattr(generator, "bit_generator", generator).state = state


def _same(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return all(_same(each, other.get(key)) for key, each in one.items())
    if isinstance(one, np.ndarray):
        return np.array_equal(one, np.asarray(other))
    return one == other


def _numba_helpers() -> Any:
    numba, unseen = sys.modules.get("numba"), "draws from numba's own generator go unnoticed"
    names = "get_state", "set_state", "get_np_state_ptr", "get_py_state_ptr"
    # Without `njit`, another thread is still importing it.
    if hasattr(numba, "njit") and all(
        internal(numba, f"_helperlib.rnd_{n}", unseen) for n in names
    ):
        return sys.modules["numba._helperlib"]
    return None


class _NumbaGenerator:
    """numba keeps generators of its own, for each thread, behind `np.random` and `random`."""

    def __init__(self, helpers: Any, kind: str) -> None:
        self._helpers, self._address = helpers, getattr(helpers, f"rnd_get_{kind}_state_ptr")()

    @property
    def state(self) -> object:
        return self._helpers.rnd_get_state(self._address)

    @state.setter
    def state(self, state: object) -> None:
        self._helpers.rnd_set_state(self._address, state)


class _Sources:
    """The generators that a study can reach, by name."""

    def __init__(self, watch: Watch) -> None:
        self._generators = global_generators() | watch.generators
        self._generators |= {  # A module that the study imports as it runs is not the one sent.
            f"the generator in {module.__name__}.{name}": each
            for module in installed_modules()
            for name, each in list(vars(module).items())
            if isinstance(each, GENERATORS) and not isinstance(each, random.SystemRandom)
        }
        if helpers := _numba_helpers():
            self._generators["numba's np.random"] = _NumbaGenerator(helpers, "np")
            self._generators["numba's random"] = _NumbaGenerator(helpers, "py")

    def states(self) -> dict[str, object]:
        return {name: _state(each) for name, each in self._generators.items()}

    def restore(self, states: Mapping[str, object]) -> None:
        for name, state in states.items():
            _set_state(self._generators[name], state)

    def moved(self, since: Mapping[str, object]) -> list[str]:
        return [name for name, state in self.states().items() if not _same(state, since[name])]


@contextlib.contextmanager
def _entropy(replay: list[int] | None = None) -> Iterator[list[int]]:
    """Collects the seeds that numpy takes from the system in this thread, or replays some."""
    drawn: list[int] = []
    members = vars(np.random.bit_generator)
    if "randbits" not in members or not _counting.acquire(blocking=False):
        yield drawn
        return
    original, thread, again = members["randbits"], threading.get_ident(), iter(replay or ())

    def draw(bits: int) -> int:
        value: int = original(bits)
        if threading.get_ident() == thread:
            drawn.append(value := next(again, value))
        return value

    members["randbits"] = draw
    try:
        yield drawn
    finally:
        members["randbits"] = original
        _counting.release()


def _outputs(receipt: Receipt, cell: int) -> _Outputs:
    return {
        name: repr(row.tolist()) if row.dtype.hasobject else row.tobytes()
        for results in receipt.results
        for index in np.flatnonzero(results.cells == cell)
        for name, values in results.outputs.items()
        for row in [values.array[index : index + 1]]
    }


def _differing(one: _Outputs, other: _Outputs) -> set[str]:
    return {name for name in one | other if one.get(name) != other.get(name)}


def _deciding(
    watch: Watch, sources: _Sources, again: Callable[[], _Outputs], first: _Outputs | None
) -> list[str]:
    """The sources on which a cell's outputs depend. Its `first` are those of the latest call."""
    started = time.perf_counter()
    first = again() if first is None else first
    for _ in range(_REPEATS):
        start = sources.states()
        with _entropy() as drawn:
            second = again()
        # A study that seeds a generator itself leaves it where its last call did.
        moving = sources.moved(start) + [_UNSEEDED] * bool(drawn)
        differing = _differing(first, second)
        if differing and moving:
            sources.restore(start)
            with _entropy(drawn):  # What differs even with the same draws is a timing.
                if differing - _differing(second, again()):
                    return moving
        elif differing and watch.may_use_system and not watch.reads_clock:
            return [_UNSEEDED]
        if not moving or (moving == [_UNSEEDED] and watch.makes_legacy_generator):
            watch.blocks_left = 0
            break
        if time.perf_counter() - started > _QUICK:
            break
    return []


def evaluate_watching(
    work: Work, task: Task, inputs: Mapping[str, Input], stopwatch: Stopwatch | None
) -> Receipt:
    """A block's receipt, which is an `Objection` if its study ignores `rng`."""
    _keep_dask_apart()
    watch = work.study.watch if isinstance(work.study, _WatchedStudy) else None
    if watch is None or watch.blocks_left <= 0:
        return Evaluation(work, task, inputs, stopwatch).run()
    sources, modules = _Sources(watch), len(sys.modules)
    before = sources.states()
    with _entropy() as drawn:
        receipt = Evaluation(work, task, inputs, stopwatch).run()
    moved = sources.moved(before)
    done = [each.cells for each in receipt.results if each.status == DONE and len(each.cells)]
    if receipt.interrupted or not done or not (moved or drawn or watch.may_use_system):
        return receipt
    cell = max(int(cells.max()) for cells in done)
    cost = receipt.seconds / sum(map(len, done))
    if cost > (_SLOW if len(sys.modules) == modules else _SLOW_START):
        # Too dear to repeat, so the code decides, unless an import may have done the drawing.
        found = [] if watch.sets_seeds else moved
        if drawn and not watch.makes_legacy_generator and len(sys.modules) == modules:
            found = [*found, _UNSEEDED]
    else:
        watch.blocks_left -= 1
        at = np.flatnonzero(task.cells == cell)
        alone = replace(task, cells=task.cells[at], on_failure=None)
        own = {name: replace(each, keys=each.keys[at]) for name, each in inputs.items()}

        def again() -> _Outputs:
            if (repeated := Evaluation(work, alone, own, stopwatch).run()).interrupted:
                raise KeyboardInterrupt
            return _outputs(repeated, cell)

        is_alone = len(task.cells) == 1 or not work.study.declaration.batch
        is_latest = is_alone and cell == task.cells[-1]
        after, found = sources.states(), []
        try:
            found = _deciding(watch, sources, again, _outputs(receipt, cell) if is_latest else None)
        except KeyboardInterrupt:
            receipt.interrupted = True
        finally:
            sources.restore(after)  # The cells to come draw what they would have drawn.
    if not found:
        return receipt
    watch.blocks_left = 0
    return Objection(**vars(receipt), sources=found)

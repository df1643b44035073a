"""Calling a study on each cell of a block. An exception fails its own cell only."""

import copy
import functools
import time
import traceback
import types
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice, repeat, starmap
from pathlib import Path

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import Array, Axis, Positions, ravel, unravel
from sweepfarm.farm._cells.frames import own_copy
from sweepfarm.farm._cells.labels import Labels, object_array
from sweepfarm.farm._cells.outputs import Collector, Results, failures, is_plain, normalise
from sweepfarm.farm._cells.seeds import Streams, cell_keys, generators
from sweepfarm.farm._code.fixed_values import deep_copier
from sweepfarm.farm._execution.quick_cells import compute_quickly
from sweepfarm.farm._execution.time_limit import Stopwatch, TimeLimitError, overrun_message
from sweepfarm.farm._execution.work import Receipt, Task, Work
from sweepfarm.farm._planning.growth import with_objects_of
from sweepfarm.farm._storage.inputs import Input, StageInput
from sweepfarm.farm._storage.tiles import as_slice

_FARM = str(Path(__file__).parents[1] / "_")
_FAULTS = (Exception, SystemExit, TimeLimitError)
_LONGEST_MESSAGE, _LONGEST_TRACEBACK = 2_000, 20_000
_MANY_CELLS = 500  # A block has so many only if they are quick.


class _Failures:
    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self._rows: list[tuple[int, str, str]] = []
        self._formatted: dict[Hashable, str] = {}

    def add(self, cell: int, error: BaseException) -> None:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename.startswith(_FARM):
            frames = frames.tb_next
        if isinstance(error, TimeLimitError) and self._timeout:
            message = overrun_message(self._timeout)
        else:
            try:
                message = f"{type(error).__name__}: {error}".removesuffix(": ")
            except Exception:
                message = type(error).__name__
        message = message[:_LONGEST_MESSAGE].encode(errors="replace").decode()
        # Formatting costs far more than a quick cell, and failures tend to repeat.
        key = message, tuple((f.f_code, line) for f, line in traceback.walk_tb(frames))
        if key not in self._formatted:
            text = "".join(traceback.format_exception(type(error), error, frames))
            self._formatted[key] = text[-_LONGEST_TRACEBACK:].encode(errors="replace").decode()
        self._rows.append((cell, message, self._formatted[key]))

    def results(self) -> list[Results]:
        return [failures(*map(list, zip(*self._rows, strict=True)))] if self._rows else []


def _guard_fixed(
    fixed: Mapping[str, object],
) -> tuple[dict[str, object], dict[str, Callable[[], object]]]:
    """Split fixed values into those to share and those to copy, so no cell can alter the next's."""
    shared: dict[str, object] = {}
    copied: dict[str, Callable[[], object]] = {}
    for name, value in fixed.items():
        if isinstance(value, np.ndarray):
            shared[name] = view = value.view()
            view.flags.writeable = False
        elif isinstance(value, pd.DataFrame | pd.Series):
            copied[name] = functools.partial(own_copy, value)
        elif isinstance(value, list | dict | set | np.random.Generator):
            nested = value.values() if isinstance(value, dict) else value
            is_flat = isinstance(nested, Iterable) and all(map(np.isscalar, nested))
            copied[name] = functools.partial(copy.copy, value) if is_flat else deep_copier(value)
        else:
            shared[name] = value
    return shared, copied


def _each_cells(labels: Labels, at: Positions) -> Iterable[object]:
    """A coordinate's value for each cell. Objects are guarded as fixed values are."""
    values = labels.given()
    if labels.has_objects:
        shared, copied = _guard_fixed({str(index): each for index, each in enumerate(values)})
        if copied:
            return (copied[k]() if k in copied else shared[k] for k in map(str, at.tolist()))
        values = list(shared.values())
    each: list[object] = object_array(values)[at].tolist()
    return each


def _with_objects(axis: Axis, first: int, objects: Mapping[str, Array]) -> Axis:
    """An axis that was cut from position `first`, and may have travelled without its objects."""
    held = {
        name: axis.labels(name).holding(objects[name][first : first + len(axis)])
        for name in axis.marks.keys() & objects.keys()
    }
    return axis.with_labels(held) if held else axis


def _input_with_objects(given: Input, axes: Mapping[str, Axis]) -> Input:
    if not isinstance(given, StageInput) or given.gathered:
        return given
    return replace(given, axes=[with_objects_of(each, axes[each.name]) for each in given.axes])


def _by_position(
    bound: functools.partial[object], columns: Mapping[str, Iterable[object]]
) -> tuple[Callable[..., object], Iterator[tuple[object, ...]]]:
    """A function, and each cell's arguments for it. Keywords would cost more than a quick study."""
    function = bound.func
    if type(function) is types.FunctionType and not bound.args:
        names = function.__code__.co_varnames[: function.__code__.co_argcount]
        if names and {*columns, *bound.keywords} <= set(names):
            defaults = zip(reversed(names), reversed(function.__defaults__ or ()), strict=False)
            constant = dict(defaults) | bound.keywords
            if set(names) <= {*columns, *constant}:
                ordered = (columns[n] if n in columns else repeat(constant[n]) for n in names)
                return function, zip(*ordered, strict=False)
    rows = zip(*columns.values(), strict=False) if columns else repeat(())
    return lambda *row: bound(**dict(zip(columns, row, strict=True))), rows


class Evaluation:
    def __init__(
        self, work: Work, task: Task, inputs: Mapping[str, Input], stopwatch: Stopwatch | None
    ) -> None:
        self._work, self._task, self._stopwatch = work, task, stopwatch
        pairs = zip(task.axes, task.corner, strict=True)
        self._axes = {axis.name: _with_objects(axis, first, work.objects) for axis, first in pairs}
        self._inputs = {k: _input_with_objects(each, self._axes) for k, each in inputs.items()}
        shared, self._copied = _guard_fixed(work.fixed)
        self._function = functools.partial(work.study.function, **shared)
        self._failures = _Failures(work.timeout)
        self._bare_call: float | None = None  # The seconds of the last, if that is all it costs.
        at = unravel(task.cells, task.tiles.layout.shape)
        self._at = [e - first if first else e for e, first in zip(at, task.corner, strict=True)]

    def _coordinates(self) -> dict[str, tuple[Labels, Positions]]:
        found = {
            name: (axis.labels(name), at)
            for axis, at in zip(self._axes.values(), self._at, strict=True)
            for name in axis.coordinates
            if name in self._work.passed
        }
        for name, (labels, at) in found.items():
            if labels.has_objects and len(absent := at[labels.absent()[at]]):
                raise InputError(
                    f"a store holds no Python objects, and the job does not list {name} "
                    f"{labels.values[absent[0]]}. List it to have its cells computed."
                )
        return found

    def _keys(self, seed: int) -> Array:
        pairs = zip(self._task.axes, self._at, strict=True)
        own = [(axis, at) for axis, at in pairs if axis.name not in self._work.common]
        return cell_keys(seed, self._work.stage, own, len(self._task.cells))

    def run(self) -> Receipt:
        started = time.perf_counter()
        receipt = Receipt()
        evaluate = self._in_batches if self._work.study.declaration.batch else self._one_by_one
        evaluate(receipt, started + self._task.seconds)
        receipt.results += self._failures.results()
        cells = self._task.cells
        if sum(len(each.cells) for each in receipt.results) < len(cells):
            reached = [each.cells for each in receipt.results]
            receipt.unreached = cells[~np.isin(cells, np.concatenate([cells[:0], *reached]))]
        receipt.seconds = time.perf_counter() - started
        if len(cells) == 1 and self._bare_call and not (self._inputs or self._copied):
            # Setting up makes a quick cell seem a hundred times dearer than it is among many.
            receipt.seconds = self._bare_call
        return receipt

    def _fail(self, cell: int, error: BaseException) -> bool:
        """Returns whether to stop."""
        self._failures.add(cell, error)
        return self._task.on_failure is not None and self._task.on_failure()

    def _one_by_one(self, receipt: Receipt, deadline: float) -> None:
        columns: dict[str, Iterable[object]] = {
            name: _each_cells(labels, at) for name, (labels, at) in self._coordinates().items()
        }
        columns |= {name: each.values(each.keys) for name, each in self._inputs.items()}
        columns |= {name: starmap(make, repeat(())) for name, make in self._copied.items()}
        if self._work.seed is not None:
            columns["rng"] = generators(self._keys(self._work.seed))
        function, rows = _by_position(self._function, columns)
        collector = Collector(
            self._work.study.declaration.outputs, self._task.tiles.layout.coordinates
        )
        add, now, watch = collector.add, time.perf_counter, self._stopwatch
        cells = self._task.cells
        try:
            for at, (cell, row) in enumerate(zip(map(int, cells), rows, strict=False), start=1):
                self._bare_call, started = None, now()
                try:
                    if watch is None:
                        returned = function(*row)
                        self._bare_call = now() - started if is_plain(returned) else None
                    else:
                        returned = watch.call(functools.partial(function, *row), [cell])
                    add(cell, returned)
                except _FAULTS as error:
                    if self._fail(cell, error):
                        break
                if now() > deadline:
                    break
                if self._bare_call is not None and len(cells) - at > _MANY_CELLS:
                    compute_quickly(
                        function,
                        islice(rows, len(cells) - at),
                        cells[at:],
                        collector,
                        example=(row, returned),
                        faults=_FAULTS,
                        fail=self._fail,
                        seconds=deadline - now(),
                    )
                    break
        except KeyboardInterrupt:
            receipt.interrupted = True
        receipt.results += collector.results()

    def _in_batches(self, receipt: Receipt, deadline: float) -> None:
        """Cells that share their inputs go together; a batch that fails is halved."""
        cells, seed = self._task.cells, self._work.seed
        coordinates = self._coordinates()
        keys = None if seed is None else self._keys(seed)
        waiting = [np.arange(len(cells))]
        if shared := [each.keys for each in self._inputs.values()]:
            group = ravel(shared, (int(each.max()) + 1 for each in shared), len(cells))
            order = np.argsort(group, kind="stable")
            waiting = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)[::-1]
        try:
            while waiting:
                part = as_slice(index := waiting.pop())
                given: dict[str, object] = {
                    name: object_array(_each_cells(labels, at[part]))
                    if labels.has_objects
                    else labels.take(at[part]).given_together()
                    for name, (labels, at) in coordinates.items()
                }
                given |= {k: next(v.values(v.keys[index[:1]])) for k, v in self._inputs.items()}
                given |= {name: make() for name, make in self._copied.items()}
                if keys is not None:
                    given["rng"] = Streams(keys[index])
                try:
                    receipt.results.append(self._batch(cells[part], given))
                except _FAULTS as error:
                    if len(index) > 1:
                        waiting += np.array_split(index, 2)[::-1]
                        continue
                    if self._fail(int(cells[index[0]]), error):
                        break
                if time.perf_counter() > deadline:
                    break
        except KeyboardInterrupt:
            receipt.interrupted = True

    def _batch(self, cells: Positions, given: dict[str, object]) -> Results:
        call, watch = functools.partial(self._function, **given), self._stopwatch
        started = time.perf_counter()
        returned = call() if watch is None else watch.call(call, cells.tolist())
        self._bare_call = time.perf_counter() - started
        declared = self._work.study.declaration.outputs
        return Results(
            cells, *normalise(returned, declared, len(cells), self._task.tiles.layout.coordinates)
        )

"""From what a study returns to arrays that a store can hold, for many cells at once."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import InputError
from sweepfarm.farm._cells.axes import LARGEST_EXACT_INTEGER, Array, Positions
from sweepfarm.farm._cells.literals import Node, OutputError as OutputError
from sweepfarm.farm._cells.returned import Parts
from sweepfarm.farm._cells.values import AS_STORED, PLAIN_TAGS, Values as Values, too_large
from sweepfarm.farm._study import Output

STATUS, MESSAGE, TRACEBACK = "status", "failure_message", "failure_traceback"
FORMS = "status/forms"  # Inside another array's folder, where zarr readers do not look.
RESERVED = (STATUS, MESSAGE, TRACEBACK, FORMS)
PENDING, DONE, FAILED = 0, 1, 2
LEFT_OUT = 3  # Not wanted, so neither failed nor pending; it has no values.

_PLAIN_NUMBERS = frozenset(PLAIN_TAGS)
_TAGS = list(dict.fromkeys(PLAIN_TAGS.values()))
_TAG_CODES = {each: _TAGS.index(tag) for each, tag in PLAIN_TAGS.items()}


def check_name(name: object, error: type[Exception] = InputError) -> None:
    """Names become folders in the store."""
    if not isinstance(name, str) or not re.fullmatch(r"(?!__|zarr\.json)\w[\w .+%()=-]*", name):
        raise error(f"{name!r} cannot be a name in a store; use letters, digits and _.")


@dataclass(frozen=True, eq=False)
class Results:
    """Cells whose outputs have the same names, shapes and labels, along a first dimension.

    `form` is JSON that says how to rebuild what was returned: one for all, or one for each cell.
    `remarks` are for the user.
    """

    cells: Positions
    outputs: dict[str, Values]
    labels: dict[str, Array] = field(default_factory=dict)
    form: str | Array = "null"
    remarks: tuple[str, ...] = ()
    status: int = DONE

    def take(self, index: Positions | slice) -> Results:
        outputs = {name: Values(v.dims, v.array[index]) for name, v in self.outputs.items()}
        form = self.form if isinstance(self.form, str) else self.form[index]
        return replace(self, cells=self.cells[index], outputs=outputs, form=form)


def failures(cells: ArrayLike, messages: ArrayLike, tracebacks: ArrayLike = "") -> Results:
    cells = np.asarray(cells, dtype=np.intp)
    texts = {}
    for name, given in ((MESSAGE, messages), (TRACEBACK, tracebacks)):
        texts[name] = Values((), np.empty(len(cells), dtype=object))
        texts[name].array[:] = given
    return Results(cells, texts, status=FAILED)


def _as_text(form: Node) -> str:
    return json.dumps(form, separators=(",", ":"), default=str)


def _form_of_each(forms: list[Node], codes: ArrayLike) -> str | Array:
    texts = list(map(_as_text, forms))
    return texts[0] if len(texts) == 1 else np.array(texts, dtype=object)[np.asarray(codes)]


def normalise(
    returned: object,
    declared: Mapping[str, Output],
    batch: int | None = None,
    taken: Collection[str] = (),
) -> tuple[dict[str, Values], dict[str, Array], str, tuple[str, ...]]:
    """The fields of `Results` after its cells, for one cell or for a `batch` of that many."""
    parts = Parts(returned, declared, batch, {*taken, *RESERVED})
    return parts.outputs, parts.labels, _as_text(parts.form), parts.remarks


@dataclass(eq=False)
class _Group:
    """Cells that can share a `Results`. `codes` has each one's number in `forms`."""

    first: Parts
    cells: list[int] = field(default_factory=list)
    rows: list[dict[str, Values]] = field(default_factory=list)
    codes: list[int] = field(default_factory=list)
    forms: dict[Node, int] = field(default_factory=dict)

    def results(self) -> Results:
        count = len(self.cells)  # An interrupt may split a cell.
        outputs = {
            name: Values(first.dims, np.stack([row[name].array for row in self.rows[:count]]))
            for name, first in self.first.outputs.items()
        }
        form = _form_of_each(list(self.forms), self.codes[:count])
        return Results(np.array(self.cells), outputs, self.first.labels, form, self.first.remarks)


def is_plain(returned: object) -> bool:
    """Whether it is a number, or a dictionary of some."""
    values = returned.values() if type(returned) is dict else [returned]
    return bool(values) and _PLAIN_NUMBERS.issuperset(map(type, values))


class Collector:
    """Gathers cells' return values into `Results`. `add` is on the hot path.

    `taken` are the names of the stage's coordinates.
    """

    def __init__(self, declared: Mapping[str, Output], taken: Collection[str] = ()) -> None:
        self._declared, self._taken = declared, {*taken, *RESERVED}
        self._plain: dict[tuple[str, ...], tuple[list[int], list[float]]] = {}
        self._general: dict[Hashable, _Group] = {}
        self._alike: list[Results] = []

    def add(self, cell: int, returned: object) -> None:
        if type(returned) is dict and _PLAIN_NUMBERS.issuperset(map(type, returned.values())):
            group = self._plain.get(names := tuple(returned))
            if group is None:
                group = self._plain[names] = ([], [])
            group[0].append(cell)
            group[1].extend(returned.values())
        elif type(returned) in _PLAIN_NUMBERS:
            self.add(cell, {"value": returned})
        else:
            self._add_general(cell, returned)

    def add_alike(self, cells: Positions, names: tuple[str, ...], flat: list[float]) -> None:
        """Cells' plain numbers, one after another. Those of one name are all of one type."""
        if flat:
            self._alike += self._plain_results(names, cells, flat, are_alike=True)

    def _add_general(self, cell: int, returned: object) -> None:
        parts = Parts(returned, self._declared, None, self._taken)
        key = (
            *[(name, v.dims, v.array.shape, v.array.dtype) for name, v in parts.outputs.items()],
            *[(dim, each.dtype, each.tobytes()) for dim, each in parts.labels.items()],
            parts.remarks,
        )
        if (group := self._general.get(key)) is None:
            group = self._general[key] = _Group(parts)
        group.codes.append(group.forms.setdefault(parts.form, len(group.forms)))
        group.rows.append(parts.outputs)
        group.cells.append(cell)

    def results(self) -> list[Results]:
        found = [
            each
            for names, (cells, flat) in self._plain.items()
            for each in self._plain_results(names, np.array(cells, np.intp), flat)
        ]
        general = [group.results() for group in self._general.values() if group.cells]
        return found + general + self._alike

    @staticmethod
    def _plain_results(
        names: tuple[str, ...], cells: Positions, flat: list[float], *, are_alike: bool = False
    ) -> list[Results]:
        width = len(names)
        count = len(flat) // width if width else len(cells)  # An interrupt may split a cell.
        try:
            table = np.fromiter(flat, np.float64, len(flat))
            suspects = np.flatnonzero(np.abs(table) >= LARGEST_EXACT_INTEGER).tolist()
        except OverflowError:
            suspects = list(range(len(flat)))
        inexact = {
            index // width: names[index % width]
            for index in suspects
            if isinstance(flat[index], int | np.integer) and abs(int(flat[index])) > 2**53
        }
        if inexact:
            kept = [0 if index // width in inexact else each for index, each in enumerate(flat)]
            table = np.array(kept, dtype=np.float64)
        table = table.reshape(count, width)
        outputs = {name: Values((), table[:, index]) for index, name in enumerate(names)}
        telling = 1 if are_alike else count
        form = _plain_form(names, table[:telling], flat[: telling * width])
        results = Results(cells[:count], outputs, form=form)
        if not inexact:
            return [results]
        messages = [f"OutputError: {too_large(name)}" for name in inexact.values()]
        bad = list(inexact)
        return [
            results.take(np.delete(np.arange(count), bad)),
            failures(results.cells[bad], messages),
        ]


def _plain_form(names: tuple[str, ...], table: Array, flat: list[float]) -> str | Array:
    """Types are looked at only in the columns that have a whole number."""
    tags: list[Node] = [AS_STORED] * len(names)
    mixed = {}
    for index in np.flatnonzero((table == np.floor(table)).any(axis=0)).tolist():
        column = flat[index :: len(names)]
        tags[index] = PLAIN_TAGS[type(column[0])]
        if len({PLAIN_TAGS[each] for each in set(map(type, column))}) > 1:
            mixed[index] = bytes(map(_TAG_CODES.__getitem__, map(type, column)))

    def form(codes: ArrayLike) -> Node:
        for index, code in zip(mixed, np.asarray(codes).tolist(), strict=True):
            tags[index] = _TAGS[code]
        return ("cell", *((k, ("array", k, tag)) for k, tag in zip(names, tags, strict=True)))

    if not mixed:
        return _as_text(form([]))
    rows = np.column_stack([np.frombuffer(each, np.uint8) for each in mixed.values()])
    _, first, codes = np.unique(rows.view(f"S{len(mixed)}").ravel(), True, True)
    return _form_of_each([form(row) for row in rows[first]], codes)

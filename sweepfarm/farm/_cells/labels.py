"""The labels of one coordinate, and the values that they stand for.

A store's arrays hold numbers, strings and dates. Whatever else is needed to hand a study its value
is in `marks`, which are arrays as long as the labels, and absent where they would say nothing.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import enum
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sweepfarm.farm._cells.objects import (
    ABSENT,
    as_python,
    from_json,
    show,
    to_json,
    without_fraction,
)

Array = NDArray[Any]
Positions = NDArray[np.intp]
Mask = NDArray[np.bool_]

LARGEST_EXACT_INTEGER = 2**53
KINDS = {"i": "numbers", "f": "numbers", "b": "booleans", "M": "dates", "U": "strings"}

WHOLE = "whole"  # The number is given as an int.
CLOCK = "clock"  # DAY, TIME, or the name of a time zone, in which case the label is in UTC.
KEY = "key"  # The value's identity, and so its seed: a letter for its kind, ":" and some text.
CODE = "code"  # JSON from which the value may be rebuilt.
OBJECT = "object"  # The value itself. It is never stored.

DAY, TIME = "day", "time"
# The keys of whatever is no number, string, boolean or date: of mere data, and of all else.
DATA, OTHER = "v:", "o:"


def python_values(values: Array) -> list[object]:
    """Python numbers and strings, and `pandas.Timestamp`."""
    return list(pd.DatetimeIndex(values)) if values.dtype.kind == "M" else list(values.tolist())


def object_array(items: Iterable[object]) -> Array:
    return np.fromiter(items, dtype=object)


def plain_key(value: object) -> str | None:
    """The key of a number, string, boolean or date. Its seed is that of an axis of only those."""
    if isinstance(value, enum.Enum) and isinstance(value, int | float | str):
        value = value.value
    value = as_python(value)
    if type(value) in (int, float) and isinstance(value, int | float):
        number = without_fraction(value)
        return f"n:{number!r}" if abs(number) < 2**63 else f"f:{value!r}"
    if isinstance(value, dt.date | np.datetime64):
        stamp = pd.Timestamp(value)
        with contextlib.suppress(OverflowError):
            return f"d:{stamp.value}{' aware' * bool(stamp.tzinfo)}"
    return f"s:{value}" if type(value) is str else f"b:{value}" if type(value) is bool else None


def other_key(identity: str, kind: str = OTHER) -> str:
    return kind + hashlib.blake2b(identity.encode(errors="replace"), digest_size=16).hexdigest()


def texts_of(values: Array) -> Array:
    """The labels that these values have on an axis of mixed types."""
    return values if values.dtype.kind == "U" else np.array([*map(show, values)], dtype=str)


@dataclass(frozen=True, eq=False)
class Labels:
    values: Array
    marks: Mapping[str, Array] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        return KINDS[self.values.dtype.kind]

    @property
    def has_objects(self) -> bool:
        return KEY in self.marks

    def take(self, index: Positions | Mask | slice) -> Labels:
        return Labels(self.values[index], {k: v[index] for k, v in self.marks.items()})

    def holding(self, objects: Array) -> Labels:
        return Labels(self.values, {**self.marks, OBJECT: objects})

    def mark(self, name: str) -> Array:
        """A mark, spelt out if it is absent."""
        if name in self.marks:
            return self.marks[name]
        if name == WHOLE:
            return np.full(len(self.values), self.values.dtype.kind == "i")
        if name == CLOCK:
            return np.where(self.values == self.values.astype("datetime64[D]"), DAY, TIME)
        if name == OBJECT:
            return object_array(self.given())
        write = plain_key if name == KEY else to_json
        return np.array([write(each) for each in self.given()], dtype=str)

    def given(self) -> list[object]:
        """What a study is given. An object that is not at hand is `ABSENT`."""
        if OBJECT in self.marks:
            return list(self.marks[OBJECT])
        if CODE in self.marks:
            return [from_json(text, imports=False) for text in self.marks[CODE].tolist()]
        if WHOLE in self.marks:
            pairs = zip(self.values.tolist(), self.marks[WHOLE].tolist(), strict=True)
            return [int(value) if whole else float(value) for value, whole in pairs]
        if CLOCK in self.marks:
            ticks = zip(
                self.values.view(np.int64).tolist(), self.marks[CLOCK].tolist(), strict=True
            )
            return [pd.Timestamp(at, tz=None if z in (DAY, TIME) else z) for at, z in ticks]
        return python_values(self.values)

    def given_together(self) -> Array | pd.DatetimeIndex:
        """Plain values for a batch study: an array, or an index of dates in one time zone."""
        if WHOLE in self.marks:
            return self.values.astype(np.int64 if self.marks[WHOLE].all() else float)
        if self.kind == "dates" and self.is_aware().any():
            zone, *others = set(self.marks[CLOCK].tolist())
            index = pd.DatetimeIndex(self.values, tz="UTC")
            return self.mark(OBJECT) if others else index.tz_convert(zone)
        return self.values

    def absent(self) -> Mask:
        """Where the object is not at hand."""
        if not self.has_objects:
            return np.zeros(len(self.values), dtype=bool)
        return np.array([each is ABSENT for each in self.given()], dtype=bool)

    def is_timed(self) -> Mask:
        """Which dates are moments, and not whole days."""
        return np.asarray(self.mark(CLOCK) != DAY)

    def is_aware(self) -> Mask:
        return np.asarray(self.is_timed() & (self.mark(CLOCK) != TIME))

    def wall_clock(self) -> Array:
        """Each date as a clock in its own zone reads it."""
        local, clocks = self.values.copy(), self.mark(CLOCK)
        for zone in np.unique(clocks[self.is_aware()]).tolist():
            index = pd.DatetimeIndex(self.values[clocks == zone], tz="UTC")
            local[clocks == zone] = index.tz_convert(zone).tz_localize(None).to_numpy()
        return local

    def as_objects(self) -> Labels:
        """The same values, labelled as they would be among other types."""
        if self.has_objects and self.kind == "strings":
            return self
        return Labels(texts_of(self.values), {k: self.mark(k) for k in (KEY, CODE, OBJECT)})

    def differs(self, other: Labels) -> Mask:
        """Element by element. Objects under one label are for a fingerprint to tell apart."""
        if self.kind == other.kind and not (self.has_objects or other.has_objects):
            return np.asarray(self.values != other.values)
        return np.asarray((self.mark(KEY) != other.mark(KEY)) & ~self.is_namesake(other))

    def is_namesake(self, other: Labels) -> Mask:
        both = [np.char.startswith(each.mark(KEY), OTHER) for each in (self, other)]
        return np.asarray(both[0] & both[1] & (texts_of(self.values) == texts_of(other.values)))

    def updated(self, other: Labels, found: Positions) -> Labels:
        """With `other` put at the positions `found`, and appended where those are -1."""
        old, new = self, other
        if old.kind != new.kind or (old.has_objects != new.has_objects and old.kind != "numbers"):
            old, new = old.as_objects(), new.as_objects()
        names, values = {*old.marks, *new.marks}, new.values
        if KEY in names:
            names = {KEY, CODE, OBJECT}
        elif old.kind == "numbers" and old.values.dtype != values.dtype:
            names.add(WHOLE)
        if old.values.dtype.kind == "i" and values.dtype.kind == "f" and are_whole(values):
            values = values.astype(np.int64)

        def put(first: Array, second: Array) -> Array:
            joined = np.concatenate([first, second[found < 0]])
            joined[found[found >= 0]] = second[found >= 0]
            return joined

        values = put(old.values, values)
        marks = {name: put(old.mark(name), new.mark(name)) for name in sorted(names)}
        if WHOLE in marks and (marks[WHOLE] == (values.dtype.kind == "i")).all():
            del marks[WHOLE]
        return Labels(values, marks)


def are_whole(values: Array) -> bool:
    return bool(np.all((values == np.trunc(values)) & (np.abs(values) <= LARGEST_EXACT_INTEGER)))

"""`where`: the condition that a cell must meet, or be left out."""

import ast
import datetime as dt
import inspect
import itertools
import math
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sweepfarm._core import InputError, import_reference, unknown_name
from sweepfarm.farm._cells.axes import DATE, Axis, Mask
from sweepfarm.farm._cells.objects import Words
from sweepfarm.farm._planning.inherited import StageAxes
from sweepfarm.farm._planning.job import InputSpec
from sweepfarm.farm._planning.windows import lagged
from sweepfarm.farm._storage.links import at_earlier_dates

_Values = Mapping[str, Any]
_Formula = Callable[[_Values], Any]

_REFERENCE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*")
_FUNCTIONS: dict[str, Callable[..., object]] = {
    **{each.__name__: each for each in (abs, min, max, len)},
    **{each.__name__: each for each in (math.sqrt, math.log, math.exp)},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # In floats, so that no power takes for ever.
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}


@dataclass(frozen=True)
class Condition:
    """`holds` needs the values in `names`, and takes those in `optional`, or any if that is None.

    `module` is where it was imported from.
    """

    holds: _Formula
    names: tuple[str, ...]
    optional: tuple[str, ...] | None = ()
    module: str = ""

    def left_out(self, axes: Mapping[str, Axis], fixed: Mapping[str, object]) -> Mask:
        """It is asked once for each point of the axes that it names; the mask broadcasts."""
        known = [*(key for axis in axes.values() for key in axis.coordinates), *fixed]
        for name in self.names:
            if name not in known:
                raise unknown_name("axis or fixed value", name, known)
        used = set(known if self.optional is None else (*self.names, *self.optional))
        points: list[list[dict[str, object]]] = []
        for axis in axes.values():
            columns = {key: axis.labels(key).given() for key in axis.coordinates if key in used}
            rows = zip(*columns.values(), strict=True)
            points.append([dict(zip(columns, row, strict=True)) for row in rows] or [{}])
        values = {name: value for name, value in fixed.items() if name in used}

        def fails(point: tuple[dict[str, object], ...]) -> bool:
            for each in point:
                values.update(each)
            try:
                answer = self.holds(values)
                if answer is None or isinstance(answer, str):
                    raise TypeError(f"it gave {answer!r}")
                return not answer
            except Exception as error:
                at = " ".join(f"{key}={Words()(v)}" for each in point for key, v in each.items())
                raise InputError(
                    f"it must be true or false for every cell, but at {at or 'the first'}: "
                    f"{type(error).__name__}: {error}"
                ) from None

        shape = [len(each) for each in points]
        mask = np.fromiter(map(fails, itertools.product(*points)), bool, math.prod(shape))
        return mask.reshape(shape)


def read_condition(given: str | Callable[..., object]) -> Condition:
    """A function, "module:function", or an expression."""
    if isinstance(given, str) and not _REFERENCE.fullmatch(given.strip()):
        names: dict[str, None] = {}
        try:
            formula = _compiled(ast.parse(f"({given}\n)", mode="eval").body, names)
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(
                f'cannot read {given!r}. Write a condition such as "low < high and n != 3", or '
                '"module:function".'
            ) from None
        return Condition(formula, tuple(names))
    function: Any = import_reference(given.strip()) if isinstance(given, str) else given
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{given} must be a Python function of the axes, by name.") from None
    named = [
        each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return Condition(
        lambda values: function(**values),
        tuple(each.name for each in named if each.default is each.empty),
        None if takes_any else tuple(each.name for each in named),
        given.strip().partition(":")[0] if isinstance(given, str) else "",
    )


def _like(value: Any, other: object) -> Any:
    """Beside a date, text is a date, in the same zone."""
    if isinstance(other, pd.Timestamp) and isinstance(value, tuple):
        return tuple(_like(each, other) for each in value)
    if isinstance(other, pd.Timestamp) and isinstance(value, str | dt.date):
        stamp = pd.Timestamp(value)
        return stamp if stamp.tzinfo else stamp.tz_localize(other.tzinfo)
    return value


def _number(value: object) -> object:
    if isinstance(value, str | bytes | tuple | list):
        raise TypeError(f"{value!r} is not a number")
    return value


def _compiled(node: ast.expr, names: dict[str, None]) -> _Formula:
    """Only what is listed here can run: a job file's text is never given to `eval`."""

    def each_of(*nodes: ast.expr) -> list[_Formula]:
        return [_compiled(each, names) for each in nodes]

    match node:
        case ast.Constant(value=constant):
            return lambda _: constant
        case ast.Name(id="true" | "false" as word):
            return lambda _: word == "true"
        case ast.Name(id=name):
            names[name] = None
            return operator.itemgetter(name)
        case ast.Attribute(value=owner, attr=attribute) if not attribute.startswith("_"):
            (inner,) = each_of(owner)
            return lambda values: getattr(inner(values), attribute)
        case ast.Subscript(value=owner, slice=index):
            inner, key = each_of(owner, index)
            return lambda values: inner(values)[key(values)]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            parts = each_of(*items)
            return lambda values: tuple(part(values) for part in parts)
        case ast.BoolOp(op=joint, values=items):
            parts, join = each_of(*items), all if isinstance(joint, ast.And) else any
            return lambda values: join(part(values) for part in parts)
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            (inner,), apply = each_of(operand), _OPERATORS[type(sign)]
            return lambda values: apply(inner(values))
        case ast.BinOp(left=left, op=between, right=right) if type(between) in _OPERATORS:
            (first, second), apply = each_of(left, right), _OPERATORS[type(between)]
            return lambda values: apply(_number(first(values)), _number(second(values)))
        case ast.Call(func=ast.Name(id=name), args=items, keywords=[]) if name in _FUNCTIONS:
            parts, apply = each_of(*items), _FUNCTIONS[name]
            return lambda values: apply(*(part(values) for part in parts))
        case ast.Compare(left=left, ops=signs, comparators=items):
            first, *parts = each_of(left, *items)
            tests = [(_OPERATORS[type(s)], part) for s, part in zip(signs, parts, strict=True)]

            def compare(values: _Values) -> bool:
                before = first(values)
                for test, part in tests:
                    after = part(values)
                    if not test(_like(before, after), _like(after, before)):
                        return False
                    before = after
                return True

            return compare
    raise InputError(
        f"{ast.unparse(node)!r} is not allowed. A condition has names, numbers, text, arithmetic, "
        f"comparisons, and, or, not, and the functions {', '.join(_FUNCTIONS)}. For more, name a "
        '"module:function".'
    )


def inherited_mask(
    left_out: Mask, earlier: StageAxes, spec: InputSpec, axes: Mapping[str, Axis]
) -> Mask:
    """The cells whose input from an earlier stage is left out: all of it, if they gather."""
    if not left_out.ndim or not left_out.any():
        return np.asarray(left_out.any())
    upstream, _, keying = earlier
    keying = keying if keying and keying.lags_within(spec.lag, spec.across) else None
    for dimension, (name, axis) in reversed(list(enumerate(upstream.items()))):
        if name in spec.across:
            left_out = np.asarray(left_out.all(dimension))
        elif left_out.shape[dimension] > 1 and not (keying and name == DATE):
            values, lag = axes[name].values, spec.lag if name == DATE else 0
            found = lagged(axis, values, lag) if lag else axis.positions(values)
            left_out = left_out.take(found, dimension)
    shared = [name for name in upstream if name not in spec.across]
    sizes = dict(zip(shared, left_out.shape, strict=True))
    left_out = left_out.transpose([shared.index(name) for name in axes if name in sizes])
    left_out = left_out.reshape([sizes.get(name, 1) for name in axes])
    if keying and sizes[DATE] > 1:
        return at_earlier_dates(
            left_out, keying.earlier(upstream, axes, spec.lag), keying.name, axes
        )
    return left_out

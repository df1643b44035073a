"""Sixteen single-precision numbers that a kernel treats as one, in vector registers.

This is for a recursion run from many starts, whose state the compiler would keep in memory. Lanes
take + − * / with each other and with floats, so the type checker is told that they are floats.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from sweepfarm._numerics.intrinsics import emit_pair

LANES = 16
Table = np.typing.NDArray[np.float32]
_FLOATS, _BITS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    """numba's name for them."""


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def spread_lanes(x: float) -> float:
    """x in every lane."""
    raise NotImplementedError


def load_lanes(table: Table, row: int) -> float:
    """A row of a C-ordered table, [row, LANES]."""
    raise NotImplementedError


def store_lanes(table: Table, row: int, x: float) -> None:
    """Write such a row."""
    raise NotImplementedError


def sqrt_lanes(x: float) -> float:
    """Each lane's square root."""
    raise NotImplementedError


def frexp_lanes(x: float) -> tuple[float, float]:
    """m in [1, 2) and n such that x = m·2ⁿ, for a positive x."""
    raise NotImplementedError


def _lower(function: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """`emit(builder, *arguments)` is given floats as lanes, and a table as a pointer to rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def converted(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                return builder.bitcast(data, _FLOATS.as_pointer())
            if isinstance(kind, types.Float):
                single = builder.fptrunc(value, ir.FloatType())
                one = builder.insert_element(_FLOATS(None), single, ir.IntType(32)(0))
                return builder.shuffle_vector(one, one, _BITS(None))
            return value

        result = emit(builder, *map(converted, signature.args, arguments))
        return None if signature.return_type == types.none else result

    lower_builtin(function, *kinds)(generate)


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
    for kinds in ((_LANES, _LANES), (_LANES, types.Float), (types.Float, _LANES)):
        _lower(function, kinds, lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))


def _emit_sqrt(builder: Any, x: Any) -> Any:
    shape, name = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.sqrt.v{LANES}f32"
    return builder.call(builder.module.declare_intrinsic(name, fnty=shape), [x])


def _emit_frexp(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, _BITS)
    power = builder.sub(builder.lshr(bits, _BITS([23] * LANES)), _BITS([127] * LANES))
    rest = builder.or_(builder.and_(bits, _BITS([2**23 - 1] * LANES)), _BITS([127 << 23] * LANES))
    return emit_pair(builder, builder.bitcast(rest, _FLOATS), builder.sitofp(power, _FLOATS))


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _code)
    _define_operator(getattr(operator, f"i{_name}"), _code)

_ROW = (types.Array(types.float32, 2, "C"), types.Integer)
type_callable(spread_lanes)(lambda _: lambda x: _LANES)
type_callable(load_lanes)(lambda _: lambda table, row: _LANES)
type_callable(store_lanes)(lambda _: lambda table, row, x: types.none)
type_callable(sqrt_lanes)(lambda _: lambda x: _LANES)
type_callable(frexp_lanes)(lambda _: lambda x: types.UniTuple(_LANES, 2))
_lower(spread_lanes, (types.Float,), lambda _, x: x)
_lower(load_lanes, _ROW, lambda b, rows, row: b.load(b.gep(rows, [row]), align=4))
_lower(store_lanes, (*_ROW, _LANES), lambda b, rows, row, x: b.store(x, b.gep(rows, [row]), 4))
_lower(sqrt_lanes, (_LANES,), _emit_sqrt)
_lower(frexp_lanes, (_LANES,), _emit_frexp)

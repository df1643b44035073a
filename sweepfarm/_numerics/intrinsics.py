"""Single machine operations that numba does not expose. They can be called only from kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types

Function = TypeVar("Function", bound=Callable[..., Any])

_DOUBLE = ir.DoubleType()
_FLOAT, _INT = types.float64, types.int64


def _lowered(
    signature: Callable[..., Any], emit: Callable[..., Any]
) -> Callable[[Function], Function]:
    """Replace a declaration by the instructions that `emit(builder, *arguments)` writes."""

    def replace(declaration: Function) -> Function:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return emit(builder, *arguments)

        # numba counts the arguments from the typing function's own signature.
        typers: list[Callable[..., Any]] = [
            lambda context: (signature(), generate),
            lambda context, a: (signature(a), generate),
            lambda context, a, b: (signature(a, b), generate),
            lambda context, a, b, c: (signature(a, b, c), generate),
        ]
        typer = typers[declaration.__code__.co_argcount]
        typer.__name__, typer.__doc__ = declaration.__name__, declaration.__doc__
        return cast(Function, numba.extending.intrinsic(typer))

    return replace


def emit_pair(builder: Any, first: Any, second: Any) -> Any:
    """A tuple of two values of one type."""
    empty = ir.ArrayType(first.type, 2)(ir.Undefined)
    return builder.insert_value(builder.insert_value(empty, first, 0), second, 1)


def _emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    shape = ir.FunctionType(_DOUBLE, [_DOUBLE] * 3)
    return builder.call(builder.module.declare_intrinsic("llvm.fma", [_DOUBLE], shape), [a, b, c])


def _emit_polynomial(builder: Any, x: Any, coefficients: Any) -> Any:
    # Horner's rule in x² on pairs of terms: half as long a dependency chain as in x.
    terms = [builder.extract_value(coefficients, i) for i in range(coefficients.type.count)]
    pairs = [_emit_fma(builder, b, x, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
    total = terms[-1] if len(terms) % 2 else pairs.pop()
    square = builder.fmul(x, x)
    for pair in reversed(pairs):
        total = _emit_fma(builder, total, square, pair)
    return total


def _emit_secant(builder: Any, x: Any, y: Any, coefficients: Any) -> Any:
    # With p(x) = E(x²) + x O(x²), the slope is (x + y)(E[x², y²] + y O[x², y²]) + O(x²).
    terms = [builder.extract_value(coefficients, i) for i in range(coefficients.type.count)]
    x2, y2 = builder.fmul(x, x), builder.fmul(y, y)

    def divide(half: list[Any]) -> tuple[Any, Any]:
        value, slope = _emit_fma(builder, half[-1], x2, half[-2]), half[-1]
        for term in reversed(half[:-2]):
            value, slope = _emit_fma(builder, value, x2, term), _emit_fma(builder, slope, y2, value)
        return value, slope

    (even, even_slope), (odd, odd_slope) = divide(terms[::2]), divide(terms[1::2])
    slope = _emit_fma(
        builder, builder.fadd(x, y), _emit_fma(builder, y, odd_slope, even_slope), odd
    )
    return emit_pair(builder, _emit_fma(builder, x, odd, even), slope)


def _emit_wide_vectors(builder: Any) -> Any:
    # llvmlite's own `add` takes only the attributes that have no value.
    if isinstance(attributes := builder.function.attributes, set):
        set.add(attributes, '"prefer-vector-width"="512"')
    return ir.IntType(1)(1)


@_lowered(lambda: types.boolean(), _emit_wide_vectors)
def use_wide_vectors() -> bool:
    """Let the calling function's loops use 512-bit vectors, where the processor has them.

    The compiler otherwise stops at 256. Each element is rounded alike at any width, but the sums
    of a `summing_kernel` are not.
    """
    raise NotImplementedError


@_lowered(lambda *_: _FLOAT(_FLOAT, _FLOAT, _FLOAT), _emit_fma)
def fma(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    raise NotImplementedError


@_lowered(lambda _, coefficients: _FLOAT(_FLOAT, coefficients), _emit_polynomial)
def polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Σ coefficients[k]·x^k, unrolled."""
    raise NotImplementedError


@_lowered(lambda *given: types.UniTuple(_FLOAT, 2)(_FLOAT, _FLOAT, given[2]), _emit_secant)
def polynomial_secant(x: float, y: float, coefficients: tuple[float, ...]) -> tuple[float, float]:
    """p(x) and (p(x) − p(y))/(x − y), the second without cancellation when y is near x."""
    raise NotImplementedError


@_lowered(lambda *_: _FLOAT(types.boolean, _FLOAT, _FLOAT), ir.IRBuilder.select)
def select(condition: bool, if_true: float, if_false: float) -> float:
    """Choose between two floats, both already computed, without a branch."""
    raise NotImplementedError


@_lowered(lambda _: _INT(_FLOAT), lambda builder, x: builder.bitcast(x, ir.IntType(64)))
def to_bits(x: float) -> int:
    """The 64 bits of a float, as a signed integer."""
    raise NotImplementedError


@_lowered(lambda _: _FLOAT(_INT), lambda builder, bits: builder.bitcast(bits, _DOUBLE))
def from_bits(bits: int) -> float:
    """The float with these 64 bits."""
    raise NotImplementedError


@_lowered(lambda *_: _INT(_INT, _INT), ir.IRBuilder.lshr)
def shift_right(bits: int, count: int) -> int:
    """Shift in zeros. AVX2 has no vector form of the signed 64-bit shift that `>>` means."""
    raise NotImplementedError


@_lowered(lambda _: _INT(_INT), lambda builder, bits: builder.cttz(bits, ir.IntType(1)(0)))
def lowest_bit(bits: int) -> int:
    """The place of the lowest bit that is set."""
    raise NotImplementedError

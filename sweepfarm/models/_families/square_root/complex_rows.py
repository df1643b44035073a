"""Complex arithmetic that vectorises, on rows: a tile of real parts, then one of imaginary."""

import math

from sweepfarm._core import Floats
from sweepfarm._numerics import inline, select

TILE = 64
ROW = 2 * TILE
_TINY = 1e-140


@inline
def get(work: Floats, at: int) -> complex:
    return complex(work[at], work[at + TILE])


@inline
def put(work: Floats, at: int, z: complex) -> None:
    work[at], work[at + TILE] = z.real, z.imag


@inline
def times(x: float, z: complex) -> complex:
    return complex(x * z.real, x * z.imag)


@inline
def norm(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def inverse(z: complex) -> complex:
    scale = 1.0 / (norm(z) + _TINY)
    return complex(z.real * scale, -z.imag * scale)


@inline
def choose(condition: bool, a: complex, b: complex) -> complex:
    return complex(select(condition, a.real, b.real), select(condition, a.imag, b.imag))


@inline
def root(z: complex) -> complex:
    large = math.sqrt(0.5 * (math.sqrt(norm(z)) + abs(z.real)) + _TINY * 1e40)
    small = 0.5 * z.imag / large
    return choose(
        z.real >= 0.0, complex(large, small), complex(abs(small), math.copysign(large, z.imag))
    )

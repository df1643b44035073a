"""The loop that steps a block of paths through time, a cache-sized tile at a time."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweepfarm._core import Flags, Floats, InputError, Integers
from sweepfarm._numerics import fill_normals, lane_offsets
from sweepfarm.models._simulation.scheme import EXTRA, Scheme

# Not a power of two, so that the rows of a tile fall on different cache sets.
_LANES = 1000
_TILE = 32768


@dataclass(frozen=True)
class Grid:
    """Each step's length, and whether its end is recorded."""

    dt: Floats
    record: Flags

    @classmethod
    def between(cls, times: Floats, counts: Integers | int) -> "Grid":
        """Equal steps, `counts` of them, from 0 to the first of `times` and on to each next one."""
        gaps = times.copy()
        gaps[1:] -= times[:-1]
        # Kernels recompute their coefficients when the step changes, so rounding must not do so.
        if gaps.size and np.ptp(gaps) <= 1e-15 * times[-1]:
            gaps[:] = gaps[0]
        if isinstance(counts, int) and counts == 1:
            return cls(gaps, np.ones(gaps.size, np.bool_))
        dt = np.repeat(gaps / counts, counts)
        record = np.zeros(dt.size, np.bool_)
        record[np.cumsum(np.broadcast_to(counts, gaps.shape)) - 1] = True
        return cls(dt, record)


def periods_between(times: Floats, period: float) -> Integers:
    """The number of a discrete-time model's periods up to each time, from the one before."""
    whole = np.rint(times / period)
    counts = np.diff(whole, prepend=0).astype(np.int64)
    wrong = (abs(times / period - whole) > 1e-6) | (counts < 1)
    if wrong.any():
        raise InputError(
            f"the model moves in periods of {period:.6g} years, and {times[wrong][0]:.6g} is not "
            "a whole number of them. Round the times, or change the model's period."
        )
    return counts


def stream_keys(seed: int | np.random.Generator) -> NDArray[np.uint64]:
    """Keys for the start, the volatility and the price. A generator moves on by six draws."""
    if not isinstance(seed, np.random.Generator):
        if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
            raise InputError(f"seed must be a whole number from 0, or a Generator, not {seed!r}.")
        seed = np.random.default_rng(seed)
    return seed.integers(2**64, size=(3, 2), dtype=np.uint64)


class Block:
    """Consecutive paths, stepped together. Path i's draws depend only on the keys and on i."""

    def __init__(
        self, scheme: Scheme, keys: NDArray[np.uint64], first: int, lanes: int, antithetic: bool
    ) -> None:
        self.first, self.lanes = first, lanes
        self._scheme, self._keys = scheme, keys
        sharing = 2 if antithetic else 1
        self._offsets = np.empty((len(keys), lanes // sharing), np.uint64)
        for key, offsets in zip(keys, self._offsets, strict=True):
            lane_offsets(key, first // sharing, offsets)
        self.state = scheme.start(self._normals(0, 0, scheme.factors))

    def _normals(self, stream: int, first: int, count: int) -> Floats:
        normals = np.empty((count, self.lanes))
        fill_normals(self._keys[stream], self._offsets[stream], first, normals)
        return normals

    def price_normals(self, first_record: int, count: int) -> Floats:
        """The price's own shocks, [record, lane]."""
        return self._normals(2, first_record, count)

    def walk(self, grid: Grid) -> Iterator[tuple[int, Floats]]:
        """Yield the index of a record, and it and some that follow as [record, row, lane]."""
        scheme, factors, done = self._scheme, self._scheme.factors, 0
        memory = scheme.memory(grid.dt, self.lanes) if grid.dt.size else ()
        length = max(_TILE // (self.lanes * factors), 1)
        tile = _on_cache_lines(min(length, grid.dt.size) * factors, self.lanes)
        for start in range(0, grid.dt.size, length):
            dt, record = grid.dt[start : start + length], grid.record[start : start + length]
            normals = tile[: dt.size * factors]
            fill_normals(self._keys[1], self._offsets[1], start * factors, normals)
            out = np.empty((np.count_nonzero(record), EXTRA + scheme.controls, self.lanes))
            normals = normals.reshape(dt.size, factors, -1)
            scheme.advance(dt, record, normals, self.state, out, *memory)
            if len(out):
                yield done, out
            done += len(out)


def _on_cache_lines(rows: int, columns: int) -> Floats:
    """An empty table that starts on a multiple of 64 bytes, so that no wide store is split."""
    spare = np.empty(rows * columns + 7)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + rows * columns].reshape(rows, columns)


def blocks(
    scheme: Scheme, paths: int, seed: int | np.random.Generator, antithetic: bool
) -> Iterator[Block]:
    """The paths, in blocks. With `antithetic`, paths 2i and 2i + 1 have opposite shocks."""
    if antithetic and paths % 2:
        raise InputError(f"antithetic paths come in pairs, so paths must be even, not {paths}.")
    keys = stream_keys(seed)
    for first in range(0, paths, _LANES):
        yield Block(scheme, keys, first, min(_LANES, paths - first), antithetic)

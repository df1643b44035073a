"""Counter-based random numbers: draw n of lane i is a pure function of (key, i, n).

So a lane's numbers do not depend on how many lanes there are, or on the order of drawing. Each
lane is a SplitMix64 sequence (Steele, Lea and Flood 2014) from a hashed offset, with the key's
second word folded in between the mixing rounds. Normals come from a 1024-layer ziggurat
(Marsaglia and Tsang 2000), which is exact.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sweepfarm._numerics.intrinsics import lowest_bit, select, use_wide_vectors
from sweepfarm._numerics.jit import inline, kernel

Word = np.uint64

_GOLDEN = Word(0x9E3779B97F4A7C15)
_FIRST, _SECOND = Word(0xBF58476D1CE4E5B9), Word(0x94D049BB133111EB)
_LAYERS = 1024
_DRAWS_AT_ONCE = 512
# Where the tail starts, such that the layers have equal areas and the last ends at the mode.
_TAIL = 4.038849846109504


def _layer_edges() -> NDArray[np.float64]:
    height = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.exp(-0.5 * _EDGES**2)


@inline
def _mix(counter: Word, salt: Word) -> Word:
    bits = (counter ^ (counter >> Word(30))) * _FIRST + salt
    bits = (bits ^ (bits >> Word(27))) * _SECOND
    return bits ^ (bits >> Word(31))


@inline
def next_bits(bits: Word) -> Word:
    """Fresh bits from used ones, for the extra draws of a rejection sampler."""
    return _mix(bits + _GOLDEN, _GOLDEN)


@inline
def uniform(bits: Word) -> float:
    """A uniform number strictly between 0 and 1."""
    return (float(np.int64(bits >> Word(12))) + 0.5) * 2.0**-52


@inline
def _candidate(bits: Word) -> tuple[float, Word]:
    layer = bits & Word(_LAYERS - 1)
    return float(np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer], layer


@kernel
def _normal_by_rejection(bits: Word) -> float:
    while True:
        z, layer = _candidate(bits)
        inner = layer + Word(1)
        if abs(z) < _EDGES[inner]:
            return z
        bits = next_bits(bits)
        while layer == 0:
            excess = -math.log(uniform(bits)) / _TAIL
            bits = next_bits(bits)
            if -2.0 * math.log(uniform(bits)) > excess * excess:
                return math.copysign(_TAIL + excess, z)
            bits = next_bits(bits)
        height = _HEIGHTS[layer] + uniform(bits) * (_HEIGHTS[inner] - _HEIGHTS[layer])
        if height < math.exp(-0.5 * z * z):
            return z
        bits = next_bits(bits)


@inline
def normal(bits: Word) -> float:
    """A standard normal number."""
    z, layer = _candidate(bits)
    return z if abs(z) < _EDGES[layer + Word(1)] else _normal_by_rejection(bits)


@kernel
def gamma(shape: float, bits: Word) -> float:
    """A gamma number of unit scale, by Marsaglia and Tsang's (2000) squeeze on a cubed normal."""
    bits = next_bits(bits)
    boost = uniform(bits) ** (1.0 / shape) if shape < 1.0 else 1.0
    d = shape + (2.0 / 3.0 if shape < 1.0 else -1.0 / 3.0)
    while True:
        # Salted, so that these draws differ from any that a rejected normal goes on to use.
        bits = _mix(bits, _FIRST)
        z = normal(bits)
        root = 1.0 + z / math.sqrt(9.0 * d)
        cube = root * root * root
        bits = _mix(bits, _SECOND)
        u = uniform(bits)
        if root > 0.0 and (
            u < 1.0 - 0.0331 * z**4 or math.log(u) < 0.5 * z * z + d * (1.0 - cube + math.log(cube))
        ):
            return boost * d * cube


@kernel
def lane_offsets(key: NDArray[np.uint64], first_lane: int, out: NDArray[np.uint64]) -> None:
    """Where each of some consecutive lanes starts, under a key of two words."""
    for i in range(out.size):
        out[i] = _mix(key[0] + Word(first_lane + i) * _GOLDEN, ~key[1])


@inline
def _to_normals(bits: NDArray[np.uint64], out: NDArray[np.float64]) -> None:
    """`normal` of each. Rejections wait for a second pass, so that the first vectorises."""
    use_wide_vectors()
    for i in range(out.size):
        z, layer = _candidate(bits[i])
        out[i] = select(abs(z) < _EDGES[layer + Word(1)], z, math.nan)
    for first in range(0, out.size, 64):
        rejected = 0
        for j in range(min(64, out.size - first)):
            rejected |= int(math.isnan(out[Word(first + j)])) << j
        while rejected:
            i = first + lowest_bit(rejected)
            out[i] = _normal_by_rejection(bits[i])
            rejected &= rejected - 1


@kernel
def fill_normals(
    key: NDArray[np.uint64], offsets: NDArray[np.uint64], first_draw: int, out: NDArray[np.float64]
) -> None:
    """out[n, i] = draw `first_draw + n` of lane i.

    If `out` has two columns for each lane, they get the draw and its negative: antithetic pairs.
    """
    use_wide_vectors()
    salt, lanes, flat = key[1], offsets.size, out.reshape(-1)
    rows = max(_DRAWS_AT_ONCE // max(lanes, 1), 1)
    bits, drawn = np.empty(rows * lanes, np.uint64), np.empty(rows * lanes)
    for first in range(0, len(out), rows):
        count = min(rows, len(out) - first)
        for n in range(count):
            counter = Word(first_draw + first + n) * _GOLDEN
            for i in range(lanes):
                bits[Word(n * lanes + i)] = _mix(offsets[i] + counter, salt)
        is_paired, target = out.shape[1] > lanes, flat[first * out.shape[1] :]
        _to_normals(bits, (drawn if is_paired else target)[: count * lanes])
        for i in range(count * lanes if is_paired else 0):
            target[2 * i], target[2 * i + 1] = drawn[i], -drawn[i]

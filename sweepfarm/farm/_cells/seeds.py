"""Random streams by cell identity.

A cell's 128-bit key is a hash of the seed, the stage's name and the cell's coordinate values.
Stored results depend on every constant here: changing one breaks reruns of existing stores.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.random import PCG64, Generator, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import NDArray

from sweepfarm.farm._cells.axes import Array, Axis, Positions
from sweepfarm.farm._cells.labels import KEY

Words = NDArray[np.uint64]
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_AT_ONCE = 2048  # Keys. So few keep the temporaries in the processor's cache.


def text_key(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def mix(words: Words) -> Words:
    """The SplitMix64 finaliser (Steele, Lea and Flood 2014), a bijection on 64-bit words."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _label_words(values: Array) -> Words:
    if values.dtype.kind == "U":
        return np.array([text_key(value) for value in values.tolist()], dtype=np.uint64)
    if values.dtype.kind == "f":
        # 1 and 1.0 are the same label, so that an axis of whole numbers can grow by 0.5.
        whole = (np.abs(values) < 2.0**63) & (values == np.trunc(values))
        integers = np.where(whole, values, 0).astype(np.int64)
        return np.where(whole, integers, values.view(np.int64)).view(np.uint64)
    return values.astype(np.int64).view(np.uint64)


def _key_word(key: str) -> int:
    """A number, string or date among other types has the word that it has on an axis of its own."""
    kind, text = key[0], key[2:]
    if kind == "b":
        return int(text == "True")
    if kind == "d" or (kind == "n" and text.removeprefix("-").isdigit()):
        return int(text.split()[0]) % 2**64
    if kind in "nf" and not text.removeprefix("-").isdigit():
        return int(_label_words(np.array([float(text)]))[0])
    return text_key(text if kind == "s" else key)


def _axis_words(axis: Axis) -> Words:
    if (labels := axis.labels()).has_objects:
        return np.array([_key_word(key) for key in labels.marks[KEY].tolist()], dtype=np.uint64)
    return _label_words(axis.values)


def cell_keys(
    seed: int, stage: str, coordinates: Iterable[tuple[Axis, Positions]], count: int
) -> Words:
    """Keys of shape (count, 2). Axes add up, so that their order does not matter."""

    def salt(text: str) -> Words:
        return np.array([text_key(f"{half}/{seed}/{stage}/{text}") for half in (0, 1)], np.uint64)

    by_label = [
        (mix(mix(_axis_words(axis) + _GOLDEN)[:, None] ^ salt(axis.name)), positions)
        for axis, positions in coordinates
    ]
    keys = np.tile(salt(""), (count, 1))
    for part in _parts(count):
        keys[part] = mix(sum((words.take(at[part], 0) for words, at in by_label), keys[part]))
    return keys


def _parts(count: int) -> Iterator[slice]:
    return (slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE))


def _expand(keys: Words, first: int, count: int) -> Words:
    """Words `first` onwards of each key's counter-based stream."""
    counters = np.arange(first + 1, first + count + 1, dtype=np.uint64) * _GOLDEN
    return mix(mix(keys[:, :1] + counters) ^ keys[:, 1:])


class _CellSeed(ISpawnableSeedSequence):
    """Hands PCG64 four ready words: `SeedSequence` would take several times as long."""

    _full: SeedSequence | None = None

    def __init__(self, words: Words) -> None:
        self._words = words

    def _sequence(self) -> SeedSequence:
        if self._full is None:
            self._full = SeedSequence(self._words.tolist())
        return self._full

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        if n_words == 4 and dtype is np.uint64:
            return self._words
        return self._sequence().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._sequence().spawn(n_children)


def generators(keys: Words) -> Iterator[Generator]:
    """A fresh generator for each key."""
    words = chain.from_iterable(_expand(keys[part], 0, 4) for part in _parts(len(keys)))
    seeds: Iterable[Any] = map(_CellSeed, words)
    return map(Generator, map(PCG64, seeds))


class Streams:
    """The `rng` of a batch study: one stream a cell, whatever else is in the batch.

    Draws have the cells along their first dimension. Iterating gives each cell's numpy `Generator`,
    the one that a study without `batch` would get.

    Parameters
    ----------
    keys
        Two 64-bit words a cell. Kernels with a generator of their own read them as `rng.keys`.
    """

    def __init__(self, keys: Words) -> None:
        self.keys = keys
        self._used = 4  # The first four words seed the cell's Generator.

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Generator]:
        return generators(self.keys)

    def random(self, size: int | Sequence[int] = ()) -> NDArray[np.float64]:
        """Draw from the uniform law on (0, 1).

        Parameters
        ----------
        size
            The shape of each cell's draws.

        Returns
        -------
        ndarray
            Of shape `(cells, *size)`.
        """
        shape = (size,) if isinstance(size, int | np.integer) else tuple(size)
        count = int(np.prod(shape))
        words = _expand(self.keys, self._used, count)
        self._used += count
        uniform = ((words >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52
        return uniform.reshape(len(self), *shape)

    def standard_normal(self, size: int | Sequence[int] = ()) -> NDArray[np.float64]:
        """Draw from the standard normal law.

        Parameters
        ----------
        size
            The shape of each cell's draws.

        Returns
        -------
        ndarray
            Of shape `(cells, *size)`.
        """
        from scipy.special import ndtri

        return np.asarray(ndtri(self.random(size)))

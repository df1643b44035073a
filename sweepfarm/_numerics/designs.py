"""Designs of experiments: the points at which to run a model. Callers check the arguments."""

import warnings
from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from sweepfarm._core import Floats


def sobol_points(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """The start of a scrambled Sobol sequence in the unit cube, as [point, dimension]."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, rng=rng)
    with warnings.catch_warnings():  # Any count is allowed; the docs advise a power of two.
        warnings.simplefilter("ignore", UserWarning)
        return np.asarray(engine.random(count))


def saltelli_points(pairs: Floats) -> Floats:
    """From each row [A, B] of 2d numbers, d + 2 points: A; A with its j-th from B, each j; B."""
    a, b = np.hsplit(pairs, 2)
    size = a.shape[1]
    from_b = np.vstack([np.zeros(size), np.eye(size), np.ones(size)]) > 0
    return np.where(from_b, b[:, None], a[:, None]).reshape(-1, size)


def bumped_points(
    base: Mapping[str, float], bumps: Iterable[float], groups: Sequence[Container[str]]
) -> list[Mapping[str, float]]:
    """The base point; then, for each bump, each group of parameters in turn times 1 + bump."""
    moved = (
        {name: value * (1 + bump) if name in group else value for name, value in base.items()}
        for bump in bumps
        for group in groups
    )
    return [base, *moved]

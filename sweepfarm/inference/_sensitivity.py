"""How an output depends on its inputs: locally by relative bumps, globally by Sobol indices.

A design maps each parameter's name to its value at every point. Outputs have one row for each
point, and may have further axes, such as a smile's strikes.
"""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Floats, InputError, SweepfarmWarning, normal_quantile, unknown_name
from sweepfarm._numerics import bumped_points, saltelli_points, sobol_points
from sweepfarm.inference._summary import Estimate, mean_of_usable


@dataclass(frozen=True)
class SobolIndices:
    """Shares of an output's variance, along the parameters and then the output's own axes.

    Attributes
    ----------
    names
        The parameters, in order.
    first_order
        What each explains alone.
    total
        What it explains with its interactions.
    first_order_interval, total_interval
        The lower and the upper ends, along a further first axis.
    variance
        Of the output.
    samples, samples_used
        The design's base samples, and those that no failure spoils.
    failures
        How many outputs were not finite. Each spoils its whole base sample.
    """

    names: tuple[str, ...]
    first_order: Estimate
    total: Estimate
    first_order_interval: Floats
    total_interval: Floats
    variance: Floats
    samples: int
    samples_used: NDArray[np.int64]
    failures: NDArray[np.int64]

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{self.samples_used} of {self.samples} samples; {self.failures} outputs failed"]
        for row, name in enumerate(self.names):
            first, total = (
                Estimate(x.value[row], x.se[row]) for x in (self.first_order, self.total)
            )
            lines.append(f"{name:<{width}}  first order {first}, total {total}")
        return "\n".join(lines)


@dataclass(frozen=True)
class BumpEffects:
    """What each point of a design does to an output, against the first point.

    Attributes
    ----------
    labels
        Each point's bumps, in words. Arrays have the points along their first axis.
    change, relative_change
        In the output's units, and as a share of its first value.
    elasticity
        The relative change in the output over that in the parameters, where all that moved did so
        in one proportion; NaN elsewhere.
    interaction
        A combined bump's change less the sum of its parts' changes, where the design holds each
        part alone; NaN elsewhere.
    failures
        How many outputs were not finite.
    """

    labels: tuple[str, ...]
    change: Floats
    relative_change: Floats
    elasticity: Floats
    interaction: Floats
    failures: NDArray[np.int64]

    def __repr__(self) -> str:
        width = max(map(len, self.labels))
        rows = zip(self.labels, np.round(100 * self.relative_change, 3), strict=True)
        lines = [f"{label:<{width}}  {percent}%" for label, percent in rows]
        return "\n".join([f"Relative changes; {self.failures} outputs failed", *lines[1:]])


def saltelli_design(
    bounds: Mapping[str, tuple[float, float]], samples: int, *, seed: int | np.random.Generator
) -> dict[str, Floats]:
    """Points for `sobol_indices`, uniform within `bounds`, from a scrambled Sobol sequence.

    With d parameters, each sample gives d + 2 points in a row: A; A with its j-th parameter from B,
    for each j; and B.

    Parameters
    ----------
    bounds
        Each parameter's (low, high).
    samples
        The number of base samples, best a power of two.
    seed
        Of the scrambling: an integer or a Generator.

    Returns
    -------
    dict[str, ndarray]
        Each parameter's value at every point.
    """
    if not isinstance(samples, numbers.Integral) or samples < 2:
        raise InputError(f"samples must be a whole number of at least 2, not {samples!r}.")
    limits = _table("bounds", bounds)
    if len(limits) != 2 or not np.all(limits[0] < limits[1]):
        raise InputError(f"each parameter's bounds must be (low, high), not as in {bounds}.")
    pairs = sobol_points(int(samples), 2 * len(bounds), np.random.default_rng(seed))
    points = limits[0] + (limits[1] - limits[0]) * saltelli_points(pairs)
    return dict(zip(bounds, points.T, strict=True))


def sobol_indices(
    outputs: ArrayLike, design: Mapping[str, ArrayLike], *, confidence: float = 0.95
) -> SobolIndices:
    """First-order and total indices from the outputs at a Saltelli design.

    With outputs centred and of variance V, they are mean(f_B (f_ABj − f_A))/V and
    mean((f_ABj − f_A)²)/2V (Saltelli's and Jansen's estimators). The errors come from the delta
    method with samples taken as independent, which is cautious for a Sobol sequence.

    Parameters
    ----------
    outputs
        A row for each point of the design, with NaN where it failed. It may have further axes.
    design
        As `saltelli_design` gave it.
    confidence
        The level of the intervals.

    Returns
    -------
    SobolIndices
        The indices, with their standard errors.

    Examples
    --------
    >>> from sweepfarm.inference import saltelli_design, sobol_indices
    >>> design = saltelli_design({"a": (0, 1), "b": (0, 1)}, 1024, seed=0)
    >>> sobol_indices(design["a"] + 2 * design["b"], design).total.value.round(2)
    array([0.2, 0.8])
    """
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie strictly between 0 and 1, not {confidence!r}.")
    points = _table("design", design)
    columns = _saltelli_columns(points)
    values = _outputs(outputs, len(points))
    # [A, each AB, B; ...; sample]
    values = np.moveaxis(values.reshape(-1, len(design) + 2, *values.shape[1:]), 0, -1).copy()
    failed = (~np.isfinite(values)).sum(axis=0)
    failures, usable = failed.sum(axis=-1), failed == 0
    if failures.any():
        warnings.warn(
            f"{failures.sum():,} of {values.size:,} outputs are not finite, which removes "
            f"{np.count_nonzero(~usable):,} of {usable.size:,} samples. The indices describe the "
            "rest; if the failures share a region, narrow the bounds.",
            SweepfarmWarning,
            stacklevel=2,
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        values -= mean_of_usable((values[0] + values[-1]) / 2, usable).value[..., None]
        squares = (values[0] ** 2 + values[-1] ** 2) / 2
        variance = mean_of_usable(squares, usable).value
        moves = values[1 + columns] - values[0]
        # A constant output has no variance to share out, whatever rounding has left.
        scale = np.where(((values[0] != values[-1]) & usable).any(axis=-1), variance, np.nan)

        def share(terms: Floats) -> Estimate:
            index = mean_of_usable(terms, usable).value / scale
            return Estimate(
                index, mean_of_usable(terms - index[..., None] * squares, usable).se / scale
            )

        first_order, total = share(values[-1] * moves), share(moves**2 / 2)
    margins = normal_quantile(float(confidence)) * np.array([-1.0, 1.0])
    return SobolIndices(
        names=tuple(design),
        first_order=first_order,
        total=total,
        first_order_interval=first_order.value + np.multiply.outer(margins, first_order.se),
        total_interval=total.value + np.multiply.outer(margins, total.se),
        variance=variance,
        samples=values.shape[-1],
        samples_used=usable.sum(axis=-1),
        failures=failures,
    )


def _saltelli_columns(points: Floats) -> NDArray[np.intp]:
    """Which of a sample's middle points moves each parameter, whatever order they are named in."""
    size = points.shape[1]
    if len(points) >= 2 * (size + 2) and len(points) % (size + 2) == 0:
        samples = points.reshape(-1, size + 2, size)
        columns: NDArray[np.intp] = (samples[:, 1:-1] != samples[:, :1]).any(axis=0).argmax(axis=0)
        ordered = samples[:, :, np.argsort(columns)]
        expected = saltelli_points(np.hstack([ordered[:, 0], ordered[:, -1]]))
        if np.array_equal(expected, ordered.reshape(-1, size)):
            return columns
    raise InputError(
        "Sobol indices need every point of a Saltelli design of at least two samples, in its "
        "order. Use saltelli_design, or `saltelli` in a job."
    )


def bump_design(
    base: Mapping[str, float],
    bump: float | Sequence[float] = 0.1,
    *,
    combinations: Sequence[Sequence[str]] | None = None,
) -> dict[str, Floats]:
    """The base point; then, for each bump, parameters times 1 + bump, alone and in combination.

    Parameters
    ----------
    base
        Each parameter's value, none of them zero.
    bump
        A relative change such as 0.1 or −0.1, or several.
    combinations
        Lists of the names that move together; by default, all of them.

    Returns
    -------
    dict[str, ndarray]
        Each parameter's value at every point.
    """
    start = _table("base", {name: [value] for name, value in base.items()})[0]
    bumps = np.array(bump, dtype=np.float64, ndmin=1)
    if not (bumps.size and np.all(np.isfinite(bumps) & (bumps != 0))):
        raise InputError(f"a bump is a relative change such as 0.1 or -0.1, not {bump!r}.")
    for name in (name for name, value in base.items() if value == 0):
        raise InputError(f"{name} is 0, which a relative bump cannot move; leave it out of base.")
    groups: list[tuple[str, ...]] = [(name,) for name in base]
    for group in [tuple(base)] if combinations is None else map(tuple, combinations):
        for name in set(group) - base.keys():
            raise unknown_name("parameter", name, base)
        groups += [group] if len(group) > 1 else []
    points = bumped_points(dict(zip(base, start, strict=True)), bumps, groups)
    return {name: np.array([point[name] for point in points]) for name in base}


def bump_effects(outputs: ArrayLike, design: Mapping[str, ArrayLike]) -> BumpEffects:
    """Changes in an output from a design's first point to each other one (Lin 2002, 7.4).

    For a simulated output, use the same random numbers at every point.

    Parameters
    ----------
    outputs
        A row for each point of the design, with NaN where it failed. It may have further axes.
    design
        Each parameter's value at every point, as from `bump_design`.

    Returns
    -------
    BumpEffects
        The changes, elasticities and interactions.
    """
    points = _table("design", design)
    values = _outputs(outputs, len(points))
    failures = (~np.isfinite(values)).sum(axis=0)
    if failures.any():
        warnings.warn(
            f"{failures.sum():,} of {values.size:,} outputs are not finite; their effects are NaN.",
            SweepfarmWarning,
            stacklevel=2,
        )
    values = np.where(np.isfinite(values), values, np.nan)
    moved, names = points != points[0], np.array(list(design))
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes, change = points / points[0] - 1, values - values[0]
        relative = np.where(values[0] != 0, change / values[0], np.nan)
    singles = np.flatnonzero(moved.sum(axis=1) == 1)
    alone = {(moved[row].argmax(), points[row, moved[row].argmax()]): row for row in singles}
    elasticity, interaction = np.full((2, *values.shape), np.nan)
    labels = []
    for row, columns in enumerate(map(np.flatnonzero, moved)):
        size = sizes[row, columns]
        parts = zip(names[columns], size, strict=True)
        labels.append(" ".join(f"{name}{100 * each:+.6g}%" for name, each in parts) or "base")
        if size.size and np.isfinite(size).all() and np.allclose(size, size[0], atol=0):
            elasticity[row] = relative[row] / size[0]
        keys = [(column, points[row, column]) for column in columns]
        if len(keys) > 1 and all(key in alone for key in keys):
            interaction[row] = change[row] - sum(change[alone[key]] for key in keys)
    return BumpEffects(tuple(labels), change, relative, elasticity, interaction, failures)


def _table(what: str, columns: Mapping[str, ArrayLike]) -> Floats:
    """A mapping's equally long columns, as [row, parameter]."""
    try:
        table = np.array([columns[name] for name in columns], dtype=np.float64).T
    except (TypeError, ValueError, IndexError):
        table = np.empty(0)
    if table.ndim != 2 or not table.size or not np.isfinite(table).all():
        raise InputError(f"{what} must map one name or more to finite numbers, as many for each.")
    return table


def _outputs(outputs: ArrayLike, points: int) -> Floats:
    try:
        values = np.asarray(outputs, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("outputs must be numbers.") from None
    if values.shape[:1] != (points,):
        raise InputError(
            f"the design has {points:,} points, but outputs has the shape {values.shape}. Give one "
            "row for each point, with NaN where it failed."
        )
    return values

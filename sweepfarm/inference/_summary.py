"""Summaries of Monte Carlo replicates, each with its own Monte Carlo standard error."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Flags, Floats, InputError, Integers, SweepfarmWarning


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo figure and its standard error.

    Attributes
    ----------
    value, se
        In the same units. Both are NaN without enough replicates.
    """

    value: Floats
    se: Floats

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return " ± ".join(np.array2string(part, precision=4) for part in (self.value, self.se))
        return f"{self.value:.5g} ± {self.se:.2g}"


@dataclass(frozen=True)
class ReplicateSummary:
    """An estimator's sampling behaviour, over the replicates that did not fail.

    Attributes
    ----------
    replicates, failures
        How many there are, and how many are NaN or infinite.
    failure_rate
        The share that failed.
    mean, sd
        Of the estimates, in their units.
    quantiles
        By their shares, such as 0.5.
    bias, rmse
        Against the true value; None without one.
    coverage
        The share of intervals that hold the truth; None without intervals.
    missing_intervals
        How many usable estimates have an interval of NaN. They count as misses.
    """

    replicates: int
    failures: Integers
    failure_rate: Estimate
    mean: Estimate
    sd: Estimate
    quantiles: dict[float, Estimate] = field(default_factory=dict)
    bias: Estimate | None = None
    rmse: Estimate | None = None
    coverage: Estimate | None = None
    missing_intervals: Integers | None = None

    def __repr__(self) -> str:
        rows = {"mean": self.mean, "sd": self.sd, "bias": self.bias, "rmse": self.rmse}
        rows |= {f"{100 * share:g}% quantile": each for share, each in self.quantiles.items()}
        rows |= {"coverage": self.coverage}
        lines = [f"{name:<16}{each}" for name, each in rows.items() if each is not None]
        return "\n".join([f"{self.replicates:,} replicates, {self.failures} failed", *lines])


def summarise_replicates(
    estimates: ArrayLike,
    *,
    truth: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    axis: int = -1,
) -> ReplicateSummary:
    """Mean, standard deviation, quantiles, bias, RMSE and coverage over independent replicates.

    The errors of `sd` and `rmse` use fourth moments, so they do not assume normality; that of a
    quantile comes from the neighbouring order statistics.

    Parameters
    ----------
    estimates
        One for each replicate. One that is NaN or infinite is counted as a failure.
    truth
        The true value. It broadcasts against the other axes.
    lower, upper
        Each replicate's interval. They need `truth`.
    quantiles
        Shares between 0 and 1.
    axis
        Along which the replicates run.

    Returns
    -------
    ReplicateSummary
        Each figure with its Monte Carlo standard error.

    Examples
    --------
    >>> from sweepfarm.inference import summarise_replicates
    >>> summarise_replicates([0.9, 1.1, 1.3, float("nan")], truth=1.0).bias
    0.1 ± 0.12
    """
    values = replicates_last("estimates", estimates, axis)
    if not all(0 < share < 1 for share in quantiles):
        raise InputError(f"quantiles must lie strictly between 0 and 1, not {quantiles}.")
    if (lower is None) != (upper is None) or (lower is not None and truth is None):
        raise InputError("coverage needs all three of lower, upper and truth.")
    usable = np.isfinite(values)
    count, total = usable.sum(axis=-1), values.shape[-1]
    bias = rmse = coverage = missing = None
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = mean_of_usable(values, usable)
        deviations = (values - mean.value[..., None]) ** 2
        variance = mean_of_usable(deviations, usable).value * count / (count - 1)
        fourth = mean_of_usable(deviations**2, usable).value
        variance_se = np.sqrt((fourth - variance**2 * (count - 3) / (count - 1)) / count)
        ordered = np.sort(np.where(usable, values, np.nan), axis=-1)
        if truth is not None:
            true = _broadcast("truth", truth, count.shape)[..., None]
            bias = Estimate(mean.value - true[..., 0], mean.se)
            rmse = _root(mean_of_usable((values - true) ** 2, usable))
        if lower is not None and upper is not None:
            low, high = (
                np.moveaxis(_broadcast(name, end, np.shape(estimates)), axis, -1)
                for name, end in [("lower", lower), ("upper", upper)]
            )
            covered = ((low <= true) & (true <= high) & usable).sum(axis=-1)
            coverage = _proportion(covered, np.where(np.isnan(true[..., 0]), np.nan, count))
            missing = ((np.isnan(low) | np.isnan(high)) & usable).sum(axis=-1)
        return ReplicateSummary(
            replicates=total,
            failures=total - count,
            failure_rate=_proportion(total - count, np.array(total)),
            mean=mean,
            sd=_root(Estimate(variance, variance_se)),
            quantiles={float(share): _quantile(ordered, count, share) for share in quantiles},
            bias=bias,
            rmse=rmse,
            coverage=coverage,
            missing_intervals=missing,
        )


def pool_replicates(
    values: ArrayLike, standard_errors: ArrayLike, *, sizes: ArrayLike | None = None, axis: int = -1
) -> Estimate:
    """Combine independent Monte Carlo means into what one run of all their samples would give.

    Replicates are never weighted by their estimated errors: a low price comes with a low error, so
    that would bias the result. Failed ones (NaN) are left out, with a warning that counts them.

    Parameters
    ----------
    values, standard_errors
        Each replicate's mean, and its error.
    sizes
        Their numbers of paths, by which they are weighted; equal by default.
    axis
        Along which the replicates run.

    Returns
    -------
    Estimate
        The pooled mean and its standard error.
    """
    means, shape = replicates_last("values", values, axis), np.shape(values)
    errors = np.moveaxis(_broadcast("standard_errors", standard_errors, shape), axis, -1)
    weights = _broadcast("sizes", 1.0 if sizes is None else sizes, means.shape[-1:])
    if not np.all((weights > 0) & (weights < np.inf)) or np.any(errors < 0):
        raise InputError("sizes must be positive, and standard_errors not negative.")
    usable = np.isfinite(means) & np.isfinite(errors)
    if not usable.all():
        warnings.warn(
            f"{np.count_nonzero(~usable):,} of {usable.size:,} values are not finite and were left "
            "out of the pool.",
            SweepfarmWarning,
            stacklevel=2,
        )
    with np.errstate(invalid="ignore"):
        total = (weights * usable).sum(axis=-1)
        value = np.sum(weights * means, axis=-1, where=usable) / total
        return Estimate(
            value, np.sqrt(np.sum((weights * errors) ** 2, axis=-1, where=usable)) / total
        )


def mean_of_usable(values: Floats, usable: Flags) -> Estimate:
    """The mean over the last axis of the values that are marked usable."""
    count = usable.sum(axis=-1)
    mean = np.sum(values, axis=-1, where=usable) / count
    squares = np.sum((values - mean[..., None]) ** 2, axis=-1, where=usable)
    return Estimate(mean, np.sqrt(squares / (count * (count - 1))))


def _root(square: Estimate) -> Estimate:
    """The square root, with its error by the delta method."""
    root = np.sqrt(square.value)
    return Estimate(root, square.se / np.where(root > 0, 2 * root, 1.0))


def _proportion(hits: Integers, count: NDArray[np.number]) -> Estimate:
    """The error is half the width of Wilson's one-sigma interval, so it is never zero."""
    share: Floats = np.divide(hits, count)
    return Estimate(share, np.sqrt(count * share * (1 - share) + 0.25) / (count + 1))


def _quantile(ordered: Floats, count: Integers, share: float) -> Estimate:
    def at(shares: Floats) -> Floats:
        place = (shares * np.maximum(count - 1, 0))[..., None]
        below, above = (
            np.take_along_axis(ordered, side(place).astype(np.int64), axis=-1)
            for side in (np.floor, np.ceil)
        )
        between: Floats = (below + (place % 1) * (above - below))[..., 0][()]
        return between

    # The share of replicates below the true quantile is binomial.
    spread = np.sqrt(share * (1 - share) / np.maximum(count, 1))
    low, high = np.maximum(share - 2 * spread, 0), np.minimum(share + 2 * spread, 1)
    se = (at(high) - at(low)) * spread / (high - low)
    return Estimate(at(np.full(count.shape, share)), np.where(count > 1, se, np.nan)[()])


def replicates_last(name: str, given: ArrayLike, axis: int) -> Floats:
    try:
        values = np.moveaxis(np.asarray(given, dtype=np.float64), axis, -1)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be numbers with replicates on axis {axis}: {error}."
        ) from None
    if not values.shape[-1]:
        raise InputError(f"{name} holds no replicates.")
    # numpy's order of summation, and so its rounding, depends on the layout.
    return np.ascontiguousarray(values)


def _broadcast(name: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    try:
        return np.broadcast_to(np.asarray(given, dtype=np.float64), shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers that broadcast to the shape {shape}.") from None

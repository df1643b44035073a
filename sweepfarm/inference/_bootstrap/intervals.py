"""Confidence intervals from bootstrap replicates, however those were drawn."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Flags, Floats, InputError, unknown_name
from sweepfarm.inference._summary import _broadcast, replicates_last

INTERVALS = ("percentile", "basic", "bca", "t")


@dataclass(frozen=True)
class BootstrapInterval:
    """An interval for each estimate, in its units.

    Attributes
    ----------
    estimate
        The estimate from the data.
    lower, upper
        The ends; NaN with fewer than two usable replicates.
    se
        The replicates' standard deviation.
    bias
        Their mean less the estimate.
    replicates, failures
        How many there are, and how many the method could not use.
    method, level
        As given to `bootstrap_interval`.
    """

    estimate: Floats
    lower: Floats
    upper: Floats
    se: Floats
    bias: Floats
    replicates: int
    failures: NDArray[np.int64]
    method: str
    level: float

    def __repr__(self) -> str:
        columns = map(np.ravel, (self.estimate, self.lower, self.upper, self.se, self.failures))
        rows = [
            f"{estimate:.5g}  [{lower:.5g}, {upper:.5g}]  se {se:.2g}, {failures} failed"
            for estimate, lower, upper, se, failures in zip(*columns, strict=True)
        ]
        title = f"{100 * self.level:g}% {self.method} interval from {self.replicates:,} replicates"
        return "\n".join([title, *rows])


def bootstrap_interval(
    estimate: ArrayLike,
    replicates: ArrayLike,
    *,
    method: str = "percentile",
    level: float = 0.95,
    standard_error: ArrayLike | None = None,
    replicate_errors: ArrayLike | None = None,
    jackknife: ArrayLike | None = None,
    axis: int = -1,
) -> BootstrapInterval:
    """A two-sided, equal-tailed interval from bootstrap replicates.

    With q the quantile function and α = (1 − level)/2, the methods are:

    - "percentile": q(α) and q(1 − α) of the replicates θ*.
    - "basic": those, reflected about the estimate θ.
    - "bca": the quantiles at Φ(z₀ + (z₀ + z_α)/(1 − a(z₀ + z_α))), where Φ(z₀) is the share of
      replicates below θ, and a is a sixth of the skewness of the `jackknife` estimates' sum. It is
      NaN if every replicate lies on one side of θ. If θ is on a bound, which replicates reach and
      none passes, neither can be measured, and both are taken as 0.
    - "t": θ − `standard_error` × q(1 − α or α) of (θ* − θ)/`replicate_errors`.

    Of B replicates, q(α) is number α(B + 1) in order, interpolated.

    Parameters
    ----------
    estimate
        θ. It broadcasts against the replicates' other axes.
    replicates
        The estimates from the resamples. One that is NaN or infinite is counted as a failure.
    method
        One of those above.
    level
        The confidence level of the intervals.
    standard_error, replicate_errors
        For "t": the standard error of the estimate, and that of each replicate.
    jackknife
        For "bca": the leave-one-out estimates.
    axis
        Along which the replicates, their errors and the jackknife run.

    Returns
    -------
    BootstrapInterval
        Its arrays have the shape of the other axes.

    Examples
    --------
    >>> from sweepfarm.inference import bootstrap_interval
    >>> interval = bootstrap_interval(50, range(1, 100), level=0.9)
    >>> print(f"{interval.lower:.0f} to {interval.upper:.0f}")
    5 to 95
    """
    check_interval(method, level)
    values = replicates_last("replicates", replicates, axis)
    centre = _broadcast("estimate", estimate, values.shape[:-1])[..., None]
    values = np.where(np.isfinite(values), values, np.nan)
    tails = np.array([1 - level, 1 + level]) / 2
    ranked = values
    with np.errstate(all="ignore"):
        if method == "t":
            if standard_error is None or replicate_errors is None:
                raise InputError(
                    "a bootstrap-t interval needs standard_error and replicate_errors."
                )
            errors = _broadcast("replicate_errors", replicate_errors, np.shape(replicates))
            scale = _broadcast("standard_error", standard_error, values.shape[:-1])[..., None]
            if np.any(errors < 0) or np.any(scale < 0):
                raise InputError("standard_error and replicate_errors must not be negative.")
            errors = np.moveaxis(errors, axis, -1)
            ranked = np.where(values == centre, 0.0, (values - centre) / errors)
            ranked[~(np.isfinite(ranked) & np.isfinite(errors))] = np.nan
            ends = centre - scale * _quantiles(ranked, tails[::-1])
        elif method == "bca":
            if jackknife is None:
                raise InputError("a BCa interval needs jackknife, the leave-one-out estimates.")
            left_out = replicates_last("jackknife", jackknife, axis)
            left_out = _broadcast("jackknife", left_out, values.shape[:-1] + left_out.shape[-1:])
            ends = _quantiles(values, _bca_levels(centre, values, left_out, tails))
        elif method == "basic":
            ends = 2 * centre - _quantiles(values, tails[::-1])
        else:
            ends = _quantiles(values, tails)
        count = np.isfinite(values).sum(axis=-1)
        mean = np.nansum(values, axis=-1) / count
        squares = np.nansum((values - mean[..., None]) ** 2, axis=-1)
        se = np.sqrt(squares / np.maximum(count - 1, 0))
    return BootstrapInterval(
        estimate=centre[..., 0][()],
        lower=ends[..., 0][()],
        upper=ends[..., 1][()],
        se=se,
        bias=mean - centre[..., 0],
        replicates=values.shape[-1],
        failures=np.isnan(ranked).sum(axis=-1),
        method=method,
        level=level,
    )


def check_interval(method: object, level: object) -> None:
    if method not in INTERVALS:
        raise unknown_name("interval", method, INTERVALS)
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def too_few_replicates(count: int, level: float) -> str:
    """What to say if an interval's quantiles lie beyond the extreme replicates; else nothing."""
    needed = math.ceil(2 / (1 - level) - 1 - 1e-9)
    if count >= needed:
        return ""
    return (
        f"A {100 * level:g}% interval needs at least {needed} resamples. With {count}, its ends "
        f"come from the two extremes, and it covers about {max(count - 1, 0) / (count + 1):.0%}."
    )


def is_pinned(moves: Floats) -> Flags:
    """Whether replicates reach the estimate but none passes it. `moves` are from it, or NaN."""
    least, most = np.fmin.reduce(moves, axis=-1), np.fmax.reduce(moves, axis=-1)
    return np.asarray(np.minimum(np.abs(least), np.abs(most)) < 1e-5 * (most - least))


def _quantiles(values: Floats, levels: Floats) -> Floats:
    """Along the last axis, skipping NaN. Each row may have levels of its own."""
    count = np.isfinite(values).sum(axis=-1, keepdims=True)
    place = np.clip(np.nan_to_num(levels) * (count + 1) - 1, 0, np.maximum(count - 1, 0))
    ordered = np.sort(values, axis=-1)
    below, above = (
        np.take_along_axis(ordered, side(place).astype(np.intp), axis=-1)
        for side in (np.floor, np.ceil)
    )
    return np.where((count > 1) & np.isfinite(levels), below + place % 1 * (above - below), np.nan)


def _bca_levels(centre: Floats, values: Floats, jackknife: Floats, tails: Floats) -> Floats:
    from scipy.special import ndtr, ndtri

    def total(terms: ArrayLike) -> Floats:
        summed: Floats = np.nansum(terms, axis=-1, keepdims=True)
        return summed

    # Ties count half.
    bias = ndtri((total(values < centre) + total(values <= centre)) / total(values < np.inf) / 2)
    influence = total(jackknife) / total(np.isfinite(jackknife)) - jackknife
    spread = total(influence**2)
    acceleration = np.where(spread > 0, total(influence**3) / (6 * spread**1.5), 0.0)
    shifted = bias + ndtri(tails)
    levels: Floats = ndtr(bias + shifted / np.maximum(1 - acceleration * shifted, 0.0))
    levels = np.where(np.isfinite(bias), levels, np.nan)
    return np.where(is_pinned(values - centre)[..., None], tails, levels)

"""What every bootstrap of a fit shares: the resampler's interface, the loop, and the result."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from sweepfarm._core import Doubt, Fit, Flags, Floats, Indices, SweepfarmWarning, whole_number
from sweepfarm.inference._bootstrap.intervals import BootstrapInterval, too_few_replicates

_Fit = TypeVar("_Fit", bound=Fit)


class Draws(NamedTuple):
    """Resampled estimates as [replicate, parameter], and their standard errors if they have any."""

    values: Floats
    errors: Floats | None = None

    @property
    def failed(self) -> Flags:
        """The replicates that gave no estimate at all."""
        return np.asarray(~np.isfinite(self.values).any(axis=1))


class Resampler(Protocol):
    """One fit, and one way to repeat it on resampled data."""

    @property
    def model_name(self) -> str: ...
    @property
    def names(self) -> Sequence[str]:
        """The parameters, in the order of the draws' columns."""

    @property
    def scheme(self) -> str: ...
    @property
    def default_interval(self) -> str:
        """Either "t", which needs the draws' errors, or "percentile"."""

    @property
    def caveat(self) -> str:
        """What to know before trusting the scheme's intervals; usually empty."""

    def draw(self, streams: Iterable[np.random.Generator]) -> Draws:
        """A resample from each generator, finished before the next is taken; NaN if it fails."""

    def intervals(self, draws: Draws, method: str, level: float) -> dict[str, BootstrapInterval]:
        """By parameter."""


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapFit(Generic[_Fit]):
    """A fit, and its repetitions on resamples of the data.

    Attributes
    ----------
    fit
        The fit to the data itself.
    scheme
        How the resamples were drawn.
    values
        By parameter, its estimate in each resample; NaN in those that failed.
    failures
        How many failed.
    """

    fit: _Fit
    scheme: str
    values: dict[str, Floats]
    failures: int
    _errors: Floats | None = field(kw_only=True)
    _resampler: Resampler = field(kw_only=True)

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Those of the fit, which its intervals share."""
        return self.fit.doubts

    def intervals(self, method: str = "t", *, level: float = 0.95) -> dict[str, BootstrapInterval]:
        """Each parameter's interval at `level`. `method` is "t", "percentile", "bca" or "basic".

        After `bootstrap_estimate` it is "percentile", which is then the default, or "basic".
        """
        draws = Draws(np.column_stack(list(self.values.values())), self._errors)
        return self._resampler.intervals(draws, method, level)

    def __repr__(self) -> str:
        resampler, intervals = self._resampler, self.intervals()
        count, width = next(iter(intervals.values())).replicates, max(map(len, intervals))
        title = (
            f"{resampler.model_name}: {count:,} resamples ({self.scheme}), {self.failures:,} "
            f"failed; 95% bootstrap-{resampler.default_interval} intervals"
        )
        rows = [
            f"  {name:<{width}} {each.estimate:>12.6g}  ± {each.se:<8.2g}"
            f"[{each.lower:.5g}, {each.upper:.5g}]"
            for name, each in intervals.items()
        ]
        remarks = [getattr(self.fit, "message", ""), *map(str, self.doubts), resampler.caveat]
        remarks.append(too_few_replicates(count - self.failures, 0.95))
        return "\n".join([title, *rows, *filter(None, remarks)])


class _PercentileByDefault(BootstrapFit[_Fit]):
    """A class of its own, so that the signature shows the default that applies."""

    def intervals(
        self, method: str = "percentile", *, level: float = 0.95
    ) -> dict[str, BootstrapInterval]:
        """By parameter. `method` is "percentile" or "basic"."""
        return super().intervals(method, level=level)


def as_generator(seed: int | np.random.Generator) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(whole_number("seed", seed, least=0))


def replicate_streams(
    seed: int | np.random.Generator, replicates: int
) -> list[np.random.Generator]:
    """One generator, once for each replicate. Call this before the fit, to refuse early."""
    count = whole_number("replicates", replicates, least=2)
    return [as_generator(seed)] * count


def run_bootstrap(
    fit: _Fit, resampler: Resampler, streams: Iterable[np.random.Generator]
) -> BootstrapFit[_Fit]:
    """Draw a resample from each stream, and warn the caller's caller of the scheme's caveat."""
    if resampler.caveat:
        warnings.warn(resampler.caveat, SweepfarmWarning, stacklevel=3)
    draws = resampler.draw(streams)
    values = dict(zip(resampler.names, draws.values.T, strict=True))
    result = BootstrapFit if resampler.default_interval == "t" else _PercentileByDefault
    failures = int(draws.failed.sum())
    return result(
        fit, resampler.scheme, values, failures, _errors=draws.errors, _resampler=resampler
    )


def stationary_blocks(count: int, length: float, rng: np.random.Generator) -> Indices:
    """Rows in wrapped blocks, geometric in size with mean `length` (Politis and Romano 1994)."""
    rows = np.arange(count)
    began = np.maximum.accumulate(np.where(rng.random(count) < 1 / length, rows, 0))
    drawn: Indices = (rng.integers(count, size=count)[began] + rows - began) % count
    return drawn

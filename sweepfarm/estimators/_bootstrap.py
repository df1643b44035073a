"""Bootstraps of an estimate from a price history."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import POSITIVE, Floats, InputError, SweepfarmWarning, unknown_name
from sweepfarm.estimators._catalogue import find_estimator
from sweepfarm.estimators._declaration import (
    UNBOUNDED,
    Dynamics,
    Estimator,
    Fitter,
    Refit,
    Simulator,
)
from sweepfarm.estimators._exp_ou.spectrum import fit_whittle
from sweepfarm.estimators._fit import HistoryFit
from sweepfarm.estimators._garch.result import GarchFit
from sweepfarm.estimators._residuals import heavy_tails_in_words
from sweepfarm.estimators._returns.inputs import checked_step
from sweepfarm.estimators._returns.prepare import Returns, as_returns, normalised
from sweepfarm.estimators._returns.rounding import rounded
from sweepfarm.estimators._returns.shocks import with_tails
from sweepfarm.inference import BootstrapInterval, _internal as resampling, bootstrap_interval
from sweepfarm.inference._internal import Draws, stationary_blocks
from sweepfarm.models import Model, simulate_paths

SCHEMES = ("parametric", "block", "residual")
INTERVALS = ("percentile", "basic")
CAVEATS = {
    "residual": "The residual bootstrap is too narrow: it misses the error that all lags share, "
    "and its 95% intervals cover the true alpha 20 to 44% of the time. Use the parametric one."
}
# Each join between blocks reads as mean reversion, and raises alpha by one part in this.
_TIME_SCALES_IN_BLOCK = 20
_MOST_AVERAGED = 30


def resimulate(
    returns: Returns, source: Model | Dynamics | Simulator, rng: np.random.Generator
) -> Returns:
    """A path of `source` on the data's own time grid, prepared as the data were.

    It gets the data's daily pattern, ticks, averaging and decimation (Fouque et al. 2000, 4.4.3).
    A model's path also gets their mean.
    """
    recipe, mean, offset = returns._recipe, float(returns.log_returns.mean()), rng.random()
    source = Dynamics(source) if isinstance(source, Model) else source
    if not isinstance(source, Dynamics):
        values = np.asarray(source(returns, rng), dtype=np.float64)
        if values.shape != (len(returns),):
            raise InputError(f"`simulate` must give {len(returns):,} returns, not {values.shape}.")
        if recipe is None or recipe.decimate > 1:
            return replace(returns, log_returns=rounded(values, returns.resolution, offset))
        raw = values * np.sqrt(recipe.sample.span)
    else:
        drift = (mean + float(returns.log_returns.var()) / 2) / returns.dt
        if recipe is None:
            values = _moves(source, np.full(len(returns), returns.dt), 1, drift, rng)
            return replace(returns, log_returns=rounded(values, returns.resolution, offset))
        steps = recipe.sample.span * returns.dt / recipe.decimate
        raw = _moves(source, steps, min(recipe.sample.averaged, _MOST_AVERAGED), drift, rng)
    raw = rounded(
        raw if recipe.pattern is None else raw * recipe.pattern, recipe.resolution, offset
    )
    has_pattern, year = recipe.pattern is not None, returns.days_per_year
    return normalised(raw, recipe.sample, recipe.resolution, has_pattern, recipe.decimate, year)


def _moves(
    source: Dynamics, steps: Floats, averaged: int, drift: float, rng: np.random.Generator
) -> Floats:
    """Log returns over `steps`, between prices that are each the mean of `averaged`."""
    fine = np.repeat(np.append(steps[0], steps) / averaged, averaged)
    model = source.model if source.degrees == math.inf else replace(source.model)  # No caveat.
    path = simulate_paths(model, np.cumsum(fine), seed=rng, drift=drift).log_price[0]
    moves = np.diff(np.asarray(path.reshape(-1, averaged).mean(axis=1)))
    return with_tails(moves, source.degrees, rng)


def check_bootstrap(
    scheme: str = "parametric", block_days: float | None = None, interval: str = "percentile"
) -> None:
    if scheme not in SCHEMES:
        raise unknown_name("bootstrap scheme", scheme, SCHEMES)
    if block_days is not None:
        POSITIVE.check("block_days", block_days)
    if interval not in INTERVALS:
        raise unknown_name("interval", interval, INTERVALS)


@dataclass(eq=False)
class HistoryResampler:
    """Repeats the fit of `estimator` with `options`, which gave `parameters` and `model`."""

    returns: Returns
    estimator: Estimator
    options: Mapping[str, object]
    parameters: Mapping[str, float]
    model: Model | None
    scheme: str
    block_days: float | None = None
    default_interval = "percentile"

    def __post_init__(self) -> None:
        check_bootstrap(self.scheme, self.block_days)
        self.model_name, self.names = self.estimator.name, list(self.parameters)
        self.caveat, self._refit = CAVEATS.get(self.scheme, ""), self._make_refit()

    def draw(self, streams: Iterable[np.random.Generator]) -> Draws:
        refits = map(self._refit, streams)
        return Draws(np.array([[each.get(k, math.nan) for k in self.names] for each in refits]))

    def intervals(self, draws: Draws, method: str, level: float) -> dict[str, BootstrapInterval]:
        return parameter_intervals(self.estimator, self.parameters, draws, method, level)

    def _make_refit(self) -> Refit:
        returns, declared = self.returns, self.estimator
        if self.scheme == "residual":
            if declared.residual_refit is None:
                raise InputError('the residual bootstrap needs a fit with method = "variogram".')
            return declared.residual_refit(returns, self.options)
        if self.scheme == "block":
            length = self._block_length()
            return lambda rng: self._fit(returns[stationary_blocks(len(returns), length, rng)], rng)
        if (source := declared.source(self.parameters, self.model)) is None:
            raise InputError(f'{declared.name} cannot be simulated; use scheme = "block".')
        return lambda rng: self._fit(resimulate(returns, source, rng), rng)

    def _fit(self, resample: Returns, rng: np.random.Generator) -> Mapping[str, float]:
        """Empty if the fit fails."""
        options = self.estimator.replicate_options(self.options, self.parameters, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SweepfarmWarning)
            try:
                fit = self.estimator(resample, **options)
            except InputError:  # The options fitted the data, so this resample is degenerate.
                return {}
        return fit.parameters if fit.converged else {}

    def _block_length(self) -> float:
        """The mean length of a block, in steps."""
        count, dt, declared = len(self.returns), self.returns.dt, self.estimator.time_scales
        if self.block_days is not None:
            return self.block_days / (dt * self.returns.days_per_year)
        if declared:
            years = list(declared(self.parameters, dt))
        else:  # Blocks that are too short bias every resample, so what is not known is measured.
            years = [*(self.model.time_scales if self.model else ())]
            years = years or [dt / fit_whittle(self.returns).rate]
        if not all(each > 0 for each in years):
            raise InputError(f"{self.model_name}'s time scales must be positive, not {years}.")
        memory = max(years, default=0.0) / dt
        return min(max(_TIME_SCALES_IN_BLOCK * memory, math.sqrt(count)), count / 5)


def parametric_caveat(fit: HistoryFit) -> str:
    """Words for it, if GARCH's resamples would have normal shocks where its data clearly do not."""
    if not isinstance(fit, GarchFit) or "degrees" in fit.parameters or not len(fit._shocks):
        return ""
    words = heavy_tails_in_words(fit._shocks)
    return words and f'{words} Fit with shocks="t", or use the scheme "block".'


def parameter_intervals(
    estimator: Estimator, estimates: Mapping[str, float], draws: Draws, method: str, level: float
) -> dict[str, BootstrapInterval]:
    """A basic interval is reflected in the logarithm, or else cut to its range, as declared."""
    check_bootstrap(interval=method)
    interval = partial(bootstrap_interval, method=method, level=level)
    intervals, ranges = {}, estimator.ranges or {}
    for (name, estimate), values in zip(estimates.items(), draws.values.T, strict=True):
        plain = interval(estimate, values)
        lower, upper = plain.lower, plain.upper
        if method == "basic" and name in estimator.in_logs:
            logs = interval(math.log(estimate), np.log(values))
            lower, upper = np.exp(logs.lower), np.exp(logs.upper)
        elif method == "basic":
            lower, upper = np.clip([lower, upper], *ranges.get(name, ranges.get("*", UNBOUNDED)))
        intervals[name] = replace(plain, lower=lower, upper=upper)
    return intervals


def bootstrap_estimate(
    log_returns: ArrayLike,
    *,
    seed: int | np.random.Generator,
    dt: float | None = None,
    model: str | Fitter = "exp-ou",
    scheme: str = "parametric",
    replicates: int = 199,
    block_days: float | None = None,
    **options: object,
) -> resampling.BootstrapFit[HistoryFit]:
    """Fit a model to a price history, and then again to each of many resamples.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    seed
        An integer or a numpy Generator.
    dt
        The years between returns. Prepared returns, and a Series on dates, give their own.
    model
        A built-in estimator's name, or your own as a function or "module:function".
    scheme
        "parametric" simulates whole paths of the fitted model, and prepares them as the data were.
        "block" resamples the returns in blocks, and so does not assume the model. "residual"
        resamples a variogram's residuals, as Almeida and Dana do; it is far too narrow, and warns
        of that.
    replicates
        The number of resamples.
    block_days
        The mean length of a block, in trading days; by default twenty time scales, but at least the
        root of the number of returns and at most a fifth of them.
    **options
        Those of the estimator.

    Returns
    -------
    BootstrapFit
        The fit to the data, with the resamples' estimates and the intervals that they give.
    """
    estimator, streams = find_estimator(model), resampling.replicate_streams(seed, replicates)
    estimator.check_options(options)
    check_bootstrap(scheme, block_days)
    returns = as_returns(log_returns, checked_step(log_returns, dt, estimator.default_dt), least=20)
    fit = estimator(returns, **options)
    resampler = HistoryResampler(
        returns, estimator, options, fit.parameters, fit.model, scheme, block_days
    )
    if scheme == "parametric":
        resampler.caveat = parametric_caveat(fit)
    return resampling.run_bootstrap(fit, resampler, streams)

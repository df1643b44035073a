"""Bootstraps of an estimate from a price history."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import (
    POSITIVE,
    Floats,
    InputError,
    SweepfarmWarning,
    unknown_name,
    whole_number,
)
from sweepfarm.estimators._catalogue import FITTERS, check_fitter
from sweepfarm.estimators._exp_ou.method_result import Found
from sweepfarm.estimators._exp_ou.variogram import fit_variogram, least_squares
from sweepfarm.estimators._fit import Fit
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_step
from sweepfarm.estimators._returns.prepare import Returns, adjusted, as_returns
from sweepfarm.estimators._returns.rounding import rounded
from sweepfarm.inference import BootstrapInterval, bootstrap_interval
from sweepfarm.models import Model, simulate_paths
from sweepfarm.models._internal import GarchFamily

SCHEMES = ("parametric", "block", "residual")
INTERVALS = ("percentile", "basic")
TOO_NARROW = (
    "The residual bootstrap is too narrow: it misses the error that all lags share, and its 95% "
    "intervals cover the true alpha 20 to 44% of the time. Use the parametric one."
)
_ON_LOG_SCALE = {"time_scale_days", "slow_time_scale_days", "sigma_bar", "alpha", "delta"}
_SIGNED = {"mu", "gamma", "beta_rho", "mean_log_vol"}
# Each join between blocks reads as mean reversion, and raises alpha by one part in this.
_TIME_SCALES_IN_BLOCK = 20
_MOST_AVERAGED = 30


def resimulate(
    returns: Returns, model: Model, rng: np.random.Generator, mu: float = 0.0
) -> Returns:
    """A path of `model` on the data's own time grid, prepared as the data were.

    It gets the data's daily pattern, ticks, averaging and decimation (Fouque et al. 2000, 4.4.3).
    `mu` is a GARCH model's mean; other models get the data's.
    """
    recipe, mean, offset = returns._recipe, float(returns.log_returns.mean()), rng.random()
    if isinstance(model, GarchFamily):
        started = replace(model, variance0=float(returns.log_returns.var()))
        values = started.simulate_returns(len(returns), seed=rng, mean=mu)[0]
        if recipe is None or recipe.decimate > 1:
            return replace(returns, log_returns=rounded(values, returns.resolution, offset))
        raw = values * np.sqrt(recipe.sample.span)
    else:
        drift = (mean + float(returns.log_returns.var()) / 2) / returns.dt
        if recipe is None:
            values = _moves(model, np.full(len(returns), returns.dt), 1, drift, rng)
            return replace(returns, log_returns=rounded(values, returns.resolution, offset))
        steps = recipe.sample.span * returns.dt / recipe.decimate
        raw = _moves(model, steps, min(recipe.sample.averaged, _MOST_AVERAGED), drift, rng)
    raw = rounded(
        raw if recipe.pattern is None else raw * recipe.pattern, recipe.resolution, offset
    )
    has_pattern, year = recipe.pattern is not None, returns.days_per_year
    return adjusted(raw, recipe.sample, recipe.resolution, has_pattern, recipe.decimate, year)


def _moves(
    model: Model, steps: Floats, averaged: int, drift: float, rng: np.random.Generator
) -> Floats:
    """Log returns over `steps`, between prices that are each the mean of `averaged`."""
    fine = np.repeat(np.append(steps[0], steps) / averaged, averaged)
    path = simulate_paths(model, np.cumsum(fine), seed=rng, drift=drift).log_price[0]
    return np.diff(path.reshape(-1, averaged).mean(axis=1))


def stationary_blocks(count: int, length: float, rng: np.random.Generator) -> Any:
    """Rows in wrapped blocks whose lengths are geometric (Politis and Romano 1994)."""
    rows = np.arange(count)
    began = np.maximum.accumulate(np.where(rng.random(count) < 1 / length, rows, 0))
    return (rng.integers(count, size=count)[began] + rows - began) % count


def check_scheme(scheme: str, block_days: float | None = None) -> None:
    if scheme not in SCHEMES:
        raise unknown_name("bootstrap scheme", scheme, SCHEMES)
    if block_days is not None:
        POSITIVE.check("block_days", block_days)


@dataclass(frozen=True, eq=False)
class Resampler:
    """Repeats the fit of `model` with `options`, which gave `parameters` and `dynamics`."""

    returns: Returns
    model: str
    options: Mapping[str, Any]
    parameters: Mapping[str, float]
    dynamics: Model | None
    scheme: str
    block_days: float | None = None

    def __post_init__(self) -> None:
        check_scheme(self.scheme, self.block_days)
        if self.scheme == "parametric" and self.dynamics is None:
            raise InputError(f'{self.model} cannot be simulated; use scheme = "block".')
        if self.scheme == "residual" and self.options.get("method") != "variogram":
            raise InputError('the residual bootstrap needs a fit with method = "variogram".')

    def draw(self, rng: np.random.Generator) -> Floats:
        """One resample's parameters, all NaN if its fit failed."""
        if self.scheme == "residual":
            found = {**self.parameters, **self._refit_residuals(rng), "sigma_bar": math.nan}
            return np.array([found[name] for name in self.parameters])
        if self.scheme == "block" or self.dynamics is None:
            resample = self.returns[stationary_blocks(len(self.returns), self._block, rng)]
        else:
            resample = resimulate(self.returns, self.dynamics, rng, self.parameters.get("mu", 0.0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SweepfarmWarning)
            try:
                fit = FITTERS[self.model](resample, **self.options)
            except InputError:  # The options fitted the data, so this resample is degenerate.
                return np.full(len(self.parameters), np.nan)
        values = np.array([fit.parameters[name] for name in self.parameters])
        return values if fit.converged else np.full(len(values), np.nan)

    @cached_property
    def _block(self) -> float:
        """The mean length of a block, in steps."""
        count, per_day = len(self.returns), 1 / (self.returns.dt * self.returns.days_per_year)
        if self.block_days is not None:
            return self.block_days * per_day
        memory = per_day * max(v if "time_scale" in k else 0.0 for k, v in self.parameters.items())
        if isinstance(self.dynamics, GarchFamily):
            memory = 1 / max(1 - self.dynamics.persistence, 1 / count)
        return min(max(_TIME_SCALES_IN_BLOCK * memory, math.sqrt(count)), count / 5)

    @cached_property
    def _variogram(self) -> Found:
        return fit_variogram(
            self.returns, **{k: v for k, v in self.options.items() if k not in ("method", "rho")}
        )

    def _refit_residuals(self, rng: np.random.Generator) -> dict[str, float]:
        """Almeida and Dana's (2005, 3.1) bootstrap."""
        curve, dt = self._variogram.variogram, self.returns.dt
        assert curve is not None
        values = curve.fitted + rng.choice(curve.observed - curve.fitted, len(curve.x))
        rate, base, height = least_squares(values, round(curve.x[0] / dt))
        return {
            "time_scale_days": self.returns.days_per_year * dt / rate,
            "alpha": rate / dt,
            "nu": math.sqrt(height / 2),
            "c": math.sqrt(max(base, 0.0) / 2),
        }


def resampled_interval(
    name: str, estimates: Mapping[str, float], values: Floats, method: str, level: float
) -> BootstrapInterval:
    """The basic interval of a rate or a time scale is reflected in its logarithm."""
    if method not in INTERVALS:
        raise unknown_name("interval", method, INTERVALS)
    plain = bootstrap_interval(estimates[name], values, method=method, level=level)
    if method == "percentile":
        return plain
    if name not in _ON_LOG_SCALE or "time_scale_days" not in estimates:
        least = -np.inf if name in _SIGNED else -1.0 if name == "rho" else 0.0
        lower, upper = np.clip([plain.lower, plain.upper], least, 1 if name == "rho" else np.inf)
        return replace(plain, lower=lower, upper=upper)
    logs = bootstrap_interval(math.log(estimates[name]), np.log(values), method=method, level=level)
    return replace(plain, lower=np.exp(logs.lower), upper=np.exp(logs.upper))


@dataclass(frozen=True, eq=False, repr=False)
class EstimateBootstrap:
    """`values` has each parameter's resampled estimates, NaN in the `failures`."""

    fit: Fit
    scheme: str
    values: dict[str, Floats]
    failures: int

    def intervals(
        self, method: str = "percentile", *, level: float = 0.95
    ) -> dict[str, BootstrapInterval]:
        """Each parameter's "percentile" or "basic" interval."""
        return {
            name: resampled_interval(name, self.fit.parameters, values, method, level)
            for name, values in self.values.items()
        }

    def __repr__(self) -> str:
        found = self.intervals()
        count = next(iter(found.values())).replicates
        rows = [
            f"  {name:<21}{each.estimate:>12.5g}   95%: {each.lower:.5g} to {each.upper:.5g}"
            for name, each in found.items()
        ]
        title = f"{count:,} {self.scheme} resamples, {self.failures} failed"
        return "\n".join([title, *rows, *[TOO_NARROW] * (self.scheme == "residual")])


def bootstrap_estimate(
    log_returns: ArrayLike,
    *,
    seed: int | np.random.Generator,
    dt: float | None = None,
    model: str = "exp-ou",
    scheme: str = "parametric",
    replicates: int = 199,
    block_days: float | None = None,
    **options: Any,
) -> EstimateBootstrap:
    """Fit `model` with `options`, then again on each of `replicates` resamples.

    "parametric" simulates whole paths of the fitted model, and prepares them as the data were.
    "block" resamples the returns in blocks of mean length `block_days`, by default twenty time
    scales, and so does not assume the model. "residual" resamples a variogram's residuals, as
    Almeida and Dana do; it is far too narrow, and warns of that.
    """
    check_fitter(model, options)
    check_scheme(scheme, block_days)
    replicates = whole_number("replicates", replicates, least=2)
    if not isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(whole_number("seed", seed, least=0))
    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS if model.endswith("arch") else None)
    returns = as_returns(log_returns, dt, least=20)
    fit = FITTERS[model](returns, **options)
    dynamics = getattr(fit, "model", None)
    resampler = Resampler(returns, model, options, fit.parameters, dynamics, scheme, block_days)
    if scheme == "residual":
        warnings.warn(TOO_NARROW, SweepfarmWarning, stacklevel=2)
    draws = np.array([resampler.draw(seed) for _ in range(replicates)])
    values = dict(zip(fit.parameters, draws.T, strict=True))
    return EstimateBootstrap(fit, scheme, values, int(np.isnan(draws).all(axis=1).sum()))

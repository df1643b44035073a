"""From a characteristic function to prices: the trapezoid rule, or Filon's where that fails."""

import functools
from typing import Protocol

import numpy as np

from sweepfarm._core import Flags, Floats, Integers
from sweepfarm.models._pricing import trapezoid_kernels as trapezoid
from sweepfarm.models._pricing.black_kernels import normalised_vol
from sweepfarm.models._pricing.options import Options

TOLERANCE = 1e-11
_ERROR_ALLOWED = 5.0  # times the tolerance: truncation, and aliasing from either side
_EXPIRIES_AT_ONCE = 64
_MOST_WIDENINGS = 5
# A price's error grows as √(K/F) along Lewis's line, so strikes beyond this take another.
_FAR_STRIKE = 8.0
_SMALL_VALUE = 2e-7
_LOG_UNDERFLOW = -700.0


class Characteristic(Protocol):
    """What the integration asks of a model. `FourierModel` describes each."""

    def has_moment(self, p: Floats, tau: Floats) -> Flags: ...
    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats: ...
    def _log_envelope(self, nodes: Floats) -> Floats: ...
    def _windows(self, expiries: Floats, tolerance: float) -> Floats: ...


def normalised_values(
    model: Characteristic,
    options: Options,
    *,
    by: tuple[str, ...] = (),
    tolerance: float = TOLERANCE,
    wings: bool = False,
) -> Floats:
    """Out-of-the-money prices over D√(FK); then a row of derivatives for each parameter in `by`.

    With `wings`, values too small for `tolerance` are computed again to relative accuracy, or are
    NaN where the model gives no means to.
    """
    k = options.log_moneyness
    values = np.zeros((1 + len(by), len(k)))
    order, expiries, ranges = options._by_expiry
    hard = []
    for first in range(0, len(expiries), _EXPIRIES_AT_ONCE):
        batch = slice(first, first + _EXPIRIES_AT_ONCE)
        hard += _by_trapezoid(
            model, by, tolerance, expiries[batch], ranges[batch], order, k, values
        )
    if len(k) and k.max() > _FAR_STRIKE:
        hard.append(np.flatnonzero((k > _FAR_STRIKE) & (options.tau > 0)))
    if hard:
        rows = np.unique(np.concatenate(hard))
        line = np.where(k[rows] > _FAR_STRIKE, 1 - 1 / np.maximum(k[rows], _FAR_STRIKE), 0.5)
        values[:, rows] = _by_filon(model, by, line, options.tau[rows], k[rows])
    if wings and len(k) and values[0].min() < _SMALL_VALUE:
        _refine_wings(model, by, tolerance, options, values)
    return values


def prices(options: Options, values: Floats) -> Floats:
    """The options' prices, from the first row of `normalised_values`."""
    return trapezoid.to_prices(
        values, options.strike, options.forward, options.discount, options.is_call
    )


def vols(options: Options, values: Floats) -> Floats:
    """The options' implied volatilities, from the first row of `normalised_values`."""
    total = np.empty(len(values))
    normalised_vol(options.log_moneyness, values, total)
    # A price that has underflowed says nothing of its volatility.
    return np.where(values > 0, total, np.nan) / np.sqrt(options.tau)


def _by_trapezoid(
    model: Characteristic,
    by: tuple[str, ...],
    tolerance: float,
    expiries: Floats,
    ranges: Integers,
    order: Integers,
    k: Floats,
    values: Floats,
) -> list[Integers]:
    """Fill in `values`, and return the options of the expiries that this rule cannot do."""
    hard = []
    windows = model._windows(expiries, tolerance)
    for widenings in range(_MOST_WIDENINGS + 1):
        log_modulus = model._log_envelope(trapezoid.probe_nodes(expiries))
        nodes, starts = trapezoid.lay_nodes(expiries, windows, log_modulus, tolerance)
        integrand = model._exponent(nodes, by)
        trapezoid.to_integrand(integrand, nodes[1])
        errors = trapezoid.sum_nodes(integrand, starts, windows, ranges, order, k, values)
        if errors.max() <= _ERROR_ALLOWED * tolerance:
            break
        failed = ~(errors <= _ERROR_ALLOWED * tolerance)
        again = failed & np.isfinite(errors) & (widenings < _MOST_WIDENINGS)
        hard += [order[first:end] for first, end in ranges[failed & ~again]]
        if not again.any():
            break
        expiries, ranges, windows = expiries[again], ranges[again], 2 * windows[again]
    return hard


def _by_filon(
    model: Characteristic, by: tuple[str, ...], line: Floats, tau: Floats, k: Floats
) -> Floats:
    from sweepfarm.models._pricing.filon import line_values

    exponent = functools.partial(model._exponent, by=by)
    return line_values(exponent, model._log_envelope, 1 + len(by), line, tau, k)


def _refine_wings(
    model: Characteristic, by: tuple[str, ...], tolerance: float, options: Options, values: Floats
) -> None:
    from sweepfarm.models._pricing.filon import evaluate, saddle_lines

    def log_moment(p: Floats, tau: Floats) -> Floats:
        finite = model.has_moment(p, tau)
        with np.errstate(all="ignore"):
            logs = evaluate(model._exponent, np.where(finite, p, 0.5), np.zeros(1), tau)[0].real
        return np.where(finite & np.isfinite(logs), logs, np.inf)

    rows = np.flatnonzero((values[0] < _SMALL_VALUE) & (options.tau > 0))
    tau, k = options.tau[rows], options.log_moneyness[rows]
    line, log_height = saddle_lines(log_moment, tau, k)
    values[:, rows[log_height <= _LOG_UNDERFLOW]] = 0.0
    values[:, rows[(log_height == np.inf) & (values[0, rows] < 100 * tolerance)]] = np.nan
    usable = (log_height > _LOG_UNDERFLOW) & (log_height < np.inf)
    values[:, rows[usable]] = _by_filon(model, by, line[usable], tau[usable], k[usable])

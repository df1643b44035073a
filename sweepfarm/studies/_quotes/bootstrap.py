"""Resampling a fit to option quotes, and gathering the resamples into intervals."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from sweepfarm import calibration
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import study
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._outputs import Outputs, labelled, quietly
from sweepfarm.studies._quotes.calibrate import stored_model
from sweepfarm.studies._quotes.surface import METHOD, method_options
from sweepfarm.studies._resampling import (
    INTERVAL_HEADLINE,
    INTERVAL_OUTPUTS,
    RESAMPLE_OUTPUTS,
    check_gathered,
    gathered_draws,
    gathered_setting,
    interval_outputs,
    resample_outputs,
)

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from sweepfarm.farm import Cell, Streams


def check_bootstrap(given: Mapping[str, object]) -> None:
    calibration_tools.check_scheme(given.get("scheme", "auto"))
    inference_tools.check_interval(given.get("interval", "t"), given.get("level", 0.95))


def _resampler(quotes: pd.DataFrame, fit: Cell, scheme: str) -> inference_tools.Resampler:
    """The stored fit's own problem: its loss, weights, bounds and filters."""
    if METHOD in fit:
        with quietly():
            surface, options = calibration.rebuild_surface(fit), method_options(fit)
            return calibration_tools.SurfaceResampler(surface, quotes, options, scheme)
    model = stored_model(fit)
    fitter = calibration_tools.FITTERS.get(fit.get("scales", ""), calibration_tools.SEARCH)
    assert fitter.restore  # Only those store a model.
    with quietly():
        refit = fitter.restore(fitter.function, model, quotes, fit)
    return calibration_tools.QuoteResampler(refit, scheme)


def _same_draws(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    """Version 1 chose and grouped expiries otherwise; its schemes by quote stand.

    Version 2 began each search elsewhere, and ended it at the same optimum to the same tolerance.
    """
    by_quote = {"pairs", "residual", "wild", "gaussian"}
    return version > 1 or set(settings.get("scheme", ["auto"])) <= by_quote


def _same_intervals(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    """Version 1's other intervals covered too seldom near a bound."""
    return _same_draws(version, settings) and set(settings.get("interval", ["t"])) == {"percentile"}


@study(
    name="bootstrap-calibration",
    outputs=RESAMPLE_OUTPUTS,
    batch=True,
    check=check_bootstrap,
    resamples="fit",
    version=3,
    still_valid=_same_draws,
)
def bootstrap_calibration(
    rng: Streams, quotes: pd.DataFrame, fit: Cell, scheme: str = "auto"
) -> Outputs:
    """Repeat an earlier stage's fit on one resample of its quotes for each replicate.

    `scheme` is "auto", "pairs", "residual", "wild", "gaussian", "expiries", "wild-expiries" or
    "smiles". Each free parameter is an output, with its jackknife error as `<name>_se`. They are
    NaN in a resample that failed, and bootstrap-intervals counts those. A surface has the scheme
    "smiles" alone, and gives its atm_vol, skew and variance_swap.
    """
    return resample_outputs(rng, functools.partial(_resampler, quotes, fit), scheme)


@study(
    name="bootstrap-intervals",
    outputs={
        **INTERVAL_OUTPUTS,
        "interval_used": "The one asked for, or the percentile interval for a parameter on a bound",
        "scheme_used": "How the quotes were resampled",
        "message": "What the intervals leave out; there only for a model priced by simulation",
    },
    headline=INTERVAL_HEADLINE,
    check=check_bootstrap,
    version=2,
    still_valid=_same_intervals,
)
def bootstrap_intervals(
    quotes: pd.DataFrame, fit: Cell, resamples: xr.Dataset, interval: str = "t", level: float = 0.95
) -> Outputs:
    """An interval for each free parameter of `fit`: "t", "percentile", "bca" or "basic".

    `resamples` gathers a bootstrap-calibration stage across replicate. The outputs run along
    `parameter`.
    """
    check_gathered(resamples, "bootstrap-calibration")
    resampler = _resampler(quotes, fit, gathered_setting(resamples, "scheme", "auto"))
    intervals = resampler.intervals(gathered_draws(resamples, resampler.names), interval, level)
    methods = [each.method for each in intervals.values()]
    return {
        **interval_outputs(intervals, fit),
        **labelled({"interval_used": methods}, parameter=intervals),
        "scheme_used": resampler.scheme,
        **({"message": resampler.caveat} if resampler.caveat else {}),
    }

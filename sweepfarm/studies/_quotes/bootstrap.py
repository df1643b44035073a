"""Resampling a fit to option quotes, and gathering the resamples into intervals."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError
from sweepfarm.farm import study
from sweepfarm.studies._outputs import labelled
from sweepfarm.studies._quotes.calibrate import stored_model
from sweepfarm.studies._quotes.scales import repeated_fit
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
    from sweepfarm.calibration._internal import QuoteResampler
    from sweepfarm.farm import Streams


def check_bootstrap(given: Mapping[str, Any]) -> None:
    from sweepfarm.calibration._internal import check_scheme
    from sweepfarm.inference._internal import check_interval

    check_scheme(given.get("scheme", "auto"))
    check_interval(given.get("interval", "t"), given.get("level", 0.95))


def _resampler(quotes: Any, fit: Mapping[str, Any], scheme: str) -> QuoteResampler:
    """The stored fit's own problem: its loss, weights, bounds and filters."""
    import numpy as np

    from sweepfarm.calibration._internal import (
        LinearRefit,
        QuoteResampler,
        Refit,
        SearchRefit,
        undated,
    )

    refit: Refit
    model = stored_model(fit)
    if "scales" in fit:
        repeated = repeated_fit(quotes, fit)
        refit, price = LinearRefit(repeated), repeated.market_price[repeated.used]
    else:
        options = {key: fit[key] for key in ("loss", "weights", "bounds", "feller") if key in fit}
        refit = SearchRefit(model, undated(quotes), fixed=fit.get("hold"), **options)
        price = np.asarray(quotes["price"], dtype=float)
    if not np.array_equal(price, fit["market_price"], equal_nan=True):
        raise InputError(
            "these are not the quotes that `fit` was fitted to. Give both stages the same input, "
            "with the same window."
        )
    return QuoteResampler(refit, quotes, scheme)


@study(
    name="bootstrap-calibration",
    outputs=RESAMPLE_OUTPUTS,
    batch=True,
    check=check_bootstrap,
)
def bootstrap_calibration(
    rng: Streams, quotes: Any, fit: Mapping[str, Any], scheme: Any = "auto"
) -> dict[str, Any]:
    """Repeat an earlier stage's fit on one resample of its quotes for each replicate.

    `scheme` is "auto", "pairs", "residual", "wild", "gaussian", "expiries" or "wild-expiries".
    Each free parameter is an output, with its jackknife error as `<name>_se`. They are NaN in a
    resample that failed, and bootstrap-intervals counts those.
    """
    return resample_outputs(rng, functools.partial(_resampler, quotes, fit), scheme)


@study(
    name="bootstrap-intervals",
    outputs={
        **INTERVAL_OUTPUTS,
        "interval_used": "The one asked for, or the percentile interval for a parameter on a bound",
        "scheme_used": "How the quotes were resampled",
    },
    headline=INTERVAL_HEADLINE,
    check=check_bootstrap,
)
def bootstrap_intervals(
    quotes: Any, fit: Mapping[str, Any], resamples: Any, interval: str = "t", level: float = 0.95
) -> dict[str, Any]:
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
    }

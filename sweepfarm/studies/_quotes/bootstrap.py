"""Resampling a fit to option quotes, and gathering the resamples into intervals."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from sweepfarm._core import InputError
from sweepfarm.farm import study
from sweepfarm.studies._quotes.calibrate import stored_model
from sweepfarm.studies._quotes.scales import repeated_fit

if TYPE_CHECKING:
    from sweepfarm.calibration._internal import Resampler
    from sweepfarm.farm import Streams


def check_bootstrap(given: Mapping[str, Any]) -> None:
    from sweepfarm.calibration._internal import check_scheme
    from sweepfarm.inference._internal import check_interval

    check_scheme(given.get("scheme", "auto"))
    check_interval(given.get("interval", "t"), given.get("level", 0.95))


def _resampler(quotes: Any, fit: Mapping[str, Any], scheme: str) -> Resampler:
    """The stored fit's own problem: its loss, weights, bounds and filters."""
    import numpy as np

    from sweepfarm.calibration._internal import LinearRefit, Refit, Resampler, SearchRefit, undated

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
    return Resampler(refit, quotes, scheme)


@study(
    name="bootstrap-calibration",
    outputs={"converged": "0 if the resample did not fix the parameters, or its search failed"},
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
    import numpy as np

    schemes = np.broadcast_to(scheme, len(rng))
    resamplers = {each: _resampler(quotes, fit, each) for each in set(schemes.tolist())}
    names = resamplers[schemes[0]].names
    values, errors = np.empty((2, len(names), len(rng)))
    for each, resampler in resamplers.items():
        cells = schemes == each
        drawn = resampler.draw(itertools.compress(rng, cells))
        values[:, cells], errors[:, cells] = drawn[0].T, drawn[1].T
    return {
        **dict(zip(names, values, strict=True)),
        "converged": np.isfinite(values).all(axis=0),
        **{f"{name}_se": each for name, each in zip(names, errors, strict=True)},
    }


@study(
    name="bootstrap-intervals",
    outputs={
        "estimate": "The fitted parameter",
        "lower": "The interval's lower end",
        "upper": "The interval's upper end",
        "se": "The standard deviation of the resampled parameter",
        "bias": "Its mean, less the estimate",
        "failures": "Number of resamples that the interval could not use",
        "resamples": "Number of resamples, failed ones included",
        "interval_used": "The one asked for, or the percentile interval for a parameter on a bound",
        "scheme_used": "How the quotes were resampled",
    },
    headline=("estimate", "lower", "upper", "se", "failures"),
    check=check_bootstrap,
)
def bootstrap_intervals(
    quotes: Any, fit: Mapping[str, Any], resamples: Any, interval: str = "t", level: float = 0.95
) -> dict[str, Any]:
    """An interval for each free parameter of `fit`: "t", "percentile", "bca" or "basic".

    `resamples` gathers a bootstrap-calibration stage across replicate. The outputs run along
    `parameter`.
    """
    import numpy as np

    if getattr(resamples, "status", None) is None or resamples.status.dims != ("replicate",):
        raise InputError(
            'give `resamples` as { from = "<a bootstrap-calibration stage>", across = '
            '["replicate"] }.'
        )
    swept = {"scheme": resamples["scheme"].item()} if "scheme" in resamples.coords else {}
    resampler = _resampler(quotes, fit, (resamples.attrs["fixed"] | swept).get("scheme", "auto"))
    names, count = list(resampler.names), resamples.sizes["replicate"]
    nothing = np.full(count, np.nan)  # A stage whose every cell failed has no outputs.
    values, errors = (
        np.column_stack([resamples.get(name + suffix, nothing) for name in names])
        for suffix in ("", "_se")
    )
    found = resampler.intervals(values, errors, interval, level).values()
    return {
        **{
            key: ("parameter", [getattr(each, key) for each in found], {"parameter": names})
            for key in ("estimate", "lower", "upper", "se", "bias", "failures")
        },
        "interval_used": ("parameter", [each.method for each in found], {"parameter": names}),
        "resamples": count,
        "scheme_used": resampler.scheme,
    }

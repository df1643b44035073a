"""Relative price errors by class of option, for each day and over a panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sweepfarm import calibration
from sweepfarm._core import DOUBT_OUTPUTS, doubt_outputs
from sweepfarm.calibration import _internal as calibration_tools
from sweepfarm.farm import study
from sweepfarm.inference import _internal as inference_tools
from sweepfarm.studies._gathered import DONE, in_doubt, require_outputs
from sweepfarm.studies._outputs import Outputs
from sweepfarm.studies._quotes.calibrate import has_one_start, reads_no_prices

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_OUTPUTS = {
    "mean_error": "Mean of (model − market)/market, in price",
    "mean_absolute_error": "Mean of its absolute value",
    "overall_error": "That mean over all classes",
    "best": "The model with the least mean absolute error in the class",
    "best_error": "Its mean absolute error",
    "quotes_used": "Number of quotes in the class",
}
_MATURITIES, _SPOT_OVER_STRIKE = (90, 270), (0.95, 1.05)


def _check(given: Mapping[str, Any]) -> None:
    candidates = calibration_tools.candidates_by_label(given.get("models"), has_history=True)
    fitting = {name: given[name] for name in calibration_tools.Fitting._fields if name in given}
    calibration_tools.check_fitting(candidates, calibration_tools.Fitting(**fitting))
    edges = given.get("maturities", _MATURITIES), given.get("moneyness", _SPOT_OVER_STRIKE)
    inference_tools.check_classes(given.get("loss", "vol"), *edges)


def _same_optima(version: int, settings: Mapping[str, Sequence[object]]) -> bool:
    lists = settings.get("models", [None])
    named = (calibration_tools.candidates_by_label(each, has_history=True) for each in lists)
    candidates = [model for each in named for model in each.values()]
    from_history = any(str(model) in calibration_tools.FROM_HISTORY for model in candidates)
    same_history = reads_no_prices(version, settings) or not from_history
    return same_history and (version > 1 or all(map(has_one_start, candidates)))


@study(
    name="compare-models",
    outputs={**_OUTPUTS, **DOUBT_OUTPUTS},
    headline=("overall_error",),
    check=_check,
    version=3,
    still_valid=_same_optima,
)
def compare_models(
    quotes: pd.DataFrame,
    prices: pd.Series | None = None,
    models: Sequence[str] | None = None,
    loss: str = "vol",
    maturities: Sequence[float] = _MATURITIES,
    moneyness: Sequence[float] = _SPOT_OVER_STRIKE,
    weights: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    starts: int | None = None,
    window: int | None = None,
    robust: bool = False,
) -> Outputs:
    """Fit each of `models` to a day, and compare their price errors by maturity and moneyness.

    By default every model with a formula takes part. The input `prices` adds Black-Scholes at the
    "historical" volatility and at the "garch" forecast. Classes' edges are in days and in S/K.
    Here "two-scale" is the search, and "two-step" Gómez's regression; "surface", "svi" and "sabr"
    are surfaces. The other options are calibrate's; give the input `quotes` the same `window`,
    whose last day is compared. The slower double and rough Heston take part only if named.
    """
    found = calibration.compare_models(
        quotes,
        models,
        prices=prices,
        loss=loss,
        maturities=maturities,
        moneyness=moneyness,
        weights=weights,
        bounds=bounds,
        starts=starts,
        window=window,
        robust=robust,
    )
    return {**calibration_tools.by_class(found), **doubt_outputs(found.doubts)}


@study(
    name="comparison-summary",
    outputs={
        **_OUTPUTS,
        "days_won": "Share of the days on which the model was the best of the class",
        "dates": "Number of dates compared",
        "failures": "Number of dates that failed",
        "dates_in_doubt": "Number of the dates compared on which the data or a fit is in doubt",
    },
    headline=("best", "best_error", "quotes_used"),
)
def comparison_summary(days: xr.Dataset) -> Outputs:
    """Pool the quotes of all days. `days` gathers a compare-models stage across date."""
    require_outputs(days, "mean_error", "mean_absolute_error")
    done = days.status.to_numpy() == DONE
    pooled = calibration_tools.pool_days(days.isel(date=done))
    counts = {"dates": done, "failures": ~done, "dates_in_doubt": in_doubt(days).to_numpy()}
    return {**pooled, **{name: which.sum() for name, which in counts.items()}}

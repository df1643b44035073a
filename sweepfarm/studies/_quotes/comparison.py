"""Relative price errors by class of option, for each day and over a panel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from sweepfarm.farm import Output, study
from sweepfarm.studies._gathered import DONE, require_outputs

_OUTPUTS: dict[str, Output | str] = {
    "mean_error": "Mean of (model − market)/market, in price",
    "mean_absolute_error": "Mean of its absolute value",
    "overall_error": "That mean over all classes",
    "best": "The model with the least mean absolute error in the class",
    "best_error": "Its mean absolute error",
    "quotes_used": "Number of quotes in the class",
}
_HEADLINE = ("best", "best_error", "quotes_used")
_MATURITIES, _MONEYNESS = (90, 270), (0.95, 1.05)


def _check(given: Mapping[str, Any]) -> None:
    from sweepfarm.calibration._internal import check_classes, labelled

    labelled(given.get("models"), has_history=True)
    edges = given.get("maturities", _MATURITIES), given.get("moneyness", _MONEYNESS)
    check_classes(given.get("loss", "vol"), *edges)


def _outputs(signed: Any, absolute: Any, counts: Any) -> dict[str, Any]:
    """From DataArrays over maturity and moneyness; the errors run along model too."""
    least = absolute.fillna(float("inf")).argmin("model")
    return {
        "mean_error": signed,
        "mean_absolute_error": absolute,
        "overall_error": absolute.weighted(counts).mean(["maturity", "moneyness"]),
        "best": absolute.model[least].drop_vars("model").where(counts > 0, ""),
        "best_error": absolute.min("model"),
        "quotes_used": counts,
    }


@study(name="compare-models", outputs=_OUTPUTS, headline=("overall_error",), check=_check)
def compare_models(
    quotes: Any,
    prices: Any = None,
    models: Sequence[str] | None = None,
    loss: str = "vol",
    maturities: Sequence[float] = _MATURITIES,
    moneyness: Sequence[float] = _MONEYNESS,
) -> dict[str, Any]:
    """Fit each of `models` to a day, and compare their price errors by maturity and moneyness.

    By default every model with a formula takes part. The input `prices` adds Black-Scholes at the
    "historical" volatility and at the "garch" forecast. Classes' edges are in days and in S/K.
    """
    import xarray as xr

    from sweepfarm import calibration

    found = calibration.compare_models(
        quotes, models, prices=prices, loss=loss, maturities=maturities, moneyness=moneyness
    )
    index = found.quotes_used.index
    classes = {name: list(index.unique(name)) for name in index.names}
    shape = [len(each) for each in classes.values()]
    signed, absolute = (
        xr.DataArray(table.to_numpy().T.reshape(-1, *shape), {"model": list(table), **classes})
        for table in (found.mean_error, found.mean_absolute_error)
    )
    counts = xr.DataArray(found.quotes_used.to_numpy().reshape(shape), classes)
    return _outputs(signed, absolute, counts)


@study(
    name="comparison-summary",
    outputs={
        **_OUTPUTS,
        "days_won": "Share of the days on which the model was the best of the class",
        "dates": "Number of dates compared",
        "failures": "Number of dates that failed",
    },
    headline=_HEADLINE,
)
def comparison_summary(days: Any) -> dict[str, Any]:
    """Pool the quotes of all days. `days` gathers a compare-models stage across date."""
    require_outputs(days, "mean_error", "mean_absolute_error")
    done = days.status.to_numpy() == DONE
    days = days.isel(date=done)
    counts = days.quotes_used.fillna(0)
    signed, absolute = (
        days[name].weighted(counts).mean("date") for name in ("mean_error", "mean_absolute_error")
    )
    won = (days.model == days.best).where(counts > 0).mean("date")
    pooled = _outputs(signed, absolute, counts.sum("date"))
    return {**pooled, "days_won": won, "dates": done.sum(), "failures": (~done).sum()}

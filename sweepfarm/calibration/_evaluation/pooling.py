"""Comparisons of models as arrays over maturity and moneyness, and their pooling over days."""

import xarray as xr

from sweepfarm.calibration._evaluation.comparison import ModelComparison


def by_class(comparison: ModelComparison) -> dict[str, xr.DataArray]:
    """One comparison's errors, which run along model too, and each class's best model."""
    index = comparison.quotes_used.index
    classes = {name: list(index.unique(name)) for name in index.names}
    shape = [len(each) for each in classes.values()]
    signed, absolute = (
        xr.DataArray(table.to_numpy().T.reshape(-1, *shape), {"model": list(table), **classes})
        for table in (comparison.mean_error, comparison.mean_absolute_error)
    )
    counts = xr.DataArray(comparison.quotes_used.to_numpy().reshape(shape), classes)
    return _ranked(signed, absolute, counts)


def pool_days(days: xr.Dataset) -> dict[str, xr.DataArray]:
    """The same over all the quotes of `days`, which holds `by_class` along date; and `days_won`."""
    counts = days.quotes_used.fillna(0)
    signed, absolute = (
        days[name].weighted(counts).mean("date") for name in ("mean_error", "mean_absolute_error")
    )
    won = (days.model == days.best).where(counts > 0).mean("date")
    return {**_ranked(signed, absolute, counts.sum("date")), "days_won": won}


def _ranked(
    signed: xr.DataArray, absolute: xr.DataArray, counts: xr.DataArray
) -> dict[str, xr.DataArray]:
    least = absolute.fillna(float("inf")).argmin("model")
    return {
        "mean_error": signed,
        "mean_absolute_error": absolute,
        "overall_error": absolute.weighted(counts).mean(["maturity", "moneyness"]),
        "best": absolute.model[least].drop_vars("model").where(counts > 0, ""),
        "best_error": absolute.min("model"),
        "quotes_used": counts,
    }

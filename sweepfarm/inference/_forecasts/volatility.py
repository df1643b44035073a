"""Races between forecasts of variance, and of value at risk."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from sweepfarm._core import Doubt, Flags, Floats, InputError
from sweepfarm.inference._forecasts.backtests import Backtest, backtest
from sweepfarm.inference._forecasts.confidence_set import confidence_set
from sweepfarm.inference._forecasts.races import Statistics
from sweepfarm.inference._forecasts.tests import overlapping_test

# A model with a smaller share of the days would cost the others too many of theirs.
_LEAST_SHARE = 0.5
# The tests need this many horizons' worth of days.
_FEWEST_SPANS = 10


class ForecastDays:
    """The days on which several models' forecasts can be compared, in order.

    `rows` has origin, day, measured and log_return by model and row, with `forecast` (volatility)
    also by horizon from 1, and value_at_risk by level. Rows may be in any order, and padded.
    `entered` marks the models that are compared, and `shared` the days that all of those have.
    `after_gaps` are the days that do not follow on from the one before.
    """

    def __init__(self, rows: xr.Dataset) -> None:
        rows = rows.transpose("model", "row", ...)
        self.models = [str(each) for each in rows["model"].to_numpy().tolist()]
        self.levels = rows["level"].to_numpy().tolist()
        stamps = rows["day"].to_numpy()
        model, row = np.nonzero(~np.isnat(stamps))
        self.dates, first, day = np.unique(stamps[model, row], True, True)
        origins, self.measured, self.log_return = (
            rows[name].to_numpy()[model, row][first]
            for name in ("origin", "measured", "log_return")
        )
        # Days with the same number follow each other without a gap.
        self._run = np.cumsum(np.append(True, origins[1:] != self.dates[:-1]))
        self.after_gaps = self.dates[1:][np.diff(self._run) > 0]

        def by_day(name: str) -> Floats:
            table = np.full((len(self.models), len(self.dates), rows[name].shape[2]), np.nan)
            table[model, day] = rows[name].to_numpy()[model, row]
            return table

        self.variance, self.value_at_risk = by_day("forecast") ** 2, by_day("value_at_risk")
        usable = np.isfinite(self.variance) & (self.variance > 0)
        has = np.asarray(usable.all(axis=2) & np.isfinite(self.value_at_risk).all(axis=2))
        self.missing = np.sum(~has, axis=1)
        self.entered: Flags = has.sum(axis=1) >= _LEAST_SHARE * has.sum(axis=1).max()
        self.shared: Flags = has[self.entered].all(axis=0)
        if not self.shared.any():
            raise InputError(
                "there is no day that every model forecast. See why with `sweepfarm status`, and "
                "leave out the models that fail."
            )

    def target(self, horizon: int) -> Floats:
        """The mean measured variance over `horizon` days from each; NaN if one is lacking."""
        beyond = np.full(horizon - 1, np.nan)
        means = sliding_window_view(np.append(self.measured, beyond), horizon).mean(axis=1)
        return np.where(np.append(self._run, beyond)[horizon - 1 :] == self._run, means, np.nan)

    def doubts(self, horizons: Sequence[int] = (1,)) -> list[Doubt]:
        found, total = [], len(self.dates)
        for name, missing, entered in zip(self.models, self.missing, self.entered, strict=True):
            if not entered or missing > self.missing.min():
                result = "No model is scored on those" if entered else "It is left out of the race"
                text = f"{name} has no forecast for {missing:,} of {total:,} days. {result}."
                found.append(Doubt("forecasts-missing", f"{text} `sweepfarm status` says why."))
        for horizon in horizons:
            if (days := int(self.scored(horizon).sum())) < (least := _FEWEST_SPANS * horizon):
                text = (
                    f"The tests at a horizon of {horizon} need {least} days, and there are {days}."
                )
                found.append(Doubt("few-days", f"{text} Give more history, or a shorter window."))
        return found

    def scored(self, horizon: int) -> Flags:
        return self.shared & ~np.isnan(self.target(horizon))


def variance_losses(target: Floats, forecast: Floats) -> dict[str, Floats]:
    """QLIKE, t/f − log(t/f) − 1, and (t − f)². Both rank rightly on an unbiased, noisy target.

    Where t is 0, its logarithm is that of the least positive t, which is the same for every model.
    """
    floor = np.min(target[target > 0], initial=1.0)
    qlike = target / forecast - np.log(np.maximum(target, floor) / forecast) - 1
    return {"qlike": qlike, "mse": (target - forecast) ** 2}


def variance_race(
    days: ForecastDays, horizons: Sequence[int], resamples: int, rng: np.random.Generator
) -> Statistics:
    """Mean losses, Diebold-Mariano tests and the model confidence set, at each horizon."""
    if max(horizons) > (longest := days.variance.shape[2]):
        raise InputError(
            f"the forecasts reach {longest} days, not {max(horizons)}; raise their `longest`."
        )
    size, racers = len(days.models), np.flatnonzero(days.entered)
    names = [loss + end for loss in ("qlike", "mse") for end in ("", "_p_value", "_set_p_value")]
    table = {name: np.full((len(horizons), size), np.nan) for name in (*names, "bias")}
    pairs = np.full((2, 2, len(horizons), size, size), np.nan)
    daily = np.full((len(horizons), size, len(days.dates)), np.nan)
    for at, horizon in enumerate(horizons):
        if not (scored := days.scored(horizon)).any():
            continue
        target = days.target(horizon)[scored]
        forecast = days.variance[racers, :, horizon - 1][:, scored]
        table["bias"][at, racers] = np.mean(target / forecast, axis=1)
        losses = variance_losses(target, forecast)
        daily[at][np.ix_(racers, scored)] = losses["qlike"]
        for kind, (name, loss) in enumerate(losses.items()):
            table[name][at, racers] = loss.mean(axis=1)
            if len(target) < _FEWEST_SPANS * horizon:
                continue
            for one, other in zip(*np.triu_indices(len(racers), 1), strict=True):
                statistic, p_value = overlapping_test(loss[one], loss[other], horizon)
                pairs[:, kind, at, racers[one], racers[other]] = statistic, p_value
                pairs[:, kind, at, racers[other], racers[one]] = -statistic, p_value
            table[f"{name}_p_value"][at] = pairs[1, kind, at, racers[loss.mean(axis=1).argmin()]]
            table[f"{name}_set_p_value"][at, racers] = confidence_set(
                loss, rng, horizon=horizon, resamples=resamples
            )
    by_model = {"horizon": horizons, "model": days.models}
    yield table, by_model
    tests = {"dm_statistic": pairs[0], "dm_p_value": pairs[1]}
    yield tests, {"loss": ["qlike", "mse"], **by_model, "rival": days.models}
    yield {"days_used": [days.scored(each).sum() for each in horizons]}, {"horizon": horizons}
    yield {"daily_qlike": daily}, by_model | {"day": days.dates}
    next_day = np.sqrt(days.variance[..., 0])
    yield {"next_day_forecast": next_day}, {"model": days.models, "day": days.dates}
    yield {"measured_volatility": np.sqrt(days.measured)}, {"day": days.dates}


def risk_race(days: ForecastDays, rng: np.random.Generator) -> Statistics:
    """Backtests of each model's value at risk for the next day, at each level."""
    names = ("breaches", "breach_rate", "quantile_loss", *Backtest._fields)
    table = np.full((len(names), len(days.levels), len(days.models)), np.nan)
    for at, level in enumerate(days.levels):
        for model in np.flatnonzero(days.entered):
            margin = (days.log_return + days.value_at_risk[model, :, at])[days.shared]
            hits = margin < 0
            loss = np.mean((1 - level - hits) * margin)
            table[:, at, model] = hits.sum(), hits.mean(), loss, *backtest(hits, 1 - level, rng)
    by_model = {"level": days.levels, "model": days.models}
    yield dict(zip(names, table, strict=True)), by_model
    yield {"value_at_risk": days.value_at_risk.transpose(2, 0, 1)}, by_model | {"day": days.dates}
    yield {"log_return": np.where(days.shared, days.log_return, np.nan)}, {"day": days.dates}
    yield {"days_used": days.shared.sum()}, {}

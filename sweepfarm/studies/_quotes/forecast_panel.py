"""The quotes of an out-of-sample stage on which all its models can be compared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sweepfarm._core import InputError, unknown_name
from sweepfarm.studies._gathered import DONE

_HOLIDAYS_ALLOWED = 2


@dataclass(frozen=True, eq=False)
class Panel:
    """`panel[name]` is an output with one value for each kept quote, along its last axis."""

    days: Any
    kept: Any
    accounts: dict[str, Any]

    @classmethod
    def of(cls, forecasts: Any, max_days_ahead: int | None) -> Panel:
        """Failed dates, dates after a gap, and quotes that some model lacks are counted out."""
        status = getattr(forecasts, "status", None)
        if status is None or status.dims != ("date",):
            raise InputError('give `forecasts` as { from = "stage", across = ["date"] }.')
        if "hedge_error" not in forecasts or not (status == DONE).any():
            raise InputError("`forecasts` must be an out-of-sample stage with a finished date.")
        done = forecasts.isel(date=(status == DONE).to_numpy()).sortby("date")
        ahead = done["days_ahead"].to_numpy()
        limit = np.median(ahead) + _HOLIDAYS_ALLOWED if max_days_ahead is None else max_days_ahead
        days = done.isel(date=ahead <= limit)
        quoted = days["strike"].notnull()
        priced = days["model_vol"].notnull()
        kept = priced.all("model") & (days["market_price"] > 0) & days["market_vol"].notnull()
        if not kept.any():
            never = days["model"][~priced.any(["date", "quote"])].to_numpy().tolist()
            raise InputError(
                f"no quote within {limit:g} weekdays of its fit is priced by every model. These "
                f"price none: {', '.join(never) or 'none'}."
            )
        used = kept.any("quote").to_numpy()
        accounts = {
            "dates_used": used.sum(),
            "dates_failed": (status != DONE).sum().item() + np.sum(~used),
            "dates_after_gaps": np.sum(ahead > limit),
            "quotes_used": kept.sum().item(),
            "quotes_left_out": (quoted & ~kept).sum().item(),
        }
        return cls(days.isel(date=used), kept.isel(date=used), accounts)

    def get(self, name: str) -> Any:
        """An output, or NaN throughout if the stage has none of that name."""
        return self[name] if name in self.days else np.full(len(self.day), np.nan)

    def __getitem__(self, name: str) -> Any:
        values = self.days[name].broadcast_like(self.kept).transpose(..., "date", "quote")
        return values.to_numpy()[..., self.kept.transpose("date", "quote").to_numpy()]

    @cached_property
    def models(self) -> list[str]:
        return [str(each) for each in self.days["model"].to_numpy().tolist()]

    @cached_property
    def dates(self) -> Any:
        return self.days["date"].to_numpy()

    @cached_property
    def day(self) -> Any:
        """Each quote's position in `dates`."""
        return np.nonzero(self.kept.transpose("date", "quote").to_numpy())[0]

    @cached_property
    def horizon(self) -> int:
        """How many dates' forecasts overlap."""
        fitted = np.searchsorted(self.dates, self.days["fit_date"].to_numpy(), side="right")
        return int(np.max(np.arange(len(self.dates)) + 1 - fitted))

    def errors(self, loss: str) -> Any:
        """Model less market, [model, quote]: in "vol", in "price", or "relative" to the price."""
        if loss == "vol":
            return self["model_vol"] - self["market_vol"]
        gap = self["model_price"] - self["market_price"]
        return gap / self["market_price"] if loss == "relative" else gap

    def daily(self, values: Any, rows: Any = slice(None)) -> Any:
        """Each model's mean over each date's `rows`; NaN on a date with none."""
        return group_means(values[:, rows], self.day[rows], len(self.dates))

    def position(self, model: str | None) -> int:
        """That of a benchmark: by default Black-Scholes, or else the first model."""
        if model is None:
            return self.models.index("black-scholes") if "black-scholes" in self.models else 0
        if model not in self.models:
            raise unknown_name("benchmark", model, self.models)
        return self.models.index(model)


def group_means(values: Any, groups: Any, size: int) -> Any:
    """The means of each row of `values` within groups numbered from 0; NaN for an empty one."""
    counts = np.bincount(groups, minlength=size)
    sums = np.array([np.bincount(groups, row, size) for row in values])
    return sums / np.where(counts > 0, counts, np.nan)


def daily_test(loss: Any, rival_loss: Any, horizon: int) -> tuple[float, float]:
    """Diebold and Mariano's statistic and p-value on the dates with losses; NaN if too few."""
    from sweepfarm.inference import diebold_mariano
    from sweepfarm.inference._internal import FEWEST_PERIODS

    known = ~np.isnan(loss + rival_loss)
    if known.sum() < FEWEST_PERIODS * horizon:
        return np.nan, np.nan
    found = diebold_mariano(loss[known], rival_loss[known], horizon=horizon)
    return found.statistic, found.p_value

"""The quotes on which several models' out-of-sample prices can be compared."""

import numpy as np
import pandas as pd
import xarray as xr

from sweepfarm._core import Flags, Floats, Indices, InputError

_HOLIDAYS_ALLOWED = 2
_VOLATILITY_DAYS = 21


class Panel:
    """`panel[name]` is a variable with one value for each quote kept, along its last axis.

    Dates after a gap, and quotes that some model lacks, are left out and counted in `accounts`.

    Parameters
    ----------
    forecasts
        model_price, model_vol and hedge_error by date, model and quote; market_price, market_vol,
        strike, forward, tau, is_call and perhaps bid and ask by date and quote, padded with NaN;
        and by date, fit_date and the weekdays since then, days_ahead.
    max_days_ahead
        By default, two more than the median.
    dates_failed
        The number of dates that are already missing from `forecasts`.
    """

    def __init__(
        self, forecasts: xr.Dataset, max_days_ahead: int | None = None, dates_failed: int = 0
    ) -> None:
        days = forecasts.sortby("date").transpose(..., "date", "quote")
        ahead = days["days_ahead"].to_numpy()
        limit = np.median(ahead) + _HOLIDAYS_ALLOWED if max_days_ahead is None else max_days_ahead
        days = days.isel(date=ahead <= limit)
        priced = days["model_vol"].notnull()
        kept = priced.all("model") & (days["market_price"] > 0) & days["market_vol"].notnull()
        if not kept.any():
            never = days["model"][~priced.any(["date", "quote"])].to_numpy().tolist()
            raise InputError(
                f"no quote within {limit:g} weekdays of its fit is priced by every model. These "
                f"price none: {', '.join(never) or 'none'}."
            )
        used = kept.any("quote").to_numpy()
        self.accounts = {
            "dates_used": used.sum(),
            "dates_failed": dates_failed + np.sum(~used),
            "dates_after_gaps": np.sum(ahead > limit),
            "quotes_used": kept.sum().item(),
            "quotes_left_out": (days["strike"].notnull() & ~kept).sum().item(),
        }
        self.days, self._kept = days.isel(date=used), kept.isel(date=used)
        self.models = [str(each) for each in self.days["model"].to_numpy().tolist()]
        self.dates = self.days["date"].to_numpy()
        self.day = np.nonzero(self._kept.to_numpy())[0]  # Each quote's position in `dates`.
        fitted = np.searchsorted(self.dates, self.days["fit_date"].to_numpy(), side="right")
        # How many dates' forecasts overlap.
        self.horizon = int(np.max(np.arange(len(self.dates)) + 1 - fitted))
        self.strike_over_forward = self["strike"] / self["forward"]

    def __getitem__(self, name: str) -> Floats:
        values = self.days[name].broadcast_like(self._kept).transpose(..., "date", "quote")
        return np.asarray(values.to_numpy()[..., self._kept.to_numpy()])

    def get(self, name: str) -> Floats:
        """A variable, or NaN throughout if there is none of that name."""
        return self[name] if name in self.days else np.full(len(self.day), np.nan)

    def errors(self, loss: str) -> Floats:
        """Model less market, [model, quote]: in "vol", in "price", or "relative" to the price."""
        if loss == "vol":
            return self["model_vol"] - self["market_vol"]
        gap = self["model_price"] - self["market_price"]
        return gap / self["market_price"] if loss == "relative" else gap

    def daily(self, values: Floats | Flags, rows: Flags | slice = slice(None)) -> Floats:
        """Each model's mean over each date's `rows`; NaN on a date with none."""
        return group_means(values[:, rows], self.day[rows], len(self.dates))

    def as_of(self, series: pd.Series) -> Floats:
        """For each quote, a dated series' latest value up to the end of its day."""
        days = series.dropna().groupby(lambda time: time.tz_localize(None).normalize()).last()
        return np.asarray(days.reindex(self.dates, method="ffill"), float)[self.day]

    def realised_volatility(self, squares: pd.Series, *, intraday: bool) -> Floats:
        """From squared returns per year: each day's own if `intraday`, or else the last month's."""
        if intraday:
            return self.as_of(squares.groupby(squares.index.normalize()).mean() ** 0.5)
        return self.as_of(squares.rolling(_VOLATILITY_DAYS).mean() ** 0.5)

    def contract_variables(self) -> dict[str, Floats]:
        """Strike/forward, tau, and with bids and asks the date's mean relative spread."""
        found = {"moneyness": self.strike_over_forward, "tau": self["tau"]}
        spread = (self.get("ask") - self.get("bid")) / self["market_price"]
        if (two_sided := ~np.isnan(spread)).any():
            found["spread"] = self.daily(spread[None], two_sided)[0, self.day]
        return found


def group_means(values: Floats | Flags, groups: Indices, size: int) -> Floats:
    """The means of each row of `values` within groups numbered from 0; NaN for an empty one."""
    counts = np.bincount(groups, minlength=size)
    sums = np.array([np.bincount(groups, row, size) for row in values])
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))

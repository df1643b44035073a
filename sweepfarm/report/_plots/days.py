"""The quotes of a stage's latest day and of its worst, for the plots of a fit to quotes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sweepfarm._core import InputError
from sweepfarm.report._view import DATE, View
from sweepfarm.report._words import label_of

NEEDS = "a fit to option quotes"
DAYS_A_YEAR = 365
_COLUMNS = ("strike", "tau", "forward", "market_vol", "model_vol")


def has_quotes(view: View, **options: object) -> bool:
    return view.has(*_COLUMNS) and view.inner("model_vol") == ("quote",)


def quotes_of(view: View, *others: str) -> pd.DataFrame:
    """A row for each quote of every cell, with those of the `others` that are stored."""
    names = [name for name in (*_COLUMNS, *others) if view.has(name)]
    data = view.data[names].compute()
    columns = {name: data[name].broadcast_like(data["tau"]).values.ravel() for name in names}
    quotes = pd.DataFrame(columns).dropna(subset=["strike", "tau"])
    if quotes.empty:
        raise InputError(f"no fit has finished there. {view.progress()}".strip())
    return quotes


def own_day(quotes: pd.DataFrame) -> pd.DataFrame:
    """A regression on a window stores day after day, each by rising maturity: take the last."""
    expiries = quotes[["tau", "forward"]]
    expiries = expiries[(expiries != expiries.shift()).any(axis=1)]
    restarts = expiries.index[expiries["tau"].diff() <= 0]
    is_window = len(restarts) and not expiries.duplicated().any()
    return quotes.loc[restarts[-1] :] if is_window else quotes


@dataclass(frozen=True)
class Day:
    """One cell. `role` is "latest" or "worst"."""

    role: str
    view: View

    @property
    def _name(self) -> str:
        dated = DATE in self.view.data.coords
        return f"{self.role}, {label_of(self.view.data[DATE].values)}" if dated else self.role

    @property
    def label(self) -> str:
        return self._name + "\n(in doubt)" * bool(self.view.doubted.any())

    def in_words(self) -> str:
        error = f"{100 * float(self.view.data['rmse']):,.2f} volatility points"
        return f"The {self._name}, has an RMSE of {error}. {self.view.doubts_in_words()}".strip()


def chosen_days(view: View, worst: bool) -> tuple[View, list[Day]]:
    """The view for a caption; the latest day, and if asked the one with the largest RMSE."""
    if not (worst and view.has("rmse") and DATE in view.free("rmse")):
        view = view.sliced("model_vol", "quote")
        return view, [Day("latest", view)]
    view = view.sliced("model_vol", "quote", DATE)
    latest, errors = view.sliced("model_vol", "quote"), view.data["rmse"].fillna(-np.inf).values
    if errors.max() <= float(latest.data["rmse"].fillna(-np.inf)):
        return latest.noting("The latest day is also the worst fit."), [Day("latest", latest)]
    return view, [Day("latest", latest), Day("worst", view.taking({DATE: errors.argmax()}))]


def in_days(tau: float) -> str:
    days = tau * DAYS_A_YEAR
    return f"{days:.0f}" if days >= 9.5 else f"{days:.2g}"

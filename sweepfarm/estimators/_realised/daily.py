"""The best measure of each day's variance that some returns allow."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, InputError, unknown_name
from sweepfarm.estimators._realised.intraday import is_intraday, summed_squares
from sweepfarm.estimators._realised.ranges import from_ranges, has_ranges
from sweepfarm.estimators._returns.calendar import last_of_each, trading_days
from sweepfarm.estimators._returns.history import History
from sweepfarm.estimators._returns.prepare import Returns

MEASURES = ("auto", "realised", "range", "squared")


class DailyVariances(NamedTuple):
    """`variance` and `log_return` run from close to close, and `dates` are NaT if unknown.

    `measure` is "realised", "range" or "squared". `replaced` marks the days on which the squared
    return stands in for a bad bar.
    """

    variance: Floats
    log_return: Floats
    dates: np.typing.NDArray[np.datetime64]
    measure: str
    replaced: np.typing.NDArray[np.bool_]

    @classmethod
    def undated(cls, variance: Floats, log_return: Floats, measure: str) -> "DailyVariances":
        dates = np.full(len(variance), "NaT", "datetime64[ns]")
        return cls(variance, log_return, dates, measure, np.zeros(len(variance), np.bool_))


def daily_variances(log_returns: ArrayLike, measure: str = "auto") -> DailyVariances:
    """For each trading day whose last return is among these; no day's depends on a later price.

    Prepared returns remember their prices. "auto" takes 5-minute realised variance if those are
    intraday, else Garman and Klass's range estimator if they have ranges, each with the overnight
    return. Otherwise, and for a plain series of daily returns, it takes the squared return.
    """
    if measure not in MEASURES:
        raise unknown_name("measure of variance", measure, MEASURES)
    source = log_returns._source if isinstance(log_returns, Returns) else None
    if source is None:
        if measure not in ("auto", "squared"):
            raise InputError(f'measure="{measure}" needs prices: pass prepare_returns(prices).')
        values = np.array(log_returns, dtype=np.float64, ndmin=1)
        return DailyVariances.undated(values**2, values, "squared")
    assert isinstance(log_returns, Returns)
    history = source.history
    if measure == "auto":
        by_days = "range" if has_ranges(history) else "squared"
        measure = "realised" if is_intraday(history) else by_days
    if measure not in history.measured:
        history.measured[measure] = _table(history, measure)
    table, closing = history.measured[measure], source.closing_returns
    found = closing.index.get_indexer(log_returns.times.view(np.int64))
    rows = table.index.get_indexer(closing.to_numpy()[found[found >= 0]])
    rows = rows[rows >= 0]
    variance, log_return, replaced = (table[name].to_numpy()[rows] for name in table)
    return DailyVariances(variance, log_return, table.index.to_numpy()[rows], measure, replaced)


def _table(history: History, measure: str) -> pd.DataFrame:
    day = trading_days(history.stamps)
    closes = last_of_each(day)
    dates = day[closes].astype("datetime64[D]").astype("datetime64[ns]")
    returns = pd.Series(np.diff(np.log(history.prices[closes])), dates[1:])
    if measure == "realised":
        variance = summed_squares(history)[0]
    else:
        variance = from_ranges(history)[0].iloc[1:] if measure == "range" else returns**2
    returns = returns[variance.index]
    columns = {"variance": variance.fillna(returns**2), "log_return": returns}
    return pd.DataFrame(columns | {"replaced": variance.isna()})

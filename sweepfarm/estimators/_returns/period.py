"""The part of a history between two dates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sweepfarm._core import InputError

if TYPE_CHECKING:
    import pandas as pd


def parse_period(given: Mapping[str, object]) -> slice:
    """The days from `start` to `end`, either of which may be absent."""
    try:
        first, last = (
            None if given.get(end) is None else str(np.datetime64(str(given[end])[:10], "D"))
            for end in ("start", "end")
        )
    except ValueError as error:
        raise InputError(f"start and end must be dates such as 2019-05-06: {error}.") from None
    return slice(first, last)


def dated(prices: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
    """Bars reach a study with their dates in a column."""
    return prices.set_index("date") if "date" in getattr(prices, "columns", ()) else prices


def within(prices: pd.Series, period: slice) -> pd.Series:
    if period != slice(None) and (prices := dated(prices).loc[period]).empty:
        raise InputError(f"there are no prices from start {period.start} to end {period.stop}.")
    return prices

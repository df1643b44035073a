"""The tables of quotes that fits take."""

import re
from collections import ChainMap
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Indices, InputError

if TYPE_CHECKING:
    import pandas as pd

Quotes: TypeAlias = "pd.DataFrame | Mapping[str, ArrayLike]"
_REQUIRED = ("strike", "tau", "kind", "price", "spot")
_READ = {*_REQUIRED, "rate", "dividend", "bid", "ask", "date", "expiry"}


def check_table(quotes: Quotes) -> None:
    if not hasattr(quotes, "keys"):
        raise InputError(
            f"quotes must be a table of one day's quotes, not a {type(quotes).__name__}. "
            "Read files with sweepfarm.market.read_quotes and prepare_quotes."
        )
    if missing := [name for name in _REQUIRED if name not in quotes]:
        raise InputError(
            f"the quotes lack the columns {', '.join(missing)}. "
            "Pass them through sweepfarm.market.prepare_quotes first."
        )


def _overlaid(quotes: Quotes, columns: dict[str, ArrayLike]) -> Quotes:
    """Taking a column from a DataFrame is slow, so the others are left until they are needed."""
    return ChainMap(columns, cast("dict[str, ArrayLike]", quotes))


def undated(quotes: Quotes) -> Quotes:
    """The table as if of one day, so that `Targets` takes several at once."""
    return _overlaid(quotes, {"date": ""}) if hasattr(quotes, "keys") else quotes


def read_once(quotes: Quotes) -> Quotes:
    """The same table, with the columns that every fit looks at as plain arrays."""
    if not hasattr(quotes, "columns"):
        return quotes
    frame = cast("pd.DataFrame", quotes)
    return _overlaid(quotes, {name: frame[name].to_numpy() for name in _READ if name in frame})


def days_of(quotes: Quotes) -> tuple[list[str], Indices]:
    """The dates in order, and each quote's place among them. Undated quotes have the date ""."""
    check_table(quotes)
    dates = np.asarray(quotes["date"]).ravel() if "date" in quotes else np.array([""])
    day, distinct = np.zeros(np.size(quotes["price"]), dtype=np.intp), dates[:1]
    if (dates != dates[:1]).any():
        import pandas as pd

        day, distinct = pd.factorize(dates, sort=True, use_na_sentinel=False)
    return [re.sub(r"[T ]00:00:00[.0]*$", "", str(each)) for each in distinct], day


def check_consecutive(dates: list[str]) -> None:
    """Refuse labels from `days_of` that are not distinct days in the order of time."""
    if {"NaT", "nan", "None"}.intersection(dates):
        raise InputError("some quotes have no date, so a window cannot place them. Drop them.")
    if all(re.match(r"\d{4}-\d\d-\d\d", each) for each in dates):
        for first, second in pairwise(dates):
            if first[:10] == second[:10]:
                raise InputError(
                    f"the dates {first} and {second} are times of one day, and a window counts "
                    "days. Drop the times, as with quotes.date.dt.normalize()."
                )
        return
    are_numbers = all(re.fullmatch(r"-?\d+(\.\d*)?", each) for each in dates)
    if len(dates) > 1 and not (are_numbers and dates == sorted(dates, key=float)):
        raise InputError(
            f"dates such as {dates[-1]!r} are text, whose order need not be that of time. Convert "
            "them with pandas.to_datetime, or pass the quotes through prepare_quotes."
        )


def aligned(weights: ArrayLike | str | None, quotes: Quotes) -> ArrayLike | str | None:
    """A Series that has a DataFrame's row labels goes by those, as in pandas; others by place."""
    if not (hasattr(weights, "reindex") and hasattr(quotes, "columns")):
        return weights
    series, rows = cast("pd.Series", weights), cast("pd.DataFrame", quotes).index
    is_labelled = rows.is_unique and series.index.is_unique and rows.isin(series.index).all()
    return series.reindex(rows) if is_labelled else weights


def take_rows(quotes: Quotes, rows: Indices) -> Quotes:
    """Some rows of a table. A column that is one value for all stays so."""
    if hasattr(quotes, "iloc"):
        return quotes.iloc[rows]
    return {name: np.ravel(each)[rows] if np.ndim(each) else each for name, each in quotes.items()}

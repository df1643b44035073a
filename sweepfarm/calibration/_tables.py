"""The tables of quotes that fits take."""

import re
from collections import ChainMap
from collections.abc import Mapping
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
    names = _READ.intersection(frame.columns.tolist())
    return _overlaid(quotes, {name: frame[name].to_numpy() for name in names})


def days_of(quotes: Quotes) -> tuple[list[str], Indices]:
    """The dates in order, and each quote's place among them. Undated quotes have the date ""."""
    check_table(quotes)
    dates = np.asarray(quotes["date"]).ravel() if "date" in quotes else np.array([""])
    day, distinct = np.zeros(np.size(quotes["price"]), dtype=np.intp), dates[:1]
    if (dates != dates[:1]).any():
        import pandas as pd

        day, distinct = pd.factorize(dates, sort=True, use_na_sentinel=False)
    return [re.sub(r"[T ]00:00:00[.0]*$", "", str(each)) for each in distinct], day


def take_rows(quotes: Quotes, rows: Indices) -> Quotes:
    """Some rows of a table. A column that is one value for all stays so."""
    if hasattr(quotes, "iloc"):
        return quotes.iloc[rows]
    return {name: np.ravel(each)[rows] if np.ndim(each) else each for name, each in quotes.items()}

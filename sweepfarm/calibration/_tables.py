"""The tables of quotes that fits take."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

Quotes: TypeAlias = "pd.DataFrame | Mapping[str, ArrayLike]"


def undated(quotes: Quotes) -> Quotes:
    """The table without its dates, so that `Targets` takes several days at once."""
    if not hasattr(quotes, "keys") or "date" not in quotes:
        return quotes
    return {name: quotes[name] for name in quotes if name != "date"}

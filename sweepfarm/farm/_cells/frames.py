"""What pandas 2 must be made to do as pandas 3 does."""

import pandas as pd

_IS_PANDAS_2 = pd.__version__.startswith("2.")


def own_copy(data: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """A copy whose changes nobody else sees. pandas 3 copies only when it is written to."""
    return data.copy(deep=_IS_PANDAS_2)


def in_default_units(frame: pd.DataFrame) -> pd.DataFrame:
    """With times in microseconds where pandas 3 would have parsed them so, to hash alike."""
    if not _IS_PANDAS_2:
        return frame
    frame = frame.copy()
    for at, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "mM":
            frame.isetitem(at, _in_microseconds(pd.Index(column)).array)
    return frame.set_axis(_in_microseconds(frame.index))


def _in_microseconds(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([*map(_in_microseconds, index.levels)])
    if getattr(index, "unit", None) == "ns" and not (index.dropna().asi8 % 1000).any():
        return index.as_unit("us")
    return index

"""What a Series arrives as. It is a module of its own because importing xarray is slow."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr

# The key in `encoding` of the Series' name, its index's names and its dtype.
AS_SERIES = "sweepfarm_series"


class Labelled(xr.DataArray):  # type: ignore[no-untyped-call]
    """A DataArray that can also be read as a Series is: by label, `index` and `iloc`."""

    __slots__ = ()

    def to_series(self) -> pd.Series:
        series = super().to_series()
        if AS_SERIES not in self.encoding or self.ndim != 1:
            return series
        series.name, names, dtype = self.encoding[AS_SERIES]
        series.index = series.index.set_names(names)
        # numpy's own dtypes are the array's, which the study may have changed since.
        is_pandas_own = isinstance(dtype, pd.api.extensions.ExtensionDtype)
        return series.astype(dtype) if is_pandas_own else series

    def _holds(self, label: object) -> bool:
        return any(label in each for each in self.indexes.values()) and self.ndim == 1

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.coords and self._holds(key):
            return self.to_series()[key]
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name in ("index", "iloc") or (not name.startswith("_") and self._holds(name)):
                return getattr(self.to_series(), name)
            raise

"""Stochastic-volatility studies on Dask: numba kernels in, xarray and zarr out."""

from sweepfarm._errors import InputError, SweepfarmWarning
from sweepfarm._version import __version__

__all__ = ["InputError", "SweepfarmWarning", "__version__"]

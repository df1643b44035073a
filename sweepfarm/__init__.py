"""Stochastic-volatility studies on Dask: numba kernels in, xarray and zarr out."""

from typing import TYPE_CHECKING

from sweepfarm._errors import InputError, RunStoppedError, SweepfarmWarning
from sweepfarm._lazy import lazy_names
from sweepfarm._version import __version__

if TYPE_CHECKING:
    from sweepfarm._api import rerun, run, sweep
    from sweepfarm.farm import Output, study
    from sweepfarm.farm._results import open_results

__all__ = [
    "InputError",
    "Output",
    "RunStoppedError",
    "SweepfarmWarning",
    "__version__",
    "open_results",
    "rerun",
    "run",
    "study",
    "sweep",
]
__getattr__ = lazy_names(
    __name__,
    Output="farm",
    open_results="farm._results",
    rerun="_api",
    run="_api",
    study="farm",
    sweep="_api",
)


def __dir__() -> list[str]:
    return __all__

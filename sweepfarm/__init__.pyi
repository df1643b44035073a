from ._api import rerun as rerun, run as run, sweep as sweep
from ._core import (
    Doubt as Doubt,
    Fit as Fit,
    InputError as InputError,
    RunStoppedError as RunStoppedError,
    SweepfarmWarning as SweepfarmWarning,
)
from ._version import __version__ as __version__
from .farm import Output as Output, study as study
from .farm._internal import open_results as open_results

"""The one way in which built-in studies label their outputs, and store a fit."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Mapping

from sweepfarm._core import DOUBT_OUTPUTS, Fit, SweepfarmWarning, doubt_outputs

Outputs = dict[str, object]

FIT_OUTPUTS = {
    "converged": "1 if the search converged",
    "message": "What to know about this fit",
    **DOUBT_OUTPUTS,
}


def labelled(columns: Mapping[str, object], /, **labels: Iterable[object]) -> Outputs:
    """Outputs that all run along the same dimensions, given in order with their labels."""
    coordinates = {dimension: list(each) for dimension, each in labels.items()}
    return {name: (tuple(coordinates), values, coordinates) for name, values in columns.items()}


def fit_outputs(fit: Fit) -> Outputs:
    """Each parameter, its standard error as `<name>_se`, and the `FIT_OUTPUTS`."""
    return {
        **fit.parameters,
        **{f"{name}_se": error for name, error in fit.standard_errors.items()},
        "converged": fit.converged,
        "message": fit.message,
        **doubt_outputs(fit.doubts),
    }


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a fit whose warnings are stored as its message."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        yield

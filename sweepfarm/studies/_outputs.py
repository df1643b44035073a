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


def error_outputs(fit: Fit) -> Outputs:
    """Each standard error as `<name>_se`; and of a fit to quotes, also `<name>_independent_se`."""
    kinds = {"se": fit.standard_errors, "independent_se": getattr(fit, "independent_errors", {})}
    return {f"{name}_{kind}": each[name] for kind, each in kinds.items() for name in each}


def fit_outputs(fit: Fit) -> Outputs:
    """Each parameter, the `error_outputs` and the `FIT_OUTPUTS`."""
    return {
        **fit.parameters,
        **error_outputs(fit),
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

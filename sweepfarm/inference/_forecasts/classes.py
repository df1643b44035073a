"""Classes of options, by maturity or moneyness, within which pricing errors are averaged."""

import itertools
from collections.abc import Sequence

import numpy as np

from sweepfarm._core import Floats, Indices, InputError, unknown_name

_LOSSES = ("vol", "price", "relative")


def check_classes(loss: object, maturities: object, moneyness: object) -> None:
    if loss not in _LOSSES:
        raise unknown_name("loss", str(loss), _LOSSES)
    for name, given in (("maturities", maturities), ("moneyness", moneyness)):
        edges = np.asarray(given)
        is_list = edges.ndim == 1 and edges.size and edges.dtype.kind in "iuf"
        if not (is_list and (np.diff(edges, prepend=0) > 0).all()):
            raise InputError(f"{name} must be a list of positive, rising edges, not {given!r}.")


def classify(values: Floats, edges: Sequence[float], form: str) -> tuple[list[str], Indices]:
    """The classes' names, put into `form`, and each value's class; on an edge, the lower one."""
    between = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(edges)]
    names = [f"up to {edges[0]:g}", *between, f"over {edges[-1]:g}"]
    return [form.format(name) for name in names], np.searchsorted(edges, values)

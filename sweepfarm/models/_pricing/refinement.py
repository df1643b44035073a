"""The error of a characteristic function that is itself computed on a mesh, and its control."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from sweepfarm._core import Complexes, Flags, Floats, SweepfarmWarning
from sweepfarm.models._pricing.filon import evaluate

_AIM, _WARN_ABOVE = 1e-8, 1e-6  # of the spot
_RATIO = 2.5
_FREQUENCIES = 0.2 * _RATIO ** np.arange(16)


class Discretised(Protocol):
    """What refining asks of a model. `FourierModel` describes each."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def _exponent(self, nodes: Floats, by: tuple[str, ...] = ()) -> Floats: ...
    def _finer(self) -> dict[str, int]: ...


Refinable = TypeVar("Refinable", bound=Discretised)


def fine_enough(model: Refinable, tau: Floats) -> Iterator[tuple[Refinable, Flags]]:
    """The model on finer and finer meshes, each with the options that need no more.

    An error δφ moves no price by more than (1/π) ∫ |δφ(u − i/2)| / (u² + 1/4) du of √(FK). That is
    estimated for each expiry from the next finer mesh, at a few frequencies.
    """
    left, errors = np.unique(tau), np.zeros(0)
    coarse = _on_lewis_line(model, left)
    while len(left) and (settings := model._finer()):
        finer = dataclasses.replace(model, **settings)
        fine = _on_lewis_line(finer, left)
        weights = math.log(_RATIO) / np.pi * _FREQUENCIES / (_FREQUENCIES**2 + 0.25)
        errors = (np.abs(fine - coarse) * weights).sum(axis=1)
        if (done := errors <= _AIM).any():
            yield model, np.isin(tau, left[done])
        model, left, coarse, errors = finer, left[~done], fine[~done], errors[~done]
    if not errors.max(initial=0.0) <= _WARN_ABOVE:
        warnings.warn(
            f"the characteristic function at tau = {left[errors.argmax()]:g} did not settle on the "
            f"finest mesh: prices may be wrong by {errors.max():.0e} of the spot. Check the "
            "parameters' units, or price by simulation.",
            SweepfarmWarning,
            stacklevel=5,
        )
    if len(left):
        yield model, np.isin(tau, left)


def _on_lewis_line(model: Discretised, expiries: Floats) -> Complexes:
    with np.errstate(all="ignore"):
        logs = evaluate(model._exponent, np.array(0.5), _FREQUENCIES, expiries[:, None])
        values: Complexes = np.exp(logs[0])
    return values

"""Repeating a fit with its quotes recounted, or with other errors in place of its own."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sweepfarm._core import Floats, SweepfarmWarning
from sweepfarm._numerics import levenberg_marquardt
from sweepfarm.calibration._scales.regression import Regression
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.calibrate import _PERFECT_FIT, _usable
from sweepfarm.calibration._search.losses import Residuals
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Model


class Linearised(NamedTuple):
    """A fit near a point: to first order, `errors` − `design`·step is market less model."""

    point: Floats
    design: Floats
    instruments: Floats
    errors: Floats


class Refit(Protocol):
    """`used` marks the quotes in the fit, which are the rows of `original`."""

    model: Model
    names: tuple[str, ...]
    used: NDArray[np.bool_]
    original: Linearised
    is_linear: bool

    def again(self, counts: Floats | None, errors: Floats, by_quote: bool) -> Linearised | None:
        """Where to take the last linear step from, or None if the search fails.

        `by_quote` is false if `counts` repeat whole expiries.
        """

    def parameters(self, points: Floats) -> tuple[Floats, Floats]:
        """Their values and their Jacobian at each row of `points`."""


class LinearRefit:
    is_linear = True

    def __init__(self, fit: ScaleFit) -> None:
        self._regression: Regression = fit._regression
        self.model: Model = fit.model
        self.names, self.used = self._regression.names, fit.used
        self.original = Linearised(
            self._regression.coefficients,
            self._regression.design,
            self._regression.instruments,
            self._regression.residuals,
        )

    def again(self, counts: Floats | None, errors: Floats, by_quote: bool) -> Linearised | None:
        original, smiles = self.original, self._regression.smiles
        instruments = original.instruments
        if smiles is not None and counts is not None and by_quote:
            instruments = smiles.instruments(counts)
        return Linearised(original.point, original.design, instruments, errors)

    def parameters(self, points: Floats) -> tuple[Floats, Floats]:
        return self._regression.parameters(points)


class SearchRefit:
    """The search of `calibrate`, from its solution.

    New errors shift the residuals and no price is made of them, so none can be negative.
    """

    is_linear = False

    def __init__(
        self,
        model: Model,
        quotes: Any,
        *,
        loss: str = "vol",
        fixed: Mapping[str, Any] | None = None,
        weights: ArrayLike | str | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        feller: bool = False,
    ) -> None:
        everything = Targets.of(quotes, weights)
        self.model, self.used = model, _taken(everything, loss) & (everything.weight > 0)
        targets, values = everything.take(self.used), model.parameters
        spot = float(targets.options.spot.mean())
        self._space = SearchSpace(
            type(model), fixed or {}, bounds or {}, feller, starts=values, spot=spot
        )
        self.names = self._space.names
        self._residuals = Residuals(self._space, targets, loss)
        self._negligible = len(targets) * (_PERFECT_FIT * self._residuals.per_unit_vol()) ** 2
        point = self._space.start(values, {})
        self._rows = self._residuals.linearise(point)
        self.original = _linearised(point, self._rows, 0.0)

    def again(self, counts: Floats | None, errors: Floats, by_quote: bool) -> Linearised | None:
        start, shift = self.original.point, errors - self.original.errors
        factor = 1.0 if counts is None else np.sqrt(counts)
        seen = {start.tobytes(): self._rows}

        def linearise(point: Floats) -> Floats:
            if (key := point.tobytes()) not in seen:
                seen[key] = self._residuals.linearise(point)
            rows = seen[key].copy()
            rows[0] -= shift
            return rows * factor

        found = levenberg_marquardt(linearise, start, self._space.region, self._negligible)
        if not found.converged:
            return None
        return _linearised(found.point, seen[found.point.tobytes()], shift)

    def parameters(self, points: Floats) -> tuple[Floats, Floats]:
        models = [self._space.build(point) for point in points]
        values = [[getattr(model, name) for name in self.names] for model in models]
        return np.array(values), np.array([self._space.derivatives(point).T for point in points])


def _linearised(point: Floats, rows: Floats, shift: Floats | float) -> Linearised:
    design = np.ascontiguousarray(rows[1:].T)
    return Linearised(point, design, design, shift - rows[0])


def _taken(targets: Targets, loss: str) -> NDArray[np.bool_]:
    """The quotes that `calibrate` takes. It has already warned of the others."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        return _usable(targets, loss)

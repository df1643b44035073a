"""Repeating a fit with its quotes recounted, or with other errors in place of its own."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Flags, Floats, InputError, SweepfarmWarning
from sweepfarm._numerics import levenberg_marquardt
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.calibrate import PERFECT_FIT, select_quotes
from sweepfarm.calibration._search.losses import Residuals
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._tables import Quotes, undated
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
    used: Flags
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
        self._regression = regression = fit._regression
        self.model: Model = fit.model
        self.names, self.used = regression.names, fit.used
        self.original = Linearised(
            regression.coefficients, regression.design, regression.instruments, regression.residuals
        )

    @classmethod
    def restored(
        cls, regress: Callable[..., ScaleFit], model: Model, quotes: Quotes, cell: Mapping[str, Any]
    ) -> Refit:
        """The regression behind a stored cell. σ̄ was fitted if it has a standard error."""
        sigma_bar = cell["sigma_bar"] if math.isnan(cell.get("sigma_bar_se", math.nan)) else None
        options = {k: cell[k] for k in ("method", "weights", "moneyness", "min_tau") if k in cell}
        fit = regress(quotes, sigma_bar=sigma_bar, **options)
        _check_same(fit.market_price[fit.used], cell["market_price"])
        return cls(fit)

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
        quotes: Quotes,
        *,
        loss: str = "vol",
        fixed: Mapping[str, object] | None = None,
        weights: ArrayLike | str | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        feller: bool = False,
    ) -> None:
        with warnings.catch_warnings():  # The fit has already warned of the quotes left out.
            warnings.simplefilter("ignore", SweepfarmWarning)
            everything, _, self.used = select_quotes(quotes, weights, loss)
        self.model = model
        targets, values = everything.take(self.used), model.parameters
        spot = float(targets.options.spot.mean())
        self._space = SearchSpace(
            type(model), fixed or {}, bounds or {}, feller, starts=values, spot=spot
        )
        self.names = self._space.names
        self._residuals = Residuals(self._space, targets, loss)
        self._negligible = len(targets) * (PERFECT_FIT * self._residuals.per_unit_vol()) ** 2
        point = self._space.start(values, {})
        self._rows = self._residuals.linearise(point)
        self.original = _linearised(point, self._rows, 0.0)

    @classmethod
    def restored(cls, _: object, model: Model, quotes: Quotes, cell: Mapping[str, Any]) -> Refit:
        """The search behind a stored cell, with its loss, weights and constraints."""
        options = {k: cell[k] for k in ("loss", "weights", "bounds", "feller") if k in cell}
        _check_same(np.asarray(quotes["price"], dtype=float), cell["market_price"])
        return cls(model, undated(quotes), fixed=cell.get("hold"), **options)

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


def _check_same(price: Floats, stored: Floats) -> None:
    if not np.array_equal(price, stored, equal_nan=True):
        raise InputError(
            "these are not the quotes that `fit` was fitted to. Give both stages the same input, "
            "with the same window."
        )


def _linearised(point: Floats, rows: Floats, shift: Floats | float) -> Linearised:
    design = np.ascontiguousarray(rows[1:].T)
    return Linearised(point, design, design, shift - rows[0])

"""Repeating a fit with its quotes recounted, or with other errors in place of its own."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Flags, Floats, InputError, SweepfarmWarning
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.expansion import Expansion, expansion_about
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._search.window import Window
from sweepfarm.calibration._tables import Quotes, days_of
from sweepfarm.models import Model

WINDOW = "window_"
"""Before the name of a stored output that has a value for each day of a window."""
_AS_FORETOLD = 0.01  # of the loss
_OTHER_QUOTES = (
    "these are not the quotes that `fit` was fitted to. Give both stages the same input, with the "
    "same window."
)


class Linearised(NamedTuple):
    """A fit near a point: to first order, `errors` − `design`·step is market less model."""

    point: Floats
    design: Floats
    instruments: Floats
    errors: Floats


class Refit(Protocol):
    """`used` marks the quotes in the fit, the rows of `original`. `bounds` are the user's."""

    model: Model
    names: tuple[str, ...]
    used: Flags
    original: Linearised
    chain: Chain
    robust_weights: Floats
    is_linear: bool
    bounds: Mapping[str, tuple[float, float]]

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
        self.bounds: Mapping[str, tuple[float, float]] = {}
        self.original = Linearised(
            regression.coefficients,
            regression.design,
            regression.instruments,
            regression.pseudo_residuals,
        )
        # A robust regression keeps its weights, which its rows already hold.
        self.chain, self.robust_weights = fit._chain, np.ones(len(regression.response))

    @classmethod
    def restored(
        cls, regress: Callable[..., ScaleFit], model: Model, quotes: Quotes, cell: Mapping[str, Any]
    ) -> Refit:
        """The regression behind a stored cell. σ̄ was fitted if it has a standard error."""
        errors = [cell.get(f"sigma_bar_{each}", np.nan) for each in ("se", "independent_se")]
        sigma_bar = cell["sigma_bar"] if np.isnan(errors).all() else None
        options = {
            k: cell[k] for k in ("method", "weights", "moneyness", "min_tau", "robust") if k in cell
        }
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
        models: Sequence[Model],
        quotes: Quotes,
        outlier_scale: float | None = None,
        *,
        loss: str = "vol",
        fixed: Mapping[str, object] | None = None,
        weights: ArrayLike | str | None = None,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        feller: bool = False,
        window: int | None = None,
    ) -> None:
        """`models` has each day's. A robust fit keeps its `outlier_scale` in every resample."""
        with warnings.catch_warnings():  # The fit has already warned of the quotes left out.
            warnings.simplefilter("ignore", SweepfarmWarning)
            chosen = Window.of(quotes, window, weights, loss)
        if len(chosen.dates) != len(models):
            raise InputError(_OTHER_QUOTES)
        self.model, self.used = models[-1], chosen.inside.copy()
        self.used[chosen.inside] = chosen.used
        targets, values = chosen.targets, self.model.parameters
        spot = float(targets.options.spot.mean())
        self._space = space = SearchSpace(
            type(self.model), fixed or {}, bounds or {}, feller, starts=values, spot=spot
        )
        self.names = space.names
        self.bounds: Mapping[str, tuple[float, float]] = space.given_bounds
        self._problem = problem = Problem(space, targets, loss, chosen.day[chosen.used])
        problem.outlier_scale = outlier_scale
        self._start = problem.point([space.start(each.parameters, {}) for each in models])
        self._rows = problem.linearise(self._start)
        self.chain = Chain.of(chosen.quotes, chosen.everything, chosen.used, loss)
        self.robust_weights = problem.robust_weights(self._rows[0])
        self.original = self._linearised(self._start, self._rows, None)

    @classmethod
    def of(cls, fit: Calibration, quotes: Quotes, **options: Any) -> Refit:
        """The search behind a fit, given the options of `calibrate`."""
        kept = {k: v for k, v in options.items() if k not in ("start", "starts", "robust")}
        return cls(list(fit.models.values()), quotes, fit.outlier_scale, **kept)

    @classmethod
    def restored(cls, _: object, model: Model, quotes: Quotes, cell: Mapping[str, Any]) -> Refit:
        """The search behind a stored cell, with its loss, weights, constraints and window."""
        options = {k: cell[k] for k in ("loss", "weights", "bounds", "feller") if k in cell}
        dates, day = days_of(quotes)
        price = np.asarray(quotes["price"], dtype=float)
        _check_same(price[day == len(dates) - 1], cell["market_price"])
        states = {name: cell[WINDOW + name] for name in model.parameters if WINDOW + name in cell}
        models = [
            replace(model, **{name: values[at] for name, values in states.items()})
            for at in range(np.size(cell.get(WINDOW + "date", 0)))
        ]
        scale = cell["outlier_scale"] if cell.get("robust") else None
        return cls(models, quotes, scale, fixed=cell.get("hold"), window=len(dates), **options)

    def again(self, counts: Floats | None, errors: Floats, by_quote: bool) -> Linearised | None:
        shift = errors - self.original.errors
        needed = self._problem.linearise if counts is None else self._problem.only(counts > 0)

        def linearise(point: Floats) -> Floats:
            rows = self._rows.copy() if point is self._start else needed(point)
            rows[0] -= shift
            return rows

        if self._expansion and (foretold := self._expansion.optimum(counts, shift, by_quote)):
            start, loss = foretold
            found = self._problem.solve(start, linearise, counts)
            # An expansion that misjudges the loss may have led into another valley.
            if found.converged and math.isclose(found.loss, loss, rel_tol=_AS_FORETOLD):
                return self._linearised(found.point, found.rows, counts)
        found = self._problem.solve(self._start, linearise, counts)
        return self._linearised(found.point, found.rows, counts) if found.converged else None

    @functools.cached_property
    def _expansion(self) -> Expansion | None:
        return expansion_about(self._problem, self._start, self._rows, self.chain.expiry)

    def _linearised(self, point: Floats, rows: Floats, counts: Floats | None) -> Linearised:
        weights = self._problem.robust_weights(rows[0])
        design = self._problem.design(rows, weights if counts is None else weights * counts)
        is_plain = self._problem.outlier_scale is None
        instruments = design if is_plain else design * weights[:, None]
        return Linearised(point[: len(self.names)], design, instruments, -rows[0])

    def parameters(self, points: Floats) -> tuple[Floats, Floats]:
        models = [self._space.build(point) for point in points]
        values = [[getattr(model, name) for name in self.names] for model in models]
        return np.array(values), np.array([self._space.derivatives(point).T for point in points])


def _check_same(price: Floats, stored: Floats) -> None:
    if not np.array_equal(price, stored, equal_nan=True):
        raise InputError(_OTHER_QUOTES)

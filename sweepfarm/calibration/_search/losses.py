"""Weighted residuals and their derivatives, for each loss and any model."""

import copy
from functools import cached_property
from typing import TypeGuard

import numpy as np

from sweepfarm._core import Floats, Indices, InputError, unknown_name
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import FourierModel, Model, Options, _internal as model_tools

LOSSES = ("vol", "price", "relative")
_DIFFERENCE_STEP = 1e-7


def check_loss(loss: object) -> None:
    if loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)


class Residuals:
    """√weight × (model − market), in volatility, in price, or in price over the market's."""

    def __init__(
        self, space: SearchSpace, targets: Targets, loss: str, roughly: bool = False
    ) -> None:
        self._space, self._targets, self._loss = space, targets, loss
        self._laxity = 300.0 if roughly else 1.0
        self._factor = np.sqrt(targets.weight) / (targets.price if loss == "relative" else 1.0)

    def take(self, rows: Indices) -> "Residuals":
        """Those of some of the quotes, priced to the same tolerance."""
        part = copy.copy(self)
        part._targets, part._factor = self._targets.take(rows), self._factor[rows]
        part._tolerance = self._tolerance
        return part

    def of_values(self, price: Floats, vol: Floats) -> Floats:
        """The residuals of these model prices and volatilities."""
        return self._errors(vol if self._loss == "vol" else price)

    def per_unit_vol(self) -> float:
        """The typical residual that an error of 1 in volatility would cause."""
        return self._targets.per_vol(self._loss)

    def linearise(self, point: Floats) -> Floats:
        """The residuals, then their derivatives by each coordinate. NaN where the model refuses."""
        try:
            model = self._space.build(point)
            if _is_inverted(model):
                return self._by_inversion(model, point)
            return self._by_differences(model, point)
        except InputError:
            return np.full((1 + len(point), len(self._targets)), np.nan)

    def _errors(self, values: Floats) -> Floats:
        if self._loss == "vol":
            # A model price at or under the lower bound counts as a volatility of zero.
            return self._factor * (np.where(np.isnan(values), 0.0, values) - self._targets.vol)
        return self._factor * (values - self._targets.price)

    def _by_differences(self, model: Model, point: Floats) -> Floats:
        def errors(model: Model) -> Floats:
            value = model.vol_options if self._loss == "vol" else model.price_options
            return self._errors(value(self._targets.options))

        rows = np.empty((1 + len(point), len(self._targets)))
        rows[0] = errors(model)
        for index, step in enumerate(np.diag(_DIFFERENCE_STEP * self._space.inward(point))):
            try:
                neighbour = errors(self._space.build(point + step))
            except InputError:
                step = -step
                neighbour = errors(self._space.build(point + step))
            rows[1 + index] = (neighbour - rows[0]) / step[index]
        return rows

    @cached_property
    def _tolerance(self) -> float:
        """Four digits of the cheapest quote are enough to steer by."""
        tolerance = min(max(1e-4 * self._targets.normalised.min(), model_tools.TOLERANCE), 1e-9)
        return self._laxity * float(tolerance)

    def _by_inversion(self, model: FourierModel, point: Floats) -> Floats:
        """The derivatives ride on the same integration as the prices."""
        targets, options, tolerance = self._targets, self._targets.options, self._tolerance
        rows = model_tools.normalised_values(
            model, options, by=self._space.names, tolerance=tolerance, wings=self._loss != "price"
        )
        if not rows[0].min() > 1e-280:
            unresolved = ~(rows[0] > 1e-280)
            rows[0, unresolved] = np.where(np.isnan(rows[0, unresolved]), 100 * tolerance, 1e-280)
            rows[1:, unresolved] = 0.0
        if self._loss == "vol":
            root_tau = targets.root_tau
            total_vol, vega = targets.vol * root_tau, np.empty(len(targets))
            model_tools.refine_vol(options.log_moneyness, rows[0], total_vol, vega)
            rows[0] = self._factor * (total_vol / root_tau - targets.vol)
            rows[1:] *= self._factor / (vega * root_tau)
        else:
            rows[0] -= targets.normalised
            rows *= self._factor * targets.price_unit
        rows[1:] *= self._space.stretch(point)[:, None]
        return rows


def prices_and_vols(model: Model, options: Options) -> tuple[Floats, Floats]:
    """Both at full accuracy; from one integration where the model allows."""
    if not _is_inverted(model):
        return model.price_options(options), model.vol_options(options)
    values = model._values(options, wings=True)
    price = model_tools.prices(options, np.where(np.isnan(values), 0.0, values))
    return price, model_tools.vols(options, values)


def priced_by_inversion(model: type[Model]) -> bool:
    """False too for a Fourier model whose subclass has its own formula."""
    return model.price_options is FourierModel.price_options


def _is_inverted(model: Model) -> TypeGuard[FourierModel]:
    return priced_by_inversion(type(model))

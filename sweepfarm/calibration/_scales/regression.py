"""Fits that are linear in their coefficients, by least squares or in two steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.linear import RANK, cross, whitening
from sweepfarm.calibration._errors.standard_errors import StandardErrors, standard_errors
from sweepfarm.calibration._search import robust

_MOST_ROUNDS, _SETTLED = 200, 1e-6


def unchanged(coefficients: Floats) -> tuple[Floats, Floats]:
    size = coefficients.shape[-1]
    return coefficients, np.broadcast_to(np.eye(size), (*coefficients.shape, size))


@dataclass(frozen=True, eq=False)
class Smiles:
    """Gómez's two steps: a line in each smile, then lines through their levels and slopes.

    `line` holds the first step's two weighted regressors. The whole design is `line`, followed by
    `line` times the expiry's `tau`.
    """

    line: Floats
    expiry: Indices
    tau: Floats

    def _moments(self, counts: Floats) -> Floats:
        first, second = self.line.T
        products = first * first, first * second, second * second
        return np.array([np.bincount(self.expiry, counts * each) for each in products])

    def has_line(self, counts: Floats) -> Flags:
        a, b, c = self._moments(counts)
        return np.asarray(a * c - b * b > RANK * a * c)

    def instruments(self, counts: Floats) -> Floats:
        """Each quote's weight in its smile's coefficients, and that times τ."""
        a, b, c = self._moments(counts)
        scale = 1 / np.where(self.has_line(counts), a * c - b * b, np.inf)
        a, b, c = (np.array([a, b, c]) * scale)[:, self.expiry]
        first, second = self.line.T
        weights = np.column_stack([c * first - b * second, a * second - b * first])
        return np.hstack([weights, weights * self.tau[self.expiry, None]])


@dataclass(frozen=True, eq=False)
class Regression:
    """Solves Hᵀ(response − design·θ) = 0, where H is the design unless there are `smiles`.

    `parameters` takes θ to the values of the model's parameters `names`, and their Jacobian.
    It also takes many θ, as rows. The rows of a robust fit are already weighted by its
    `robust_weights`.
    """

    design: Floats
    response: Floats
    names: tuple[str, ...]
    parameters: Callable[[Floats], tuple[Floats, Floats]] = unchanged
    smiles: Smiles | None = None
    robust_weights: Floats = field(default_factory=lambda: np.ones(1))

    def made_robust(self, per_vol: float) -> "Regression":
        """Under Cauchy's loss, by reweighting. `per_vol` is the residual of a volatility of 1."""
        found = self
        for _ in range(_MOST_ROUNDS):
            residuals = self.response - np.einsum("ni,i->n", self.design, found.coefficients)
            weights = robust.cauchy_weights(residuals, robust.outlier_scale(residuals, per_vol))
            if np.abs(weights - found.robust_weights).max() < _SETTLED:
                break
            root = np.sqrt(weights)
            design = self.design * root[:, None]
            smiles = self.smiles and replace(self.smiles, line=design[:, :2])
            found = Regression(
                design, self.response * root, self.names, self.parameters, smiles, weights
            )
        return found

    @cached_property
    def instruments(self) -> Floats:
        ones = np.ones(len(self.response))
        return self.design if self.smiles is None else self.smiles.instruments(ones)

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        return whitening(self.instruments, self.design)

    @property
    def is_identified(self) -> bool:
        return len(self._whitening[1].T) == len(self.names)

    @cached_property
    def _influence(self) -> Floats:
        """Of each response on each coefficient."""
        left, right = self._whitening
        influence: Floats = np.einsum("ni,ij->nj", self.instruments, left @ right.T)
        return influence

    @cached_property
    def coefficients(self) -> Floats:
        return cross(self._influence, self.response[:, None])[:, 0]

    @cached_property
    def residuals(self) -> Floats:
        fitted: Floats = np.einsum("ni,i->n", self.design, self.coefficients)
        return self.response - fitted

    @cached_property
    def pseudo_residuals(self) -> Floats:
        """Those with which this regression, at fixed weights, is as uncertain as the fit."""
        return self.residuals * robust.error_inflation(self.robust_weights)

    def errors(self, mapping: Floats, chain: Chain) -> tuple[Floats, StandardErrors]:
        """Of `mapping` times the parameters: were the errors independent, and by default."""
        freedom = len(self.response) - len(self.names)
        noise = np.sum(self.pseudo_residuals**2) / freedom if freedom > 0 else np.nan
        jacobian = self.parameters(self.coefficients)[1]
        covariance = noise * jacobian @ cross(self._influence, self._influence) @ jacobian.T
        variances = np.einsum("ij,jk,ik->i", mapping, covariance, mapping)
        independent = np.sqrt(np.maximum(variances, 0))
        return independent, standard_errors(
            chain,
            self.design,
            self.pseudo_residuals,
            mapping @ jacobian,
            independent,
            instruments=self.instruments,
        )

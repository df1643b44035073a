"""The part of a sum of squares' curvature that Gauss-Newton leaves out, learnt from the steps."""

from collections.abc import Callable

import numpy as np

from sweepfarm._core import Floats


class Secant:
    """An estimate S of Σ r·∇²r, as in Dennis, Gay and Welsch's NL2SOL.

    Along a flat direction S outweighs JᵀJ, so that steps without it overshoot or crawl.
    """

    def __init__(self, size: int, to_gram: Callable[[Floats], Floats]) -> None:
        self._to_gram, self._estimate, self._helps = to_gram, np.zeros((size, size)), False

    def added_to(self, curvature: Floats) -> Floats:
        """JᵀJ + S, made positive, if that foretold the last step better than JᵀJ alone."""
        if not self._helps:
            return curvature
        values, vectors = np.linalg.eigh(curvature + self._estimate)
        whole: Floats = np.einsum("ik,jk->ij", vectors * np.abs(values), vectors)
        return whole

    def learn(
        self, step: Floats, rows: Floats, gram: Floats, new_residuals: Floats, new_gram: Floats
    ) -> None:
        """From the rows and their products before a step, and what was found after it."""
        rise, bend = new_gram[0, 0] - gram[0, 0], step @ self._estimate @ step
        surprise = rise - step @ (2 * gram[0, 1:] + gram[1:, 1:] @ step)
        self._helps = abs(surprise - bend) < abs(surprise)
        if rise >= 0:
            return
        # S·step should be the change in the slope that is due to the Jacobian's alone.
        wanted = new_gram[0, 1:] - self._to_gram(np.vstack([new_residuals, rows[1:]]))[0, 1:]
        if abs(bend) > abs(step @ wanted):  # S shrinks with the residuals.
            self._estimate *= abs(step @ wanted / bend)
        change = new_gram[0, 1:] - gram[0, 1:]
        if change @ step > 0:
            miss, unit = wanted - self._estimate @ step, change / (change @ step)
            half = np.outer(miss - (miss @ step) / 2 * unit, unit)
            self._estimate += half + half.T

"""Following each start on a sample of the quotes, so that only a new valley costs a full search."""

import math
from dataclasses import replace

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import Solution, Tactics
from sweepfarm.calibration._search.problem import Problem

_QUOTES_A_DAY, _LEAST_STRIDE = 300, 3
# On the sample, two fits are one valley's if the squares of their difference are this share of the
# loss. A loss this many times another's is no rival.
_SAME_FIT, _HOPELESS = 3e-3, 1.1**2
_OUTDONE = 1.02**2  # The same, on all the quotes.


class Scout:
    """Solves as `Problem` does, and by it alone unless the model asks and the quotes are many."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sample = problem, None
        self._valleys: list[tuple[Solution, Solution]] = []
        stride = min(map(len, problem.days)) // _QUOTES_A_DAY
        if problem.space.model._is_scouted and stride >= _LEAST_STRIDE:
            options = problem.targets.options
            rows = np.lexsort((options.strike, options.tau, problem.day))[stride // 2 :: stride]
            targets, day = problem.targets.take(rows), problem.day[rows]
            self._sample = Problem(problem.space, targets, problem.loss, day, roughly=True)

    def solve(self, start: Floats, *, is_mirrored: bool = False) -> Solution:
        """A start that leads nowhere new has an earlier one's solution, or only a rough one.

        It is left as soon as that shows, unless it `is_mirrored`: the image of a known fit has the
        same residuals, but may have room to improve.
        """
        if self._sample is None:
            return self._problem.solve(start)
        self._sample.outlier_scale = self._problem.outlier_scale
        tactics = Tactics(rough_above=0.0, is_known=None if is_mirrored else self._is_known)
        seen = self._sample.solve(start, tactics=tactics)
        if known := self._valley_of(seen.rows[0]):
            return replace(known, evaluations=seen.evaluations)
        for before, known in self._valleys:
            if seen.loss / _HOPELESS > before.loss > 1e6 * self._sample.negligible:
                return replace(seen, loss=known.loss * seen.loss / before.loss)
        least = min((known.loss for _, known in self._valleys), default=math.inf)
        tactics = Tactics(rough_above=_OUTDONE * least, learns_curvature=True)
        found = self._problem.solve(seen.point, tactics=tactics)
        if found.converged:
            self._valleys.append((seen, found))
        return replace(found, evaluations=seen.evaluations + found.evaluations)

    def _is_known(self, residuals: Floats) -> bool:
        return self._valley_of(residuals) is not None

    def _valley_of(self, residuals: Floats) -> Solution | None:
        """The full solution of an earlier search that had nearly these residuals on the sample."""
        for before, known in self._valleys:
            if np.sum((residuals - before.rows[0]) ** 2) < _SAME_FIT * before.loss:
                return known
        return None

"""Following each start on a sample of the quotes, so that only a new valley costs a full search."""

import math
from dataclasses import replace

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import Solution
from sweepfarm.calibration._search.problem import Problem

_QUOTES_A_DAY, _LEAST_STRIDE = 300, 3
# On the sample, losses this close are one valley's, and one this much above the best is no rival.
_SAME_LOSS, _HOPELESS = 1e-3, 1.1**2


class Scout:
    """Solves as `Problem` does, and by it alone unless the model asks and the quotes are many."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sample = problem, None
        self._valleys: list[tuple[float, Solution]] = []
        stride = min(map(len, problem.days)) // _QUOTES_A_DAY
        if problem.space.model._is_scouted and stride >= _LEAST_STRIDE:
            options = problem.targets.options
            rows = np.lexsort((options.strike, options.tau, problem.day))[stride // 2 :: stride]
            targets, day = problem.targets.take(rows), problem.day[rows]
            self._sample = Problem(problem.space, targets, problem.loss, day, roughly=True)

    def solve(self, start: Floats) -> Solution:
        """A start that leads nowhere new has an earlier one's solution, or only a rough one."""
        if self._sample is None:
            return self._problem.solve(start)
        self._sample.outlier_scale = self._problem.outlier_scale
        seen = self._sample.solve(start)
        for loss, known in self._valleys:
            if math.isclose(loss, seen.loss, rel_tol=_SAME_LOSS):
                return replace(known, evaluations=seen.evaluations)
        for loss, known in self._valleys:
            if seen.loss > _HOPELESS * loss and loss > 1e6 * self._sample.negligible:
                return replace(seen, loss=known.loss * seen.loss / loss)
        found = self._problem.solve(seen.point)
        if found.converged:
            self._valleys.append((seen.loss, found))
        return replace(found, evaluations=seen.evaluations + found.evaluations)

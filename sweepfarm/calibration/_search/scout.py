"""Following each start on a sample of the quotes, so that only a new valley costs a full search."""

from dataclasses import replace

import numpy as np

from sweepfarm._core import Floats
from sweepfarm._numerics import Solution
from sweepfarm.calibration._search.problem import Problem

_QUOTES_A_DAY, _LEAST_STRIDE = 300, 3
# On the sample, two fits are one valley's if the squares of their difference are this share of the
# loss. A loss this many times another's is no rival.
_SAME_FIT, _HOPELESS = 3e-3, 1.1**2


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

    def solve(self, start: Floats) -> Solution:
        """A start that leads nowhere new has an earlier one's solution, or only a rough one."""
        if self._sample is None:
            return self._problem.solve(start)
        self._sample.outlier_scale = self._problem.outlier_scale
        seen = self._sample.solve(start)
        for before, known in self._valleys:
            if np.sum((seen.rows[0] - before.rows[0]) ** 2) < _SAME_FIT * before.loss:
                return replace(known, evaluations=seen.evaluations)
        for before, known in self._valleys:
            if seen.loss / _HOPELESS > before.loss > 1e6 * self._sample.negligible:
                return replace(seen, loss=known.loss * seen.loss / before.loss)
        found = self._problem.solve(seen.point)
        if found.converged:
            self._valleys.append((seen, found))
        return replace(found, evaluations=seen.evaluations + found.evaluations)

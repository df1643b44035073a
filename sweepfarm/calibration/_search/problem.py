"""The loss of one day, or of several that share all parameters but the model's state."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sweepfarm._core import Flags, Floats, Indices
from sweepfarm._numerics import Linearise, Region, Solution, Tactics, gram_of, levenberg_marquardt
from sweepfarm.calibration._search import robust
from sweepfarm.calibration._search.losses import Residuals, priced_by_inversion
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Model, _internal as model_tools

_PERFECT_FIT = 1e-9  # in volatility


class Problem:
    """A point is the latest day's in `space`, followed by the state of each earlier day.

    A day's quotes depend on no other day's state. So each quote keeps only its derivatives by its
    own day's parameters, and the work grows with the days, not with their square.
    """

    def __init__(
        self,
        space: SearchSpace,
        targets: Targets,
        loss: str,
        day: Indices,
        *,
        roughly: bool = False,
    ) -> None:
        """`day` numbers each quote's day from 0, in order of time. `roughly` is for a scout."""
        self.space, self.targets, self.loss, self.day = space, targets, loss, day
        self.per_vol = targets.per_vol(loss)
        self.negligible = len(targets) * (_PERFECT_FIT * self.per_vol) ** 2
        self.outlier_scale: float | None = None
        """Cauchy's c; None for least squares."""

        state = model_tools.current_state(space.model.declared_parameters())
        self.state = np.flatnonzero([name in state for name in space.names])
        size, count = len(space.names), int(day.max()) + 1
        self._places = np.tile(np.arange(size), (count, 1))
        earlier = np.arange((count - 1) * len(self.state)).reshape(count - 1, len(self.state))
        self._places[:-1, self.state] = size + earlier
        self._size = size + earlier.size
        self._quotes = [np.flatnonzero(day == each) for each in range(count)]
        self.days = [targets.take(rows) for rows in self._quotes] if count > 1 else [targets]
        self._residuals = [Residuals(space, each, loss, roughly) for each in self.days]
        self.region = self._region() if count > 1 else space.region

    def _region(self) -> Region:
        one = self.space.region
        of_state = one.normals[:, self.state].any(axis=1)
        normals, limits = [], []
        for index, place in enumerate(self._places[::-1]):
            own = of_state | (index == 0)
            normals.append(np.zeros((own.sum(), self._size)))
            normals[-1][:, place] = one.normals[own]
            limits.append(one.limits[own])
        return Region(np.vstack(normals), np.concatenate(limits))

    def point(self, days: Sequence[Floats]) -> Floats:
        """From a point of `space` for each day. The latest gives the shared parameters."""
        return np.concatenate([days[-1], *(each[self.state] for each in days[:-1])])

    def each_day(self, point: Floats) -> list[Floats]:
        return list(point[self._places])

    def models(self, point: Floats) -> list[Model]:
        return [self.space.build(each) for each in self.each_day(point)]

    def linearise(self, point: Floats) -> Floats:
        """Each quote's residual, then its derivatives by its own day's coordinates."""
        if len(self.days) == 1:
            return self._residuals[0].linearise(point)
        return self._gathered(self._residuals, self._quotes, point)

    def only(self, wanted: Flags) -> Linearise:
        """`linearise` for a resample. The rows of the quotes that are not wanted may be zero."""
        if not priced_by_inversion(self.space.model):  # Other prices may share their work.
            return self.linearise
        kept = [np.flatnonzero(wanted[quotes]) for quotes in self._quotes]
        residuals = [each.take(rows) for each, rows in zip(self._residuals, kept, strict=True)]
        quotes = [each[rows] for each, rows in zip(self._quotes, kept, strict=True)]
        return partial(self._gathered, residuals, quotes)

    def _gathered(self, days: list[Residuals], quotes: list[Indices], point: Floats) -> Floats:
        rows = np.zeros((1 + len(self.space.names), len(self.targets)))
        for residuals, own, place in zip(days, quotes, self._places, strict=True):
            if len(own):
                rows[:, own] = residuals.linearise(point[place])
        return rows

    def solve(
        self,
        start: Floats,
        linearise: Linearise | None = None,
        counts: Floats | None = None,
        tactics: Tactics | None = None,
    ) -> Solution:
        """One local search. A resample brings its own residuals, and counts each quote anew."""
        to_gram = partial(self._gram, factor=None if counts is None else np.sqrt(counts))
        return levenberg_marquardt(
            linearise or self.linearise, start, self.region, self.negligible, to_gram, tactics
        )

    def _gram(self, rows: Floats, factor: Floats | None) -> Floats:
        if self.outlier_scale is not None:
            rows = robust.cauchy_rows(rows, self.outlier_scale)
        if factor is not None:
            rows = rows * factor
        if len(self.days) == 1:
            return gram_of(rows)
        gram = np.zeros((1 + self._size,) * 2)
        for quotes, place in zip(self._quotes, self._places, strict=True):
            at = np.append(0, 1 + place)
            gram[at[:, None], at] += gram_of(rows.take(quotes, axis=1))
        return gram

    def make_robust(self, start: Floats) -> Solution:
        """Turn to Cauchy's loss, and narrow it in step with the fit until its scale settles."""
        residuals, evaluations = self.linearise(start)[0], 1
        for _ in range(robust.MOST_ROUNDS):
            self.outlier_scale = scale = robust.outlier_scale(residuals, self.per_vol)
            found = self.solve(start)
            start, residuals = found.point, found.rows[0]
            evaluations += found.evaluations
            if not abs(robust.outlier_scale(residuals, self.per_vol) / scale - 1) > robust.SETTLED:
                break
        return replace(found, evaluations=evaluations)

    def robust_weights(self, residuals: Floats) -> Floats:
        if self.outlier_scale is None:
            return np.ones(len(residuals))
        return robust.cauchy_weights(residuals, self.outlier_scale)

    def sum_of_losses(self, residuals: Floats) -> float:
        if self.outlier_scale is not None:
            residuals = robust.cauchy_rows(residuals[None], self.outlier_scale)[0]
        return float(np.sum(residuals**2))

    def design(self, rows: Floats, weights: Floats) -> Floats:
        """The Jacobian by the latest day's coordinates, as [quote, coordinate].

        Each earlier day's state follows them to its best value under `weights`, so that errors and
        influences come out as they would from the whole Jacobian (Frisch and Waugh).
        """
        design = np.array(rows[1:].T, order="C")
        for quotes in self._quotes[:-1] if len(self.state) else ():
            own = rows[1:].take(quotes, axis=1)
            gram = gram_of(own * np.sqrt(weights[quotes]))[self.state]
            follows = np.linalg.pinv(gram[:, self.state]) @ gram
            own -= np.einsum("si,sn->in", follows, own[self.state])
            own[self.state] = 0.0
            design[quotes] = own.T
        return design

    def latest(self, solution: Solution) -> Solution:
        """As a solution in `space`, with the earlier days' states at their best."""
        size = len(self.space.names)
        if size == self._size:
            return solution
        curvature, walls = solution.curvature, solution.walls[:, :size]
        shared, mixed, earlier = (
            curvature[:size, :size],
            curvature[size:, :size],
            curvature[size:, size:],
        )
        return replace(
            solution,
            point=solution.point[:size],
            curvature=shared - mixed.T @ np.linalg.pinv(earlier, hermitian=True) @ mixed,
            walls=walls[walls.any(axis=1)],
        )

"""Barrier options: each path's payoff, weighted by its chance of never touching a barrier.

A Brownian bridge over each step is exact only at a constant volatility. Skew and jumps give it a
bias in proportion to the step, of several per cent at a step of a day. So the same path is also
watched at every second step, and twice the first weight less the second cancels that bias, whatever
the model; under rough volatility the bias falls more slowly, and the factors are larger. Watching
at every fourth step too shows how much is left.
"""

import copy
import itertools

import numpy as np

from sweepfarm._core import Doubt, Floats, Indices
from sweepfarm.models._simulation.averages import STEP_BIAS, Payoffs, pricing_grid
from sweepfarm.models._simulation.price_kernels import draw_log_prices, survive
from sweepfarm.models._simulation.scheme import SHIFT, Scheme
from sweepfarm.models._simulation.walk import Block, Grid

Barriers = list[tuple[float, float]]
"""Each barrier's side, 1 below and −1 above, and its logarithm relative to the spot."""

_STRIDES = (1, 2, 4)
_HALVINGS = 8


class KnockOuts:
    """Adds blocks of paths to `payoffs`, on the steps of `grid`."""

    def __init__(
        self,
        payoffs: Payoffs,
        scheme: Scheme,
        barriers: Barriers,
        drift: float,
        steps_per_year: float | None,
    ) -> None:
        is_exact = scheme.period is not None or not (scheme.least_steps or scheme.local)
        self._strides = _STRIDES[:1] if is_exact else _STRIDES
        grid = pricing_grid(scheme, payoffs.maturities, steps_per_year, True, self._strides[-1])
        self.grid = grid if is_exact else _graded(grid, self._strides[-1])
        self._payoffs, self._biases = payoffs, None if is_exact else copy.deepcopy(payoffs)
        times = np.r_[0.0, np.cumsum(self.grid.dt)]
        self._barriers = [(side, level - drift * times) for side, level in barriers]
        self._watched = self.grid.dt if scheme.period is None else np.zeros_like(self.grid.dt)
        self._is_integral = scheme.integrates_variance
        growth = 2.0**scheme.bridge_order
        self._extrapolated = np.array([growth, -1.0, 0.0]) / (growth - 1)
        # What is left falls faster: at order 1, like step^1.5, so that it is about half the change
        # from doubling every step.
        self._left = (np.roll(self._extrapolated, 1) - self._extrapolated) / (1.5 * growth - 1)

    def add(self, block: Block) -> None:
        """Add one block's payoffs."""
        ends = np.flatnonzero(self.grid.record)
        latest, no_vol = np.zeros(block.lanes), np.zeros(block.lanes)
        is_alive = all(side * levels[0] < 0 for side, levels in self._barriers)
        alive = np.full(block.lanes, float(is_alive))
        self._payoffs.add(block, -1, latest, no_vol, alive)
        watches = [
            _Watch(stride, self._barriers, self._watched, self._is_integral, block, alive)
            for stride in self._strides
        ]
        for first, records in block.walk(Grid(self.grid.dt, np.ones_like(self.grid.record))):
            draw_log_prices(records, block.price_normals(first, len(records)), latest)
            maturities = range(*np.searchsorted(ends, [first, first + len(records)]))
            chances = np.array([each.follow(first, records, ends[maturities]) for each in watches])
            for at, maturity in enumerate(maturities):
                terms = block, maturity, records[ends[maturity] - first, SHIFT], no_vol
                if self._biases is None:
                    self._payoffs.add(*terms, chances[0, at])
                else:
                    each_stride = chances[:, at]
                    self._payoffs.add(*terms, np.einsum("s,sl", self._extrapolated, each_stride))
                    self._biases.add(*terms, np.einsum("s,sl", self._left, each_stride))

    def doubts(self, scale: Floats) -> tuple[Doubt, ...]:
        """One if the steps' bias is surely above a standard error. `scale` makes payoffs prices."""
        if self._biases is None:
            return ()
        (bias, noise), error = self._biases.estimates(), self._payoffs.estimates()[1]
        if not (biased := abs(bias) - 3 * noise > error + 1e-12).any():
            return ()
        worst = np.argmax(biased * abs(bias) * scale)
        message = (
            "The steps are too long for this barrier: they move a price by about "
            f"{bias[worst] * scale[worst]:+.2g}, and its standard error of "
            f"{error[worst] * scale[worst]:.2g} does not count that. Give a steps_per_year of "
            f"{4 / self.grid.dt.max():.0f} or more."
        )
        return (Doubt(STEP_BIAS, message),)


def _graded(grid: Grid, stride: int) -> Grid:
    """With the first group of steps halved again and again, for a barrier close to the spot."""
    if not grid.dt.size:
        return grid
    shares = 0.5 ** np.r_[_HALVINGS, _HALVINGS:0:-1]
    dt = np.r_[np.repeat(grid.dt[0] * shares, stride), grid.dt[stride:]]
    return Grid(dt, np.r_[np.zeros(stride * _HALVINGS, np.bool_), grid.record])


class _Watch:
    """A block's chances of survival, from its state at every `stride`-th step."""

    def __init__(
        self,
        stride: int,
        barriers: list[tuple[float, Floats]],
        dt: Floats,
        is_integral: bool,
        block: Block,
        alive: Floats,
    ) -> None:
        self._stride, self._dt = stride, dt.reshape(-1, stride).sum(axis=1)
        self._barriers = [(side, levels[::stride].copy()) for side, levels in barriers]
        self._is_integral, self._before, self._alive = is_integral, block.state.copy(), alive

    def follow(self, first: int, records: Floats, wanted: Indices) -> Floats:
        """Take in the records from step `first`, and give [step, lane] for the `wanted` steps."""
        seen = np.ascontiguousarray(records[(-first - 1) % self._stride :: self._stride])
        survival = np.ones((len(seen), len(self._alive)))
        start, end = first // self._stride, first // self._stride + len(seen)
        if len(seen):
            survival[0] = self._alive
            for side, levels in self._barriers:
                dt, moving = self._dt[start:end], levels[start : end + 1]
                survive(seen, dt, moving, side, self._is_integral, self._before, survival)
            for before, row in itertools.pairwise(survival):
                row *= before  # Faster than cumprod along this axis.
            self._before, self._alive = seen[-1], survival[-1]
        chances: Floats = survival[wanted // self._stride - start]
        return chances

"""Running means of option payoffs over blocks of paths."""

import numpy as np

from sweepfarm._core import Flags, Floats, InputError
from sweepfarm.models._simulation.price_kernels import add_payoffs, draw_log_prices
from sweepfarm.models._simulation.scheme import RESIDUAL, SHIFT, Scheme
from sweepfarm.models._simulation.walk import Block, Grid, periods_between

_TRADING_DAY = 1 / 252
_MOST_STEPS = 10**8


class Payoffs:
    """Each option's mean payoff over the forward, and its spread, from the paths so far."""

    def __init__(self, tau: Floats, log_strike: Floats, is_call: Flags, antithetic: bool) -> None:
        self._order = np.argsort(tau, kind="stable")
        self.maturities = np.unique(tau[tau > 0])
        # Group 0 holds the options that have expired, and group j + 1 those of maturity j.
        self._edges = [0, *np.searchsorted(tau[self._order], self.maturities).tolist(), len(tau)]
        self._log_strike, self._is_call = log_strike[self._order], is_call[self._order]
        self._mean, self._squares = np.zeros(len(tau)), np.zeros(len(tau))
        self._group, self._samples = 2 if antithetic else 1, 0

    def add(
        self, block: Block, maturity: int, log_forward: Floats, total_vol: Floats, weight: Floats
    ) -> None:
        """Add a block's values at one maturity, or at time 0 for maturity −1."""
        rows = slice(self._edges[maturity + 1], self._edges[maturity + 2])
        self._samples = (block.first + block.lanes) // self._group
        if rows.start < rows.stop:
            add_payoffs(
                *(log_forward, total_vol, weight, self._log_strike[rows], self._is_call[rows]),
                *(self._group, block.first // self._group, self._mean[rows], self._squares[rows]),
            )

    def estimates(self) -> tuple[Floats, Floats]:
        """The means and their standard errors, in the options' own order."""
        place = np.argsort(self._order)
        variance = self._squares / (self._samples * (self._samples - 1))
        return self._mean[place], np.sqrt(variance[place])


def pricing_grid(
    scheme: Scheme,
    maturities: Floats,
    steps_per_year: float | None,
    has_barrier: bool = False,
    stride: int = 1,
) -> Grid:
    """Steps that end on every maturity.

    They come in groups of `stride`, and by default a group is no longer than a trading day.
    """
    if scheme.period is not None:
        if steps_per_year is not None:
            raise InputError("this model moves in whole periods; leave steps_per_year out.")
        return Grid.between(maturities, periods_between(maturities, scheme.period))
    if steps_per_year is not None:
        longest = np.full_like(maturities, 1 / steps_per_year)
    elif scheme.least_steps or has_barrier:
        least = max(scheme.least_steps, 32 * stride)
        longest = np.minimum(maturities / least, min(scheme.longest_step, _TRADING_DAY / stride))
    else:
        longest = maturities
    groups = np.diff(maturities, prepend=0) / (stride * longest)
    counts = stride * np.maximum(np.ceil(groups - 1e-9), 1)
    if counts.sum() > _MOST_STEPS:
        raise InputError(
            f"each path would take {counts.sum():.3g} steps. Check that tau is in years and the "
            "model's rates are per year, or give a smaller steps_per_year."
        )
    return Grid.between(maturities, counts.astype(np.int64))


def add_europeans(payoffs: Payoffs, block: Block, grid: Grid, conditional: bool) -> None:
    """Add one block's payoffs; if `conditional`, their expectations given the volatility."""
    log_forward, variance = np.zeros(block.lanes), np.zeros(block.lanes)
    weight = np.ones(block.lanes)
    payoffs.add(block, -1, log_forward, variance, weight)
    for first, records in block.walk(grid):
        if not conditional:
            draw_log_prices(records, block.price_normals(first, len(records)), log_forward)
        for maturity, record in enumerate(records, first):
            if conditional:
                log_forward += record[SHIFT]
                variance += record[RESIDUAL]
                payoffs.add(block, maturity, log_forward, np.sqrt(variance), weight)
            else:
                payoffs.add(block, maturity, record[SHIFT], variance, weight)

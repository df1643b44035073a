"""Running means of option payoffs over blocks of paths."""

import numpy as np

from sweepfarm._core import Doubt, Flags, Floats, InputError
from sweepfarm.models._simulation.price_kernels import (
    add_controlled_payoffs,
    add_payoffs,
    draw_log_prices,
)
from sweepfarm.models._simulation.scheme import EXTRA, RESIDUAL, SHIFT, Scheme
from sweepfarm.models._simulation.walk import Block, Grid, periods_between

STEP_BIAS = "step-bias"
_TRADING_DAY = 1 / 252
_MOST_STEPS = 10**8
_FOLDS = 4
_FAINT = 1e-12  # A control with less variance than this fades out, so nothing jumps as it vanishes.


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

    def add_expected(
        self, block: Block, maturity: int, log_forward: Floats, total_vol: Floats, controls: Floats
    ) -> None:
        """Add a block's values given the volatility, with its controls as [control, lane]."""
        self.add(block, maturity, log_forward, total_vol, np.ones(block.lanes))

    def estimates(self) -> tuple[Floats, Floats]:
        """The means and their standard errors, in the options' own order."""
        place = np.argsort(self._order)
        variance = self._squares / (self._samples * (self._samples - 1))
        return self._mean[place], np.sqrt(variance[place])


class ControlledPayoffs(Payoffs):
    """The same, less the part of each payoff that a regression on the scheme's controls explains.

    Each fold of the samples takes its coefficients from the others. So the mean has no bias at any
    number of paths, and the error of the coefficients is in the standard error.
    """

    def __init__(
        self, tau: Floats, log_strike: Floats, is_call: Flags, antithetic: bool, controls: int
    ) -> None:
        super().__init__(tau, log_strike, is_call, antithetic)
        self._gram = np.zeros((len(self.maturities), 1 + controls, _FOLDS, 1 + controls))
        self._products = np.zeros((len(tau), _FOLDS, 2 + controls))

    def add_expected(
        self, block: Block, maturity: int, log_forward: Floats, total_vol: Floats, controls: Floats
    ) -> None:
        rows = slice(self._edges[maturity + 1], self._edges[maturity + 2])
        add_controlled_payoffs(
            *(log_forward, total_vol, controls, self._log_strike[rows], self._is_call[rows]),
            *(self._group, self._gram[maturity], self._products[rows]),
        )

    def estimates(self) -> tuple[Floats, Floats]:
        live = slice(self._edges[1], None)
        gram = np.repeat(self._gram.swapaxes(1, 2), np.diff(self._edges[1:]), axis=0)
        products, squares = self._products[live, :, :-1], self._products[live, :, -1]
        others = gram.sum(axis=1, keepdims=True) - gram
        others += _FAINT * self._samples * np.diag(np.arange(gram.shape[-1]) > 0)
        known = products.sum(axis=1, keepdims=True) - products
        slopes = np.linalg.solve(others, known[..., None])[..., 0]
        slopes[..., 0] = 0.0
        left = products - np.einsum("ofij,ofj->ofi", gram, slopes)
        squares = squares - np.einsum("ofi,ofi->of", slopes, products + left)
        mean = left[..., 0].sum(axis=1) / self._samples
        # Far out, with few paths, the correction can exceed the price.
        self._mean[live] = np.maximum(mean, 0.0)
        self._squares[live] = np.maximum(squares.sum(axis=1) - self._samples * mean**2, 0.0)
        return super().estimates()


def pricing_grid(
    scheme: Scheme,
    maturities: Floats,
    steps_per_year: float | None,
    has_barrier: bool = False,
    stride: int = 1,
    default_step: float = _TRADING_DAY,
) -> Grid:
    """Steps that end on every maturity.

    They come in groups of `stride`, and by default a group is no longer than `default_step`.
    """
    if scheme.period is not None:
        if steps_per_year is not None:
            raise InputError("this model moves in whole periods; leave steps_per_year out.")
        return Grid.between(maturities, periods_between(maturities, scheme.period))
    if steps_per_year is not None:
        longest = np.full_like(maturities, 1 / steps_per_year)
    elif scheme.least_steps or has_barrier:
        least = max(scheme.least_steps, 32 * stride)
        longest = np.minimum(maturities / least, min(scheme.longest_step, default_step / stride))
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


def step_doubts(scheme: Scheme, maturities: Floats, grid: Grid) -> tuple[Doubt, ...]:
    """One if some maturity has fewer steps than the scheme has been found to need."""
    needed, ends = scheme.needed_steps(maturities), np.flatnonzero(grid.record)
    # Uneven steps count as so many equal ones as have the same sum of squares.
    lack = needed * np.cumsum(grid.dt**2)[ends] / maturities**2
    if not (short := lack > 1 + 1e-9).any():
        return ()
    worst = int(lack.argmax())
    message = (
        f"The maturity of {maturities[worst]:.3g} years needs {needed[worst]:.0f} steps, and has "
        f"{needed[worst] / lack[worst]:.0f}. That biases its prices, which their standard errors "
        f"do not count. Give a steps_per_year of {np.ceil((needed / maturities)[short].max()):.0f} "
        "or more, or price short and long maturities apart."
    )
    return (Doubt(STEP_BIAS, message),)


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
                total_vol = np.sqrt(variance)
                payoffs.add_expected(block, maturity, log_forward, total_vol, record[EXTRA:])
            else:
                payoffs.add(block, maturity, record[SHIFT], variance, weight)

"""Any surface on a grid that is the same every day, with what is extrapolated marked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweepfarm._core import POSITIVE, Doubt, Flags, Floats, InputError, Limits
from sweepfarm.calibration._surface.base import MONTH, Surface

_YEAR = 365


class Grid(NamedTuple):
    """Calendar days to expiry; strike/forward; and forward deltas, negative for puts."""

    maturities: Sequence[float]
    moneyness: Sequence[float]
    deltas: Sequence[float]

    def check(self) -> None:
        limits = POSITIVE, Limits(0.0, 10.0, False, True), Limits(-1.0, 1.0, False, False)
        for name, values, limit in zip(self._fields, self, limits, strict=True):
            if isinstance(values, str) or not np.iterable(values) or not len(values):
                raise InputError(f"{name} must be a list of numbers, not {values!r}.")
            if len({limit.check(f"each of {name}", each) for each in values}) < len(values):
                raise InputError(f"{name} holds a value twice: {values!r}.")
        if 0 in self.deltas:
            raise InputError("no strike has a delta of 0. At the money, a call's is 0.5.")


class Sampled(NamedTuple):
    """Arrays by name, along maturity; along that and moneyness; and along that and delta."""

    by_maturity: dict[str, Floats]
    by_moneyness: dict[str, Floats | Flags]
    by_delta: dict[str, Floats | Flags]
    remark: str
    """On a spike in the local volatility, or ""."""


def sample(surface: Surface, grid: Grid) -> Sampled:
    tau = np.array(grid.maturities, dtype=float) / _YEAR
    ratio, times = np.meshgrid(np.array(grid.moneyness, dtype=float), tau)
    column, forward = tau[:, None], surface.forward(tau)[:, None]
    at_delta = surface.strike_at_delta(grid.deltas, column) / forward
    is_found = np.isfinite(at_delta)  # Where there is arbitrage, a delta may have no strike.
    delta_vol = surface.implied_vol(np.where(is_found, at_delta, 1.0) * forward, column)
    methods = surface.forward, surface.atm_vol, surface.skew, surface.variance_swap
    terms = {f"term_{each.__name__}": each(tau) for each in methods}
    reach, local_vol = surface._reach, surface.local_vol(ratio * forward, times)
    share = reach.swap_share(tau, -terms["term_variance_swap"] * tau / 2)
    return Sampled(
        {**terms, "term_swap_extrapolated": np.where(reach.covers_time(tau), share, 1.0)},
        {
            "vol": surface.implied_vol(ratio * forward, times),
            "local_vol": local_vol,
            "extrapolated": ~reach.covers(ratio, times),
        },
        {
            "delta_vol": np.where(is_found, delta_vol, np.nan),
            "delta_moneyness": at_delta,
            "delta_extrapolated": ~reach.covers(at_delta, column),
        },
        surface._about_spikes(ratio.ravel(), times.ravel(), local_vol.ravel()),
    )


def series_of(surface: Surface) -> tuple[dict[str, float | bool], list[Doubt]]:
    """The surface's 30-day `parameters` and how far they rest on extrapolation; and any doubt."""
    tau, reach = np.array([MONTH]), surface._reach
    mean = -surface.parameters["variance_swap"] * tau / 2
    series = {
        **surface.parameters,
        "atm_extrapolated": not reach.covers(np.ones(1), tau).item(),
        "swap_extrapolated": reach.swap_share(tau, mean).item(),
    }
    words = reach.about_times(tau) or reach.about_wings(tau, mean)
    if np.isnan(mean).any():
        words += " " * bool(words) + (
            "Beyond the quotes, the wings are too heavy for a finite variance swap, so it is NaN. "
            "Use the method 'mixture' (--model surface)."
        )
    return series, [Doubt("extrapolated", words)] * bool(words)

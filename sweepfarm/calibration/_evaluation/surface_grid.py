"""Any surface on a grid that is the same every day, with what is extrapolated marked."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sweepfarm._core import POSITIVE, Doubt, Flags, Floats, InputError, Limits
from sweepfarm.calibration._surface.base import Surface

_YEAR, _MONTH = 365, 30
_TOO_FAR = 2  # the ratio of 30 days to the nearest expiry, either way
_MOSTLY = 0.5
_STRIP = 201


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


def sample(surface: Surface, grid: Grid) -> Sampled:
    tau = np.array(grid.maturities, dtype=float)[:, None] / _YEAR
    forward, ratio = surface.forward(tau), np.array(grid.moneyness, dtype=float)
    at_delta = surface.strike_at_delta(grid.deltas, tau) / forward
    is_found = np.isfinite(at_delta)  # Where there is arbitrage, a delta may have no strike.
    delta_vol = surface.implied_vol(np.where(is_found, at_delta, 1.0) * forward, tau)
    terms = surface.forward, surface.atm_vol, surface.skew, surface.variance_swap
    return Sampled(
        {f"term_{each.__name__}": each(tau[:, 0]) for each in terms},
        {
            "vol": surface.implied_vol(ratio * forward, tau),
            "local_vol": surface.local_vol(ratio * forward, tau),
            "extrapolated": is_extrapolated(surface, ratio, tau),
        },
        {
            "delta_vol": np.where(is_found, delta_vol, np.nan),
            "delta_moneyness": at_delta,
            "delta_extrapolated": is_extrapolated(surface, at_delta, tau),
        },
    )


def _quoted_range(surface: Surface, tau: Floats | float) -> list[Floats]:
    return [np.asarray(np.interp(tau, surface.expiries, each)) for each in surface._quoted]


def is_extrapolated(surface: Surface, ratio: Floats | float, tau: Floats | float) -> Flags:
    """Before the first expiry, after the last, or beyond the strike/forward quoted near `tau`.

    Times are compared to the nearest day.
    """
    (low, high), (first, last) = _quoted_range(surface, tau), surface.expiries[[0, -1]]
    is_in_time = (tau >= first - 0.5 / _YEAR) & (tau <= last + 0.5 / _YEAR)
    outside: Flags = ~(is_in_time & (ratio >= low * (1 - 1e-9)) & (ratio <= high * (1 + 1e-9)))
    return outside


def series_of(surface: Surface) -> dict[str, float | bool]:
    """The surface's 30-day `parameters`, and how far they rest on extrapolation."""
    tau = _MONTH / _YEAR
    low, high = _quoted_range(surface, tau)
    k, forward = np.geomspace(low, high, _STRIP), surface.forward(tau)
    prices = surface.price(k * forward, tau, np.where(k < 1, "put", "call"))
    strip = 2 / tau * np.trapezoid(prices / k, np.log(k)) / (forward * surface.discount(tau))
    return {
        **surface.parameters,
        "atm_extrapolated": bool(is_extrapolated(surface, 1.0, tau)),
        "swap_extrapolated": float(np.maximum(1 - strip / surface.parameters["variance_swap"], 0)),
    }


def series_doubts(surface: Surface, series: Mapping[str, float]) -> Iterator[Doubt]:
    nearest = np.clip(_MONTH, *(_YEAR * surface.expiries[[0, -1]]))
    if not _MONTH / _TOO_FAR <= nearest <= _MONTH * _TOO_FAR:
        yield Doubt(
            "extrapolated",
            f"The nearest expiry to 30 days is at {nearest:.0f}, so the 30-day level, skew and "
            "variance swap are guesses. Keep more expiries, or use the grid where it is quoted.",
        )
    elif (share := series["swap_extrapolated"]) > _MOSTLY:
        yield Doubt(
            "extrapolated",
            f"{share:.0%} of the 30-day variance swap comes from strikes beyond the quotes. Keep "
            "more strikes, or use only the level.",
        )
    if np.isnan(series["variance_swap"]):
        yield Doubt(
            "extrapolated",
            "Beyond the quotes, the wings are too heavy for a finite variance swap, so it is NaN. "
            "Use the method 'mixture' (--model surface).",
        )

"""SABR for each expiry, by the formula of Hagan, Kumar, Lesniewski and Woodward (2002)."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import ON_BOUND, Doubt, Floats, Limits
from sweepfarm._numerics import Region, Solution, levenberg_marquardt
from sweepfarm.calibration._surface.curve import total_vol
from sweepfarm.calibration._surface.layers import local_of_variance
from sweepfarm.calibration._surface.slices.base import SliceSurface, in_days
from sweepfarm.calibration._surface.slices.day import Day
from sweepfarm.calibration._surface.verdict import shape_doubts
from sweepfarm.calibration._tables import Quotes

BETA = Limits(0.0, 1.0, True, True)
# The search is in log(α√τ), ρ and ν√τ. The expansion in time means nothing for a larger ν√τ.
_LARGEST_RHO, _NU_LIMITS = 0.999, (1e-4, 3.0)
_REGION = Region(
    np.array([[0.0, 1, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1]]),
    np.array([_LARGEST_RHO, _LARGEST_RHO, _NU_LIMITS[1], -_NU_LIMITS[0]]),
)
_NOTABLE_BEND, _CLEARLY = 0.005, 3.0  # as a share of the volatility; and in standard errors
_STEP = 1e-7
_STEPS = np.vstack([np.zeros(3), _STEP * np.eye(3)])
_REACH = 2.5  # standard deviations, out to which the formula holds even if the quotes end sooner
_LEAST_POWERS = np.array([1.05, 0.05])  # of the tails: at 1 and 0, they would have no density
_CHECKED = np.linspace(0, 1, 201)
_WINGS = np.sinh(np.linspace(-4, 4, 161))  # standard deviations


def hagan_vol(
    k: Floats,
    tau: float,
    alpha: Floats | float,
    beta: float,
    rho: Floats | float,
    nu: Floats | float,
) -> Floats:
    """Black's volatility at k = log(K/F), for dF = σ F^β dW and dσ = ν σ dZ from F = 1 and σ = α.

    With c = 1 − β, s = α exp(−ck/2) and z = −νk/s, it is s z/χ(z) / (1 + (ck)²/24 + (ck)⁴/1920)
    × (1 + τ ((cs)²/24 + ρβνs/4 + (2 − 3ρ²)ν²/24)), where
    χ = log((√(1 − 2ρz + z²) + z − ρ)/(1 − ρ)).
    """
    ck = (1 - beta) * k
    level = alpha * np.exp(-ck / 2)
    z = -nu * k / level
    # χ(z, ρ) = −χ(−z, −ρ), and this form of it loses no digits near the money.
    size, lean = np.maximum(np.abs(z), 1e-100), np.where(z < 0, -rho, rho)
    root = np.sqrt(1 + size * (size - 2 * lean))
    chi = np.log1p(size * (1 + (size - 2 * lean) / (1 + root)) / (1 - lean))
    drift = (
        ((1 - beta) * level) ** 2 + 6 * rho * beta * nu * level + (2 - 3 * rho**2) * nu**2
    ) / 24
    vol: Floats = level * size / chi / (1 + ck**2 / 24 + ck**4 / 1920) * (1 + tau * drift)
    return vol


class SabrSurface(SliceSurface):
    """Hagan's formula across each expiry's quotes, and at least 2.5 standard deviations each way.

    Far out the formula always has a negative density, and no finite moment. So beyond that range
    an option's price is a power of its strike, which meets the formula in value and slope. Nothing
    keeps the slices free of arbitrage, so a fit looks for it, and has a doubt if it finds any.

    A slice's coefficients are α, β, ρ and ν; then for the two ends of the range, their k, the
    logarithms of their prices, and the slopes of those in k.
    """

    method, title = "sabr", "SABR"
    _free = 3

    @classmethod
    def fit(
        cls, quotes: Quotes, *, beta: float = 1.0, weights: ArrayLike | str | None = None
    ) -> Self:
        """α, ρ and ν by least squares in volatility, for `beta` from 0 to 1."""
        beta, day = BETA.check("beta", beta), Day.of(quotes, weights)
        tau = day.calls.terms.tau
        found = [_fit_slice(day, index, beta) for index in range(len(tau))]
        slices = [_with_tails(day, index, beta, each.point) for index, each in enumerate(found)]
        converged = all(each.converged for each in found)
        doubts = [*shape_doubts(day.counts), *_on_bounds(day, beta, found)]
        surface = cls._fitted(quotes, day.calls, slices, converged=converged, doubts=doubts)
        doubts = [*surface.doubts, *surface._arbitrage()]
        return dataclasses.replace(surface, doubts=tuple(doubts))._checked_at_the_money()

    @property
    def message(self) -> str:
        """Also whether slices cross in their wings, which is no doubt about the quoted strikes."""
        crossed = self._crossings(np.sqrt(self._atm_variances())[1:, None] * _WINGS)
        words = f"; in the wings, the smiles at {in_days(crossed)} fall below the ones before"
        return super().message + words * bool(len(crossed))

    def _smile(self, expiry: int, x: Floats) -> Floats:
        tau, own = self._terms.tau[expiry], self._coefficients[expiry]
        ends, log_prices, slopes = own[4:].reshape(3, 2)
        within = np.clip(x, *ends)
        total = hagan_vol(within, tau, *own[:4].tolist()) * np.sqrt(tau)
        if (beyond := x != within).any():
            side = (x[beyond] > 0).astype(np.intp)
            log_price = log_prices[side] + slopes[side] * (x - within)[beyond]
            total[beyond] = total_vol(x[beyond], log_price)
        variance: Floats = total**2
        return variance

    def _by_name(self) -> dict[str, Floats]:
        alpha, beta, rho, nu = np.transpose(self._coefficients)[:4]
        alpha = alpha * self._terms.forward ** (1 - beta)
        return {"alpha": alpha, "beta": beta, "rho": rho, "nu": nu}

    def _atm_variances(self) -> Floats:
        return np.array([self._smile(each, np.zeros(1))[0] for each in range(len(self.expiries))])

    def _crossings(self, x: Floats) -> Floats:
        """The expiries whose variance is below the one before's, somewhere in their row of x."""
        gaps = (self._smile(i + 1, row) - self._smile(i, row) for i, row in enumerate(x))
        return np.compress([each.min() < 0 for each in gaps], self.expiries[1:])

    def _arbitrage(self) -> Iterator[Doubt]:
        """A negative density anywhere; or a crossing at a moneyness that either expiry quotes."""
        tau, advice = self.expiries, "The methods 'mixture' and 'svi' have no arbitrage."
        ends = np.array(self._coefficients)[:, 4:6]
        k = np.exp(ends[:, :1] + np.diff(ends) * _CHECKED)
        density = self._law(k.ravel(), np.repeat(tau, len(_CHECKED))).density.reshape(k.shape)
        if len(negative := np.flatnonzero((density < 0).any(axis=1))):
            first = negative[0]
            strikes = k[first, density[first] < 0] * self._terms.forward[first]
            yield Doubt(
                "negative-density",
                f"SABR's density is negative at {in_days(tau[negative])}; in the first of them, "
                f"at strikes from {strikes[0]:.6g} to {strikes[-1]:.6g}. {advice}",
            )
        low, high = np.log(self._quoted)[:, :, None]
        low, high = np.minimum(low[1:], low[:-1]), np.maximum(high[1:], high[:-1])
        if len(crossed := self._crossings(low + (high - low) * _CHECKED)):
            yield Doubt(
                "slices-cross",
                f"Among the quoted strikes, SABR's variance at {in_days(crossed)} falls below "
                f"that of the expiry before, which is a calendar arbitrage. {advice}",
            )


def _fit_slice(day: Day, index: int, beta: float) -> Solution:
    """In units of time in which the expiry is 1."""
    own, guide = slice(*day.starts[index : index + 2]), day.guide
    k, wanted, factor = day.k[own], day.total_vol[own], np.sqrt(day.weight[own])

    def linearise(point: Floats) -> Floats:
        log_alpha, rho, nu = (point + _STEPS).T[:, :, None]
        rows = factor * (hagan_vol(k, 1.0, np.exp(log_alpha), beta, rho, nu) - wanted)
        rows[1:] = (rows[1:] - rows[0]) / _STEP
        return rows

    width = np.sqrt(guide.theta[index])
    start = np.array([np.log(width), guide.rho, np.clip(guide.phi[index] * width, *_NU_LIMITS)])
    return levenberg_marquardt(linearise, start, _REGION, 1e-20 * len(k))


def _with_tails(day: Day, index: int, beta: float, point: Floats) -> Floats:
    """A slice's coefficients."""
    calls, (log_alpha, rho, nu) = day.calls, point.tolist()
    tau = float(calls.terms.tau[index])
    parameters = np.exp(log_alpha) / tau**0.5, beta, rho, nu / tau**0.5
    reach = _REACH * np.sqrt(day.guide.theta[index])
    quoted = np.log(calls.k[calls.expiry == index])
    ends = np.array([min(quoted[0], -reach), max(quoted[-1], reach)])
    step = 1e-5 * reach
    low, w, high = tau * hagan_vol(ends + step * np.c_[[-1, 0, 1]], tau, *parameters) ** 2
    local = local_of_variance(np.exp(ends), np.array([w, (high - low) / (2 * step), 0 * w]))
    outward = np.array([1.0, -1.0])
    slopes = outward * np.maximum(outward * local.slope * np.exp(ends), _LEAST_POWERS)
    return np.concatenate([parameters, ends, local.log_value, slopes])


def _misses_shape(day: Day, index: int, beta: float, point: Floats) -> bool:
    """Whether a parabola in the slice's errors is notable, and clearly more than their noise."""
    own, (log_alpha, rho, nu) = slice(*day.starts[index : index + 2]), point.tolist()
    k, wanted, factor = day.k[own], day.total_vol[own], np.sqrt(day.weight[own])
    errors = factor * (hagan_vol(k, 1.0, np.exp(log_alpha), beta, rho, nu) - wanted)
    basis = np.linalg.qr(factor[:, None] * np.vander(k / np.exp(log_alpha), 3))[0]
    bend = np.sum((errors @ basis) ** 2)
    spare = day.counts[index] - 3
    noise = (errors @ errors - bend) / spare if spare > 0 else 0.0
    return bool(bend > max(_NOTABLE_BEND**2 * np.sum((factor * wanted) ** 2), _CLEARLY**2 * noise))


def _on_bounds(day: Day, beta: float, found: list[Solution]) -> Iterator[Doubt]:
    """A flat or straight smile, as of a short life, fixes only ρν. Any ρ that fits it will do."""
    _, rho, nu = np.transpose([each.point for each in found])
    is_extreme = nu > _NU_LIMITS[1] - 1e-6
    for index in np.flatnonzero((np.abs(rho) > _LARGEST_RHO - 1e-6) & (nu > 0.01)).tolist():
        is_extreme[index] |= _misses_shape(day, index, beta, found[index].point)
    if is_extreme.any():
        yield Doubt(
            ON_BOUND,
            f"At {in_days(day.calls.terms.tau[is_extreme])}, SABR's ρ or ν is on a bound, so the "
            "formula cannot take the smile's shape. Try another beta, or the method 'svi'.",
        )

"""What follows from any surface's prices in forward terms: local variance, moments and deltas."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy

from sweepfarm._core import Floats, SweepfarmWarning
from sweepfarm.calibration._surface.curve import normal_density, total_vol
from sweepfarm.calibration._surface.layers import Law

LawAt = Callable[[Floats, Floats], Law]
"""From flat arrays of k = K/F and of tau > 0."""

_TIME_STEP = 1e-6  # of tau
_FARTHEST = 200.0  # in log(K/F)
_PANELS, _PANEL_NODES = 32, 8  # on each side of the forward
_UNSETTLED = 1e-4  # the share of an integral in its outermost panels
_CUTS, _ZOOMS = 16, 5
_STRIP = 201


def total_vols(x: Floats, value: Floats) -> Floats:
    """Black's σ√τ of out-of-the-money prices at x = log k; NaN where there is no time value."""
    known, total = value > 0, np.full(len(x), np.nan)
    total[known] = total_vol(x[known], np.log(value[known]))
    return total


def money_vols(law: LawAt, tau: Floats) -> Floats:
    """σ√τ at the forward: the deviation by which strikes are measured."""
    times, place = np.unique(tau, return_inverse=True)
    return total_vols(np.zeros(len(times)), law(np.ones(len(times)), times).value)[place]


def local_variance(law: LawAt, k: Floats, tau: Floats) -> Floats:
    """Dupire's formula, with a backward difference in time."""
    now, before = law(k, tau), law(k, tau * (1 - _TIME_STEP))
    rise = now.value - before.value
    rise[np.abs(rise) < 1e-12 * now.value] = 0.0
    with np.errstate(over="ignore"):
        bend = k * k * np.where(now.density > 0, now.density, np.nan)
        variance: Floats = 2 * rise / (_TIME_STEP * tau) / bend
    return variance


def total_skew(law: LawAt, tau: Floats) -> Floats:
    """∂(σ√τ)/∂x at the forward, from P(S ≤ F) = N(−d₂) + n(d₂) ∂(σ√τ)/∂x."""
    money = law(np.ones(len(tau)), tau)
    half = total_vols(np.zeros(len(tau)), money.value) / 2
    skew: Floats = (money.below - scipy.special.ndtr(half)) / normal_density(half)
    return skew


def strip(law: LawAt, tau: Floats, low: Floats, high: Floats) -> Floats:
    """The part of −E[log(S/F)] that is held in options struck from k = `low` to `high`."""
    k = np.geomspace(low, high, _STRIP, axis=1)
    value = law(k.ravel(), np.repeat(tau, _STRIP)).value.reshape(k.shape)
    held: Floats = np.asarray(np.trapezoid(value / k, np.log(k)))
    return held


def log_moments(law: LawAt, tau: Floats, highest: int) -> Floats:
    """E[xⁿ] for x = log(S/F) and n from 1 to `highest`, as [n − 1, tau].

    A payoff f with f(1) = 0 is worth ∫ f″(k) v(k) dk in out-of-the-money options v (Carr and
    Madan). Prices are smoother than the density, and hold any point masses.
    """
    nodes, weights = scipy.special.roots_legendre(_PANEL_NODES)
    shares = (np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS
    width, reach = (each[:, None, None, None] for each in _stretch(law, tau))
    x = width * np.sinh(reach * shares) * np.array([-1, 1])[:, None, None]  # [tau, side, panel, :]
    step = width * np.cosh(reach * shares) * reach * weights / (2 * _PANELS)
    k = np.exp(x)
    held = law(k.ravel(), np.repeat(tau, 2 * shares.size)).value.reshape(x.shape) / k * step
    moments = np.empty((highest, len(tau)))
    for n in range(1, highest + 1):
        parts = held * n * ((n - 1) * x ** max(n - 2, 0) - x ** (n - 1))
        sizes = np.abs(parts).sum(axis=(1, 3))
        settles = sizes[:, -1] <= _UNSETTLED * sizes.sum(axis=1)
        moments[n - 1] = np.where(settles, parts.sum(axis=(1, 2, 3)), np.nan)
    if (unknown := np.isnan(moments).any(axis=0)).any():
        warnings.warn(
            f"at tau {tau[unknown][0]:.4g} this surface's wings are too heavy for the moment to be "
            "finite, so it is NaN. The method 'mixture' has every moment.",
            SweepfarmWarning,
            stacklevel=4,
        )
    return moments


def standardised(moments: Floats) -> Floats:
    """E[(x − mean)ⁿ]/sdⁿ, from the first n `log_moments`."""
    raw, order = [np.ones(moments.shape[1]), *moments], len(moments)
    central = sum(math.comb(order, n) * raw[n] * (-raw[1]) ** (order - n) for n in range(order + 1))
    moment: Floats = central / (raw[2] - raw[1] ** 2) ** (order / 2)
    return moment


def log_strike_at_delta(law: LawAt, delta: Floats, tau: Floats) -> Floats:
    """Without arbitrage d₁ falls with the strike (Fukasawa), so each delta has one strike.

    Where it has several, this takes the nearest to the forward.
    """
    wanted = (np.sign(delta) * scipy.special.ndtri(np.abs(delta)))[:, None]
    width, reach = (each[:, None] for each in _stretch(law, tau))
    side = np.where(width / 2 > wanted, 1.0, -1.0)
    near, step, rows = np.zeros_like(width), reach, np.arange(len(tau))
    for _ in range(_ZOOMS):
        step = step / _CUTS
        x = side * width * np.sinh(near + step * np.arange(_CUTS + 1))
        value = law(np.exp(x).ravel(), np.repeat(tau, _CUTS + 1)).value
        total = np.fmax(total_vols(x.ravel(), value), 1e-100).reshape(x.shape)
        short = side * (total / 2 - x / total - wanted)
        last = (short[:, 1:] <= 0).argmax(axis=1)
        near = near + step * last[:, None]
    (x0, x1), (y0, y1) = ((each[rows, last], each[rows, last + 1]) for each in (x, short))
    return np.where(y1 <= 0, x0 + (x1 - x0) * y0 / (y0 - y1), np.nan)


def _stretch(law: LawAt, tau: Floats) -> tuple[Floats, Floats]:
    """Log strikes are width × sinh(u), with the at-the-money σ√τ as width and |u| up to a reach."""
    width = money_vols(law, tau)
    return width, np.arcsinh(_FARTHEST / width)

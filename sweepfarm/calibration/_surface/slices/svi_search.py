"""The search for a day's SVI slices, which ends only on slices with no arbitrage.

Conditions on a grid of strikes steer it. Exact tests over the whole line then find any arbitrage
between or beyond those strikes, and each place found becomes a further condition.
"""

import numpy as np

from sweepfarm._core import Floats, Indices
from sweepfarm.calibration._surface.slices.day import Day, Guide
from sweepfarm.calibration._surface.slices.svi_kernels import butterflies, narrowest_gaps
from sweepfarm.calibration._surface.slices.svi_search_kernels import (
    BAND,
    BUTTERFLY,
    CALENDAR,
    ROUNDNESS,
    Conditions,
    Smiles,
    descend,
    slacks,
)

# In standard deviations of the expiry. At the ends, the conditions are those on the wings' slopes.
_CALENDAR_GRID = np.array([0.8, 2, 4, 8, 20, 60, 300, 1e8])
_BUTTERFLY_GRID = np.array([0.8, 2, 4, 8, 1e8])
# The margins keep the local volatility finite and positive. The exact tests ask for a part of each.
_LEAST_G, _LEAST_FORWARD_VARIANCE, _LEAST_STEEPENING, _PART = 0.01, 0.01, 1e-4, 0.25
_LEAST_VARIANCE = 0.05  # at the first expiry, as a share of that at the money
_LEAST_SIGMA = 0.1  # standard deviations: a sharper corner would be a spike in the density
_ROUGHLY, _FINELY = 3e-3, 1e-4  # shares of the loss, which a step must gain
_ROUNDS, _STEPS = 40, 30
_CAUTION, _STIFFEST = 0.01, 1e3
_TIME_ZERO = (0.0, 0.0, 0.0, 0.0, 1.0)


def fit_slices(day: Day) -> tuple[Floats, bool]:
    """Each expiry's row (a, left, right, m, σ), and whether the search converged.

    If it did not, the rows are the last that had no arbitrage: at worst, the guide's.
    """
    tau, unit = day.calls.terms.tau, np.sqrt(np.append(1.0, day.guide.theta))
    smiles = Smiles(np.append(0, day.starts), day.k, day.total_vol, day.weight, unit)
    rise = np.append([0.0, _LEAST_VARIANCE], _LEAST_FORWARD_VARIANCE * np.diff(tau) / tau[1:])
    slices = np.arange(1, len(unit))
    conditions = _joined(
        _calendar(*_on_grid(_CALENDAR_GRID, unit), unit, rise),
        _with_margin(BUTTERFLY, *_on_grid(_BUTTERFLY_GRID, unit), _LEAST_G),
        _with_margin(ROUNDNESS, slices, np.zeros(len(tau)), np.log(_LEAST_SIGMA)),
    )
    sound = np.vstack([_TIME_ZERO, _rows_of(day.guide)])
    rows, caution, shift = sound.copy(), np.full(len(unit), _CAUTION), np.zeros(len(conditions.k))
    penalty, tolerance, negligible = 1.0, _ROUGHLY, 1e-12 * len(day.k)
    for _ in range(_ROUNDS):
        shifted = conditions._replace(margin=conditions.margin + shift)
        caution = np.minimum(caution, _CAUTION)
        steps = descend(smiles, shifted, penalty, tolerance, negligible, _STEPS, rows, caution)
        if (found := _arbitrage(rows, unit, rise)) is None:
            if tolerance == _FINELY and steps < _STEPS:
                return rows[1:], True
            sound, tolerance = rows.copy(), _FINELY
            continue
        # The augmented Lagrangian: aim past each condition by as much as it was missed.
        slack = np.empty(len(shift))
        slacks(shifted, unit, rows, slack, np.empty((len(slack), BAND)))
        stiffer = min(10 * penalty, _STIFFEST)
        shift = np.append(np.maximum(-slack, 0.0) * penalty / stiffer, np.zeros(len(found.k)))
        conditions, penalty = _joined(conditions, found), stiffer
    return sound[1:], False


def _rows_of(guide: Guide) -> Floats:
    rho, b, root = guide.rho, guide.theta * guide.phi / 2, np.sqrt(1 - guide.rho**2)
    a = guide.theta * root**2 / 2
    return np.column_stack([a, b * (1 - rho), b * (1 + rho), -rho / guide.phi, root / guide.phi])


def _on_grid(wing: Floats, unit: Floats) -> tuple[Indices, Floats]:
    """Each slice's number and k, at the money and on both sides."""
    grid = np.concatenate([-wing, [0.0], wing])
    return np.repeat(np.arange(1, len(unit)), len(grid)), np.outer(unit[1:], grid).ravel()


def _with_margin(kind: int, owner: Indices, k: Floats, margin: float | Floats) -> Conditions:
    return Conditions(np.full(len(k), kind), owner, k, np.zeros(len(k)) + margin)


def _calendar(owner: Indices, k: Floats, unit: Floats, rise: Floats) -> Conditions:
    margin = rise[owner] / np.hypot(1, k / unit[owner]) + _LEAST_STEEPENING
    return _with_margin(CALENDAR, owner, k, margin)


def _joined(*parts: Conditions) -> Conditions:
    return Conditions(*map(np.concatenate, zip(*parts, strict=True)))


def _arbitrage(rows: Floats, unit: Floats, rise: Floats) -> Conditions | None:
    """A condition at each place where the slices come too near arbitrage; None if there is none."""
    k, gap = np.moveaxis(narrowest_gaps(rows), -1, 0)
    is_narrow = gap < (_PART * rise * unit**2)[1:, None]
    ends = butterflies(rows[1:], _PART * _LEAST_G)
    is_negative = np.isfinite(ends[..., 0])
    if not (is_narrow.any() or is_negative.any()) and (np.diff(rows[:, 1:3], axis=0) > 0).all():
        return None
    owner = 1 + np.nonzero(is_negative)[0]
    middle = unit[owner] * np.sinh(np.arcsinh(ends[is_negative] / unit[owner, None]).mean(axis=1))
    return _joined(
        _calendar(1 + np.nonzero(is_narrow)[0], k[is_narrow], unit, rise),
        _with_margin(BUTTERFLY, owner, middle, _LEAST_G),
    )

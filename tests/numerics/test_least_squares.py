"""The solver's tactics change its route, and not where it ends."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from sweepfarm._numerics import Region, Tactics, levenberg_marquardt

TIMES = np.arange(1, 21) / 5
START = np.array([25.0, 5.0, -5.0, -1.0])


def brown_and_dennis(x):
    """Its residuals stay large at the optimum, so JᵀJ is far from the whole curvature."""
    first = x[0] + TIMES * x[1] - np.exp(TIMES)
    second = x[2] + np.sin(TIMES) * x[3] - np.cos(TIMES)
    slopes = first, first * TIMES, second, second * np.sin(TIMES)
    return np.vstack([first**2 + second**2, 2 * np.array(slopes)])


def solve(lowest=-100.0, **tactics):
    box = Region(np.vstack([-np.eye(4), np.eye(4)]), np.repeat([-lowest, 100.0], 4))
    return levenberg_marquardt(brown_and_dennis, START, box, 0.0, tactics=Tactics(**tactics))


@pytest.mark.parametrize("lowest", [-100.0, -8.0])
def test_learnt_curvature_reaches_scipys_optimum(lowest):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "max_nfev": 5000}
    best = least_squares(lambda x: brown_and_dennis(x)[0], START, bounds=(lowest, 100), **tight)
    found = solve(lowest, learns_curvature=True)
    assert found.converged
    assert found.loss == pytest.approx(2 * best.cost, rel=1e-7)
    # Standard errors rest on JᵀJ alone.
    np.testing.assert_allclose(found.curvature, found.rows[1:] @ found.rows[1:].T)


def test_a_search_is_rough_only_above_the_loss_given():
    exact = solve()
    assert solve(rough_above=1e300).loss == exact.loss
    assert exact.loss < solve(rough_above=0.0).loss < 1.01 * exact.loss


def test_a_search_ends_at_known_residuals():
    enough = 2 * solve().loss
    found = solve(is_known=lambda residuals: residuals @ residuals < enough)
    assert found.converged
    assert 0.51 * enough < found.loss < enough

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import fit_exp_ou, spot_variance
from sweepfarm.estimators._exp_ou.spot_variance import factor_regression, variance_coefficients
from sweepfarm.models import ExpOU, simulate_paths


def wave(phases):
    return 0.04 + 0.02 * np.cos(2 * np.pi * phases) + 0.01 * np.sin(4 * np.pi * phases)


@pytest.mark.parametrize("length", [1, 2 * math.pi, 7])
def test_the_coefficients_are_normalised(length):
    phases, rng = np.arange(65_536) / 65_536, np.random.default_rng(0)
    paths = np.sqrt(wave(phases) * length / 65_536) * rng.standard_normal((20, 65_536))
    c = np.mean([variance_coefficients(path, phases, 16_384)[:3] for path in paths], 0) / length
    assert (c[0].real, 2 * c[1].real, -2 * c[2].imag) == pytest.approx((0.04, 0.02, 0.01), abs=5e-4)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("modes", [25, 50])
def test_the_fast_transform_equals_the_double_sum(even, modes):
    rng = np.random.default_rng(1)
    times = 3 + (np.arange(101) / 50 if even else np.cumsum(rng.exponential(0.02, 101)))
    returns, length = rng.standard_normal(100), times[-1] - times[0]
    angles = 2 * np.pi * (times[:-1] - times[0]) / length
    s, expected = np.arange(1, modes + 1), 0
    for k in range(-modes, modes + 1):
        near, far = (np.exp(-1j * np.outer(each, angles)) @ returns for each in (-s, abs(k) + s))
        coefficient = np.mean(near * far) / length * np.sinc(0.05 * k / np.pi) ** 2
        expected += (coefficient * np.exp(1j * abs(k) * angles)).real
    found = spot_variance(returns, times=times, smoothing=0.05, modes=modes)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_variance_is_tracked_on_uneven_times():
    rng = np.random.default_rng(2)
    times = np.sort(rng.random(100_001))
    returns = np.sqrt(wave(times[:-1]) * np.diff(times)) * rng.standard_normal(100_000)
    found = spot_variance(returns, times=times, smoothing=0.1)
    np.testing.assert_allclose(found, wave(times[:-1]), rtol=0.12)
    with pytest.raises(InputError, match="increasing"):
        spot_variance(returns, times=times[::-1])


def observed_factor(rho, count):
    path = simulate_paths(
        ExpOU(0.1, 0.8, 0.4 / math.sqrt(1.6), rho), np.arange(count + 1) / 2, seed=3
    )
    vol = path.vol[0, :-1]
    return np.log(vol), path.log_returns[0] / (vol * math.sqrt(0.5))


def test_the_regression_maximises_the_discrete_likelihood():
    y, shocks = observed_factor(-0.5, 500)
    slope, level, beta = factor_regression(y, shocks, -0.5)

    def loss(point):
        own = (np.diff(y) - point[0] * (point[1] - y[:-1])) / beta
        return np.sum(shocks[:-1] ** 2 + shocks[:-1] * own + own**2) / 0.75

    best = minimize(loss, [0.3, -2], method="Nelder-Mead", options={"xatol": 1e-8}).x
    assert (1 - slope, level) == pytest.approx(best, abs=1e-5)


def test_only_the_martingale_equations_are_unbiased_at_coarse_steps():
    slope, _, beta = factor_regression(*observed_factor(0.0, 200_000), 0.0)
    found = (-math.log(slope) / 0.5, (1 - slope) / 0.5, beta / math.sqrt(0.5))
    assert found == pytest.approx((0.802, 0.661, 0.363), abs=0.01)


@pytest.mark.parametrize(("smoothing", "low", "high"), [(0.0021, 1.8, 2.6), (0.01, 0.01, 0.1)])
def test_the_fourier_route_returns_its_smoothing(smoothing, low, high):
    dt = 1 / (252 * 78)
    for per_day in (0.2, 0.88, 3):
        path = simulate_paths(ExpOU(0.3, 252 * per_day, 0.31), np.arange(10_453) * dt, seed=1)
        options = {"dt": dt, "smoothing": smoothing}
        with pytest.warns(SweepfarmWarning, match="do not determine this alpha"):
            euler, exact = (
                fit_exp_ou(path.log_returns[0], method=f"fourier-{name}", **options).model.alpha
                for name in ("euler", "martingale")
            )
        assert low < euler / 252 < high
        assert exact == pytest.approx(-math.log(1 - euler * dt) / dt)


@pytest.mark.parametrize(("floor", "alpha"), [(0.01, 2.1), (0.001, 3.1), (0.0001, 4.8)])
def test_the_variance_floor_sets_alpha_and_the_fit_says_so(floor, alpha):
    dt = 1 / (252 * 78)
    path = simulate_paths(ExpOU(0.3, 252 * 0.88, 0.31), np.arange(10_453) * dt, seed=1)
    options = {"method": "fourier-euler", "smoothing": 0.0021, "variance_floor": floor}
    with pytest.warns(SweepfarmWarning, match="That floor sets alpha"):
        fit = fit_exp_ou(path.log_returns[0], dt=dt, **options)
    assert fit.model.alpha / 252 == pytest.approx(alpha, rel=0.1)

import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import curve_fit

from sweepfarm import SweepfarmWarning
from sweepfarm.estimators import (
    fit_exp_ou,
    fit_two_scale_exp_ou,
    prepare_returns,
    simulate_history,
    stationary_segments,
)
from sweepfarm.estimators._exp_ou.fit import METHODS
from sweepfarm.estimators._exp_ou.moments import leverage_moment, mean_square_variance
from sweepfarm.estimators._exp_ou.spectrum import (
    NOISE,
    exact_crossing,
    lorentzian,
    periodogram,
    sampled_shape,
)
from sweepfarm.estimators._exp_ou.variogram import least_squares, observed_variogram
from sweepfarm.estimators._returns.prepare import as_returns
from sweepfarm.estimators._returns.segments import local_cosines
from sweepfarm.models import ExpOU, TwoScaleExpOU, simulate_paths

DT = 1 / (252 * 14)


def estimates(paths, *names, **options):
    fits = [fit_exp_ou(path, dt=DT, review=False, **options).parameters for path in paths]
    return [np.array([fit[name] for fit in fits]) for name in names]


def test_the_variance_of_the_mean_square(telemar):
    assert mean_square_variance(0.32, 1 / (2.1 * 14), 4291) == pytest.approx(0.006906, abs=1e-6)
    assert mean_square_variance(0.32, 1 / (2.1 * 14), 100) == pytest.approx(0.2258, abs=1e-4)
    squares = np.mean(telemar(20_000, bars=100) ** 2, axis=1) / (DT * 0.432**2)
    assert squares.var() == pytest.approx(0.2258, abs=0.012)


@pytest.mark.parametrize("rho", [0, -0.5, -0.9])
def test_the_variogram_of_table_7(telemar, quiet, rho):
    options = {"method": "variogram", "lags": 200}
    days, nu, c = estimates(telemar(500, rho=rho), "time_scale_days", "nu", "c", **options)
    assert np.median(days) == pytest.approx(2.05, abs=0.2)
    assert nu.mean() == pytest.approx(0.323, abs=0.01)
    assert c.mean() == pytest.approx(1.11, abs=0.01)


def test_a_median_filter_doubles_alpha_unless_its_lags_are_skipped(telemar, quiet):
    paths, options = telemar(150), {"method": "variogram", "median_filter": 9}
    alpha, nu = estimates(paths, "alpha", "nu", first_lag=1, **options)
    assert (alpha.mean() / 252, nu.mean()) == pytest.approx((1.03, 0.441), rel=0.1)
    alpha, nu = estimates(paths, "alpha", "nu", **options)
    assert (alpha.mean() / 252, nu.mean()) == pytest.approx((0.53, 0.336), rel=0.1)
    assert "can double alpha" in fit_exp_ou(paths[0], dt=DT, first_lag=1, **options).message


def test_gomezs_plateau_rule(telemar, quiet):
    paths, options = telemar(150), {"method": "variogram-plateau", "lags": 300}
    days, nu = estimates(paths, "time_scale_days", "nu", **options)
    assert (days.mean(), nu.mean()) == pytest.approx((2.28, 0.313), rel=0.1)
    days, nu = estimates(paths, "time_scale_days", "nu", median_filter=9, first_lag=1, **options)
    assert (days.mean(), nu.mean()) == pytest.approx((0.98, 0.465), rel=0.1)


@given(st.floats(0.004, 0.3), st.floats(0.01, 2), st.integers(1, 9))
def test_an_exact_variogram_is_recovered(rate, height, first):
    values = 2.4 - height * np.expm1(-rate * np.arange(first, 201))
    assert least_squares(values, first) == pytest.approx((rate, 2.4, height), rel=1e-5)


def test_the_variogram_fit_is_as_good_as_scipys(telemar):
    def curve(lags, rate, base, height):
        return base - height * np.expm1(-rate * lags)

    for path in telemar(30):
        lags, values = observed_variogram(as_returns(path, DT, 50), 200)
        peer = curve_fit(curve, lags, values, (0.034, 2.4, 0.2), bounds=([0.0025, 0, 0], 3))[0]
        ours, theirs = (
            np.sum((curve(lags, *p) - values) ** 2) for p in (least_squares(values, 1), peer)
        )
        assert ours <= theirs * (1 + 1e-9)


@pytest.mark.parametrize("last", [50, 900])
def test_the_variogram_is_its_definition(telemar, last):
    returns = as_returns(telemar()[0], DT, 50)
    logs = np.log(np.abs(returns.fluctuations))
    expected = [np.mean((logs[lag:] - logs[:-lag]) ** 2) for lag in range(1, last + 1)]
    np.testing.assert_allclose(observed_variogram(returns, last)[1], expected)


def test_the_spectrum_has_the_right_level_and_frequency(telemar):
    angles, power = periodogram(np.log(telemar(bars=2**20, nu=1.0)[0] ** 2), 1024)
    exact = 4 * sampled_shape(angles, 120 * DT) + NOISE
    for band in (slice(0, 10), slice(10, 60), slice(60, None)):
        assert np.mean(power[band] / exact[band]) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(4 * lorentzian(angles[:30], 120 * DT) + NOISE, exact[:30], rtol=0.01)


def test_the_papers_reading_of_the_spectrum_grows_like_a_root():
    readings = [exact_crossing(alpha, 1.0, 1 / (252 * 32)) for alpha in (100, 250, 1000)]
    assert readings == pytest.approx([190, 300, 591], abs=1.5)


@pytest.mark.parametrize(("method", "rmse"), [("whittle", 0.16), ("spectrum", 0.21)])
def test_spectral_fits_have_their_precision_and_coverage(telemar, quiet, method, rmse):
    fits = [fit_exp_ou(path, dt=DT, method=method, review=False) for path in telemar(300)]
    errors = [fit.model.alpha / 252 - 0.476 for fit in fits]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(rmse, rel=0.2)
    for name, true in [("alpha", 120), ("nu", 0.32), ("sigma_bar", 0.432)]:
        lower, upper = np.transpose([fit.interval(name) for fit in fits])
        assert 0.9 <= np.mean((lower < true) & (true < upper)) <= 0.98


def test_the_corrected_leverage_moment():
    lags, model = np.array([1, 4, 16, 64]), ExpOU(math.exp(0.25), 0.01, 0.5, -0.6)
    expected = model.beta * model.rho * model.sigma_bar**2 * leverage_moment(lags, 0.01, 0.5)
    np.testing.assert_allclose(expected, [-0.056, -0.054, -0.046, -0.026], atol=1e-3)


def test_the_moments_are_consistent(telemar):
    returns = telemar(bars=400_000, rho=-0.6)[0]
    fit = fit_exp_ou(returns, dt=DT, method="moments")
    assert fit.model.parameters == pytest.approx(ExpOU(0.432, 120, 0.32, -0.6).parameters, rel=0.1)
    line = fit_exp_ou(returns, dt=DT, method="moments-line")
    assert 0.6 < line.model.alpha / 120 < 0.85  # A chord of e^(−αs) is flatter than its tangent.


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bars", [50, 2000])
def test_every_method_copes_with_zeros_and_short_samples(quiet, method, bars):
    returns = prepare_returns(simulate_history(bars=bars, tick=0.1, seed=5))
    fit = fit_exp_ou(returns, method=method)
    curves = [fit.volatility, fit.variogram.fitted, fit.spectrum.fitted, [*fit.parameters.values()]]
    assert np.isfinite(np.concatenate(curves)).all()
    assert method in repr(fit)


def test_two_scales_are_separated():
    true = TwoScaleExpOU(0.3, 222.5, 0.31, 4.0, 0.32)
    times = np.arange(400_001) * DT
    fit = fit_two_scale_exp_ou(simulate_paths(true, times, seed=1).log_returns[0], dt=DT)
    assert fit.model.parameters == pytest.approx(true.parameters, rel=0.25)


def test_one_scale_is_not_reported_as_two(telemar):
    with pytest.warns(SweepfarmWarning, match="two separate scales"):
        fit_two_scale_exp_ou(telemar(bars=200_000)[0], dt=DT)


def test_local_cosines_are_an_orthonormal_basis_of_smooth_windows():
    pieces = [(0, 20), (20, 31), (31, 64)]
    basis = np.array(
        [np.concatenate([local_cosines(e, *piece, 4) for piece in pieces]) for e in np.eye(64)]
    )
    np.testing.assert_allclose(basis @ basis.T, np.eye(64), atol=1e-12)
    lowest = basis[:, 31]
    assert not lowest[:27].any()
    assert np.abs(np.diff(lowest)).max() < 0.3 * lowest.max()


def test_segments_find_changes_of_level_and_of_colour():
    noise = np.random.default_rng(1).standard_normal(4000)
    louder = noise * np.repeat([1, 2, 0.7, 1.4], [2000, 500, 500, 1000])
    assert [each.stop for each in stationary_segments(louder)] == [2000, 2500, 3000, 4000]
    coloured = np.append(noise[:3000], (noise[3000:] + noise[2999:-1]) / math.sqrt(2))
    assert [each.stop for each in stationary_segments(coloured)] == [2000, 3000, 4000]


def test_stationary_returns_are_seldom_split_except_by_the_printed_rule(telemar):
    for paths in (telemar(40, nu=0.0), telemar(40, bars=20_000)):
        assert np.mean([len(stationary_segments(path)) > 1 for path in paths]) <= 0.1
    printed = [len(stationary_segments(p, bands=None, penalty=0)) for p in telemar(20, nu=0.0)]
    assert np.median(printed) > 4

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from arch import arch_model

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm._numerics.newton import damped_newton
from sweepfarm.estimators import (
    ewma_volatility,
    fit_arch,
    fit_garch,
    fit_nagarch,
    historical_volatility,
    prepare_returns,
    windowed_volatility,
)
from sweepfarm.estimators._garch import arch as _arch, fit as _garch, kernels as _garch_kernels
from sweepfarm.models import Garch, Nagarch

FIORENTINI = Nagarch(0.00301, 0.0768, 0.89025, -0.5)


@pytest.fixture(scope="module")
def returns():
    return FIORENTINI.simulate_returns(2450, seed=3, mean=0.004)[0]


@pytest.fixture(scope="module")
def lin_closes(history):
    return history("sp500-daily")["1996-08-15":"2001-08-14"]


def slopes(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )


@pytest.mark.parametrize(
    ("errors", "column"),
    [("hessian", "se_hessian"), ("outer-product", "se_opg"), ("robust", "se_qmle")],
)
@pytest.mark.filterwarnings("ignore:The residuals have a kurtosis of 6.5")
def test_the_published_benchmark(shared, errors, column):
    expected = pd.read_csv(shared / "reference" / "garch_fcp.csv", index_col=0)
    fit = fit_garch(pd.read_csv(shared / "reference" / "dem2gbp.csv").return_pct, errors=errors)
    assert fit.parameters == pytest.approx(dict(expected.estimate), rel=2e-5)
    assert fit.standard_errors == pytest.approx(dict(expected[column]), rel=2e-5)
    assert fit.log_likelihood == pytest.approx(-1106.607881, abs=1e-6)


def test_lins_historical_volatility(lin_closes):
    assert len(lin_closes) == 1261
    assert historical_volatility(prepare_returns(lin_closes)) == pytest.approx(0.194939, abs=1e-6)


def test_lins_garch_lies_just_below_the_optimum(lin_closes):
    moves = (lin_closes.diff() / lin_closes).to_numpy()[1:]
    fit = fit_garch(moves[1:], mean=0, variance0=moves[0] ** 2)
    assert fit.model.omega == pytest.approx(5.218e-6, abs=1e-9)
    assert (fit.model.alpha, fit.model.beta) == pytest.approx((0.0938, 0.8758), abs=1e-4)
    variance, printed = moves[0] ** 2, 0.0
    for move in moves[1:]:
        printed -= (np.log(2 * np.pi * variance) + move**2 / variance) / 2
        variance = 5.38659679e-6 + 0.09960225692814 * move**2 + 0.8687988298999 * variance
    assert fit.log_likelihood - printed == pytest.approx(0.06, abs=0.01)


def test_lins_term_structure(returns):
    model = Garch(5.38659679e-6, 0.09960225692814, 0.8687988298999, variance0=9.766493e-5)
    forecast = replace(fit_garch(returns), model=model).forecast([3, 38, 213, 675])
    expected = [0.0000999412, 0.0001277346, 0.0001596626, 0.0001670545]
    np.testing.assert_allclose(forecast**2 / 252, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("fit", [fit_garch, fit_nagarch, fit_arch])
@pytest.mark.parametrize("scale", [100, 1e-4])
@pytest.mark.filterwarnings("ignore:The residuals contradict")  # ARCH(1) forgets too soon.
def test_units_change_only_mu_and_omega(returns, fit, scale):
    units = {"mu": scale, "omega": scale**2}
    expected = {k: v * units.get(k, 1) for k, v in fit(returns).parameters.items()}
    assert fit(scale * returns).parameters == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("first", [0.0, 0.7])
@pytest.mark.parametrize("theta", [[0.1, 0.05, 0.1, 0.8], [0.1, 0.05, 0.1, 0.8, -0.6]])
def test_analytic_derivatives_match_differences(returns, theta, first):
    data, theta = 3 * returns[:200], np.array(theta)

    def evaluate(point):
        gradient, hessian = np.empty(len(point)), np.empty((len(point), len(point)))
        work = np.empty((_garch_kernels.WORK_ROWS, len(data) + 1))
        loss = _garch_kernels.derivatives(data, point, first, work, gradient, hessian)
        return loss, gradient, hessian

    def terms(point):
        variance = _garch.scores(data, point, first)[1][:-1]
        return -(np.log(variance) + (data - point[0]) ** 2 / variance) / 2

    _, gradient, hessian = evaluate(theta)
    np.testing.assert_allclose(gradient, slopes(lambda p: evaluate(p)[0], theta), atol=1e-5)
    np.testing.assert_allclose(hessian, slopes(lambda p: evaluate(p)[1], theta), rtol=1e-6)
    np.testing.assert_allclose(
        _garch.scores(data, theta, first)[0], slopes(terms, theta), atol=1e-6
    )


def test_arch_derivatives_match_differences(returns):
    data, theta = 3 * returns[:200], np.array([0.1, 0.5, 0.2, 0.1, 0.15])
    _, rows, hessian, _ = _arch._derivatives(data, theta)
    gradient = slopes(lambda p: _arch._derivatives(data, p)[0], theta)
    np.testing.assert_allclose(-rows.sum(axis=1), gradient, atol=1e-5)
    second = slopes(lambda p: -_arch._derivatives(data, p)[1].sum(axis=1), theta)
    np.testing.assert_allclose(hessian, second, atol=1e-5)


def test_arch_agrees_with_the_arch_package(returns):
    data = 5 * returns
    peer = arch_model(data, vol="ARCH", p=3).fit(disp="off", backcast=data.var(), tol=1e-12)
    fit = fit_arch(data, order=3)
    np.testing.assert_allclose(list(fit.parameters.values()), peer.params, atol=2e-4)
    np.testing.assert_allclose(list(fit.standard_errors.values()), peer.std_err, rtol=0.01)
    ahead = peer.forecast(horizon=10).variance.to_numpy()[-1]
    np.testing.assert_allclose(
        fit.forecast([1, 10]) ** 2 / 252, [ahead[0], ahead.mean()], rtol=1e-3
    )


def test_nagarch_intervals_cover_the_truth(quiet):
    fits = [fit_nagarch(path) for path in FIORENTINI.simulate_returns(5000, seed=1, paths=300)]
    assert all(fit.converged for fit in fits)
    for name, true in FIORENTINI.parameters.items():
        lower, upper = np.transpose([fit.interval(name) for fit in fits])
        assert 0.9 <= np.mean((lower < true) & (true < upper)) <= 0.98


def test_the_model_starts_after_the_sample(returns):
    fit = fit_garch(returns)
    shock, model = returns[-1] - fit.parameters["mu"], fit.model
    assert model.variance0 == pytest.approx(
        model.omega + model.alpha * shock**2 + model.beta * fit.variance[-1]
    )


@pytest.mark.parametrize("seed", range(5))
def test_white_noise_is_flagged(seed):
    with pytest.warns(SweepfarmWarning, match="Constant variance fits about as well"):
        fit_garch(np.random.default_rng(seed).standard_normal(1000))


def test_explosive_variance_is_flagged():
    data = Garch(0.01, 0.3, 0.75, variance0=1.0).simulate_returns(1500, seed=2)[0]
    with pytest.warns(SweepfarmWarning, match="no long-run variance"):
        fit_garch(data)


def test_moving_volatilities_match_pandas(returns):
    squares = pd.Series(returns**2) * 252
    np.testing.assert_allclose(windowed_volatility(returns) ** 2, squares.rolling(90).mean())
    expected = squares.ewm(alpha=0.01, adjust=False).mean()
    np.testing.assert_allclose(ewma_volatility(returns, decay=0.99) ** 2, expected)


def test_the_solver_stops_on_the_right_side_of_its_box():
    curvature, target = np.array([[2.0, 1.8], [1.8, 2.0]]), np.array([2.0, -1.0])

    def bowl(point):
        gradient = curvature @ (point - target)
        return gradient @ (point - target) / 2, gradient, curvature

    best = damped_newton(bowl, np.array([0.5, 0.5]), np.zeros(2), np.full(2, 5.0))
    assert best.converged
    np.testing.assert_allclose(best.point, [1.1, 0.0], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: np.append(r, np.nan), "position 2450"),
        (lambda r: r[:5], "at least 20"),
        (lambda r: 0 * r, "no volatility"),
        (lambda r: 1e100 * r, "check their units"),
        (lambda r: 100 + r, "look like prices"),
        (lambda r: r.reshape(2, -1), "one series"),
        (lambda r: ["a"] * 50, "must be numbers"),
    ],
)
def test_bad_returns_are_refused(returns, change, message):
    with pytest.raises(InputError, match=message):
        fit_garch(change(returns))

"""The highest likelihood, GJR, t shocks, intervals and forecasts."""

import numpy as np
import pytest
from arch import arch_model
from scipy import stats
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import gammaln, polygamma

from sweepfarm import InputError, open_results
from sweepfarm._numerics import LANES
from sweepfarm.estimators import (
    bootstrap_estimate,
    fit_arch,
    fit_ewma,
    fit_garch,
    fit_gjr_garch,
    fit_nagarch,
    prepare_returns,
    simulate_history,
)
from sweepfarm.estimators._garch.general_kernels import student_constant
from sweepfarm.estimators._garch.scout_kernels import scout
from sweepfarm.estimators._garch.search import Likelihood, maximise
from sweepfarm.models import Garch, GarchT, GjrGarch, GjrGarchT, NagarchT, simulate_prices
from sweepfarm.report import plot_output

TRUE = GjrGarchT(0.03, 0.04, 0.87, gamma=0.12, degrees=6)


@pytest.fixture(scope="module")
def returns():
    return TRUE.simulate_returns(3000, seed=1, mean=0.03)[0]


def highest_by_scipy(y):
    def loss(p):
        square = (y - p[0]) ** 2
        first = square.mean()
        h = lfilter([1], [1, -p[3]], p[1] + p[2] * np.r_[first, square[:-1]], zi=[p[3] * first])[0]
        return 0.5 * np.sum(np.log(2 * np.pi * h) + square / h)

    bounds = [(None, None), (1e-8, None), (0, 5), (0, 1)]
    starts = [(0.05, 0.05, 0.9), (0.4, 0.3, 0.3), (0.2, 2, 0.05), (0.005, 0.005, 0.99)]
    return -min(minimize(loss, [0, w * y.var(), a, b], bounds=bounds).fun for w, a, b in starts)


def test_a_crash_does_not_hide_the_highest_likelihood(quiet):
    missed_by_one_start = 0
    for y in GarchT(0.02, 0.08, 0.9, degrees=5).simulate_returns(600, seed=2, paths=16):
        y[300] = -25 * y.std()
        y = (y - y.mean()) / y.std()
        found = fit_garch(y).log_likelihood
        assert found > highest_by_scipy(y) - 1e-3
        single = -maximise(y, np.array([0, 0.03, 0.09, 0.88])).value - 300 * np.log(2 * np.pi)
        missed_by_one_start += found > single + 0.5
        assert min(fit(y).log_likelihood for fit in (fit_gjr_garch, fit_nagarch)) > found - 1e-3
    assert missed_by_one_start


@pytest.mark.parametrize("first", [0.0, 0.7])
@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("asymmetry", ["none", "shift", "threshold"])
def test_rough_searches_end_near_the_maximum(returns, asymmetry, student, first):
    data = returns / returns.std()
    likelihood = Likelihood(data, asymmetry, student, first, fixed_mean=True)
    best, moved = likelihood.highest()[0], slice(1, -1 if student else None)
    nu, losses = 1 / best.point[-1] if student else np.inf, np.empty(LANES)
    starts = np.linspace([0.02, 0.97], [0.3, 0.2], LANES)
    points = np.array([likelihood.start(*each)[moved] for each in starts])
    box = likelihood.box[:, moved].copy()
    scout(data, asymmetry == "threshold", nu, first, box, points, losses)
    constant = len(data) * student_constant(nu)[0] if student else 0
    assert losses.min() + constant == pytest.approx(best.value, abs=0.02)
    np.testing.assert_allclose(points[losses.argmin()], best.point[moved], atol=0.02)


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("asymmetry", ["none", "threshold"])
def test_random_starts_find_nothing_higher_in_weak_dynamics(asymmetry, student):
    rng = np.random.default_rng(0)
    for y in GarchT(0.3, 0.04, 0.7, degrees=4).simulate_returns(300, seed=3, paths=20):
        likelihood = Likelihood((y - y.mean()) / y.std(), asymmetry, student)
        starts = zip(rng.random(12) ** 3, 1 - rng.random(12) ** 3, strict=True)
        least = min(likelihood.nearest(likelihood.start(*each)).value for each in starts)
        assert likelihood.highest()[0].value < least + 0.01


@pytest.mark.parametrize("nu", [2.05, 7.3, 61.0, 500.0])
def test_students_constant(nu):
    x = nu / 2
    expected = (
        gammaln(x) - gammaln(x + 0.5) + np.log(x - 1) / 2,
        (polygamma(0, x) - polygamma(0, x + 0.5)) / 2 + 0.5 / (nu - 2),
        (polygamma(1, x) - polygamma(1, x + 0.5)) / 4 - 0.5 / (nu - 2) ** 2,
    )
    np.testing.assert_allclose(student_constant(nu), expected, rtol=1e-8)


@pytest.mark.parametrize("first", [0.0, 0.7])
@pytest.mark.parametrize(
    ("asymmetry", "rest"),
    [("threshold", [0.2]), ("threshold", [0.2, 0.15]), ("shift", [-0.6, 0.15]), ("none", [0.3])],
)
def test_derivatives_match_differences(returns, asymmetry, rest, first):
    point, student = np.array([0.1, 0.05, 0.1, 0.8, *rest]), rest != [0.2]
    objective = Likelihood(returns[:200], asymmetry, student, first).objective
    _, gradient, hessian = objective(point)
    for i, move in enumerate(1e-6 * np.eye(len(point))):
        up, down = objective(point + move), objective(point - move)
        assert (up[0] - down[0]) / 2e-6 == pytest.approx(gradient[i], abs=1e-5)
        np.testing.assert_allclose((up[1] - down[1]) / 2e-6, hessian[i], rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("fitter", "shocks"), [(fit_gjr_garch, "normal"), (fit_gjr_garch, "t"), (fit_garch, "t")]
)
def test_agreement_with_arch(returns, fitter, shocks):
    fit = fitter(returns, shocks=shocks)
    peer = arch_model(returns, o=int(fitter is fit_gjr_garch), dist=shocks)
    peer = peer.fit(disp="off", backcast=returns.var(), tol=1e-12)
    names = [name.removesuffix("[1]").replace("nu", "degrees") for name in peer.params.index]
    assert fit.parameters == pytest.approx(dict(zip(names, peer.params, strict=True)), rel=2e-3)
    errors = dict(zip(names, peer.std_err, strict=True))
    assert fit.standard_errors == pytest.approx(errors, rel=0.02)
    assert fit.log_likelihood == pytest.approx(peer.loglikelihood, abs=0.01)
    ahead = peer.forecast(horizon=10).variance.to_numpy()[-1]
    assert fit.forecast([1, 10]) ** 2 / 252 == pytest.approx([ahead[0], ahead.mean()], rel=1e-3)
    assert not fit.doubts


@pytest.mark.parametrize(
    ("true", "fitter"), [(TRUE, fit_gjr_garch), (NagarchT(0.03, 0.06, 0.87, -0.7, 6), fit_nagarch)]
)
def test_intervals_cover_the_truth(quiet, true, fitter):
    fits = [fitter(path, shocks="t") for path in true.simulate_returns(4000, seed=1, paths=60)]
    for name, value in true.parameters.items():
        lower, upper = np.transpose([fit.interval(name) for fit in fits])
        assert np.mean((lower < value) & (value < upper)) >= 0.85, name


def test_simulated_shocks_are_students():
    shocks = GarchT(1, 0, 0, degrees=4).simulate_returns(20_000, seed=1)[0]
    assert stats.kstest(shocks, stats.t(4, scale=0.5**0.5).cdf).pvalue > 0.01


def test_a_bootstrap_simulates_the_fitted_shocks_and_asymmetry(returns):
    found = bootstrap_estimate(returns, model="gjr-garch", shocks="t", replicates=39, seed=1)
    degrees, gamma = (found.intervals()[name] for name in ("degrees", "gamma"))
    assert 4 < degrees.lower < degrees.estimate < degrees.upper < 10
    assert 0.04 < gamma.lower < gamma.estimate < gamma.upper


def test_intervals_stay_in_range(quiet):
    cut = 0
    for path in Garch(0.01, 0.05, 0.94).simulate_returns(500, seed=1, paths=12):
        for fit in (fit_garch(path), fit_gjr_garch(path, shocks="t"), fit_arch(path, order=2)):
            for name in fit.parameters.keys() - {"mu", "gamma"}:
                lower, upper = fit.interval(name)
                assert np.isnan(lower) or 0 <= lower <= fit.parameters[name] <= upper
                assert not (name == "beta" and upper > 1)
                assert not (name == "degrees" and lower < 2)
                cut += lower == 0
    assert cut


def test_usual_findings_on_a_bound_are_no_doubts():
    paths = GjrGarch(0.03, 0.0, 0.88, 0.18).simulate_returns(3000, seed=0, paths=6)
    fits = [fit_gjr_garch(each, shocks="t") for each in paths]
    assert not any(fit.doubts for fit in fits)
    assert any("Only falls" in fit.message for fit in fits)
    assert all(fit.standard_errors["gamma"] > 0 for fit in fits)


def test_fat_tails_alone_are_no_dynamics(quiet):
    fit = fit_garch(np.random.default_rng(0).standard_t(4, 1500), shocks="t")
    assert fit.doubts[0].code == "not-identified"


@pytest.mark.parametrize("fitter", [fit_garch, fit_gjr_garch, fit_nagarch, fit_arch, fit_ewma])
@pytest.mark.filterwarnings("ignore:The residuals contradict")  # ARCH(1) forgets too soon.
def test_updates_follow_the_fitted_recursion(returns, fitter):
    fit = fitter(returns)
    # Far along, the state has forgotten where it started.
    replayed = fit.updated(returns[:1000]).updated([]).updated(returns[1000:2000])
    assert replayed.forecast(1) == pytest.approx(fit.volatility[2000])
    assert replayed.parameters == fit.parameters


@pytest.mark.parametrize("steps", [1, 5])
def test_value_at_risk_is_exceeded_as_often_as_it_says(returns, steps):
    fit = fit_gjr_garch(returns, shocks="t")
    paths = fit.model.simulate_returns(steps, seed=5, paths=50_000, mean=fit.parameters["mu"])
    losses = -paths.sum(axis=1)
    assert np.mean(losses > fit.value_at_risk(0.99, steps)) == pytest.approx(0.01, abs=0.002)


@pytest.mark.filterwarnings("ignore:The residuals contradict")  # ARCH(1) forgets too soon.
def test_archs_value_at_risk_matches_that_of_the_same_garch(returns):
    fit = fit_arch(returns)
    mu, omega, alpha = fit.parameters.values()
    model = Garch(omega, alpha, 0, variance0=float(fit.forecast(1)) ** 2 / 252)
    losses = -model.simulate_returns(3, seed=5, paths=50_000, mean=mu).sum(axis=1)
    assert fit.value_at_risk(0.95, 3) == pytest.approx(np.quantile(losses, 0.95), rel=0.03)


def test_ewma_estimates_its_decay_and_forecasts_flat():
    fit = fit_ewma(Garch(0, 0.03, 0.97, variance0=1).simulate_returns(2000, seed=1)[0])
    assert fit.forecast([1, 50]) == pytest.approx([fit.forecast(1)] * 2)
    path = Garch(1e-9, 0.03, 0.97, variance0=1).simulate_returns(2000, seed=1)[0]
    lower, upper = fit_ewma(path, decay="estimate").interval("decay", 0.99)
    assert 0.94 < lower < 0.97 < upper < 0.99


def test_bad_input_is_refused(returns):
    with pytest.raises(InputError, match="normal, t"):
        fit_garch(returns, shocks="cauchy")
    with pytest.raises(InputError, match="at least −alpha"):
        GjrGarch(0.01, 0.05, 0.9, -0.1)
    with pytest.raises(InputError, match="expected price is infinite"):
        simulate_prices(GarchT(2e-6, 0.05, 0.9, 5), 100, 21 / 252, spot=100, seed=1)
    prepared = prepare_returns(simulate_history(bars=600, bars_per_day=1))
    with pytest.raises(InputError, match="only those that follow"):
        fit_ewma(prepared[:500]).updated(prepared[499:])


def test_stored_and_plotted_intervals_stay_in_range(cli, tmp_path):
    dynamics = {"omega": 1e-6, "alpha": 0.05, "beta": 0.94}
    prices = simulate_history("garch", parameters=dynamics, bars=1000, bars_per_day=1)
    prices.rename("close").to_csv(tmp_path / "p.csv")
    words = ["--model", "garch", "--window", 400, "--every", 150, "--workers", 0]
    assert cli("estimate", tmp_path / "p.csv", *words, "--store", tmp_path / "s.zarr").status == 0
    results = open_results(tmp_path / "s.zarr")
    assert results["fit"].lower.sel(parameter="omega").min() == 0
    assert np.ravel(plot_output(results, "omega"))[0].dataLim.y0 == 0

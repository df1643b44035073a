from dataclasses import replace

import numpy as np
import pytest

import sweepfarm
from benchmarks.rough_bergomi import LOG_STRIKES, PAPER, Exact, covariance, ten_delta
from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.models import BlackScholes, HullWhite, RoughBergomi, simulate_paths, simulate_prices
from sweepfarm.models._families.rough_bergomi import exponentials

# McCrickerd and Pakkanen (2018), table 2: by rho, the log strikes and the volatilities in per cent.
TABLE = {
    -0.9: ([-0.1787, 0, 0.1041], [29.61, 20.61, 15.76]),
    0.0: ([-0.1475, 0, 0.1656], [24.17, 21.73, 24.66]),
}


def smile(model, log_strikes=LOG_STRIKES, tau=0.25, seed=1, paths=40_000, **options):
    strikes = np.exp(log_strikes)
    return simulate_prices(model, strikes, tau, spot=1, seed=seed, paths=paths, **options)


def assert_agree(first, second):
    scores = (first.price - second.price) / np.hypot(first.price_se, second.price_se)
    assert abs(scores).max() < 3.5, scores


@pytest.mark.parametrize(("rho", "paths"), [(-0.9, 200_000), (0.0, 30_000)])
def test_the_papers_table_by_its_own_scheme_and_steps(rho, paths):
    log_strikes, printed = TABLE[rho]
    options = {"scheme": "hybrid", "steps_per_year": 4 * 312, "paths": paths}
    run = smile(replace(PAPER, rho=rho), log_strikes, **options)
    np.testing.assert_allclose(100 * run.implied_vol, printed, atol=0.15)


def test_the_default_gives_the_table_without_its_steps_bias():
    """Exact simulation of the call gives 15.72 at the paper's 312 steps, and 15.52 at 2,496."""
    np.testing.assert_allclose(100 * smile(PAPER).implied_vol, [29.61, 20.61, 15.5], atol=0.15)
    run = smile(replace(PAPER, rho=0), TABLE[0][0])
    np.testing.assert_allclose(100 * run.implied_vol, TABLE[0][1], atol=0.15)
    assert not run.doubts


def test_errors_are_honest_and_under_the_papers_and_small_runs_have_no_bias():
    runs = [smile(PAPER, seed=seed, paths=1000) for seed in range(300)]
    vols, errors = np.array([(run.implied_vol, run.implied_vol_se) for run in runs]).swapaxes(0, 1)
    spread = vols.std(axis=0)
    assert (100 * spread < [0.55, 0.27, 0.26]).all()
    np.testing.assert_allclose(np.sqrt(np.mean(errors**2, axis=0)), spread, rtol=0.15)
    prices, large = np.array([run.price for run in runs]), smile(PAPER, seed=300, paths=200_000)
    error = np.hypot(prices.std(axis=0) / np.sqrt(len(runs)), large.price_se)
    assert (abs(prices.mean(axis=0) - large.price) < 3.5 * error).all()


@pytest.mark.parametrize("rho", [-0.7, 0.4])
def test_a_day_beside_a_year_agrees_with_exact_simulation(rho):
    model, maturities = RoughBergomi(0.05, 1.5, rho, 0.25), np.array([1 / 365, 1.0])
    log_strikes = np.array([ten_delta(model, tau) for tau in maturities])
    run = smile(model, log_strikes, maturities[:, None], paths=20_000)
    for at, tau in enumerate(maturities):
        vol, error = Exact(model, tau, 256).vols(log_strikes[at], 20_000)[0]
        allowed = 3.5 * np.hypot(error, run.implied_vol_se[at]) + 3e-4
        assert (abs(run.implied_vol[at] - vol) < allowed).all()


@pytest.mark.parametrize("options", [{}, {"conditional": False}, {"upper_barrier": 1.15}])
def test_a_half_is_hull_and_whites_model(options):
    ours = smile(RoughBergomi(0.04, 1.5, -0.7, 0.5), paths=20_000, **options)
    assert_agree(ours, smile(HullWhite(0.2, 1.5, -0.7), seed=2, paths=20_000, **options))


@pytest.mark.parametrize("change", [{"eta": 0}, {"hurst": 1e-9}])
def test_without_memory_it_is_black_scholes(change):
    """As H falls to 0 the variance is white noise, which averages out in any time at all."""
    model = replace(PAPER, **change)
    run = smile(model, paths=20_000)
    assert (abs(run.implied_vol - 0.235) < 3.5 * run.implied_vol_se + 1e-5).all()
    barrier = {"lower_barrier": 0.95, "paths": 10_000}
    assert_agree(smile(model, **barrier), smile(BlackScholes(0.235), seed=2, **barrier))


def test_controls_change_the_error_and_not_the_price():
    plain = smile(PAPER, seed=2, conditional=False, antithetic=False)
    controlled = smile(PAPER, antithetic=False)
    assert_agree(controlled, plain)
    assert (controlled.price_se < plain.price_se / 2).all()


def test_expired_options_and_parity():
    run = smile(PAPER, [-1e-9, 1e-9, -0.1], np.array([[0.0], [0.1]]), paths=1000)
    np.testing.assert_allclose(run.price[0], [1e-9, 0, -np.expm1(-0.1)], atol=1e-15)
    # The forward is a control, so the put below it and the call above it meet.
    assert run.price[1, 0] == pytest.approx(run.price[1, 1], abs=1e-8)
    assert smile(PAPER, tau=0.0, paths=1000).steps == 0
    assert np.isfinite(smile(PAPER, paths=4).price).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [("variance", 0.04), ("eta", 1.9), ("rho", -0.9), ("hurst", 0.02), ("hurst", 0.49)],
)
def test_prices_on_common_draws_are_smooth(name, value):
    def slope(step):
        up, down = (replace(PAPER, **{name: value + each}) for each in (step, -step))
        return (smile(up, paths=2000).price - smile(down, paths=2000).price) / (2 * step)

    np.testing.assert_allclose(slope(1e-7), slope(1e-4), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize(("name", "edge"), [("rho", 0.0), ("hurst", 0.5), ("rho", 1.0)])
def test_nothing_jumps_at_an_edge(name, edge):
    models = (replace(PAPER, **{name: edge - each}) for each in (0, 1e-7))
    np.testing.assert_allclose(*(smile(each, paths=2000).price for each in models), atol=1e-6)


@pytest.mark.parametrize("hurst", [1e-4, 0.07, 0.3, 0.4999, 0.5])
def test_the_exponentials_add_up_to_the_kernel(hurst):
    lags = np.geomspace(2e-5, 3, 200)
    rates, weights = exponentials(hurst, 1e-5, 3.0)
    kernel = np.sqrt(2 * hurst) * lags ** (hurst - 0.5)
    np.testing.assert_allclose(np.exp(-np.outer(lags, rates)) @ weights, kernel, rtol=0.008)


def test_paths_have_the_models_law():
    times = np.r_[np.arange(1, 21) / 40, 0.5001]
    paths = simulate_paths(PAPER, np.r_[0, times], seed=1, paths=40_000, spot=50, drift=0.1)
    assert (paths.variance[:, 0] == PAPER.variance).all()
    noise = np.log(paths.variance[:, 1:] / PAPER.variance) / PAPER.eta
    exact = covariance(PAPER.hurst, times)
    np.testing.assert_allclose(noise.mean(axis=0), -PAPER.eta * exact.diagonal() / 2, atol=0.02)
    np.testing.assert_allclose(noise.var(axis=0), exact.diagonal(), rtol=0.03)
    np.testing.assert_allclose(np.cov(noise[:, :-1].T), exact[:-1, :-1], atol=0.025)
    assert paths.price[:, -1].mean() == pytest.approx(50 * np.exp(0.05), rel=0.003)
    few = simulate_paths(PAPER, np.r_[0, times], seed=1, paths=3, spot=50, drift=0.1)
    np.testing.assert_allclose(few.price, paths.price[:3], rtol=1e-12)


def test_too_few_steps_for_a_short_maturity_are_doubted():
    with pytest.warns(SweepfarmWarning, match="0.00794 years needs 16 steps, and has 2") as told:
        run = smile(PAPER, tau=np.array([[2 / 252], [0.5]]), paths=200, steps_per_year=252)
    assert [each.code for each in run.doubts] == ["step-bias"]
    assert "steps_per_year of 2016" in str(told[0].message)
    assert not smile(PAPER, tau=2 / 252, paths=200, steps_per_year=2016).doubts
    assert not smile(replace(PAPER, eta=0), paths=200, steps_per_year=1).doubts


@pytest.mark.parametrize(
    "change", [{"hurst": 0}, {"hurst": 0.6}, {"variance": 0}, {"eta": -1}, {"fixed_paths": 10}]
)
def test_invalid_values_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(PAPER, **change)


def test_fixed_draws_agree_with_a_fresh_simulation_and_say_where_they_are_noisy():
    strikes, tau = np.exp(np.linspace(-0.18, 0.1, 41)), np.array([[0.25], [0.6]])
    vols = PAPER.implied_vol(strikes, tau, spot=1)
    np.testing.assert_allclose(vols, smile(PAPER, np.log(strikes), tau).implied_vol, atol=0.003)
    # A few strikes are each simulated, and many are interpolated.
    np.testing.assert_allclose(
        PAPER.implied_vol(strikes[::7], tau, spot=1), vols[:, ::7], atol=1e-4
    )
    assert PAPER.price([0.9, 1e3], [0.0, 0.01], spot=1) == pytest.approx([0.1, 0])
    with pytest.warns(SweepfarmWarning, match="Raise fixed_paths"):
        PAPER.implied_vol(0.4, 0.1, spot=1)
    assert not PAPER.has_formula()


def test_greeks_on_fixed_draws():
    terms = {"strike": [90, 100, 110], "tau": 0.5, "spot": 100}
    ours, exact = replace(PAPER, eta=0).greeks(**terms), BlackScholes(0.235).greeks(**terms)
    for name, value in vars(exact).items():
        np.testing.assert_allclose(getattr(ours, name), value, rtol=0.04, err_msg=name)


def test_a_sobol_study_on_common_draws_gives_no_share_to_noise():
    """At rho = 0 and a tiny eta only the variance matters, whatever the few paths."""
    bounds = {"variance": [0.03, 0.05], "eta": [0.01, 0.1], "hurst": [0.05, 0.45]}
    fixed = {"model": "rough-bergomi", "rho": 0, "tau": 0.1, "strike": 100, "paths": 200}
    runs = {"study": "simulated-surface", "fixed": fixed, "common": ["point"]}
    runs["over"] = {"point": {"saltelli": 32, "bounds": bounds}}
    sobol = {"study": "sobol-indices", "fixed": {"output": "implied_vol"}}
    sobol["inputs"] = {"runs": {"from": "runs", "across": ["point"]}}
    job = {"seed": 1, "stages": {"runs": runs, "sobol": sobol}}
    total = sweepfarm.run(job, workers=0, progress=False)["sobol"].total
    assert total.sel(factor="variance") == pytest.approx(1, abs=0.15)
    assert (total.sel(factor=["eta", "hurst"]) < 1e-4).all()


def test_fixed_draws_with_too_few_steps_say_so():
    wild = RoughBergomi(0.04, 4, -0.9, 0.3)
    for ask in (wild.price, wild.implied_vol):
        with pytest.warns(SweepfarmWarning, match="too few steps .* fixed_paths=18000"):
            ask(100, 1, spot=100)
    finer = RoughBergomi(0.04, 4, -0.9, 0.3, fixed_paths=18000).price(100, 1, spot=100)
    run = simulate_prices(wild, 100, 1, spot=100, seed=0, paths=10_000)
    assert finer == pytest.approx(run.price, rel=0.03)

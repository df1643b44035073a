import dataclasses
from dataclasses import dataclass

import numpy as np
import pytest
import QuantLib as ql
from scipy.special import ndtr

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.calibration import calibrate
from sweepfarm.models import (
    CEV,
    Bates,
    BlackScholes,
    ExpOU,
    Garch,
    Heston,
    HullWhite,
    Model,
    Options,
    RiskPremium,
    SteinStein,
    parameter,
    simulate_paths,
    simulate_prices,
)
from sweepfarm.models._families.hull_white import series_price

MARKET = {"spot": 100.0, "rate": 0.04, "dividend": 0.015}
STRIKE, TAU = np.array([85.0, 100.0, 115.0]), np.array([[0.25], [1.0]])
HESTON = Heston(v0=0.05, kappa=1.5, theta=0.04, xi=0.6, rho=-0.7)
LIN = {"strike": 1200, "tau": 1.8493, "spot": 1186.73, "rate": 0.0365, "dividend": 0.0129}
LIN_SIGMA = 0.194938616


def assert_within_error(simulated, exact):
    scores = (simulated.price - exact) / simulated.price_se
    assert abs(scores).max() < 3.5, scores


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (BlackScholes(sigma=0.25), {"conditional": False}),
        (HESTON, {}),
        (HESTON, {"scheme": "euler"}),
        (HESTON, {"conditional": False, "antithetic": False}),
        (Heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.1, rho=0.4), {}),
        (dataclasses.replace(HESTON, xi=2e-5), {}),
        (HullWhite(sigma=0.2, xi=0.3), {"antithetic": False}),
        (Bates(**HESTON.parameters, jump_rate=1.2, jump_mean=-0.1, jump_vol=0.15), {}),
        (
            Bates(**HESTON.parameters, jump_rate=900, jump_mean=-0.002, jump_vol=0.005),
            {"steps_per_year": 20},
        ),
        (SteinStein(vol0=0.25, kappa=4, theta=0.2, xi=0.4, rho=-0.6), {}),
        (SteinStein(vol0=0.1, kappa=0, theta=0.2, xi=0.3, rho=0.8), {}),
        (CEV(sigma=0.3 * 100**3, beta=-2), {}),
        (CEV(sigma=60, beta=0), {"conditional": False}),
        (CEV(sigma=3, beta=0.5), {"steps_per_year": 12}),
        (CEV(sigma=0.3, beta=1 - 1e-9), {}),
        (CEV(sigma=0.5e-4, beta=3), {}),
    ],
    ids=lambda value: getattr(value, "name", str(value)),
)
def test_simulation_agrees_with_the_formula(model, options):
    terms = {"kind": np.array(["call", "put"])[:, None, None], **MARKET}
    simulated = simulate_prices(model, STRIKE, TAU, seed=1, paths=60_000, **terms, **options)
    assert_within_error(simulated, model.price(STRIKE, TAU, **terms))


def test_cev_paths_are_absorbed_as_often_as_a_brownian_motion_hits_zero():
    paths = simulate_paths(CEV(sigma=1, beta=0), [0.3, 1, 4], seed=1, paths=100_000)
    absorbed = paths.price == 0
    np.testing.assert_allclose(absorbed.mean(axis=0), 2 * ndtr(-(paths.times**-0.5)), atol=0.005)
    assert absorbed[absorbed[:, 0]].all()
    assert not paths.variance[absorbed].any()


def test_deterministic_variance_has_no_sampling_error():
    for model, tolerance in [
        (BlackScholes(sigma=0.2), 1e-12),
        (dataclasses.replace(HESTON, xi=0), 1e-5),
    ]:
        simulated = simulate_prices(model, STRIKE, TAU, seed=0, paths=10, **MARKET)
        np.testing.assert_allclose(
            simulated.price, model.price(STRIKE, TAU, **MARKET), rtol=tolerance
        )
        assert not simulated.price_se.any()


def test_a_volatility_premium_gives_hestons_risk_neutral_prices():
    premium = RiskPremium(volatility=-1)
    simulated = simulate_prices(HESTON, STRIKE, 1, seed=2, paths=20_000, premium=premium, **MARKET)
    assert_within_error(simulated, HESTON.risk_neutral(-1).price(STRIKE, 1, **MARKET))


def test_a_volatility_premium_lowers_stein_and_steins_long_run_level():
    model, premium = (
        SteinStein(vol0=0.2, kappa=4, theta=0.3, xi=0.4, rho=-0.5),
        RiskPremium(volatility=1),
    )
    simulated = simulate_prices(model, STRIKE, 1, seed=2, paths=20_000, premium=premium, **MARKET)
    assert_within_error(simulated, dataclasses.replace(model, theta=0.2).price(STRIKE, 1, **MARKET))


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("conditional", [False, True])
def test_the_standard_error_is_the_spread_over_seeds(antithetic, conditional):
    options = {
        "paths": 1500,
        "steps_per_year": 8,
        "antithetic": antithetic,
        "conditional": conditional,
    }
    runs = [
        simulate_prices(HESTON, STRIKE, 1, seed=seed, **options, **MARKET) for seed in range(300)
    ]
    for name in ("price", "implied_vol"):
        values, errors = ([getattr(run, each) for run in runs] for each in (name, f"{name}_se"))
        np.testing.assert_allclose(np.mean(errors, axis=0), np.std(values, axis=0), rtol=0.13)


def test_plain_prices_are_the_mean_payoff_of_the_same_paths():
    shared = {"seed": 3, "paths": 2500, "spot": 100}
    final = simulate_paths(HESTON, 1, substeps=16, **shared).price
    plain = simulate_prices(
        HESTON, STRIKE, 1, steps_per_year=16, antithetic=False, conditional=False, **shared
    )
    payoff = np.maximum(final - STRIKE, 0)
    np.testing.assert_allclose(plain.price, payoff.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(plain.price_se, payoff.std(axis=0, ddof=1) / 50, rtol=1e-11)
    reduced = simulate_prices(HESTON, STRIKE, 1, steps_per_year=16, **shared)
    assert (reduced.price_se < plain.price_se / 2).all()


def test_options_may_come_in_any_order_and_may_have_expired():
    strike, tau = np.array([110, 90, 100, 90]), np.array([1, 0, 0.5, 0.5])
    forward, backward = (
        simulate_prices(HESTON, strike[::step], tau[::step], spot=100, seed=4, paths=600)
        for step in (1, -1)
    )
    np.testing.assert_array_equal(forward.price, backward.price[::-1])
    assert (forward.price[1], forward.price_se[1]) == (10, 0)
    assert simulate_prices(HESTON, 90, 0, spot=100, seed=4, paths=4).price == 10


def test_exp_ou_prices_have_converged_at_the_default_step():
    model = ExpOU(sigma_bar=0.2, alpha=40, nu=0.4, rho=-0.6)
    usual = simulate_prices(model, [90, 100, 110], 0.25, seed=5, paths=40_000, **MARKET)
    fine = simulate_prices(
        model, [90, 100, 110], 0.25, seed=6, paths=40_000, steps_per_year=3200, **MARKET
    )
    assert (abs(usual.price - fine.price) < 3 * np.hypot(usual.price_se, fine.price_se)).all()


def test_garch_without_news_is_black_scholes_at_the_average_variance():
    model = Garch(omega=2e-5, alpha=0, beta=0.9, variance0=5e-5)
    vol = np.sqrt(252 * model.average_variance(21))
    simulated = simulate_prices(model, [96, 100, 104], 21 / 252, seed=7, paths=50_000, **MARKET)
    assert_within_error(
        simulated, BlackScholes(sigma=vol).price([96, 100, 104], 21 / 252, **MARKET)
    )


def quantlib_option(option, kind, strike, engine):
    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, each, ql.Actual365Fixed()))
        for each in (0.04, 0.015)
    )
    side = ql.Option.Call if kind == "call" else ql.Option.Put
    contract = option(ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(today + 146))
    contract.setPricingEngine(engine(today, ql.QuoteHandle(ql.SimpleQuote(100)), rate, dividend))
    return contract.NPV()


@pytest.mark.parametrize(("lower", "upper"), [(92, None), (None, 112), (85, 120)])
@pytest.mark.parametrize("kind", ["call", "put"])
def test_knock_outs_match_quantlib_under_black_scholes(lower, upper, kind):
    def option(*terms):
        if lower and upper:
            return ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, lower, upper, 0, *terms)
        return ql.BarrierOption(
            ql.Barrier.DownOut if lower else ql.Barrier.UpOut, lower or upper, 0, *terms
        )

    def engine(today, spot, rate, dividend):
        vol = ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, ql.Actual365Fixed())
        process = ql.BlackScholesMertonProcess(
            spot, dividend, rate, ql.BlackVolTermStructureHandle(vol)
        )
        return (ql.AnalyticDoubleBarrierEngine if lower and upper else ql.AnalyticBarrierEngine)(
            process
        )

    barriers = {"lower_barrier": lower, "upper_barrier": upper, "steps_per_year": 20}
    simulated = simulate_prices(
        BlackScholes(sigma=0.25), 100, 0.4, kind=kind, seed=8, **barriers, **MARKET
    )
    assert_within_error(simulated, quantlib_option(option, kind, 100, engine))


def test_a_heston_knock_out_matches_quantlibs_finite_differences():
    def engine(today, spot, rate, dividend):
        process = ql.HestonProcess(rate, dividend, spot, *HESTON.parameters.values())
        return ql.FdHestonBarrierEngine(ql.HestonModel(process), 60, 200, 40)

    exact = quantlib_option(
        lambda *terms: ql.BarrierOption(ql.Barrier.DownOut, 92, 0, *terms), "call", 100, engine
    )
    simulated = simulate_prices(HESTON, 100, [0.1, 0.4], seed=9, lower_barrier=92, **MARKET)
    assert abs(simulated.price[1] - exact) < 3 * simulated.price_se[1]
    assert simulate_prices(HESTON, 90, 0.1, seed=9, paths=8, lower_barrier=100, **MARKET).price == 0


SKEWED = Heston(0.015, 4.5, 0.036, 1.3, -0.68)


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        ({"upper_barrier": 105}, 0.987),
        ({"upper_barrier": 100.5, "kind": "put"}, 0.4121),
        ({"lower_barrier": 99.7}, 0.3408),
    ],
)
def test_barriers_under_a_steep_skew_are_within_their_error_at_default_steps(terms, exact):
    """QuantLib's FdHestonBarrierEngine, on grids of n × (50, 150, 50).

    The first gives 0.9966, 0.9925 and 0.9901 at n = 1, 2 and 4; the others settle at once.
    """
    simulated = simulate_prices(SKEWED, 100, 91 / 365, spot=100, rate=0.02, seed=1, **terms)
    assert_within_error(simulated, exact)


def test_a_barrier_under_a_local_volatility_matches_the_reflection_principle():
    """With β = 0 the price is a Brownian motion."""

    def call(spot):
        d = (spot - 100) / 60
        return 60 * (d * ndtr(d) + np.exp(-d * d / 2) / np.sqrt(2 * np.pi))

    terms = {"spot": 100, "seed": 1, "lower_barrier": 90, "steps_per_year": 16, "paths": 200_000}
    assert_within_error(simulate_prices(CEV(60, 0), 100, 1, **terms), call(100) - call(80))


def test_knock_outs_do_not_depend_on_how_the_steps_are_tiled(monkeypatch):
    terms = {"spot": 100, "seed": 2, "paths": 200, "lower_barrier": 90, "upper_barrier": 108}
    prices = []
    for steps in (1, 3, 7, 1000):
        monkeypatch.setattr("sweepfarm.models._simulation.walk._TILE", 200 * steps)
        prices.append(simulate_prices(SKEWED, 100, [0, 0.01, 0.03], **terms).price)
    np.testing.assert_allclose(prices, [prices[-1]] * 4, rtol=1e-12)


@pytest.mark.parametrize(
    ("xi", "series", "simulated"), [(0.3, 138.90, 138.87), (0.5, 137.97, 137.44), (1, 177.7, 131.2)]
)
def test_hull_white_on_lins_longest_option(xi, series, simulated):
    model = HullWhite(sigma=LIN_SIGMA, xi=xi)
    assert series_price(Options.of(**LIN), LIN_SIGMA, xi) == pytest.approx(series, rel=2e-4)
    run = simulate_prices(model, **LIN, seed=10, paths=40_000, steps_per_year=50)
    assert abs(run.price - simulated) < 3 * run.price_se + 0.05
    if xi < 1:
        assert model.price(**LIN) == pytest.approx(series, abs=0.005)
    else:
        with pytest.raises(InputError, match="use simulate_prices"):
            model.price(**LIN)


def test_hull_white_series_is_stable_as_xi_vanishes():
    base = BlackScholes(sigma=LIN_SIGMA).price(**LIN)
    slopes = [(HullWhite(LIN_SIGMA, xi).price(**LIN) - base) / xi**2 for xi in (0.01, 0.002, 1e-4)]
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-3)
    assert HullWhite(LIN_SIGMA, 0).price(**LIN) == base
    with pytest.raises(InputError, match="rho = phi = 0"):
        HullWhite(LIN_SIGMA, 0.1, rho=-0.5).price(**LIN)


@pytest.mark.parametrize(("sigma", "xi"), [(0.1, 0.707), (1.41, 0.707), (3, 0.333)])
def test_hull_white_series_has_the_documented_error_at_its_limit(sigma, xi):
    model, strike = HullWhite(sigma, xi), 100 * np.exp(sigma * np.arange(-3, 4))
    simulated = simulate_prices(
        model, strike, 1, spot=100, seed=11, paths=40_000, steps_per_year=32
    )
    error = abs(model.implied_vol(strike, 1, spot=100) / simulated.implied_vol - 1)
    assert error[1:-1].max() < 0.01
    assert error.max() < 0.03


def test_hull_white_calibrates_to_its_own_prices():
    strike, tau = (each.ravel() for each in np.broadcast_arrays(STRIKE, TAU))
    price = HullWhite(sigma=0.25, xi=0.6).price(strike, tau, **MARKET)
    quotes = {"strike": strike, "tau": tau, "price": price, "kind": np.full(6, "call")}
    fit = calibrate(
        "hull-white", quotes | {name: np.full(6, value) for name, value in MARKET.items()}
    )
    assert (fit.model.sigma, fit.model.xi) == pytest.approx((0.25, 0.6), rel=1e-5)


def test_hull_white_correlation_matches_a_fine_euler_scheme_defined_by_the_user():
    @dataclass(frozen=True)
    class Lognormal(Model):
        rho: float = parameter()

        def start_paths(self, normals):
            return [0.04]

        def step_paths(self, state, dt, normals):
            variance = state[0] * dt
            state[0] *= np.exp((0.3 - 0.72) * dt + 1.2 * np.sqrt(dt) * normals[0])
            shift = self.rho * np.sqrt(variance) * normals[0] - self.rho**2 * variance / 2
            return shift, (1 - self.rho**2) * variance

    fine = simulate_prices(
        Lognormal(-0.7), STRIKE, 0.5, seed=12, paths=30_000, steps_per_year=1000, **MARKET
    )
    model = HullWhite(sigma=0.2, xi=1.2, rho=-0.7, phi=0.3)
    coarse = simulate_prices(model, STRIKE, 0.5, seed=13, steps_per_year=24, **MARKET)
    assert (abs(fine.price - coarse.price) < 3 * np.hypot(fine.price_se, coarse.price_se)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower_barrier": 110, "upper_barrier": 90}, "must be below"),
        ({"lower_barrier": 90, "spot": [99, 100]}, "one spot"),
        ({"steps_per_year": 0}, "steps_per_year"),
        ({"steps_per_year": 1e12}, "steps"),
        ({"paths": 10.5}, "whole number"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        simulate_prices(HESTON, 100, 1, **{"spot": 100, "seed": 0, **options})


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Heston(0.04, 0.1, 0.02, 2, 0.9), {}),
        (Heston(0.04, 0.1, 0.02, 2, 0.9), {"conditional": False}),
        (Heston(0.04, 0.5, 0.04, 1, 0.9), {"scheme": "euler"}),
        (Bates(0.04, 0.1, 0.02, 2, 0.9, 0.5, -0.1, 0.1), {}),
    ],
)
def test_calls_that_no_path_reaches_follow_from_puts(model, options):
    run = simulate_prices(model, [100, 180], 10, spot=100, seed=1, paths=4000, **options)
    assert run.doubts == ()
    assert (abs(run.price - model.price([100, 180], 10, spot=100)) < 3.5 * run.price_se).all()
    assert (run.price_se < 0.2 * run.price).all()


def test_a_right_tail_that_no_path_reaches_is_announced():
    model, terms = SteinStein(0.2, 0.1, 0.1, 0.5, 0.9), {"spot": 100, "seed": 1, "paths": 2000}
    with pytest.warns(SweepfarmWarning, match="too heavy to sample") as said:
        run = simulate_prices(model, 180, 10, **terms)
    assert [each.code for each in run.doubts] == ["heavy-tail"]
    lack = model.price(180, 10, spot=100) - run.price
    stated = str(said[0].message).partition("%")[0].split()[-1]
    assert float(stated) == pytest.approx(lack, rel=0.1)
    put = simulate_prices(model, 180, 10, kind="put", conditional=False, **terms)
    assert abs(put.price - model.price(180, 10, spot=100, kind="put")) < 3 * put.price_se


def test_a_call_with_only_a_lower_barrier_has_its_right_tail_checked():
    terms = {"spot": 100, "seed": 1, "paths": 2000, "lower_barrier": 1e-3}
    wild = Heston(0.04, 0.1, 0.02, 2, 0.9)
    with pytest.warns(SweepfarmWarning) as said:
        run = simulate_prices(wild, 180, 10, **terms)
    assert "heavy-tail" in [each.code for each in run.doubts]
    assert any("too heavy to sample" in str(each.message) for each in said)
    assert run.price < 0.8 * wild.price(180, 10, spot=100)  # So remote a barrier costs nothing.
    assert simulate_prices(wild, 100, 0.05, **terms).doubts == ()

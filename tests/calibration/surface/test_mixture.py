"""The mixture of lognormals, against laws that are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given, settings, strategies as st

from benchmarks.surfaces import humps, inside_when_left_out, simulate
from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.calibration import Surface, fit_surface
from sweepfarm.calibration._surface.mixture.solver import Losses, minimise
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import BlackScholes, Heston
from tests.calibration.surface.test_surface import HESTON, assert_free_of_arbitrage, calls, chain

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated")  # They go far from the quotes.

EXPIRIES = np.c_[[14, 28, 63, 91, 182, 364]] / 365
BETWEEN = np.c_[[0.06, 0.12, 0.21, 0.37, 0.75]]


def heston_quotes(tau, deviations, model=HESTON):
    strike = 100 * np.exp(0.21 * np.sqrt(tau) * deviations)
    return chain(strike, tau, model.implied_vol(strike, tau, spot=100))


def with_spread(quotes, half):
    return quotes.assign(bid=quotes.price - half, ask=quotes.price + half)


def codes(surface):
    return [each.code for each in surface.doubts]


@pytest.fixture(scope="module")
def heston():
    return fit_surface(heston_quotes(EXPIRIES, np.linspace(-4, 2.5, 27)))


def test_hestons_density_and_local_volatility_between_expiries(heston):
    strike = 100 * np.exp(0.2 * np.sqrt(BETWEEN) * np.linspace(-3, 2, 11))

    def price(k=1.0, t=1.0):
        return HESTON.price(strike * k, BETWEEN * t, spot=100)

    density = (price(k=1.001) - 2 * price() + price(k=0.999)) / (0.001 * strike) ** 2
    growth = (price(t=1.001) - price(t=0.999)) / (0.002 * BETWEEN)
    assert heston.rmse < 2e-5
    assert heston.doubts == ()
    assert heston.density(strike, BETWEEN) == pytest.approx(density, rel=0.04)
    local = np.sqrt(2 * growth / density) / strike
    assert heston.local_vol(strike, BETWEEN) == pytest.approx(local, rel=0.02)


def heston_cumulants(tau):
    """Taylor coefficients of log E[(S/F)^p], from its values on a circle."""
    v0, kappa, theta, xi, rho = HESTON.parameters.values()
    p = 0.4 * np.exp(2j * np.pi * np.arange(32) / 32)
    b = kappa - rho * xi * p
    d = np.sqrt(b * b - xi**2 * p * (p - 1))
    g, decay = (b - d) / (b + d), np.exp(-d * tau)
    level = kappa * theta * ((b - d) * tau - 2 * np.log((1 - g * decay) / (1 - g)))
    log_moment = (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
    orders = np.arange(1, 5)
    return np.fft.fft(log_moment).real[orders] / 32 / 0.4**orders * scipy.special.factorial(orders)


@pytest.mark.parametrize("tau", [28 / 365, 0.12, 91 / 365, 364 / 365])
def test_hestons_variance_swap_and_moments(heston, tau):
    _, second, third, fourth = heston_cumulants(tau)
    mean_variance = 0.05 - 0.01 * -np.expm1(-2 * tau) / (2 * tau)
    assert heston.variance_swap(tau) == pytest.approx(mean_variance, rel=0.007)
    assert heston.skewness(tau) == pytest.approx(third / second**1.5, rel=0.025)
    assert heston.kurtosis(tau) == pytest.approx(3 + fourth / second**2, rel=0.04)


def test_the_smile_keeps_its_shape_after_the_last_expiry():
    model = Heston(v0=0.04, kappa=2, theta=0.04, xi=0.7, rho=-0.7)
    surface = fit_surface(heston_quotes(EXPIRIES[3:5], np.linspace(-3, 2, 21), model))
    tau = np.c_[[1.3, 2]] * surface.expiries[-1]
    strike = 100 * np.exp(0.2 * np.sqrt(tau) * np.array([-2, 0, 1]))
    true = model.implied_vol(strike, tau, spot=100)
    assert surface.implied_vol(strike, tau) == pytest.approx(true, abs=0.006)
    assert surface.variance_swap(tau) == pytest.approx(0.04, rel=0.035)


def test_volatility_stays_up_beyond_the_last_atom(heston):
    tau = np.c_[[1, 14, 20, 91, 364, 500]] / 365
    puts = heston.implied_vol(np.geomspace(90, 0.01, 200), tau)
    assert (puts > 0.85 * np.maximum.accumulate(puts, axis=1)).all()
    assert (heston.implied_vol(np.geomspace(110, 1e4, 50), tau) > 0.13).all()
    strike = np.geomspace(1, 1e3, 300)
    black = chain(strike, tau, heston.implied_vol(strike, tau)).price.to_numpy()
    assert heston.price(strike, tau).ravel() == pytest.approx(black, abs=1e-4)


def test_its_formulas_are_the_derivatives_of_its_prices(heston):
    tau = np.r_[0.01, EXPIRIES[:, 0], BETWEEN[:, 0], 1.5, 6][:, None]
    strike, step = 100 * np.exp(0.2 * np.sqrt(tau) * np.linspace(-7, 4, 12)), 1e-2
    low, middle, high = (heston.price(strike + s, tau, "put") for s in (-step, 0, step))
    assert heston.probability(strike, tau) == pytest.approx((high - low) / (2 * step), abs=1e-5)
    bend = (high - 2 * middle + low) / step**2
    assert heston.density(strike, tau) == pytest.approx(bend, rel=1e-3, abs=1e-9)
    k, times = (each.ravel() for each in np.broadcast_arrays(strike / 100, tau))
    by_differences = Surface._local_variance(heston, k, times)
    assert heston.local_vol(strike, tau).ravel() ** 2 == pytest.approx(by_differences, rel=1e-3)


def test_prices_are_continuous_through_each_expiry(heston):
    strike = np.linspace(60, 130, 15)
    before, after = (heston.price(strike, EXPIRIES * each) for each in (1 - 1e-9, 1 + 1e-9))
    assert after == pytest.approx(before, abs=1e-7)
    assert heston.price([90, 110], 1e-12) == pytest.approx([10, 0])
    assert_free_of_arbitrage(heston)


def test_local_volatility_reprices_the_surface_in_simulation():
    surface = fit_surface(prepare_quotes(simulate_quotes(1, expiries=(28, 91, 182))))
    assert (surface.inside_spread, surface.doubts) == (1, ())
    table, simulated, error, price = simulate(surface, 40_000, np.random.default_rng(1), 4)
    assert 0 < table.min() <= table.max() < np.inf
    assert np.abs((simulated - price) / error).max() < 3.5


@pytest.mark.parametrize(("vol", "tau"), [(0.2, 0.25), (0.04, 1 / 365), (1.5, 2.0)])
@pytest.mark.parametrize("count", [1, 5])
def test_a_thin_flat_day_is_black_scholes(vol, tau, count):
    strike = 100 * np.exp(vol * tau**0.5 * np.linspace(-1, 1, count))
    surface, times = fit_surface(chain(strike, tau, vol)), tau * np.c_[[0.1, 1, 3]]
    at = 100 * np.exp(vol * np.sqrt(times) * np.linspace(-3, 3, 7))
    assert surface.implied_vol(at, times) == pytest.approx(vol, rel=0.003)
    assert surface.local_vol(at, times) == pytest.approx(vol, rel=0.005)
    assert codes(surface) == ["not-identified"] * (count == 1)


def test_a_sparse_table_of_volatilities_is_held_and_filled_in():
    tau = np.c_[[7, 30, 91, 365]] / 365
    surface = fit_surface(heston_quotes(tau, np.array([-1.5, -0.7, 0, 0.6, 1.1])))
    assert surface.rmse < 2.5e-4
    assert surface.distance(HESTON) < 0.015
    assert humps(surface).max() < 1.001


def test_a_brokers_matrix_is_read_and_held():
    vols = {"90%": [27.0, 24.0, 22.5], "100%": [19.0, 20.0, 20.4], "110%": [17.9, 18.1, 19.0]}
    matrix = pd.DataFrame(vols, index=["1M", "3M", "1Y"])
    quotes = prepare_quotes(matrix, date="2024-03-12", spot=5000, rate=0.03, dividend=0.01)
    surface = fit_surface(quotes)
    found = 100 * surface.implied_vol([4500, 5000, 5500], surface.expiries[:, None])
    assert found == pytest.approx(matrix.to_numpy(), abs=0.01)
    assert surface.doubts == ()


@pytest.mark.parametrize("locked", [False, True])
def test_noisy_closes_are_smoothed(locked):
    tau = EXPIRIES[1:]
    strike = 100 * np.exp(0.21 * np.sqrt(tau) * np.linspace(-2.5, 1.5, 40))
    truth = HESTON.implied_vol(strike, tau, spot=100)
    noise = np.random.default_rng(0).normal(0, 0.003, truth.shape)
    quotes = chain(strike, tau, truth + noise)
    surface = fit_surface(with_spread(quotes, 0) if locked else quotes)
    assert np.std(surface.implied_vol(strike, tau) - truth) < 0.0014
    assert humps(surface).max() < 1.01
    assert np.isnan(surface.inside_spread)
    assert surface.doubts == ()


def test_an_event_keeps_its_two_humps():
    """From the second expiry on, the price has jumped by 12% either way."""
    tau, strike = np.c_[[4, 11, 39, 100]] / 365, np.arange(70, 131, 1.0)
    jump = np.where(tau > 0.02, 12, 0)
    price = sum(BlackScholes(0.35).price(strike, tau, spot=100 + s * jump) for s in (-1, 1)) / 2
    quotes = chain(strike, tau, 0.3).assign(price=price.ravel())
    surface = fit_surface(with_spread(quotes, 0.01))
    assert (surface.inside_spread, surface.doubts) == (1, ())
    width = 0.35 * np.sqrt(tau[1, 0])
    laws = [scipy.stats.lognorm(width, scale=s * np.exp(-(width**2) / 2)) for s in (88, 112)]
    density = sum(each.pdf(strike) for each in laws) / 2
    assert surface.density(strike, tau[1]) == pytest.approx(density, abs=0.002)
    assert_free_of_arbitrage(surface)


@pytest.mark.parametrize("half", [0.02, None])
@pytest.mark.parametrize("error", [-0.8, 1.5])
def test_a_wrong_quote_is_named_and_moves_nothing(half, error):
    quotes = heston_quotes(EXPIRIES[1:4], np.linspace(-2, 1.5, 15))
    truth, wrong = quotes.price.to_numpy().copy(), 23
    quotes.loc[wrong, "price"] += error
    surface = fit_surface(with_spread(quotes, half) if half else quotes)
    assert surface.quotes.model_price.to_numpy() == pytest.approx(truth, abs=0.012)
    assert surface.quotes.arbitrage[wrong]
    assert codes(surface) == ["arbitrage"]
    assert f"others: the 63-day call at {quotes.strike[wrong]:.6g}" in surface.doubts[0].message
    if half:
        assert surface.quotes.arbitrage.sum() == surface.quotes.outside.sum() == 1


def test_a_wrong_early_expiry_does_not_spoil_the_later_ones():
    later = heston_quotes(EXPIRIES[1:4], np.linspace(-2, 1.5, 15))
    early = chain(np.linspace(90, 110, 9), 25 / 365, 0.4)
    both = {name: np.r_[early[name], later[name]] for name in later}
    surface = fit_surface(both | {"bid": both["price"] - 0.02, "ask": both["price"] + 0.02})
    assert surface.quotes.outside.tolist() == [True] * 9 + [False] * 45
    assert surface.quotes.arbitrage[:9].all()
    assert "arbitrage" in codes(surface)


def test_quotes_that_need_a_sharper_density_raise_a_doubt():
    """A takeover: most of the mass is at one price."""
    strike = np.arange(80.0, 120)
    price = 0.8 * np.maximum(105 - strike, 0) + 0.2 * BlackScholes(0.5).price(strike, 0.5, spot=80)
    surface = fit_surface(with_spread(chain(strike, 0.5, 0.2).assign(price=price), 0.005))
    assert not surface.quotes.arbitrage.any()
    assert "sharper density" in surface.doubts[-1].message


def test_quotes_without_a_volatility_are_refused_or_announced():
    with pytest.raises(InputError, match="none of the 2 quotes has an implied volatility"):
        fit_surface(calls((1, 90, 5), (1, 110, 0)))
    with pytest.warns(SweepfarmWarning, match="2 of 3 quotes"):
        surface = fit_surface(calls((1, 100, 8), (0, 100, 0), (1, 90, np.nan)))
    assert surface.quotes.model_price.tolist() == pytest.approx(
        [8, np.nan, np.nan], nan_ok=True, abs=1e-4
    )


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 12)),
    vol=st.sampled_from([0.05, 0.3, 1.5]),
    noise=st.sampled_from([0, 0.02, 0.4]),
    decimals=st.sampled_from([1, 15]),
    half=st.sampled_from([None, 1e-4, 0.1]),
)
def test_any_chain_gives_a_surface_without_arbitrage(seed, shape, vol, noise, decimals, half):
    rng = np.random.default_rng(seed)
    strike, tau = (
        100 * np.exp(rng.normal(0, 0.25, shape)),
        np.exp(rng.uniform(-5, 1, (shape[0], 1))),
    )
    strike[0, 0] = 100
    vols, kind = vol * np.exp(rng.normal(0, noise, shape)), rng.choice(["call", "put"], shape)
    quotes = chain(strike, tau, vols, kind, rate=0.05).round({"price": decimals})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        surface = fit_surface(with_spread(quotes, half) if half else quotes)
    assert surface.converged
    assert_free_of_arbitrage(surface, 200)
    local = surface.local_vol(np.geomspace(1, 1e4, 41), np.geomspace(1e-3, 5, 12)[:, None])
    assert 0 < local.min() <= local.max() < np.inf


def test_a_search_cut_short_still_has_no_arbitrage(monkeypatch):
    monkeypatch.setattr("sweepfarm.calibration._surface.mixture.solver._MOST_STEPS", 1)
    vols = np.random.default_rng(0).uniform(0.1, 0.4, (3, 9))
    surface = fit_surface(chain(np.linspace(80, 120, 9), np.c_[[0.2, 0.21, 0.5]], vols))
    assert not surface.converged
    assert "not-converged" in codes(surface)
    assert_free_of_arbitrage(surface)


def test_worthless_far_strikes_raise_no_doubt():
    surface = fit_surface(chain(np.arange(50, 200, 2), np.c_[[0.02, 0.1]], 0.2))
    assert surface.doubts == ()
    assert surface.atm_vol([0.02, 0.1]) == pytest.approx(0.2, abs=1e-5)


def test_the_solver_agrees_with_a_linear_programme():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(30, 6)), rng.normal(size=30)
    losses = Losses.of(
        (np.arange(30), target, -1.0, 1.0, 0.0), (np.arange(30, 36), 0.0, -np.inf, 0.0, 0.0)
    )
    x, converged = minimise(
        scipy.sparse.csr_array(np.vstack([design, np.eye(6)])), losses, -np.ones(6)
    )
    equations = np.hstack([design, np.eye(30), -np.eye(30)])
    least = scipy.optimize.linprog(np.r_[np.zeros(6), np.ones(60)], A_eq=equations, b_eq=target)
    assert converged
    assert x == pytest.approx(least.x[:6], abs=1e-3)


def test_a_real_day(shared):
    day = prepare_quotes(shared / "data/options/spx-2019/SPX_20190513.csv.gz")
    surface = fit_surface(day)
    assert (surface.inside_spread, surface.doubts) == (1, ())
    assert humps(surface).max() < 1.01
    assert inside_when_left_out(day, np.random.default_rng(0)) > 0.99
    assert_free_of_arbitrage(surface)

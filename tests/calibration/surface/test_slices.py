"""SVI and SABR for each expiry."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings, strategies as st
from scipy import optimize

from sweepfarm._core import InputError
from sweepfarm.calibration import fit_surface, rebuild_surface
from sweepfarm.calibration._surface.slices import svi_search
from sweepfarm.calibration._surface.slices.sabr import hagan_vol
from sweepfarm.calibration._surface.slices.svi_kernels import butterflies, narrowest_gaps
from sweepfarm.market import prepare_quotes, simulate_quotes
from tests.calibration.surface.test_surface import HESTON, assert_free_of_arbitrage, chain

VOGT = (-0.0410, 0.1331, 0.3060, 0.3586, 0.4153)
WHOLE_LINE = 0.01 * np.sinh(np.linspace(-18, 18, 8001))
METHODS = pytest.mark.parametrize("method", ["svi", "sabr"])


def svi(k, a, b, rho, m, sigma):
    return a + b * (rho * (k - m) + np.hypot(k - m, sigma))


def gatherals_g(k, a, b, rho, m, sigma):
    w, root = svi(k, a, b, rho, m, sigma), np.hypot(k - m, sigma)
    slope, bend = b * (rho + (k - m) / root), b * sigma**2 / root**3
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2


def row(a, b, rho, m, sigma):
    return [a, b * (1 - rho), b * (1 + rho), m, sigma]


def smiles(k, tau, vol, spot=100.0):
    kind = np.where(k < 0, "put", "call")
    return chain(spot * np.exp(k), tau, vol, kind=kind, spot=spot)


def codes(surface):
    return [each.code for each in surface.doubts]


def assert_sound_everywhere(surface):
    columns = surface.slices.to_numpy().T[:, :, None]
    assert gatherals_g(WHOLE_LINE, *columns).min() > 0
    assert np.diff(svi(WHOLE_LINE, *columns), axis=0, prepend=0).min() > 0


@pytest.fixture(scope="module")
def day():
    return prepare_quotes(simulate_quotes(1, seed=3))


def test_vogts_slice_is_caught():
    ranges = butterflies(np.array([row(*VOGT)]), 0.0)[0]
    assert ranges[0] == pytest.approx([0.64241, 1.25691], abs=1e-5)
    assert np.isnan(ranges[1:]).all()
    assert np.isnan(butterflies(np.array([row(*VOGT)]), -0.0328637)).all()
    least = butterflies(np.array([row(*VOGT)]), -0.0328635)[0, 0]
    assert least.mean() == pytest.approx(0.87926, abs=1e-4)
    gaps = narrowest_gaps(np.array([[0, 0, 0, 0, 1], row(*VOGT)]))
    assert np.nanmin(gaps[..., 1]) == pytest.approx(0.0116249, abs=1e-7)


@pytest.mark.parametrize(("reach", "error"), [(1.5, 0.01), (0.5, 0.002)])
def test_vogts_arbitrage_is_removed_even_if_no_quote_shows_it(reach, error):
    k = np.linspace(-reach, reach, 41)
    surface = fit_surface(smiles(k, 1.0, np.sqrt(svi(k, *VOGT))), "svi")
    assert_sound_everywhere(surface)
    assert surface.converged
    assert 1e-5 < surface.rmse < error
    assert surface.quotes["arbitrage"].any() == (reach > 0.64241)


def test_the_exact_tests_agree_with_a_dense_grid():
    rng = np.random.default_rng(0)
    b, sigma = np.exp(rng.uniform([[-4], [-4]], [[0.2], [1]], (2, 300)))
    rho, m = rng.uniform(-0.99, 0.99, 300), rng.normal(0, 0.4, 300)
    a = np.exp(rng.uniform(-7, -1, 300)) - b * sigma * np.sqrt(1 - rho**2)
    rows, columns = np.transpose(row(a, b, rho, m, sigma)).copy(), np.c_[a, b, rho, m, sigma].T
    low, high = np.moveaxis(butterflies(rows, 0.0), -1, 0)[..., None]
    is_negative = gatherals_g(WHOLE_LINE, *columns[..., None]) < 0
    assert 50 < is_negative.any(axis=1).sum() < 250
    assert (is_negative == ((low < WHOLE_LINE) & (high > WHOLE_LINE)).any(axis=1)).all()
    gap = np.diff(svi(WHOLE_LINE, *columns[..., None]), axis=0)
    is_dip = (gap[:, 1:-1] < gap[:, :-2]) & (gap[:, 1:-1] < gap[:, 2:])
    found = narrowest_gaps(rows)[..., 1]
    assert (np.isfinite(found).sum(axis=1) == is_dip.sum(axis=1)).all()
    assert found[np.isfinite(found)] == pytest.approx(gap[:, 1:-1][is_dip], abs=1e-4)


def test_svi_recovers_slices_that_quantlib_prices():
    truth = [(0.004, 0.03, -0.6, 0.02, 0.1), (0.02, 0.08, -0.5, 0.05, 0.2)]
    k, days = np.linspace(-0.4, 0.3, 29), []
    for tau, (a, b, rho, m, sigma) in zip((0.25, 1.0), truth, strict=True):
        section = ql.SviSmileSection(tau, 100.0, [a, b, sigma, rho, m])
        days.append(smiles(k, tau, [section.volatility(100 * np.exp(each)) for each in k]))
    surface = fit_surface(pd.concat(days), "svi")
    assert surface.slices.to_numpy() == pytest.approx(np.array(truth), abs=1e-4)
    assert (surface.doubts, surface.message) == ((), "converged")


def test_slices_that_cross_only_in_the_wings_reach_the_constrained_optimum():
    truth = np.array([(0.004, 0.06, -0.6, 0.0, 0.1), (0.03, 0.05, -0.4, 0.0, 0.2)])
    k, tau = np.linspace(-0.3, 0.3, 25), np.c_[[0.25, 1.0]]
    vol = np.sqrt(svi(k, *truth.T[..., None]) / tau)
    surface = fit_surface(smiles(k, tau, vol), "svi")
    assert_sound_everywhere(surface)

    def gaps(point):
        k = WHOLE_LINE[::40]
        return np.diff(svi(k, *point.reshape(2, 5).T[..., None]), axis=0)[0] / np.hypot(1, k)

    def loss(point):
        return 1e4 * np.mean((np.sqrt(svi(k, *point.reshape(2, 5).T[..., None]) / tau) - vol) ** 2)

    assert gaps(truth).min() < 0
    with np.errstate(invalid="ignore"):
        best = optimize.minimize(
            loss, truth.ravel(), constraints={"type": "ineq", "fun": gaps}, tol=1e-12
        )
    assert 100 * surface.rmse == pytest.approx(np.sqrt(best.fun), rel=0.03)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.02, 0.3]), st.sampled_from([0.1, 1.0]))
def test_svi_has_no_arbitrage_whatever_the_quotes(seed, noise, level):
    rng, days = np.random.default_rng(seed), []
    for tau in np.exp(rng.uniform(-5, 1, rng.integers(1, 6))):
        z = rng.uniform(-2.5, 2, rng.integers(1, 20))
        shape = rng.normal(0, noise) - 0.15 * z + 0.02 * z * z + rng.normal(0, noise, len(z))
        days.append(smiles(z * level * np.sqrt(tau), tau, level * np.exp(shape)))
    surface = fit_surface(pd.concat(days), "svi")
    assert_sound_everywhere(surface)
    assert surface.converged or noise > 0.1


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_svi_has_no_arbitrage_between_and_beyond_expiries(day):
    surface = fit_surface(day, "svi")
    assert (surface.doubts, surface.converged) == ((), True)
    assert surface.rmse < 0.0012
    assert_free_of_arbitrage(surface)
    assert (surface.local_vol(np.linspace(70, 130, 13), np.c_[[0.02, 0.1, 0.4, 1.5]]) > 0).all()


def test_a_search_cut_short_says_so_and_has_no_arbitrage(day, monkeypatch):
    monkeypatch.setattr(svi_search, "_ROUNDS", 1)
    surface = fit_surface(day, "svi")
    assert "not-converged" in codes(surface)
    assert_sound_everywhere(surface)


def test_hagans_reference_values():
    strike = np.array([0.2, 0.5, 1, 1.5, 2])
    known = [0.461548, 0.332978, 0.229292, 0.170283, 0.141941]
    assert hagan_vol(np.log(strike), 10, 0.25, 0.6, -0.8, 0.3) == pytest.approx(known, abs=1e-6)


@given(st.floats(-1, 1), st.floats(0, 1), st.floats(-0.99, 0.99), st.floats(0, 2))
def test_hagans_formula_is_quantlibs(k, beta, rho, nu):
    theirs = ql.sabrVolatility(np.exp(k), 1.0, 0.7, 0.2, beta, nu, rho)
    assert hagan_vol(np.array(k), 0.7, 0.2, beta, rho, nu) == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize("beta", [0, 0.5, 1])
def test_sabr_recovers_its_parameters_in_the_quotes_currency(beta):
    k, tau, alpha = np.linspace(-0.3, 0.2, 21), (0.25, 1.0), 0.2 * 100 ** (1 - beta)
    vol = [
        [ql.sabrVolatility(100 * np.exp(x), 100, t, alpha, beta, 0.7, -0.5) for x in k] for t in tau
    ]
    surface = fit_surface(smiles(k, np.c_[list(tau)], vol), "sabr", beta=beta)
    assert surface.slices.to_numpy() == pytest.approx(
        np.tile([alpha, beta, -0.5, 0.7], (2, 1)), 1e-4
    )
    assert surface.doubts == ()
    strike = np.linspace(1, 400, 4000)
    density = surface.density(strike, 1.0)
    assert density.min() > 0
    mass = surface.probability(1, 1.0) + np.trapezoid(density, strike)
    assert mass == pytest.approx(surface.probability(400, 1.0), abs=1e-3)


def test_sabr_doubts_a_negative_density_a_crossing_and_a_bound():
    k = np.log(np.geomspace(0.01, 2, 30))
    long = fit_surface(smiles(k, 10.0, hagan_vol(k, 10, 0.25, 0.6, -0.8, 0.3)), "sabr", beta=0.6)
    assert "negative-density" in codes(long)
    assert long.density(2.0, 10.0) < 0
    k = np.linspace(-0.2, 0.2, 11)
    vol = [hagan_vol(k, 0.25, 0.2, 1, -0.7, 1.5), hagan_vol(k, 0.3, 0.2, 1, -0.2, 0.5)]
    crossed = fit_surface(smiles(k, np.c_[[0.25, 0.3]], vol), "sabr")
    assert "slices-cross" in codes(crossed)
    assert "110 days" in crossed.doubts[-1].message
    assert "on-bound" in codes(fit_surface(smiles(k, 0.5, 0.2 - 0.2 * k - 0.5 * k * k), "sabr"))


def test_sabr_fits_the_straight_smile_of_a_day_with_no_doubt():
    k, tau = np.linspace(-0.02, 0.02, 15), 1 / 365
    straight = 0.2 - 0.5 * k
    noisy = straight + 3e-4 * np.random.default_rng(0).normal(size=15)
    for vol in (straight, noisy):
        surface = fit_surface(smiles(k, tau, vol - 0.5 * k * k), "sabr")
        assert surface.slices.rho.item() == pytest.approx(-0.999)
        assert "on-bound" not in codes(surface)
        assert surface.implied_vol(100 * np.exp(k), tau) == pytest.approx(straight, abs=5e-4)
    arched = fit_surface(smiles(k, tau, straight - 30 * k * k), "sabr")
    assert any("At 1 day, SABR's ρ" in each.message for each in arched.doubts)


@METHODS
def test_flat_volatility_and_hestons_variance_swap(method):
    k = np.linspace(-0.3, 0.3, 13)
    flat = fit_surface(smiles(k, np.c_[[0.05, 0.25, 1.0]], 0.25), method)
    assert flat.doubts == ()
    known = {"atm_vol": 0.25, "skew": 0, "variance_swap": 0.0625}
    assert flat.parameters == pytest.approx(known, abs=2e-4)
    k = np.linspace(-0.4, 0.2, 25)
    heston = fit_surface(
        smiles(k, 0.25, HESTON.implied_vol(100 * np.exp(k), 0.25, spot=100)), method
    )
    swap = HESTON.theta + (HESTON.v0 - HESTON.theta) * -np.expm1(-0.5) / 0.5
    assert heston.variance_swap(0.25) == pytest.approx(swap, rel=0.01)


@METHODS
@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_thin_expiries_and_useless_quotes_are_kept_and_named(day, method):
    closes = day.drop(columns=["bid", "ask"]).reset_index(drop=True)
    tau, place = closes.tau.unique(), closes.groupby("tau").cumcount()
    hidden = (closes.tau == tau[2]) & (place != 3)
    thin = closes[~hidden].assign(price=closes.price.mask(closes.tau == tau[4], 0.0))
    surface = fit_surface(thin, method)
    assert np.isnan(surface.inside_spread)
    assert surface.expiries == pytest.approx(tau)
    assert "smiles at 63, 182 days" in surface.message
    assert f"{(thin.price == 0).sum()} quotes have no implied volatility" in surface.message
    vols = surface.implied_vol(closes.strike, closes.tau)
    assert np.abs(vols - closes.implied_vol)[(closes.tau == tau[2]) & ~hidden].max() < 1e-3
    assert np.abs(vols - closes.implied_vol)[hidden].mean() < 0.02
    assert "not-identified" in codes(fit_surface(closes[place == 7], method))
    with pytest.raises(InputError, match="implied volatility"):
        fit_surface(closes.assign(price=0.0), method)


@METHODS
def test_weights_and_rebuilding(day, method):
    wrong = day.assign(price=day.price * np.where(np.arange(len(day)) == 22, 1.5, 1))
    wrong["trusted"] = 1.0 * (wrong.price == day.price)
    surface, clean = fit_surface(wrong, method, weights="trusted"), day[wrong.trusted > 0]
    assert surface.parameters == pytest.approx(fit_surface(clean, method).parameters, rel=1e-6)
    assert rebuild_surface(surface.to_arrays(), method).parameters == surface.parameters


def test_bad_options_are_refused(day):
    with pytest.raises(InputError, match="beta must be at least 0 and at most 1"):
        fit_surface(day, "sabr", beta=1.5)
    with pytest.raises(InputError, match="beta"):
        fit_surface(day, "svi", beta=0.5)


def test_svi_on_spx(shared):
    files = sorted((shared / "data/options/spx-2019").iterdir())
    for _, day in prepare_quotes([files[0], files[12]]).groupby("date"):
        surface = fit_surface(day, "svi")
        assert surface.converged
        assert surface.rmse < 0.002
        assert_sound_everywhere(surface)

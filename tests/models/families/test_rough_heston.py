import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.models import Heston, RiskPremium, RoughHeston, simulate_paths, simulate_prices
from sweepfarm.models._families.square_root.fractional import exponentials

MODEL = RoughHeston(0.0392, 0.1, 0.3156, 0.331, -0.681, 0.12)
STRIKES = np.array([80, 90, 100, 110, 120])


def on_faces(rng, low, high):
    """Evenly in the logarithm, but often at an end."""
    return low * (high / low) ** np.clip(rng.uniform(-0.2, 1.2), 0, 1)


def random_case(seed):
    rng = np.random.default_rng(seed)
    ranges = [(0.0025, 1), (0.01, 50), (0.0025, 1), (0.01, 5), (0.01, 0.5), (1 / 365, 10)]
    v0, kappa, theta, xi, hurst, tau = (on_faces(rng, *each) for each in ranges)
    strike = np.exp(np.linspace(-4, 3, 8) * min(math.sqrt(v0 * tau), 0.5))
    model = RoughHeston(v0, kappa, theta, xi, rng.uniform(-0.99, 0.99), hurst)
    return model, {"strike": strike, "tau": tau, "spot": 1}


def mittag_leffler(alpha, beta, x):
    return float(mpmath.nsum(lambda n: x**n * mpmath.rgamma(alpha * n + beta), [0, 80]))


@pytest.mark.parametrize(
    ("xi", "tau", "expected", "digits"),
    [
        (0.0331, 21 / 252, [20.00053, 10.11436, 2.38968, 0.12053, 0.00073], 1e-5),
        (0.0331, 1, [22.13664, 14.96722, 9.47372, 5.62346, 3.14246], 1e-5),
        (0.331, 7 / 365, [20.0001258, 10.0146278, 1.0329788, 0.0000086, 0], 1e-6),
        (0.331, 30 / 365, [20.0376192, 10.3052036, 2.1480377, 0.0204721, 0.0001097], 1e-6),
        (0.331, 1, [22.6339181, 14.7849757, 8.2941123, 3.7413308, 1.3505618], 1e-6),
        (0.331, 2, [25.4808118, 18.4324565, 12.4627628, 7.7722673, 4.4540900], 1e-6),
    ],
)
def test_reference_prices(xi, tau, expected, digits):
    prices = replace(MODEL, xi=xi).price(STRIKES, tau, spot=100)
    np.testing.assert_allclose(prices, expected, rtol=0, atol=digits)


@pytest.mark.parametrize("hurst", [0.001, 0.3])
@pytest.mark.parametrize("u", [1 - 0.5j, 0.5 + 1j, -2j])
def test_against_the_power_series_in_time(hurst, u):
    model, tau, alpha, s = RoughHeston(0.04, 1, 0.06, 0.5, -0.7, hurst), 0.2, hurst + 0.5, 1j * u
    psi, expected = [0.0], 0.0
    for n in range(80):
        rate = (model.rho * model.xi * s - model.kappa) * psi[n] + (n == 0) * s * (s - 1) / 2
        rate += model.xi**2 / 2 * np.dot(psi, psi[::-1])
        term = model.v0 * rate + model.kappa * model.theta * psi[n]
        expected += term * tau ** (n * alpha + 1) / (n * alpha + 1)
        psi.append(rate * math.gamma(n * alpha + 1) / math.gamma(n * alpha + alpha + 1))
    found = replace(model, steps=128).log_characteristic(np.array(u), np.array(tau))
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_at_a_half_it_is_heston(seed):
    model, terms = random_case(seed)
    model, heston = replace(model, hurst=0.5), Heston(*list(model.parameters.values())[:5])
    np.testing.assert_allclose(model.price(**terms), heston.price(**terms), rtol=0, atol=3e-8)
    np.testing.assert_allclose(model.implied_vol(**terms), heston.implied_vol(**terms), atol=1e-4)
    ours, theirs = model.greeks(**terms), heston.greeks(**terms)
    for name in ("delta", "gamma", "vega", "theta", "rho"):
        exact = getattr(theirs, name)
        np.testing.assert_allclose(getattr(ours, name), exact, atol=1e-4 * np.abs(exact).max())
    later = (each.expected_after(-0.001, 1 / 252, each).v0 for each in (model, heston))
    assert next(later) == pytest.approx(next(later), rel=1e-3)


@pytest.mark.parametrize("seed", range(20, 40))
def test_prices_refine_even_the_coarsest_mesh(seed):
    model, terms = random_case(seed)
    coarse, fine = (replace(model, steps=each).price(**terms) for each in (8, 128))
    np.testing.assert_allclose(coarse, fine, rtol=0, atol=4e-8)


def test_a_mesh_that_does_not_settle_is_reported():
    class Unsettled(RoughHeston):
        def _exponent(self, nodes, by=()):
            return Heston(0.04 + 1 / self.steps, 1, 0.04, 0.5, 0)._exponent(nodes, by)

    with pytest.warns(SweepfarmWarning, match="did not settle"):
        Unsettled(**MODEL.parameters).price(100, 1, spot=100)


@pytest.mark.parametrize("hurst", [1e-6, 0.1, 0.5])
@pytest.mark.parametrize(("xi", "rho"), [(0.3, -0.7), (20, -0.99), (20, 0.9)])
def test_the_modulus_falls_at_any_frequency(hurst, xi, rho):
    u, tau = np.geomspace(0.1, 1e12, 60) - 0.5j, np.array([[1e-6], [0.01], [30]])
    logs = RoughHeston(0.04, 1, 0.04, xi, rho, hurst).log_characteristic(u, tau).real
    assert (logs < 0).all()
    assert (np.diff(logs) < 0).all()


def test_moments_are_those_of_heston_but_for_a_margin():
    p, model = np.linspace(-30, 60, 181), RoughHeston(0.04, 1, 0.04, 0.8, -0.5, 0.5)
    ours, heston = model.has_moment(p, np.ones(1)), Heston(0.04, 1, 0.04, 0.8, -0.5)
    assert (ours <= heston.has_moment(p, np.ones(1))).all()
    assert (ours >= heston.has_moment(p, np.full(1, 2.0))).all()


def test_a_price_does_not_depend_on_what_else_is_priced():
    tau = np.array([0.01, 0.5, 10])
    together = MODEL.price(STRIKES, tau[:, None], spot=100)
    assert together[:, 1].tolist() == [MODEL.price(90, each, spot=100) for each in tau]
    assert MODEL.price(90, 0, spot=100) == 10
    assert MODEL.price([], 1, spot=100).shape == (0,)


def test_the_short_skew_is_a_power_of_the_maturity():
    tau = np.array([[1e-10], [1e-12]])
    vols = MODEL.implied_vol(np.exp([-0.02, 0.02] * np.sqrt(tau)), tau, spot=1)
    skew = np.diff(vols) / (0.04 * np.sqrt(tau))
    limit = MODEL.rho * MODEL.xi / (2 * math.sqrt(MODEL.v0) * math.gamma(MODEL.hurst + 2.5))
    np.testing.assert_allclose(skew, limit * tau ** (MODEL.hurst - 0.5), rtol=0.03)


def test_analytic_derivatives_match_differences():
    nodes = np.array([[0.5, 0.5, -1.0], [0.3, 100.0, 5.0], [2.0, 0.1, 0.5]])
    names = tuple(reversed(MODEL.parameters))
    for name, row in zip(names, MODEL._exponent(nodes, names)[1:], strict=True):
        up, down = (replace(MODEL, **{name: getattr(MODEL, name) + h}) for h in (1e-6, -1e-6))
        difference = (up._exponent(nodes) - down._exponent(nodes))[0] / 2e-6
        np.testing.assert_allclose(row, difference, rtol=1e-4, atol=1e-7)


def test_greeks_match_differences():
    def price(model=MODEL, tau=0.5, spot=100):
        return model.price(STRIKES, tau, spot=spot, rate=0.03)

    greeks = MODEL.greeks(STRIKES, 0.5, spot=100, rate=0.03)
    up, down = (price(replace(MODEL, v0=(MODEL.v0**0.5 + h) ** 2)) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(greeks.vega, (up - down) / 2e-3, rtol=1e-3)
    np.testing.assert_allclose(
        greeks.theta, (price(tau=0.499) - price(tau=0.501)) / 2e-3, rtol=1e-3
    )
    np.testing.assert_allclose(
        greeks.delta, (price(spot=100.1) - price(spot=99.9)) / 0.2, atol=1e-4
    )


def test_the_forecast_keeps_the_next_quarters_expected_variance():
    model, alpha = replace(MODEL, kappa=2), MODEL.hurst + 0.5

    def memory(tau):
        return tau * mittag_leffler(alpha, 2, -2 * tau**alpha)

    later = model.expected_after(0.0, 0.1, model)
    expected = (model.v0 - model.theta) * (memory(0.35) - memory(0.1))
    assert (later.v0 - model.theta) * memory(0.25) == pytest.approx(expected, rel=1e-5)
    assert model.expected_after(-0.01, 0.1, model).v0 > later.v0
    assert model.time_scales == pytest.approx((2 ** (-1 / alpha),))


@pytest.mark.parametrize("alpha", [0.5, 0.62, 0.9, 1 - 1e-9, 1])
def test_the_exponentials_add_up_to_the_kernel(alpha):
    (rates, masses), t = exponentials(alpha), np.geomspace(20 / 86400 / 365, 30, 200)
    kernel = t ** (alpha - 1) / math.gamma(alpha)
    np.testing.assert_allclose(np.exp(-np.outer(t, rates)) @ masses, kernel, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [MODEL, RoughHeston(0.02, 3, 0.04, 1, 0.5, 0.03), RoughHeston(0.02, 3, 0.04, 1, -0.7, 0.5)],
)
def test_simulated_prices_match_the_formula(model):
    terms = {"strike": [90, 100, 108], "tau": [[0.1], [0.5]], "spot": 100, "rate": 0.02}
    run = simulate_prices(model, **terms, seed=1, paths=20_000)
    assert (np.abs(run.price - model.price(**terms)) < 4 * run.price_se).all()


def test_the_paths_variance_has_the_mean_of_the_pricing_measure():
    times, premium, alpha = np.array([0.1, 1]), RiskPremium(volatility=0.9), MODEL.hurst + 0.5
    paths = simulate_paths(MODEL, times, seed=1, paths=20_000, substeps=100, premium=premium)
    level = MODEL.kappa * MODEL.theta
    mean = [level + (MODEL.v0 - level) * mittag_leffler(alpha, 1, -(t**alpha)) for t in times]
    np.testing.assert_allclose(paths.variance.mean(axis=0), mean, rtol=0.04)
    np.testing.assert_allclose(paths.price.mean(axis=0), 1, atol=0.005)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="hurst"):
        replace(MODEL, hurst=0.6)
    with pytest.raises(InputError, match="steps must be one of"):
        replace(MODEL, steps=100)
    with pytest.raises(InputError, match="use steps below"):
        simulate_paths(replace(MODEL, rho=0.9, xi=3), [1], seed=1)

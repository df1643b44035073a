import dataclasses
import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from sweepfarm._core.errors import InputError
from sweepfarm.models import BlackScholes, Heston, implied_vol

SPX = Heston(v0=0.0149, kappa=4.49, theta=0.0364, xi=1.31, rho=-0.683)


def textbook_exponent(model, s, tau, maths=np):
    """Gatheral's form of log E[(S/F)^s], which shares no algebra with the kernel's."""
    v0, kappa, theta, xi, rho = model.parameters.values()
    beta = kappa - rho * xi * s
    d = maths.sqrt(beta * beta - xi * xi * s * (s - 1))
    g, decay = (beta - d) / (beta + d), maths.exp(-d * tau)
    mean_part = (beta - d) * tau - 2 * maths.log((1 - g * decay) / (1 - g))
    return (kappa * theta * mean_part + v0 * (beta - d) * (1 - decay) / (1 - g * decay)) / xi / xi


def brute_force_calls(model, k, tau):
    """Lewis's integral for a forward of 1, on Gauss panels that resolve every oscillation."""
    probes = 1.2 ** np.arange(100)
    logs = textbook_exponent(model, (0.5 + 1j * probes).astype(np.clongdouble), tau)
    last = np.flatnonzero(logs.real - np.log(probes) > np.log(1e-12)).max(initial=0) + 1
    frequency = np.abs(k).max() + float(np.abs(logs.imag / probes)[: last + 1].max())
    edges = [0.0]
    while edges[-1] < probes[last]:
        edges.append(edges[-1] + min(0.3 + 0.3 * edges[-1], 24 / frequency))
    points, weights = np.polynomial.legendre.leggauss(24)
    half = np.diff(edges)[:, None] / 2
    u = (np.array(edges[:-1])[:, None] + half * (1 + points)).ravel()
    # Extended precision, since this form cancels when xi is small.
    s = (0.5 + 1j * u).astype(np.clongdouble if model.xi < 0.5 else complex)
    terms = np.exp(textbook_exponent(model, s, tau).astype(complex)) / (u * u + 0.25)
    terms *= (half * weights).ravel()
    return np.array(
        [1 - np.exp(x / 2) / np.pi * (terms * np.exp(-1j * u * x)).real.sum() for x in k]
    )


def box_error(rng):
    """The worst error at one random point of the promised box; most coordinates are at an end."""

    def draw(low, high):
        return rng.choice([low, high, np.exp(rng.uniform(np.log(low), np.log(high)))])

    rho = rng.choice([-0.99, 0.99, rng.uniform(-0.99, 0.99)])
    model = Heston(draw(0.0025, 1), draw(0.01, 50), draw(0.0025, 1), draw(0.01, 5), rho)
    tau = draw(1 / 365, 10)
    k = np.array([0, rng.uniform(-1, 1), *rng.normal(size=2) * 2 * np.sqrt(model.v0 * tau)])
    k = np.clip(k, -5, 5)
    return np.abs(model.price(np.exp(k), tau, spot=1) - brute_force_calls(model, k, tau)).max()


def test_random_corners_of_the_box():
    rng = np.random.default_rng(1993)
    assert max(box_error(rng) for _ in range(120)) < 1e-9


def test_published_prices(shared):
    for row in pd.read_csv(shared / "reference" / "heston_prices.csv").itertuples():
        model = Heston(row.v0, row.kappa, row.theta, row.xi, row.rho)
        price = model.price(
            row.strike, row.T, spot=row.spot, rate=row.r, dividend=row.q, kind=row.type
        )
        assert price == pytest.approx(row.price, abs=max(1e-8, 3 * row.check_abs_diff)), row.case


@pytest.mark.parametrize(
    ("strike", "tau", "line"),
    [(1.2923, 1 / 365, 2000), (0.2399, 0.085, -30), (134.66, 1, 14), (0.94, 1 / 365, -400)],
)
def test_volatilities_keep_their_digits_where_prices_are_minute(strike, tau, line):
    model = Heston(0.04, 2.5, 0.06, 0.75, -0.6)
    assert model.has_moment(np.array(line), tau)
    with mpmath.workdps(15):

        def integrand(u):
            s = mpmath.mpc(line, u)
            return mpmath.exp(
                textbook_exponent(model, s, tau, mpmath) + (1 - s) * np.log(strike)
            ) / (s * (s - 1))

        peak = integrand(0).real
        points = np.linspace(0, 8 * abs(line), 13) * (1 if tau < 0.01 else 3)
        price = float(
            peak
            * mpmath.quad(lambda u: integrand(u).real / peak, points, method="gauss-legendre")
            / mpmath.pi
        )
    assert price < 1e-9
    expected = implied_vol(price, strike, tau, spot=1, kind="call" if line > 0 else "put")
    assert model.implied_vol(strike, tau, spot=1) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "k", "tau"),
    [
        (Heston(0.0025, 0.01, 0.0025, 5, -0.99), -0.5, 10),
        (Heston(0.0025, 0.01, 0.0025, 5, 0.99), 12.0, 10),
        (Heston(1, 50, 1, 5, 0.99), 20.0, 10),
        (Heston(0.04, 1, 0.04, 1, -1), -0.2, 1),
        (Heston(0.04, 0.5, 0.04, 1, 1), 0.2, 1),
    ],
)
def test_hard_corners_against_mpmath_on_a_bent_contour(model, k, tau):
    frequency = k + model.rho * (model.v0 + model.kappa * model.theta * tau) / model.xi
    with mpmath.workdps(25):
        direction = mpmath.mpc(0.4 * np.sign(frequency), 1)
        exact = type(
            "Exact", (), {"parameters": {n: mpmath.mpf(v) for n, v in model.parameters.items()}}
        )

        def integrand(x):
            s = 0.5 + x * direction
            value = mpmath.exp(textbook_exponent(exact, s, tau, mpmath) + (1 - s) * k)
            return (value * direction / (s * (s - 1))).imag

        call = 1 + mpmath.quad(integrand, [0, 0.3, 1, 3, 10, 100, 1000, 1e4]) / mpmath.pi
    assert model.price(np.exp(k), tau, spot=1) == pytest.approx(float(call), abs=1e-9)


@pytest.mark.parametrize("model", [SPX, Heston(0.5, 0.01, 1, 5, 0.99), Heston(0.04, 0, 0.3, 2, -1)])
def test_characteristic_function_solves_the_riccati_equations(model):
    u = np.array([0.3, 2, 9, 40]) - 0.5j
    s = 1j * u

    def slopes(_, state):
        d = state[:4]
        riccati = s * (s - 1) / 2 - (model.kappa - model.rho * model.xi * s) * d
        return np.append(riccati + model.xi**2 * d * d / 2, model.kappa * model.theta * d)

    end = solve_ivp(
        slopes, (0, 3), np.zeros(8, complex), rtol=1e-11, atol=1e-12, method="DOP853"
    ).y[:, -1]
    np.testing.assert_allclose(
        model.log_characteristic(u, 3.0), model.v0 * end[:4] + end[4:], rtol=1e-8
    )


def test_inputs_on_which_other_libraries_fail():
    assert 0 <= Heston(0.007, 0.8, 0.007, 0.1, -0.2).price(200, 1 / 365, spot=100) < 1e-7
    short = Heston(0.04, 1.5, 0.04, 0.3, -0.7).price(100, 0.02, spot=100, rate=0.05)
    assert short == pytest.approx(1.1775156, abs=1e-7)
    assert 0 <= Heston(0.04, 1.5, 0.04, 0.5, -0.7).price(150, 0.1, spot=100, rate=0.05) <= 1e-12


@pytest.mark.parametrize("xi", [0, 1e-300, 1e-10])
@pytest.mark.parametrize("kappa", [0, 0.01, 2, 50])
@pytest.mark.parametrize("tau", [1 / 365, 10])
def test_no_volatility_of_variance_is_black_scholes_at_the_mean_variance(xi, kappa, tau):
    memory = -np.expm1(-kappa * tau) / (kappa * tau) if kappa else 1
    strikes = np.array([50, 99, 100, 102, 300])
    expected = BlackScholes(np.sqrt(0.09 - 0.05 * memory)).price(strikes, tau, spot=100, rate=0.03)
    prices = Heston(0.04, kappa, 0.09, xi, -0.7).price(strikes, tau, spot=100, rate=0.03)
    np.testing.assert_allclose(prices, expected, atol=2e-8, rtol=0)


def test_the_whole_valid_domain_is_free_of_arbitrage():
    strikes = np.array([1e-6, 50, 95, 100, 105, 200, 1e9])
    tau = np.array([0, 1e-9, 0.01, 1, 100])[:, None]
    for values in itertools.product([0, 0.04, 9], [0, 0.5, 500], [0, 0.04], [0, 1, 30], [-1, 0, 1]):
        calls = Heston(*values).price(strikes, tau, spot=100)
        assert ((np.maximum(100 - strikes, 0) <= calls) & (calls <= 100)).all(), values
        assert (np.diff(calls, axis=1) < 1e-6).all(), values
        assert (np.diff(calls, axis=0) > -1e-6).all(), values


def test_negative_correlation_raises_the_low_strikes():
    low, high = SPX.implied_vol([90, 110], 0.5, spot=100)
    assert low > high + 0.03


@pytest.mark.parametrize("model", [SPX, Heston(0.0025, 0.01, 0.0025, 5, -0.99)])
@pytest.mark.parametrize("method", ["price", "implied_vol"])
def test_a_value_does_not_depend_on_what_is_priced_with_it(model, method):
    rng = np.random.default_rng(3)
    strikes = 100 * np.exp(rng.normal(size=400) * 0.4)
    tau = rng.permutation(np.append(np.full(300, 0.1), rng.uniform(0.01, 2, 100)))
    together = getattr(model, method)(strikes, tau, spot=100)
    alone = [
        getattr(model, method)(k, t, spot=100) for k, t in zip(strikes[::7], tau[::7], strict=True)
    ]
    np.testing.assert_array_equal(together[::7], alone)


def test_arguments_broadcast():
    strikes, tau = np.array([90.0, 100, 110]), np.array([[0.5], [1.0]])
    kinds = np.array(["call", "put"])[:, None, None]
    calls, puts = SPX.price(strikes, tau, spot=100, rate=0.03, dividend=0.01, kind=kinds)
    parity = 100 * np.exp(-0.01 * tau) - strikes * np.exp(-0.03 * tau)
    np.testing.assert_allclose(calls - puts, parity, atol=1e-12)
    assert isinstance(SPX.price(100, 1, spot=100), float)
    assert SPX.price([], 1, spot=100).shape == SPX.implied_vol([], 1, spot=100).shape == (0,)
    assert np.isnan(SPX.implied_vol(100, 0, spot=100))


@pytest.mark.parametrize(
    ("name", "value"), [("rho", 3), ("v0", -0.01), ("xi", np.nan), ("kappa", "2")]
)
def test_an_invalid_parameter_is_named(name, value):
    with pytest.raises(InputError, match=name):
        dataclasses.replace(SPX, **{name: value})


@pytest.mark.parametrize(
    "model", [SPX, Heston(0.3, 0.05, 0.1, 3, 0.8), Heston(0.04, 2, 0.09, 1e-3, 0.3)]
)
def test_the_analytic_derivatives_match_differences(model):
    nodes = np.array(np.broadcast_arrays(0.5, np.geomspace(0.01, 300, 16), 0.7))
    names = tuple(model.parameters)
    for name, row in zip(names, model._exponent(nodes, names)[1:], strict=True):
        step = 1e-6
        up, down = (
            dataclasses.replace(model, **{name: getattr(model, name) + h})._exponent(nodes)[0]
            for h in (step, -step)
        )
        np.testing.assert_allclose(row, (up - down) / (2 * step), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_greeks_match_differences(kind):
    strikes = np.array([85.0, 100, 108])

    def price(spot=100, tau=0.4, rate=0.03, vol=SPX.v0**0.5):
        model = dataclasses.replace(SPX, v0=vol**2)
        return model.price(strikes, tau, spot=spot, rate=rate, dividend=0.01, kind=kind)

    def slope(name, at, step):
        return (price(**{name: at + step}) - price(**{name: at - step})) / (2 * step)

    greeks = SPX.greeks(strikes, 0.4, spot=100, rate=0.03, dividend=0.01, kind=kind)
    curvature = (price(spot=100.05) - 2 * price() + price(spot=99.95)) / 0.05**2
    np.testing.assert_allclose(greeks.delta, slope("spot", 100, 0.005), atol=1e-6)
    np.testing.assert_allclose(greeks.gamma, curvature, atol=1e-5)
    np.testing.assert_allclose(greeks.vega, slope("vol", SPX.v0**0.5, 1e-4), atol=1e-4)
    np.testing.assert_allclose(greeks.theta, -slope("tau", 0.4, 1e-4), atol=1e-4)
    np.testing.assert_allclose(greeks.rho, slope("rate", 0.03, 1e-4), atol=1e-4)


@pytest.mark.parametrize(
    ("conditional", "drift", "skewness", "kurtosis"),
    [
        (True, False, -1.401696, 6.739025),
        (False, False, -1.490128, 8.147728),
        (True, True, -1.469396, 6.920578),
        (False, True, -1.642204, 8.611298),
    ],
)
def test_fiorentini_appendix_c(conditional, drift, skewness, kurtosis):
    model, options = Heston(0.06, 2, 0.04, 0.5, -0.7), {"conditional": conditional, "drift": drift}
    assert model.skewness(1, **options) == pytest.approx(skewness, abs=1e-6)
    assert model.kurtosis(1, **options) == pytest.approx(kurtosis, abs=1e-6)


def test_moments_have_their_short_horizon_limits():
    tau = 1e-9
    assert SPX.skewness(tau) == pytest.approx(
        1.5 * SPX.rho * SPX.xi * (tau / SPX.v0) ** 0.5, rel=1e-5
    )
    assert SPX.kurtosis(tau, conditional=False) == pytest.approx(3 + 3 / SPX.feller_ratio, rel=1e-5)


def test_the_risk_premium_changes_the_drift_by_lambda_v():
    priced = SPX.risk_neutral(-1.5)
    for v in (0.01, 0.2):
        assert priced.kappa * (priced.theta - v) == pytest.approx(
            SPX.kappa * (SPX.theta - v) + 1.5 * v
        )
    assert priced.price(100, 1, spot=100) > SPX.price(100, 1, spot=100)
    with pytest.raises(InputError, match="risk_premium"):
        SPX.risk_neutral(-5)

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

from sweepfarm.models import CEV, BlackScholes, Heston
from sweepfarm.models._families.cev import _by_chi_square, _near_lognormal


def test_peers_prices(shared):
    for row in pd.read_csv(shared / "reference" / "cev_prices.csv").itertuples():
        price = CEV(row.sigma, row.beta).price(
            row.strike, row.T, spot=row.spot, rate=row.r, dividend=row.q, kind=row.type
        )
        assert price == pytest.approx(row.price, abs=1e-5)


@pytest.mark.parametrize("beta", [-6, -0.5, 0, 0.7, 1.3, 3])
def test_puts_against_quantlib(beta):
    sigma, strikes = 0.3 * 100 ** (1 - beta), [50, 95, 100, 130]
    today = ql.Settings.instance().evaluationDate
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0, ql.Actual365Fixed()))
    for strike, price in zip(
        strikes, CEV(sigma, beta).price(strikes, 2, spot=100, kind="put"), strict=True
    ):
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(today + 730)
        )
        option.setPricingEngine(ql.AnalyticCEVEngine(100, sigma, beta, curve))
        assert price == pytest.approx(option.NPV(), abs=1e-8)


def test_lins_table_6_2():
    spot, vol = 1186.73, 0.194938616
    strikes = [1100, 1195, 1270, 1050, 1175, 1450, 995, 1200, 1650]
    tau, rate, dividend = np.repeat(
        [[0.00822, 0.5836, 1.8493], [0.034, 0.0331, 0.0365], [0.01162, 0.01309, 0.0129]], 3, axis=1
    )
    rows = {
        CEV(vol * spot, 0):
            [86.9241, 4.9501, 0.0002, 167.046, 82.8748, 6.3574, 267.3965, 139.3724, 14.4004],
        CEV(vol * spot ** (1 / 3), 2 / 3):
            [86.9241, 4.968, 0.0003, 165.1238, 82.5912, 8.2902, 262.2725, 139.4925, 21.1613],
        CEV(vol, 1):
            [86.9241, 4.977, 0.0003, 164.2187, 82.471, 9.3907, 259.9396, 139.6728, 25.2205],
        Heston(vol**2, 0.719, 0.0164, 0.0183, -1):
            [86.9241, 4.964, 0.0003, 162.5224, 78.8977, 6.9137, 251.2513, 123.5333, 13.4182],
    }  # fmt: skip
    for model, expected in rows.items():
        prices = model.price(strikes, tau, spot=spot, rate=rate, dividend=dividend)
        np.testing.assert_allclose(prices, expected, atol=1e-4, rtol=0)


def test_the_absolute_model_has_the_sign_that_lin_misprints():
    assert CEV(60, 0).price(100, 5, spot=100, rate=0.05) == pytest.approx(55.827050, abs=1e-6)


def test_a_remote_strike_keeps_its_digits():
    assert CEV(0.1, 0.5).price(2, 1, spot=1) == pytest.approx(8.3e-19, rel=0.01, abs=0)


@pytest.mark.parametrize("side", [-1, 1])
def test_it_tends_smoothly_to_black_scholes(side):
    strikes = np.array([70, 100, 140])
    exact = BlackScholes(0.25).price(strikes, 1, spot=100, rate=0.03)
    gaps = side * 10.0 ** -np.arange(2, 8)
    slopes = [
        (CEV(0.25 * 100**gap, 1 - gap).price(strikes, 1, spot=100, rate=0.03) - exact) / gap
        for gap in gaps
    ]
    np.testing.assert_allclose(slopes, np.broadcast_to(slopes[-1], (6, 3)), atol=5e-3)
    assert CEV(2.5, 0.5).implied_vol(100, 1e-12, spot=100) == pytest.approx(0.25, rel=1e-9)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("total_vol", [1e-3, 0.05, 0.3, 1, 2])
def test_the_two_methods_agree_where_one_takes_over(total_vol, side):
    power = side * np.sqrt(1e-5 / (1 + 100 * total_vol**4)) / total_vol
    k, vols = np.linspace(-3, 3, 7) * total_vol, np.full(7, total_vol)
    np.testing.assert_allclose(
        _near_lognormal(power, vols, k), _by_chi_square(power, vols, k), atol=2e-9, rtol=0
    )


@given(st.floats(-25, 10), st.floats(-3, 0.7), st.floats(-8, 1.5))
def test_prices_are_free_of_arbitrage(beta, log_vol, log_tau):
    strikes = np.array([1e-3, 30, 90, 100, 110, 300, 1e6])
    calls = CEV(10**log_vol * 100 ** (1 - beta), beta).price(
        strikes, 10**log_tau, spot=100, rate=0.02
    )
    slopes = np.diff(calls) / np.diff(strikes)
    assert (slopes >= -1 - 1e-9).all()
    assert (slopes <= 1e-9).all()
    assert (np.diff(slopes) >= -1e-9).all()

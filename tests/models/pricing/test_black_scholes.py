import mpmath
import numpy as np
import pytest
import QuantLib as ql

from sweepfarm._core.errors import InputError
from sweepfarm.models import (
    BlackScholes,
    black76_implied_vol,
    black76_price,
    implied_vol,
    implied_vol_reason,
)
from sweepfarm.models._pricing import black_kernels as kernels

MARKET = {"spot": 100.0, "rate": 0.04, "dividend": 0.015}
EPSILON = np.finfo(float).eps


def apply(function, x, values):
    out = np.empty_like(values)
    function(x, values, out)
    return out


def whole_domain(size, seed):
    """Log-moneyness and total volatility, out to prices that underflow or touch the bound."""
    rng = np.random.default_rng(seed)
    s = 10 ** rng.uniform(-8, 1.15, size)
    h = np.where(rng.random(size) < 0.5, 10 ** rng.uniform(-9, 1.55, size), rng.uniform(0, 5, size))
    return h * s * rng.choice([-1, 0, 1], size, p=[0.49, 0.02, 0.49]), s


def test_prices_keep_relative_accuracy_over_the_whole_domain():
    x, s = whole_domain(1500, seed=0)

    def exact(k, s):
        k, s = mpmath.mpf(k), mpmath.mpf(s)
        legs = (
            sign * mpmath.exp(-sign * k / 2) * mpmath.ncdf(sign * s / 2 - k / s) for sign in (1, -1)
        )
        return float(sum(legs))

    with mpmath.workdps(60):
        want = np.array([exact(*pair) for pair in zip(abs(x), s, strict=True)])
    # Rounding x alone moves the price by (x/s)² roundings.
    tolerance = EPSILON * (8 + 2 * (x / s) ** 2)
    assert (abs(apply(kernels.normalised_price, x, s) / want - 1) < tolerance).all()


def test_inversion_is_as_accurate_as_the_price_allows():
    x, s = whole_domain(300_000, seed=1)
    b = apply(kernels.normalised_price, x, s)
    condition = b / (s * apply(kernels.normalised_vega, x, s))
    error = abs(apply(kernels.normalised_vol, x, b) / s - 1)
    assert (error < 8 * EPSILON * (1 + condition)).all()


@pytest.mark.parametrize(
    ("x", "b"), [(0, 1e-300), (1e-200, 1e-190), (1, 1e-320), (600, 1e-140), (0, 1 - 2e-16)]
)
def test_inversion_at_the_edges_of_floating_point(x, b):
    x, b = np.array([[x], [b]], dtype=float)
    s = apply(kernels.normalised_vol, x, b)
    np.testing.assert_allclose(apply(kernels.normalised_price, x, s), b, rtol=1e-11, atol=1e-323)


@pytest.mark.parametrize("factor", [1, 1 + 4e-5, 1.01, 0.85, 1.3, 3, 0.02, 1e9, 0, -1, np.nan])
def test_a_warm_start_from_anywhere_gives_the_cold_answer(factor):
    x, s = whole_domain(20_000, seed=2)
    x, s = x[s < 5], s[s < 5]
    b = apply(kernels.normalised_price, x, s)
    b[:3] = 0, -1, 2
    warm, vega = s * factor, np.empty_like(s)
    kernels.refine_vol(x, b, warm, vega)
    np.testing.assert_allclose(warm, np.r_[0, np.nan, np.nan, s[3:]], rtol=3e-14)
    np.testing.assert_array_equal(vega, apply(kernels.normalised_vega, x, warm))


def test_a_volatility_does_not_depend_on_its_batch():
    rng = np.random.default_rng(3)
    price, strike, tau = rng.uniform([1, 70, 0.1], [30, 150, 2], (9000, 3)).T
    together = implied_vol(price, strike, tau, **MARKET)
    alone = [implied_vol(price[i], strike[i], tau[i], **MARKET) for i in range(0, 9000, 13)]
    np.testing.assert_array_equal(together[::13], alone)


def test_round_trip_broadcasts_over_strike_maturity_and_kind():
    strike, tau = np.array([70, 100, 130]), np.array([[0.3], [4]])
    kind = np.array(["call", "put"])[:, None, None]
    price = BlackScholes(sigma=0.3).price(strike, tau, kind=kind, **MARKET)
    vol = implied_vol(price, strike, tau, kind=kind, **MARKET)
    np.testing.assert_allclose(vol, np.full((2, 2, 3), 0.3), rtol=1e-13)
    assert implied_vol([], [], 1, spot=1).shape == (0,)
    with pytest.raises(InputError, match=r"price \(2,\), strike \(3,\)"):
        implied_vol([1, 2], strike, 1, spot=100)


def test_each_quote_without_a_volatility_has_its_reason():
    tau = 133 / 252
    bound = 4127.83 - 2600 * np.exp(-0.01 * tau)
    quotes = {
        "below the lower bound": (1529.75, 2600, tau),
        "": (1600, 2600, tau),
        "no time value": (bound, 2600, tau),
        "at or above the upper bound": (4127.83, 2600, tau),
        "expired": (1600, 2600, 0),
        "missing or invalid input": (np.nan, 2600, tau),
    }
    columns = np.array(list(quotes.values())).T
    assert list(implied_vol_reason(*columns, spot=4127.83, rate=0.01)) == list(quotes)
    assert list(np.isnan(implied_vol(*columns, spot=4127.83, rate=0.01))) == list(map(bool, quotes))


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("strike", [60.0, 100.0, 135.0])
def test_price_and_greeks_match_quantlib(kind, strike):
    tau, model = 0.7, BlackScholes(sigma=0.27)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    peer = ql.BlackCalculator(
        payoff, 100 * np.exp(0.025 * tau), 0.27 * tau**0.5, np.exp(-0.04 * tau)
    )
    greeks = model.greeks(strike, tau, kind=kind, **MARKET)
    np.testing.assert_allclose(
        [model.price(strike, tau, kind=kind, **MARKET), *vars(greeks).values()],
        [
            peer.value(),
            peer.delta(100),
            peer.gamma(100),
            peer.vega(tau),
            peer.theta(100, tau),
            peer.rho(tau),
        ],
        rtol=1e-11,
    )


def test_limits_at_expiry_and_at_zero_volatility():
    strike = [90, 100, 110]
    for model, tau in [(BlackScholes(sigma=0.2), 0), (BlackScholes(sigma=0), 1)]:
        assert list(model.price(strike, tau, spot=100)) == [10, 0, 0]
        greeks = model.greeks(strike, tau, spot=100)
        assert list(greeks.delta) == [1, 0.5, 0]
        assert list(greeks.gamma) == [0, np.inf, 0]


def test_black76_discounts_by_the_calendar_and_diffuses_by_trading_days():
    terms = {"futures": 3400, "rate": 0.08, "trading_tau": 5 / 252, "kind": "put"}
    sigma = np.array([0.15, 0.25])
    price = black76_price(sigma, 3350, 9 / 365, **terms)
    discount = np.exp(-0.08 * 9 / 365)
    peer = [
        ql.blackFormula(ql.Option.Put, 3350, 3400, s, discount) for s in sigma * (5 / 252) ** 0.5
    ]
    np.testing.assert_allclose(price, peer, rtol=1e-12)
    np.testing.assert_allclose(
        black76_implied_vol(price, 3350, 9 / 365, **terms), sigma, rtol=1e-13
    )
    with pytest.raises(InputError, match="sigma"):
        black76_price(-0.1, 3350, 0.1, futures=3400)

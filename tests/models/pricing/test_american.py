import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from sweepfarm._core.errors import InputError
from sweepfarm.models import (
    BlackScholes,
    american_implied_vol,
    american_price,
    implied_vol,
    implied_vol_reason,
)
from sweepfarm.models._pricing.american import invert_american
from tests.models.quantlib_american import grid_prices, precise, prices, random_options

QUARTERLY = [(day / 360, 1.0) for day in range(30, 1100, 90)]
PUT = {"spot": 100, "rate": 0.05, "kind": "put"}


def largest_error_in_points(vol, price, terms, dividends=None):
    """Over the quotes with a cent of time value, which must be most of them."""
    kept = price - american_price(0, **terms, dividends=dividends) > 0.01
    assert kept.mean() > 0.7
    return 100 * abs(american_implied_vol(price, **terms, dividends=dividends) - vol)[kept].max()


def test_reference_puts():
    spot, strike, rate, dividend, vol, tau, expected = np.transpose(
        [
            (100, 100, 0.05, 0.05, 0.25, 1, 9.5694453),
            (100, 100, 0.075, 0.05, 0.25, 1, 8.5849357),
            (36, 40, 0.06, 0, 0.2, 1, 4.4866744),
            (44, 40, 0.06, 0, 0.2, 1, 1.1129621),
            (40, 40, 0.06, 0, 0.4, 2, 6.9234576),
        ]
    )
    price = american_price(vol, strike, tau, spot=spot, rate=rate, dividend=dividend, kind="put")
    np.testing.assert_allclose(price, expected, atol=1e-5, rtol=0)


def test_volatilities_match_quantlib_with_a_yield():
    vol, terms = random_options(300, seed=1, yields=(-0.03, 0.08))
    assert largest_error_in_points(vol, prices(precise, vol, terms), terms) < 0.005


def test_volatilities_match_quantlib_with_cash_dividends():
    vol, terms = random_options(10, seed=2, yields=(-0.01, 0.02))
    price = grid_prices(vol, terms, QUARTERLY)
    assert largest_error_in_points(vol, price, terms, QUARTERLY) < 0.02


def test_volatilities_match_quantlib_with_two_boundaries():
    vol, terms = random_options(6, seed=3, rates=(-0.02, -0.005), yields=(-0.06, -0.03))
    high, low, put = terms["rate"], terms["dividend"], terms["kind"] == "put"
    terms |= {"rate": np.where(put, high, low), "dividend": np.where(put, low, high)}
    assert largest_error_in_points(vol, grid_prices(vol, terms), terms) < 0.005


def test_two_boundaries_leave_a_put_alive_on_both_sides():
    spot = np.array([10, 55, 95])
    price = american_price(0.1, 100, 1, spot=spot, rate=-0.01, dividend=-0.04, kind="put")
    assert list(price > 100 - spot) == [True, False, True]


@pytest.mark.parametrize("ex_date", [0.001, 0.2, 0.49, 0.4999, 0.5])
@pytest.mark.parametrize(("vol", "strike"), [(0.3, 90), (0.3, 105), (6.0, 2)])
def test_a_call_with_one_dividend_is_a_compound_option(ex_date, vol, strike):
    rate, tau, cash = 0.04, 0.5, 3.0
    asset, s = 100 - cash * np.exp(-rate * ex_date), vol * np.sqrt(ex_date)
    bond, rest = strike * np.exp(-rate * (tau - ex_date)), vol * np.sqrt(tau - ex_date) + 1e-12

    def at_ex_date(z):
        after = asset * np.exp(rate * ex_date + s * z - s * s / 2)
        d = np.log(after / bond) / rest + rest / 2
        held = after * norm.cdf(d) - bond * norm.cdf(d - rest)
        return max(held, after + cash - strike) * norm.pdf(z)

    expected = np.exp(-rate * ex_date) * quad(at_ex_date, -8, 8 + s, epsrel=1e-6, limit=200)[0]
    price = american_price(vol, strike, tau, spot=100, rate=rate, dividends=[(ex_date, cash)])
    assert price == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("vol", "rate", "tau"), [(0.2, 0.3, 60), (0.03, 0.1, 50), (3.0, 0.3, 40)])
def test_a_long_put_is_perpetual(vol, rate, tau):
    power = 2 * rate / vol**2
    boundary = 100 * power / (1 + power)
    price = american_price(vol, 100, tau, spot=100, rate=rate, kind="put")
    assert price == pytest.approx((100 - boundary) * (boundary / 100) ** power, rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "rate", "dividend"),
    [("call", 0.05, 0), ("call", 0, 0), ("put", 0, 0), ("put", 0, 0.03), ("put", -0.02, -0.01)],
)
def test_it_is_european_where_early_exercise_never_pays(kind, rate, dividend):
    terms = {"strike": [80, 100, 125], "tau": 1, "spot": 100, "rate": rate, "dividend": dividend}
    price = BlackScholes(sigma=0.3).price(**terms, kind=kind)
    np.testing.assert_allclose(american_price(0.3, **terms, kind=kind), price, rtol=1e-13)
    np.testing.assert_allclose(american_implied_vol(price, **terms, kind=kind), 0.3, rtol=1e-12)


@pytest.mark.parametrize("dividends", [None, [(0.001, 1), (0.3, 10), (1, 2)]])
def test_wild_options_rise_with_volatility_and_invert(dividends):
    rng, count = np.random.default_rng(0), 300
    vol, tau = 10 ** rng.uniform(-3, 0.3, count), 10 ** rng.uniform(-4, 1, count)
    terms = {
        "strike": 100 * np.exp(rng.normal(size=count) * rng.choice([0.02, 0.3, 2], count)),
        "tau": tau,
        "spot": 100,
        "rate": rng.choice([0, 1e-9, 0.05, 0.4, -0.02], count),
        "dividend": rng.choice([0, 1e-9, 0.05, 0.3, -0.03, -0.2], count),
        "kind": rng.choice(["call", "put"], count),
        "dividends": dividends,
    }
    lower, price, higher = american_price([0 * vol, vol, 1.1 * vol], **terms)
    assert (lower <= price).all()
    assert (price <= higher + 1e-6).all()
    found, kept = american_implied_vol(price, **terms), price - lower > 1e-3
    np.testing.assert_allclose(found[kept], vol[kept], rtol=1e-4)
    reason = implied_vol_reason(price, **terms, exercise="american")
    np.testing.assert_array_equal(np.isnan(found), reason != "")


def test_limits_of_life_volatility_and_moneyness():
    assert list(american_price(0.2, [90, 110], 0, **PUT)) == [0, 10]
    assert list(american_price([0, 1e-9, 0.2], 200, 1, **PUT)) == [100, 100, 100]
    np.testing.assert_allclose(american_price([1e3, 1e200], 120, 1, **PUT), 120, rtol=1e-5)
    # With no volatility, this put is best exercised when 0.05 × 100 = 0.1 × forward.
    price = american_price([0, 1e-5], 100, 30, **PUT, dividend=0.1)
    np.testing.assert_allclose(price, 25, rtol=1e-5)
    price = american_price([0, 1e-5], 90, 1, spot=100, rate=0.05, dividends=[(0.5, 5)])
    np.testing.assert_allclose(price, 100 - 90 * np.exp(-0.025), rtol=1e-9)


def test_only_dividends_after_today_and_up_to_expiry_count():
    def price(dividends):
        return american_price(0.2, 100, 1, **PUT, dividends=dividends)

    assert price([(-0.1, 2), (0, 2), (0.5, 0), (1.001, 500)]) == price([]) == price(None)
    assert price([(1, 2)]) > price(None) + 0.1
    assert price([(0.7, 1), (0.2, 1), (0.7, 2)]) == price([(0.2, 1), (0.7, 3)])


def test_a_quote_without_a_volatility_has_its_reason_and_disturbs_no_other():
    price, strike, tau, expected = zip(
        (7.0, 100, 1, ""),
        (117.0, 120, 1, ""),  # Above the European upper bound.
        (np.nan, 100, 1, "missing or invalid input"),
        (7.0, -100, 1, "missing or invalid input"),
        (7.0, 100, np.inf, "missing or invalid input"),
        (7.0, 100, 3, "missing or invalid input"),  # The dividend exceeds the spot.
        (7.0, 100, 0, "expired"),
        (19.0, 120, 1, "below the lower bound"),
        (20.0, 120, 1, "no time value"),
        (0.0, 80, 1, "no time value"),
        (120.0, 120, 1, "at or above the upper bound"),
        strict=True,
    )
    terms = {**PUT, "dividends": [(2, 150)]}
    reason = implied_vol_reason(price, strike, tau, **terms, exercise="american")
    assert tuple(reason) == expected
    vol = american_implied_vol(price, strike, tau, **terms)
    assert np.isnan(vol[2:]).all()
    np.testing.assert_allclose(american_price(vol[:2], strike[:2], 1, **PUT), price[:2], rtol=1e-6)


def test_arguments_broadcast():
    terms = {"strike": [95, 100, 105], "tau": [[0.5], [1]], **PUT, "kind": [["call"], ["put"]]}
    vol = np.array([0.2, 0.4])[:, None, None]
    price = american_price(vol, **terms)
    assert price.shape == (2, 2, 3)
    assert price[1, 1, 2] == american_price(0.4, 105, 1, **PUT)
    np.testing.assert_allclose(american_implied_vol(price, **terms) / vol, 1, rtol=1e-6)
    for function in (american_price, american_implied_vol):
        assert isinstance(function(1.0, 100, 1, **PUT), float)
        assert function([], 100, 1, **PUT, dividends=QUARTERLY).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vol": -0.1}, "vol must be finite and not negative"),
        ({"vol": np.nan}, "vol must be finite"),
        ({"tau": -1}, "tau must not be negative"),
        ({"rate": np.nan}, "rate holds a missing"),
        ({"kind": "straddle"}, "option kind"),
        ({"vol": [0.1, 0.2], "strike": [1, 2, 3]}, r"vol \(2,\), strike \(3,\)"),
        ({"dividends": 0.02}, "A yield goes in `dividend`"),
        ({"dividends": [0.5, 1.0]}, "pairs of"),
        ({"dividends": [("2026-03-20", 1.0)]}, "years to the ex-date"),
        ({"dividends": [(np.timedelta64(30, "D"), 1.5)]}, "years to the ex-date"),
        ({"dividends": [(0.5, -1)]}, "negative amount"),
        ({"dividends": [(np.nan, 1)]}, "missing value"),
        ({"dividends": [(0.5, 150)]}, "leaves nothing of a spot of 100"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        american_price(**{"vol": 0.2, "strike": 100, "tau": 1, **PUT, **change})


def test_reasons_refuse_an_unknown_exercise_and_european_dividends():
    with pytest.raises(InputError, match="exercise"):
        implied_vol_reason(5, 100, 1, spot=100, exercise="bermudan")
    with pytest.raises(InputError, match='needs exercise="american"'):
        implied_vol_reason(5, 100, 1, spot=100, dividends=QUARTERLY)


def test_a_rough_inversion_gives_european_prices_on_the_forward():
    strike, kind = np.array([80, 95, 105, 120]), ["put", "put", "call", "call"]
    market = {"rate": 0.04, "dividend": 0.01, "kind": kind}
    price = american_price(0.25, strike, 0.5, spot=100, **market, dividends=[(0.4, 2)])
    terms = strike, 0.5, 100, 0.04, 0.01, kind, [(0.4, 2)]
    found = invert_american(price, *terms, rough=True)
    np.testing.assert_allclose(found.vol, 0.25, atol=2e-4)
    spot = 100 - 2 * np.exp(-0.03 * 0.4)
    european = implied_vol(found.european, strike, 0.5, spot=spot, **market)
    np.testing.assert_allclose(european, found.vol, rtol=1e-12)

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats
from scipy.optimize import linprog

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.calibration import find_arbitrage, kahale_surface, repair_arbitrage
from sweepfarm.market import prepare_quotes
from sweepfarm.models import BlackScholes, Heston, Options
from sweepfarm.models._families.black_scholes import price_at_vol
from sweepfarm.studies._sources.printed_quotes import printed_calls

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated")  # They go far from the quotes.

HESTON = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7)


def chain(strike, tau, vol, kind="call", spot=100.0, rate=0.0, dividend=0.0):
    terms = {"spot": spot, "rate": rate, "dividend": dividend}
    options = Options.of(strike, tau, kind=kind, **terms)
    price = price_at_vol(options, np.broadcast_to(vol, options.shape).ravel())
    columns = {"strike": options.strike, "tau": options.tau, "price": price}
    return pd.DataFrame(columns).assign(kind=np.where(options.is_call, "call", "put"), **terms)


def calls(*rows):
    return pd.DataFrame(rows, columns=["tau", "strike", "price"]).assign(spot=100.0, kind="call")


def assert_free_of_arbitrage(surface, count=600):
    """From prices alone, before, between and after the expiries."""
    knots = np.r_[0, surface.expiries, np.array([1.5, 6]) * surface.expiries[-1]]
    tau = np.interp(np.arange(3 * len(knots) - 2) / 3, np.arange(len(knots)), knots)[:, None]
    k = np.unique(
        np.r_[np.linspace(0.02, 5, count // 4), np.linspace(0.701, 1.301, count)].round(6)
    )
    forward = surface.forward(tau)
    call = surface.price(k * forward, tau) / surface.price(1e-14 * forward, tau)
    slope = np.diff(call) / np.diff(k)
    assert slope.min() > -1 - 1e-9
    assert slope.max() < 1e-9
    assert np.diff(slope).min() > -1e-9
    assert np.diff(call, axis=0).min() > -1e-13


def test_published_values_in_forward_terms():
    quotes, tau = printed_calls("almeida-dana-2005"), 24 / 252
    surface = kahale_surface(quotes)
    slopes = [-0.90204, -0.73595, -0.52896, -0.29898, -0.13543, -0.05366, -0.01533]
    assert surface.probability(quotes.strike, tau) - 1 == pytest.approx(slopes, abs=1e-5)
    assert surface.price(quotes.strike, tau) == pytest.approx(quotes.price.to_numpy(), abs=1e-13)
    between = [8.95021, 3.45924, 0.96854, 0.06086, 0.01272]
    assert surface.price([15, 21, 25, 31, 35], tau) == pytest.approx(between, abs=1e-5)
    assert surface.price(10, tau) >= 23.6 - 10 * np.exp(-0.23 * tau)
    assert_free_of_arbitrage(surface)


def test_the_last_slope_is_a_guess_unless_it_comes_from_the_smile():
    quotes = chain(np.arange(70, 131, 10), 1, 0.25, rate=0.1)
    assert kahale_surface(quotes).price(150, 1) == pytest.approx(2.35, abs=0.005)
    smooth, strike = kahale_surface(quotes, smooth=True), np.linspace(30, 250, 50)
    assert smooth.price(150, 1) == pytest.approx(1.55, abs=0.005)
    for tau in (0.3, 1):
        lognormal = stats.lognorm(0.25 * tau**0.5, scale=100 * np.exp((0.1 - 0.25**2 / 2) * tau))
        assert smooth.density(strike, tau) == pytest.approx(lognormal.pdf(strike), rel=1e-6)
    assert smooth.implied_vol(strike, 2) == pytest.approx(0.25)
    assert smooth.distance(BlackScholes(0.2)) == pytest.approx(0.2)


def test_kahales_matrix_is_repriced_exactly(shared):
    table = pd.read_csv(shared / "reference" / "kahale_sp500_1995_10.csv")
    strike, terms = 590 * table.strike_over_spot, {"spot": 590, "rate": 0.06, "dividend": 0.0262}
    quotes = chain(strike, table["T"], table.implied_vol, **terms)
    surface = kahale_surface(quotes, repair=False)
    assert surface.repair.moved.empty
    assert surface.price(strike, quotes.tau) == pytest.approx(quotes.price.to_numpy(), abs=1e-11)
    assert_free_of_arbitrage(surface)


def test_total_variance_is_linear_at_fixed_forward_moneyness():
    x, tau = np.linspace(-0.6, 0.6, 13), np.array([[1.0], [2.0]])
    variance = 0.04 + 0.1 * x**2 + 1e-4 * (tau - 1)
    quotes = chain(100 * np.exp(x + 0.2 * tau), tau, np.sqrt(variance / tau), rate=0.2)
    surface = kahale_surface(quotes, repair=False)
    at_forward = surface.implied_vol(100 * np.exp(0.2 * 1.5), 1.5) ** 2 * 1.5
    assert at_forward == pytest.approx(0.04005, abs=1e-9)
    assert_free_of_arbitrage(surface)


@pytest.mark.parametrize("smooth", [False, True])
def test_density_and_probability_are_the_derivatives_of_the_price(smooth):
    tau = np.array([[0.1], [0.4], [1.0]])
    strike = 100 * np.exp(0.2 * np.sqrt(tau) * np.linspace(-2.5, 1.5, 12))
    vol = HESTON.implied_vol(strike, tau, spot=100)
    surface = kahale_surface(chain(strike, tau, vol, "put"), smooth=smooth)
    at, times, step = np.linspace(61.3, 131.7, 23), np.c_[[0.03, 0.1, 0.2, 0.7, 1.0, 1.5]], 1e-3
    low, middle, high = (surface.price(at + s, times, kind="put") for s in (-step, 0, step))
    assert surface.probability(at, times) == pytest.approx((high - low) / (2 * step), abs=1e-6)
    bend = (high - 2 * middle + low) / step**2
    assert surface.density(at, times) == pytest.approx(bend, abs=1e-5)
    assert surface.distance(HESTON) < 0.02
    assert surface.price([90, 110], 0).tolist() == pytest.approx([10, 0])


def test_the_strikes_of_a_zigzag_are_named():
    quotes = chain([90, 95, 100, 105, 110], 0.25, [0.35, 0.15, 0.40, 0.15, 0.35])
    found = find_arbitrage(quotes)
    assert found[["kind", "strike", "against"]].to_numpy().tolist() == [
        ["butterfly", 90, "the underlying and 95"],
        ["spread", 90, "95"],
        ["butterfly", 100, "95 and 105"],
        ["spread", 100, "95"],
        ["spread", 100, "105"],
        ["spread", 110, "105"],
    ]
    with pytest.raises(InputError, match=r"butterfly at strike 100.*against 95 and 105"):
        kahale_surface(quotes, repair=False)
    with pytest.warns(SweepfarmWarning, match="butterfly at strike 100"):
        surface = kahale_surface(quotes)
    assert surface.price(quotes.strike, 0.25) == pytest.approx(surface.repair.price)


@pytest.mark.parametrize(
    ("quotes", "expected"),
    [
        (calls((1, 100, 8), (2, 100, 7.5)), ("calendar", 100, "100 at tau 2", 0.5)),
        (
            calls((1, 90, 14), (1, 100, 9), (2, 110, 3)),
            ("calendar", 100, "90 and 110 at tau 2", 0.5),
        ),
        (calls((1, 90, 9)), ("bound", 90, "its intrinsic value", 1)),
        (calls((1, 90, 101)), ("bound", 90, "the underlying", 1)),
        (
            calls((1, 110, 3), (1, 110, 13.5)).assign(kind=["call", "put"]),
            ("parity", 110, "the other quote at this strike", 0.5),
        ),
    ],
)
def test_each_kind_of_violation(quotes, expected):
    [found] = find_arbitrage(quotes).itertuples()
    assert (found.kind, found.strike, found.against, round(found.size, 9)) == expected
    assert found.tradable
    wide = quotes.assign(bid=quotes.price - 1.1, ask=quotes.price + 1.1)
    assert not find_arbitrage(wide).tradable.any()
    repair = repair_arbitrage(wide)
    assert not repair.moved.outside.any()
    assert find_arbitrage(quotes.assign(price=repair.price)).empty


def test_the_repair_stays_within_bid_and_ask_where_it_can():
    quotes = calls((1, 90, 14), (1, 100, 9.2), (1, 110, 4))
    assert repair_arbitrage(quotes).moved.strike.tolist() == [100]
    half = np.array([0.5, 0.05, 0.5])
    repair = repair_arbitrage(quotes.assign(bid=quotes.price - half, ask=quotes.price + half))
    assert repair.price[1] == pytest.approx(9.15)
    assert not repair.moved.outside.any()


def least_change_by_brute_force(quotes):
    """Every pair of own or later options that could cover each quote."""
    k, tau, call = (np.r_[quotes[n], e] for n, e in (("strike", 0), ("tau", 99), ("price", 100)))
    unit, rows = np.eye(len(k)), []
    for i, a, b in itertools.product(range(len(k)), repeat=3):
        if min(tau[a], tau[b]) >= tau[i] and k[a] <= k[i] and (a == b or k[b] > k[i]):
            share = (k[i] - k[a]) / (k[b] - k[a]) if a != b else 0
            rows.append(unit[i] - (1 - share) * unit[a] - share * unit[b])
    matrix = np.vstack([rows, -unit])
    room = np.r_[np.zeros(len(rows)), -np.maximum(100 - k, 0)] - matrix @ call
    moves = np.hstack([matrix[:, :-1], -matrix[:, :-1]])
    return linprog(np.ones(moves.shape[1]), moves, room).fun


@pytest.mark.parametrize("seed", range(12))
def test_check_and_repair_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    vol = 0.2 + 0.002 * seed * rng.standard_normal((3, 4))
    quotes = chain(rng.uniform(80, 125, (3, 4)), np.c_[[0.5, 0.55, 0.6]], vol)
    least, repair = least_change_by_brute_force(quotes), repair_arbitrage(quotes)
    assert repair.violations.empty == (least < 1e-9)
    assert least - 1e-9 <= repair.moved.change.abs().sum() < least + 0.01
    assert least_change_by_brute_force(quotes.assign(price=repair.price)) < 1e-9


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 12)),
    vol=st.sampled_from([0.05, 0.3, 1.5]),
    noise=st.sampled_from([0, 0.02, 0.4]),
    decimals=st.sampled_from([1, 15]),
    smooth=st.booleans(),
)
def test_any_chain_gives_a_surface_without_arbitrage(seed, shape, vol, noise, decimals, smooth):
    rng = np.random.default_rng(seed)
    strike, tau = (
        100 * np.exp(rng.normal(0, 0.25, shape)),
        np.exp(rng.uniform(-5, 1, (shape[0], 1))),
    )
    vols, kind = (
        vol * np.exp(noise * rng.standard_normal(shape)),
        rng.choice(["call", "put"], shape),
    )
    quotes = chain(strike, tau, vols, kind, rate=0.05).round({"price": decimals})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        surface = kahale_surface(quotes, smooth=smooth)
    assert_free_of_arbitrage(surface, 200)
    repriced = surface.price(quotes.strike, quotes.tau, kind=quotes.kind)
    assert repriced == pytest.approx(surface.repair.price, abs=1e-9)


def test_a_real_day(shared):
    quotes = prepare_quotes(min((shared / "data" / "options" / "spx-2019").iterdir()))
    quotes = quotes[quotes.tau < 0.07]
    surface = kahale_surface(quotes)
    assert set(surface.repair.violations.kind) >= {"butterfly", "calendar"}
    price = surface.price(quotes.strike, quotes.tau, kind=quotes.kind)
    assert ((quotes.bid - 1e-8 <= price) & (price <= quotes.ask + 1e-8)).all()
    assert_free_of_arbitrage(surface)


def test_a_narrow_dip_in_the_tail_between_expiries_is_found(shared):
    surface = kahale_surface(prepare_quotes(shared / "data/options/spx-2019/SPX_20190516.csv.gz"))
    start, end = surface.expiries[20:22]
    tau = start + np.array([[1 / 3], [2 / 3]]) * (end - start)
    forward = surface.forward(tau)
    calls = surface.price(np.linspace(1.5, 1.6, 101) * forward, tau) / forward
    assert np.diff(calls, 2).min() > -1e-15


def test_unusable_quotes_are_announced():
    with pytest.warns(SweepfarmWarning, match="2 of 3 quotes"):
        surface = kahale_surface(calls((1, 100, 8), (0, 100, 0), (1, 90, np.nan)))
    assert surface.price(100, 1) == pytest.approx(8)
    with pytest.raises(InputError, match="tau must not be negative"):
        surface.price(100, -1)

import dataclasses

import numpy as np
import pytest
from scipy.linalg import solve_banded

from sweepfarm._core.errors import InputError
from sweepfarm.models import (
    BlackScholes,
    ExpOU,
    FastScale,
    Heston,
    TwoScale,
    TwoScaleExpOU,
    simulate_prices,
)

FAST = FastScale(v2=-0.003, v3=0.0007, sigma_bar=0.2)
TWO = TwoScale.from_gomez(v0=0.002, v1=-0.001, v2=-0.003, v3=0.0007, sigma_bar=0.3)
MARKET = {"spot": 100, "rate": 0.05, "dividend": 0.02}


def test_fouque_equation_16():
    correction = FAST.price(105, 0.5, spot=100, rate=0.05) - BlackScholes(0.2).price(
        105, 0.5, spot=100, rate=0.05
    )
    assert correction == pytest.approx(0.451645695380, abs=1e-10)


def test_volatility_is_the_line_and_the_line_gives_back_the_model():
    slope, intercept = FAST.line(rate=0.05, dividend=0.02)
    strikes, tau = np.array([90, 105]), np.array([[0.2], [1]])
    np.testing.assert_allclose(
        FAST.implied_vol(strikes, tau, **MARKET), slope * np.log(strikes / 100) / tau + intercept
    )
    again = FastScale.from_line(slope, intercept, sigma_bar=0.2, rate=0.05, dividend=0.02)
    assert again.parameters == pytest.approx(FAST.parameters)


def test_fouque_equation_19_and_its_inverse():
    model = FastScale.from_exp_ou(ExpOU(0.1, 200, 0.5, -0.3), risk_premium=0.5, excess_return=0.05)
    assert (model.v2, model.v3) == pytest.approx((1.8696029e-4, 1.7174835e-5), rel=1e-7)
    assert model.line(rate=0.05) == pytest.approx((-0.01717484, 0.09924676), abs=1e-8)
    assert model.to_exp_ou(alpha=200, nu=0.5, excess_return=0.05) == pytest.approx((-0.3, 0.5))
    with pytest.raises(InputError, match="needs rho"):
        model.to_exp_ou(alpha=20000, nu=0.5)


def test_gomez_equations_3_52_and_3_65():
    market = {"spot": 100, "rate": 0.05}
    plain = BlackScholes(0.3)
    correction = TWO.price(108, 0.5, **market) - plain.price(108, 0.5, **market)
    assert correction / plain.greeks(108, 0.5, **market).vega == pytest.approx(
        0.005563540131, abs=1e-10
    )
    c = TWO.coefficients(rate=0.05)
    shift = c["b_eps"] + c["b_delta"] * 0.5 + (c["a_eps"] / 0.5 + c["a_delta"]) * np.log(1.08)
    assert shift == pytest.approx(0.005563540131, abs=1e-10)
    assert TWO.implied_vol(108, 0.5, **market) - 0.3 == pytest.approx(shift)
    assert (TWO.v2, TWO.v2_gomez) == pytest.approx((-0.0016, -0.003))
    assert TwoScale.from_coefficients(**c, sigma_bar=0.3, rate=0.05).parameters == pytest.approx(
        TWO.parameters
    )


def test_almeida_and_danas_binary_calls():
    def prices(v2, v3):
        return FastScale(v2=v2, v3=v3, sigma_bar=0.432).binary_price(
            [24, 26], 24 / 252, spot=23.6, rate=0.23
        )

    np.testing.assert_allclose(prices(0, 0), [0.478075, 0.259000], atol=1e-6)
    np.testing.assert_allclose(
        prices(-0.0139, 0.0034) - prices(0, 0), [0.048934, 0.047734], atol=1e-6
    )


@pytest.mark.parametrize("model", [FAST, TWO])
def test_the_payoff_formulas_agree(model):
    tau = np.array([0, 0.1, 2])
    spread = (
        model.price(103.001, tau, kind="put", **MARKET)
        - model.price(102.999, tau, kind="put", **MARKET)
    ) / 0.002
    binary = model.binary_price(103, tau, kind="put", **MARKET)
    np.testing.assert_allclose(binary, spread, atol=1e-8)
    np.testing.assert_allclose(
        model.payoff_price(lambda x: x <= 103, tau, **MARKET), binary, atol=1e-10
    )
    calls = model.price(97, tau, **MARKET)
    np.testing.assert_allclose(
        model.payoff_price(lambda x: max(x - 97, 0), tau, **MARKET), calls, atol=1e-9
    )
    for barrier in (1e-3, 1e6):
        np.testing.assert_allclose(
            model.knock_out_price(97, tau, barrier=barrier, **MARKET), calls, atol=1e-9
        )


def finite_difference_knock_out(model, barrier, strike, sign, tau):
    """Black-Scholes and its correction by Crank-Nicolson, with zero on the barrier."""
    sigma, steps = model.sigma_bar, 500
    dy = np.log(100 / barrier) / 150
    y = np.log(barrier) + dy * np.arange(int(1.6 / abs(dy)))
    times = tau * np.linspace(0, 1, steps + 1) ** 2

    def derivative(values):
        return np.gradient(values, dy, edge_order=2)

    def gamma(values):
        second = np.empty_like(values)
        second[1:-1] = np.diff(values, 2) / dy**2
        second[0], second[-1] = 3 * second[1] - 3 * second[2] + second[3], second[-2]
        return second - derivative(values)

    def advance(values, source, vol, dt):
        diffusion, drift = vol**2 / 2 / dy**2, (0.03 - vol**2 / 2) / (2 * dy)
        stencil = np.array([diffusion + drift, -2 * diffusion - 0.05, diffusion - drift]) * dt / 2
        right = values[1:-1] + np.convolve(values, stencil, "valid") - dt * source[1:-1]
        bands = np.repeat(([0, 1, 0] - stencil)[:, None], len(right), axis=1)
        return np.pad(solve_banded((1, 1), bands, right), 1)

    payoff = np.pad(np.maximum(sign * (np.exp(y) - strike), 0)[1:-1], 1)
    plain, bumped, correction = payoff, payoff, 0 * y
    v0, v1 = model.parameters.get("v0", 0), model.parameters.get("v1", 0)
    for dt in np.diff(times):
        before = plain, bumped
        plain, bumped = advance(plain, 0 * y, sigma, dt), advance(bumped, 0 * y, sigma + 1e-5, dt)
        middle = (before[0] + plain) / 2
        vega = ((before[1] + bumped) / 2 - middle) / 1e-5
        source = model.v2_gomez * gamma(middle) + model.v3 * derivative(gamma(middle))
        correction = advance(
            correction, source + 2 * (v0 * vega + v1 * derivative(vega)) / sigma, sigma, dt
        )
    return plain[150], correction[150]


@pytest.mark.parametrize(
    "model",
    [
        FAST,
        TwoScale(v0=0.01, v1=0, v2=0, v3=0, sigma_bar=0.2),
        TwoScale(v0=0, v1=0.002, v2=0, v3=0, sigma_bar=0.2),
    ],
)
@pytest.mark.parametrize(
    ("barrier", "strike", "kind"),
    [(85, 100, "call"), (120, 95, "put"), (125, 100, "call"), (85, 105, "put")],
)
def test_knock_outs_solve_their_equation(model, barrier, strike, kind):
    plain, correction = finite_difference_knock_out(
        model, barrier, strike, 1 if kind == "call" else -1, 0.8
    )
    contract = {"barrier": barrier, "kind": kind, **MARKET}
    leading = FastScale(v2=0, v3=0, sigma_bar=0.2).knock_out_price(strike, 0.8, **contract)
    assert leading == pytest.approx(plain, abs=1e-3)
    assert model.knock_out_price(strike, 0.8, **contract) - leading == pytest.approx(
        correction, rel=3e-3, abs=2e-4
    )


def test_an_option_at_or_beyond_its_barrier_is_dead():
    prices = FAST.knock_out_price(100, 1, barrier=[90, 100, 110], direction="down", **MARKET)
    assert prices[0] > 0
    assert prices[1:].tolist() == [0, 0]
    assert FAST.knock_out_price(120, 1, barrier=110, **MARKET) == 0


def test_the_error_against_a_fast_heston_model_falls_as_one_over_the_rate():
    def error(kappa):
        heston = Heston(0.04, kappa, 0.04, 0.3 * np.sqrt(kappa), -0.6)
        v3 = -heston.rho * heston.xi * heston.theta / (2 * kappa)
        strikes = [90, 100, 110]
        expansion = FastScale(v2=2 * v3, v3=v3, sigma_bar=0.2).price(strikes, 1, **MARKET)
        return np.abs(expansion - heston.price(strikes, 1, **MARKET)).max()

    assert error(400) / error(1600) == pytest.approx(4, rel=0.1)


def test_the_slow_skew_matches_simulation():
    dynamics = TwoScaleExpOU(0.2, 100, 0.5, delta=0.1, nu_slow=0.5, rho_slow=-0.8, slow_vol0=0.25)
    strikes = np.array([90.0, 112])
    vols = simulate_prices(
        dynamics, strikes, 1.0, spot=100, seed=1, paths=40_000, steps_per_year=500
    ).implied_vol
    formula = TwoScale.from_exp_ou(dynamics).implied_vol(strikes, 1.0, spot=100)
    assert np.diff(formula) == pytest.approx(np.diff(vols), rel=0.06)


def test_sigma_bar_must_be_positive():
    with pytest.raises(InputError, match="sigma_bar"):
        dataclasses.replace(FAST, sigma_bar=0)


def test_a_ladder_of_spots_through_a_barrier_is_one_contract():
    ladder = {"barrier": 92, "spot": np.array([100, 95, 91, 80]), "kind": "put"}
    with pytest.raises(InputError, match=r"both sides of the barrier 92.*direction"):
        FAST.knock_out_price(100, 1, **ladder)
    down, up = FAST.knock_out_price(100, 1, direction=[["down"], ["up"]], **ladder)
    assert (down != 0).tolist() == (up == 0).tolist() == [True, True, False, False]
    own = FAST.knock_out_price(100, 1, barrier=[92, 92.5], spot=[100, 80], kind="put")
    assert own[0] == down[0]
    assert own[1] > up[3]

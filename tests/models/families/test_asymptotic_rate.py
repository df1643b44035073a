"""Theory: Black-Scholes misses by order 1/√α, and the corrected price by order 1/α."""

import numpy as np
import pytest

from sweepfarm.models import ExpOU, FastScale, RiskPremium, TwoScale, TwoScaleExpOU, simulate_prices

MARKET = {"spot": 100, "rate": 0.02, "kind": "put"}
UNCORRECTED = FastScale(v2=0, v3=0, sigma_bar=0.2)


def order(scales, errors):
    return np.polyfit(np.log(scales), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("rho", "gamma", "strike", "barrier", "paths"),
    [(-0.7, 0, 90, None, 300_000), (0, -0.5, 100, None, 10_000), (-0.7, 0, 100, 88, 60_000)],
    ids=["skew", "risk premium", "barrier"],
)
def test_the_fast_scale_error_falls_like_one_over_alpha(rho, gamma, strike, barrier, paths):
    alphas, errors = [25, 50, 100], []
    for alpha in alphas:
        model = ExpOU(sigma_bar=0.2, alpha=alpha, nu=0.3, rho=rho)
        options = {"premium": RiskPremium(volatility=gamma), "lower_barrier": barrier}
        run = simulate_prices(model, strike, 0.25, seed=alpha, paths=paths, **options, **MARKET)
        errors.append(
            [
                formula.knock_out_price(strike, 0.25, barrier=barrier or 1, **MARKET) - run.price
                for formula in (FastScale.from_exp_ou(model, risk_premium=gamma), UNCORRECTED)
            ]
        )
    corrected, uncorrected = order(alphas, errors)
    assert corrected == pytest.approx(-1, abs=0.2)
    assert -0.6 < uncorrected < -0.1


def test_the_two_scale_error_falls_like_the_small_parameters():
    scales, errors, strike = [1, 1 / 2, 1 / 4], [], np.array([88, 112])
    for scale in scales:
        model = TwoScaleExpOU(
            sigma_bar=0.2, alpha=12 / scale, nu=0.25, delta=0.5 * scale, nu_slow=0.3,
            rho=-0.4, rho_slow=-0.5, slow_vol0=0.2,
        )  # fmt: skip
        run = simulate_prices(model, strike, 0.5, seed=1, **MARKET)
        errors.append(TwoScale.from_exp_ou(model).price(strike, 0.5, **MARKET) - run.price)
    assert order(scales, np.linalg.norm(errors, axis=1)) == pytest.approx(1, abs=0.25)

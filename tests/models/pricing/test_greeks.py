"""Greeks at the corners of the parameters, against laws that are known in closed form."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import stats

from sweepfarm import SweepfarmWarning
from sweepfarm.models import CEV, Bates, BlackScholes, Heston, HullWhite, SteinStein

STRIKES = np.array([60.0, 90, 102, 112, 150])
MARKET = {"spot": 100, "rate": 0.05, "dividend": 0.02}
FORWARD, DISCOUNT = 100 * np.exp(0.03), np.exp(-0.05)


@pytest.mark.parametrize(("v0", "xi"), [(0.04, 1.0), (0.0, 0.4), (0.2, 0.25)])
def test_gamma_at_perfect_correlation_is_a_chi_squares_density(v0, xi):
    """With ρ = 1 and κ = ξ/2, log(S/F) is (v − v0 − κθτ)/ξ: the variance's own law."""
    kappa, theta = xi / 2, 0.04
    scale = xi**2 * -np.expm1(-kappa) / (4 * kappa)
    law = stats.ncx2(4 * kappa * theta / xi**2, v0 * np.exp(-kappa) / scale, scale=scale)
    variance = xi * np.log(STRIKES / FORWARD) + v0 + kappa * theta
    exact = DISCOUNT * STRIKES * xi * law.pdf(variance) / 100**2
    gamma = Heston(v0, kappa, theta, xi, 1).greeks(STRIKES, 1, **MARKET).gamma
    np.testing.assert_allclose(gamma, exact, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "sigma"),
    [
        (Heston(0, 0, 0, 0, 0), 0),
        (Heston(0, 3, 0, 1, -0.5), 0),
        (Bates(0, 0, 0, 0, 0, 0, 0, 0), 0),
        (SteinStein(0, 0, 0, 0, 0), 0),
        (Heston(1e-10, 0, 0, 0, 0), 1e-5),
        (HullWhite(0.001, 0), 0.001),
        (CEV(0.001, 1), 0.001),
    ],
)
def test_with_little_or_no_volatility_they_are_black_and_scholess(model, sigma):
    strikes = np.append(STRIKES, FORWARD * np.exp(sigma or 0.01))
    ours, exact = (each.greeks(strikes, 1, **MARKET) for each in (model, BlackScholes(sigma)))
    for name in ("delta", "gamma", "theta", "rho"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), 1e-4, 1e-5)


def mertons_gamma(mean, deviation):
    """With one jump a year and no diffusion, but for the atom of no jump."""
    jumps, drift = np.arange(1, 30)[:, None], np.expm1(mean + deviation**2 / 2)
    law = stats.norm(jumps * mean - drift, np.sqrt(jumps) * deviation)
    density = (stats.poisson(1).pmf(jumps) * law.pdf(np.log(STRIKES / FORWARD))).sum(axis=0)
    return DISCOUNT * STRIKES * density / 100**2


def test_bates_without_diffusion_has_the_gamma_of_its_jumps():
    gamma = Bates(0, 0, 0, 0, 0, 1, -0.1, 0.1).greeks(STRIKES, 1, **MARKET).gamma
    np.testing.assert_allclose(gamma, mertons_gamma(-0.1, 0.1), atol=1e-7)
    with pytest.warns(SweepfarmWarning, match="averages over"):
        gamma = Bates(0, 0, 0, 0, 0, 1, -0.1, 0).greeks(STRIKES, 1, **MARKET).gamma
    np.testing.assert_allclose(gamma, 0, atol=1e-7)


def test_every_greek_agrees_with_the_prices_at_every_corner():
    def price(model, spot=100, tau=1, rate=0.05):
        return model.price(STRIKES, tau, spot=spot, rate=rate, dividend=0.02)

    for corner in itertools.product([0, 0.04], [0, 0.5, 50], [0, 0.04], [0, 1], [-1, 1]):
        model = Heston(*corner)
        vols = (dataclasses.replace(model, v0=(model.v0**0.5 + e) ** 2) for e in (1e-4, -1e-4))
        up, down = price(model, spot=100.02), price(model, spot=99.98)
        expected = {
            "delta": (up - down) / 0.04,
            "gamma": (up - 2 * price(model) + down) / 0.02**2,
            "vega": np.subtract(*map(price, vols)) / 2e-4,
            "theta": (price(model, tau=0.999) - price(model, tau=1.001)) / 0.002,
            "rho": (price(model, rate=0.0501) - price(model, rate=0.0499)) / 2e-4,
        }
        for name, ours in vars(model.greeks(STRIKES, 1, **MARKET)).items():
            np.testing.assert_allclose(ours, expected[name], 2e-4, 1e-4, err_msg=f"{name} {corner}")

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.integrate import solve_ivp
from scipy.stats import poisson

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.models import (
    Bates,
    BlackScholes,
    FourierModel,
    Heston,
    Options,
    SteinStein,
    parameter,
)
from sweepfarm.models._pricing.inversion import _by_filon, normalised_values

STRIKES = np.array([60.0, 90, 100, 110, 150])


@dataclass(frozen=True)
class Merton(FourierModel):
    sigma: float = parameter(at_least=0)
    rate: float = parameter(at_least=0)
    mean: float = parameter()
    spread: float = parameter(at_least=0)

    def log_characteristic(self, u, tau):
        def cumulant(s):
            return self.sigma**2 * s * s / 2 + self.rate * np.expm1(
                self.mean * s + (self.spread * s) ** 2 / 2
            )

        return tau * (cumulant(1j * u) - 1j * u * cumulant(1))

    def series(self, strike, tau):
        growth = self.mean + self.spread**2 / 2
        return sum(
            poisson.pmf(n, self.rate * tau)
            * BlackScholes(np.sqrt(self.sigma**2 + n * self.spread**2 / tau)).price(
                strike, tau, spot=100 * np.exp(n * growth - self.rate * tau * np.expm1(growth))
            )
            for n in range(130)
        )


@pytest.mark.parametrize("tau", [1 / 365, 0.5, 10])
@pytest.mark.parametrize(
    "model", [Merton(0.2, 0.5, -0.2, 0.3), Merton(0.001, 2, 0.05, 0.1), Merton(0, 1, -0.1, 0.2)]
)
def test_a_users_model_matches_mertons_series(model, tau):
    np.testing.assert_allclose(
        model.price(STRIKES, tau, spot=100), model.series(STRIKES, tau), atol=2e-8, rtol=0
    )


def test_a_users_model_has_greeks():
    ours = Merton(0.2, 0, 0, 0).greeks(STRIKES, 0.7, spot=100, rate=0.04, dividend=0.01, kind="put")
    exact = BlackScholes(0.2).greeks(STRIKES, 0.7, spot=100, rate=0.04, dividend=0.01, kind="put")
    np.testing.assert_allclose(list(vars(ours).values()), list(vars(exact).values()), atol=1e-4)


def test_a_price_below_the_noise_has_no_volatility_unless_moments_are_known():
    class Bounded(Merton):
        def has_moment(self, p, tau):
            return np.full(np.shape(p), True)

    assert np.isnan(Merton(0.2, 0, 0, 0).implied_vol(200, 0.1, spot=100))
    assert Bounded(0.2, 0, 0, 0).implied_vol(200, 0.1, spot=100) == pytest.approx(0.2, rel=1e-10)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda u, tau: np.exp(-0.02 * tau * u * (u + 1j)), "logarithm"),
        (lambda u, tau: -0.02 * tau * u * u, "martingale"),
        (lambda u, tau: np.where(u.real < 3, -0.02 * tau * u * (u + 1j), np.nan), "not finite"),
    ],
)
def test_a_mistaken_characteristic_function_is_refused(formula, message):
    mistaken = type("Mistaken", (FourierModel,), {"log_characteristic": staticmethod(formula)})
    with pytest.raises(InputError, match=message):
        mistaken().price(100, 1, spot=100)


def test_an_integral_that_does_not_converge_warns():
    with pytest.warns(SweepfarmWarning, match="did not converge"):
        Merton(0, 1, -0.2, 0).price(100, 1, spot=100)


@pytest.mark.parametrize("days", [7, 365, 1825])
def test_bates_against_quantlib(days):
    model = Bates(0.03, 2, 0.05, 0.6, -0.6, jump_rate=0.4, jump_mean=-0.15, jump_vol=0.2)
    today = ql.Settings.instance().evaluationDate
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.03, 0.01)
    ]
    process = ql.BatesProcess(
        *curves, ql.QuoteHandle(ql.SimpleQuote(100)), *model.parameters.values()
    )
    engine = ql.BatesEngine(ql.BatesModel(process), 1e-11, 1_000_000)
    for strike in STRIKES:
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(today + days)
        )
        option.setPricingEngine(engine)
        price = model.price(strike, days / 365, spot=100, rate=0.03, dividend=0.01, kind="put")
        assert price == pytest.approx(option.NPV(), abs=1e-7)


@pytest.mark.parametrize("jumps", [(1, -0.1, 0.2), (40, -0.05, 0)])
def test_bates_with_constant_variance_is_merton(jumps):
    prices = Bates(0.0004, 1, 0.0004, 0, 0, *jumps).price(STRIKES, 1, spot=100)
    np.testing.assert_allclose(prices, Merton(0.02, *jumps).series(STRIKES, 1), atol=2e-8, rtol=0)


def test_the_slow_path_finds_the_narrow_peaks_of_nearly_equal_jumps():
    model, options = Bates(1e-4, 0, 0, 0, 0, 10, 0.118, 0.005), Options.of(STRIKES, 10, spot=100)
    slow = _by_filon(model, (), np.full(5, 0.5), options.tau, options.log_moneyness)
    np.testing.assert_allclose(slow, normalised_values(model, options), atol=1e-10, rtol=0)


def test_a_subclass_of_heston_is_priced_by_its_own_formula():
    class WithJumps(Heston):
        def log_characteristic(self, u, tau):
            return super().log_characteristic(u, tau) + Merton(
                0, 0.4, -0.15, 0.2
            ).log_characteristic(u, tau)

    diffusion = 0.03, 2, 0.05, 0.6, -0.6
    expected = Bates(*diffusion, 0.4, -0.15, 0.2).price(STRIKES, 0.5, spot=100)
    np.testing.assert_allclose(
        WithJumps(*diffusion).price(STRIKES, 0.5, spot=100), expected, atol=1e-8
    )


def test_bates_analytic_derivatives_match_differences():
    model = Bates(0.03, 2, 0.05, 0.6, -0.6, 0.4, -0.15, 0.2)
    nodes = np.array(np.broadcast_arrays(0.5, np.geomspace(0.01, 50, 16), 0.7))
    names = ("kappa", "rho", "jump_rate", "jump_mean", "jump_vol")
    numerical = FourierModel._exponent(model, nodes, names)
    np.testing.assert_allclose(model._exponent(nodes, names), numerical, rtol=1e-4, atol=1e-6)


def test_published_schoebel_zhu_prices(shared):
    for row in pd.read_csv(shared / "reference" / "schoebel_zhu_prices.csv").itertuples():
        model = SteinStein(row.vol0, row.kappa, row.theta, row.xi, row.rho)
        price = model.price(
            row.strike, row.T, spot=row.spot, rate=row.r, dividend=row.q, kind=row.type
        )
        assert price == pytest.approx(row.price, abs=1e-6 if "li_wu" in row.case else 1e-3), (
            row.case
        )


@pytest.mark.parametrize("tau", [0.01, 4])
@pytest.mark.parametrize(
    "model",
    [
        SteinStein(0.2, 4, 0.25, 0.5, -0.7),
        SteinStein(0.1, 0.01, 3, 1e-3, 0.5),
        SteinStein(0.3, 0.1, 0.2, 2, 1),
    ],
)
def test_stein_stein_solves_the_riccati_equations(model, tau):
    u = np.array([0.1, 2, 9, 30]) - 0.5j
    s, pull, xi = 1j * u, model.kappa * model.theta, model.xi
    beta = model.kappa - model.rho * xi * s

    def slopes(_, state):
        d, b, _ = state.reshape(3, -1)
        return np.concatenate(
            [
                s * (s - 1) - 2 * beta * d + (xi * d) ** 2,
                pull * d - beta * b + xi**2 * b * d,
                pull * b + xi**2 * (b * b + d) / 2,
            ]
        )

    solution = solve_ivp(
        slopes, (0, tau), np.zeros(12, complex), rtol=1e-12, atol=1e-14, method="DOP853"
    )
    d, b, c = solution.y[:, -1].reshape(3, -1)
    expected = d * model.vol0**2 / 2 + b * model.vol0 + c
    np.testing.assert_allclose(model.log_characteristic(u, tau), expected, rtol=1e-9)


@pytest.mark.parametrize("rho", [-1, -0.6, 1])
def test_stein_stein_reverting_to_zero_is_a_heston_model(rho):
    tau = np.array([0.02, 1, 10])[:, None]
    stein, heston = SteinStein(0.2, 1.5, 0, 0.4, rho), Heston(0.04, 3, 0.16 / 3, 0.8, rho)
    np.testing.assert_allclose(
        stein.price(STRIKES, tau, spot=100), heston.price(STRIKES, tau, spot=100), atol=2e-8
    )
    if abs(rho) < 1:
        np.testing.assert_allclose(
            stein.implied_vol(STRIKES, tau, spot=100),
            heston.implied_vol(STRIKES, tau, spot=100),
            atol=1e-6,
        )


@pytest.mark.parametrize("kappa", [0, 3])
def test_stein_stein_without_noise_is_black_scholes(kappa):
    expected = BlackScholes(0.2).price(STRIKES, 2, spot=100)
    np.testing.assert_allclose(
        SteinStein(0.2, kappa, 0.2, 0, 0.5).price(STRIKES, 2, spot=100), expected, atol=1e-8
    )

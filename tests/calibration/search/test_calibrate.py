import dataclasses
import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from benchmarks.heston import quantlib_calibration
from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.calibration import calibrate
from sweepfarm.market import prepare_quotes
from sweepfarm.models import (
    CEV,
    Bates,
    BlackScholes,
    FastScale,
    FourierModel,
    Heston,
    Model,
    SteinStein,
    TwoScale,
    parameter,
)
from sweepfarm.models._pricing.black import black_price

TRUE = Heston(v0=0.02, kappa=3.0, theta=0.05, xi=0.9, rho=-0.65)
MARKET = {"spot": 100.0, "rate": 0.03, "dividend": 0.01}


def surface(model, expiries=(0.05, 0.15, 0.5, 1.0, 2.0), noise=0.0, seed=0, by_vol=False):
    """Simulated quotes, with independent errors in volatility."""
    tau = np.repeat(expiries, 11)
    strike = 100 * np.exp(0.15 * np.sqrt(tau) * np.tile(np.linspace(-2.5, 1.5, 11), len(expiries)))
    kind = np.where(strike < 100, "put", "call")
    price = model.price(strike, tau, kind=kind, **MARKET)
    if noise or by_vol:
        vol = model.implied_vol(strike, tau, **MARKET)
        vol += noise * np.random.default_rng(seed).normal(size=len(tau))
        undiscounted = black_price(100 * np.exp(0.02 * tau), strike, vol * tau**0.5, kind == "call")
        price = np.exp(-0.03 * tau) * undiscounted
    return pd.DataFrame({"strike": strike, "tau": tau, "kind": kind, "price": price, **MARKET})


@pytest.fixture(scope="module")
def spx_day(shared):
    return prepare_quotes(sorted((shared / "data/options/spx-2019").glob("*.csv.gz"))[0])


@pytest.fixture
def lin():
    """Table 6.2 and appendix A of Lin (2002)."""
    return pd.DataFrame(
        {
            "strike": [1100, 1195, 1270, 1050, 1175, 1450, 995, 1200, 1650],
            "price": [91, 6.8, 0.9, 176.6, 87.5, 4.2, 286.8, 156.3, 16.4],
            "tau": np.repeat([0.00822, 0.5836, 1.8493], 3),
            "rate": np.repeat([0.034, 0.0331, 0.0365], 3),
            "dividend": np.repeat([0.01162, 0.01309, 0.0129], 3),
            "spot": 1186.73,
            "kind": "call",
        }
    )


@pytest.mark.parametrize("loss", ["vol", "price", "relative"])
@pytest.mark.parametrize(
    "model",
    [
        TRUE,
        Heston(0.5, 0.7, 0.3, 1.5, 0.4),
        BlackScholes(0.3),
        CEV(0.2 * 100**3, -2),
        SteinStein(0.15, 3, 0.2, 0.3, -0.6),
        Bates(0.02, 2, 0.04, 0.5, -0.6, 0.3, -0.15, 0.12),
        FastScale(v2=-0.001, v3=2e-5, sigma_bar=0.2),
        TwoScale(v0=-0.002, v1=1e-4, v2=-0.001, v3=2e-5, sigma_bar=0.2),
    ],
    ids=lambda model: model.name,
)
def test_every_model_is_recovered_from_its_own_prices(model, loss):
    fixed = {"sigma_bar": 0.2} if hasattr(model, "sigma_bar") else None
    fit = calibrate(model.name, surface(model, by_vol=loss == "vol"), loss=loss, fixed=fixed)
    assert fit.converged
    assert fit.model.parameters == pytest.approx(model.parameters, rel=1e-4)


def test_random_heston_models_are_recovered():
    rng = np.random.default_rng(5)
    for _ in range(25):
        v0, kappa, theta, xi = np.exp(
            rng.uniform(np.log([0.005, 0.3, 0.01, 0.1]), np.log([0.5, 15, 0.5, 3]))
        )
        model = Heston(v0, kappa, theta, xi, rng.uniform(-0.9, 0.6))
        quotes = surface(model, by_vol=True)
        fit = calibrate("heston", quotes[quotes["price"] > 1e-8])
        assert fit.converged, model
        assert fit.model.parameters == pytest.approx(model.parameters, rel=2e-3), model


def test_dax(shared):
    table = pd.read_csv(shared / "reference" / "dax_2002_07_05.csv")
    facts = json.loads((shared / "reference" / "dax_2002_07_05.json").read_text())
    tau, rate = table["test_days"].to_numpy() / 365, table["test_zero_rate"].to_numpy()
    forward = facts["spot"] * np.exp(rate * tau)
    price = np.exp(-rate * tau) * black_price(
        forward, table["strike"].to_numpy(), table["implied_vol"].to_numpy() * tau**0.5, True
    )
    quotes = {
        "strike": table["strike"],
        "tau": tau,
        "kind": "call",
        "price": price,
        "spot": facts["spot"],
        "rate": rate,
    }
    for start in (None, facts["start"]):
        fit = calibrate("heston", quotes, start=start)
        assert fit.sse * 1e4 == pytest.approx(177.2, abs=0.1)
        assert (fit.model.kappa, fit.model.xi) == pytest.approx((15.66, 3.36), abs=0.01)


def test_a_real_day(spx_day):
    fit = calibrate("heston", spx_day)
    assert list(fit.model.parameters.values()) == pytest.approx(
        [0.0149, 4.49, 0.0364, 1.31, -0.683], rel=0.01
    )
    assert (fit.converged, fit.identified, fit.at_bounds) == (True, True, {})
    assert fit.rmse == pytest.approx(0.0039, abs=1e-4)
    np.testing.assert_allclose(fit.market_vol, spx_day["implied_vol"], atol=1e-12)
    contracts = {
        name: spx_day[name] for name in ("strike", "tau", "spot", "rate", "dividend", "kind")
    }
    np.testing.assert_allclose(fit.model_price, fit.model.price(**contracts), atol=1e-6, rtol=0)


@pytest.mark.parametrize("file", [0, 30, 57])
def test_the_fit_is_as_good_as_quantlibs(shared, file):
    day = prepare_quotes(sorted((shared / "data/options/spx-2019").glob("*.csv.gz"))[file])[::13]
    model, rmse = quantlib_calibration(day)
    fit = calibrate("heston", day)
    assert fit.rmse == pytest.approx(rmse, abs=1e-8)
    assert fit.model.parameters == pytest.approx(model.parameters, rel=2e-3)


@pytest.mark.parametrize(
    "model", ["bates", "stein-stein", "cev", "hull-white", "fast-scale", "two-scale"]
)
def test_every_model_fits_a_real_day_better_than_a_flat_volatility(spx_day, model):
    day = spx_day[::5]
    fit = calibrate(model, day)
    assert fit.converged
    assert fit.rmse < day["implied_vol"].std(ddof=0)


def test_lins_true_heston_optimum(lin):
    fit = calibrate("heston", lin, loss="price", fixed={"v0": 0.194938616**2})
    assert fit.sse == pytest.approx(23.69, abs=0.02)
    assert list(fit.model.parameters.values())[1:] == pytest.approx(
        [1.357, 0.07596, 0.595, -0.7312], rel=0.01
    )
    printed = {"v0": 0.194938616**2, "kappa": 0.719, "theta": 0.0164, "xi": 0.0183, "rho": -1}
    assert calibrate("heston", lin, loss="price", fixed=printed).sse == pytest.approx(
        2646.6, abs=0.1
    )


@pytest.mark.parametrize(
    ("model", "bounds", "name", "value", "sse"),
    [
        ("cev", None, "beta", -3.686 / 2, 440.60),
        ("cev", {"beta": (0, 1)}, "beta", 0, 805.21),
        ("hull-white", None, "xi", 0, 1302.03),
    ],
)
def test_lins_other_true_optima(lin, model, bounds, name, value, sse):
    # With a spot of 1, CEV's sigma is today's volatility, which Lin holds.
    lin[["strike", "price", "spot"]] /= 1186.73
    fit = calibrate(model, lin, loss="price", fixed={"sigma": 0.194938616}, bounds=bounds)
    assert fit.sse * 1186.73**2 == pytest.approx(sse, abs=0.02)
    assert fit.model.parameters[name] == pytest.approx(value, abs=2e-3)


@pytest.mark.parametrize("loss", ["vol", "price", "relative"])
def test_a_flat_surface_is_repriced(loss):
    quotes = surface(BlackScholes(0.2))
    fit = calibrate("heston", quotes, loss=loss)
    assert fit.converged
    assert fit.rmse < 1e-6
    assert {"kappa", "rho"} <= set(fit.unidentified)


def test_quotes_far_below_the_integrations_tolerance_still_count():
    quotes = pd.DataFrame(
        {
            "strike": np.tile([60, 80, 100, 120, 140], 3),
            "tau": np.repeat([0.02, 0.2, 1], 5),
            **MARKET,
        }
    )
    quotes["kind"] = np.where(quotes["strike"] < 100, "put", "call")
    quotes["price"] = BlackScholes(0.2).price(
        quotes["strike"], quotes["tau"], kind=quotes["kind"], **MARKET
    )
    assert quotes["price"].min() < 1e-50
    assert calibrate("heston", quotes).rmse < 1e-6


@pytest.mark.parametrize("noise", [0, 0.002])
def test_one_expiry_is_flagged_as_not_identified(noise):
    quotes = surface(TRUE, expiries=[0.5], noise=noise)
    fit = calibrate("heston", quotes)
    assert not fit.identified
    assert "not identified" in fit.message
    assert fit.rmse < noise + 1e-4
    for name, declared in Heston.declared_parameters().items():
        assert declared.bounds[0] <= fit.model.parameters[name] <= declared.bounds[1]
    assert calibrate("heston", quotes, fixed={"kappa": 3, "theta": 0.05}).identified
    assert not calibrate("two-scale", quotes).identified


def test_fewer_quotes_than_parameters():
    fit = calibrate("heston", surface(TRUE)[::20])
    assert not fit.identified
    assert fit.rmse < 1e-6
    assert np.isnan(list(fit.standard_errors.values())).all()


@pytest.mark.parametrize("fixed", [{}, {"xi": 0.9}, {"kappa": 3, "theta": 0.05}])
def test_fellers_condition_gives_the_constrained_optimum(fixed):
    quotes = surface(TRUE)
    fit = calibrate("heston", quotes, feller=True, fixed=fixed)
    assert 1 <= fit.model.feller_ratio < 1 + 1e-8
    assert "feller" in fit.at_bounds
    names = list(fit.standard_errors)

    def build(values):
        return dataclasses.replace(fit.model, **dict(zip(names, values, strict=True)))

    def loss(values):
        errors = (
            build(values).implied_vol(quotes["strike"], quotes["tau"], **MARKET) - fit.market_vol
        )
        return errors @ errors / fit.sse

    feller = {"type": "ineq", "fun": lambda values: build(values).feller_ratio - 1}
    bounds = [Heston.declared_parameters()[name].bounds for name in names]
    start = [0.9 * fit.model.parameters[name] for name in names]
    other = minimize(
        loss, start, method="SLSQP", bounds=bounds, constraints=feller, options={"eps": 1e-7}
    )
    assert 1 - 1e-4 < other.fun < 1.01


def test_a_binding_bound_is_reported_and_equals_fixing_there():
    quotes = surface(TRUE)
    fit = calibrate("heston", quotes, bounds={"rho": (-0.4, 0.4)})
    assert (fit.at_bounds, fit.model.rho) == ({"rho": "lower"}, -0.4)
    assert np.isnan(fit.standard_errors["rho"])
    assert "at its lower bound" in repr(fit)
    held = calibrate("heston", quotes, fixed={"rho": -0.4})
    assert fit.model.parameters == pytest.approx(held.model.parameters, rel=1e-3)
    assert fit.standard_errors["xi"] == pytest.approx(held.standard_errors["xi"], rel=1e-2)


@pytest.mark.parametrize(
    ("options", "codes", "words"),
    [
        ({}, [], "converged"),
        ({"feller": True}, [], "Feller's condition binds"),
        ({"bounds": {"rho": (-0.4, 0.4)}}, ["on-bound"], "rho (lower). Widen"),
        ({"quotes": surface(TRUE, expiries=[0.5])}, ["not-identified"], "values of v0, kappa"),
        ({"quotes": surface(TRUE).assign(doubts="stale: Check it.")}, ["stale"], "Check it."),
    ],
)
def test_doubts_say_what_to_try(options, codes, words):
    fit = calibrate("heston", **{"quotes": surface(TRUE), **options})
    assert [each.code for each in fit.doubts] == codes
    assert words in repr(fit)


def test_a_search_that_is_cut_short_is_in_doubt(monkeypatch):
    monkeypatch.setattr("sweepfarm._numerics.least_squares._MOST_EVALUATIONS", 2)
    assert calibrate("heston", surface(TRUE)).doubts[0].code == "not-converged"


def test_a_calibration_has_what_every_fit_has():
    fit = calibrate("heston", surface(TRUE, noise=0.002))
    half = 1.959964 * fit.standard_errors["xi"]
    assert fit.parameters == fit.model.parameters
    assert fit.interval("xi") == pytest.approx((fit.model.xi - half, fit.model.xi + half))


def test_the_end_of_a_formulas_domain_acts_as_a_bound():
    quotes = surface(Heston(0.04, 1, 0.04, 1, 0))
    fit = calibrate("hull-white", quotes)
    assert fit.at_bounds == {"xi": "upper"}
    assert fit.model.xi == pytest.approx(0.5, abs=1e-3)
    held = calibrate("hull-white", quotes, fixed={"xi": fit.model.xi})
    assert fit.model.sigma == pytest.approx(held.model.sigma, rel=1e-4)


def test_a_weight_of_two_is_a_repeated_quote_and_zero_is_none():
    quotes = surface(TRUE, noise=0.005)
    quotes["size"] = np.arange(len(quotes)) % 3
    weighted = calibrate("heston", quotes, weights="size")
    repeated = calibrate("heston", quotes.loc[quotes.index.repeat(quotes["size"])])
    assert weighted.model.parameters == pytest.approx(repeated.model.parameters, rel=1e-4)
    assert weighted.sse == pytest.approx(repeated.sse, rel=1e-6)
    assert len(weighted.model_vol) == len(quotes) > weighted.quotes_used


@pytest.mark.parametrize("model", [TRUE, CEV(0.2 * 100**0.5, 0.5)], ids=lambda model: model.name)
def test_standard_errors_cover_with_independent_noise(model):
    covered = []
    for seed in range(80):
        fit = calibrate(model.name, surface(model, noise=0.001, seed=seed), start=model)
        covered.append(
            [
                abs(fit.model.parameters[n] - v) < 1.96 * fit.standard_errors[n]
                for n, v in model.parameters.items()
            ]
        )
    assert (np.mean(covered, axis=0) > 0.86).all()
    assert np.mean(covered) < 0.99


def test_a_quote_without_a_volatility_is_left_out_aloud():
    quotes = surface(TRUE)
    quotes.loc[3, "price"] = 500
    quotes.loc[4, "price"] = np.nan
    with pytest.warns(SweepfarmWarning, match="2 of 55 quotes"):
        fit = calibrate("heston", quotes)
    assert fit.quotes_used == 53
    assert fit.rmse < 1e-6
    assert np.isnan(fit.market_vol[3])
    assert "2 unusable quotes" in fit.message


@dataclass(frozen=True)
class VarianceGamma(FourierModel):
    sigma: float = parameter(above=0, bounds=(0.01, 1), start=0.2)
    nu: float = parameter(above=0, bounds=(0.01, 1), start=0.1)
    theta: float = parameter(bounds=(-1, 0.4), start=0)

    def log_characteristic(self, u, tau):
        def cumulant(s):
            return -np.log(1 - self.nu * s * (self.theta + self.sigma**2 * s / 2)) / self.nu

        return tau * (cumulant(1j * u) - 1j * u * cumulant(1))


def test_a_users_characteristic_function_calibrates():
    model = VarianceGamma(0.15, 0.3, -0.2)
    assert calibrate(VarianceGamma, surface(model)).model.parameters == pytest.approx(
        model.parameters, rel=1e-5
    )


@dataclass(frozen=True)
class TwoValleys(Model):
    """Its loss has a false minimum near x = 1, and the true one near -1."""

    x: float = parameter(bounds=(-2, 2), start=0.7)

    def price_options(self, options):
        return BlackScholes(0.21 + 0.05 * (self.x**2 - 1) ** 2 + 0.005 * self.x).price_options(
            options
        )


def test_several_starts_escape_a_local_minimum():
    quotes = surface(BlackScholes(0.2))
    assert calibrate(TwoValleys, quotes, starts=1).model.x > 0
    fit = calibrate(TwoValleys, quotes, starts=8)
    assert (fit.starts, round(fit.model.x)) == (8, -1)


def test_a_search_that_ends_on_a_bound_falls_back_to_other_starts():
    assert calibrate("heston", surface(TRUE), bounds={"kappa": (5, 9)}).starts > 1


def test_a_model_is_found_by_reference(tmp_path, monkeypatch):
    (tmp_path / "my_models.py").write_text("from sweepfarm.models import BlackScholes as Flat")
    monkeypatch.syspath_prepend(tmp_path)
    assert calibrate("my_models:Flat", surface(BlackScholes(0.25))).model.sigma == pytest.approx(
        0.25
    )
    with pytest.raises(InputError, match="Did you mean 'Flat'"):
        calibrate("my_models:Flatt", surface(TRUE))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "hestn"}, "Did you mean 'heston'"),
        ({"model": "exp-ou"}, "no price formula"),
        ({"model": TRUE}, "name or class"),
        ({"loss": "vols"}, "Did you mean 'vol'"),
        ({"fixed": {"kapa": 1}}, "Did you mean 'kappa'"),
        ({"fixed": {"rho": 3}}, "rho must be at least -1"),
        ({"fixed": {"kappa": 1, "theta": 0.04, "xi": 1}, "feller": True}, "Feller"),
        ({"model": "cev", "feller": True}, "no Feller"),
        ({"bounds": {"xi": (2, 1)}}, "lower bound of xi"),
        ({"start": {"v0": -1}}, "start for v0"),
        ({"starts": 0}, "starts"),
        ({"weights": [1, 2]}, "each of the 55 quotes"),
        ({"weights": -np.ones(55)}, "not negative"),
        ({"quotes": "spx.csv"}, "read_quotes"),
        ({"quotes": surface(BlackScholes(0.2)).drop(columns="tau")}, "lack the columns tau"),
        ({"quotes": surface(BlackScholes(0.2))[:0]}, "no quotes"),
        ({"quotes": surface(BlackScholes(0.2)).assign(price=1e3)}, "Check the units"),
        ({"quotes": surface(BlackScholes(0.2)).assign(date=range(55))}, "55 dates"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        calibrate(**{"model": "heston", "quotes": surface(TRUE), **arguments})

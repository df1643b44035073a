"""A model may be given by its implied volatilities alone."""

from dataclasses import dataclass

import numpy as np
import pytest

from sweepfarm.calibration import bootstrap_calibration, calibrate, compare_models
from sweepfarm.models import CEV, BlackScholes, FastScale, Heston, Model, black76_price, parameter

TERMS = {"strike": np.tile(np.linspace(90, 110, 5), 4), "tau": np.repeat([0.2, 0.5, 1, 2], 5)}


@dataclass(frozen=True)
class Skewed(Model):
    level: float = parameter(above=0, bounds=(0.01, 2), start=0.15)

    def vol_options(self, options):
        return self.level - 0.1 * np.log(options.strike / options.forward)


def black(vol):
    return black76_price(vol, **TERMS, futures=100)


VOLS = 0.2 - 0.1 * np.log(TERMS["strike"] / 100)


def test_it_prices_by_blacks_formula():
    assert Skewed.has_formula()
    assert Skewed(0.2).price(100, 1, spot=100) == pytest.approx(7.965567, abs=1e-6)
    assert Skewed(0.2).price(90, 0, spot=100) == 10
    assert np.isnan(Skewed(0.01).price(200, 1, spot=100))


@pytest.mark.parametrize("loss", ["vol", "price"])
def test_it_calibrates_bootstraps_and_is_compared(loss):
    vols = VOLS + 0.002 * np.random.default_rng(1).normal(size=20)
    quotes = TERMS | {"price": black(vols), "spot": np.full(20, 100.0), "kind": np.full(20, "call")}
    fit = calibrate(Skewed, quotes, loss=loss)
    assert fit.model.level == pytest.approx(0.2 + np.mean(vols - VOLS), abs=5e-4)
    interval = bootstrap_calibration(Skewed, quotes, seed=1, replicates=99, loss=loss).intervals()
    assert interval["level"].lower < 0.2 < interval["level"].upper
    errors = compare_models(quotes, [Skewed, "black-scholes"], loss=loss).errors.abs().mean()
    assert errors["skewed"] < errors["black-scholes"]


def test_a_subclass_may_change_the_volatilities():
    class Higher(Skewed):
        def vol_options(self, options):
            return super().vol_options(options) + 0.05

    np.testing.assert_allclose(Higher(0.2).price(**TERMS, spot=100), black(VOLS + 0.05))


@pytest.mark.parametrize("parent", [Skewed(0.2), FastScale(v2=-0.002, v3=0.0005, sigma_bar=0.2)])
def test_a_subclass_may_change_the_prices(parent):
    class Dearer(type(parent)):
        def price_options(self, options):
            return super().price_options(options) + 0.25

    model, expected = Dearer(**parent.parameters), parent.price(**TERMS, spot=100) + 0.25
    np.testing.assert_allclose(model.price(**TERMS, spot=100), expected)
    np.testing.assert_allclose(black(model.implied_vol(**TERMS, spot=100)), expected)


def test_a_subclass_may_price_from_the_volatilities_that_it_inherits():
    class Priced(Skewed):
        def price_options(self, options):
            vol, kind = 1.1 * self.vol_options(options), np.where(options.is_call, "call", "put")
            return black76_price(vol, options.strike, options.tau, futures=100, kind=kind)

    np.testing.assert_allclose(Priced(0.2).price(**TERMS, spot=100), black(1.1 * VOLS))
    np.testing.assert_allclose(Priced(0.2).implied_vol(**TERMS, spot=100), 1.1 * VOLS)


@pytest.mark.parametrize(
    "parent", [BlackScholes(0.2), Heston(0.04, 3, 0.05, 0.4, -0.6), CEV(2, 0.5)], ids=repr
)
def test_a_subclass_that_shifts_its_parents_volatilities_is_priced_by_them(parent):
    @dataclass(frozen=True)
    class Shifted(type(parent)):
        shift: float = parameter(bounds=(-0.1, 0.2), start=0.0, default=0.0)

        def vol_options(self, options):
            return super().vol_options(options) + self.shift

    model, terms = Shifted(**parent.parameters, shift=0.05), {"spot": 100, "rate": 0.02}
    strikes = np.array([90.0, 100, 110])
    vols = parent.implied_vol(strikes, 0.5, **terms) + 0.05
    expected = [BlackScholes(v).price(k, 0.5, **terms) for v, k in zip(vols, strikes, strict=True)]
    np.testing.assert_allclose(model.implied_vol(strikes, 0.5, **terms), vols, rtol=1e-9)
    np.testing.assert_allclose(model.price(strikes, 0.5, **terms), expected, rtol=1e-9)
    up, down = (model.price(strikes, 0.5, spot=each, rate=0.02) for each in (100.01, 99.99))
    np.testing.assert_allclose(model.greeks(strikes, 0.5, **terms).delta, (up - down) / 0.02, 1e-4)
    quotes = {"strike": strikes, "tau": 0.5, "kind": "call", "price": expected, **terms}
    fit = calibrate(Shifted, quotes, fixed=parent.parameters)
    assert fit.parameters["shift"] == pytest.approx(0.05, abs=1e-7)


def test_greeks_by_differences_are_those_of_black_scholes():
    @dataclass(frozen=True)
    class Flat(Model):
        now: float = parameter(role="variance", above=0)

        def vol_options(self, options):
            return np.full(len(options.tau), self.now**0.5)

    terms = {"strike": [80, 100, 103], "tau": [2, 0.5, 0.02], "spot": 100, "rate": 0.03}
    ours, exact = (
        Flat(0.04).greeks(**terms, kind="put"),
        BlackScholes(0.2).greeks(**terms, kind="put"),
    )
    for name, values in vars(exact).items():
        np.testing.assert_allclose(getattr(ours, name), values, rtol=1e-4, err_msg=name)

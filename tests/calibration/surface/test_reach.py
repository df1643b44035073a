"""An answer that the quotes do not support says so. Any other warning fails a test."""

import numpy as np
import pytest

from sweepfarm._core import SweepfarmWarning
from sweepfarm.calibration import fit_surface, rebuild_surface
from sweepfarm.calibration._surface.methods import SURFACES
from sweepfarm.models import BlackScholes
from sweepfarm.studies._quotes.surface import surface as surface_study
from tests.calibration.surface.test_mixture import codes, heston_quotes, with_spread
from tests.calibration.surface.test_surface import chain

EXPIRIES = np.c_[[28, 91]] / 365


def questions(surface):
    """Of a time alone."""
    pointwise = surface.price, surface.implied_vol, surface.density, surface.probability
    yield from (lambda tau, each=each: each(100, tau) for each in pointwise)
    yield from (surface.atm_vol, surface.skew, surface.variance_swap, surface.kurtosis)
    yield lambda tau: surface.strike_at_delta(0.25, tau)


@pytest.fixture(scope="module", params=SURFACES)
def surface(request):
    fitted = fit_surface(heston_quotes(EXPIRIES, np.linspace(-3, 2, 11)), request.param)
    return rebuild_surface(fitted.to_arrays(), request.param)


def test_times_far_from_the_expiries_are_announced(surface):
    for ask in questions(surface):
        assert np.isfinite(ask([0.05, 0.2, 0.26])).all()
        with pytest.warns(SweepfarmWarning, match="182.5 days is well after the last expiry"):
            ask([0.2, 0.5])
        with pytest.warns(SweepfarmWarning, match="3.65 days is well before the first expiry"):
            ask(0.01)
    assert surface.local_vol(100, 0.001) > 0
    with pytest.warns(SweepfarmWarning, match="well after"):
        surface.local_vol(100, 0.5)


def test_volatilities_far_from_the_strikes_are_announced(surface):
    for ask in (surface.implied_vol, surface.local_vol):
        with pytest.warns(SweepfarmWarning, match="the volatility at 1.5 is extrapolated") as said:
            ask([100, 150], 0.1)
        assert [each.filename for each in said] == [__file__]
    assert surface.price(150, 0.1) < 1e-3
    assert surface.implied_vol([80, 118], 0.1).all()
    marked = surface.extrapolated([80, 90, 110, 118], np.c_[[0.05, 0.1, 0.3]])
    assert marked.tolist() == [[True] * 4, [True, False, False, True], [True] * 4]


def test_a_variance_swap_that_svis_wing_decides_is_announced():
    """The smile is a parabola, which SVI follows with a wide bend and a very steep wing."""
    x, tau = np.linspace(-1.1, 1.1, 23), 30 / 365
    quotes = chain(100 * np.exp(x), tau, np.sqrt((0.08 - 0.03 * x + 0.1 * x * x) / tau))
    with pytest.warns(SweepfarmWarning, match="swap comes from strikes far beyond the quotes"):
        fit_surface(quotes, "svi").variance_swap(tau)
    assert fit_surface(quotes).variance_swap(tau) > 0
    day = quotes.assign(forward=100.0, implied_vol=1.0)
    assert surface_study(day, "svi", maturities=[30])["doubts"] == "extrapolated"


def test_a_spike_in_local_volatility_is_announced():
    """From the second expiry on there may be a crash, and almost nothing ends on the way to it."""
    strike, flat = np.arange(60.0, 116), BlackScholes(0.2)
    early, late = (chain(strike, each, 0.2) for each in (0.05, 0.1))
    price = sum(p * flat.price(strike, 0.1, spot=s) for p, s in ((0.02, 51), (0.98, 101)))
    both = {name: np.r_[early[name], late.assign(price=price)[name]] for name in late}
    surface = fit_surface(both)
    assert surface.local_vol(100, 0.08) < 0.4
    with pytest.warns(SweepfarmWarning, match="Local volatility spikes to"):
        surface.local_vol(strike, 0.1)


@pytest.mark.parametrize("method", ["svi", "sabr"])
def test_a_formula_that_far_strikes_pull_off_the_level_is_in_doubt(method):
    z = np.linspace(-6, 3, 46)
    vol = 0.2 - 0.02 * z - 0.02 * np.exp(-z * z) + 0.02 * np.sin(z) * (z < -3)
    quotes = chain(100 * np.exp(0.1 * z), 0.25, vol, np.where(z < 0, "put", "call"))
    quotes = with_spread(quotes, np.where(abs(z) < 1, 0.01, 0.5))
    surface = fit_surface(quotes, method)
    assert abs(surface.atm_vol(0.25) - 0.18) > 0.005
    assert "poor-fit" in codes(surface)
    assert "Near the money" in surface.doubts[-1].message

"""What the base class derives, on surfaces whose answers are known."""

import numpy as np
import pytest
from scipy import integrate, stats

from sweepfarm import Fit
from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.calibration import fit_surface, kahale_surface, rebuild_surface
from sweepfarm.calibration._surface.calls import Calls
from sweepfarm.calibration._surface.methods import SURFACES
from sweepfarm.calibration._surface.smile_surface import SmileSurface
from tests.calibration.surface.test_surface import HESTON, assert_free_of_arbitrage, chain

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated")  # They go far from the quotes.

TIMES = np.array([0.1, 0.25, 0.6, 1.0, 1.7])


class Hyperbola(SmileSurface):
    """w = θ (1 − 0.6 φx + √((φx − 0.6)² + 0.64))/2 with φ = 2, and no derivatives."""

    method, title = "hyperbola", "Hyperbola"

    @classmethod
    def fit(cls, quotes):
        calls = Calls.of(quotes)
        return cls._fitted(quotes, calls, list(0.04 * calls.terms.tau[:, None]))

    def _smile(self, expiry, x):
        return self._coefficients[expiry] * hyperbola(x)


def hyperbola(x):
    return (1 - 1.2 * x + np.hypot(2 * x - 0.6, 0.8)) / 2


@pytest.fixture(scope="module")
def skewed():
    x, tau = np.linspace(-0.3, 0.2, 6), np.c_[[0.25, 1.0]]
    return Hyperbola.fit(chain(100 * np.exp(x), tau, 0.2 * np.sqrt(hyperbola(x))))


def test_black_scholes_has_its_known_values():
    quotes = chain(np.arange(70, 141, 10), np.c_[[0.25, 1.0]], 0.25, rate=0.05, dividend=0.02)
    surface = kahale_surface(quotes, smooth=True)
    assert isinstance(surface, Fit)
    assert (surface.doubts, surface.converged, surface.model) == ((), True, None)
    assert surface.rmse < 1e-9
    assert surface.forward(TIMES) == pytest.approx(100 * np.exp(0.03 * TIMES))
    assert surface.discount(TIMES) == pytest.approx(np.exp(-0.05 * TIMES))
    assert surface.local_vol([85, 100, 120], TIMES[:, None]) == pytest.approx(0.25, abs=1e-4)
    assert surface.variance_swap(TIMES) == pytest.approx(0.0625, rel=1e-5)
    assert surface.skewness(TIMES) == pytest.approx(0, abs=1e-4)
    assert surface.kurtosis(TIMES) == pytest.approx(3, abs=1e-3)
    known = {"atm_vol": 0.25, "skew": 0, "variance_swap": 0.0625}
    assert surface.parameters == pytest.approx(known, abs=1e-5)


def test_a_smile_gives_dupires_formula_in_total_variance(skewed):
    assert skewed.rmse < 1e-12
    x, tau, step = np.linspace(-0.5, 0.4, 7), TIMES[:4, None], 1e-4
    low, w, high = (0.04 * tau * hyperbola(x + each) for each in (-step, 0, step))
    slope, bend = (high - low) / (2 * step), (high - 2 * w + low) / step**2
    shape = (1 - x * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2
    assert skewed.local_vol(100 * np.exp(x), tau) ** 2 == pytest.approx(w / tau / shape, rel=1e-4)
    assert skewed.skew(tau) == pytest.approx(-0.12, abs=1e-6)
    assert_free_of_arbitrage(skewed)


def test_moments_are_those_of_the_density(skewed):
    x = np.linspace(-12, 4, 8001)
    density = skewed.density(100 * np.exp(x), 0.6) * 100 * np.exp(x)
    mean = integrate.trapezoid(x * density, x)
    second, third, fourth = (integrate.trapezoid((x - mean) ** n * density, x) for n in (2, 3, 4))
    assert skewed.variance_swap(0.6) == pytest.approx(-2 * mean / 0.6, rel=1e-4)
    assert skewed.skewness(0.6) == pytest.approx(third / second**1.5, rel=1e-4)
    assert skewed.kurtosis(0.6) == pytest.approx(fourth / second**2, rel=1e-4)


def test_a_moment_that_does_not_exist_is_announced():
    class Parabola(Hyperbola):
        def _smile(self, expiry, x):
            return 0.04 + 0.1 * x * x

    with pytest.warns(SweepfarmWarning, match="wings are too heavy"):
        assert np.isnan(Parabola.fit(chain([90, 100, 110], 1, 0.2)).variance_swap(1))


def test_strikes_have_the_deltas_asked_for(skewed):
    delta, tau = np.array([-0.01, -0.25, -0.6, 0.5, 0.25, 0.001]), TIMES[:, None]
    strike = skewed.strike_at_delta(delta, tau)
    width = skewed.implied_vol(strike, tau) * np.sqrt(tau)
    found = stats.norm.cdf(np.log(100 / strike) / width + width / 2) - (delta < 0)
    assert found - delta == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("method", SURFACES)
def test_a_surface_is_rebuilt_to_the_bit_from_padded_arrays(method):
    tau = np.c_[[0.1, 0.4, 1.0]]
    strike = 100 * np.exp(0.2 * np.sqrt(tau) * np.linspace(-2, 1.5, 9))
    vol = HESTON.implied_vol(strike, tau, spot=100, rate=0.02)
    surface = fit_surface(chain(strike, tau, vol, rate=0.02), method)
    padded = {
        name: np.append(each, [np.nan] * 2) if each.ndim else each
        for name, each in surface.to_arrays().items()
    }
    rebuilt, at = rebuild_surface(padded, method), ([70, 99, 120], TIMES[:, None])
    for name in ("price", "density", "local_vol"):
        np.testing.assert_array_equal(getattr(rebuilt, name)(*at), getattr(surface, name)(*at))
    assert rebuild_surface(padded | {"surface_method": method}).method == method
    assert "3 expiries" in repr(rebuilt)
    with pytest.raises(InputError, match="no whole surface"):
        rebuild_surface({name: each * np.nan for name, each in padded.items()}, method)


def test_bad_arguments_are_named(skewed):
    quotes = chain([90, 100, 110], 1, 0.2)
    for call, words in [
        (lambda: fit_surface(quotes, "kahal"), "Did you mean 'kahale'"),
        (lambda: fit_surface(quotes, "kahale", smoth=True), "Did you mean 'smooth'"),
        (lambda: skewed.strike_at_delta(25, 1), "delta must be a decimal"),
        (lambda: skewed.variance_swap([0, 1]), "tau must be above zero"),
        (lambda: rebuild_surface(skewed.to_arrays()), "give method="),
        (lambda: rebuild_surface({"surface_method": "svi"}, "sabr"), "'svi', not 'sabr'"),
        (lambda: rebuild_surface({"spot": 1.0}, "kahale"), "lack coefficients"),
    ]:
        with pytest.raises(InputError, match=words):
            call()

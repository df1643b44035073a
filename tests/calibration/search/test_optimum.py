"""A sample of benchmarks/optimum.py, and what several starts say of a fit."""

from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.optimum import exact_quotes, missed_surfaces
from sweepfarm.calibration import calibrate
from sweepfarm.calibration._internal import models_with_formula
from sweepfarm.market import prepare_quotes
from sweepfarm.models import Bates, BlackScholes, Model, parameter
from tests.calibration.search.test_calibrate import TRUE, TwoValleys, surface

FLAT = surface(BlackScholes(0.2))


@pytest.mark.parametrize("name", models_with_formula())
def test_random_exact_surfaces_are_recovered(name):
    assert missed_surfaces(name, 40 if name == "bates" else 8) == []


def test_bates_leaves_the_valley_of_its_first_guess():
    quotes = exact_quotes(Bates(0.0282, 0.768, 0.243, 1.27, -0.53, 1.6, -0.219, 0.245))
    assert calibrate("bates", quotes, starts=1).rmse > 1e-4
    fit = calibrate("bates", quotes)
    assert fit.rmse < 1e-6
    assert not fit.doubts


def test_bates_finds_the_rare_crashes_of_a_real_day(shared):
    """Thirty starts give 0.558 points, and the first alone 0.677."""
    day = prepare_quotes(shared / "data/options/spx-2019/SPX_20190513.csv.gz")
    assert calibrate("bates", day).rmse == pytest.approx(0.00558, abs=1e-5)


def test_a_sound_fit_of_a_model_with_one_guess_takes_one_start():
    assert calibrate("heston", surface(TRUE, noise=0.002)).starts == 1


@dataclass(frozen=True)
class Declared(TwoValleys):
    @classmethod
    def other_guesses(cls, guess):
        return [{"x": -guess["x"]}]


def test_a_model_declares_its_other_valleys():
    assert calibrate(Declared, FLAT).model.x < 0
    assert calibrate(Declared, FLAT, start={"x": 0.7}).model.x > 0


@dataclass(frozen=True)
class Shaped(Model):
    """A flat volatility, as a function of x."""

    x: float = parameter(bounds=(-2, 2), start=0.7)

    def vol_options(self, options):
        return np.full(len(options), self.shape(self.x))


def test_a_poor_fit_tries_other_starts():
    class Deceptive(Shaped):
        shape = staticmethod(
            lambda x: 0.2 + 0.5 * (x - 1) ** 2 * (x + 0.5) ** 2 + 0.03 * (x + 0.5) ** 2
        )

    quotes = surface(BlackScholes(0.201))
    assert calibrate(Deceptive, quotes, starts=1).rmse > 0.03
    assert calibrate(Deceptive, quotes).rmse < 1e-6


def test_two_valleys_of_one_depth_are_a_doubt():
    class Even(Shaped):
        shape = staticmethod(lambda x: 0.2 * x * x)

    fit = calibrate(Even, surface(BlackScholes(0.2), noise=0.002), starts=8)
    assert [each.code for each in fit.doubts] == ["starts-disagree"]
    assert "with x" in fit.doubts[0].message


def test_a_best_that_one_start_alone_reaches_is_a_doubt():
    class Rugged(Shaped):
        shape = staticmethod(lambda x: 0.215 + 0.002 * x + 0.005 * np.cos(40 * x))

    fit = calibrate(Rugged, FLAT, starts=4)
    assert any("Only one of 4 starts" in each.message for each in fit.doubts)

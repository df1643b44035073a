import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.calibration import calibrate, price_out_of_sample
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import (
    BlackScholes,
    FourierModel,
    Garch,
    Heston,
    Model,
    Nagarch,
    TwoScaleExpOU,
    parameter,
    simulate_paths,
)
from sweepfarm.models._internal import build_model, built_in_models
from tests.models.two_factor import TwoFactor

HESTON = Heston(0.03, 2, 0.05, 0.9, -0.6)
TERMS = {"strike": np.linspace(85, 115, 7), "tau": np.array([[0.1], [0.5], [2]]), "spot": 100}
QUOTES = TERMS | {"kind": "call", "price": HESTON.price(**TERMS)}


def test_every_built_in_parameter_has_a_meaning_of_its_own():
    for model in built_in_models().values():
        meanings = [each.meaning for each in model.declared_parameters().values()]
        assert all(meanings)
        assert len(set(meanings)) == len(meanings)


def test_time_scales():
    assert BlackScholes(0.2).time_scales == ()
    assert replace(HESTON, kappa=0).time_scales == (math.inf,)
    assert TwoScaleExpOU(0.2, 50, 0.3, 2, 0.2).time_scales == (0.02, 0.5)
    assert Garch(1e-6, 0.2, 0.8).time_scales == (math.inf,)
    model = Nagarch(1e-6, 0.04, 0.9, gamma=-0.5)
    assert 0.95 ** (252 * model.time_scales[0]) == pytest.approx(1 / math.e)


@dataclass(frozen=True)
class Undeclared(FourierModel):
    v0: float = parameter(above=0, bounds=(1e-4, 1), start=0.02)
    kappa: float = parameter(above=0, bounds=(0.01, 50), start=3)
    theta: float = parameter(above=0, bounds=(1e-4, 1), start=0.04)
    xi: float = parameter(above=0, bounds=(0.01, 5), start=0.4)

    def log_characteristic(self, u, tau):
        return Heston(**self.parameters, rho=-0.6).log_characteristic(u, tau)

    @property
    def feller_ratio(self):
        return 2 * self.kappa * self.theta / self.xi**2


def test_a_model_that_declares_nothing_is_taken_by_hestons_names():
    vega = Undeclared(0.03, 2, 0.05, 0.9).greeks(**TERMS).vega
    np.testing.assert_allclose(vega, HESTON.greeks(**TERMS).vega, rtol=1e-4)
    expected = calibrate("heston", QUOTES, feller=True, fixed={"rho": -0.6})
    assert calibrate(Undeclared, QUOTES, feller=True).sse == pytest.approx(expected.sse, rel=1e-5)


@dataclass(frozen=True)
class Renamed(FourierModel):
    speed: float = parameter(above=0, bounds=(0.01, 50), start=3)
    level: float = parameter(above=0, bounds=(1e-4, 1), start=0.04)
    noise: float = parameter(above=0, bounds=(0.01, 5), start=0.4)

    def log_characteristic(self, u, tau):
        return Heston(0.03, self.speed, self.level, self.noise, -0.6).log_characteristic(u, tau)

    @property
    def feller_ratio(self):
        return 2 * self.speed * self.level / self.noise**2


@pytest.mark.parametrize("parent", [Undeclared, Heston])
def test_another_feller_ratio_under_hestons_names_is_refused(parent):
    class Stricter(parent):
        feller_ratio = property(lambda self: self.kappa * self.theta / self.xi**2)

    with pytest.raises(InputError, match="feller_ratio is not"):
        calibrate(Stricter, QUOTES, feller=True)


def test_feller_under_other_names_is_refused_until_it_is_declared():
    class Declared(Renamed):
        feller_conditions = (("speed", "level", "noise"),)

    class Misspelt(Renamed):
        feller_conditions = (("speed", "level", "nose"),)

    for model in (Renamed, Misspelt):
        with pytest.raises(InputError, match="feller_conditions"):
            calibrate(model, QUOTES, feller=True)
    assert 1 <= calibrate(Declared, QUOTES, feller=True).model.feller_ratio < 1 + 1e-8


def test_a_changed_formula_does_not_silently_inherit_what_assumed_the_old_one():
    class Faster(TwoFactor):
        def log_characteristic(self, u, tau):
            return super().log_characteristic(u, 2 * tau)

    class Restated(Faster):
        step_paths = TwoFactor.step_paths

    values = 0.03, 6, 0.02, 0.45, 0.015, 0.8, 0.025, 0.15, -0.7
    model = Faster(*values)
    earlier, later = (day for _, day in prepare_quotes(simulate_quotes(2)).groupby("date"))
    with pytest.warns(SweepfarmWarning, match="inherits step_paths"):
        simulate_paths(model, 1, seed=1)
    with pytest.warns(SweepfarmWarning, match="inherits expected_after"):
        price_out_of_sample(model, earlier, later, variance="expected")
    with pytest.warns(SweepfarmWarning, match="inherits feller_conditions"):
        calibrate(Faster, QUOTES, feller=True, fixed=dict(list(model.parameters.items())[1:]))
    simulate_paths(Restated(*values), 1, seed=1)


def test_a_mistake_is_named():
    with pytest.raises(InputError, match="Did you mean 'variance'"):
        parameter(role="varaince")
    with pytest.raises(InputError, match="needs theta, xi, rho"):
        build_model("heston", {"v0": 0.04, "kappa": 2})
    assert not Model.has_formula()

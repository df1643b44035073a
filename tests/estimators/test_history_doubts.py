import numpy as np
import pytest

from sweepfarm import SweepfarmWarning
from sweepfarm._core import Fit
from sweepfarm.estimators import (
    HistoryFit,
    fit_arch,
    fit_exp_ou,
    fit_garch,
    fit_heston,
    fit_multiscale,
    fit_nagarch,
    fit_two_scale_exp_ou,
    prepare_returns,
)
from sweepfarm.market import read_prices
from sweepfarm.models import Garch

FITTERS = [
    fit_exp_ou,
    fit_multiscale,
    fit_two_scale_exp_ou,
    fit_garch,
    fit_nagarch,
    fit_arch,
    fit_heston,
]


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_sound_fit_to_real_prices_has_no_doubts(fitter, shared):
    returns = prepare_returns(read_prices(shared / "data" / "prices" / "petr4-daily.csv"))
    fit = fitter(returns, order=5) if fitter is fit_arch else fitter(returns)  # One lag is too few.
    assert isinstance(fit, HistoryFit)
    assert isinstance(fit, Fit)
    assert (fit.doubts, fit.message, fit.converged) == ((), "", True)
    assert list(fit.standard_errors) == list(fit.parameters)
    assert (fit.model is None) == (fitter is fit_arch)


@pytest.mark.parametrize("fitter", FITTERS)
def test_constant_volatility_identifies_no_dynamics(fitter):
    noise = 0.01 * np.random.default_rng(0).standard_normal(600)
    with pytest.warns(SweepfarmWarning) as caught:
        fit = fitter(noise, dt=1 / 252)
    assert [(str(each.message), each.filename) for each in caught] == [(fit.message, __file__)]
    assert fit.doubts[0].code == "not-identified"
    assert "historical_volatility" in fit.doubts[0].message
    assert "historical_volatility" not in fit.message


def test_a_weight_at_zero_is_on_its_bound(quiet):
    fit = fit_arch(Garch(0.5, 0.5, 0.0).simulate_returns(2000, seed=1)[0], order=6)
    at_zero = [name for name, value in fit.parameters.items() if value == 0]
    (doubt,) = fit.doubts
    assert doubt.code == "on-bound"
    assert f": {', '.join(at_zero)}." in doubt.message


def test_a_factor_slower_than_the_lags_is_on_its_bound(quiet):
    rising = np.geomspace(0.002, 0.2, 4000) * np.random.default_rng(0).standard_normal(4000)
    fit = fit_exp_ou(rising, dt=1 / 252, method="variogram", lags=1000)
    assert [each.code for each in fit.doubts] == ["on-bound"]


def test_any_fit_that_has_not_converged_is_doubted():
    fit = HistoryFit(parameters={"level": 1.0}, dt=1 / 252, returns_used=9, converged=False)
    assert [each.code for each in fit.doubts] == ["not-converged"]
    assert np.isnan(fit.interval("level")).all()


def test_an_estimate_of_nan_is_never_sound():
    fit = HistoryFit(parameters={"sd": float("nan"), "mean": 0.0}, dt=1 / 252, returns_used=9)
    assert [each.code for each in fit.doubts] == ["not-identified"]

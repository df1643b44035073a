"""Fits of double and rough Heston: ordered factors, scouts, and the error of the pricer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.optimum import exact_quotes
from sweepfarm import InputError
from sweepfarm.calibration import bootstrap_calibration, calibrate
from sweepfarm.calibration._internal import candidates_by_label
from sweepfarm.market import prepare_quotes
from sweepfarm.models import DoubleHeston, Options, RoughHeston
from sweepfarm.models._internal import price_at_vol
from sweepfarm.report._units import units_of

DOUBLE = DoubleHeston(0.02, 8, 0.025, 1.2, -0.7, 0.015, 0.7, 0.03, 0.3, -0.4)
SLOW_FIRST = DoubleHeston(0.015, 0.7, 0.03, 0.3, -0.4, 0.02, 8, 0.025, 1.2, -0.7)
ROUGH = RoughHeston(0.02, 1.5, 0.05, 0.5, -0.7, 0.15)


def noisy(model, seed=0, strikes=15, noise=0.001):
    tau = np.repeat([0.03, 0.08, 0.15, 0.25, 0.5, 1, 2, 3], strikes)
    strike = np.exp(np.tile(np.linspace(-2.5, 1.5, strikes), 8) * 0.18 * np.sqrt(tau))
    quotes = {"strike": strike, "tau": tau, "spot": 1, "kind": np.where(strike < 1, "put", "call")}
    options, errors = Options.of(**quotes), np.random.default_rng(seed).normal(0, noise, len(tau))
    return pd.DataFrame(quotes).assign(
        price=price_at_vol(options, model.vol_options(options) + errors)
    )


def codes(fit):
    return [each.code for each in fit.doubts]


@pytest.mark.parametrize(
    "options",
    [{}, {"start": SLOW_FIRST}, {"bounds": {"kappa2": (0, 20)}}, {"fixed": {"kappa2": 0.7}}],
)
def test_the_fast_factor_comes_first(options):
    fit = calibrate("double-heston", exact_quotes(SLOW_FIRST), **options)
    assert fit.parameters == pytest.approx(DOUBLE.parameters, rel=1e-3)
    assert not fit.doubts


def test_held_values_that_part_the_factors_give_the_order():
    fit = calibrate("double-heston", exact_quotes(DOUBLE), fixed={"kappa1": 0.7, "kappa2": 8})
    assert fit.parameters == pytest.approx(SLOW_FIRST.parameters, rel=1e-3)


def test_an_order_that_binds_is_a_doubt():
    held = {name: value for name, value in SLOW_FIRST.parameters.items() if name != "kappa1"}
    fit = calibrate("double-heston", exact_quotes(SLOW_FIRST), fixed=held)
    assert fit.model.kappa1 == pytest.approx(fit.model.kappa2)
    assert fit.at_bounds == {"order": "lower"}
    assert "on-bound: The fit keeps kappa1 at least as large as kappa2" in repr(fit)


def test_the_order_and_both_feller_conditions_hold_together():
    fit = calibrate("double-heston", noisy(DOUBLE), feller=True, bounds={"kappa1": (0.1, 3)})
    assert 1 <= fit.model.feller_ratio < 1 + 1e-6
    assert fit.model.kappa2 <= fit.model.kappa1 * (1 + 1e-9)


def test_factors_are_declared_like_for_like():
    class Misspelt(DoubleHeston):
        ordered_factors = (("kappa1", "v1"), ("kappa2",))

    with pytest.raises(InputError, match="ordered_factors must name"):
        calibrate(Misspelt, exact_quotes(DOUBLE))


def test_resamples_keep_the_order_of_close_factors():
    quotes = noisy(replace(DOUBLE, kappa1=2, kappa2=2), seed=1)
    result = bootstrap_calibration("double-heston", quotes, seed=1, replicates=30, scheme="wild")
    gaps = np.log(result.values["kappa1"] / result.values["kappa2"])
    assert -1e-9 < gaps.min() < 1e-9 < gaps.max()


def test_a_window_gives_each_day_both_variances():
    states = [(0.02, 0.015), (0.05, 0.02), (0.01, 0.03)]
    days = [
        noisy(replace(DOUBLE, v1=v1, v2=v2), seed).assign(date=pd.Timestamp(2024, 1, 2 + seed))
        for seed, (v1, v2) in enumerate(states)
    ]
    fit = calibrate("double-heston", pd.concat(days), window=3)
    found = [(each.v1, each.v2) for each in fit.models.values()]
    np.testing.assert_allclose(found, states, atol=0.002)
    assert not fit.doubts
    alone = calibrate("double-heston", days[-1])
    assert fit.independent_errors["kappa2"] < alone.independent_errors["kappa2"] / 1.5


def test_one_factors_quotes_do_not_identify_two():
    assert "not-identified" in codes(calibrate("double-heston", noisy(DOUBLE.factors[0])))


@pytest.mark.parametrize("robust", [False, True])
def test_a_scout_finds_the_fit_of_the_full_search(robust):
    class Unscouted(DoubleHeston):
        _is_scouted = False

    quotes = noisy(DOUBLE, strikes=120)
    scouted, full = (calibrate(each, quotes, robust=robust) for each in (DoubleHeston, Unscouted))
    assert scouted.sse == pytest.approx(full.sse, rel=1e-6)
    assert scouted.standard_errors == pytest.approx(full.standard_errors, rel=0.01)
    assert not scouted.doubts


def test_rough_heston_is_recovered_within_its_errors():
    result = bootstrap_calibration("rough-heston", noisy(ROUGH), seed=1, replicates=30)
    assert not result.fit.doubts
    for name, true in ROUGH.parameters.items():
        error = result.fit.standard_errors[name]
        assert abs(result.fit.parameters[name] - true) < 3 * error
        assert 0.3 < result.values[name].std() / error < 3


def test_a_search_on_too_coarse_a_mesh_is_in_doubt_and_its_rmse_is_the_true_one():
    quotes = exact_quotes(RoughHeston(0.02, 8, 0.05, 2, -0.7, 0.4))
    fit = calibrate("rough-heston", quotes, fixed={"steps": 8})
    assert codes(fit) == ["pricing-error"]
    assert "--hold steps=16" in fit.doubts[0].message
    vols = replace(fit.model, steps=128).implied_vol(quotes["strike"], quotes["tau"], spot=1)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean((vols - fit.market_vol) ** 2)), rel=0.01)
    assert not calibrate("rough-heston", quotes).doubts


@pytest.mark.parametrize(
    ("date", "double", "rough", "hurst"),
    [("0425", 0.221, 0.362, 0.35), ("0513", 0.447, 0.694, 0.38), ("0703", 0.335, 0.579, 0.5)],
)
def test_real_days(shared, date, double, rough, hurst):
    day = prepare_quotes(shared / f"data/options/spx-2019/SPX_2019{date}.csv.gz")
    fit = calibrate("double-heston", day)
    assert 100 * fit.rmse == pytest.approx(double, abs=6e-4)
    assert {"on-bound", "not-identified"} >= set(codes(fit)) > set()
    fit = calibrate("rough-heston", day)
    assert 100 * fit.rmse == pytest.approx(rough, abs=6e-4)
    assert fit.model.hurst == pytest.approx(hurst, abs=0.006)
    assert codes(fit) == ["on-bound"] * (hurst == 0.5)


def test_they_change_nothing_where_they_are_not_named():
    assert not {"double-heston", "rough-heston"} & candidates_by_label(None, False).keys()
    assert units_of("kappa", {"v0", "kappa", "theta", "xi", "rho"}) == "per year"
    assert units_of("kappa", set(ROUGH.parameters)) == "per year^(H + ½)"

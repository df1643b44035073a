"""Weights, dates and limits mean what a user takes them to, or the fit says that they cannot."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.calibration import (
    bootstrap_calibration,
    calibrate,
    compare_models,
    fast_scale_stability,
    fit_fast_scale,
    fit_risk_premium,
)
from sweepfarm.models import CEV
from tests.calibration.search.test_calibrate import MARKET, TRUE
from tests.calibration.search.test_window import DATES, LAST, NOISY

HESTON = partial(calibrate, "heston")


def dated(labels):
    return NOISY.assign(date=NOISY.date.map(dict(zip(DATES, labels, strict=True))))


@pytest.mark.parametrize(
    ("fit", "quotes"),
    [
        (HESTON, LAST),
        (partial(HESTON, window=2), NOISY),
        (partial(fit_fast_scale, sigma_bar=0.2), LAST),
        (partial(fit_risk_premium, TRUE), LAST),
    ],
)
def test_a_series_of_weights_goes_by_its_labels(fit, quotes):
    weights = 1 / quotes.tau**2
    expected = pytest.approx(fit(quotes, weights=weights.to_numpy()).parameters, rel=1e-4)
    assert fit(quotes.sample(frac=1, random_state=0), weights=weights).parameters == expected
    assert fit(quotes, weights=weights.reset_index(drop=True)).parameters == expected


@pytest.mark.parametrize(
    "fit",
    [
        partial(HESTON, window=2),
        partial(compare_models, models=["heston"], window=2),
        partial(fast_scale_stability, days=2),
    ],
)
@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["12/30/2019", "12/31/2019", "01/02/2020", "01/03/2020"], "are text"),
        (["8", "9", "10", "11"], "are text"),
        (pd.date_range("2024-03-04", periods=4, freq="h"), "times of one day"),
    ],
)
def test_a_window_refuses_dates_that_are_not_days_in_order(fit, labels, words):
    with pytest.raises(InputError, match=words):
        fit(dated(labels))


@pytest.mark.parametrize(
    "labels", [DATES.strftime("%Y-%m-%d"), DATES + pd.Timedelta(hours=16), DATES.date, range(8, 12)]
)
def test_a_window_takes_any_dates_whose_order_is_plain(labels):
    assert HESTON(dated(labels), window=2).model == HESTON(NOISY, window=2).model


def test_a_value_held_outside_its_bounds_is_remarked_on():
    with pytest.warns(SweepfarmWarning, match="kappa is held at 5, so its bounds of 1 to 2"):
        assert HESTON(LAST, fixed={"kappa": 5}, bounds={"kappa": (1, 2)}).model.kappa == 5


@pytest.mark.parametrize("sigma", [0.01, 0.5, 100])
def test_cev_finds_its_optimum_when_sigma_is_limited(sigma):
    held = calibrate("cev", LAST, fixed={"sigma": sigma})

    def rmse(beta):
        vol = CEV(sigma, beta).implied_vol(LAST.strike, LAST.tau, **MARKET)
        return np.sqrt(np.mean((vol - held.market_vol) ** 2))

    ends = 1 + np.log(np.array([0.1, 0.4]) / sigma) / np.log(MARKET["spot"])
    best = minimize_scalar(rmse, bounds=ends).fun
    assert held.rmse == pytest.approx(best, rel=1e-4)
    assert calibrate("cev", LAST, bounds={"sigma": (sigma / 2, sigma)}).rmse < 1.0001 * best


def test_bootstrap_intervals_keep_within_the_bounds_given():
    free = HESTON(LAST)
    low, high = free.model.kappa + free.standard_errors["kappa"] * np.array([-0.1, 3])
    found = bootstrap_calibration(
        "heston", LAST, seed=0, replicates=39, bounds={"kappa": (low, high)}
    )
    for method in ("t", "basic"):
        interval = found.intervals(method)["kappa"]
        assert low == interval.lower < interval.estimate < interval.upper <= high
    assert "needs at least" not in repr(found)


def test_too_few_resamples_for_the_level_are_remarked_on():
    found = bootstrap_calibration(fit_fast_scale, LAST, sigma_bar=0.2, seed=0, replicates=19)
    assert "needs at least 39 resamples" in repr(found)
    assert "covers about 90%" in repr(found)

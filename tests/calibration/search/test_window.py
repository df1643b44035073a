"""Windows of days, Cauchy's loss and named weights, held against scipy and the plain fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from sweepfarm import InputError
from sweepfarm.calibration import bootstrap_calibration, calibrate, compare_models, fit_two_scale
from sweepfarm.models import CEV, Bates, BlackScholes, Heston, SteinStein
from tests.calibration.search.test_calibrate import MARKET, TRUE, surface

DATES = pd.bdate_range("2024-03-04", periods=4)
MOVES = (0.8, 1.5, 0.6, 1.0)


def panel(model=TRUE, state="v0", noise=0.0):
    models = [replace(model, **{state: getattr(model, state) * each}) for each in MOVES]
    days = [
        surface(each, noise=noise, seed=at).assign(date=DATES[at]) for at, each in enumerate(models)
    ]
    return pd.concat(days, ignore_index=True), models


NOISY = panel(noise=0.003)[0]
LAST = NOISY[NOISY.date == DATES[-1]]


def vol_errors(model, quotes, market_vol):
    return model.implied_vol(quotes.strike, quotes.tau, **MARKET) - market_vol


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (TRUE, "v0"),
        (Bates(0.02, 2, 0.04, 0.5, -0.6, 0.3, -0.15, 0.12), "v0"),
        (SteinStein(0.15, 3, 0.2, 0.3, -0.6), "vol0"),
        (BlackScholes(0.2), "sigma"),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_each_day_recovers_its_own_state(model, state):
    quotes, models = panel(model, state)
    fit = calibrate(model.name, quotes.sample(frac=1, random_state=0), window=4)
    assert list(fit.models) == [str(each.date()) for each in DATES]
    for found, true in zip(fit.models.values(), models, strict=True):
        assert found.parameters == pytest.approx(true.parameters, rel=1e-3)
    assert fit.model == fit.models["2024-03-07"]
    assert fit.rmse < 1e-6
    assert not fit.doubts


def test_a_model_with_no_state_pools_the_days():
    quotes = panel(CEV(2.0, 0.5), "sigma")[0]
    fit = calibrate("cev", quotes, window=4)
    assert fit.parameters == pytest.approx(
        calibrate("cev", quotes.drop(columns="date")).parameters, rel=1e-4
    )
    assert "the days share them all" in fit.message


def test_the_optimum_and_its_errors_are_those_of_the_whole_jacobian():
    fit = calibrate("heston", NOISY, window=4)
    days = [(day, fit.market_vol[day.index]) for _, day in NOISY.groupby("date")]

    def errors(values):
        models = (Heston(v0, *values[4:]) for v0 in values[:4])
        return np.concatenate([vol_errors(m, *day) for m, day in zip(models, days, strict=True)])

    start = np.array([0.02] * 3 + list(TRUE.parameters.values()))
    other = least_squares(errors, start, x_scale=np.abs(start), diff_step=1e-5)
    variances = (
        np.linalg.inv(other.jac.T @ other.jac).diagonal() * 2 * other.cost / (len(NOISY) - 8)
    )
    assert fit.sse == pytest.approx(2 * other.cost, rel=1e-6)
    assert list(fit.parameters.values()) == pytest.approx(other.x[3:], rel=1e-3)
    assert list(fit.independent_errors.values()) == pytest.approx(variances[3:] ** 0.5, rel=1e-2)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean(other.fun[-len(LAST) :] ** 2)), rel=1e-3)


def test_a_window_sees_only_its_last_days():
    fit = calibrate("heston", NOISY, window=2, weights=np.arange(len(NOISY)))
    inside = (NOISY.date >= DATES[2]).to_numpy()
    alone = calibrate("heston", NOISY[inside], window=2, weights=np.flatnonzero(inside))
    assert fit.model == alone.model
    assert np.array_equal(np.isfinite(fit.model_vol), inside)
    assert calibrate("heston", NOISY, window=1).model == calibrate("heston", LAST).model


def test_constraints_hold_on_every_day():
    fit = calibrate("heston", NOISY, window=4, feller=True, bounds={"v0": (0.015, 0.025)})
    assert [
        min(each.v0 for each in fit.models.values()),
        max(each.v0 for each in fit.models.values()),
    ] == [0.015, 0.025]
    assert 1 <= fit.model.feller_ratio < 1 + 1e-8


def test_an_earlier_day_with_no_weight_is_left_out():
    fit = calibrate("heston", NOISY, window=3, weights=NOISY.date != DATES[2])
    assert list(fit.models) == ["2024-03-05", "2024-03-07"]


def test_earlier_days_do_not_hide_a_poor_fit_to_the_last():
    odd = surface(Heston(0.02, 3, 0.05, 0.9, 0.5)).assign(date=DATES[-1])
    quotes = pd.concat([panel()[0].query("date < date.max()"), odd])
    assert "poor-fit" in [each.code for each in calibrate("heston", quotes, window=4).doubts]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 5}, "there are 4"),
        ({"window": 0}, "window must be a whole number"),
        ({"window": 2, "quotes": LAST.drop(columns="date")}, "there is one"),
        ({"window": 2, "quotes": NOISY.assign(date=NOISY.date.shift())}, "have no date"),
        ({"window": 2, "weights": NOISY.date < DATES[-1]}, "last date, 2024-03-07"),
        ({}, "`window` of days"),
        ({"quotes": LAST, "robust": "yes"}, "true or false"),
        ({"quotes": LAST, "weights": "spread"}, "a bid below an ask"),
        ({"quotes": LAST, "weights": "vegas"}, "Did you mean 'vega'"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(InputError, match=message):
        calibrate(**{"model": "heston", "quotes": NOISY, **options})


def spoilt(quotes):
    return quotes.assign(price=quotes.price * (1 + (np.arange(len(quotes)) % 25 == 7)))


def test_the_robust_fit_is_scipys_with_cauchys_loss():
    fit = calibrate("heston", spoilt(LAST), robust=True)
    start = np.array(list(TRUE.parameters.values()))
    other = least_squares(
        lambda values: vol_errors(Heston(*values), LAST, fit.market_vol),
        start,
        x_scale=np.abs(start),
        diff_step=1e-5,
        loss="cauchy",
        f_scale=fit.outlier_scale,
    )
    assert fit.sse == pytest.approx(2 * other.cost, rel=1e-6)
    assert list(fit.parameters.values()) == pytest.approx(other.x, rel=2e-3)
    assert fit.outlier_scale == pytest.approx(3.536 * np.median(np.abs(other.fun)), rel=0.03)
    assert "2 quotes discounted as outliers" in fit.message


@pytest.mark.parametrize("loss", ["vol", "price", "relative"])
def test_gross_errors_do_not_move_a_robust_window(loss):
    quotes = spoilt(panel()[0])
    plain, robust = (
        calibrate("heston", quotes, window=4, loss=loss, robust=each) for each in (False, True)
    )
    assert robust.parameters == pytest.approx(TRUE.parameters, rel=3e-3)
    assert plain.parameters != pytest.approx(TRUE.parameters, rel=1e-2)
    assert not robust.doubts


def test_a_robust_fit_that_sets_much_aside_is_in_doubt():
    quotes = LAST.assign(price=LAST.price * (1 + (np.arange(len(LAST)) % 4 == 0)))
    assert "sets aside" in str(calibrate("heston", quotes, robust=True).doubts)


@pytest.mark.parametrize("loss", ["vol", "price", "relative"])
@pytest.mark.parametrize("name", ["spread", "vega"])
def test_named_weights(name, loss):
    near = LAST[np.abs(np.log(LAST.strike / 100)) < 0.2 * np.sqrt(LAST.tau)]
    spread = (0.02 + 0.01 * near.price).to_numpy()
    quotes = near.assign(bid=near.price - spread / 2, ask=near.price + spread / 2)
    fit = calibrate("heston", quotes, loss=loss, weights=name)
    terms = zip(fit.market_vol, near.strike, near.tau, strict=True)
    vega = np.array([BlackScholes(vol).greeks(k, tau, **MARKET).vega for vol, k, tau in terms])
    unit = {"vol": vega, "price": 1.0, "relative": near.price.to_numpy()}[loss]
    weights = (
        vega
        if (name, loss) == ("vega", "vol")
        else (unit / {"spread": spread, "vega": vega}[name]) ** 2
    )
    by_hand = calibrate("heston", quotes, loss=loss, weights=weights / weights.mean())
    assert fit.sse == pytest.approx(by_hand.sse, rel=1e-6)


def test_a_locked_or_missing_spread_decides_nothing():
    quotes = LAST.assign(bid=LAST.price * 0.98, ask=LAST.price * 1.02)
    usual = calibrate("heston", quotes, weights="spread")
    quotes.iloc[27, -2:], quotes.iloc[30, -2:] = quotes.price.iloc[27], np.nan
    fit = calibrate("heston", quotes, weights="spread")
    assert fit.quotes_used == len(quotes)
    assert fit.parameters == pytest.approx(usual.parameters, rel=0.2)


def test_a_column_comes_before_the_weighting_of_its_name():
    assert (
        calibrate("heston", LAST.assign(vega=1), weights="vega").model
        == calibrate("heston", LAST).model
    )


def test_a_bootstrap_repeats_the_window_and_the_loss():
    def spread(quotes, **options):
        found = bootstrap_calibration(
            "heston", quotes, seed=0, replicates=30, scheme="wild", **options
        )
        return found.intervals()["xi"].se

    window = spread(NOISY, window=4)
    assert window == pytest.approx(
        calibrate("heston", NOISY, window=4).independent_errors["xi"], rel=0.4
    )
    assert window < 0.75 * spread(NOISY, window=1)
    assert (
        spread(spoilt(NOISY), window=4, robust=True) < 2 * window < spread(spoilt(NOISY), window=4)
    )


def test_a_comparison_fits_as_each_model_would_alone():
    quotes, shared = spoilt(NOISY), {"robust": True, "weights": "vega"}
    bounds = {"kappa": (4, 9)}
    found = compare_models(
        quotes, ["heston", "two-step", "two-scale"], window=3, bounds=bounds, **shared
    )
    assert set(quotes.date[found.errors.index]) == set(DATES[2:])
    seen, day = quotes[quotes.date <= DATES[2]], quotes.date == DATES[2]
    alone = {
        "heston": calibrate("heston", seen, window=3, bounds=bounds, **shared),
        "two-step": fit_two_scale(seen, sigma_bar=None, **shared),
    }
    for name, fit in alone.items():
        expected = (fit.model_price / fit.market_price - 1)[day[seen.index]]
        assert found.errors[name][day].to_numpy() == pytest.approx(expected)
    assert "Here two-scale is the least-squares search; Gómez's regression is two-step" in repr(
        found
    )


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({"kapa": (1, 2)}, "Did you mean 'kappa'"), ({"theta": (0.1, 1)}, "does not mean the same")],
)
def test_a_comparison_refuses_a_bound_that_it_cannot_place(bounds, message):
    with pytest.raises(InputError, match=message):
        compare_models(LAST, ["heston", "stein-stein"], bounds=bounds)

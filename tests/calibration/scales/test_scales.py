import numpy as np
import pandas as pd
import pytest

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.calibration import (
    calibrate,
    fast_scale_stability,
    fit_fast_scale,
    fit_slow_scale,
    fit_two_scale,
)
from sweepfarm.models import Options
from sweepfarm.models._families.black_scholes import price_at_vol

TELEMAR = pd.DataFrame(
    {"strike": np.arange(20.0, 33, 2), "price": [4.30, 2.70, 1.42, 0.63, 0.25, 0.10, 0.04]}
).assign(tau=24 / 252, spot=23.6, rate=0.23, kind="call")


def chain(vol, taus=(0.1, 0.3, 0.6, 1.0), noise=0.0, seed=0, spot=100.0):
    """Calls whose volatility is vol(log(K/S), tau)."""
    grid = Options.of(np.linspace(90, 110, 9), np.c_[list(taus)], spot=spot, rate=0.05)
    vols = vol(np.log(grid.strike / spot), grid.tau)
    vols = vols + noise * np.random.default_rng(seed).standard_normal(len(grid))
    columns = {"strike": grid.strike, "tau": grid.tau, "price": price_at_vol(grid, vols)}
    return pd.DataFrame(columns).assign(spot=spot, rate=0.05, kind="call", vol=vols)


def two_scales(k, tau):
    return 0.32 - 0.04 * tau + (-0.03 - 0.1 * tau) * k / tau


@pytest.mark.parametrize(
    ("strikes", "method", "v2", "v3", "srmse", "errors"),
    [
        (7, "iv", -0.0248, 0.0015, 0.024438, (0.004846, 0.000537)),
        (7, "ols", -0.0178, 0.0025, 0.044397, (0.003668, 0.000699)),
        (7, "wrp", -0.0033, -0.0011, 0.069643, (0.005315, 0.000477)),
        (4, "iv", -0.0139, 0.0034, 0.005970, (0.002345, 0.000331)),
        (4, "ols", -0.0137, 0.0037, 0.012753, (0.003559, 0.000782)),
        (4, "wrp", -0.0143, 0.0026, 0.021891, (0.001716, 0.000605)),
    ],
)
def test_almeida_and_danas_tables(strikes, method, v2, v3, srmse, errors):
    fit = fit_fast_scale(TELEMAR[:strikes], sigma_bar=0.432, method=method)
    assert (round(fit.model.v2, 4), round(fit.model.v3, 4)) == (v2, v3)
    assert fit.rmse == pytest.approx(srmse, abs=1e-6)
    assert [fit.independent_errors[name] for name in ("v2", "v3")] == pytest.approx(
        errors, abs=1e-6
    )


def test_relative_errors_and_weights():
    relative = fit_fast_scale(TELEMAR, sigma_bar=0.432, method="wrp")
    assert np.abs(relative.relative_errors).max() == pytest.approx(0.077, abs=5e-4)
    weighted = fit_fast_scale(TELEMAR, sigma_bar=0.432, method="ols", weights=TELEMAR.price**-2)
    assert weighted.model.parameters == pytest.approx(relative.model.parameters)


@pytest.mark.parametrize(("method", "loss"), [("iv", "vol"), ("ols", "price"), ("wrp", "relative")])
@pytest.mark.parametrize("name", ["fast-scale", "two-scale"])
def test_regression_and_search_agree(name, method, loss):
    quotes = chain(two_scales, noise=0.003)
    fitter = fit_fast_scale if name == "fast-scale" else fit_two_scale
    ours = fitter(quotes, sigma_bar=0.3, method=method)
    searched = calibrate(name, quotes, loss=loss, fixed={"sigma_bar": 0.3})
    assert ours.model.parameters == pytest.approx(searched.model.parameters, rel=1e-4)
    assert ours.standard_errors["v3"] == pytest.approx(searched.standard_errors["v3"], rel=1e-3)


@pytest.mark.parametrize(("method", "loss"), [("iv", "vol"), ("ols", "price")])
def test_a_robust_regression_agrees_with_the_robust_search(method, loss):
    clean = chain(two_scales, noise=0.003)
    quotes = clean.assign(price=clean.price * np.where(clean.index == 13, 2, 1))
    fit, plain = (
        fit_two_scale(quotes, sigma_bar=0.3, method=method, robust=r) for r in (True, False)
    )
    searched = calibrate("two-scale", quotes, loss=loss, fixed={"sigma_bar": 0.3}, robust=True)
    assert fit.parameters == pytest.approx(searched.parameters, rel=0.01)
    assert fit.standard_errors["v3"] == pytest.approx(searched.standard_errors["v3"], rel=0.05)
    assert (fit.message, fit.doubts) == ("1 quotes discounted as outliers", ())
    assert "few-quotes-decide" in [each.code for each in plain.doubts]


@pytest.mark.parametrize("fitter", [fit_two_scale, fit_slow_scale])
def test_a_gross_error_hardly_moves_a_robust_fit(fitter):
    clean = chain(lambda k, tau: 0.3 - 0.03 * tau - 0.3 * k, noise=0.001)
    quotes = clean.assign(price=clean.price * np.where(clean.index == 8, 3, 1))
    sigma_bar = None if fitter is fit_slow_scale else 0.3
    for robust, is_near in ((True, True), (False, False)):
        slope = fitter(quotes, sigma_bar=sigma_bar, robust=robust).coefficients["a_delta"]
        assert (abs(slope + 0.3) < 0.02) == is_near


def test_the_share_inside_the_spread_and_weights_by_it():
    quotes = chain(two_scales, noise=0.003)
    assert np.isnan(fit_two_scale(quotes, sigma_bar=0.3).inside_spread)
    half = np.linspace(0.02, 0.08, len(quotes))
    quotes = quotes.assign(bid=quotes.price - half, ask=quotes.price + half)
    fit = fit_two_scale(quotes, sigma_bar=0.3, method="ols", weights="spread")
    by_hand = fit_two_scale(quotes, sigma_bar=0.3, method="ols", weights=half**-2)
    assert fit.parameters == pytest.approx(by_hand.parameters)
    assert 0 < fit.inside_spread == np.mean(abs(fit.model_price - quotes.price) <= half) < 1


def test_pooled_line_with_fouques_filters():
    days = [
        chain(two_scales, (0.03, 0.2, 0.5), 0.003, day, 100.0 + day).assign(date=day)
        for day in range(4)
    ]
    quotes = pd.concat(days)
    fit = fit_fast_scale(quotes, sigma_bar=0.25, moneyness=0.05, min_tau=21 / 365)
    kept = quotes[(abs(quotes.strike - quotes.spot) <= 0.05 * quotes.spot) & (quotes.tau > 0.1)]
    line, covariance = np.polyfit(np.log(kept.strike / kept.spot) / kept.tau, kept.vol, 1, cov=True)
    assert fit.quotes_used == len(kept)
    assert list(fit.coefficients.values()) == pytest.approx(line)
    assert fit.independent_errors["intercept"] == pytest.approx(covariance[1, 1] ** 0.5)
    runs = fast_scale_stability(quotes, days=3)
    assert runs[["first", "last"]].to_numpy().tolist() == [[0, 2], [3, 3]]
    assert fast_scale_stability(quotes, days=4).slope[0] == pytest.approx(line[0])


def test_two_steps_are_gomezs():
    quotes = chain(two_scales, noise=0.01).drop([0, 1, 2, 20])
    fit = fit_two_scale(quotes, sigma_bar=0.3)
    lines = np.array(
        [np.polyfit(np.log(g.strike / 100) / tau, g.vol, 1) for tau, g in quotes.groupby("tau")]
    )
    assert np.c_[fit.smiles["slope"], fit.smiles["intercept"]] == pytest.approx(lines)
    (a_delta, b_delta), (a_eps, level) = np.polyfit(fit.smiles["tau"], lines, 1)
    expected = {"a_eps": a_eps, "b_eps": level - 0.3, "a_delta": a_delta, "b_delta": b_delta}
    assert fit.coefficients == pytest.approx(expected)


def test_slow_scale_finds_its_own_level():
    import statsmodels.api as sm

    quotes = chain(lambda k, tau: 0.4783 - 0.0262 * tau - 0.6457 * k, noise=0.002)
    fit = fit_slow_scale(quotes)
    design = sm.add_constant(np.c_[np.log(quotes.strike / 100), quotes.tau])
    theirs = sm.OLS(quotes.vol.to_numpy(), design).fit()
    found = fit.model.parameters | fit.coefficients
    names = ["sigma_bar", "a_delta", "b_delta"]
    assert [found[name] for name in names] == pytest.approx(theirs.params)
    assert [fit.independent_errors[name] for name in names] == pytest.approx(theirs.bse, rel=1e-5)
    assert fit_slow_scale(quotes, sigma_bar=0.5, method="ols").model.sigma_bar == 0.5


def test_sigma_bar_from_a_history_sees_no_later_price():
    returns = np.random.default_rng(0).normal(0, 0.02, 200)
    prices = pd.Series(np.exp(returns.cumsum()), pd.bdate_range("2002-01-01", periods=200))
    fit = fit_fast_scale(TELEMAR.assign(date=prices.index[150]), sigma_bar=prices)
    assert fit.model.sigma_bar == pytest.approx(returns[1:151].std(ddof=1) * 252**0.5)
    with pytest.warns(SweepfarmWarning, match="history ends 70 days before"):
        fit_fast_scale(TELEMAR.assign(date=prices.index[150]), sigma_bar=prices[:101])


def test_a_sound_fit_has_what_every_fit_has_and_no_doubt():
    fit = fit_fast_scale(TELEMAR, sigma_bar=0.432)
    assert (fit.converged, fit.doubts, fit.parameters) == (True, (), fit.model.parameters)
    lower, upper = fit.interval("v3")
    assert upper - lower == pytest.approx(2 * 1.959964 * fit.standard_errors["v3"])


def test_expiries_a_day_apart_do_not_fix_the_term_structure():
    apart, close = (
        fit_two_scale(chain(two_scales, taus, noise=0.002), sigma_bar=0.3)
        for taus in ((0.3, 0.6), (0.3, 0.303))
    )
    assert not apart.doubts
    assert [each.code for each in close.doubts] == ["not-identified"]
    assert "do not fix" in repr(close)
    assert "a_delta" in close.doubts[0].message


def test_an_exact_fit_is_doubted_after_the_doubts_of_its_day():
    fit = fit_fast_scale(TELEMAR[:2].assign(doubts="stale: Old prices."), sigma_bar=0.432)
    assert [each.code for each in fit.doubts] == ["stale", "not-identified"]


def test_unusable_quotes_are_announced():
    with pytest.warns(SweepfarmWarning, match="1 quotes with no implied volatility"):
        fit = fit_fast_scale(TELEMAR.replace({4.3: 1.0}), sigma_bar=0.432)
    assert fit.used.tolist() == [False] + [True] * 6
    with pytest.warns(SweepfarmWarning, match="expiry has one strike"):
        assert fit_two_scale(chain(two_scales)[8:], sigma_bar=0.3).quotes_used == 27


@pytest.mark.parametrize(
    ("fitter", "options", "message"),
    [
        (fit_fast_scale, {"sigma_bar": -1}, "sigma_bar must be above 0"),
        (fit_fast_scale, {"sigma_bar": [1, 2]}, "Series on dates"),
        (fit_fast_scale, {"sigma_bar": 0.4, "method": "two-step"}, "unknown method"),
        (fit_fast_scale, {"sigma_bar": 0.4, "moneyness": 0.02}, "two strikes"),
        (fit_fast_scale, {"sigma_bar": 0.4, "min_tau": 21}, "no quote is left"),
        (fit_two_scale, {"sigma_bar": 0.4}, "two expiries"),
        (fit_fast_scale, {"sigma_bar": 0.4, "robust": "yes"}, "true or false"),
        (fit_slow_scale, {}, "two expiries"),
    ],
)
def test_bad_input(fitter, options, message):
    with pytest.raises(InputError, match=message):
        fitter(TELEMAR, **options)

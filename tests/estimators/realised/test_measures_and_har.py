import numpy as np
import pandas as pd
import pytest
from arch.univariate import HARX
from statsmodels.api import OLS, add_constant

import sweepfarm
from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import (
    bootstrap_estimate,
    fit_har,
    prepare_returns,
    range_variance,
    realised_variance,
    simulate_history,
)
from sweepfarm.estimators._internal import daily_variances

SESSION, NIGHT = 1e-4, 0.3e-4


def brownian_days(days, steps, drift=0.0):
    """Log prices [day, step], with a night before each day's first."""
    moves = np.random.default_rng(0).standard_normal((days, steps + 1))
    moves[:, 0] *= NIGHT**0.5
    moves[:, 1:] = moves[:, 1:] * (SESSION / steps) ** 0.5 + drift / steps
    return np.cumsum(moves).reshape(moves.shape)


def as_bars(paths):
    columns = [paths[:, 0], paths.max(axis=1), paths.min(axis=1), paths[:, -1]]
    dates = pd.bdate_range("2001-01-01", periods=len(paths))
    return pd.DataFrame(np.exp(columns).T, dates, ["open", "high", "low", "close"])


@pytest.fixture(scope="module")
def minutes():
    paths = brownian_days(400, 390)
    days = pd.bdate_range("2001-01-01", periods=400).to_numpy()[:, None]
    return pd.Series(np.exp(paths.ravel()), (days + np.arange(570, 961).astype("m8[m]")).ravel())


@pytest.fixture(scope="module")
def bars():
    return as_bars(brownian_days(1500, 2000))


@pytest.fixture(scope="module")
def prices():
    slow = {"sigma_bar": 0.2, "alpha": 12.0, "nu": 0.5}
    return simulate_history(parameters=slow, bars=26 * 700, bars_per_day=26, pattern=2, seed=1)


def test_realised_variance_is_the_sum_of_squares(minutes):
    sampled = np.log(minutes[minutes.index.minute % 5 == 0])
    expected = (sampled.diff() ** 2).groupby(sampled.index.normalize()).sum()[1:]
    np.testing.assert_allclose(realised_variance(minutes), expected)


@pytest.mark.parametrize(
    ("overnight", "true"), [("add", SESSION + NIGHT), ("scale", SESSION + NIGHT), ("omit", SESSION)]
)
def test_missing_bars_do_not_bias_it(minutes, overnight, true):
    halted = (minutes.index.hour == 12) | (np.random.default_rng(1).random(len(minutes)) < 0.6)
    variance = realised_variance(minutes[~halted], overnight=overnight)
    assert variance.mean() == pytest.approx(true, rel=0.05)


def test_short_and_unfinished_days_are_counted(minutes):
    short = (minutes.index.normalize() == "2001-02-01") & (minutes.index.hour >= 13)
    variance = realised_variance(minutes[~short][:"2001-06-01 10:00"])
    assert variance.index[-1] == pd.Timestamp("2001-05-31")
    notes = " ".join(variance.attrs["notes"])
    assert "Kept 1 day with under" in notes
    assert "only begun" in notes


@pytest.mark.parametrize("overnight", [False, True])
@pytest.mark.parametrize("method", ["parkinson", "garman-klass", "rogers-satchell", "yang-zhang"])
def test_ranges_find_the_true_variance(bars, method, overnight):
    variance = range_variance(bars, method=method, window=21, overnight=overnight)
    # 2,000 steps miss about 4% of a continuous path's squared range.
    assert variance.mean() == pytest.approx(0.97 * SESSION + NIGHT * overnight, rel=0.04)
    squares = (np.log(bars.close).diff() ** 2).rolling(21).mean()
    assert variance.std() < 0.6 * squares.std()


def test_a_drift_biases_parkinson_but_not_its_successors():
    trending = as_bars(brownian_days(600, 2000, drift=0.015))
    found = {
        method: range_variance(trending, method=method, window=21, overnight=False).mean() / SESSION
        for method in ("parkinson", "rogers-satchell", "yang-zhang")
    }
    assert found.pop("parkinson") > 1.5
    assert list(found.values()) == pytest.approx([0.96, 0.96], abs=0.08)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda bar: [bar.open, bar.low, bar.high, bar.close], "under the low"),
        (lambda bar: [np.nan, bar.high, bar.low, bar.close], "missing"),
        (lambda bar: [bar.close] * 4, "equals the low"),
        (lambda bar: [1.1 * bar.open, bar.high, bar.low, bar.close], "outside the range"),
        (lambda bar: [bar.open, bar.high, bar.low / 10, bar.close], "far from"),
    ],
)
def test_bad_bars_are_named(bars, change, words):
    spoilt = bars[:200].copy()
    spoilt.loc["2001-03-01"] = change(spoilt.loc["2001-03-01"])
    with pytest.warns(SweepfarmWarning, match=f"{words}.*2001-03-01"):
        variance = range_variance(spoilt)[1:]
    assert list(variance.index[variance.isna()]) == [pd.Timestamp("2001-03-01")]
    with pytest.warns(SweepfarmWarning, match="2001-03-01"):
        fit = fit_har(prepare_returns(spoilt))
    assert (fit.measure, fit.doubts[0].code) == ("range", "bad-bar")


def test_ranges_that_contradict_the_closes_are_doubted():
    thinly_traded = as_bars(brownian_days(1000, 3))
    with pytest.warns(SweepfarmWarning, match="few trades"):
        range_variance(thinly_traded)
    with pytest.warns(SweepfarmWarning, match="few trades"):
        assert fit_har(prepare_returns(thinly_traded)).doubts[0].code == "biased-variance"


@pytest.mark.parametrize("logs", [False, True])
def test_har_agrees_with_arch(prices, logs):
    fit, variance = fit_har(prepare_returns(prices), logs=logs), realised_variance(prices)
    peer = HARX(np.log(variance) if logs else variance, lags=[1, 5, 22], rescale=False)
    peer = peer.fit(disp="off")
    np.testing.assert_allclose(list(fit.parameters.values()), peer.params[:4], rtol=1e-6)
    np.testing.assert_allclose(list(fit.standard_errors.values()), peer.std_err[:4], rtol=1e-3)
    ahead = peer.forecast(horizon=30)
    expected = ahead.mean.to_numpy()[-1]
    if logs:  # The residuals are nearly normal.
        expected = np.exp(expected + ahead.variance.to_numpy()[-1] / 2)
    found = fit.forecast([1, 30]) ** 2 / 252
    np.testing.assert_allclose(found, [expected[0], expected.mean()], rtol=0.01 if logs else 1e-6)
    assert (fit.measure, fit.doubts) == ("realised", ())


@pytest.mark.filterwarnings("ignore:The residuals contradict")  # As these errors allow.
def test_newey_west_errors_agree_with_statsmodels(prices):
    variance = realised_variance(prices)
    fit = fit_har(variance, measure="given", lags=[1, 10], errors="newey-west")
    means = pd.concat([variance.rolling(lag).mean().shift() for lag in (1, 10)], axis=1)
    peer = OLS(variance.to_numpy()[10:], add_constant(means.to_numpy()[10:]))
    peer = peer.fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    np.testing.assert_allclose(list(fit.standard_errors.values()), peer.bse, rtol=1e-6)


@pytest.mark.parametrize("step", ["auto", "1d"])
def test_an_update_sees_whole_days_and_no_later_price(prices, step):
    returns = prepare_returns(prices, step=step)
    first, second = np.searchsorted(returns.times, np.array(["2002-06-03", "2002-06-05"], "M8[ns]"))
    fit = fit_har(returns[:first])
    assert fit.parameters == pytest.approx(
        fit_har(prepare_returns(prices[:"2002-06-02"], step=step)).parameters
    )
    seen = realised_variance(prices[:"2002-06-04"]).to_numpy()
    means = [1, seen[-1], seen[-5:].mean(), seen[-22:].mean()]
    later = fit.updated(returns[first : second + (3 if step == "auto" else 0)])
    assert later.forecast(1) ** 2 / 252 == pytest.approx(np.dot(means, [*fit.parameters.values()]))


def test_hars_value_at_risk_holds_out_of_sample(prices):
    returns = prepare_returns(prices, step="1d")
    fit, breaches = fit_har(returns[:300], logs=True), []
    for day in range(300, len(returns)):
        breaches.append(-returns.log_returns[day] > fit.value_at_risk(0.9))
        fit = fit.updated(returns[day : day + 1])
    assert np.mean(breaches) == pytest.approx(0.1, abs=0.04)
    assert 1.5 < fit.value_at_risk(0.9, 4) / fit.value_at_risk(0.9) < 2.7


def test_squared_returns_are_a_last_resort_that_says_so(prices):
    closes = prepare_returns(prices.groupby(prices.index.normalize()).last())
    with pytest.warns(SweepfarmWarning, match="squared returns"):
        assert [each.code for each in fit_har(closes).doubts] == ["noisy-variance"]
    assert fit_har(closes, measure="squared").doubts == ()
    np.testing.assert_allclose(daily_variances(closes).variance, closes.log_returns**2)


def test_a_bad_tick_within_a_day_is_named(prices):
    spoilt = prices.copy()
    spoilt["2001-03-01 12:00"] *= 0.8
    with pytest.warns(SweepfarmWarning, match="2001-03-01 12:00"):
        realised_variance(spoilt)
    returns = prepare_returns(spoilt, step="1d")
    with pytest.warns(SweepfarmWarning, match="2001-03-01 12:00"):
        assert [each.code for each in fit_har(returns).doubts] == ["bad-tick", "poor-fit"]


def test_har_is_bootstrapped_in_blocks(prices):
    returns = prepare_returns(prices, step="1d")
    found = bootstrap_estimate(returns, model="har", scheme="block", replicates=39, seed=1)
    day = found.intervals()["day"]
    assert day.lower < day.estimate < day.upper


@pytest.mark.parametrize("kind", ["realised", "range"])
def test_har_rolls_from_a_file(prices, bars, kind, cli, tmp_path):
    data = prices[: 27 * 300].to_frame("close") if kind == "realised" else 100 * bars[:300]
    data.rename_axis("date").to_csv(tmp_path / "p.csv")
    words = ["--model", "har", "--window", 200, "--every", 50, "--workers", 0]
    words += ["--bars"] * (kind == "range")
    ended = cli("estimate", tmp_path / "p.csv", *words, "--store", tmp_path / "s.zarr")
    assert ended.status == 0, ended.err
    fit = sweepfarm.open_results(tmp_path / "s.zarr")["fit"]
    assert fit.sizes["date"] > 1
    assert set(fit.measure.values.tolist()) == {kind}
    assert (fit.day_se > 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, b: realised_variance(b.close), "several prices a day"),
        (lambda p, b: realised_variance(p, step="1d"), "shorter than a day"),
        (lambda p, b: range_variance(b.close), "bars=True"),
        (lambda p, b: range_variance(b, method="yang-zhang"), "at least 2 days"),
        (lambda p, b: fit_har(prepare_returns(b, step="5d")), "works on days"),
        (lambda p, b: fit_har(prepare_returns(b[:40])), "at least 62 days"),
        (lambda p, b: fit_har(prepare_returns(b), lags=[5, 1]), "must ascend"),
        (lambda p, b: fit_har(np.diff(b.close), measure="range"), "needs prices"),
        (lambda p, b: fit_har(np.diff(b.close), measure="given"), "none negative"),
    ],
)
def test_bad_input_is_refused(prices, bars, call, message):
    with pytest.raises(InputError, match=message):
        call(prices, bars)

import numpy as np
import pandas as pd
import pytest

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import (
    fit_garch,
    historical_volatility,
    prepare_returns,
    realised_variance,
    simulate_history,
)
from sweepfarm.market import read_prices

HOURS = pd.date_range("2021-01-04 01:00", periods=24 * 7 * 40, freq="h")


def walk(stamps, size=0.002):
    moves = size * np.random.default_rng(0).standard_normal(len(stamps))
    return pd.Series(100 * np.exp(np.cumsum(moves)), stamps)


@pytest.fixture(scope="module")
def futures():
    """23 hours a day, on a clock by which each session lies within its date."""
    return walk(HOURS[(HOURS.day_of_week < 5) & (HOURS.hour > 0)])


@pytest.mark.parametrize("hours", [-10, -7, -2, 1, 7])
def test_round_the_clock_days_do_not_depend_on_the_time_zone(futures, hours):
    moved = futures.set_axis(futures.index + pd.Timedelta(hours=hours))
    expected = np.diff(np.log(futures.groupby(futures.index.date).last()))
    returns = prepare_returns(moved, step="1d")
    np.testing.assert_allclose(returns.log_returns, expected)
    assert returns.dt == 1 / 252
    pd.testing.assert_series_equal(realised_variance(moved), realised_variance(futures))


def test_a_day_that_has_only_begun_is_left_out(futures):
    evening = futures.set_axis(futures.index - pd.Timedelta(hours=7))[:"2021-06-06"]
    returns = prepare_returns(evening, step="1d")
    assert returns.times[-1] == np.datetime64("2021-06-04T16:00")
    assert "only begun" in repr(returns)


def test_a_daily_bar_for_sunday_evening_joins_monday():
    days = pd.date_range("2021-01-04", periods=280)
    prices = walk(days[days.day_of_week != 5])
    expected = np.diff(np.log(prices[prices.index.day_of_week < 5]))
    np.testing.assert_allclose(prepare_returns(prices).log_returns, expected)


@pytest.mark.parametrize("daily", [False, True])
@pytest.mark.parametrize(
    ("stamps", "year"),
    [
        (HOURS, 365),
        (HOURS[~HOURS.day_of_week.isin([4, 5]) & (HOURS.hour >= 10) & (HOURS.hour <= 17)], 252),
        (HOURS[~HOURS.day_of_week.isin([3, 4]) & (HOURS.hour >= 11) & (HOURS.hour <= 15)], 252),
    ],
    ids=["crypto", "sunday-to-thursday", "saturday-to-wednesday"],
)
def test_real_sundays_are_days_of_their_own(stamps, year, daily):
    prices = walk(stamps)
    closes = prices.groupby(prices.index.normalize()).last()
    returns = prepare_returns(closes if daily else prices, step="1d")
    np.testing.assert_allclose(returns.log_returns, np.diff(np.log(closes)))
    assert returns.dt == 1 / year


@pytest.mark.parametrize(
    ("index", "in_a_year"),
    [
        (pd.date_range("2000", periods=200, freq="ME"), 12),
        (pd.period_range("2000", periods=200, freq="Q"), 4),
        (pd.date_range("2000", periods=200, freq="W"), 52.18),
        (pd.bdate_range("2000", periods=200), 252),
        (pd.Index(pd.date_range("2000", periods=200).date), 365),
        (HOURS.tz_localize("UTC"), 365 * 24),
        (HOURS[(HOURS.day_of_week < 5) & (HOURS.hour > 9) & (HOURS.hour < 17)], 252 * 7),
        (pd.RangeIndex(200), 252),
    ],
)
def test_dated_returns_are_annualised_by_their_spacing(index, in_a_year, quiet):
    returns = pd.Series(np.random.default_rng(0).normal(0, 0.01, len(index)), index)
    assert historical_volatility(returns) == pytest.approx(returns.std() * in_a_year**0.5, rel=2e-3)
    assert fit_garch(returns).dt == pytest.approx(1 / in_a_year, rel=4e-3)
    assert fit_garch(returns, dt=0.5).dt == 0.5


@pytest.mark.parametrize("bars", range(100, 105))
def test_steps_of_days_end_at_the_last_price(bars):
    prices = simulate_history(bars=bars, bars_per_day=1)
    returns = prepare_returns(prices, step="5d")
    assert returns.times[-1] == prices.index[-1]
    np.testing.assert_allclose(returns.log_returns, np.diff(np.log(prices[::-5][::-1])))


@pytest.mark.parametrize(
    ("per_day", "rows"), [(1, [300]), (1, [300, 301]), (14, [307]), (14, [314])]
)
def test_a_bad_tick_is_named_or_dropped(per_day, rows):
    sound = simulate_history(parameters={"sigma_bar": 0.12}, bars=700, bars_per_day=per_day)
    prices = sound.copy()
    prices.iloc[rows] *= 0.75
    day = str(prices.index[rows[0]].date())
    with pytest.warns(SweepfarmWarning, match=day):
        (doubt,) = prepare_returns(prices).doubts
    assert doubt.code == "bad-tick"
    dropped = prepare_returns(prices, bad_ticks="drop")
    expected = prepare_returns(sound[prices == sound])
    np.testing.assert_array_equal(dropped.log_returns, expected.log_returns)
    assert day in repr(dropped)
    assert dropped.doubts == prepare_returns(prices, bad_ticks="keep").doubts == ()
    with pytest.raises(InputError, match="treatment of bad ticks"):
        prepare_returns(prices, bad_ticks="mend")


def test_a_jump_that_stays_or_a_rebound_in_turmoil_is_no_bad_tick():
    moves = np.random.default_rng(0).normal(0, 0.007, 600)
    moves[100] = -0.25
    moves[300:320] *= 6
    moves[305:307] = -0.2, 0.19
    prices = pd.Series(np.exp(np.cumsum(moves)), pd.bdate_range("2001", periods=600))
    assert prepare_returns(prices).doubts == ()


@pytest.mark.filterwarnings("ignore:the price jumps like a split")
def test_real_crashes_are_no_bad_ticks(shared, history):
    stocks = pd.read_csv(shared / "data/prices/us-20-stocks-daily.csv.gz", index_col=0)
    stocks.index = pd.to_datetime(stocks.index)
    others = [history("sp500-daily"), read_prices(shared / "data/prices/petr4-daily.csv")]
    for prices in [*(stocks[name].dropna() for name in stocks), *others]:
        assert "bad-tick" not in [each.code for each in prepare_returns(prices).doubts]

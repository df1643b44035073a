import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from sweepfarm import InputError
from sweepfarm.estimators import historical_volatility, prepare_returns, simulate_history
from sweepfarm.estimators._returns.simulate import _daily_shape

FLAT = {"nu": 0.0}


def series(prices):
    return pd.Series(list(prices.values()), pd.to_datetime(list(prices), format="ISO8601"))


def random_ticks(days, per_day, seed=0):
    """Trades at random times from 10:00 to 16:00, at 20% volatility in trading time."""
    rng = np.random.default_rng(seed)
    clock = np.sort(rng.random((days, per_day)), axis=1)
    moves = 0.2 * np.sqrt(np.diff(clock, prepend=0) / 252) * rng.standard_normal(clock.shape)
    dates = pd.bdate_range("2020-01-06", periods=days).as_unit("ns").to_numpy()[:, None]
    stamps = dates + ((10 + 6 * clock) * 3600e9).astype("timedelta64[ns]")
    return pd.Series(100 * np.exp(np.cumsum(moves)), stamps.ravel())


def test_nights_and_halts_are_dropped_and_short_gaps_rescaled():
    prices = {
        **{"2020-01-06 10:00": 100, "2020-01-06 10:05": 101, "2020-01-06 10:10": 100},
        **{"2020-01-06 10:30": 102, "2020-01-06 12:00": 90, "2020-01-06 12:05": 91},
        **{"2020-01-07 10:00": 120, "2020-01-07 10:05": 119, "2020-01-07 10:10": 121},
    }
    returns = prepare_returns(series(prices))
    expected = np.log([101 / 100, 100 / 101, 102 / 100, 91 / 90, 119 / 120, 121 / 119])
    np.testing.assert_allclose(returns.log_returns, expected / [1, 1, 2, 1, 1, 1])
    assert "Dropped 2 returns across nights and halts" in repr(returns)


@pytest.mark.parametrize("step", ["auto", "tick", "1min", "30min", "1h", "1d"])
def test_volatility_does_not_depend_on_the_step(step):
    returns = prepare_returns(random_ticks(300, 1500), step=step)
    error = 0.2 / np.sqrt(2 * len(returns))
    assert historical_volatility(returns) == pytest.approx(0.2, abs=3 * error + 0.001)


def test_bars_may_end_the_day_with_a_short_one():
    hours = np.array([9.5, 10.5, 11.5, 12.5, 13.5, 14.5, 15.5, 16])
    days = pd.bdate_range("2020-01-06", periods=20).to_numpy()[:, None]
    stamps = (days + (60 * hours).astype("timedelta64[m]")).ravel()
    returns = prepare_returns(pd.Series(simulate_history(bars=159, bars_per_day=1).values, stamps))
    assert (len(returns), returns.dt) == (140, pytest.approx(1 / (252 * 6.5)))


def test_sparse_ticks_get_a_longer_step():
    returns = prepare_returns(random_ticks(400, 20))
    assert "The step is 30min" in repr(returns)
    assert historical_volatility(returns) == pytest.approx(0.2, rel=0.1)


def test_hours_keep_only_their_prices():
    returns = prepare_returns(simulate_history(bars=1400), hours="11:00-13:00")
    assert len(returns) == 400
    assert returns.dt == pytest.approx(1 / (252 * 4))


def test_the_daily_pattern_is_measured_and_removed():
    prices = simulate_history(bars=28_000, pattern=3.7, tick=0.02, drift=0.1, seed=3)
    returns = prepare_returns(prices)
    np.testing.assert_allclose(returns.pattern[:14], _daily_shape(14, 3.7), rtol=0.06)
    sizes = np.abs(returns.log_returns).reshape(-1, 14).mean(axis=0)
    assert sizes.max() / sizes.min() < 1.1
    assert "left in" in repr(prepare_returns(prices, pattern=False))


def test_a_change_of_clocks_gets_its_own_pattern():
    prices = simulate_history(parameters=FLAT, bars=14 * 600, pattern=3.7)
    late = np.arange(len(prices)) >= 15 * 300
    prices.index += pd.to_timedelta(late.astype(int), unit="h")
    pattern = prepare_returns(prices).pattern.reshape(-1, 14)
    np.testing.assert_allclose(pattern[[0, -1]], [_daily_shape(14, 3.7)] * 2, rtol=0.15)


def test_rounded_zeros_are_kept_and_stale_ones_dropped():
    prices = simulate_history(tick=0.05)
    returns = prepare_returns(prices)
    assert len(returns) == 4291
    assert "tick of about 0.05" in repr(returns)
    assert np.isfinite(returns.log_sizes).all()
    prices.iloc[1500:1545] = prices.iloc[1500]
    stale = prepare_returns(prices)
    assert 42 <= 4291 - len(stale) <= 45
    assert "runs too long for rounding" in repr(stale)


def test_averaging_five_prices_distorts_returns_as_theory_says():
    prices = simulate_history(parameters=FLAT, bars=78_000, bars_per_day=390)
    prices = prices[prices.index.time > pd.Timestamp("10:00").time()]
    returns = prepare_returns(prices, step="5min", average=True, pattern=False)
    assert returns.log_returns.var() * 252 * 78 / 0.432**2 == pytest.approx(0.68, abs=0.02)
    assert pd.Series(returns.log_returns).autocorr() == pytest.approx(0.23, abs=0.02)
    assert "Successive returns have a correlation" in repr(returns)


def test_decimation_keeps_the_volatility_and_does_not_alias():
    prices = simulate_history(parameters=FLAT, bars=12_000, bars_per_day=1, start="1970-01-05")
    buzz = np.exp(0.1 * np.sin(0.9 * np.pi * np.arange(len(prices))))
    clean, noisy = (prepare_returns(each, decimate=6) for each in (prices, prices * buzz))
    assert (len(clean), clean.dt) == (2000, pytest.approx(6 / 252))
    assert historical_volatility(clean) == pytest.approx(0.432, rel=0.03)
    assert np.corrcoef(clean.log_returns[20:-20], noisy.log_returns[20:-20])[0, 1] > 0.999


def test_the_calendar_sets_the_year():
    prices = simulate_history(bars=700, bars_per_day=1)
    assert prepare_returns(prices).dt == pytest.approx(1 / 252)
    assert prepare_returns(prices.iloc[::5]).dt == pytest.approx(7 / 365.25)
    prices.index = pd.date_range("2020-01-01", periods=len(prices), tz="UTC")
    assert prepare_returns(prices).dt == pytest.approx(1 / 365)


@given(st.integers(0, 10**6), st.sampled_from(["auto", "tick", "7min", "2h"]), st.integers(20, 200))
def test_any_ticks_give_finite_returns_in_order(seed, step, per_day):
    returns = prepare_returns(random_ticks(6, per_day, seed).round(1), step=step)
    assert np.isfinite(returns.log_sizes).all()
    assert (np.diff(returns.times) > np.timedelta64(0)).all()


def test_petrobras(history):
    returns = prepare_returns(history("petr4-5min"))
    assert np.mean(returns.log_returns == 0) == pytest.approx(0.13, abs=0.005)
    assert "tick of about 0.01" in repr(returns)
    sizes = pd.Series(np.abs(returns.log_returns), returns.times).between_time("10:10", "16:50")
    by_hour = sizes.groupby(sizes.index.hour).mean()
    assert by_hour.max() / by_hour.min() < 1.15


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.asarray, {}, "DatetimeIndex"),
        (lambda p: p[::-1], {}, "sort_index"),
        (lambda p: p - 25, {}, "not positive"),
        (lambda p: p * 0 + 1, {}, "never changes"),
        (lambda p: p[:0], {}, "fewer than three"),
        (None, {"step": "5 fortnights"}, "step must be such as"),
        (None, {"step": "45min"}, "multiple of the 30min bars"),
        (None, {"step": "400d"}, "longer than"),
        (None, {"hours": "9 to 5"}, "hours must be"),
        (None, {"hours": "01:00-02:00"}, "within 01:00-02:00"),
        (None, {"decimate": 5}, "twos and threes"),
        (None, {"pattern": "no"}, "true or false"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    prices = simulate_history()
    with pytest.raises(InputError, match=message):
        prepare_returns(change(prices) if change else prices, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"nuu": 1}}, "Did you mean 'nu'"),
        ({"model": "heston"}, "needs v0, kappa"),
        ({"tick": 100}, "fell to zero"),
        ({"bars": 10**5, "bars_per_day": 1}, "past 2262"),
    ],
)
def test_bad_simulations_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate_history(**options)

"""Files of returns, bars, dated variables and curves. The prices are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.estimators import prepare_returns
from sweepfarm.market import read_prices, read_quotes
from sweepfarm.market._internal import read_variables

DAYS = pd.bdate_range("2020-01-06", periods=300)
LOGS = 0.01 * np.random.default_rng(1).standard_normal(len(DAYS))
CLOSES = 50 * np.exp(np.cumsum(LOGS))
IN_UNIT = {
    "log": LOGS,
    "log-percent": 100 * LOGS,
    "simple": np.expm1(LOGS),
    "percent": 100 * np.expm1(LOGS),
    "gross": np.exp(LOGS),
    "gross-percent": 100 * np.exp(LOGS),
}


@pytest.fixture
def dated(write):
    def dated(columns, days=DAYS, name="data.csv"):
        return write(pd.DataFrame({"date": days, **columns}).to_csv(index=False), name)

    return dated


def logs(prices):
    return np.diff(np.log(prices))


def codes(prices):
    return [doubt.code for doubt in prepare_returns(prices, bad_ticks="keep").doubts]


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("log_return", "log"),
        ("logRet", "log-percent"),
        ("RET", "simple"),
        ("pct_change", "simple"),
        ("Return (%)", "percent"),
        ("Rendite", "percent"),
        ("gross_return", "gross"),
        ("return", "gross-percent"),
    ],
)
def test_returns_are_known_by_their_name_and_size(dated, header, unit):
    prices = read_prices(dated({header: IN_UNIT[unit]}))
    assert_allclose(logs(prices), LOGS, atol=1e-12)
    assert (prices.index[0], prices.iloc[0]) == (pd.Timestamp("2020-01-03"), 100)
    assert prices.attrs["report"]["files"][0]["units"] == {"returns": unit}
    assert codes(prices) == []


@pytest.mark.parametrize("unit", IN_UNIT)
def test_a_unit_that_is_given_is_obeyed(dated, unit):
    prices = read_prices(dated({"x": IN_UNIT[unit]}), units={"returns": unit})
    assert_allclose(logs(prices), LOGS, atol=1e-12)


@pytest.mark.parametrize(("values", "unit"), [(LOGS / 100, "percent"), (CLOSES / 50, "gross")])
def test_and_doubted_if_the_values_disagree(dated, values, unit):
    with pytest.warns(SweepfarmWarning, match="Check the unit"):
        prices = read_prices(dated({"x": values}), units={"returns": unit})
    assert "implausible-returns" in codes(prices)


def test_gross_returns_never_pass_for_prices(dated):
    with pytest.warns(SweepfarmWarning, match="taken for returns"):
        prices = read_prices(dated({"SPX": IN_UNIT["gross"]}))
    assert_allclose(logs(prices), LOGS, atol=1e-12)
    assert codes(prices) == ["returns-or-prices"]
    called_prices = dated({"value": IN_UNIT["gross"]})
    with pytest.raises(InputError, match="--unit returns=gross"):
        read_prices(called_prices)
    assert_allclose(read_prices(called_prices, units={"price": "plain"}), IN_UNIT["gross"])


def test_short_histories_near_1_or_100_do_not_pass_for_returns():
    rng = np.random.default_rng(0)
    for rows in [*range(15, 75), *range(75, 300, 10)]:
        walk = rng.choice([1, 100]) * np.exp(np.cumsum(0.01 * rng.standard_t(4, rows)))
        assert_allclose(read_prices(pd.DataFrame({"date": DAYS[:rows], "close": walk})), walk)


def test_variances_do_not_pass_for_prices(dated):
    with pytest.warns(SweepfarmWarning, match="like a variance"):
        assert "implausible-prices" in codes(read_prices(dated({"rv5": LOGS**2})))


def test_prices_are_preferred_and_a_total_return_index_is_one(dated):
    assert_allclose(read_prices(dated({"return": LOGS, "close": CLOSES})), CLOSES)
    assert_allclose(read_prices(dated({"Total Return Index": CLOSES})), CLOSES)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"close": LOGS}, "often negative"),
        ({"cumulative return": np.cumsum(LOGS)}, "stays near the last"),
        ({"squared return": LOGS**2}, "never falls"),
        ({"return": 0 * LOGS - 99}, "stays near the last"),
        ({"return": 13 * LOGS}, "leaves their unit open"),
        ({"return": LOGS, "log return": LOGS}, "which column is the returns"),
    ],
)
def test_what_is_unclear_is_refused(dated, columns, message):
    with pytest.raises(InputError, match=message):
        read_prices(dated(columns))


def test_a_code_for_a_missing_return_is_no_crash(dated):
    values = np.where(np.arange(len(DAYS)) == 7, -99.99, IN_UNIT["percent"])
    with pytest.warns(SweepfarmWarning, match="-99.99 marks a missing return"):
        prices = read_prices(dated({"return": values}))
    assert_allclose(logs(prices), np.delete(LOGS, 7), atol=1e-12)


def test_returns_without_dates_are_doubted_until_confirmed(write):
    path = write(pd.DataFrame({"log_return": LOGS}).to_csv())
    with pytest.warns(SweepfarmWarning, match="there are no dates"):
        assert codes(read_prices(path)) == ["dates-assumed"]
    returns = prepare_returns(read_prices(path, columns={"date": ""}))
    assert_allclose(returns.log_returns, LOGS, atol=1e-12)
    assert (returns.dt, returns.doubts) == (1 / 252, ())


def test_files_of_returns_join_and_grow_to_the_bit(dated):
    early = dated({"log_return": LOGS[:200]}, DAYS[:200], "a.csv")
    late = dated({"log_return": LOGS[150:]}, DAYS[150:], "b.csv")
    both = read_prices([late, early])
    assert_allclose(logs(both), LOGS, atol=1e-12)
    assert both.iloc[:201].equals(read_prices(early))
    with pytest.raises(InputError, match="mix returns with prices"):
        read_prices([early, dated({"close": CLOSES[200:]}, DAYS[200:])])


def test_returns_give_no_spot(chain, dated):
    with pytest.raises(InputError, match="give no spot"):
        read_quotes(chain("2020-02-03"), spot=dated({"return": LOGS}))


BARS = {"Open": CLOSES * 1.001, "High": CLOSES * 1.01, "Low": CLOSES * 0.99, "Close": CLOSES}


def test_bars_are_adjusted_like_the_close(dated):
    factor = np.linspace(0.8, 1, len(DAYS))
    path = dated(BARS | {"Adj Close": CLOSES * factor})
    bars = read_prices(path, bars=True)
    assert list(bars) == ["open", "high", "low", "close"]
    assert_allclose(bars, pd.DataFrame(BARS) * factor[:, None])
    assert bars.close.equals(read_prices(path))
    with pytest.raises(InputError, match="no open, high or low"):
        read_prices(dated({"close": CLOSES}), bars=True)


def test_a_doubt_about_one_day_stays_with_the_slices_that_hold_it(dated):
    closes = np.where(DAYS == "2020-06-01", 0.8, 1) * CLOSES
    with pytest.warns(SweepfarmWarning, match="outside the high and low on 2020-06-01"):
        prices = read_prices(dated(BARS | {"Close": closes}))
    assert (codes(prices), codes(prices[:"2020-05-29"])) == (["close-off-range"], [])


def test_variables_keep_their_names_and_values(write):
    plain = read_variables(write("date,slope,close\n2019-04-15,0.12,2.43,\n2019-04-16,,2.45,\n"))
    local = read_variables(write("date;slope;close\n15.04.2019;0,12;2,43\n16.04.2019;;2,45\n"))
    expected = {"slope": [0.12, np.nan], "close": [2.43, 2.45]}
    for table in (plain, local):
        pd.testing.assert_frame_equal(table.drop(columns="date"), pd.DataFrame(expected))
        assert list(table.date.dt.day) == [15, 16]


def test_variables_that_are_not_numbers_are_named(write):
    with pytest.warns(SweepfarmWarning, match="'name' is left out"):
        assert list(read_variables(write("day,name,x\n2019-04-15,a,1\n"))) == ["x", "date"]
    with pytest.raises(InputError, match="line 3 has 'high'"):
        read_variables(write("date,x\n2019-04-15,1\n2019-04-16,high\n"))


def test_the_federal_reserves_yields_are_in_percent_however_low(chain, write):
    quotes = read_quotes(chain(), rate=write("DATE,DGS3MO\n2019-04-24,0.05\n2019-04-25,.\n"))
    assert_allclose(quotes.rate, 0.0005, rtol=1e-3)


def test_a_curve_takes_the_option_that_it_asks_for(chain, write):
    curve = write("date;rate\n2019-04-25;2,500\n")
    with pytest.raises(InputError, match="--decimal"):
        read_quotes(chain(), rate=curve)
    assert set(read_quotes(chain(), rate=curve, decimal="comma").rate) == {0.025}


def test_two_rates_for_one_day_are_warned_of(chain, write):
    with pytest.warns(SweepfarmWarning, match="same date and another rate"):
        quotes = read_quotes(chain(), rate=write("date,rate\n2019-04-25,2\n2019-04-25,3\n"))
    assert set(quotes.rate) == {0.03}


def test_the_pound_dollar_returns(shared):
    path = shared / "data/prices/pound-dollar-returns.csv"
    returns = prepare_returns(read_prices(path, units={"returns": "log-percent"}))
    assert_allclose(100 * returns.log_returns, pd.read_csv(path).pdx, atol=1e-10)
    with pytest.warns(SweepfarmWarning, match="holds returns"):
        assert logs(read_prices(path)).std() == pytest.approx(returns.log_returns.std(), rel=0.005)


def test_bars_are_known_by_numbered_headers_or_by_their_order(dated, write):
    opens = np.roll(CLOSES, 1)
    high, low = 1.01 * np.maximum(opens, CLOSES), 0.99 * np.minimum(opens, CLOSES)
    path = dated({"1. open": opens, "2. high": high, "3. low": low, "4. close": CLOSES})
    assert_allclose(read_prices(path, bars=True), np.column_stack([opens, high, low, CLOSES]))
    assert_allclose(read_prices(write(path.read_text().split("\n", 1)[1], "bare.csv")), CLOSES)
    with pytest.raises(InputError, match=r"several underlyings \(AA, BB, CC, DD\)"):
        read_prices(
            dated({"AA": CLOSES, "BB": 1.2 * CLOSES, "CC": CLOSES / 1.1, "DD": 1.1 * CLOSES})
        )


def test_a_rise_by_half_is_no_split(dated):
    assert "doubts" not in read_prices(dated({"close": CLOSES * (1 + (DAYS[99] < DAYS) / 2)})).attrs

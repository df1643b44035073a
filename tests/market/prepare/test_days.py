import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import PreparedDays, prepare_quotes, read_quotes, simulate_quotes
from sweepfarm.market._calendar import exchange_days, open_days
from sweepfarm.market._prepare import days as days_module
from sweepfarm.market._prepare.parity import medians


def smile(quotes):
    return 0.2 - 0.2 * np.log(quotes.strike / 2900)


def dropped(quotes):
    return quotes.attrs["report"]["dropped"]


def test_parity_recovers_rate_dividend_and_smile(chain):
    quotes = prepare_quotes(chain())
    assert_allclose(quotes.rate, 0.025, atol=1e-10)
    assert_allclose(quotes.dividend, 0.018, atol=1e-10)
    assert_allclose(quotes.implied_vol, smile(quotes), atol=1e-9)
    assert (
        quotes.forward == quotes.spot * np.exp((quotes.rate - quotes.dividend) * quotes.tau)
    ).all()
    assert ((quotes.kind == "call") == (quotes.strike >= quotes.forward)).all()
    assert set(quotes.forward_source) == set(quotes.rate_source) == {"parity"}


@pytest.mark.parametrize("rate", [-0.007, 0.0, 0.14])
def test_parity_survives_noise_and_stale_quotes(chain, rate):
    quotes = chain(days=[365], strikes=range(2000, 3801, 25), rate=rate)
    rng = np.random.default_rng(1)
    error = rng.normal(0, 0.03, len(quotes)) + 40 * (rng.random(len(quotes)) < 0.1)
    quotes[["price", "bid", "ask"]] += error[:, None]
    prepared = prepare_quotes(quotes)
    assert_allclose(prepared.rate, rate, atol=1e-4)
    assert_allclose(prepared.forward, 2900 * np.exp(rate - 0.018), atol=0.1)


@given(st.lists(st.sampled_from([np.nan, -1.0, 0.0, 2.0]) | st.floats(-9, 9), max_size=30))
def test_medians_agree_with_pandas(values):
    ours = medians(np.array(values, float), np.array([0, len(values)]))
    assert_allclose(ours, pd.Series(values, dtype=float).dropna().median())


def test_what_is_given_comes_before_parity(chain):
    both = prepare_quotes(chain(), rate="2%", dividend=0.01)
    assert (both.rate == 0.02).all()
    assert (both.dividend == 0.01).all()
    assert set(both.forward_source) == {"given"}
    ignored = prepare_quotes(chain().assign(rate=0.02, dividend=0.01), forwards="parity")
    assert_allclose(ignored.rate, 0.025)
    assert_allclose(prepare_quotes(chain(), rate=0.025).dividend, 0.018)
    assert_allclose(prepare_quotes(chain(), dividend=0.018).rate, 0.025)


def test_a_rate_that_parity_contradicts_is_warned_of(chain):
    with pytest.warns(SweepfarmWarning, match="rates given are far"):
        prepare_quotes(chain(rate=0.0012).assign(rate=0.12))


@pytest.mark.parametrize("thin", [57, 148])
def test_a_thin_expiry_borrows_from_the_others_and_says_so(chain, thin):
    quotes = chain(days=(22, 57, 120, 148))
    lonely = (quotes.expiry - quotes.date).dt.days == thin
    prepared = prepare_quotes(quotes[~(lonely & (quotes.kind == "put"))])
    assert set(prepared.forward_source[prepared.tau == thin / 365]) == {"interpolated"}
    assert_allclose(prepared.dividend, 0.018, atol=1e-9)
    assert "no call-put pair" in " ".join(prepared.attrs["report"]["notes"])


def test_calls_alone_fall_back_with_warnings(chain):
    calls = chain().query("kind == 'call'")
    with pytest.warns(SweepfarmWarning) as caught:
        prepared = prepare_quotes(calls)
    assert (prepared.forward == 2900).all()
    assert ["--rate" in str(one.message) for one in caught] == [True, False]
    with pytest.warns(SweepfarmWarning) as caught:
        assert prepare_quotes(calls.drop(columns="spot")).empty
    assert "--spot" in str(caught[0].message)


def test_a_missing_spot_comes_from_parity(chain):
    prepared = prepare_quotes(chain().drop(columns="spot"))
    assert_allclose(prepared.spot, 2900 * np.exp(-0.018 * 22 / 365))
    assert_allclose(prepared.implied_vol, smile(prepared), atol=1e-9)


def test_every_dropped_row_is_counted_under_its_reason(chain):
    quotes = chain(days=(3, 57, 800), strikes=[1500, *range(2600, 3201, 50)])
    quotes["bid"] = quotes.bid.clip(lower=1e-12)
    puts = quotes.index[(quotes.kind == "put") & ((quotes.expiry - quotes.date).dt.days == 57)]
    quotes.loc[puts[1], "bid"] = 0
    quotes.loc[puts[2], "bid"] = 999
    quotes.loc[puts[3], ["price", "bid", "ask"]] = 5000
    prepared = prepare_quotes(pd.concat([quotes, quotes.loc[[puts[4]]]]))
    assert dropped(prepared) == {
        "too near expiry": 28,
        "too far from expiry": 28,
        "in the money": 14,
        "duplicate": 1,
        "no bid": 1,
        "crossed": 1,
        "outside the no-arbitrage bounds": 1,
        "too far from the money": 1,
    }
    report = json.loads(json.dumps(prepared.attrs["report"]))
    assert report["days"]["2019-04-25"]["dropped"] == dropped(prepared)
    assert (report["rows"], report["kept"], len(prepared)) == (85, 10, 10)
    assert copy.deepcopy(prepared.attrs)["report"] is prepared.attrs["report"]


def test_the_screen_is_adjustable(chain):
    quotes = chain().assign(volume=lambda frame: frame.strike - 2600)
    assert len(prepare_quotes(quotes, keep_in_the_money=True, max_deviations=np.inf)) == 78
    assert set(prepare_quotes(quotes, min_days=30, max_days=100).tau) == {57 / 365}
    assert prepare_quotes(quotes, min_volume=100).strike.min() == 2700
    assert prepare_quotes(quotes, min_bid=20).bid.min() > 20
    assert prepare_quotes(quotes, max_spread=0.01).price.min() >= 25
    with pytest.raises(InputError, match="Did you mean 'min_days'"):
        prepare_quotes(quotes, mindays=3)
    with pytest.raises(InputError, match="above max_days"):
        prepare_quotes(quotes, min_days=800)


def test_morning_and_evening_series_are_never_pooled(chain):
    evening = chain(days=(22, 57)).assign(settlement="evening")
    morning = chain(days=(57, 148), strikes=range(2625, 3201, 50)).assign(settlement="morning")
    both = pd.concat([morning, evening])

    def chosen(**options):
        return prepare_quotes(both, **options).groupby("tau").settlement.agg(set).tolist()

    assert chosen() == [{"evening"}, {"evening"}, {"morning"}]
    assert chosen(settlement="morning") == [{"morning"}] * 2
    assert chosen(settlement="evening") == [{"evening"}] * 2


def test_two_series_that_nothing_tells_apart_are_not_pooled(chain):
    other = chain(days=[57], rate=0.03)
    with pytest.warns(SweepfarmWarning, match="two different prices"):
        prepared = prepare_quotes(pd.concat([chain(), other]))
    assert 57 / 365 not in set(prepared.tau)
    labelled = pd.concat([chain().assign(series="A"), other.assign(series="A1")])
    assert set(prepare_quotes(labelled).series) == {"A"}
    by_range = chain().assign(series=lambda frame: np.where(frame.strike < 2900, "SXB", "SPZ"))
    assert len(prepare_quotes(by_range)) == len(prepare_quotes(chain()))


def test_the_last_snapshot_of_a_day_is_used(chain):
    noon, close = chain(rate=0.05), chain()
    noon["date"] += pd.Timedelta(hours=12)
    close["date"] += pd.Timedelta(hours=16)
    prepared = prepare_quotes(pd.concat([close, noon]))
    assert dropped(prepared)["earlier snapshot of the day"] == 78
    assert_allclose(prepared.rate, 0.025)


def test_holidays_are_reported_and_saturday_expiries_settle_on_friday(chain):
    quotes = pd.concat([chain("2013-07-03", days=[17]), chain("2013-07-04", days=[16])])
    prepared = prepare_quotes(quotes.assign(calendar="XNYS"))
    assert set(prepared.expiry) == {pd.Timestamp("2013-07-19")}
    assert set(prepared.tau) == {16 / 365}
    assert "2013-07-04: left out" in prepared.attrs["report"]["notes"][0]
    assert prepare_quotes(quotes.assign(calendar="XNYS"), calendar="none").date.nunique() == 2


def test_holiday_rules_agree_with_exchange_calendars():
    days = np.arange("2000-01-01", "2024-12-31", dtype="M8[D]")
    ours, theirs = open_days("XNYS", days[0]), exchange_days("XNYS", days[0])
    assert (np.is_busday(days, busdaycal=ours) == np.is_busday(days, busdaycal=theirs)).all()


def test_trading_clock(chain):
    # From Thursday 2 July 2009 to Friday the 17th, with the 3rd a holiday.
    quotes, options = chain("2009-07-02", days=[15]), {"clock": "trading", "calendar": "XNYS"}
    assert set(prepare_quotes(quotes, **options).tau) == {10 / 252}
    assert set(prepare_quotes(quotes.assign(settlement="morning"), **options).tau) == {9 / 252}
    with pytest.raises(InputError, match="--calendar"):
        prepare_quotes(quotes, clock="trading")
    with pytest.raises(InputError, match="Did you mean 'XNYS'"):
        prepare_quotes(quotes, calendar="XNYSE")


def test_a_day_depends_on_its_own_rows_alone(tmp_path, monkeypatch):
    quotes = simulate_quotes(4, seed=2).drop(columns="price")
    days = [day for _, day in quotes.groupby("date")]
    alone = pd.concat([prepare_quotes(day) for day in days], ignore_index=True)
    shuffled = quotes.sample(frac=1, random_state=0)
    for part in range(3):  # Every day is split between the files.
        shuffled.iloc[part::3].to_csv(tmp_path / f"{part}.csv", index=False)
    monkeypatch.setattr(days_module, "_HELD_BYTES", 30_000)
    for source in (shuffled, tmp_path, sorted(tmp_path.iterdir())[::-1], read_quotes(tmp_path)):
        assert_frame_equal(prepare_quotes(source), alone, check_exact=True)
    stream = PreparedDays(str(tmp_path / "*.csv"))
    assert_frame_equal(pd.concat(stream, ignore_index=True), alone, check_exact=True)
    assert stream.report["kept"] == len(alone)


def test_rates_come_from_the_last_curve_known(chain, write):
    curve = write("Date,1 Mo,3 Mo,1 Yr\n04/24/2019,2.40,N/A,3.50\n04/26/2019,9,9,9\n")
    quotes = read_quotes(chain(days=(22, 365, 500)), rate=curve)
    assert_allclose(np.exp(quotes.rate.unique() / 2), [1.012, 1.0175])
    with pytest.raises(InputError, match="nothing on or shortly before 2019-04-23"):
        read_quotes(chain("2019-04-23"), rate=curve)


def test_spot_from_a_history(chain, write):
    history = write("date,close\n2019-04-24,2890\n2019-04-25,2901\n2019-04-26,2950\n")
    assert set(prepare_quotes(chain().drop(columns="spot"), spot=history).spot) == {2901}


def test_a_rate_in_percent_is_never_taken_as_a_decimal(chain):
    assert_allclose(prepare_quotes(chain().assign(rate=2.5)).rate, 0.025)
    assert_allclose(read_quotes(chain().assign(rate=-0.005)).rate, -0.005)
    with pytest.raises(InputError, match=r"units\.rate"):
        read_quotes(chain().assign(rate=0.5))
    with pytest.raises(InputError, match=r"units\.rate"):
        read_quotes(chain().assign(rate=0.1, dividend=1.8))
    assert_allclose(read_quotes(chain().assign(rate=0.5), units={"rate": "percent"}).rate, 0.005)
    with pytest.raises(InputError, match=r'240% a year.*rate="2.4%"'):
        prepare_quotes(chain(), rate=2.4)

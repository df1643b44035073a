"""American chains priced by QuantLib at a flat volatility, which must come back flat."""

import functools

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sweepfarm import InputError
from sweepfarm.calibration import calibrate
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.market._internal import PrepareOptions, inspect_files, universe_quotes
from tests.models.quantlib_american import YEAR, grid_prices, prices

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
TODAY, VOL, PREMIUM = pd.Timestamp("2024-03-12"), 0.25, "early_exercise_premium"
EX_DAYS = (10, 101, 192)  # The second is an expiry.


def later(days):
    return TODAY + pd.to_timedelta(days, unit="D")


def accurate(process):
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())


@functools.cache
def american(rate=0.05, dividend=0.0, cash=0.0, days=(31, 101, 199, 367)):
    """On a spot of 100. The peer's year has 360 days, so the file states its lives."""
    grid = pd.MultiIndex.from_product([days, np.linspace(-1.5, 1.5, 9), ["call", "put"]])
    life, deviation, kind = (grid.get_level_values(n).to_numpy() for n in range(3))
    tau = life / YEAR
    strike = np.round(100 * np.exp(deviation * VOL * np.sqrt(tau)), 1)
    columns = {"strike": strike, "tau": tau, "kind": kind}
    terms = columns | {"rate": rate + 0 * tau, "dividend": dividend + 0 * tau}
    paid = [(day / YEAR, cash) for day in EX_DAYS if cash]
    vols = np.full(len(tau), VOL)
    price = grid_prices(vols, terms, paid, 40, 200) if cash else prices(accurate, vols, terms)
    quotes = {"price": price, "bid": price - 0.01, "ask": price + 0.01, "spot": 100.0}
    return pd.DataFrame({"date": TODAY, "expiry": later(life), **columns, **quotes})


def schedule(cash=1.0, days=EX_DAYS):
    return pd.DataFrame({"ex_date": later(list(days)), "amount": cash})


def day_of(quotes):
    (day,) = quotes.attrs["report"]["days"].values()
    return day


def assert_flat(quotes, points=0.02, doubts=(), least=11):
    assert len(quotes) >= least
    assert_allclose(quotes.implied_vol, VOL, atol=points / 100)
    assert list(quotes.attrs["report"]["doubts"]) == list(doubts)


@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.05, 0.0), (0.04, 0.04), (0.02, 0.06), (0.05, 0.4), (0.14, 0.02)]
)
def test_a_bare_chain_is_recognised_and_comes_back_flat(rate, dividend):
    quotes = prepare_quotes(american(rate, dividend))
    assert_flat(quotes)
    assert day_of(quotes)["exercise"].startswith("American, since parity is bent")
    assert_allclose(quotes.rate, rate, atol=5e-4)
    assert_allclose(quotes.forward, 100 * np.exp((rate - dividend) * quotes.tau), rtol=1e-4)
    assert set(quotes.rate_source) == set(quotes.forward_source) == {"parity"}
    assert any("standard error under 0.25%" in note for note in quotes.attrs["report"]["notes"])


@pytest.mark.parametrize(("rate", "dividend"), [(0.0, 0.0), (0.0, 0.03), (-0.007, 0.03)])
def test_zero_and_negative_rates(rate, dividend):
    for given in ({}, {"rate": rate}):
        quotes = prepare_quotes(american(rate, dividend), exercise="american", **given)
        assert_flat(quotes, 0.05)
        assert_allclose(quotes.rate, rate, atol=1e-3)


@pytest.mark.parametrize(
    "given", [{"rate": 0.05}, {"dividend": 0.0}, {"rate": 0.05, "dividend": 0.0}]
)
def test_the_premium_leaves_price_bid_and_ask_and_is_kept(given):
    raw = american()
    quotes = prepare_quotes(raw, keep_in_the_money=True, **given)
    assert_flat(quotes)
    assert len(quotes) == len(raw)
    assert_allclose(quotes.quoted_price, raw.price)
    for name in ("price", "bid", "ask"):
        assert_allclose(quotes[name] + quotes[PREMIUM], raw[name])
    assert quotes[PREMIUM][quotes.kind == "call"].max() < 1e-3 < 1 < quotes[PREMIUM].max()
    assert prepare_quotes(raw, exercise="european", **given).implied_vol.max() > VOL + 0.005


@pytest.mark.parametrize("exercise", ["auto", "american"])
def test_no_premium_is_removed_twice(exercise, tmp_path):
    once = prepare_quotes(american())
    columns = ["price", "bid", "quoted_price", PREMIUM, "implied_vol"]
    assert_frame_equal(prepare_quotes(once, exercise=exercise)[columns], once[columns])
    once.to_csv(tmp_path / "prepared.csv", index=False)
    assert_flat(prepare_quotes(tmp_path / "prepared.csv"))


def test_the_order_of_rows_and_other_days_change_no_bit():
    raw = american()
    other = raw.assign(date=later(1), price=raw.price * 1.01)
    both = prepare_quotes(pd.concat([other, raw]).sample(frac=1, random_state=0))
    alone = prepare_quotes(raw).drop(columns="doubts")
    assert_frame_equal(both[both.date == TODAY][alone.columns], alone, check_exact=True)


@pytest.mark.parametrize("spot", [np.nan, 98.5, 101.5])
def test_a_missing_or_mistimed_spot_is_not_taken_for_a_yield(spot):
    assert_flat(prepare_quotes(american(0.05, 0.01).assign(spot=spot), rate=0.05), 0.12)


@pytest.mark.parametrize("column", ["forward", "spot"])
def test_each_expiry_on_its_own_future(column):
    raw = american(0.05, 0.05).drop(columns="spot")
    scale = np.exp(0.2 * raw.tau)
    raw = raw.assign(**{name: raw[name] * scale for name in ("strike", "price", "bid", "ask")})
    quotes = prepare_quotes(raw.assign(**{column: 100 * scale}))
    assert_flat(quotes)
    assert_allclose(quotes.rate, 0.05, atol=1e-3)
    assert any("on futures" in note for note in quotes.attrs["report"]["notes"])


@pytest.mark.parametrize("kind", ["call", "put"])
def test_one_kind_alone_needs_a_label(kind):
    raw = american(0.05, 0.01).query("kind == @kind").assign(rate=0.05, dividend=0.01)
    quotes = prepare_quotes(raw.assign(style="american"))
    assert_flat(quotes)
    assert ((quotes.strike > quotes.forward) == (kind == "put")).any()
    unlabelled = prepare_quotes(raw)
    assert list(unlabelled.attrs["report"]["doubts"]) == ["exercise-unknown"] * (kind == "put")
    assert_flat(prepare_quotes(unlabelled, exercise="american"))
    assert not prepare_quotes(raw, exercise="european").attrs["report"]["doubts"]


def test_a_rate_that_the_quotes_do_not_fix_or_contradict_is_doubted():
    few = american().assign(style="american").groupby("expiry").nth([8, 9])
    quotes = prepare_quotes(few)
    assert set(quotes.rate_source) == {"assumed"}
    assert "5.00% is assumed" in day_of(quotes)["doubts"]["rate-assumed"]
    wrong = prepare_quotes(american().assign(style="american"), rate=0.12)
    assert "rate-off-parity" in day_of(wrong)["doubts"]


def test_pairs_that_say_nothing_of_the_forward_are_doubted():
    for rate, dividend, below in ((0.05, 0.4, 88), (0.0, 0.03, 70)):
        exercised = american(rate, dividend).query("strike < @below")
        quotes = prepare_quotes(exercised, exercise="american", rate=rate)
        assert "premiums-unsettled" in day_of(quotes)["doubts"], below


def test_a_last_price_at_its_exercise_value_is_dropped():
    calls = american(0.05, 0.4).query("kind == 'call'").drop(columns=["bid", "ask"])
    market = {"rate": 0.05, "dividend": "40%", "exercise": "american"}
    quotes = prepare_quotes(
        calls.assign(price=calls.price + 1e-6), keep_in_the_money=True, **market
    )
    assert_flat(quotes, doubts=["one-sided"])
    assert day_of(quotes)["dropped"]["too little time value"] > 5


def test_european_rows_beside_american_ones_keep_their_prices():
    raw = american(0.05, 0.04)
    european = prepare_quotes(raw, keep_in_the_money=True)
    is_put = raw.kind == "put"
    mixed = raw.assign(**{n: raw[n].mask(is_put, european[n]) for n in ("price", "bid", "ask")})
    quotes = prepare_quotes(mixed.assign(style=np.where(is_put, "european", "american")))
    assert_flat(quotes)
    assert ((quotes[PREMIUM] == 0) | (quotes.kind == "call")).all()


def test_european_quotes_are_left_alone(chain):
    assert not prepare_quotes(simulate_quotes(3, expiries=[700], strikes=4), rate=0.03).attrs[
        "report"
    ]["doubts"]
    for raw in (
        chain(),
        simulate_quotes(3).drop(columns="underlying"),
        chain(rate=0.02, dividend=0.15),
    ):
        quotes = prepare_quotes(raw)
        assert_frame_equal(quotes, prepare_quotes(raw, exercise="european"), check_exact=True)
        for day in quotes.attrs["report"]["days"].values():
            assert day["exercise"].startswith("European, since parity holds")
    vols = prepare_quotes(chain())[["date", "expiry", "strike", "kind", "implied_vol", "spot"]]
    quotes = prepare_quotes(vols, exercise="american", rate=0.025, dividend=0.018)
    assert PREMIUM not in quotes
    assert_allclose(quotes.implied_vol, vols.implied_vol)


def test_parity_overrules_a_root_and_casts_doubt_on_a_column(chain):
    raw = chain(rate=0.05)
    day, side = raw.expiry.dt.strftime("%y%m%d"), raw.kind.str[0].str.upper()
    symbols = "ACME" + day + side + (raw.strike * 1000).astype(int).astype(str).str.zfill(8)
    quotes = prepare_quotes(raw.assign(symbol=symbols), underlying="ACME")
    assert (PREMIUM in quotes, day_of(quotes)["doubts"]) == (False, {})
    assert "although the root" in day_of(quotes)["exercise"]
    assert PREMIUM not in prepare_quotes(quotes)
    labelled = prepare_quotes(raw.assign(style="american"))
    assert "exercise-contradicted" in day_of(labelled)["doubts"]


@pytest.mark.parametrize("given", [{}, {"rate": 0.05}, {"rate": 0.05, "dividend": 0.0}])
def test_cash_dividends(given):
    raw = american(cash=1.0, days=(31, 101, 199))
    past_and_far = schedule(days=(-81, 0, *EX_DAYS, 200))
    for spot in (100.0, np.nan):
        quotes = prepare_quotes(raw.assign(spot=spot), dividends=past_and_far, **given)
        assert_flat(quotes, 0.08)
        assert_allclose(quotes.spot, 100, atol=0.02)
        assert_allclose(quotes.rate, 0.05, atol=2e-3)


@pytest.mark.parametrize("exercise", ["auto", "american"])
def test_cash_dividends_that_are_not_given_are_doubted(exercise):
    raw = american(cash=1.0, days=(31, 101, 199))
    for quotes in (raw, raw.drop(columns=["bid", "ask"])):
        doubts = day_of(prepare_quotes(quotes, exercise=exercise, rate=0.05))["doubts"]
        assert doubts.keys() & {"dividends-unknown", "exercise-unknown"}


def test_a_dividend_that_wide_spreads_hide_shows_in_the_forwards():
    raw = american(cash=1.0, days=(8, 14, 31, 80))
    wide = raw.assign(bid=raw.price - 0.08, ask=raw.price + 0.08, style="american")
    doubt = day_of(prepare_quotes(wide, rate=0.05))["doubts"]["dividends-unknown"]
    assert "between 8 and 14 days" in doubt
    assert_flat(prepare_quotes(wide, rate=0.05, dividends=schedule()), 0.08)


def test_a_special_dividend_that_is_given_casts_no_doubt_on_the_spot(chain):
    raw = chain(days=[57], rate=0.03, dividend=0.0)
    date, spot = raw.date.iloc[0], float(prepare_quotes(raw).spot.iloc[0])
    paid = {date + pd.Timedelta(days=1): spot / 3}
    quotes = prepare_quotes(raw.assign(spot=spot * 4 / 3), dividends=paid, exercise="european")
    assert not quotes.attrs["report"]["doubts"]


def test_one_life_without_a_spot_needs_a_yield():
    raw = american(0.02, 0.06).drop(columns="spot").query("expiry == expiry.max()")
    options = {"rate": 0.02, "exercise": "american"}
    assert "spot-assumed" in day_of(prepare_quotes(raw, **options))["doubts"]
    assert_flat(prepare_quotes(raw, dividend=0.06, **options), least=9)
    assert_flat(prepare_quotes(raw, spot=100, **options), least=9)


def test_an_expiry_without_pairs_follows_from_the_spot_that_the_later_yield_gives():
    raw = american(0.02, 0.06, days=(31, 80, 199)).drop(columns="spot")
    raw = raw[(raw.expiry > later(31)) | ((raw.kind == "call") == (raw.strike > 99))]
    quotes = prepare_quotes(raw, rate=0.02, exercise="american")
    assert_flat(quotes)
    assert_allclose(quotes.spot, 100, atol=0.02)


def test_thinned_chains_are_right_or_doubted():
    rng, trusted = np.random.default_rng(0), 0
    for rate, dividend in [(0.05, 0.0), (0.05, 0.4), (0.02, 0.06), (0.14, 0.02)] * 15:
        raw = american(rate, dividend).sample(frac=rng.choice([0.4, 0.7]), random_state=rng)
        raw = raw.drop(columns=["spot"] * (rng.random() < 0.7))
        quotes = prepare_quotes(raw, rate=rate, exercise="american")
        if not quotes.attrs["report"]["doubts"]:
            assert_flat(quotes, 0.3, least=1)
            trusted += 1
    assert trusted > 20  # Doubting everything would not do.


def test_chains_of_few_expiries_with_nothing_given_are_right_or_doubted():
    rng, trusted = np.random.default_rng(1), 0
    for rate, dividend in [(0.05, 0.0), (0.05, 0.4), (0.02, 0.06), (0.04, 0.04)] * 25:
        raw = american(rate, dividend)
        raw = raw[raw.expiry.isin(rng.choice(raw.expiry.unique(), 3))]
        raw = raw.sample(frac=rng.choice([0.3, 0.7]), random_state=rng)
        raw = raw.drop(columns=["spot"] * (rng.random() < 0.4))
        quotes = prepare_quotes(raw, exercise="american", rate=rng.choice([rate, None]))
        if not quotes.attrs["report"]["doubts"]:
            assert_flat(quotes, 0.5, least=1)
            trusted += 1
    assert trusted > 25


@pytest.mark.parametrize("dividend", [0.06, 0.4])
def test_a_forward_far_beyond_the_last_pair_is_doubted(dividend):
    raw = american(0.05, dividend, days=(31, 199))
    raw = raw[(raw.expiry == later(31)) | ((raw.kind == "put") & (raw.strike < 101))]
    options = {"rate": 0.05, "exercise": "american"}
    quotes = prepare_quotes(raw, **options)
    stated = day_of(quotes)["doubts"]["dividend-assumed"].split("may be ")[1].split()[0]
    assert 0.5 < 100 * (quotes.implied_vol - VOL).abs().max() / float(stated) < 2
    assert_flat(prepare_quotes(raw, dividend=f"{dividend:.0%}", **options), least=9)
    assert not day_of(prepare_quotes(raw[raw.expiry == later(31)], **options))["doubts"]


def pairs_at(strikes, dividend, vol=VOL):
    """A call and a put at each of the strikes of each life, at a rate of 5% and with no spot."""
    rows = [(n, k, kind) for n, each in strikes.items() for k in each for kind in ("call", "put")]
    days, strike, kind = map(np.array, zip(*rows, strict=True))
    terms = {"strike": strike, "tau": days / YEAR, "kind": kind}
    market = {"rate": np.full(len(rows), 0.05), "dividend": np.full(len(rows), dividend)}
    price = prices(accurate, np.full(len(rows), vol), terms | market)
    quotes = {"price": price, "bid": price - 0.01, "ask": price + 0.01}
    return pd.DataFrame({"date": TODAY, "expiry": later(days), **terms, **quotes})


def test_a_few_pairs_without_a_spot_do_not_pass_for_a_rate():
    raw = pairs_at({90: [100.0, 125.2], 360: [47.2, 135.0, 211.7]}, 0.15, vol=0.5)
    assert "rate-assumed" in day_of(prepare_quotes(raw, exercise="american"))["doubts"]


def test_an_inferred_spot_gives_no_time_value_to_an_exercised_call():
    raw = pairs_at({90: [89.4, 103.8], 360: [74.1, 92.8, 125.2, 135.0]}, 0.4)
    raw = raw.query("strike != 74.1 or kind == 'call'")
    quotes = prepare_quotes(raw, rate=0.045, exercise="american")
    assert day_of(quotes)["dropped"]["too little time value"] == 1
    assert 74.1 not in set(quotes.strike)


def test_exercised_calls_do_not_lead_a_sound_spot_astray():
    raw = pairs_at({90: [96.3, 107.8], 180: [80.9, 85.3, 100.0]}, 0.4).assign(spot=100.0)
    found = prepare_quotes(raw, rate=0.05, exercise="american")
    assert_allclose(found.implied_vol, VOL, atol=0.001)
    assert_allclose(found.forward, 100 * np.exp(-0.35 * found.tau), rtol=5e-4)


@pytest.mark.parametrize(
    ("tickers", "told"),
    [
        (["ACEM"] * 3, "no row for ACME, and those of ACEM are not used for ACME"),
        (["ACME.N"] * 3, "those of ACME.N are not used"),
        (["ACME", "ACNE", "ACME"], "those of ACNE are not used for ACME"),
        (["KO", "KO", "PEP"], "no row for ACME, and they are of KO"),
    ],
)
def test_dividends_under_another_ticker_are_told(tickers, told):
    raw = american(cash=1.0, days=(31, 101, 199)).assign(underlying="ACME", style="american")
    quotes = prepare_quotes(raw, dividends=schedule().assign(ticker=tickers), rate=0.05)
    assert any(told in note for note in quotes.attrs["report"]["notes"])
    assert "dividends-unknown" in day_of(quotes)["doubts"]


def test_dividends_that_the_forwards_do_not_allow_are_doubted():
    raw = american(cash=1.0, days=(31, 101, 199))
    quotes = prepare_quotes(raw, dividends=schedule(4.0), rate=0.05, exercise="american")
    assert "pay 11.8% of the spot" in day_of(quotes)["doubts"]["dividends-off-parity"]


def test_cash_dividends_give_the_forwards_where_no_pair_does():
    calls = american(cash=1.0, days=(31, 101, 199)).query("kind == 'call'")
    options = {"rate": 0.05, "exercise": "american"}
    assert_flat(prepare_quotes(calls.assign(dividend=0.04), dividends=schedule(), **options), 0.08)
    day_late = prepare_quotes(calls, dividends=schedule(days=(10, 102, 192)), **options)
    assert_allclose(day_late.forward[day_late.expiry == later(101)], 100.4, atol=0.01)
    with pytest.raises(InputError, match="cash per share, in the spot's units"):
        prepare_quotes(calls, dividends=schedule(100.0), **options)
    past = prepare_quotes(calls, dividends=schedule(days=[-3]), **options)
    assert "dividend-assumed" in day_of(past)["doubts"]
    assert any("no later ex-date" in note for note in past.attrs["report"]["notes"])


def test_each_underlying_has_its_own_dividends(tmp_path):
    chains = {"PAYS": american(cash=1.0, days=(31, 101, 199)), "NONE": american()}
    for name, raw in chains.items():
        raw.to_csv(tmp_path / f"{name}.csv", index=False)
    files = sorted(tmp_path.glob("*.csv"))
    options = PrepareOptions(dividends=schedule().assign(ticker="PAYS"), rate=0.05)
    for quotes in universe_quotes(files, None, options).data.values():
        assert_flat(quotes, 0.08)
    with pytest.raises(InputError, match="Add a column ticker"):
        universe_quotes(files, None, PrepareOptions(dividends=schedule()))
    (found,) = inspect_files([str(files[0])])
    assert found.screen["days"]["2024-03-12"]["exercise"].startswith("American")


@pytest.mark.parametrize(
    ("name", "low", "high", "share"),
    [
        ("SPY_2026-02-11", 0.03, 0.045, 0.8),
        ("AAPL_2026-02-11", 0.03, 0.045, 0.8),
        ("nvda_2016-01", 0.0, 0.015, 0.99),
    ],
)
def test_real_chains(shared, name, low, high, share):
    quotes = prepare_quotes(shared / f"data/options/american/{name}.csv.gz", keep_in_the_money=True)
    report = quotes.attrs["report"]
    assert all(day["exercise"].startswith("American") for day in report["days"].values())
    assert report["doubts"].keys() <= {"rate-assumed"}
    assert quotes.rate.between(low, high).all()
    calls, puts = (quotes[quotes.kind == kind] for kind in ("call", "put"))
    both = calls.merge(puts, on=["date", "expiry", "strike"], suffixes=("", "_put"))
    parity = np.exp(-both.rate * both.tau) * (both.forward - both.strike)
    agrees = parity.between(both.bid - both.ask_put, both.ask - both.bid_put)
    assert agrees.mean() > share


def test_nvda_under_another_name_is_close_or_doubted(shared, tmp_path):
    path = shared / "data/options/american/nvda_2016-01.csv.gz"
    (renamed := tmp_path / "chain.csv.gz").write_bytes(path.read_bytes())
    both = prepare_quotes(renamed).merge(
        prepare_quotes(path), on=["date", "expiry", "strike", "kind"]
    )
    gaps = (both.implied_vol_x - both.implied_vol_y)[both.doubts_x == ""].abs()
    assert len(gaps) > 0.8 * len(both)
    assert gaps.max() < 0.008


def test_heston_on_spy(shared):
    ex_dates = pd.date_range("2026-03-01", periods=24, freq="WOM-3FRI")[::3]
    path = shared / "data/options/american/SPY_2026-02-11.csv.gz"
    quotes = prepare_quotes(path, rate=0.036, dividends=dict.fromkeys(ex_dates, 1.85))
    found = list(calibrate("heston", quotes).parameters.values())
    assert_allclose(found, [0.0223, 3.3, 0.060, 1.40, -0.74], rtol=0.03)

"""A day's quotes against what is said of them. The true spot is 2900, rate 2.5% and yield 1.8%."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from sweepfarm import SweepfarmWarning
from sweepfarm._core import Doubt, doubts_in
from sweepfarm.calibration import calibrate
from sweepfarm.market import prepare_quotes
from sweepfarm.market._checks import STATED_VOL, with_doubt
from sweepfarm.models import Heston

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")
CARRY = {"rate": 0.025, "dividend": 0.018}
HESTON = Heston(0.06, 3, 0.06, 0.8, -0.7)


def codes(quotes):
    return [doubt.code for doubt in doubts_in(quotes)]


def followed(quotes):
    (day,) = quotes.attrs["report"]["days"].values()
    return " ".join(each["evidence"] for each in day["checks"] if each["outcome"] == "followed")


def smile(quotes):
    return 0.2 - 0.2 * np.log(quotes.strike / 2900)


def forward_error(quotes, drift=0.007):
    return np.abs(quotes.forward / (2900 * np.exp(drift * quotes.tau)) - 1)


def last_prices(quotes):
    return quotes.drop(columns=["bid", "ask"]).assign(price=quotes.price.round(2))


def traded_apart(quotes, rng, scatter=0.002):
    """Last prices, each from a moment when the index stood a little elsewhere."""
    life = (quotes.expiry - quotes.date).dt.days / 365
    call_delta = 1 / (1 + np.exp(1.7 * np.log(quotes.strike / 2900) / (0.2 * np.sqrt(life))))
    move = (call_delta - (quotes.kind == "put")) * 2900 * rng.normal(0, scatter, len(quotes))
    return last_prices(quotes.assign(price=quotes.price + move))


@pytest.fixture(scope="module")
def heston(chain):
    quotes = chain(days=(38, 101, 220), strikes=range(2400, 3401, 50))
    life = (quotes.expiry - quotes.date).dt.days / 365
    price = HESTON.price(quotes.strike, life, spot=2900, kind=quotes.kind.to_numpy(str), **CARRY)
    return last_prices(quotes.assign(price=price, **CARRY))


def test_a_spot_that_parity_contradicts_gives_way_and_the_skew_is_kept(heston):
    with pytest.warns(SweepfarmWarning, match="contradicts the file's spot"):
        quotes = prepare_quotes(heston.assign(spot=2943.5))
    assert_allclose(quotes.spot, 2900, atol=0.02)
    assert (set(quotes.dividend), set(quotes.forward_source)) == ({0.018}, {"parity"})
    assert "from 2943.5 to 2900" in followed(quotes)
    fit = calibrate("heston", quotes)
    assert (fit.parameters["rho"], fit.doubts) == (pytest.approx(-0.7, abs=0.002), ())


def test_the_users_spot_is_obeyed_and_its_fit_is_doubted(heston):
    quotes = prepare_quotes(heston, spot=2943.5)
    assert set(quotes.spot) == {2943.5}
    assert "forward-off-parity" in [each.code for each in calibrate("heston", quotes).doubts]


def test_last_prices_get_paritys_forwards_when_the_index_closed_far_from_them(chain):
    sound = chain(days=(129, 220, 311)).assign(**CARRY)
    stale = traded_apart(sound, np.random.default_rng(0))
    quotes = prepare_quotes(stale.assign(spot=stale.spot * 1.016))
    true = sound.spot.iloc[0] * np.exp((CARRY["rate"] - CARRY["dividend"]) * quotes.tau)
    np.testing.assert_allclose(quotes.forward, true, rtol=0.003)


def test_stale_prices_overrule_the_spot_only_for_a_gross_gap(chain):
    stale = traded_apart(chain(days=(38, 57, 101)), np.random.default_rng(0)).assign(**CARRY)
    quotes = prepare_quotes(stale.assign(spot=2930.0))
    assert (set(quotes.spot), codes(quotes)) == ({2930}, ["forward-off-parity"])
    for quotes in (
        prepare_quotes(stale.assign(spot=3000.0)),
        prepare_quotes(stale.assign(spot=2930.0), forwards="parity"),
    ):
        assert forward_error(quotes).max() < 0.002


def test_a_high_rate_from_a_short_life_must_suit_the_long_forwards(chain):
    def day(rate, dividend):
        far = chain(days=[150], strikes=[2900], rate=0.06, dividend=0.06 - rate + dividend)
        return pd.concat([chain(days=[22], rate=rate, dividend=dividend), far])

    with pytest.warns(SweepfarmWarning, match=r"rate of 14\.0% at 22 days"):
        assert codes(prepare_quotes(day(0.14, 0.12))) == ["implausible-rate"]
    assert codes(prepare_quotes(day(0.14, 0.12), rate=0.06)) == []
    assert codes(prepare_quotes(day(0.14, 0.02))) == []


def test_a_wrong_yield_is_not_blamed_on_the_spot(chain):
    quotes = prepare_quotes(chain().assign(rate=0.025, dividend=0.06))
    assert (set(quotes.spot), codes(quotes)) == ({2900}, [])
    assert_allclose(quotes.dividend, 0.018)
    insisted = prepare_quotes(chain(), rate=0.025, dividend=0.06)
    assert (set(insisted.dividend), codes(insisted)) == ({0.06}, ["forward-off-parity"])


def test_a_column_of_forwards_is_held_against_parity_or_else_the_carry(chain):
    given = chain().assign(forward=2950.0, **CARRY)
    quotes = prepare_quotes(given)
    assert (codes(quotes), set(quotes.spot)) == ([], {2900})
    assert forward_error(quotes).max() < 1e-9
    unpaired = given[(given.kind == "call") == (given.strike > 2900)]
    assert "forward-off-carry" in codes(prepare_quotes(unpaired))


def test_one_pair_raises_a_doubt_but_moves_nothing(chain):
    quotes = prepare_quotes(chain(days=[57], strikes=[2900]).assign(spot=2960.0, **CARRY))
    assert (set(quotes.spot), codes(quotes)) == ({2960}, ["forward-off-parity"])


@pytest.mark.parametrize("seed", range(60))
def test_forwards_are_right_or_doubted_and_sound_ones_are_left_alone(chain, seed):
    rng = np.random.default_rng(seed)
    days = np.sort(rng.choice([15, 30, 60, 120, 250, 500], rng.integers(1, 5), replace=False))
    rate, dividend = rng.uniform(0, 0.08), rng.uniform(0, 0.04)
    sound = chain(days=days, strikes=range(2500, 3301, 25), rate=rate, dividend=dividend)
    sound = sound[rng.random(len(sound)) < rng.uniform(0.7, 1)].assign(rate=rate, dividend=dividend)
    sound = [sound, last_prices(sound), traded_apart(sound, rng)][seed % 3]
    quotes = prepare_quotes(sound)
    assert set(quotes.forward_source) == {"given"}
    # Unlabelled prices that were traded apart could hide early exercise.
    assert set(codes(quotes)) <= ({"exercise-unknown"} if seed % 3 == 2 else set())
    error = rng.choice([-1, 1]) * rng.uniform(0.01, 0.06)
    wrong = {
        "spot": 2900 * (1 + error),
        "dividend": dividend + error,
        "forward": 2900 + 3e3 * error,
    }
    for name, value in wrong.items():
        quotes = prepare_quotes(sound.assign(**{name: value}))
        allowed = np.maximum(0.02 * np.sqrt(quotes.tau), 0.005 if seed % 3 == 2 else 0)
        doubted = set(codes(quotes)) - {"exercise-unknown"}
        assert doubted or (forward_error(quotes, rate - dividend) < allowed).all(), name


@pytest.fixture(scope="module")
def american():
    """A share at 100 that pays 0.75 a quarter, at a rate of 5%."""
    today, count = ql.Date(25, 4, 2019), ql.Actual365Fixed()
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (0.0, 0.05))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), *curves, vol)
    paid = ql.DividendVector([today + 10 + 91 * n for n in range(3)], [0.75] * 3)
    engine, rows = ql.FdBlackScholesVanillaEngine(process, paid, 60, 100), []
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        for days in (22, 57, 200):
            for strike in np.arange(90, 111, 2.5):
                for kind, side in (("call", ql.Option.Call), ("put", ql.Option.Put)):
                    exercise = ql.AmericanExercise(today, today + days)
                    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
                    option.setPricingEngine(engine)
                    rows.append((pd.Timestamp((today + days).ISO()), strike, kind, option.NPV()))
    quotes = pd.DataFrame(rows, columns=["expiry", "strike", "kind", "price"])
    quotes = quotes.assign(bid=quotes.price - 0.02, ask=quotes.price + 0.02, spot=100.0)
    return quotes.assign(date=pd.Timestamp(today.ISO()), rate=0.05, dividend=0.03)


@pytest.mark.parametrize("label", [{}, {"style": "american"}])
def test_early_exercise_and_a_dividend_are_not_taken_for_a_wrong_spot(american, label):
    quotes = prepare_quotes(american.assign(**label))
    # A yield is a poor stand-in for cash that goes ex in ten days.
    assert (quotes.implied_vol - 0.25).abs().max() > 0.005
    doubt = "dividends-unknown" if label else "exercise-unknown"
    assert (set(quotes.spot), codes(quotes)) == ({100}, [doubt])
    assert_allclose(prepare_quotes(american.assign(spot=104.0, **label)).spot, 100, atol=0.6)


def test_our_volatilities_are_held_against_the_files_own(chain):
    given = chain().assign(**{STATED_VOL: smile})
    quotes = prepare_quotes(given)
    assert (codes(quotes), STATED_VOL in quotes) == ([], False)
    weekdays = (given.expiry - given.date).dt.days * 5 / 7
    (doubt,) = doubts_in(prepare_quotes(given.assign(tau=weekdays / 365)))
    assert doubt.code == "vols-off-file"
    assert "1.18 times the file's own" in doubt.message


def test_without_pairs_the_files_volatilities_show_a_wrong_spot(chain):
    given = chain().assign(**{STATED_VOL: smile}, **CARRY)
    given = given[(given.kind == "call") == (given.strike > 2900)]
    assert codes(prepare_quotes(given)) == []
    (doubt,) = doubts_in(prepare_quotes(given.assign(spot=2945.0)))
    assert "as with a wrong forward" in doubt.message


def test_one_volatility_for_all_rows_is_the_underlyings(chain):
    assert codes(prepare_quotes(chain(days=[148]).assign(**{STATED_VOL: 0.12}))) == []


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        ("implausible-vols", lambda q: q.assign(tau=1e-4)),
        ("implausible-rate", lambda q: q.assign(rate=-0.09, dividend=-0.097)),
        ("implausible-forward", lambda q: q.assign(forward=np.where(q.price > 0, q.far, np.nan))),
        ("prices-off-bounds", lambda q: q.assign(price=q.price * np.where(q.strike > 3e3, 1e4, 1))),
        ("one-sided", lambda q: q[q.strike > 2950]),
    ],
)
def test_an_implausible_outcome_is_doubted(chain, code, spoil):
    quotes = last_prices(chain()).assign(**CARRY)
    quotes = quotes[(quotes.kind == "call") == (quotes.strike > 2900)]
    quotes["far"] = np.where(quotes.expiry == quotes.expiry.max(), 1450.0, 2902.0)
    assert codes(prepare_quotes(quotes)) == []
    with pytest.warns(SweepfarmWarning):
        assert code in codes(prepare_quotes(spoil(quotes)))


def test_a_very_high_rate_is_followed_and_doubted_until_it_is_confirmed(chain):
    given = chain(strikes=range(2600, 4401, 100), rate=0.8)
    quotes = prepare_quotes(given)
    assert_allclose(quotes.rate, 0.8)
    assert (codes(quotes), codes(prepare_quotes(given, rate="80%"))) == (["implausible-rate"], [])


@pytest.mark.parametrize("kind", ["call", "put"])
def test_one_kind_alone_keeps_both_sides_of_the_smile(heston, kind):
    quotes = prepare_quotes(heston[heston.kind == kind])
    assert quotes.strike.min() < 2550 < 3250 < quotes.strike.max()
    assert "in the money are kept" in quotes.attrs["report"]["notes"][0]
    fit = calibrate("heston", quotes)
    assert (fit.parameters, fit.doubts) == (pytest.approx(HESTON.parameters, rel=0.01), ())
    assert len(prepare_quotes(quotes)) == len(quotes)


def test_a_call_whose_spread_swamps_its_time_value_is_left_out(chain):
    calls = chain(days=[22]).query("kind == 'call'").assign(**CARRY)
    quotes = prepare_quotes(calls.assign(bid=calls.bid.clip(lower=2.1) - 2, ask=calls.ask + 2))
    assert quotes.attrs["report"]["dropped"]["too little time value"] == 2
    assert_allclose(quotes.implied_vol, smile(quotes), atol=1e-8)


def test_bid_and_ask_volatilities_become_prices(chain):
    priced = chain().assign(**CARRY)
    vols = priced.assign(price=np.nan, implied_vol=smile, bid_vol=smile).drop(
        columns=["bid", "ask"]
    )
    quotes = prepare_quotes(vols.assign(ask_vol=vols.bid_vol + 0.01))
    assert_allclose(quotes.bid, prepare_quotes(priced).price)
    assert (quotes.ask > quotes.bid).all()


def test_a_readers_doubt_reaches_only_its_own_day_and_stays(chain):
    table = pa.Table.from_pandas(pd.concat([chain(), chain("2019-04-26")], ignore_index=True))
    marked = with_doubt(table, Doubt("unsure", "Look."), np.arange(len(table)) == 0)
    quotes = prepare_quotes(marked.to_pandas())
    for each in (quotes, prepare_quotes(quotes)):
        assert each.attrs["report"]["doubts"] == {"unsure": ["2019-04-25"]}


def test_an_exchange_whose_week_changed_loses_no_day(chain):
    """Tel Aviv traded from Sunday to Thursday until 2026, and from Monday to Friday since."""
    dates = ("2024-01-05", "2024-01-07", "2026-01-09", "2026-01-11")
    given = pd.concat([chain(date, days=[14]) for date in dates])
    quotes = prepare_quotes(given, calendar="XTAE", clock="trading")
    assert list(quotes.date.unique().strftime("%a %Y")) == ["Sun 2024", "Fri 2026"]
    assert set(quotes.tau) == {10 / 252}


def test_days_beyond_a_calendars_record_are_kept_with_a_warning(chain):
    with pytest.warns(SweepfarmWarning, match="no record of the holidays"):
        quotes = prepare_quotes(chain("2060-04-22", days=[14]), calendar="XSHG", clock="trading")
    assert set(quotes.tau) == {10 / 252}

"""The doubts of a prepared day, on chains whose true rate is 2.5% and dividend yield 1.8%."""

import json

import pandas as pd
import pytest

import sweepfarm
from sweepfarm._core import doubts_in
from sweepfarm.market import PreparedDays, prepare_quotes, simulate_market, simulate_quotes

pytestmark = pytest.mark.filterwarnings("ignore::sweepfarm.SweepfarmWarning")


def codes(quotes):
    return [doubt.code for doubt in doubts_in(quotes)]


def calls(quotes):
    return quotes[quotes.kind == "call"]


@pytest.fixture
def panel(chain):
    """Only the second of three days has a wrong rate."""
    rates = {"2019-04-24": 0.025, "2019-04-25": 0.12, "2019-04-26": 0.025}
    return pd.concat([chain(date).assign(rate=rate) for date, rate in rates.items()])


def test_sound_days_have_none(chain):
    given = chain().assign(rate=0.025, dividend=0.018)
    simulated = simulate_quotes(20), simulate_market(20, history_days=0).quotes
    for quotes in (chain(), given, calls(given), *simulated):
        prepared = prepare_quotes(quotes)
        assert (set(prepared.doubts), prepared.attrs["report"]["doubts"]) == ({""}, {})


@pytest.mark.parametrize(
    ("given", "code", "evidence"),
    [
        ({"rate": 0.12}, "rate-off-parity", "+9.5% a year"),
        ({"rate": 0.025, "dividend": 0.018, "spot": 3045}, "forward-off-parity", "+5.0% off"),
        ({"spot": 1450}, "spot-off-forward", "-50% off"),
    ],
)
def test_what_parity_contradicts_is_doubted_with_the_evidence(chain, given, code, evidence):
    (doubt,) = doubts_in(prepare_quotes(chain(), **given))
    assert doubt.code == code
    assert evidence in doubt.message


def test_an_assumption_is_doubted_only_where_it_matters(chain):
    assert codes(prepare_quotes(calls(chain()))) == ["rate-assumed", "dividend-assumed"]
    assert codes(prepare_quotes(calls(chain()), rate=0.025)) == ["dividend-assumed"]
    assert codes(prepare_quotes(calls(chain()), dividend=0)) == ["rate-assumed"]
    # One pair gives the forward, but no rate.
    for days, expected in ((22, []), (365, ["rate-assumed"])):
        prepared = prepare_quotes(chain(days=[days], strikes=[2900]))
        assert (set(prepared.rate_source), codes(prepared)) == ({"assumed"}, expected)


def test_each_day_has_its_own(panel):
    whole, stream = prepare_quotes(panel), PreparedDays(panel)
    alone = [prepare_quotes(day) for _, day in panel.groupby("date")]
    assert [codes(day) for day in stream] == [[], ["rate-off-parity"], []]
    assert list(whole.doubts) == [text for day in alone for text in day.doubts]
    assert whole.doubts.dtype == "category"
    report = json.loads(json.dumps(stream.report))
    assert report["doubts"] == {"rate-off-parity": ["2019-04-25"]}
    assert report["days"]["2019-04-25"]["doubts"] == {d.code: d.message for d in doubts_in(whole)}


def test_a_doubt_reaches_its_cell(panel):
    def study(quotes):
        return {"count": len(doubts_in(quotes))}

    found = sweepfarm.sweep(study, inputs={"quotes": prepare_quotes(panel)}, workers=0)
    assert found["count"].to_numpy().tolist() == [0, 1, 0]


@pytest.mark.parametrize("dtype", ["category", str, object])
def test_preparing_again_keeps_a_doubt_until_it_is_answered(panel, dtype):
    once = prepare_quotes(panel).astype({"doubts": dtype})
    again = prepare_quotes(once)
    assert list(again.doubts) == list(once.doubts)
    assert list(again.columns) == list(once.columns)
    assert codes(prepare_quotes(once, rate=0.025)) == []


@pytest.mark.parametrize("own", ["rate-assumed: I think so", 3.0])
def test_a_column_of_that_name_is_not_taken_for_doubts(chain, write, own):
    quotes = chain().assign(doubts=own)
    prepared = prepare_quotes(quotes)
    assert (codes(prepared), set(prepared.own_doubts)) == ([], {own})
    assert codes(prepare_quotes(write(quotes.to_csv(index=False)))) == []
    assert codes(prepare_quotes(prepared.drop(columns="own_doubts").assign(doubts=3.0))) == []

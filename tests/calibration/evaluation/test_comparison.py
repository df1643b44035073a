import numpy as np
import pandas as pd
import pytest

from sweepfarm._core.errors import InputError, SweepfarmWarning
from sweepfarm.calibration import compare_models
from sweepfarm.estimators import fit_garch
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import BlackScholes, Garch
from sweepfarm.studies._sources.printed_quotes import printed_calls

LIN = printed_calls("lin-2002")


def test_lins_nine_calls_fall_one_in_each_class():
    printed = [86.9241, 4.9770, 0.0003, 164.2187, 82.4710, 9.3907, 259.9396, 139.6728, 25.2205]
    models = {"black-scholes": BlackScholes(0.194938616), "dear": 1.1 * LIN.price}
    found = compare_models(LIN, models)
    expected = (printed / LIN.price - 1).to_numpy().reshape(3, 3)[:, ::-1].ravel()
    assert found.quotes_used.tolist() == [1] * 9
    assert found.mean_error["black-scholes"].to_numpy() == pytest.approx(expected, abs=1e-4)
    assert found.best.tolist() == np.where(abs(expected) < 0.1, "black-scholes", "dear").tolist()
    assert "over 270 days" in repr(found)


def test_the_true_model_wins_over_a_panel_and_history_sees_no_future():
    quotes = prepare_quotes(simulate_quotes(2, strikes=9))
    returns = Garch(4e-6, 0.08, 0.9).simulate_returns(600, seed=0)[0]
    prices = pd.Series(np.exp(returns.cumsum()), pd.bdate_range(end="2023-01-06", periods=600))
    models = ["historical", "garch", "slow-scale", "two-step", "cev", "heston"]
    found = compare_models(quotes, models, prices=prices)
    assert set(found.best[found.quotes_used > 0]) == {"heston"}
    row, past = quotes.iloc[0], returns[1:-4]
    terms = row[["strike", "tau", "spot", "rate", "dividend", "kind"]].to_dict()
    vols = {"historical": past.std(ddof=1) * 252**0.5, "garch": fit_garch(past).forecast(10)}
    for name, vol in vols.items():
        expected = BlackScholes(float(vol)).price(**terms) / row.price - 1
        assert found.errors[name].iloc[0] == pytest.approx(expected)


def test_doubts_name_their_model_and_the_days_own_come_once():
    three = LIN.iloc[[0, 1, 4]].assign(doubts="stale: Old prices.")
    found = compare_models(three, {"line": "slow-scale", "flat": "black-scholes"})
    assert [each.code for each in found.doubts] == ["stale", "not-identified", "poor-fit"]
    assert found.doubts[1].message.startswith("line: No quote is left over")
    assert "stale,not-identified" in repr(found)


def test_a_quote_that_one_model_cannot_price_is_left_out_for_all():
    with pytest.warns(SweepfarmWarning, match="1 of 9"):
        found = compare_models(LIN, {"a": LIN.price.replace(0.9, np.nan), "b": 2 * LIN.price})
    assert found.best.tolist() == [""] + ["a"] * 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["hestn"]}, "Did you mean 'heston'"),
        ({"models": "heston"}, "must be a list"),
        ({"models": ["garch"]}, "needs `prices`"),
        ({"models": [BlackScholes(0.1), BlackScholes(0.2)]}, "dict by label"),
        ({"models": {"a": 0.2}}, "not a model"),
        ({"maturities": [270, 90]}, "rising"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        compare_models(LIN, **options)

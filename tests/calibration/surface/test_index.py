"""Cboe's rule for a volatility index."""

import math

import numpy as np
import pandas as pd
import pytest

from sweepfarm._core import InputError, SweepfarmWarning
from sweepfarm.calibration import volatility_index
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import BlackScholes
from tests.calibration.surface.test_surface import HESTON

TODAY = pd.Timestamp("2023-01-04")  # a Wednesday


def raw(model, days, strike=range(40, 180), **columns):
    """Calls and puts at a rate of 3%, bid only if worth something."""
    table = pd.MultiIndex.from_product([days, np.array(strike, float), ["call", "put"]])
    table = table.to_frame(False, ["days", "strike", "kind"])
    price = model.price(table.strike, table.days / 365, kind=table.kind, spot=100, rate=0.03)
    expiry = TODAY + pd.to_timedelta(table.pop("days"), "D")
    bid = np.maximum(price - 1e-4, 0)
    return table.assign(date=TODAY, expiry=expiry, bid=bid, ask=price + 1e-4, spot=100.0, **columns)


def test_cboes_example(shared):
    parts = []
    for name, minutes, rate in (("near", 35_924, 0.000305), ("next", 46_394, 0.000286)):
        table = pd.read_csv(shared / "reference" / f"cboe_vix_example_{name}.csv")
        for kind in ("call", "put"):
            sides = {side: table[f"{kind}_{side}"] for side in ("bid", "ask")}
            terms = {"kind": kind, "tau": minutes / 525_600, "rate": rate}
            parts.append(pd.DataFrame({"strike": table.strike, **sides, **terms}))
    index = volatility_index(pd.concat(parts))
    assert 100 * index == pytest.approx(13.685821, abs=5e-7)
    working = index.expiries
    assert working.forward.tolist() == pytest.approx([1962.89996, 1962.40006], abs=5e-6)
    assert working.variance.tolist() == pytest.approx([0.01846292, 0.01882101], abs=5e-9)
    strips = working[["central_strike", "strikes", "lowest_strike", "highest_strike"]]
    assert strips.to_numpy().tolist() == [[1960, 146, 1370, 2125], [1960, 122, 1275, 2200]]


def test_a_strip_worked_by_hand():
    """The put at 85 is skipped; 70 and 65 end the puts, and 115 and 120 the calls."""
    puts = {60: 0.1, 65: 0, 70: 0, 80: 0.1, 85: 0, 90: 0.6, 100: 3.0, 105: 6.5}
    calls = {90: 11.7, 100: 4.0, 105: 2.4, 110: 0.1, 115: 0, 120: 0, 125: 0.1}
    rows = [
        (k, kind, p) for kind, side in (("put", puts), ("call", calls)) for k, p in side.items()
    ]
    table = pd.DataFrame(rows, columns=["strike", "kind", "middle"]).sample(frac=1, random_state=0)
    table = table.assign(bid=(table.middle - 0.05).clip(0), ask=table.middle + 0.05, tau=0.2)
    growth = math.exp(0.05 * 0.2)
    strip = 10 * 0.1 / 80**2 + 10 * 0.6 / 90**2 + 7.5 * 3.5 / 100**2 + 5 * 2.4 / 105**2
    variance = (2 * growth * (strip + 5 * 0.1 / 110**2) - (growth / 100) ** 2) / 0.2
    assert volatility_index(table, 73, rate=0.05) == pytest.approx(math.sqrt(variance), rel=1e-12)


def test_it_is_hestons_variance_swap_with_the_rate_from_parity():
    index = volatility_index(raw(HESTON, [23, 37], np.arange(40, 150, 0.25)), 29)
    assert index.expiries.rate.tolist() == pytest.approx([0.03, 0.03], abs=1e-4)
    tau = 29 / 365
    assert index**2 == pytest.approx(0.05 + 0.01 * math.expm1(-2 * tau) / (2 * tau), rel=2e-3)


def test_fridays_and_morning_settlement_come_first():
    evening = raw(BlackScholes(0.2), [23, 28, 30, 33, 37], settlement="evening")
    both = pd.concat([evening, raw(BlackScholes(0.3), [30], settlement="morning")])
    lives = 365 * volatility_index(both, 32, rate=0.03).expiries.tau
    assert lives.tolist() == pytest.approx([30 - 6.5 / 24, 37])
    no_fridays = evening[evening.expiry.dt.day_of_week != 4]
    lives = 365 * volatility_index(no_fridays, rate=0.03).expiries.tau
    assert lives.tolist() == pytest.approx([28, 33])


@pytest.mark.parametrize("days", [[44], [44, 72], [9, 16]])
def test_extrapolation_is_announced(days):
    with pytest.warns(SweepfarmWarning, match="extrapolated"):
        assert volatility_index(raw(BlackScholes(0.3), days), rate=0.03) == pytest.approx(
            0.3, rel=0.01
        )


def test_strikes_that_end_too_soon_are_announced():
    with pytest.warns(SweepfarmWarning, match="too low"):
        assert volatility_index(raw(BlackScholes(0.3), [30], range(92, 109)), rate=0.03) < 0.29


def test_what_it_cannot_use_is_named():
    sound = raw(BlackScholes(0.2), [23, 37])
    for quotes, words in [
        (prepare_quotes(simulate_quotes(1)), "these quotes are prepared"),
        (simulate_quotes(2), "span 2 dates"),
        (sound.drop(columns="bid"), "lack the columns bid"),
        (sound[sound.kind == "put"], "no forward"),
        (sound[sound.strike < 100], "one side of its forward"),
        (sound[sound.strike > 101], "one side of its forward"),
        (pd.concat([sound, sound.assign(ask=sound.ask + 1)]), "two quotes for one contract"),
        (sound.assign(bid=0.0), "have no bid"),
        ("quotes.csv", "must be a table"),
    ]:
        with pytest.raises(InputError, match=words):
            volatility_index(quotes, rate=0.03)

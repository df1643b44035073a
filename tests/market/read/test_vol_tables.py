"""Volatility matrices and smiles by delta."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from sweepfarm import InputError, SweepfarmWarning
from sweepfarm.market import prepare_quotes, read_quotes
from tests.market.read.truth import DATE, RATE, SPOT, YIELD, assert_right, market

Q = market(expiries=["2024-04-12", "2024-06-12", "2024-09-12", "2025-03-12"]).query("side == 'C'")
GRID = Q.pivot(index="expiry", columns="strike", values="vol")
GIVEN = {"date": DATE, "spot": SPOT, "rate": RATE, "dividend": YIELD}
DAYS = (GRID.index - pd.Timestamp(DATE)).days
TIMES = {
    "Tenor": ["1M", "3M", "6M", "1Y"],
    "Term": ["1 month", "3 months", "6 months", "12 months"],
    "Expiry": GRID.index.strftime("%d-%b-%y"),
    "Days": DAYS,
    "Maturity": DAYS / 365,
}
POINTS = {
    "Strike": GRID.columns,
    "": [f"{strike / 10:g}%" for strike in GRID.columns],
    "Moneyness": GRID.columns / SPOT,
    "K/S": [f"{strike / 10:g}%".replace("100%", "ATM") for strike in GRID.columns],
    "ln(K/S)": np.log(GRID.columns / SPOT),
}


def matrix(time="Tenor", point="", turned=False, scale=100):
    grid = scale * GRID.set_axis(TIMES[time]).set_axis(POINTS[point], axis=1)
    names = [name for name in (time, point) if name]
    corner = " \\ ".join(names[::-1] if turned else names)
    return (grid.T if turned else grid).rename_axis(corner)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("time", TIMES)
def test_a_matrix_either_way_round(write, time, point, turned):
    assert_right(write(matrix(time, point, turned).to_csv()), Q, **GIVEN)


def in_sheets(**sheets):
    data = io.BytesIO()
    with pd.ExcelWriter(data) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1, header=frame.ndim > 1)
    return data.getvalue()


FACTS = f"Date,{DATE}\nSpot,1000\nRate,3%\nDividend yield,1%\n\n"
INPUTS = pd.Series({"Date": DATE, "Spot": SPOT, "Rate": RATE, "Dividend": YIELD})
LONG = Q.assign(tenor=np.repeat(TIMES["Tenor"], 9), moneyness=Q.strike / SPOT, **GIVEN)
FORWARDS = Q.groupby("expiry").forward.first().to_numpy()
FORMS = {
    "facts above": lambda: FACTS + matrix().to_csv(),
    "decimals": lambda: FACTS + matrix(scale=1).to_csv(),
    "percent signs": lambda: FACTS + matrix().map("{:.4f}%".format).to_csv(),
    "decimal commas": lambda: FACTS.replace(",", ";") + matrix().to_csv(sep=";", decimal=","),
    "a sheet of inputs": lambda: in_sheets(Inputs=INPUTS, Surface=matrix("Days", "Strike", True)),
    "forwards beside": lambda: matrix().assign(Fwd=FORWARDS, Spot=SPOT, r=RATE, Date=DATE).to_csv(),
    "long": lambda: LONG[[*GIVEN, "tenor", "moneyness", "vol"]].to_csv(index=False),
    "JSON": lambda: json.dumps(
        GIVEN | {"tenors": TIMES["Tenor"], "strikes": [*GRID], "vols": GRID.to_numpy().tolist()}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_that_states_its_market_needs_no_option(write, form):
    assert_right(write(FORMS[form]()), Q)


def test_a_corner_may_name_the_headers(write):
    assert_right(write(matrix(point="Strike").rename_axis("Strike").to_csv()), Q, **GIVEN)


def test_a_column_of_strikes_may_be_said_to_hold_moneyness(write):
    frame = Q[["expiry", "vol"]].assign(strike=Q.strike / 10)
    assert_right(write(frame.to_csv(index=False)), Q, smile_axis="moneyness", **GIVEN)


def test_a_frame_is_a_matrix_too():
    assert_right(GRID, Q, **GIVEN)


def test_bids_and_asks_in_two_matrices(write):
    text = f"{FACTS}Bid\n{(matrix() - 0.25).to_csv()}\nAsk\n{(matrix() + 0.25).to_csv()}"
    assert_right(write(text), Q)
    quotes = read_quotes(write(text))
    assert_allclose(quotes.ask_vol - quotes.bid_vol, 0.005)


def test_empty_cells_are_counted(write):
    grid = matrix()
    grid.iloc[0, :2] = np.nan
    assert assert_right(write(grid.to_csv()), Q, 34, **GIVEN)["dropped"] == {"empty cell": 2}


PREMIUMS = Q.pivot(index="expiry", columns="strike", values="price")
REFUSED = {
    "no spot": (matrix(), {"date": DATE}, "--spot"),
    "no date": (matrix(), {"spot": SPOT}, "--date"),
    "premiums": (PREMIUMS, GIVEN, "look like premiums"),
    "months or days": (matrix().set_axis([1, 3, 6, 12]).rename_axis("T"), GIVEN, "--unit tau="),
    "a corner against the sizes": (
        matrix("Days").set_axis(GRID.columns / 10, axis=1).rename_axis("Strike"),
        GIVEN | {"spot": 100},
        "--column days=1",
    ),
    "strikes or percentages": (
        matrix().set_axis(GRID.columns / 10, axis=1),
        GIVEN | {"spot": 104},
        "--smile-axis",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_an_open_matter_names_its_option(write, case):
    grid, options, remedy = REFUSED[case]
    with pytest.raises(InputError, match=remedy):
        read_quotes(write(grid.to_csv()), **options)


def test_deltas_of_an_unnamed_kind_are_doubted_until_it_is_given(write):
    path = write("Tenor \\ Delta,10,25,50,75,90\n1M,17,18,20,22,25\n6M,18,19,20,22,24\n")
    with pytest.warns(SweepfarmWarning, match="mirror"):
        assert prepare_quotes(path, **GIVEN).doubts.str.startswith("axis-assumed").all()
    calls, puts = (
        read_quotes(path, smile_axis=f"{kind}-delta", **GIVEN) for kind in ("call", "put")
    )
    assert calls.strike[0] > SPOT > puts.strike[0]


FX = (
    "pair,date,spot,tenor,ATM,25D RR,25D BF,10D RR,10D BF,rd,rf\n"
    f"EURUSD,{DATE},1.09,1M,9.5,-1.2,0.3,-2.2,1.0,5.2,3.9\n"
    f"EURUSD,{DATE},1.09,2Y,21,1.6,0.5,3.0,1.7,4.6,2.8\n"
)
DELTAS = {"spot": "Spot", "forward": "Fwd", "spot-adjusted": "PaSpot", "forward-adjusted": "PaFwd"}
ATMS = {"delta-neutral": "AtmDeltaNeutral", "forward": "AtmFwd", "spot": "AtmSpot"}


@pytest.mark.parametrize("atm", [None, *ATMS])
@pytest.mark.parametrize("delta", [None, *DELTAS])
def test_currency_smiles_against_quantlib(write, delta, atm):
    quotes = read_quotes(write(FX), delta_convention=delta, atm_convention=atm)
    expected = []
    for row, tau in zip(
        pd.read_csv(io.StringIO(FX)).to_dict("records"), (31 / 365, 2), strict=True
    ):

        def calculator(kind, vol, row=row, tau=tau):
            discounts = (np.exp(-row[name] / 100 * tau) for name in ("rd", "rf"))
            convention = getattr(ql.DeltaVolQuote, DELTAS[delta or "spot"])
            return ql.BlackDeltaCalculator(kind, convention, 1.09, *discounts, vol * tau**0.5)

        vol, strike = row["ATM"] / 100, getattr(ql.DeltaVolQuote, ATMS[atm or "delta-neutral"])
        expected.append((calculator(ql.Option.Call, vol).atmStrike(strike), vol))
        for size in (25, 10):
            for sign in (1, -1):
                wing = vol + (row[f"{size}D BF"] + sign * row[f"{size}D RR"] / 2) / 100
                expected.append((calculator(sign, wing).strikeFromDelta(sign * size / 100), wing))
    ours = quotes[["strike", "implied_vol"]].to_numpy().tolist()
    assert_allclose(sorted(ours), sorted(expected), rtol=1e-8)


def test_smiles_as_wings_or_as_spreads_are_the_same(write):
    wings = (
        f"Date,{DATE}\nSpot,1.09\n\nTenor,10D Put,25D Put,ATM,25D Call,10D Call,rd,rf\n"
        "1M,11.6,10.4,9.5,9.2,9.4,5.2,3.9\n2Y,21.2,20.7,21,22.3,24.2,4.6,2.8\n"
    )
    one, other = (prepare_quotes(write(text)) for text in (FX, wings))
    assert_allclose(one[["strike", "price"]], other[["strike", "price"]], rtol=1e-12)


def test_a_pair_that_is_usually_adjusted_is_doubted_until_told(write):
    path = write(FX.replace("EURUSD", "USDCHF"))
    with pytest.warns(SweepfarmWarning, match="USDCHF is usually quoted with the adjustment"):
        assert read_quotes(path).reading_doubts.str.startswith("delta-assumed").all()
    assert "reading_doubts" not in read_quotes(path, delta_convention="spot")


DESK = {"date": DATE, "spot": 1.09, "rate": 0.05, "dividend": 0.04}
WINGS = "EUR,USD,,\n,ATM,,25D Call EUR,,25D Put EUR,\n" + ",Mid,Spread" * 3 + "\n"
WINGS += "1M,9.5,0.4,9.2,0.6,10.4,0.6\n1Y,11,0.4,10.9,0.6,11.9,0.6\n"
SPREADS = {"1M": (9.5, -1.2, 0.3), "1Y": (11, -1, 0.4)}
MIDDLES = ",ATM,25D RR,25D BF\n,Mid,Mid,Mid\n1M,9.5,-1.2,0.3\n1Y,11,-1,0.4\n"
DESK_SMILES = {
    "middles and spreads": WINGS,
    "middles alone": MIDDLES,
    "in Chinese": ",平价,,25D RR,,25D BF,\n"
    + ",中价,价差" * 3
    + "".join(f"\n{term},{a},0.4,{r},0.5,{b},0.3" for term, (a, r, b) in SPREADS.items()),
    "long": "Term,Strike,Value\n"
    + "".join(
        f"{term},ATM,{a}\n{term},25 Delta Risk Reversal,{r}\n{term},25 Delta Butterfly,{b}\n"
        for term, (a, r, b) in SPREADS.items()
    ),
}


@pytest.mark.parametrize("case", DESK_SMILES)
def test_smiles_as_terminals_export_them(write, case):
    quotes = read_quotes(write(DESK_SMILES[case]), **DESK).sort_values(["expiry", "strike"])
    assert_allclose(100 * quotes.implied_vol, [10.4, 9.5, 9.2, 11.9, 11, 10.9])
    assert "reading_doubts" not in quotes
    if "0.4," in DESK_SMILES[case]:
        assert_allclose(100 * (quotes.ask_vol - quotes.bid_vol).iloc[[1, 4]], 0.4)


def test_the_currency_in_a_label_is_held_against_the_pair(write):
    with pytest.raises(InputError, match="on USD, the second currency"):
        read_quotes(write(WINGS.replace(" EUR", " USD")), **DESK)
    with pytest.warns(SweepfarmWarning, match="EURCHF is usually quoted with the adjustment"):
        read_quotes(write(WINGS.replace("USD", "CHF")), **DESK)


def test_a_matrix_is_not_mixed_with_the_chains_on_other_sheets(tmp_path):
    chain = market()
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        matrix().to_excel(writer, sheet_name="surface")
        chain[["expiry", "strike", "kind", "bid", "ask"]].to_excel(writer, index=False)
    with pytest.warns(SweepfarmWarning, match="sheet surface, with . rows of figures, is left out"):
        assert_right(path, chain, **GIVEN)

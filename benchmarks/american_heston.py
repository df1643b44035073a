"""The error of removing flat-volatility premiums from American prices that Heston's model made.

python -m benchmarks.american_heston

QuantLib's finite differences give each premium, as American less European on one grid. Errors are
in volatility points, on the quotes out of the money that `prepare_quotes` keeps.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
import QuantLib as ql

from sweepfarm.market import prepare_quotes
from sweepfarm.models import Heston

MODELS = {
    "mild": Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7),
    "like SPY": Heston(v0=0.0223, kappa=3.3, theta=0.06, xi=1.4, rho=-0.74),
}
MARKET = {"spot": 100.0, "rate": 0.05, "dividend": 0.01}
DAYS, DEVIATIONS = (30, 91, 365, 730), (-1.5, -1.0, -0.5, -0.2, 0.0, 0.2, 0.5, 1.0)
GRID = (60, 120, 30)  # Time, spot and variance.


def american_chain(model):
    today = ql.Settings.instance().evaluationDate
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, MARKET[name], ql.Actual365Fixed()))
        for name in ("rate", "dividend")
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(MARKET["spot"]))
    process = ql.HestonProcess(*curves, spot, *model.parameters.values())
    engine, rows = ql.FdHestonVanillaEngine(ql.HestonModel(process), *GRID), []
    for days, deviation, kind in itertools.product(DAYS, DEVIATIONS, ("call", "put")):
        tau, side = days / 365, ql.Option.Call if kind == "call" else ql.Option.Put
        drift = (MARKET["rate"] - MARKET["dividend"]) * tau
        strike = round(MARKET["spot"] * np.exp(drift + 0.18 * deviation * np.sqrt(tau)), 1)
        on_grid = []
        for style in (ql.AmericanExercise(today, today + days), ql.EuropeanExercise(today + days)):
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), style)
            option.setPricingEngine(engine)
            on_grid.append(option.NPV())
        price = float(model.price(strike, tau, kind=kind, **MARKET)) + on_grid[0] - on_grid[1]
        rows.append((pd.Timestamp((today + days).ISO()), strike, kind, price))
    quotes = pd.DataFrame(rows, columns=["expiry", "strike", "kind", "price"])
    half = 0.01 + 0.002 * quotes.price
    sides = {"bid": quotes.price - half, "ask": quotes.price + half}
    return quotes.assign(date=pd.Timestamp(today.ISO()), spot=MARKET["spot"], **sides)


def errors(model, chain, **options):
    with warnings.catch_warnings(action="ignore"):
        quotes = prepare_quotes(chain, **options)
    true = model.implied_vol(quotes.strike, quotes.tau, **MARKET)
    by_life = (100 * (quotes.implied_vol - true)).groupby(quotes.tau)
    cells = [f"{np.sqrt((each**2).mean()):.2f} / {each.abs().max():.2f}" for _, each in by_life]
    return [*cells, f"{quotes.rate.iloc[-1]:.2%}"]


if __name__ == "__main__":
    rate, paid = MARKET["rate"], MARKET["dividend"]
    cases = {
        "as European, rate given": {"exercise": "european", "rate": rate},
        "rate and yield given": {"rate": rate, "dividend": paid},
        "rate given": {"rate": rate},
        "nothing given": {},
    }
    table = {}
    for name, model in MODELS.items():
        chain = american_chain(model)
        table |= {(name, case): errors(model, chain, **given) for case, given in cases.items()}
    print("Root mean square / largest error, in volatility points")
    print(pd.DataFrame(table, [*(f"{days} days" for days in DAYS), "rate"]).T.to_string())

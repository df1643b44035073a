"""A simulated market from scipy alone, and whether a reading of it is right."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.stats import norm

from sweepfarm.market import prepare_quotes, read_quotes

DATE, SPOT, RATE, YIELD = "2024-03-12", 1000.0, 0.03, 0.01
KEYS = ["date", "expiry", "strike", "kind"]


def smile(strike, tau, spot=SPOT):
    moneyness = np.log(strike / spot)
    return 0.2 + 0.02 * tau - 0.2 * moneyness + 0.3 * moneyness**2


def market(dates=(DATE,), expiries=("2024-04-19", "2024-06-21", "2024-09-20"), spot=SPOT):
    """Black-Scholes calls and puts at nine strikes, with all that a vendor might list."""
    strikes = spot * np.arange(900, 1101, 25) / 1000
    days = [pd.to_datetime(list(each)).as_unit("us") for each in (dates, expiries)]
    quotes = pd.MultiIndex.from_product([*days, strikes, ["call", "put"]], names=KEYS)
    quotes = quotes.to_frame(index=False)
    life, strike = (quotes.expiry - quotes.date).dt.days, quotes.strike
    tau, sign = life / 365, np.where(quotes.kind == "call", 1, -1)
    forward, vol = spot * np.exp((RATE - YIELD) * tau), smile(strike, tau, spot)
    d1 = np.log(forward / strike) / (vol * tau**0.5) + vol * tau**0.5 / 2
    paid = forward * norm.cdf(sign * d1) - strike * norm.cdf(sign * (d1 - vol * tau**0.5))
    price = sign * np.exp(-RATE * tau) * paid
    side = quotes.kind.str[0].str.upper()
    figures = (strike * 1000).round().astype(int).astype(str).str.zfill(8)
    return quotes.assign(
        price=price,
        bid=price - spot * 1e-4,
        ask=price + spot * 1e-4,
        vol=vol,
        delta=sign * np.exp(-YIELD * tau) * norm.cdf(sign * d1),
        days=life,
        tau=tau,
        spot=spot,
        forward=forward,
        side=side,
        symbol="RUT" + quotes.expiry.dt.strftime("%y%m%d") + side + figures,
    )


def assert_right(path, expected, rows=None, **options):
    """Every quote is read, and preparing them gives back the volatilities, with no doubt."""
    read = read_quotes(path, **options)
    report = read.attrs["report"]
    assert len(read) == (rows or len(expected)) == report["rows"] - sum(report["dropped"].values())
    quotes = prepare_quotes(read)
    assert set(quotes.doubts) == {""}
    assert set(quotes.date) == set(expected.date)
    assert set(quotes.expiry) == set(expected.expiry)
    assert set(quotes.strike.round(6)) <= set(expected.strike.round(6))
    truth = smile(quotes.strike, (quotes.expiry - quotes.date).dt.days / 365, expected.spot.iloc[0])
    assert_allclose(quotes.implied_vol, truth, atol=2e-3)
    return report


def outcomes(report, fact):
    checks = (check for file in report["files"] for check in file["checks"])
    return {check["outcome"] for check in checks if check["fact"] == fact}

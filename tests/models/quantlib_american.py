"""QuantLib's American prices, and seeded random options to compare on."""

import numpy as np
import QuantLib as ql

SPOT, YEAR = 100.0, 360


class Peer:
    """One American option in QuantLib, as a function of the volatility.

    `engine` takes the process. Lives are whole days, of 360 to the year.
    """

    def __init__(self, engine, strike, tau, rate, dividend, kind):
        today, clock = ql.Settings.instance().evaluationDate, ql.Actual360()
        self.vol = ql.SimpleQuote(0.2)
        curves = (ql.FlatForward(today, float(each), clock) for each in (dividend, rate))
        surface = ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(self.vol), clock)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(SPOT)),
            *map(ql.YieldTermStructureHandle, curves),
            ql.BlackVolTermStructureHandle(surface),
        )
        side = ql.Option.Call if kind == "call" else ql.Option.Put
        self.option = ql.VanillaOption(
            ql.PlainVanillaPayoff(side, float(strike)), ql.AmericanExercise(today, date(tau))
        )
        self.option.setPricingEngine(engine(process))

    def __call__(self, vol):
        self.vol.setValue(float(vol))
        return self.option.NPV()


def date(years):
    return ql.Settings.instance().evaluationDate + round(years * YEAR)


def peers(engine, terms):
    columns = (terms[name] for name in ("strike", "tau", "rate", "dividend", "kind"))
    return [Peer(engine, *row) for row in zip(*columns, strict=True)]


def prices(engine, vol, terms):
    return np.array([peer(each) for peer, each in zip(peers(engine, terms), vol, strict=True)])


def precise(process):
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())


def grid_prices(vol, terms, dividends=(), steps=200, nodes=1600):
    """Finite differences with escrowed dividends, extrapolated in the time step."""
    schedule = ql.DividendVector([date(t) for t, _ in dividends], [cash for _, cash in dividends])
    grid = ql.FdBlackScholesVanillaEngine

    def with_steps(count):
        scheme = ql.FdmSchemeDesc.CrankNicolson(), False, -ql.nullDouble(), grid.Escrowed
        return prices(lambda process: grid(process, schedule, count, nodes, 2, *scheme), vol, terms)

    return 2 * with_steps(2 * steps) - with_steps(steps)


def random_options(count, seed, rates=(0.0, 0.1), yields=(0.0, 0.08)):
    """Volatilities of 8 to 80%, a week to three years, within 2.5 deviations of the spot."""
    rng = np.random.default_rng(seed)
    vol = rng.uniform(0.08, 0.8, count)
    tau = np.round(7 * (3 * YEAR / 7) ** rng.random(count)) / YEAR
    return vol, {
        "strike": SPOT * np.exp(rng.uniform(-2.5, 2.5, count) * vol * np.sqrt(tau)),
        "tau": tau,
        "spot": SPOT,
        "rate": rng.uniform(*rates, count),
        "dividend": rng.uniform(*yields, count),
        "kind": rng.choice(["call", "put"], count),
    }

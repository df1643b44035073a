"""Heston prices and calibration beside QuantLib and fourier-option-pricer.

    python -m benchmarks.heston [--days N] [QUOTE_FILES...]

Times are CPU seconds in this process, warm. All three calibrations fit the same quotes from the
same start. We and QuantLib minimise errors in implied volatility; fourier-option-pricer minimises
price errors over vega, which is the same to first order. Each peer has the cheapest settings tried
that give an answer as good as its most precise.
"""

import argparse
import contextlib
import time
from functools import partial

import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks._timing import SPX_2019, Comparison, best_time, one_core, race
from sweepfarm.calibration import calibrate
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import Heston, Options

TODAY = ql.Date(2, 1, 2020)
STRIKES, DAYS = np.linspace(70, 130, 40), np.linspace(36, 730, 10).astype(int)
# Each smile, and the cheapest of the peers' methods that is within 1e-8 of the spot: QuantLib's
# Gauss-Laguerre nodes (None for exponential fitting), and the cosine grid's terms and width.
SMILES = {
    "mild smile": ((0.04, 1.5, 0.04, 0.5, -0.7), 48, (192, 8)),
    "SPX smile": ((0.0149, 4.49, 0.0364, 1.31, -0.683), None, (384, 10)),
}
AS_GOOD = 1e-6  # Of an RMSE in volatility.
ENGINE = ql.AnalyticHestonEngine


def flat_curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def quantlib_model(parameters, spot, rate):
    ql.Settings.instance().evaluationDate = TODAY
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonModel(ql.HestonProcess(flat_curve(rate), flat_curve(0), quote, *parameters))


def quantlib_prices(parameters, options, nodes):
    model, variate = quantlib_model(parameters, 100, 0.02), ENGINE.AndersenPiterbarg
    if nodes is None:
        engine = ql.ExponentialFittingHestonEngine(model, variate)
    else:
        engine = ENGINE(model, variate, ql.FourierIntegration.gaussLaguerre(nodes))
    for option in options:
        option.setPricingEngine(engine)
    return np.array([option.NPV() for option in options])


def quantlib_fit(day, engine_for, tolerance, start=None):
    """QuantLib's fit to prepared quotes: the model, and its helpers.

    Strikes are given over the forward, so that it needs no curves.
    """
    days = np.rint(day["tau"] * 365)
    assert np.allclose(days, day["tau"] * 365), "QuantLib counts whole days"
    moneyness, vols = (day["strike"] / day["forward"]).to_numpy(), day["implied_vol"].to_numpy()
    start = start or Heston.guess(Options.of(moneyness, day["tau"], spot=1), vols)
    model, curve = quantlib_model(start.values(), 1.0, 0.0), flat_curve(0)
    engine, helpers = engine_for(model), []
    for count, strike, vol in zip(days, moneyness, vols, strict=True):
        helper = ql.HestonModelHelper(
            ql.Period(int(count), ql.Days),
            ql.NullCalendar(),
            1.0,
            strike,
            ql.QuoteHandle(ql.SimpleQuote(vol)),
            curve,
            curve,
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        helper.setPricingEngine(engine)
        helpers.append(helper)
    criteria = ql.EndCriteria(400, 40, tolerance, tolerance, tolerance)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, tolerance, tolerance), criteria)
    return Heston(model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()), helpers


def quantlib_calibration(day):
    """Its precise fit, as a reference: the model, and its own RMSE in volatility."""
    model, helpers = quantlib_fit(day, ql.ExponentialFittingHestonEngine, 1e-8)
    return model, np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))


def quick_quantlib_calibration(day, nodes, start=None):
    """With so many Gauss-Legendre nodes on an angled contour, the quickest of its engines tried."""
    rule = ql.FourierIntegration.gaussLegendre(nodes)
    return quantlib_fit(day, lambda m: ENGINE(m, ENGINE.AngledContour, rule), 1e-4, start)[0]


def cosine_parameters(v0, kappa, theta, xi, rho):
    import foureng

    return foureng.HestonParams(v0=v0, kappa=kappa, theta=theta, nu=xi, rho=rho)


def cosine_prices(parameters, grid_size):
    import foureng
    from foureng.models.registry import MODEL_REGISTRY
    from foureng.pricers.cos import cos_auto_grid

    model, strips = cosine_parameters(*parameters), []
    for count in DAYS:
        forward = foureng.ForwardSpec(S0=100.0, r=0.02, q=0.0, T=count / 365)
        grid = cos_auto_grid(MODEL_REGISTRY["heston"].cumulants(forward, model), *grid_size)
        strips.append(foureng.price_strip("heston", "cos", STRIKES, forward, model, grid=grid))
    return np.concatenate(strips)


def cosine_calibration(day, terms):
    """fourier-option-pricer's fit, on one grid and with as loose a tolerance as QuantLib's."""
    import foureng

    moneyness, vols = (day["strike"] / day["forward"]).to_numpy(), day["implied_vol"].to_numpy()
    start = Heston.guess(Options.of(moneyness, day["tau"], spot=1), vols)
    quotes = foureng.MarketQuotes(1.0, 0.0, 0.0, day["tau"].to_numpy(), moneyness, ivs=vols)
    settings = {"n_max": terms, "max_rounds": 1, "tol": 1e-4}
    found = foureng.calibrate("heston", quotes, cosine_parameters(**start), **settings).params
    return Heston(found.v0, found.kappa, found.theta, found.nu, found.rho)


def cheapest_calibration(peer, sizes, day, goal=None):
    """Seconds and RMSE with the first of `sizes` that is as good as `goal`, or else as the last.

    The trials that fall short are not charged to the peer. Its parameters are scored by our
    prices, since a coarse integral misjudges its own error.
    """

    def trial(size):
        began = time.process_time()
        model = peer(day, size)
        seconds = time.process_time() - began
        vols = model.implied_vol(day["strike"] / day["forward"], day["tau"], spot=1)
        return seconds, np.sqrt(np.mean((vols - day["implied_vol"].to_numpy()) ** 2))

    goal = trial(sizes[-1])[1] if goal is None else goal
    for size in sizes[:-1]:
        with contextlib.suppress(RuntimeError):  # QuantLib's, for a price beyond its bounds.
            if (found := trial(size))[1] < goal + AS_GOOD:
                return found
    return trial(sizes[-1])


def pricing(scale=1, parameters=SMILES["SPX smile"][0]):
    strikes, tau = np.linspace(70, 130, scale * len(STRIKES)), DAYS[:, None] / 365
    return lambda: Heston(*parameters).price(strikes, tau, spot=100, rate=0.02)


def compare_prices():
    """All our set-up is inside our time. QuantLib keeps its instruments from call to call."""
    exercises = [ql.EuropeanExercise(TODAY + int(count)) for count in DAYS]
    payoffs = [ql.PlainVanillaPayoff(ql.Option.Call, strike) for strike in STRIKES]
    options = [ql.VanillaOption(payoff, exercise) for exercise in exercises for payoff in payoffs]
    for label, (parameters, nodes, grid_size) in SMILES.items():
        ours = pricing(parameters=parameters)
        peers = {
            "QuantLib": partial(quantlib_prices, parameters, options, nodes),
            "fourier-option-pricer": partial(cosine_prices, parameters, grid_size),
        }
        for name, theirs in peers.items():
            gap = np.abs(ours().ravel() - theirs()).max() / 100
            assert gap < 1e-8, f"{name}'s prices differ by {gap:.1e} of the spot"
            work = f"Price 10 expiries × 40 strikes, {label}"
            yield Comparison(work, name, f"{gap:.0e} of the spot", race(ours, theirs))


def market_days(count, files=None):
    """`count` prepared days, spread evenly (0 for all), and what to call them."""
    files = files or sorted(SPX_2019.glob("*.csv.gz"))
    quotes = prepare_quotes(files or simulate_quotes(count or 3, strikes=400))
    days = [day for _, day in quotes.groupby("date")]
    chosen = np.linspace(0, len(days) - 1, min(count or len(days), len(days))).astype(int)
    return [days[i] for i in chosen], "real" if files else "simulated"


def calibration(scale=1):
    (day,), _ = market_days(1, sorted(SPX_2019.glob("*.csv.gz"))[:1])
    return partial(calibrate, "heston", pd.concat([day] * scale))


def compare_calibrations(count=5, files=None):
    """Each day is a round."""
    days, kind = market_days(count, files)
    size = round(np.median([len(day) for day in days]), -2)
    work = f"Calibrate one {kind} day, about {size:,.0f} quotes"
    peers = {
        "QuantLib": (quick_quantlib_calibration, (8, 12, 16, 24, 32, 64)),
        "fourier-option-pricer": (cosine_calibration, (128, 256, 512, 1024)),
    }
    for name, (peer, sizes) in peers.items():
        peer(days[0].iloc[::50], sizes[-1])
        seconds, excesses = [], []
        for day in days:
            mine, fit = best_time(partial(calibrate, "heston", day))
            goal = fit.rmse if name == "QuantLib" else None  # It has our loss.
            theirs, their_rmse = cheapest_calibration(peer, sizes, day, goal)
            seconds.append((mine, theirs))
            excesses.append(fit.rmse - their_rmse)
            assert -1e-3 < excesses[-1] < 1e-5, f"our RMSE is {fit.rmse}, {name}'s {their_rmse}"
        agreement = f"our RMSE less the peer's: {min(excesses):.0e} to {max(excesses):.0e}"
        yield Comparison(work, name, agreement, np.array(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--days", type=int, default=5, help="spread evenly; 0 for all of them")
    arguments = parser.parse_args()
    with one_core():
        print(*compare_prices(), sep="\n")
        print(*compare_calibrations(arguments.days, arguments.files), sep="\n")


if __name__ == "__main__":
    main()

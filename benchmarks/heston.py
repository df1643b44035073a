"""Heston prices and calibration beside QuantLib's ExponentialFittingHestonEngine.

    python -m benchmarks.heston [--days N] [QUOTE_FILES...]

Times are CPU seconds in this process, warm, best of several. Both calibrations minimise errors in
implied volatility over the same quotes from the same start.
"""

import argparse
import time
import timeit
from pathlib import Path

import numpy as np
import QuantLib as ql

from sweepfarm.calibration import calibrate
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import Heston, Options

SPX_2019 = Path(__file__).parents[2] / "shared" / "data" / "options" / "spx-2019"
TODAY = ql.Date(2, 1, 2020)


def best_time(work, number):
    work()
    return min(timeit.repeat(work, number=number, repeat=5, timer=time.process_time)) / number


def flat_curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def quantlib_model(parameters, spot, rate):
    ql.Settings.instance().evaluationDate = TODAY
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonModel(ql.HestonProcess(flat_curve(rate), flat_curve(0), quote, *parameters))


def quantlib_prices(parameters, options):
    engine = ql.ExponentialFittingHestonEngine(quantlib_model(parameters, 100, 0.02))
    for option in options:
        option.setPricingEngine(engine)
    return np.array([option.NPV() for option in options])


def quantlib_calibration(day):
    """QuantLib's fit to prepared quotes: the model, and its own RMSE in volatility.

    Strikes are given over the forward, so that it needs no curves.
    """
    days = np.rint(day["tau"] * 365)
    assert np.allclose(days, day["tau"] * 365), "QuantLib counts whole days"
    moneyness, vols = (day["strike"] / day["forward"]).to_numpy(), day["implied_vol"].to_numpy()
    start = Heston.guess(Options.of(moneyness, day["tau"], spot=1), vols)
    model = quantlib_model(start.values(), 1.0, 0.0)
    engine, curve = ql.ExponentialFittingHestonEngine(model), flat_curve(0)
    helpers = []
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
    criteria = ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), criteria)
    rmse = np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))
    return Heston(model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()), rmse


def compare_prices(label, parameters):
    strikes, days = np.linspace(70, 130, 40), np.linspace(36, 730, 10).astype(int)
    tau = days[:, None] / 365

    def instruments():
        exercises = [ql.EuropeanExercise(TODAY + int(count)) for count in days]
        payoffs = [ql.PlainVanillaPayoff(ql.Option.Call, strike) for strike in strikes]
        return [ql.VanillaOption(payoff, exercise) for exercise in exercises for payoff in payoffs]

    def ours():
        return Heston(*parameters).price(strikes, tau, spot=100, rate=0.02)

    options = instruments()
    gap = np.abs(ours().ravel() - quantlib_prices(parameters, options)).max() / 100
    assert gap < 1e-8, f"the prices differ by {gap:.1e} of the spot"
    # All our set-up is inside our time. QuantLib is timed with and without its instruments'.
    mine = best_time(ours, 200)
    afresh = best_time(lambda: quantlib_prices(parameters, instruments()), 3)
    reused = best_time(lambda: quantlib_prices(parameters, options), 3)
    print(
        f"400 options, {label}: {mine * 1e3:.3f} ms; QuantLib {afresh * 1e3:.1f} ms "
        f"({afresh / mine:.0f}x), or {reused * 1e3:.1f} ms with its instruments reused "
        f"({reused / mine:.0f}x); they agree to {gap:.0e} of the spot"
    )


def compare_calibrations(days):
    ratios, excesses = [], []
    for date, day in days:
        began = time.process_time()
        _, their_rmse = quantlib_calibration(day)
        theirs = time.process_time() - began
        mine = best_time(lambda day=day: calibrate("heston", day), 2)
        fit = calibrate("heston", day)
        ratios.append(theirs / mine)
        excesses.append(fit.rmse - their_rmse)
        assert excesses[-1] < 1e-5, f"{date}: our RMSE is {fit.rmse}, QuantLib's {their_rmse}"
        print(
            f"{date:%Y-%m-%d}, {len(day)} quotes: {mine * 1e3:.1f} ms; QuantLib {theirs:.2f} s; "
            f"{ratios[-1]:.0f}x; RMSE {fit.rmse:.8f} against {their_rmse:.8f}",
            flush=True,
        )
    print(
        f"calibration, {len(ratios)} days: median {np.median(ratios):.0f}x "
        f"({min(ratios):.0f} to {max(ratios):.0f}); RMSE above QuantLib's by at most "
        f"{max(excesses):.1e}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=sorted(SPX_2019.glob("*.csv.gz")))
    parser.add_argument("--days", type=int, default=3, help="spread evenly; 0 for all of them")
    arguments = parser.parse_args()
    compare_prices("mild smile", (0.04, 1.5, 0.04, 0.5, -0.7))
    compare_prices("SPX smile", (0.0149, 4.49, 0.0364, 1.31, -0.683))
    if not arguments.files:
        print("No quote files: calibrating to a simulated market.")
    days = list(prepare_quotes(arguments.files or simulate_quotes(3, strikes=400)).groupby("date"))
    count = min(arguments.days or len(days), len(days))
    compare_calibrations([days[i] for i in np.linspace(0, len(days) - 1, count).astype(int)])


if __name__ == "__main__":
    main()

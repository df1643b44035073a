"""Double and rough Heston on SPX days, and rough Heston's prices beside QuantLib's Adams engine.

    python -m benchmarks.multi_scale_models [--days N] [--windows] [QUOTE_FILES...]

Times are CPU seconds in this process, warm. `--windows` shows what a window of days does for double
Heston's parameters, and both models' errors on the next day.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks._timing import Comparison, best_time, duration, one_core, race
from benchmarks.heston import TODAY, market_days, quantlib_model
from sweepfarm.calibration import calibrate, price_out_of_sample
from sweepfarm.models import RoughHeston, implied_vol
from sweepfarm.models._families.square_root.fractional import weights

SMILES = {
    "an SPX fit": RoughHeston(0.0150, 2.04, 0.0435, 0.803, -0.678, 0.346),
    "H = 0.12": RoughHeston(0.0392, 0.1, 0.3156, 0.331, -0.681, 0.12),
}
TARGETS = {"double-heston": 0.2, "rough-heston": 0.5}


def our_prices(model, terms):
    weights.cache_clear()  # As for a new H.
    return model.price(**terms)


def quantlib_prices(model, options):
    process = quantlib_model(list(model.parameters.values())[:5], 1.0, 0.0).process()
    engine = ql.AnalyticRoughHestonEngine(ql.RoughHestonModel(process, model.hurst))
    for option in options:
        option.setPricingEngine(engine)
    return np.array([option.NPV() for option in options])


def compare_prices(files=None):
    """A day's contracts. QuantLib has its default 256 steps, and keeps its instruments.

    Errors are from our finest mesh, which the tests hold against published and series values.
    """
    (day,), kind = market_days(1, files)
    days = np.rint(day["tau"].to_numpy() * 365).astype(int)
    strikes, kinds = (day["strike"] / day["forward"]).to_numpy(), np.asarray(day["kind"], dtype=str)
    terms = {"strike": strikes, "tau": days / 365, "spot": 1.0, "kind": kinds}
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call if each == "call" else ql.Option.Put, strike),
            ql.EuropeanExercise(TODAY + int(count)),
        )
        for strike, count, each in zip(strikes, days, kinds, strict=True)
    ]
    for label, model in SMILES.items():
        exact = implied_vol(replace(model, steps=512).price(**terms), **terms)
        sides = partial(our_prices, model, terms), partial(quantlib_prices, model, options)
        ours, theirs = (
            100 * np.sqrt(np.nanmean((implied_vol(each(), **terms) - exact) ** 2)) for each in sides
        )
        assert ours < theirs < 1, f"our error is {ours:.1e} points, QuantLib's {theirs:.1e}"
        yield Comparison(
            f"Rough Heston: price a {kind} day's {len(day):,} quotes, {label}",
            "QuantLib's Adams engine",
            f"errors of {ours:.0e} and {theirs:.0e} volatility points",
            race(*sides),
        )


def calibrations(count=8, files=None):
    days, kind = market_days(count, files)
    for name, target in TARGETS.items():
        seconds, fits = zip(
            *(best_time(partial(calibrate, name, day), 1) for day in days), strict=True
        )
        yield (
            f"{name}: {duration(np.median(seconds))} for the median of {len(days)} {kind} days, at "
            f"most {duration(max(seconds))}; {np.sum(np.array(seconds) <= target)} within "
            f"{target} s; median RMSE {100 * np.median([fit.rmse for fit in fits]):.3f} points"
        )


def windows(files=None):
    """On the same dates for each length."""
    days, _ = market_days(0, files)
    ends = range(10, len(days))
    for name, length in [
        ("heston", 1),
        ("rough-heston", 1),
        *(("double-heston", n) for n in (1, 5, 10)),
    ]:
        began = time.process_time()
        fits = [calibrate(name, pd.concat(days[e - length : e]), window=length) for e in ends]
        seconds = (time.process_time() - began) / len(fits)
        jumps = np.abs(np.diff(np.log([fit.model.time_scales for fit in fits]), axis=0))
        ahead = [
            price_out_of_sample(fit.model, days[e - 1], days[e], variance="expected")
            for fit, e in zip(fits, ends, strict=True)
        ]
        errors = [np.sqrt(np.nanmean((each.model_vol - each.market_vol) ** 2)) for each in ahead]
        yield (
            f"{name}, window {length}: of {len(fits)} days, {sum(not f.identified for f in fits)} "
            f"not identified, {sum(bool(f.at_bounds) for f in fits)} on a bound, "
            f"{sum(not f.doubts for f in fits)} with no doubt; a time scale jumps threefold on "
            f"{np.sum(jumps.max(axis=1) > np.log(3))}; median RMSE "
            f"{100 * np.median([fit.rmse for fit in fits]):.3f}, next day "
            f"{100 * np.median(errors):.3f}; {duration(seconds)} each"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--days", type=int, default=8, help="spread evenly; 0 for all of them")
    parser.add_argument("--windows", action="store_true")
    given = parser.parse_args()
    if given.windows:
        lines = windows(given.files)
    else:
        lines = chain(compare_prices(given.files), calibrations(given.days, given.files))
    with one_core():
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()

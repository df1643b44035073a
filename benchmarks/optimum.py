"""Whether each model's default search finds the optimum, what a fit costs, and how steady it is.

    python -m benchmarks.optimum surfaces [--count 300] [--models NAME...]
    python -m benchmarks.optimum days [--count 0] [--models NAME...] [QUOTE_FILES...]
    python -m benchmarks.optimum cost|windows|outliers [--count 0] [QUOTE_FILES...]

`surfaces` fits exact prices of random parameters. `days` holds each day's RMSE against that of 30
starts. `cost` gives CPU times of Heston's day, alone and in a window. `windows` counts the jumps of
κ from day to day, and `outliers` how far spoilt prices move a fit. The files are by default SPX's
of 2019, and a count of 0 takes all their days.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._timing import duration, one_core, race
from benchmarks.heston import market_days
from sweepfarm.calibration import calibrate, price_out_of_sample
from sweepfarm.calibration._internal import models_with_formula
from sweepfarm.models import Options, model_class
from sweepfarm.models._internal import price_at_vol

RECOVERED = 1e-5  # RMSE in volatility
_VARIANCE = {
    "v0": (0.01, 0.25),
    "kappa": (0.5, 8),
    "theta": (0.01, 0.25),
    "xi": (0.2, 1.5),
    "rho": (-0.95, 0.5),
}
_FAST = {"v2": (-0.005, 0.005), "v3": (-1e-4, 2e-4), "sigma_bar": (0.2, 0.4)}
# Drawn evenly in the logarithm where the range is positive. CEV's sigma is today's volatility.
RANGES = {
    "black-scholes": {"sigma": (0.05, 1)},
    "cev": {"sigma": (0.1, 0.6), "beta": (-4, 2)},
    "hull-white": {"sigma": (0.1, 0.6), "xi": (0.05, 0.48)},
    "heston": _VARIANCE,
    "bates": _VARIANCE
    | {"jump_rate": (0.1, 3), "jump_mean": (-0.25, 0.1), "jump_vol": (0.03, 0.3)},
    "double-heston": {
        "v1": (0.01, 0.1),
        "kappa1": (5, 20),
        "theta1": (0.01, 0.1),
        "xi1": (0.5, 2),
        "rho1": (-0.95, 0),
        "v2": (0.01, 0.1),
        "kappa2": (0.3, 2),
        "theta2": (0.01, 0.1),
        "xi2": (0.2, 0.6),
        "rho2": (-0.95, 0.5),
    },
    "rough-heston": _VARIANCE | {"hurst": (0.05, 0.45)},
    "stein-stein": {
        "vol0": (0.1, 0.5),
        "kappa": (0.5, 8),
        "theta": (0.1, 0.5),
        "xi": (0.1, 0.8),
        "rho": (-0.95, 0.5),
    },
    "fast-scale": _FAST,
    "two-scale": _FAST | {"v0": (-0.005, 0.005), "v1": (-5e-4, 1e-3)},
}


def random_model(name, rng):
    values = {
        key: np.exp(rng.uniform(*np.log(ends))) if ends[0] > 0 else rng.uniform(*ends)
        for key, ends in RANGES[name].items()
    }
    return model_class(name)(**values)


def exact_quotes(model):
    """Five expiries of nine strikes, from −2 to 1.5 standard deviations."""
    tau = np.repeat([1 / 12, 0.25, 0.5, 1, 2], 9)
    width = model.implied_vol(1, tau, spot=1) * np.sqrt(tau)
    strike = np.exp(np.tile(np.linspace(-2, 1.5, 9), 5) * width)
    quotes = {"strike": strike, "tau": tau, "spot": 1, "kind": np.where(strike < 1, "put", "call")}
    options = Options.of(**quotes)
    return quotes | {"price": price_at_vol(options, model.vol_options(options))}


def missed_surfaces(name, count, seed=0):
    """The true model and the fit, wherever the default search does not recover the prices."""
    rng = np.random.default_rng(seed)
    drawn = (random_model(name, rng) for _ in range(count))
    fits = ((model, calibrate(name, exact_quotes(model))) for model in drawn)
    return [(model, fit) for model, fit in fits if not fit.rmse < RECOVERED]


def surfaces(names, count):
    for name in names:
        began = time.process_time()
        missed = missed_surfaces(name, count)
        silent = sum(not fit.doubts for _, fit in missed)
        yield (
            f"{name}: {count - len(missed)} of {count} recovered, {silent} missed with no doubt; "
            f"{duration((time.process_time() - began) / count)} each"
        )


def real_days(names, days):
    for name in names:
        began = time.process_time()
        fits = [calibrate(name, day) for day in days]
        seconds = (time.process_time() - began) / len(days)
        thorough = [calibrate(name, day, starts=30).rmse for day in days]
        excess = np.array([fit.rmse for fit in fits]) / thorough - 1
        yield (
            f"{name}: {np.sum(excess < 0.01)} of {len(days)} days within 1% of 30 starts, at worst "
            f"{excess.max():+.2%}; {sum(bool(fit.doubts) for fit in fits)} in doubt; "
            f"{duration(seconds)} each"
        )


def cost(days, window=5):
    def each_day(some):
        return [calibrate("heston", day) for day in some]

    each_day(days[:1])
    runs = [days[first : first + window] for first in range(0, len(days) - window + 1, window)]
    together = (partial(calibrate, "heston", pd.concat(run), window=window) for run in runs)
    pairs = zip(together, (partial(each_day, run) for run in runs), strict=True)
    pooled, apart = np.sum([race(*pair, rounds=2).min(axis=0) for pair in pairs], axis=0)
    yield f"Heston's day: {duration(apart / window / len(runs))}"
    yield f"A window of {window} days: {window * pooled / apart:.1f} days' worth"


def windows(days, lengths=(1, 5)):
    """On the same dates for each length."""
    ends = range(max(lengths), len(days))
    for length in lengths:
        fits = [calibrate("heston", pd.concat(days[e - length : e]), window=length) for e in ends]
        steps = np.abs(np.diff(np.log([fit.model.kappa for fit in fits])))
        pairs = zip(fits, ends, strict=True)
        ahead = [price_out_of_sample(fit.model, days[e - 1], days[e]) for fit, e in pairs]
        errors = np.concatenate([each.model_vol - each.market_vol for each in ahead])
        yield (
            f"Window {length}: κ jumps more than threefold on {np.mean(steps > np.log(3)):.1%} of "
            f"{len(steps)} days; next day's RMSE {100 * np.sqrt(np.nanmean(errors**2)):.2f} "
            f"points; {sum(bool(fit.doubts) for fit in fits)} in doubt"
        )


def outliers(days):
    """2% of each day's prices are doubled."""
    rng = np.random.default_rng(0)
    spoilt = [day.assign(price=day["price"] * (1 + (rng.random(len(day)) < 0.02))) for day in days]
    for robust in (False, True):
        with warnings.catch_warnings(action="ignore"):
            before, after = (
                [calibrate("heston", day, robust=robust) for day in each] for each in (days, spoilt)
            )
        values = np.array([[list(f.parameters.values()) for f in each] for each in (before, after)])
        moves = np.abs(values[1] / values[0] - 1).max(axis=1)
        yield (
            f"robust={robust}: the parameter that moves most does so by {np.median(moves):.1%} on "
            f"the median day, and {moves.max():.1%} at worst; in doubt: "
            f"{sum(bool(f.doubts) for f in before)} of {len(days)} days as quoted, "
            f"{sum(bool(f.doubts) for f in after)} spoilt"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["surfaces", "days", "cost", "windows", "outliers"])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--count", type=int, default=0)
    parser.add_argument("--models", nargs="+", default=models_with_formula())
    given = parser.parse_args()
    if given.what == "surfaces":
        lines = surfaces(given.models, given.count or 300)
    else:
        days, kind = market_days(given.count, given.files)
        print(f"{len(days)} {kind} days")
        measures = {"cost": cost, "windows": windows, "outliers": outliers}
        lines = measures.get(given.what, partial(real_days, given.models))(days)
    with one_core():
        for line in lines:
            print(line, flush=True)


if __name__ == "__main__":
    main()

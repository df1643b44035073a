"""SVI and SABR on every day of a panel, beside QuantLib's unconstrained SVI.

    python -m benchmarks.slices [--every N] [--limit SECONDS] [QUOTE_FILES...]

Times are CPU seconds. QuantLib's search may not end, so each of its days runs in a process of its
own, which is stopped at the limit and counted as taking that long. It needs a system that forks.
"""

import argparse
import multiprocessing
import signal
import time
from collections import Counter

import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks._timing import SPX_2019, Comparison, one_core
from benchmarks.smiles import TOLERANCE, timed, worst_violations
from sweepfarm.calibration import fit_surface
from sweepfarm.market import prepare_quotes, simulate_quotes

WHOLE_LINE = 0.01 * np.sinh(np.linspace(-18, 18, 4001))
LIMIT = 0.5


def variances(slices):
    """w, w′ and w″ over the whole line, as [3, expiry, k], from rows (a, b, ρ, m, σ)."""
    a, b, rho, m, sigma = np.asarray(slices).T[:, :, None]
    x = WHOLE_LINE - m
    root = np.hypot(x, sigma)
    return np.array([a + b * (rho * x + root), b * (rho + x / root), b * sigma**2 / root**3])


def gatherals_g(w, slope, bend):
    return (1 - WHOLE_LINE * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2


def arbitrage(slices):
    """How many slices cross the one before, and how many have a butterfly."""
    found = variances(slices)
    return {
        "crossings": (np.diff(found[0], axis=0) < 0).any(axis=1).sum(),
        "butterflies": (gatherals_g(*found) < 0).any(axis=1).sum(),
    }


def _quantlib_day(day, limit, results):
    today = ql.Settings.instance().evaluationDate
    smiles = []
    for tau, smile in day.sort_values("strike").groupby("tau"):
        days = max(round(365 * tau), 1)  # It takes whole days, so the variance is rescaled.
        vols, forward = smile.implied_vol * np.sqrt(365 * tau / days), smile.forward.median()
        money = np.interp(forward, smile.strike, vols)
        smiles.append((tau, days, forward, smile.strike.tolist(), money, vols.tolist()))
    signal.setitimer(signal.ITIMER_PROF, limit)
    start, slices, errors = time.process_time(), [], []
    for _, days, forward, strikes, money, vols in smiles:
        guess = [ql.nullDouble()] * 5
        fit = ql.SviInterpolatedSmileSection(
            today + days, forward, strikes, False, money, vols, *guess, *[False] * 5, False
        )
        slices.append((fit.a(), fit.b(), fit.rho(), fit.m(), fit.sigma()))
    seconds = time.process_time() - start
    signal.setitimer(signal.ITIMER_PROF, 0)
    for (tau, days, forward, strikes, _, vols), (a, b, rho, m, sigma) in zip(
        smiles, slices, strict=True
    ):
        x = np.log(np.divide(strikes, forward)) - m
        total = np.sqrt(a + b * (rho * x + np.hypot(x, sigma)))
        errors.append((total - np.multiply(vols, np.sqrt(days / 365))) / np.sqrt(tau))
    rmse = 100 * np.sqrt(np.mean(np.concatenate(errors) ** 2))
    results.put({"seconds": seconds, "rmse": rmse, **arbitrage(slices), "finished": True})


def by_quantlib(day, limit):
    """With its default start and tolerances, and equal weights."""
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    process = context.Process(target=_quantlib_day, args=(day, limit, results))
    process.start()
    process.join()
    if process.exitcode == -signal.SIGPROF:
        return {"seconds": limit, "finished": False}
    assert process.exitcode == 0
    return results.get()


def by_sweepfarm(day, method):
    surface, seconds = timed(fit_surface, day, method)
    row = {"seconds": seconds, "rmse": 100 * surface.rmse, "inside": surface.inside_spread}
    row |= arbitrage(surface.slices) if method == "svi" else {}
    return surface, row | {"finished": surface.converged}


def spx_days(every=1, files=()):
    source = files or (SPX_2019 if SPX_2019.is_dir() else simulate_quotes(5))
    return [day for _, day in prepare_quotes(source).groupby("date")][::every]


def compare():
    """For `make bench`: the mean over every seventh day."""
    days = spx_days(7)
    fit_surface(days[0], "svi")
    ours, theirs = (
        pd.DataFrame([by_sweepfarm(day, "svi")[1] for day in days]),
        pd.DataFrame([by_quantlib(day, LIMIT) for day in days]),
    )
    assert not ours[["crossings", "butterflies"]].any(axis=None)
    stopped = f"it was stopped at {LIMIT} s on {(~theirs.finished).sum()} of {len(days)} days"
    seconds = np.array([[ours.seconds.mean(), theirs.seconds.mean()]])
    yield Comparison("SVI with no arbitrage, a day", "QuantLib, unconstrained", stopped, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--every", type=int, default=1, help="take every Nth day")
    parser.add_argument("--limit", type=float, default=LIMIT, help="QuantLib's seconds for a day")
    given = parser.parse_args()
    days = spx_days(given.every, given.files)
    tables, doubts, worst = {}, {}, []
    with one_core():
        for method in ("svi", "sabr"):
            fit_surface(days[0], method)
            surfaces, rows = zip(*(by_sweepfarm(day, method) for day in days), strict=True)
            tables[method] = pd.DataFrame(rows)
            doubts[method] = dict(Counter(doubt.code for each in surfaces for doubt in each.doubts))
            worst += map(worst_violations, surfaces * (method == "svi"))
        tables["QuantLib"] = pd.DataFrame([by_quantlib(day, given.limit) for day in days])
    print(f"{len(days)} days; RMSE in volatility points; arbitrage over the whole line")
    for name, table in tables.items():
        summary = table.astype(float).agg(["median", "max", "sum"]).T
        print(f"\n{name} {doubts.get(name, '')}\n{summary.to_string(float_format='{:.4g}'.format)}")
    done = tables["QuantLib"].finished
    ours, theirs = (tables[name].seconds for name in ("svi", "QuantLib"))
    print(f"\nQuantLib's time over SVI's: at least {theirs.sum() / ours.sum():.1f} in all,")
    print(f"and {theirs[done].sum() / ours[done].sum():.1f} on the {done.sum()} days that it ended")
    worst = pd.DataFrame(worst).max()
    print(f"SVI's worst violations in price, between and beyond expiries too:\n{worst.to_string()}")
    assert worst.max() < TOLERANCE
    assert not tables["svi"][["crossings", "butterflies"]].any(axis=None)


if __name__ == "__main__":
    main()

"""Fat tails and several time scales: the tables of docs/choosing-an-estimator.md.

    python -m benchmarks.time_scales [coverage] [two_scales] [real] [speed] [--trials N]

With the default 400 trials, a share near 95% has a standard error of 1.1 points. `two_scales`
gets a quarter of the trials. All four tables take about ten minutes. `real` needs ../shared.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

from sweepfarm.estimators import (
    fit_exp_ou,
    fit_multiscale,
    prepare_returns,
    simulate_history,
)
from sweepfarm.market import read_prices
from sweepfarm.models import ExpOU, Multiscale, simulate_paths

PRICES = Path(__file__).parents[2] / "shared" / "data" / "prices"
DAY, BARS = 1 / 252, 78
TWO_SCALES = Multiscale(0.3, alpha_slow=252 / 20, nu_slow=0.4, alpha_fast=252 / 0.2, nu_fast=0.3)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def daily(rng, degrees=None, jumps=0.0, rho=0.0):
    """Ten years at a time scale of 30 days. A share `jumps` of days gain a normal jump of 4σ."""
    path = simulate_paths(ExpOU(0.2, 252 / 30, 0.45, rho), np.arange(2501) * DAY, seed=rng)
    returns, sizes = path.log_returns[0], path.vol[0, :-1] * DAY**0.5
    if degrees:
        returns = returns * np.sqrt((degrees - 2) / rng.chisquare(degrees, 2500))
    return returns + 4 * sizes * rng.standard_normal(2500) * (rng.random(2500) < jumps)


def intraday(rng, **options):
    return prepare_returns(simulate_history(seed=rng, **options))


CASES = {
    "Daily, normal": (30, daily, {}),
    "Daily, t(5)": (30, daily, {"degrees": 5}),
    "Daily, t(5), ρ = −0.6": (30, daily, {"degrees": 5, "rho": -0.6}),
    "Daily, t(10)": (30, daily, {"degrees": 10}),
    "Daily, jumps": (30, daily, {"jumps": 0.01}),
    "Intraday, normal, pattern and ticks": (2.1, intraday, {"pattern": 3.7, "tick": 0.02}),
    "Intraday, t(5)": (2.1, intraday, {"degrees": 5}),
}


def coverage(trials):
    """One factor is the truth throughout, so every doubt is a false alarm."""
    header("Shocks", "Truth", "Median", "Coverage", "Chose t", "Doubted")
    for number, (name, (truth, simulate, options)) in enumerate(CASES.items()):
        found = []
        for seed in range(trials):
            returns = simulate(np.random.default_rng([number, seed]), **options)
            fit = fit_exp_ou(returns, dt=DAY if simulate is daily else None)
            lower, upper = fit.interval("time_scale_days")
            flags = lower < truth < upper, fit.shocks == "t", bool(fit.doubts)
            found.append((fit.parameters["time_scale_days"], *flags))
        shares = (f"{each:.1%}" for each in np.mean(found, axis=0)[1:])
        row(name, truth, f"{np.median(found, axis=0)[0]:.3g}", *shares)


def two_scales(trials):
    """0.2 and 20 days, over 750 days of 5-minute bars."""
    header("Shocks", "RMSE of log fast", "Of log slow", "Slow covered", "Two factors", "Doubted")
    for degrees in (None, 5):
        found = []
        for seed in range(trials // 4):
            grid = {"bars": 750 * BARS, "bars_per_day": BARS, "degrees": degrees}
            fit = fit_multiscale(intraday(seed, model=TWO_SCALES, **grid))
            lower, upper = fit.interval("slow_time_scale_days")
            squares = np.log(fit.time_scales_days[[0, -1]] / [0.2, 20]) ** 2
            found.append((*squares, lower < 20 < upper, len(fit.speeds) == 2, bool(fit.doubts)))
        means = np.mean(found, axis=0)
        name = f"t({degrees})" if degrees else "Normal"
        row(name, *np.sqrt(means[:2]).round(2), *(f"{each:.0%}" for each in means[2:]))


def next_day_qlike(returns, fitter, first=250, every=21):
    """Against each day's realised variance. The daily pattern is that of the whole sample."""
    days = returns.times.astype("datetime64[D]")
    edges = np.append(np.unique(days, return_index=True)[1], len(returns))
    ratios = []
    for day in range(first, len(edges) - 1):
        if (day - first) % every == 0:
            fit = fitter(returns[: edges[day]])
        today = returns[edges[day] : edges[day + 1]]
        weights = today.pattern**2 * today.span
        forecast = fit.forecast(len(today)) ** 2 * returns.dt * weights.sum()
        ratios.append(weights @ today.log_returns**2 / forecast)
        fit = fit.updated(today)
    return np.mean(ratios - np.log(ratios) - 1)


def real(trials):
    pound = read_prices(PRICES / "pound-dollar-returns.csv", units={"returns": "log-percent"})
    model = fit_exp_ou(prepare_returns(pound), shocks="normal", rho=0).model
    kept = np.exp(-model.alpha * DAY)
    shock = 2 * model.nu * np.sqrt(1 - kept**2)
    print(f"\nPound-dollar: persistence {kept:.3f} (0.973), shock {shock:.3f} (0.17)")

    def with_interval(fit, name):
        return "{:.3g} ({:.2g} to {:.3g})".format(fit.parameters[name], *fit.interval(name))

    prices = read_prices(PRICES / "petr4-5min.csv.gz")
    header("Step", "Normal", "Default", "Its doubts", "Multiscale", "Slowest", "H", "Its doubts")
    for step in ("5min", "15min", "30min", "1h", "1d"):
        returns = prepare_returns(prices, step=step)
        normal, one = fit_exp_ou(returns, shocks="normal"), fit_exp_ou(returns)
        several = fit_multiscale(returns)
        row(
            step,
            f"{normal.parameters['time_scale_days']:.3g}",
            with_interval(one, "time_scale_days"),
            ", ".join(each.code for each in one.doubts),
            ", ".join(f"{each:.3g}" for each in several.time_scales_days),
            with_interval(several, "slow_time_scale_days"),
            f"{several.hurst:.2f}",
            ", ".join(each.code for each in several.doubts),
        )
    returns = prepare_returns(prices)
    print(f"Multiscale's next-day QLIKE: {next_day_qlike(returns, fit_multiscale):.3f}")


def speed(trials):
    header("Work", "CPU seconds")
    long = intraday(0, model=TWO_SCALES, bars=64_000, bars_per_day=BARS, degrees=5)
    short = daily(np.random.default_rng(0), degrees=5)
    fitted = fit_multiscale(long[:-BARS])
    works = {
        "Three factors, 64,000 returns": lambda: fit_multiscale(long, factors=3),
        "One factor, 2,500 returns": lambda: fit_exp_ou(short, dt=DAY),
        "The same, with no review": lambda: fit_exp_ou(short, dt=DAY, review=False),
        "A day's update and forecast": lambda: fitted.updated(long[-BARS:]).forecast(BARS),
    }
    for name, work in works.items():
        seconds = []
        for _ in range(4):
            start = time.process_time()
            work()
            seconds.append(time.process_time() - start)
        row(name, f"{min(seconds):.2g}")


def main():
    tables = {each.__name__: each for each in (coverage, two_scales, real, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--trials", type=int, default=400)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.tables:
        tables[name](given.trials)


if __name__ == "__main__":
    main()

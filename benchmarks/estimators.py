"""The time-series estimators beside arch and scipy, on one core.

python -m benchmarks.estimators [ticks] [table]

Instead, `ticks` times two million ticks, and `table` Almeida and Dana's 3,500 paths on two workers.
"""

import resource
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from arch import arch_model
from scipy.optimize import leastsq

import sweepfarm
from benchmarks._timing import Comparison, best_time, one_core, race
from sweepfarm.estimators import fit_exp_ou, fit_garch, prepare_returns, simulate_history
from sweepfarm.estimators._exp_ou.variogram import least_squares
from sweepfarm.models import ExpOU, Garch, simulate_paths

SAMPLES = 20


def garch_returns(scale=1):
    # Percent returns, the scale at which arch's optimiser works best.
    return Garch(0.03, 0.08, 0.89).simulate_returns(2450 * scale, seed=1, paths=SAMPLES)


def garch_fit(scale=1):
    return partial(fit_garch, garch_returns(scale)[0])


def compare_garch():
    paths = garch_returns()

    def ours():
        return [fit_garch(path) for path in paths]

    def with_arch():
        # arch computes standard errors only when asked, so its time leaves them out.
        return [arch_model(path).fit(disp="off", backcast=path.var()) for path in paths]

    pairs = list(zip(ours(), with_arch(), strict=True))
    gap = max(abs(list(fit.parameters.values()) - other.params).max() for fit, other in pairs)
    assert gap < 1e-3, f"the parameters differ by {gap:.1e}"
    assert all(abs(fit.log_likelihood - other.loglikelihood) < 1e-2 for fit, other in pairs)
    seconds = race(ours, with_arch) / SAMPLES
    yield Comparison("GARCH(1,1) on 2,450 returns", "arch", f"parameters to {gap:.0e}", seconds)


def simulated_histories():
    return [prepare_returns(simulate_history(seed=seed)) for seed in range(SAMPLES)]


def variogram_refit(scale=1):
    lags = np.arange(1, 200 * scale + 1) / scale
    noise = np.random.default_rng(0).normal(0, 0.03, len(lags))
    return partial(least_squares, 2.67 - 0.2 * np.exp(-0.034 * lags) + noise, 1)


def compare_variogram():
    lags, ones = np.arange(1.0, 201), np.ones(200)
    with warnings.catch_warnings(action="ignore", category=sweepfarm.SweepfarmWarning):
        fits = [
            fit_exp_ou(each, method="variogram", review=False) for each in simulated_histories()
        ]
    curves = [fit.variogram.observed for fit in fits]

    def ours():
        return [least_squares(values, 1) for values in curves]

    def errors(point, values):
        rate, base, height = point
        return base + height - height * np.exp(-rate * lags) - values

    def slopes(point, values):
        decay = np.exp(-point[0] * lags)
        return np.array([point[2] * lags * decay, ones, 1 - decay])

    def with_scipy():
        # It gets the true parameters as its start and an analytic Jacobian; ours searches globally.
        # `curve_fit` would add checks and a covariance, and take nearly twice as long.
        start = (0.034, 2.47, 0.2)
        return [leastsq(errors, start, (v,), slopes, col_deriv=True)[0] for v in curves]

    gap = abs(np.divide(ours(), with_scipy()) - 1).max()
    assert gap < 2e-3, f"the parameters differ by {gap:.1e}"
    yield Comparison(
        "One variogram refit, 200 lags",
        "SciPy `leastsq`",
        f"parameters to {gap:.0e}, relative",
        race(ours, with_scipy) / SAMPLES,
    )


def likelihood(histories):
    times = [best_time(lambda each=each: fit_exp_ou(each), 2)[0] for each in histories[:8]]
    print(
        f"Likelihood fit of 4,291 bars, with leverage and intervals: median "
        f"{np.median(times):.3f} s, slowest {max(times):.3f} s"
    )


def ticks(count=2_000_000, days=250):
    clock = np.sort(np.random.default_rng(0).random((days, count // days)), axis=1)
    years = (np.arange(days)[:, None] + clock).ravel() / 252
    path = simulate_paths(ExpOU(0.2, 225, 0.5, -0.4), years, seed=1, spot=100).price[0]
    dates = pd.bdate_range("1994-01-03", periods=days).as_unit("ns").to_numpy()[:, None]
    stamps = dates + ((9 + 6 * clock) * 3600e9).astype("timedelta64[ns]")
    prices = pd.Series(path.round(2), stamps.ravel())
    for step, method in [("auto", "likelihood"), ("tick", "variogram")]:
        start = time.process_time()
        fit = fit_exp_ou(prepare_returns(prices, step=step), method=method)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{count:,} ticks, step {step}, {method}: {time.process_time() - start:.1f} s, "
            f"{peak:.0f} MB at peak; alpha {fit.model.alpha:.0f} (true 225)"
        )


def table():
    start, used = time.perf_counter(), time.process_time()
    rhos = [0.0, -0.1, -0.3, -0.5, -0.7, -0.8, -0.9]
    options = {"fixed": {"method": "variogram"}, "over": {"rho": rhos}, "replicates": 500}
    sweepfarm.sweep("estimator-trial", seed=1, workers=2, **options)
    seconds, children = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    used = time.process_time() - used + children.ru_utime + children.ru_stime
    print(f"3,500-path variogram table on 2 workers: {seconds:.1f} s, {used:.1f} s of CPU")


def main():
    warnings.simplefilter("ignore", sweepfarm.SweepfarmWarning)
    if not sys.argv[1:]:
        with one_core():
            print(*compare_garch(), *compare_variogram(), sep="\n")
            likelihood(simulated_histories())
    if "ticks" in sys.argv:
        ticks()
    if "table" in sys.argv:
        table()


if __name__ == "__main__":
    main()

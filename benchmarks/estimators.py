"""The time-series estimators beside arch and scipy, on one core.

python -m benchmarks.estimators [--large]

--large adds two million ticks, and Almeida and Dana's 3,500 paths on two workers.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from arch import arch_model
from scipy.optimize import curve_fit
from threadpoolctl import threadpool_limits

import sweepfarm
from benchmarks._timing import best_time
from sweepfarm.estimators import fit_exp_ou, fit_garch, prepare_returns, simulate_history
from sweepfarm.estimators._variogram import least_squares
from sweepfarm.models import ExpOU, Garch, simulate_paths

SAMPLES = 20


def show(work, ours, peer_name, peer):
    ours, peer = 1e3 * ours / SAMPLES, 1e3 * peer / SAMPLES
    print(f"{work}: {ours:.3g} ms; {peer_name} {peer:.3g} ms; ratio {peer / ours:.1f}")


def garch():
    # Percent returns, the scale at which arch's optimiser works best.
    paths = Garch(0.03, 0.08, 0.89).simulate_returns(2450, seed=1, paths=SAMPLES)

    def with_arch():
        # arch computes standard errors only when asked, so its time leaves them out.
        return [arch_model(path).fit(disp="off", backcast=path.var()) for path in paths]

    ours, fits = best_time(lambda: [fit_garch(path) for path in paths], 15)
    peer, theirs = best_time(with_arch, 3)
    for fit, other in zip(fits, theirs, strict=True):
        np.testing.assert_allclose(list(fit.parameters.values()), other.params, atol=1e-3)
        np.testing.assert_allclose(fit.log_likelihood, other.loglikelihood, atol=1e-2)
    show("GARCH(1,1) on 2,450 returns, with robust errors", ours, "arch", peer)


def variogram(histories):
    lags = np.arange(1.0, 201)
    curves = [fit_exp_ou(each, method="variogram").variogram.observed for each in histories]

    def curve(x, rate, base, height):
        return base + height * (1 - np.exp(-rate * x))

    def slopes(x, rate, base, height):
        decay = np.exp(-rate * x)
        return np.array([height * x * decay, np.ones_like(x), 1 - decay])

    def with_scipy():
        # It gets the true parameters as its start and an analytic Jacobian; ours searches globally.
        start = (0.034, 2.47, 0.2)
        return [curve_fit(curve, lags, v, start, jac=slopes, col_deriv=True)[0] for v in curves]

    ours, found = best_time(lambda: [least_squares(values, 1) for values in curves], 200)
    peer, theirs = best_time(with_scipy, 20)
    np.testing.assert_allclose(found, theirs, rtol=2e-3)
    show("Variogram refit, 200 lags", ours, "curve_fit", peer)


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
    histories = [prepare_returns(simulate_history(seed=seed)) for seed in range(SAMPLES)]
    with threadpool_limits(1):
        garch()
        variogram(histories)
        likelihood(histories)
        if "--large" in sys.argv:
            ticks()
            table()


if __name__ == "__main__":
    main()

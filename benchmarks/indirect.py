"""Indirect inference for Heston: one fit, the paper-sized job, and the intervals' coverage.

    python -m benchmarks.indirect [--job] [--coverage MARKETS]

No library offers this estimator. The peer is the usual way to write it: SciPy's least squares
around SciPy's SLSQP on the NAGARCH likelihood, with the same draws and compiled recursions.
"""

import argparse
import math
import os
import time
import warnings

import numpy as np
from scipy.optimize import least_squares, minimize

import sweepfarm
from benchmarks._timing import best_time
from sweepfarm.calibration import fit_risk_premium
from sweepfarm.estimators import fit_heston, prepare_returns
from sweepfarm.estimators._garch.kernels import filter_variance
from sweepfarm.estimators._indirect.binding import Binding
from sweepfarm.market import simulate_market


def history_and_quotes(seed):
    market = simulate_market(1, seed=seed)
    return prepare_returns(market.prices[:"1996-01-02"]), market.quotes


def scipy_nagarch(returns, start):
    variance = np.empty(len(returns) + 1)
    bounds = [(-1, 1), (1e-6, 1), (0, 1), (0, 1), (-5, 5)]
    return minimize(
        lambda theta: filter_variance(returns, theta, 0.0, variance) / len(returns),
        start,
        method="SLSQP",
        bounds=bounds,
        options={"ftol": 1e-12},
    ).x


def scipy_fit(returns):
    values = returns.log_returns
    scale = values.std()
    target = scipy_nagarch((values - values.mean()) / scale, [0.01, 0.03, 0.08, 0.89, -0.1])
    sizes = {"simulations": 1, "length": 10 * len(values), "substeps": 10}
    binding = Binding(np.random.default_rng(0), scale=scale, start=target, **sizes)

    def gap(point):
        return scipy_nagarch(binding.returns(point)[0], target) - target

    def slopes(point):
        here = gap(point)
        return np.transpose([(gap(point + step) - here) / 0.02 for step in 0.02 * np.eye(5)])

    start = [0.0, math.log(0.04), 0.0, math.log(0.3), -0.4]
    point = least_squares(gap, start, slopes, bounds=([-1, -8, -2, -4, -0.97], 0.97), xtol=1e-4).x
    kappa, theta = math.exp(point[1]) / returns.dt, math.exp(point[2]) * scale**2 / returns.dt
    xi = math.sqrt(2 * kappa * theta * math.exp(point[3]))
    return {"kappa": kappa, "theta": theta, "xi": xi, "rho": point[4]}


def one_fit():
    returns, quotes = history_and_quotes(0)
    ours, fit = best_time(lambda: fit_heston(returns))
    peer, theirs = best_time(lambda: scipy_fit(returns), 1)
    for name, value in theirs.items():
        assert abs(value - fit.parameters[name]) < 0.1 * fit.standard_errors[name], name
    print(
        f"2,450 returns, 24,500 simulated, 10 substeps: {ours:.2f} s with standard errors, "
        f"SciPy {peer:.1f} s without, ratio {peer / ours:.0f}"
    )
    second, _ = best_time(lambda: fit_risk_premium(fit, quotes))
    print(f"second step, 10 calls: {1000 * second:.0f} ms")


def paper_job():
    before, start = os.times(), time.perf_counter()
    sweepfarm.run("jobs/fiorentini-rolling.toml", workers=2)
    wall, cpu = time.perf_counter() - start, sum(os.times()[:4]) - sum(before[:4])
    print(f"the paper-sized job on 2 workers: {wall:.0f} s, {cpu:.0f} CPU-seconds")


def coverage(markets):
    rows, matched = {}, 0
    for seed in range(markets):
        returns, quotes = history_and_quotes(seed)
        with warnings.catch_warnings(action="ignore", category=sweepfarm.SweepfarmWarning):
            first = fit_heston(returns, seed=seed)
        second = fit_risk_premium(first, quotes)
        matched += first.converged
        names = ("kappa", "theta", "xi", "rho")
        found = {name: (first.parameters[name], *first.interval(name)) for name in names}
        v0, reach = second.model.v0, 1.96 * second.standard_errors["v0"]
        found["v0"] = v0, v0 - reach, v0 + reach
        found["risk_premium"] = second.risk_premium, *second.interval
        for name, (value, lower, upper) in found.items():
            true = quotes[f"true_{name}"].iloc[0]
            rows.setdefault(name, []).append((value - true, lower < true < upper))
    print(f"{matched} of {markets} simulated markets matched")
    for name, each in rows.items():
        errors, covered = np.transpose(each)
        print(
            f"  {name:<13} bias {errors.mean():9.2g}  sd {errors.std():8.2g}  "
            f"95% intervals cover {covered.mean():.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", action="store_true", help="time the paper-sized job too")
    parser.add_argument("--coverage", type=int, metavar="MARKETS", help="instead of timing")
    arguments = parser.parse_args()
    if arguments.coverage:
        coverage(arguments.coverage)
    else:
        one_fit()
    if arguments.job:
        paper_job()

"""GARCH's optimum and speed beside arch's, on windows of real daily returns.

python -m benchmarks.garch [WINDOWS] [garch|gjr-garch|nagarch] [normal|t] [SEED]

Both answers are scored by one likelihood, written here, which starts from the mean squared shock.
arch has no NAGARCH, so there the peer is our own Newton search from 40 random starts.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats
from scipy.signal import lfilter

from benchmarks._timing import SPX_2019, one_core
from sweepfarm import estimators
from sweepfarm.estimators._garch.search import Likelihood

PRICES = SPX_2019.parents[1] / "prices"
LENGTHS = (250, 500, 1000, 2500)
FITTERS = {
    "garch": estimators.fit_garch,
    "gjr-garch": estimators.fit_gjr_garch,
    "nagarch": estimators.fit_nagarch,
}


def real_windows(count, seed=0):
    """Percent returns of the S&P 500 (a quarter of the windows) and of twenty US stocks."""
    stocks = pd.read_csv(PRICES / "us-20-stocks-daily.csv.gz", index_col=0)
    index = pd.read_csv(PRICES / "sp500-daily.csv.gz")["Close"]
    prices = [*(stocks[name] for name in stocks), *[index] * 7]
    series = [100 * np.diff(np.log(each.dropna().to_numpy())) for each in prices]
    rng = np.random.default_rng(seed)
    for _ in range(count):
        returns, length = series[rng.integers(len(series))], rng.choice(LENGTHS)
        start = rng.integers(len(returns) - length)
        yield returns[start : start + length]


def log_likelihood(returns, model, mu, omega, alpha, beta, gamma=0.0, degrees=None):
    shocks = returns - mu
    first = np.mean(shocks**2)
    if model == "nagarch":
        variance = np.full(len(shocks), omega + (alpha * (1 + gamma**2) + beta) * first)
        for t, shock in enumerate(shocks[:-1]):
            h = variance[t]
            variance[t + 1] = omega + alpha * (shock + gamma * h**0.5) ** 2 + beta * h
    else:
        news = np.r_[(alpha + gamma / 2) * first, ((alpha + gamma * (shocks < 0)) * shocks**2)[:-1]]
        variance = lfilter([1], [1, -beta], omega + news, zi=[beta * first])[0]
    if degrees is None:
        return -0.5 * np.sum(np.log(2 * np.pi * variance) + shocks**2 / variance)
    return stats.t.logpdf(shocks, degrees, scale=np.sqrt(variance * (degrees - 2) / degrees)).sum()


def by_arch(returns, model, shocks):
    peer = arch_model(returns, o=int(model == "gjr-garch"), dist=shocks)
    found = peer.fit(disp="off", backcast=returns.var(), show_warning=False).params
    return {k.removesuffix("[1]").replace("nu", "degrees"): v for k, v in found.items()}


def by_many_starts(returns, model, shocks):
    rng, centre, scale = np.random.default_rng(0), returns.mean(), returns.std()
    likelihood, ends = Likelihood((returns - centre) / scale, "shift", shocks == "t"), []
    for _ in range(40):
        persistence, share, gamma = (
            1 - 10 ** rng.uniform(-3, 0),
            rng.random() ** 2,
            rng.normal(0, 4),
        )
        alpha, beta = persistence * share / (1 + gamma**2), persistence * (1 - share)
        ends.append(likelihood.nearest(likelihood.start(alpha, beta, gamma)))
    mu, omega, alpha, beta, gamma, *tail = min(ends, key=lambda end: end.value).point
    found = {"mu": centre + scale * mu, "omega": scale**2 * omega, "alpha": alpha, "beta": beta}
    return found | {"gamma": gamma, "degrees": 1 / tail[0] if tail else None}


def main(count=2000, model="garch", shocks="normal", seed=0):
    fitter, peer = FITTERS[model], by_many_starts if model == "nagarch" else by_arch
    windows = list(real_windows(int(count), int(seed)))
    for each in windows[:10]:  # Loads every kernel.
        fitter(each, shocks=shocks)
    peer(windows[0], model, shocks)
    ours, peers, seconds = [], [], np.zeros(2)
    for at in range(0, len(windows), 100):  # By turns, so that a busy machine slows both.
        start = time.process_time()
        ours += [fitter(each, shocks=shocks) for each in windows[at : at + 100]]
        middle = time.process_time()
        peers += [peer(each, model, shocks) for each in windows[at : at + 100]]
        seconds += middle - start, time.process_time() - middle
    leads = np.array(
        [
            log_likelihood(each, model, **fit.parameters) - log_likelihood(each, model, **theirs)
            for each, fit, theirs in zip(windows, ours, peers, strict=True)
        ]
    )
    print(
        f"{model} with {shocks} shocks on {len(leads):,} windows: below the peer by over 0.001 on "
        f"{np.sum(leads < -1e-3)} (least lead {np.nanmin(leads):.2g}), above by over 0.5 on "
        f"{np.sum(leads > 0.5)}; {sum(not fit.converged for fit in ours)} not converged; "
        f"{1e3 * seconds[0] / len(leads):.2f} ms a fit, {seconds[1] / seconds[0]:.1f} times faster"
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), one_core():
        main(*sys.argv[1:])

"""GARCH's optimum and speed beside arch's, on windows of real daily returns.

python -m benchmarks.garch [WINDOWS] [garch|gjr-garch] [normal|t] [SEED]

Both answers are scored by one likelihood, written here, which starts from the mean squared shock.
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

PRICES = SPX_2019.parents[1] / "prices"
LENGTHS = (250, 500, 1000, 2500)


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


def log_likelihood(returns, mu, omega, alpha, beta, gamma=0.0, degrees=None):
    shocks = returns - mu
    first = np.mean(shocks**2)
    news = np.r_[(alpha + gamma / 2) * first, ((alpha + gamma * (shocks < 0)) * shocks**2)[:-1]]
    variance = lfilter([1], [1, -beta], omega + news, zi=[beta * first])[0]
    if degrees is None:
        return -0.5 * np.sum(np.log(2 * np.pi * variance) + shocks**2 / variance)
    return stats.t.logpdf(shocks, degrees, scale=np.sqrt(variance * (degrees - 2) / degrees)).sum()


def main(count=2000, model="garch", shocks="normal", seed=0):
    asymmetric = model == "gjr-garch"
    fitter = estimators.fit_gjr_garch if asymmetric else estimators.fit_garch
    windows = list(real_windows(int(count), int(seed)))
    fitter(windows[0], shocks=shocks)
    start = time.process_time()
    ours = [fitter(each, shocks=shocks) for each in windows]
    middle = time.process_time()
    peers = [
        arch_model(each, o=int(asymmetric), dist=shocks).fit(
            disp="off", backcast=each.var(), show_warning=False
        )
        for each in windows
    ]
    seconds = middle - start, time.process_time() - middle
    leads = []
    for returns, fit, peer in zip(windows, ours, peers, strict=True):
        theirs = {k.removesuffix("[1]").replace("nu", "degrees"): v for k, v in peer.params.items()}
        leads.append(log_likelihood(returns, **fit.parameters) - log_likelihood(returns, **theirs))
    leads = np.array(leads)
    print(
        f"{model} with {shocks} shocks on {len(leads):,} windows: below arch by over 0.001 on "
        f"{np.sum(leads < -1e-3)} (least lead {np.nanmin(leads):.2g}), above by over 0.5 on "
        f"{np.sum(leads > 0.5)}; {sum(not fit.converged for fit in ours)} not converged; "
        f"{1e3 * seconds[0] / len(leads):.2f} ms a fit, {seconds[1] / seconds[0]:.1f} times faster"
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), one_core():
        main(*sys.argv[1:])

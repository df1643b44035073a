"""A million implied volatilities beside pyvolr and iv-engine, on one core.

python -m benchmarks.implied_vol
"""

import os

import numpy as np

from benchmarks._timing import Comparison, one_core, race
from sweepfarm.models import BlackScholes, implied_vol

COUNT, SPOT, RATE = 1_000_000, 100.0, 0.02


def calls(count):
    """Prices, strikes, expiries and volatilities, within three deviations of the spot."""
    rng = np.random.default_rng(0)
    vol, tau = rng.uniform(0.05, 1.0, count), rng.uniform(0.02, 2.0, count)
    strike = SPOT * np.exp(rng.uniform(-3, 3, count) * vol * np.sqrt(tau))
    # Only the total variance matters, so one model prices them all.
    price = BlackScholes(sigma=1).price(strike, vol**2 * tau, spot=SPOT, rate=RATE / vol**2)
    return price, strike, tau, vol


def inversion(scale=1):
    price, strike, tau, _ = calls(scale * COUNT)
    return lambda: implied_vol(price, strike, tau, spot=SPOT, rate=RATE)


def compare():
    os.environ["RAYON_NUM_THREADS"] = "1"
    import pyvolr
    from iv_engine.batch import implied_volatilities

    price, strike, tau, vol = calls(COUNT)
    growth = np.exp(RATE * tau)
    undiscounted, forward = price * growth, SPOT * growth
    peers = {
        "pyvolr": lambda: pyvolr.bs.implied_vol(price, "c", SPOT, strike, tau, RATE),
        "iv-engine": lambda: implied_volatilities(
            undiscounted, forward, strike, tau, is_call=True, parallel=False
        ),
    }
    ours = inversion()
    for name, theirs in peers.items():
        answers = ours(), theirs()
        np.testing.assert_allclose(*answers, rtol=1e-9)
        mine, other = (abs(each / vol - 1).max() for each in answers)
        agreement = f"largest relative error {mine:.0e}, the peer's {other:.0e}"
        yield Comparison("A million implied volatilities", name, agreement, race(ours, theirs))


if __name__ == "__main__":
    with one_core():
        print(*compare(), sep="\n")

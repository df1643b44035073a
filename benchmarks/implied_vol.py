"""A million implied volatilities beside pyvolr, on one core.

python -m benchmarks.implied_vol
"""

import os

import numpy as np

from benchmarks._timing import best_time
from sweepfarm.models import BlackScholes, implied_vol

COUNT, SPOT, RATE = 1_000_000, 100.0, 0.02


def main():
    os.environ["RAYON_NUM_THREADS"] = "1"
    import pyvolr

    rng = np.random.default_rng(0)
    vol, tau = rng.uniform(0.05, 1.0, COUNT), rng.uniform(0.02, 2.0, COUNT)
    strike = SPOT * np.exp(rng.uniform(-3, 3, COUNT) * vol * np.sqrt(tau))
    # Only the total variance matters, so one model prices them all.
    price = BlackScholes(sigma=1).price(strike, vol**2 * tau, spot=SPOT, rate=RATE / vol**2)

    ours, found = best_time(lambda: implied_vol(price, strike, tau, spot=SPOT, rate=RATE))
    peer, theirs = best_time(lambda: pyvolr.bs.implied_vol(price, "c", SPOT, strike, tau, RATE), 3)
    np.testing.assert_allclose(found, theirs, rtol=1e-9)
    print(f"{COUNT:,} calls within three standard deviations of the spot")
    for name, seconds, answer in [("sweepfarm", ours, found), ("pyvolr", peer, theirs)]:
        error = abs(answer / vol - 1)
        print(
            f"{name:<10}{seconds * 1e3:6.0f} ms; relative error: median {np.median(error):.1e}, "
            f"largest {error.max():.1e}"
        )
    print(f"ratio {peer / ours:.1f}")


if __name__ == "__main__":
    main()

"""How often a surface's 95% bootstrap intervals hold the truth, on simulated Heston quotes.

python -m benchmarks.surface_bootstrap [--trials N] [--resamples N]
"""

import argparse

import numpy as np
import pandas as pd

from sweepfarm.calibration import bootstrap_calibration
from sweepfarm.market import prepare_quotes, simulate_quotes
from sweepfarm.models import Heston

HESTON = Heston(v0=0.04, kappa=2, theta=0.05, xi=0.6, rho=-0.7)
MONTH, STEP = 30 / 365, 1e-4


def truth():
    low, money, high = HESTON.implied_vol(np.exp([-STEP, 0, STEP]), MONTH, spot=1)
    decay = -np.expm1(-HESTON.kappa * MONTH) / (HESTON.kappa * MONTH)
    swap = HESTON.theta + (HESTON.v0 - HESTON.theta) * decay
    return {"atm_vol": money, "skew": (high - low) / (2 * STEP), "variance_swap": swap}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--resamples", type=int, default=39)
    given, rows, true = parser.parse_args(), [], truth()
    for seed in range(given.trials):
        day = prepare_quotes(simulate_quotes(1, seed=seed, model=HESTON, expiries=(28, 63)))
        for model in ("surface", "svi", "sabr"):
            found = bootstrap_calibration(model, day, seed=seed, replicates=given.resamples)
            rows += [
                (
                    model,
                    name,
                    each.lower <= true[name] <= each.upper,
                    each.estimate - true[name],
                    each.se,
                )
                for name, each in found.intervals().items()
            ]
    table = pd.DataFrame(rows, columns=["model", "quantity", "covers", "error", "se"])
    summary = table.groupby(["model", "quantity"]).agg(
        covers=("covers", "mean"), bias=("error", "mean"), sd=("error", "std"), se=("se", "mean")
    )
    print(summary.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()

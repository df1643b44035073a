"""How the fast-scale formula's error shrinks with α, against simulated exp-OU prices.

    python -m benchmarks.asymptotic_rate [--paths N]

Theory gives order 1/α for the corrected price, and 1/√α for Black-Scholes once α is large.
"""

import argparse

import numpy as np

from sweepfarm.models import ExpOU, FastScale, simulate_prices

ALPHAS = np.array([20, 40, 80, 160, 320])
TERMS = {"tau": 0.25, "spot": 100, "rate": 0.02, "kind": "put"}


def errors(alpha, strike, barrier, paths):
    """The corrected and the uncorrected price less the simulated one, and the standard error."""
    model = ExpOU(sigma_bar=0.2, alpha=alpha, nu=0.3, rho=-0.7)
    run = simulate_prices(model, strike, seed=alpha, paths=paths, lower_barrier=barrier, **TERMS)
    prices = [
        formula.knock_out_price(strike, barrier=barrier, **TERMS)
        if barrier
        else formula.price(strike, **TERMS)
        for formula in (FastScale.from_exp_ou(model), FastScale(v2=0, v3=0, sigma_bar=0.2))
    ]
    return *(prices - run.price), run.price_se


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=400_000)
    paths = parser.parse_args().paths
    for title, strike, barrier in [("put at 90", 90, None), ("put at 100, out at 88", 100, 88)]:
        table = np.array([errors(alpha, strike, barrier, paths) for alpha in ALPHAS])
        print(f"{title}\nalpha  corrected  Black-Scholes  standard error")
        for alpha, row in zip(ALPHAS, table, strict=True):
            print(f"{alpha:5}{row[0]:11.4f}{row[1]:15.4f}{row[2]:16.4f}")
        for name, error in zip(["corrected", "Black-Scholes"], abs(table.T[:2]), strict=True):
            fit, covariance = np.polyfit(
                np.log(ALPHAS), np.log(error), 1, w=error / table[:, 2], cov="unscaled"
            )
            print(f"{name}: order {fit[0]:.2f} ± {covariance[0, 0] ** 0.5:.2f}")


if __name__ == "__main__":
    main()

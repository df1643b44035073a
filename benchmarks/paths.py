"""Heston's QE scheme beside PyFENG's, on one core; then the cost of the other models' paths.

    python -m benchmarks.paths

Both price an at-the-money call from 100,000 antithetic variance paths of 100 steps, by
conditional Monte Carlo. PyFENG is timed in one batch and in ten, and its better time counts.
"""

import numpy as np
import pyfeng

from benchmarks._timing import best_time
from sweepfarm.models import ExpOU, Garch, Heston, simulate_paths, simulate_prices

PATHS, STEPS = 100_000, 100


def pyfeng_price(model, batches):
    peer = pyfeng.HestonMcAndersen2008(
        model.v0, vov=model.xi, rho=model.rho, mr=model.kappa, theta=model.theta,
        n_path=PATHS // batches, dt=1 / STEPS, rn_seed=1, antithetic=True,
    )  # fmt: skip
    return np.mean([peer.price(100.0, 100.0, 1.0) for _ in range(batches)])


def compare(model):
    ours, run = best_time(
        lambda: simulate_prices(model, 100, 1, spot=100, seed=1, paths=PATHS, steps_per_year=STEPS)
    )
    peer, theirs = min(best_time(lambda n=n: pyfeng_price(model, n), 2) for n in (1, 10))
    exact = model.price(100, 1, spot=100)
    assert abs(run.price - exact) < 4 * run.price_se, (run, exact)
    assert abs(theirs - exact) < 4 * run.price_se, (theirs, exact)
    nanoseconds = 1e9 / (PATHS * STEPS)
    print(
        f"Feller ratio {model.feller_ratio:.2f}: {ours * nanoseconds:.1f} ns a path-step, PyFENG "
        f"{peer * nanoseconds:.1f} ns, ratio {peer / ours:.1f}; prices {run.price:.4f} ± "
        f"{run.price_se:.4f} and {theirs:.4f}, exact {exact:.4f}"
    )


def main():
    # The further below 1 the Feller ratio, the more steps take QE's slower, exponential branch.
    hestons = [Heston(v0=0.04, kappa=1.5, theta=0.04, xi=xi, rho=-0.7) for xi in (0.3, 0.5, 1.0)]
    for model in hestons:
        compare(model)
    times = np.arange(1_000_001) / 252
    for model in (hestons[1], ExpOU(0.2, 100, 0.3, -0.5), Garch(4e-6, 0.08, 0.9)):
        long, _ = best_time(lambda m=model: simulate_paths(m, times, seed=1), 3)
        wide, _ = best_time(lambda m=model: simulate_paths(m, times[:1001], seed=1, paths=1000), 3)
        print(f"{model.name}: {long * 1e3:.0f} ns a step alone, {wide * 1e3:.0f} ns among 1,000")


if __name__ == "__main__":
    main()

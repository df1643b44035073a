"""Heston's QE scheme beside PyFENG's, on one core; then the cost of the other models' paths.

    python -m benchmarks.paths

Both price an at-the-money call from 100,000 antithetic variance paths of 100 steps, by
conditional Monte Carlo. PyFENG is timed in 1, 5 and 10 batches, and its best time counts.
"""

from functools import partial

import numpy as np

from benchmarks._timing import Comparison, best_time, one_core, race
from sweepfarm.models import ExpOU, Garch, Heston, simulate_paths, simulate_prices

PATHS, STEPS = 100_000, 100
# The further below 1 the Feller ratio, the more steps take QE's slower, exponential branch.
HESTONS = [Heston(v0=0.04, kappa=1.5, theta=0.04, xi=xi, rho=-0.7) for xi in (0.3, 0.5, 1.0)]


def pyfeng_price(model, batches):
    import pyfeng

    peer = pyfeng.HestonMcAndersen2008(
        model.v0, vov=model.xi, rho=model.rho, mr=model.kappa, theta=model.theta,
        n_path=PATHS // batches, dt=1 / STEPS, rn_seed=1, antithetic=True,
    )  # fmt: skip
    return np.mean([peer.price(100.0, 100.0, 1.0) for _ in range(batches)])


def simulation(scale=1, model=HESTONS[1]):
    sizes = {"paths": scale * PATHS, "steps_per_year": STEPS}
    return lambda: simulate_prices(model, 100, 1, spot=100, seed=1, **sizes)


def compare():
    batches = min((1, 5, 10), key=lambda n: best_time(partial(pyfeng_price, HESTONS[1], n), 1)[0])
    for model in HESTONS:
        ours, theirs = simulation(model=model), partial(pyfeng_price, model, batches)
        run, exact = ours(), model.price(100, 1, spot=100)
        mine, other = (abs(price - exact) / run.price_se for price in (run.price, theirs()))
        assert max(mine, other) < 4, (mine, other)
        yield Comparison(
            f"Heston QE, 100,000 paths × 100 steps, Feller ratio {model.feller_ratio:.2f}",
            "PyFENG",
            f"{mine:.1f} standard errors from the formula, the peer {other:.1f}",
            race(ours, theirs),
        )


def main():
    print(*compare(), sep="\n")
    times = np.arange(1_000_001) / 252
    for model in (HESTONS[1], ExpOU(0.2, 100, 0.3, -0.5), Garch(4e-6, 0.08, 0.9)):
        long, _ = best_time(lambda m=model: simulate_paths(m, times, seed=1), 3)
        wide, _ = best_time(lambda m=model: simulate_paths(m, times[:1001], seed=1, paths=1000), 3)
        print(f"{model.name}: {long * 1e3:.0f} ns a step alone, {wide * 1e3:.0f} ns among 1,000")


if __name__ == "__main__":
    with one_core():
        main()

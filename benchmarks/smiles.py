"""Every model and Kahalé's surface on every day of a panel, with an independent arbitrage check.

    python -m benchmarks.smiles [--days N] [--smooth] [QUOTE_FILES...]

The check uses only the surface's prices, on a fine grid of strikes at, between, before and after
the expiries. Times are CPU seconds.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from sweepfarm.calibration import calibrate, fit_slow_scale, fit_two_scale, kahale_surface
from sweepfarm.calibration._evaluation.fitters import models_with_formula
from sweepfarm.market import prepare_quotes, simulate_quotes

SPX_2019 = Path(__file__).parents[2] / "shared" / "data" / "options" / "spx-2019"
STRIKES = np.r_[np.arange(20, 700, 4), np.arange(700, 1300, 0.5), np.arange(1300, 4000, 10)] / 1000
TOLERANCE = 1e-10


def worst_violations(surface):
    """In slope across strikes, and as a share of the forward across time."""
    knots = np.r_[0, surface.expiries, 1.2 * surface.expiries[-1]]
    tau = np.interp(np.arange(3 * len(knots) - 2) / 3, np.arange(len(knots)), knots)[:, None]
    forward = surface.forward(tau)
    with warnings.catch_warnings(action="ignore"):  # It goes beyond the quotes on purpose.
        prices = surface.price(np.r_[1e-14, STRIKES] * forward, tau)
    call = prices[:, 1:] / prices[:, :1]
    slope = np.diff(call) / np.diff(STRIKES)
    return {
        "spread": max(slope.max(), -1 - slope.min()),
        "butterfly": -np.diff(slope).min(),
        "calendar": -np.diff(call, axis=0).min(),
    }


def timed(work, *arguments, **options):
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def measure(day, smooth):
    surface, seconds = timed(kahale_surface, day, smooth=smooth)
    found, moved = surface.repair.violations, surface.repair.moved
    summary = {
        "quotes": len(day),
        "violations": len(found),
        "tradable": found.tradable.sum(),
        "moved": len(moved),
        "moved outside": moved.outside.sum(),
        "share of gaps blended": len(surface.blended) / max(len(surface.expiries) - 1, 1),
        "seconds": seconds,
        **worst_violations(surface),
    }
    fits = {name: timed(calibrate, name, day) for name in models_with_formula()}
    fits["slow-scale"] = timed(fit_slow_scale, day)
    fits["two-step"] = timed(fit_two_scale, day, sigma_bar=None)
    rows = [
        (name, getattr(fit, "converged", True), 100 * fit.rmse, surface.distance(fit.model), spent)
        for name, (fit, spent) in fits.items()
    ]
    return summary, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--days", type=int, default=0, help="the first N days; by default all")
    parser.add_argument("--smooth", action="store_true")
    given = parser.parse_args()
    source = given.files or (SPX_2019 if SPX_2019.is_dir() else simulate_quotes(5))
    days = [day for _, day in prepare_quotes(source).groupby("date")][: given.days or None]
    summaries, fits = zip(*(measure(day, given.smooth) for day in days), strict=True)
    surfaces = pd.DataFrame(summaries)
    print(f"Kahalé's surface on {len(days)} days")
    print(surfaces.agg(["min", "median", "max"]).T.to_string(float_format="{:.4g}".format))
    columns = ["model", "converged", "rmse", "distance", "seconds"]
    models = pd.DataFrame([row for day in fits for row in day], columns=columns).groupby("model")
    print("\nDays converged, and medians; RMSE in volatility points")
    print(models.median().assign(converged=models.converged.sum()).round(3).to_string())
    assert surfaces[["spread", "butterfly", "calendar"]].max(axis=None) < TOLERANCE


if __name__ == "__main__":
    main()

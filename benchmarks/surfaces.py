"""The mixture of lognormals on every day of a panel, and its time beside smooth Kahalé's.

    python -m benchmarks.surfaces [--every N] [--paths N] [QUOTE_FILES...]

The checks use only what a surface offers in public. Times are CPU seconds.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._timing import SPX_2019, Comparison, one_core, race
from benchmarks.smiles import TOLERANCE, timed, worst_violations
from sweepfarm.calibration import fit_surface
from sweepfarm.market import prepare_quotes, simulate_quotes

DEVIATIONS = 2 * np.sinh(np.linspace(-2.8, 2.1, 161))
EVEN = np.linspace(DEVIATIONS[0], DEVIATIONS[-1], 4001)
REPRICED = np.array([-2.0, -1.0, 0.0, 1.0])  # in at-the-money deviations
STEP = 0.04  # of the time gone, between rows of the table of local volatility


def widths(surface, tau):
    return surface.atm_vol(tau) * np.sqrt(tau)


def humps(surface):
    """Each expiry's total variation of the density, over twice its peak: 1 for one hump."""
    tau = surface.expiries[:, None]
    strike = surface.forward(tau) * np.exp(widths(surface, tau) * np.linspace(-6, 4, 301))
    density = surface.density(strike, tau)
    return np.abs(np.diff(density, prepend=0, append=0)).sum(axis=1) / (2 * density.max(axis=1))


def inside_when_left_out(day, rng):
    """Each quarter of the quotes in turn, priced by a fit to the rest."""
    fold, inside = rng.permutation(len(day)) % 4, 0
    for each in range(4):
        left = day[fold == each]
        price = fit_surface(day[fold != each]).price(left.strike, left.tau, left.kind)
        inside += ((left.bid <= price) & (price <= left.ask)).sum()
    return inside / len(day)


def simulate(surface, paths, rng, substeps=12):
    """Euler paths under the local volatility, which is read from a table at each step.

    Returns that table; and as [expiry, strike], the simulated out-of-the-money prices, their
    standard errors, and the surface's own, all as shares of the discounted forward.
    """
    expiries = surface.expiries
    times = np.exp(np.arange(np.log(expiries[0] / 50), np.log(expiries[-1]), STEP))
    times = np.union1d(np.append(0.0, times), expiries)
    middle = (times[1:] + times[:-1])[:, None] / 2
    with warnings.catch_warnings(action="ignore"):  # It goes beyond the quotes on purpose.
        width = widths(surface, middle)
        table = surface.local_vol(surface.forward(middle) * np.exp(width * DEVIATIONS), middle)
    k = np.exp(widths(surface, expiries[:, None]) * REPRICED)
    x, found = np.zeros(paths), []
    for end, step, scale, vols in zip(times[1:], np.diff(times), width, table, strict=True):
        moves = np.interp(EVEN, DEVIATIONS, vols) * np.sqrt(step / substeps)
        for _ in range(substeps):
            place = x / (scale * (EVEN[1] - EVEN[0])) + (0.5 - EVEN[0] / (EVEN[1] - EVEN[0]))
            move = moves.take(place.astype(int), mode="clip")
            x += move * (rng.standard_normal(paths) - move / 2)
        if end in expiries:
            own = k[len(found), :, None]
            payoff = np.maximum(np.where(own < 1, -1, 1) * (np.exp(x) - own), 0)
            found.append([payoff.mean(axis=1), payoff.std(axis=1) / np.sqrt(paths)])
    forward, tau = surface.forward(expiries)[:, None], expiries[:, None]
    price = surface.price(k * forward, tau, np.where(k < 1, "put", "call"))
    return table, *np.swapaxes(found, 0, 1), price / (forward * surface.discount(tau))


def measure(day, paths, rng):
    surface, seconds = timed(fit_surface, day)
    table, simulated, error, price = simulate(surface, paths, rng)
    summary = {
        "quotes": len(day),
        "seconds": seconds,
        "doubts": len(surface.doubts),
        "RMSE, points": 100 * surface.rmse,
        "inside, %": 100 * surface.inside_spread,
        "inside when left out, %": 100 * inside_when_left_out(day, rng) if "bid" in day else np.nan,
        "humps, median": np.median(humps(surface)),
        "humps, most": humps(surface).max(),
        **worst_violations(surface),
        "least local vol": table.min(),
        "most local vol": table.max(),
        "most within 3 deviations": table[:, np.abs(DEVIATIONS) <= 3].max(),
        "simulation, rms standard errors": np.sqrt(np.mean(((simulated - price) / error) ** 2)),
    }
    return summary, (simulated / price).mean(axis=0)


def compare(day=None):
    if day is None:
        source = min(SPX_2019.iterdir()) if SPX_2019.is_dir() else simulate_quotes(1)
        day = prepare_quotes(source)

    def fit(method, **options):
        with warnings.catch_warnings(action="ignore"):
            return fit_surface(day, method, **options)

    def whole(method, **options):
        """Kahalé's surface settles how to fill a gap between expiries when first asked."""
        surface = fit(method, **options)
        surface.atm_vol((surface.expiries[1:] + surface.expiries[:-1]) / 2)
        return surface

    ours, theirs = fit("mixture"), fit("kahale", smooth=True)
    inside = f"{ours.inside_spread:.1%} and {theirs.inside_spread:.1%} inside the spread"
    for work, scope in ((whole, "at every time"), (fit, "at the expiries only")):
        seconds = race(partial(work, "mixture"), partial(work, "kahale", smooth=True), rounds=3)
        title = f"The mixture on {len(day):,} quotes, {scope}"
        yield Comparison(title, "our smooth Kahalé", inside, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--every", type=int, default=1, help="take every Nth day")
    parser.add_argument("--paths", type=int, default=20_000)
    given = parser.parse_args()
    source = given.files or (SPX_2019 if SPX_2019.is_dir() else simulate_quotes(5))
    days = [day for _, day in prepare_quotes(source).groupby("date")][:: given.every]
    rng = np.random.default_rng(0)
    with one_core():
        print(*compare(days[0]), sep="\n", flush=True)
        summaries, ratios = zip(*(measure(day, given.paths, rng) for day in days), strict=True)
    table = pd.DataFrame(summaries)
    print(f"\nThe mixture on {len(days)} days")
    extremes = table.apply(lambda each: np.percentile(each, [0, 50, 100]))
    print(extremes.set_axis(["min", "median", "max"]).T.to_string(float_format="{:.4g}".format))
    print("\nSimulated over the surface's price: the mean of all expiries and days")
    errors = np.std(ratios, axis=0) / np.sqrt(len(days))
    for z, ratio, error in zip(REPRICED, np.mean(ratios, axis=0), errors, strict=True):
        print(f"  {z:+.0f} deviations: {ratio:.4f} ± {error:.4f}")
    assert table[["spread", "butterfly", "calendar"]].max(axis=None) < TOLERANCE


if __name__ == "__main__":
    main()

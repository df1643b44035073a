"""American implied volatilities beside QuantLib's QdFp engine under the secant method, on one core.

python -m benchmarks.american
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks._timing import Comparison, best_time, duration, one_core, race
from sweepfarm.market import prepare_quotes
from sweepfarm.models import american_implied_vol, american_price, implied_vol
from tests.models.quantlib_american import peers, precise, prices, random_options

COUNT = 2000
SPY = Path(__file__).parents[2] / "shared/data/options/american/SPY_2026-02-11.csv.gz"
QUARTERLY = [(quarter / 4 + 0.1, 0.5) for quarter in range(12)]


def quotes():
    """Volatilities, QuantLib's precise prices and the terms, where a cent of time value is left."""
    vol, terms = random_options(COUNT, seed=0)
    price = prices(precise, vol, terms)
    kept = price - american_price(0.0, **terms) > 0.01
    terms = {name: np.broadcast_to(each, COUNT)[kept] for name, each in terms.items()}
    return vol[kept], price[kept], terms


def fast(process):
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme())


def compare():
    vol, price, terms = quotes()
    # Neither its instruments nor its starts, the European volatilities, are timed.
    options, starts = peers(fast, terms), np.nan_to_num(implied_vol(price, **terms), nan=0.3)

    def invert(option, target, start):
        before, guess = start, 0.99 * start
        missed = option(before) - target
        for _ in range(8):
            if (miss := option(guess) - target) == missed:
                break
            step = miss * (guess - before) / (miss - missed)
            before, missed, guess = guess, miss, guess - step
            if not 0.03 < guess < 2.0:
                break
            if abs(step) < 1e-5:  # The step after it would be below 1e-6.
                return guess
        return ql.Brent().solve(lambda each: option(each) - target, 1e-6, 0.3, 0.03, 2.0)

    def ours():
        return american_implied_vol(price, **terms)

    def theirs():
        return np.array([invert(*each) for each in zip(options, price, starts, strict=True)])

    mine, other = (100 * abs(each() - vol).max() for each in (ours, theirs))
    agreement = f"largest error {mine:.1g} points, the peer's {other:.1g}"
    work = f"{len(vol):,} American implied volatilities"
    yield Comparison(work, "QuantLib", agreement, race(ours, theirs))


def with_dividends():
    vol, terms = random_options(300, seed=0, yields=(0, 0))
    price = american_price(vol, **terms, dividends=QUARTERLY)
    seconds, _ = best_time(lambda: american_implied_vol(price, **terms, dividends=QUARTERLY), 3)
    return f"With quarterly cash dividends: {duration(seconds / len(vol))} each"


def real_day():
    """Reading and preparing SPY's 8,778 rows, with the rate left to be found."""
    if not SPY.exists():
        return f"{SPY} is missing, so no real day is timed"
    ex_dates = pd.date_range("2026-03-01", periods=24, freq="WOM-3FRI")[::3]
    plain, cash = (
        duration(best_time(partial(prepare_quotes, SPY, dividends=each), 3)[0])
        for each in (None, dict.fromkeys(ex_dates, 1.85))
    )
    return f"A day of SPY is prepared in {plain}, or {cash} with its cash dividends"


if __name__ == "__main__":
    with one_core():
        print(*compare(), with_dividends(), real_day(), sep="\n")

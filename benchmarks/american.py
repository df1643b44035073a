"""American implied volatilities beside QuantLib's QdFp engine under Brent's method, on one core.

python -m benchmarks.american
"""

import numpy as np
import QuantLib as ql

from benchmarks._timing import Comparison, best_time, duration, one_core, race
from sweepfarm.models import american_implied_vol, american_price
from tests.models.quantlib_american import peers, precise, prices, random_options

COUNT = 2000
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
    options, solver = peers(fast, terms), ql.Brent()  # Building these is not timed.

    def invert(option, target):
        return solver.solve(lambda guess: option(guess) - target, 1e-6, 0.3, 0.03, 2.0)

    def ours():
        return american_implied_vol(price, **terms)

    def theirs():
        return np.array([invert(*each) for each in zip(options, price, strict=True)])

    mine, other = (100 * abs(each() - vol).max() for each in (ours, theirs))
    agreement = f"largest error {mine:.1g} points, the peer's {other:.1g}"
    work = f"{len(vol):,} American implied volatilities"
    yield Comparison(work, "QuantLib", agreement, race(ours, theirs))


def with_dividends():
    vol, terms = random_options(300, seed=0, yields=(0, 0))
    price = american_price(vol, **terms, dividends=QUARTERLY)
    seconds, _ = best_time(lambda: american_implied_vol(price, **terms, dividends=QUARTERLY), 3)
    return f"With quarterly cash dividends: {duration(seconds / len(vol))} each"


if __name__ == "__main__":
    with one_core():
        print(*compare(), with_dividends(), sep="\n")

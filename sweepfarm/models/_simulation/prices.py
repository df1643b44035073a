"""Monte Carlo option prices with their standard errors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._errors import InputError
from sweepfarm.models._checks import POSITIVE, whole_number
from sweepfarm.models._implied_vol import implied_vol
from sweepfarm.models._model import Model
from sweepfarm.models._options import Floats, Options
from sweepfarm.models._simulation.paths import check_finite, checked_premium
from sweepfarm.models._simulation.premium import RiskPremium


@dataclass(frozen=True, eq=False)
class SimulatedPrices:
    """Prices and implied volatilities, with standard errors that count sampling error alone.

    The volatilities are NaN for barrier options, and where the estimate has none. A standard
    error of 0 far from the money means that no path got there. `steps` is the number on each path.
    """

    price: Floats
    price_se: Floats
    implied_vol: Floats
    implied_vol_se: Floats
    paths: int
    steps: int


def simulate_prices(
    model: Model,
    strike: ArrayLike,
    tau: ArrayLike,
    *,
    spot: ArrayLike,
    seed: int | np.random.Generator,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    kind: ArrayLike = "call",
    paths: int = 100_000,
    steps_per_year: float | None = None,
    premium: RiskPremium | None = None,
    scheme: str | None = None,
    antithetic: bool = True,
    conditional: bool = True,
    lower_barrier: float | None = None,
    upper_barrier: float | None = None,
) -> SimulatedPrices:
    """European prices from one set of paths. The options broadcast, as in `Model.price`.

    The model's parameters are those of the pricing measure, unless a `premium` converts them.
    `conditional` simulates only the volatility and averages Black's formula given its path.
    By default a step lasts a trading day at most, and less for short maturities and fast models.
    A barrier knocks the option out, without rebate, and is watched continuously (in GARCH, at
    the end of each period). Memory does not grow with `paths`.
    """
    from sweepfarm.models._simulation import averages, schemes, walk

    options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
    paths = whole_number("paths", paths, least=4)
    if not len(options):
        raise InputError("there are no options to price.")
    if steps_per_year is not None:
        steps_per_year = POSITIVE.check("steps_per_year", steps_per_year)
    carry = options.rate - options.dividend
    setting = schemes.Setting(options.spot[0], carry[0], checked_premium(premium), scheme)
    stepper = schemes.scheme_for(model, setting)
    barriers = _barriers(lower_barrier, upper_barrier, setting.spot)
    if (stepper.local or barriers) and (np.ptp(options.spot) > 0 or np.ptp(carry) > 1e-15):
        raise InputError(
            "with a barrier or a local volatility, one set of paths serves one spot and one "
            "rate − dividend. Price each in a call of its own."
        )

    # In the money, parity replaces the noisy intrinsic part by its known mean.
    by_parity = conditional and not barriers and not stepper.local
    is_call = options.log_moneyness >= 0 if by_parity else options.is_call
    payoffs = averages.Payoffs(options.tau, options.log_moneyness, is_call, antithetic)
    grid = averages.pricing_grid(stepper, payoffs.maturities, steps_per_year, bool(barriers))
    for block in walk.blocks(stepper, paths, seed, antithetic):
        if barriers:
            averages.add_knock_outs(payoffs, block, grid, barriers, setting.drift, stepper.period)
        else:
            averages.add_europeans(payoffs, block, grid, conditional)
    mean, error = payoffs.estimates()
    check_finite(model, mean)

    vol = np.full(len(options), np.nan)
    if not barriers:
        kinds = np.where(is_call, "call", "put")
        vol = implied_vol(mean, options.strike / options.forward, options.tau, spot=1, kind=kinds)
    scale = options.discount * options.forward
    return SimulatedPrices(
        price=options.reshape(scale * mean + (options.intrinsic if by_parity else 0.0)),
        price_se=options.reshape(scale * error),
        implied_vol=options.reshape(vol),
        implied_vol_se=options.reshape(error / _forward_vega(options, vol)),
        paths=paths,
        steps=grid.dt.size,
    )


def _forward_vega(options: Options, vol: Floats) -> Floats:
    """Vega over the discounted forward."""
    total_vol = vol * np.sqrt(options.tau)
    d1 = total_vol / 2 - options.log_moneyness / total_vol
    vega: Floats = np.exp(-d1 * d1 / 2) * np.sqrt(options.tau / (2 * np.pi))
    return vega


def _barriers(lower: float | None, upper: float | None, spot: float) -> list[tuple[float, float]]:
    """Each barrier's side, and its logarithm relative to the spot."""
    given = [("lower_barrier", 1.0, lower), ("upper_barrier", -1.0, upper)]
    barriers = [
        (side, float(np.log(POSITIVE.check(name, level) / spot)))
        for name, side, level in given
        if level is not None
    ]
    if lower is not None and upper is not None and lower >= upper:
        raise InputError(f"lower_barrier, {lower:g}, must be below upper_barrier, {upper:g}.")
    return barriers

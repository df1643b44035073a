"""Monte Carlo option prices with their standard errors."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import (
    POSITIVE,
    Doubt,
    Floats,
    InputError,
    SweepfarmWarning,
    check_size,
    show_count,
    whole_number,
)
from sweepfarm.models._base.model import Model
from sweepfarm.models._pricing.implied_vol import implied_vol
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.lookup import scheme_for
from sweepfarm.models._simulation.paths import check_finite, checked_premium
from sweepfarm.models._simulation.premium import RiskPremium
from sweepfarm.models._simulation.scheme import Scheme, Setting

_STEPS_A_PAYOFF = 10  # Black's formula and the sums cost about as much as this many steps.
_PATHS_A_CONTROL = 50  # With fewer, the regression adds about as much noise as it takes away.
_PATHS_A_WITNESS = 1000  # With fewer, the forward's standard error is too rough for a test.
_MOST_WITNESSES = 20_000
_NOTHING = -40.0  # as log(K/F)
_CLEARLY, _LEAST_SHORTFALL = 5.0, 1e-5  # standard errors; and a share of the forward


@dataclass(frozen=True, eq=False)
class SimulatedPrices:
    """Prices and implied volatilities, with standard errors that count sampling error alone.

    Attributes
    ----------
    price, price_se
        In the units of the spot. An error of 0 far from the money means that no path got there.
    implied_vol, implied_vol_se
        Per √year; NaN for barrier options, and where the estimate has none.
    paths, steps
        The number of paths, and of steps on each.
    doubts
        It has one if the steps bias a barrier option by more than its standard error, or are fewer
        than the model is known to need. It has another if the paths miss the price's right tail.
    """

    price: Floats
    price_se: Floats
    implied_vol: Floats
    implied_vol_se: Floats
    paths: int
    steps: int
    doubts: tuple[Doubt, ...] = ()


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
    """Price European options by Monte Carlo, from one set of paths.

    Parameters
    ----------
    model
        Its parameters are those of the pricing measure, unless a `premium` converts them.
    strike, tau, spot, rate, dividend, kind
        As in `Model.price`. They broadcast.
    seed
        An integer or a numpy Generator.
    paths
        How many. Memory does not grow with them.
    steps_per_year
        By default a step lasts a trading day at most, and less for short maturities and fast
        models.
    premium, scheme, antithetic
        As in `simulate_paths`.
    conditional
        Simulate only the volatility, and average Black's formula given its path, with control
        variates where the model has them.
    lower_barrier, upper_barrier
        Prices that knock the option out, without rebate. They are watched continuously (in GARCH,
        at the end of each period). A barrier takes shorter steps, and warns if their bias is still
        above a standard error.

    Returns
    -------
    SimulatedPrices
        The prices and implied volatilities, with their standard errors.

    Examples
    --------
    >>> from sweepfarm.models import Heston, simulate_prices
    >>> model = Heston(v0=0.04, kappa=2.0, theta=0.04, xi=0.3, rho=-0.7)
    >>> found = simulate_prices(model, 100, 0.25, spot=100, seed=0, paths=10_000)
    >>> print(abs(found.price - model.price(100, 0.25, spot=100)) < 4 * found.price_se)
    True
    """
    from sweepfarm.models._simulation import averages, knock_outs, walk

    options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
    paths = whole_number("paths", paths, least=4)
    if not len(options):
        raise InputError("there are no options to price.")
    if steps_per_year is not None:
        steps_per_year = POSITIVE.check("steps_per_year", steps_per_year)
    carry = options.rate - options.dividend
    setting = Setting(options.spot[0], carry[0], checked_premium(premium), scheme)
    stepper = scheme_for(model, setting)
    if not stepper.has_forward:
        raise InputError(
            f"under {model.name} the expected price is infinite, so options have no price. Use "
            "the same model with normal shocks."
        )
    barriers = _barriers(lower_barrier, upper_barrier, setting.spot)
    if (stepper.local or barriers) and (np.ptp(options.spot) > 0 or np.ptp(carry) > 1e-15):
        raise InputError(
            "with a barrier or a local volatility, one set of paths serves one spot and one "
            "rate − dividend. Price each in a call of its own."
        )

    # In the money, parity replaces the noisy intrinsic part by its known mean.
    by_parity = conditional and not barriers
    is_call = options.log_moneyness >= 0 if by_parity else options.is_call
    if stepper.loses_mass and not barriers:
        is_call = np.zeros_like(is_call)  # As in the formula, calls follow from puts by parity.
    terms = options.tau, options.log_moneyness, is_call
    # One more call, struck at nothing, must be worth the forward.
    longest = options.tau.max(where=is_call, initial=0.0)
    if has_witness := not barriers and longest > 0 and paths >= _PATHS_A_WITNESS:
        terms = (
            np.append(terms[0], longest),
            np.append(terms[1], _NOTHING),
            np.append(is_call, True),
        )
    payoffs = averages.Payoffs(*terms, antithetic)
    if by_parity and 0 < _PATHS_A_CONTROL * stepper.controls <= paths:
        payoffs = averages.ControlledPayoffs(*terms, antithetic, stepper.controls)
    add: Callable[[walk.Block], None]
    if barriers:
        watched = knock_outs.KnockOuts(payoffs, stepper, barriers, setting.drift, steps_per_year)
        grid, add = watched.grid, watched.add
    else:
        grid = averages.pricing_grid(stepper, payoffs.maturities, steps_per_year)
        add = partial(averages.add_europeans, payoffs, grid=grid, conditional=conditional)
    check_size(
        f"{show_count(paths)} paths",
        "Use fewer paths, or spread them over a sweep's replicates.",
        steps=paths * (grid.dt.size + _STEPS_A_PAYOFF * len(options)),
    )
    for block in walk.blocks(stepper, paths, seed, antithetic):
        add(block)
    mean, error = payoffs.estimates()
    check_finite(model, mean)

    vol, vol_se = np.full((2, len(options)), np.nan)
    scale = options.discount * options.forward
    doubts = watched.doubts(scale) if barriers else ()
    doubts = doubts or averages.step_doubts(stepper, payoffs.maturities, grid)
    if has_witness:
        doubts += _tail_doubts(longest, 1 - mean[-1], error[-1])
        mean, error = mean[:-1], error[:-1]
    elif barriers and upper_barrier is None and longest > 0 and paths >= _PATHS_A_WITNESS:
        doubts += _tail_doubts(longest, *_shortfall(stepper, longest, paths))
    for doubt in doubts:
        warnings.warn(doubt.message, SweepfarmWarning, stacklevel=2)
    if barriers:
        mean = np.maximum(mean, 0.0)  # Some paths have negative weights.
    else:
        kinds, strikes = np.where(is_call, "call", "put"), options.strike / options.forward
        vol, vol_se = vol_with_error(mean, error, strikes, options.tau, spot=1.0, kind=kinds)
    call_less_put = scale - options.discount * options.strike
    price = scale * mean + np.subtract(options.is_call, is_call, dtype=float) * call_less_put
    return SimulatedPrices(
        price=options.reshape(price),
        price_se=options.reshape(scale * error),
        implied_vol=options.reshape(vol),
        implied_vol_se=options.reshape(vol_se),
        paths=paths,
        steps=grid.dt.size,
        doubts=doubts,
    )


def _shortfall(stepper: Scheme, tau: float, paths: int) -> tuple[float, float]:
    """Of the forward, with its error, on paths of their own: a barrier's leave some out."""
    from sweepfarm.models._simulation import averages, walk

    payoffs = averages.Payoffs(np.array([tau]), np.array([_NOTHING]), np.array([True]), True)
    grid = averages.pricing_grid(stepper, payoffs.maturities, None)
    for block in walk.blocks(stepper, min(paths, _MOST_WITNESSES), 0, True):
        averages.add_europeans(payoffs, block, grid=grid, conditional=True)
    mean, error = payoffs.estimates()
    return 1 - mean[0], error[0]


def _tail_doubts(tau: float, shortfall: float, error: float) -> tuple[Doubt, ...]:
    """One if the paths' mean falls short of the forward, as every call then does of its price."""
    if not shortfall > max(_CLEARLY * error, _LEAST_SHORTFALL):
        return ()
    message = (
        f"At {tau:.3g} years the paths' mean is {100 * shortfall:.2g}% below the forward, as the "
        "price's right tail is too heavy to sample. Calls, and puts struck above the forward, may "
        "be too low by that share of it, which their standard errors do not count. Use the "
        "model's formula, or price puts with conditional=False and take calls by parity."
    )
    return (Doubt("heavy-tail", message),)


def vol_with_error(
    price: Floats, price_se: Floats, strike: ArrayLike, tau: ArrayLike, **market: ArrayLike
) -> tuple[Floats, Floats]:
    """The implied volatility of an estimated price, and the price's error over its vega."""
    vol = implied_vol(price, strike, tau, **market)
    options = Options.of(strike, tau, **market)
    total_vol = np.ravel(vol) * np.sqrt(options.tau)
    d1 = total_vol / 2 - options.log_moneyness / total_vol
    density = np.exp(-d1 * d1 / 2) / np.sqrt(2 * np.pi)
    vega = options.discount * options.forward * density * np.sqrt(options.tau)
    return vol, price_se / options.reshape(vega)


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

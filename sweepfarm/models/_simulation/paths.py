"""Simulated paths of the price and its variance."""

import math
import warnings
import weakref
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import (
    FINITE,
    POSITIVE,
    Floats,
    InputError,
    SweepfarmWarning,
    check_size,
    show_count,
    whole_number,
)
from sweepfarm.models._base.model import Model
from sweepfarm.models._pricing.options import as_floats
from sweepfarm.models._simulation.lookup import scheme_for
from sweepfarm.models._simulation.premium import RiskPremium
from sweepfarm.models._simulation.scheme import SHIFT, VARIANCE, Scheme, Setting

# By the model's id, and not on it: equal models must have the same labels and seeds in a store.
_CAVEATS: dict[int, str] = {}


def warn_when_simulated(model: Model, caveat: str) -> None:
    """Have `simulate_paths` warn whenever it is given this very object."""
    if id(model) not in _CAVEATS:
        weakref.finalize(model, _CAVEATS.pop, id(model))
    _CAVEATS[id(model)] = caveat


@dataclass(frozen=True, eq=False)
class Paths:
    """Simulated paths, as `simulate_paths` gives them.

    Attributes
    ----------
    times
        In years.
    log_price, variance
        The logarithm of the price, and the variance per year, each as [path, time].
    """

    times: Floats
    log_price: Floats
    variance: Floats

    @property
    def price(self) -> Floats:
        """The price; 0 once absorbed."""
        return np.exp(self.log_price)

    @property
    def vol(self) -> Floats:
        """The square root of the variance."""
        return np.sqrt(self.variance)

    @property
    def log_returns(self) -> Floats:
        """Changes in the log price between consecutive times; −∞ at absorption, then NaN."""
        with np.errstate(invalid="ignore"):
            return np.diff(self.log_price, axis=1)

    def __repr__(self) -> str:
        count, length = self.log_price.shape
        span = f"from {self.times[0]:g} to {self.times[-1]:g} years"
        return f"Paths({count:,} simulated, at {length:,} times {span})"


def simulate_paths(
    model: Model,
    times: ArrayLike,
    *,
    seed: int | np.random.Generator,
    paths: int = 1,
    spot: float = 1.0,
    drift: float = 0.0,
    premium: RiskPremium | None = None,
    substeps: int = 1,
    scheme: str | None = None,
    antithetic: bool = False,
) -> Paths:
    """Simulate a model's price and variance from time 0.

    Parameters
    ----------
    model
        Any that has paths.
    times
        When to observe them: increasing, in years, evenly spaced or not.
    seed
        An integer or a numpy Generator.
    paths
        How many. A path depends on the seed and its index, and not on their number.
    spot
        The price at time 0.
    drift
        The expected price's growth per year: μ under the physical measure, r − q under a pricing
        one.
    premium
        Turns physical parameters into those of a pricing measure.
    substeps
        The equal steps in which each gap between times is crossed.
    scheme
        "qe" (the default) or "euler" for Heston and Bates, and "averaged" (the default) or "hybrid"
        for rough Bergomi.
    antithetic
        Make pairs of paths from opposite draws. Their number must then be even.

    Returns
    -------
    Paths
        The log price and the variance, as [path, time].

    Examples
    --------
    >>> from sweepfarm.models import Heston, simulate_paths
    >>> model = Heston(v0=0.04, kappa=2.0, theta=0.04, xi=0.3, rho=-0.7)
    >>> simulate_paths(model, [0, 0.5, 1], seed=0, paths=1000, spot=100, substeps=50).price.shape
    (1000, 3)
    """
    from sweepfarm.models._simulation import price_kernels, walk

    if caveat := _CAVEATS.get(id(model)):
        warnings.warn(caveat, SweepfarmWarning, stacklevel=2)
    times, paths = _checked_times(times), whole_number("paths", paths, least=1)
    spot, drift = POSITIVE.check("spot", spot), FINITE.check("drift", drift)
    substeps = whole_number("substeps", substeps, least=1)
    setting = Setting(spot, drift, checked_premium(premium), scheme, shows_variance=True)
    stepper = scheme_for(model, setting)
    skipped = int(times[0] == 0)
    later = times[skipped:]
    steps = later.size * substeps if stepper.period is None else int(times[-1] / stepper.period)
    _check_paths(paths, 2 * times.size, steps)
    if stepper.period is None:
        grid = walk.Grid.between(later, substeps)
    elif substeps == 1:
        grid = walk.Grid.between(later, walk.periods_between(later, stepper.period))
    else:
        raise InputError(f"{model.name} moves in whole periods, so substeps must be 1.")

    log_price, variance = np.empty((paths, times.size)), np.empty((paths, times.size))
    for block in walk.blocks(stepper, paths, seed, antithetic):
        rows, latest = slice(block.first, block.first + block.lanes), np.zeros(block.lanes)
        log_price[rows, 0], variance[rows, 0] = 0.0, block.state[VARIANCE]
        for first, records in block.walk(grid):
            price_kernels.draw_log_prices(records, block.price_normals(first, len(records)), latest)
            columns = slice(skipped + first, skipped + first + len(records))
            log_price[rows, columns] = records[:, SHIFT].T
            variance[rows, columns] = records[:, VARIANCE].T
        check_finite(model, latest)
    log_price += math.log(spot) + drift * times
    return Paths(times, log_price, variance)


def simulate_shifts(
    model: Model, stepper: Scheme, count: int, paths: int, seed: int | np.random.Generator
) -> Floats:
    """The shift of each [path, period], for a scheme in discrete time."""
    from sweepfarm.models._simulation import walk

    count, paths = whole_number("count", count, least=1), whole_number("paths", paths, least=1)
    _check_paths(paths, count, count)
    grid = walk.Grid(np.full(count, stepper.period), np.ones(count, np.bool_))
    shifts = np.empty((paths, count))
    for block in walk.blocks(stepper, paths, seed, antithetic=False):
        rows = shifts[block.first : block.first + block.lanes]
        for first, records in block.walk(grid):
            rows[:, first : first + len(records)] = records[:, SHIFT].T
        check_finite(model, rows[:, -1])
    return shifts


def _check_paths(paths: int, kept: int, steps: int) -> None:
    check_size(
        f"{show_count(paths)} paths of {show_count(steps)} steps",
        "Use fewer paths, times or substeps, or spread the paths over a sweep's replicates.",
        numbers=paths * kept + 2 * steps,
        steps=paths * steps,
    )


def checked_premium(premium: RiskPremium | None) -> RiskPremium:
    """The premium, with None standing for none at all."""
    if not isinstance(premium, RiskPremium | None):
        raise InputError(f"premium must be such as RiskPremium(volatility=0.5), not {premium!r}.")
    return premium or RiskPremium()


def check_finite(model: Model, totals: Floats) -> None:
    """Refuse sums along paths that have overflowed; −∞ is an absorbed price, and valid."""
    if not (totals < np.inf).all():
        raise InputError(
            f"a path of {model!r} overflowed or became NaN. Check the parameters' units, or use "
            "shorter steps."
        )


def _checked_times(given: ArrayLike) -> Floats:
    times = np.array(as_floats("times", given), ndmin=1)
    valid = times.ndim == 1 and times.size and times[0] >= 0 and times[-1] < np.inf
    if not (valid and (times[1:] > times[:-1]).all()):
        raise InputError(
            "times must be one row of finite, strictly increasing times in years, none negative; "
            "for example np.arange(253) / 252."
        )
    return times

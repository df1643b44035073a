"""Prices from draws that never change, so that they are smooth enough for a search to follow."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import Floats, SweepfarmWarning, check_size, show_count, whole_number
from sweepfarm.models._base.model import Model
from sweepfarm.models._pricing.black import price_at_vol
from sweepfarm.models._pricing.options import Options
from sweepfarm.models._simulation.lookup import scheme_for
from sweepfarm.models._simulation.paths import check_finite
from sweepfarm.models._simulation.premium import RiskPremium
from sweepfarm.models._simulation.prices import vol_with_error
from sweepfarm.models._simulation.scheme import Scheme, Setting

if TYPE_CHECKING:
    from sweepfarm.models._simulation.walk import Grid

_PATHS, _STEPS = 8000, 32  # The steps are those to each maturity.
_NODES = 12
_USUAL_VOL = 0.15  # Nodes lie closest within one deviation of the forward, at this volatility.
_NOISY = 0.005  # in volatility


@dataclass(frozen=True)
class SimulatedModel(Model):
    """A model with no formula, whose `price` is a simulation that always takes the same draws.

    Its scheme must not be `local`. The steps grow with the root of `fixed_paths`, so that more
    paths lessen the bias too. They end on every maturity that is asked for, so within its error a
    price depends on the others in the call.
    """

    fixed_paths: int = field(default=_PATHS, kw_only=True, repr=False)
    fixed_seed: int = field(default=0, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        paths = whole_number("fixed_paths", self.fixed_paths, least=1000)
        object.__setattr__(self, "fixed_paths", paths + paths % 2)
        object.__setattr__(self, "fixed_seed", whole_number("fixed_seed", self.fixed_seed, least=0))

    @classmethod
    def has_formula(cls) -> bool:
        return False

    def _afresh(self) -> list[Self]:
        """On three other sets of draws, each with three times the paths."""
        paths, seed = 3 * self.fixed_paths, self.fixed_seed
        return [replace(self, fixed_paths=paths, fixed_seed=seed + each) for each in (1, 2, 3)]

    def price_options(self, options: Options) -> Floats:
        return price_at_vol(options, np.nan_to_num(self._smiles(options)[0]))

    def vol_options(self, options: Options) -> Floats:
        vol: Floats = self._smiles(options)[0]
        return vol

    def price(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
        kind: ArrayLike = "call",
    ) -> Floats:
        """As `Model.price`, on the fixed draws. It warns if their steps are too few."""
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend, kind=kind)
        self._check_steps(options)
        return options.reshape(self.price_options(options))

    def implied_vol(
        self,
        strike: ArrayLike,
        tau: ArrayLike,
        *,
        spot: ArrayLike,
        rate: ArrayLike = 0.0,
        dividend: ArrayLike = 0.0,
    ) -> Floats:
        """Implied volatilities on the fixed draws. It warns of errors above half a point."""
        options = Options.of(strike, tau, spot=spot, rate=rate, dividend=dividend)
        self._check_steps(options)
        vol, error = self._smiles(options)
        if (noisy := error > _NOISY).any():
            warnings.warn(
                f"{noisy.sum()} of {len(vol)} volatilities of {self.name} have standard errors of "
                f"up to {100 * error[noisy].max():.2g} points. Raise fixed_paths, or use "
                "simulate_prices, which gives each its error.",
                SweepfarmWarning,
                stacklevel=2,
            )
        return options.reshape(vol)

    def _stepping(self, maturities: Floats) -> tuple[Scheme, "Grid"]:
        from sweepfarm.models._simulation import averages

        scheme = scheme_for(self, Setting(1.0, 0.0, RiskPremium(), None))
        scheme = replace(scheme, least_steps=round(_STEPS * math.sqrt(self.fixed_paths / _PATHS)))
        # The steps depend on the maturities' ratios alone, so a bump of them all is smooth.
        return scheme, averages.pricing_grid(scheme, maturities, None, default_step=math.inf)

    def _check_steps(self, options: Options) -> None:
        from sweepfarm.models._simulation import averages

        if not (maturities := np.unique(options.tau[options.tau > 0])).size:
            return
        scheme, grid = self._stepping(maturities)
        if averages.step_doubts(scheme, maturities, grid):
            enough = math.ceil(_PATHS * (scheme.needed_steps(maturities).max() / _STEPS) ** 2)
            warnings.warn(
                f"the fixed draws of {self.name} take too few steps for these parameters, which "
                f"biases its prices. Give fixed_paths={enough}, or use simulate_prices.",
                SweepfarmWarning,
                stacklevel=3,
            )

    def _smiles(self, options: Options) -> Floats:
        """[volatility or its error, option]. A long smile is a spline through a few strikes."""
        from scipy.interpolate import CubicSpline

        found = np.full((2, len(options)), np.nan)
        maturities = np.unique(options.tau[options.tau > 0])
        if not maturities.size:
            return found
        expiries = [np.flatnonzero(options.tau == each) for each in maturities]
        widths = _USUAL_VOL * np.sqrt(maturities)
        places = [
            np.arcsinh(options.log_moneyness[rows] / width)
            for rows, width in zip(expiries, widths, strict=True)
        ]
        nodes = [
            np.linspace(each.min(), each.max(), _NODES) if len(each) > _NODES else each
            for each in map(np.unique, places)
        ]
        counts = [len(each) for each in nodes]
        log_strike = np.repeat(widths, counts) * np.sinh(np.concatenate(nodes))
        simulated = self._simulated(np.repeat(maturities, counts), log_strike)
        smiles = np.split(simulated, np.cumsum(counts)[:-1], axis=1)
        for rows, place, node, smile in zip(expiries, places, nodes, smiles, strict=True):
            # No path may reach the farthest strikes, and then they have no volatility.
            has_vol = np.isfinite(smile).all(axis=0)
            found[:, rows] = [np.interp(place, node, each) for each in smile]
            if len(node) == _NODES and has_vol.sum() > 1:
                spline = CubicSpline(node[has_vol], smile[0, has_vol])
                found[0, rows] = np.where(np.isnan(found[0, rows]), np.nan, spline(place))
        return found

    def _simulated(self, tau: Floats, log_strike: Floats) -> Floats:
        from sweepfarm.models._simulation import averages, walk

        paths, (scheme, grid) = self.fixed_paths, self._stepping(np.unique(tau))
        is_call = (log_strike >= 0) & (not scheme.loses_mass)
        payoffs = averages.ControlledPayoffs(tau, log_strike, is_call, True, scheme.controls)
        check_size(f"{show_count(paths)} paths", "Lower fixed_paths.", steps=paths * grid.dt.size)
        for block in walk.blocks(scheme, paths, self.fixed_seed, antithetic=True):
            averages.add_europeans(payoffs, block, grid, conditional=True)
        mean, error = payoffs.estimates()
        check_finite(self, mean)
        kind = np.where(is_call, "call", "put")
        with np.errstate(all="ignore"):
            return np.array(vol_with_error(mean, error, np.exp(log_strike), tau, spot=1, kind=kind))


def can_be_fitted(model: type[Model]) -> bool:
    """Whether it has prices that a search can follow: from a formula, or from fixed draws."""
    return model.has_formula() or issubclass(model, SimulatedModel)

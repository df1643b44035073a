"""The second step of Fiorentini, León and Rubio (2000, 5.1): v0 and λ from one day's quotes."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, Floats, InputError, unknown_name
from sweepfarm._numerics import Region, Solution, levenberg_marquardt
from sweepfarm.calibration._search.calibrate import _QUOTE_PRECISION, _usable
from sweepfarm.calibration._search.losses import LOSSES, Residuals, prices_and_vols
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._targets import Targets
from sweepfarm.inference._internal import check_interval
from sweepfarm.models import Heston
from sweepfarm.models._internal import DIFFUSION_NAMES

if TYPE_CHECKING:
    from sweepfarm.estimators import HestonFit

# log(κ*/κ), most finely where the minimum is likeliest.
_PROFILE = np.log([1e-3, 0.01, 0.04, *np.geomspace(0.1, 10, 21), 20, 50, 100])
_HIGHEST_VARIANCE = 1e4  # times the quotes' mean implied variance
_TOUCHING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class RiskPremiumFit:
    """v0 and λ on one day. `model` is under the pricing measure, and `physical` is not."""

    model: Heston
    physical: Heston
    risk_premium: float
    """λ, per year: κ* = κ + λ and θ* = κθ/κ*."""
    standard_errors: dict[str, float]
    """Of v0, and of λ unless it was held. They include the first step's error, if it is known."""
    first_step_errors: dict[str, float]
    """That part of them, which days with overlapping windows share. NaN if it is not known."""
    interval: tuple[float, float]
    """Of λ. It is no lower than −κ."""
    identified: bool
    converged: bool
    message: str
    rmse: float
    sse: float
    quotes_used: int
    profile: dict[str, Floats]
    """The valley's floor: for each "risk_premium" of a grid, the best "v0" and its "sse"."""
    model_price: Floats
    model_vol: Floats

    def __repr__(self) -> str:
        values = {"v0": self.model.v0, "risk_premium": self.risk_premium}
        lines = [
            f"Heston's second step on {self.quotes_used} quotes; "
            f"RMSE {100 * self.rmse:.3f} volatility points"
        ]
        for name, value in values.items():
            error = self.standard_errors.get(name)
            lines.append(
                f"  {name:<13}{value:>12.6g}  {'fixed' if error is None else f'± {error:.2g}'}"
            )
        return "\n".join([*lines, self.message])


def fit_risk_premium(
    dynamics: "Heston | HestonFit",
    quotes: Any,
    *,
    risk_premium: float | None = None,
    loss: str = "price",
    weights: ArrayLike | str | None = None,
    covariance: ArrayLike | None = None,
    level: float = 0.95,
) -> RiskPremiumFit:
    """Fit v0 and the volatility risk premium λ, or v0 alone at a given `risk_premium`.

    The physical κ, θ, ξ and ρ are held at those of `dynamics`, a `fit_heston` result or a model.
    `covariance` is theirs, in that order; a fit brings its own. `loss` and `weights` are as in
    `calibrate`. v0 is fitted at each λ of a grid from −0.999κ to 99κ, and both are then refined
    from every local minimum.
    """
    physical, spread = _first_step(dynamics, covariance)
    if loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)
    check_interval("t", level)
    everything = Targets.of(quotes, weights)
    usable = _usable(everything, loss)
    used = usable & (everything.weight > 0)
    if not used.any():
        raise InputError("every usable quote has a weight of zero.")
    valley = _Valley(physical, everything.take(used), loss)
    if risk_premium is None:
        floor = valley.floor()
        best = valley.lowest(floor)
        premium = physical.kappa * math.expm1(best.point[1])
    else:
        premium = FINITE.check("risk_premium", risk_premium)
        best = valley.at(math.log(physical.risk_neutral(premium).kappa / physical.kappa), 1.0)
        floor = [best]
    if not math.isfinite(best.loss):
        raise InputError(f"{physical} gives no finite prices for these quotes.")
    physical = replace(physical, v0=valley.variance(best.point))
    model = physical.risk_neutral(premium)
    names = ("v0", "risk_premium")[: 2 if risk_premium is None else 1]
    count, freedom = int(used.sum()), int(used.sum()) - len(names)
    noise = max(best.loss / freedom, valley.least_noise) if freedom > 0 else math.nan
    own, inherited = valley.errors(best.point, len(names), noise, spread)
    errors = np.hypot(own, np.nan_to_num(inherited))

    interval, doubt = (math.nan, math.nan), "" if freedom > 0 else "there are too few quotes"
    if risk_premium is None and freedom > 0:
        from scipy.special import stdtrit

        reach = float(stdtrit(freedom, (1 + level) / 2))
        half = reach * float(errors[1])
        interval = (max(premium - half, -physical.kappa), premium + half)
        if min(floor[0].loss, floor[-1].loss) < best.loss + reach**2 * noise:
            end = "−kappa" if floor[0].loss < floor[-1].loss else "99 kappa"
            doubt = f"{end}, the end of its range, fits about as well"
        elif not errors[1] < model.kappa:
            doubt = "its standard error is more than kappa + lambda"
    parts = ["converged" if best.converged else "did not converge"]
    parts += [f"lambda is not identified: {doubt}"] * bool(doubt and risk_premium is None)
    parts += ["v0 is on its bound of zero"] * bool(best.point[0] < _TOUCHING)
    parts += ["the errors leave out the first step's"] * bool(np.isnan(inherited).any())
    parts += [f"{np.sum(~usable)} unusable quotes left out"] * (not usable.all())

    price, vol = prices_and_vols(model, everything.options)
    gaps = (np.nan_to_num(vol) - everything.vol)[used & np.isfinite(everything.vol)]
    return RiskPremiumFit(
        model=model,
        physical=physical,
        risk_premium=premium,
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        first_step_errors=dict(zip(names, inherited.tolist(), strict=True)),
        interval=interval,
        identified=risk_premium is not None or not doubt,
        converged=best.converged,
        message="; ".join(parts),
        rmse=math.sqrt(np.mean(gaps**2)) if len(gaps) else math.nan,
        sse=best.loss,
        quotes_used=count,
        profile={
            "risk_premium": physical.kappa * np.expm1([each.point[1] for each in floor]),
            "v0": np.array([valley.variance(each.point) for each in floor]),
            "sse": np.array([each.loss for each in floor]),
        },
        model_price=price,
        model_vol=vol,
    )


def _first_step(dynamics: Any, covariance: ArrayLike | None) -> tuple[Heston, Floats]:
    model = getattr(dynamics, "model", dynamics)
    if not (isinstance(model, Heston) and model.kappa > 0 and model.theta > 0):
        raise InputError(
            "dynamics must be the result of fit_heston, or a Heston with positive kappa and theta."
        )
    if covariance is None and hasattr(dynamics, "covariance"):
        covariance = dynamics.covariance[1:, 1:]
    if covariance is None:
        return model, np.full((4, 4), np.nan)
    spread = np.array(covariance, dtype=np.float64)
    if spread.shape != (4, 4) or (spread.diagonal() < 0).any():
        raise InputError("covariance must be the 4 × 4 one of kappa, theta, xi and rho.")
    # A parameter on a bound has no error of its own, and counts as held.
    return model, spread if np.isnan(spread).all() else np.nan_to_num(spread)


class _HestonItself:
    """What `Residuals` needs of a search space, for coordinates that are Heston's parameters."""

    names = DIFFUSION_NAMES

    def build(self, point: Floats) -> Heston:
        return Heston(*point.tolist())

    def stretch(self, point: Floats) -> Floats:
        return np.ones(len(point))


class _Valley:
    """The loss over points (v0 in units of the mean implied variance, log(κ*/κ))."""

    def __init__(self, physical: Heston, targets: Targets, loss: str) -> None:
        self._physical = physical
        self._residuals = Residuals(cast(SearchSpace, _HestonItself()), targets, loss)
        vols = targets.vol[np.isfinite(targets.vol)]
        self._unit = float(np.mean(vols**2)) if len(vols) else physical.theta
        # However well the model fits, no quote is known better than this.
        self.least_noise = (_QUOTE_PRECISION * self._residuals.per_unit_vol()) ** 2
        self._negligible = 1e-12 * self.least_noise

    def variance(self, point: Floats) -> float:
        return max(float(point[0]), 0.0) * self._unit

    def at(self, log_ratio: float, start: float) -> Solution:
        """The best v0 at one κ*."""
        # A fast variance forgets v0, which then takes long strides from one κ* to the next.
        stride = 4 * max(start, 1.0)

        def linearise(point: Floats) -> Floats:
            errors, by_v0, _ = self._linearise(np.array([stride * point[0], log_ratio]))
            return np.array([errors, stride * by_v0])

        region = Region(np.array([[-1.0], [1.0]]), np.array([0.0, _HIGHEST_VARIANCE / stride]))
        found = levenberg_marquardt(linearise, np.array([start / stride]), region, self._negligible)
        return replace(found, point=np.append(stride * found.point, log_ratio))

    def floor(self) -> list[Solution]:
        found: list[Solution] = []
        for log_ratio in _PROFILE.tolist():
            found.append(self.at(log_ratio, max(found[-1].point[0], 0.1) if found else 1.0))
        return found

    def lowest(self, floor: list[Solution]) -> Solution:
        losses = np.array([math.inf, *(each.loss for each in floor), math.inf])
        dips = np.flatnonzero((losses[1:-1] <= losses[:-2]) & (losses[1:-1] <= losses[2:]))
        limits = np.array([0.0, -_PROFILE[0], _HIGHEST_VARIANCE, _PROFILE[-1]])
        region = Region(np.vstack([-np.eye(2), np.eye(2)]), limits)
        found = [
            levenberg_marquardt(self._linearise, floor[i].point, region, self._negligible)
            for i in dips
        ]
        return min(found, key=lambda each: each.loss)

    def errors(
        self, point: Floats, size: int, noise: float, spread: Floats
    ) -> tuple[Floats, Floats]:
        """Standard errors of (v0, λ)[:size]: from the quotes' noise, and from the first step."""
        _, by_v0, by_kappa, by_theta, by_xi, by_rho = self._by_parameters(point)
        kappa, theta = self._physical.kappa * math.exp(point[1]), self._physical.theta
        shrink = math.exp(-point[1])
        by_premium = by_kappa - by_theta * theta * shrink / kappa
        own = np.array([by_v0, by_premium][:size])
        held = np.array([by_premium + by_theta * theta / kappa, by_theta * shrink, by_xi, by_rho])
        scale = np.sqrt(np.sum(own**2, axis=1)) + 1e-100
        own = own / scale[:, None]
        inverse = np.linalg.inv(np.einsum("in,jn->ij", own, own) + 1e-14 * np.eye(size))
        passed_on = inverse @ np.einsum("in,jn->ij", own, held)
        inherited = np.maximum((passed_on @ spread @ passed_on.T).diagonal(), 0.0)
        return np.sqrt(noise * inverse.diagonal()) / scale, np.sqrt(inherited) / scale

    def _by_parameters(self, point: Floats) -> Floats:
        ratio, held = math.exp(point[1]), self._physical
        values = [self.variance(point), held.kappa * ratio, held.theta / ratio, held.xi, held.rho]
        return self._residuals.linearise(np.array(values))

    def _linearise(self, point: Floats) -> Floats:
        errors, by_v0, by_kappa, by_theta = self._by_parameters(point)[:4]
        ratio, held = math.exp(point[1]), self._physical
        by_log_ratio = by_kappa * held.kappa * ratio - by_theta * held.theta / ratio
        return np.array([errors, by_v0 * self._unit, by_log_ratio])

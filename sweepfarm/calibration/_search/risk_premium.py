"""The second step of Fiorentini, León and Rubio (2000, 5.1): v0 and λ from one day's quotes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm import _core, estimators
from sweepfarm._core import FINITE, Doubt, Fit, Floats, InputError
from sweepfarm._numerics import Region, Solution, levenberg_marquardt
from sweepfarm.calibration._errors.chain import Chain
from sweepfarm.calibration._errors.standard_errors import standard_errors
from sweepfarm.calibration._review import QUOTE_PRECISION, review
from sweepfarm.calibration._search.losses import Residuals, prices_and_vols
from sweepfarm.calibration._search.outcome import vol_rmse
from sweepfarm.calibration._search.result import describe
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._search.window import select_quotes
from sweepfarm.calibration._tables import Quotes, aligned
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Heston
from sweepfarm.models._internal import DIFFUSION_NAMES

# log(κ*/κ), most finely where the minimum is likeliest.
_PROFILE = np.log([1e-3, 0.01, 0.04, *np.geomspace(0.1, 10, 21), 20, 50, 100])
_HIGHEST_VARIANCE = 1e4  # times the quotes' mean implied variance
_TOUCHING = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class RiskPremiumFit(Fit):
    """v0 and λ on one day: the result of `fit_risk_premium`.

    Attributes
    ----------
    model, physical
        Heston's model under the pricing measure, and under the physical one.
    risk_premium
        λ, per year: `κ* = κ + λ` and `θ* = κθ/κ*`.
    standard_errors
        Of v0, and of λ unless it was held. They include the first step's error, if it is known.
    first_step_errors
        That part of them, which days with overlapping windows share. NaN if it is not known.
    independent_errors
        The standard errors, were the quotes' errors independent.
    interval
        Of λ. It is no lower than −κ. This field stands in place of other fits' method.
    identified
        False if λ was to be estimated, and the quotes do not determine it.
    converged, message
        As on every `Fit`.
    rmse, sse, quotes_used, model_price, model_vol, inside_spread
        As in `Calibration`.
    profile
        For each "risk_premium" of a grid, the best "v0" and its "sse".
    """

    model: Heston
    physical: Heston
    risk_premium: float
    standard_errors: dict[str, float]
    first_step_errors: dict[str, float]
    interval: tuple[float, float] = field()  # type: ignore[assignment]
    identified: bool
    converged: bool
    message: str
    rmse: float
    sse: float
    quotes_used: int
    profile: dict[str, Floats]
    model_price: Floats
    model_vol: Floats
    independent_errors: dict[str, float] = field(default_factory=dict)
    inside_spread: float = math.nan

    @property
    def parameters(self) -> dict[str, float]:
        """What this step estimates."""
        return {"v0": self.model.v0, "risk_premium": self.risk_premium}

    def __repr__(self) -> str:
        return describe(self, f"Heston's second step on {self.quotes_used} quotes", self.rmse, {})


def fit_risk_premium(
    dynamics: Heston | estimators.HestonFit,
    quotes: Quotes,
    *,
    risk_premium: float | None = None,
    loss: str = "price",
    weights: ArrayLike | str | None = None,
    covariance: ArrayLike | None = None,
    level: float = 0.95,
) -> RiskPremiumFit:
    """Fit Heston's v0 and the volatility risk premium λ (Fiorentini, León and Rubio 2000, 5.1).

    v0 is fitted at each λ of a grid from −0.999κ to 99κ, and both are then refined from every local
    minimum.

    Parameters
    ----------
    dynamics
        A result of `fit_heston`, or a model. The physical κ, θ, ξ and ρ are held at its values.
    quotes, loss, weights
        One day's quotes, and how their errors count, as in `calibrate`.
    risk_premium
        Hold λ at this value, per year, and fit v0 alone.
    covariance
        That of κ, θ, ξ and ρ, in that order. A fit brings its own.
    level
        The confidence level of λ's interval.

    Returns
    -------
    RiskPremiumFit
        v0 and λ, with standard errors that include the first step's if that is known.
    """
    physical, matrix = _first_step(dynamics, covariance)
    reach = _core.normal_quantile(level)
    everything, usable, used = select_quotes(quotes, aligned(weights, quotes), loss)
    search = _PremiumSearch(physical, everything.take(used), loss)
    if risk_premium is None:
        profile = search.profile()
        best = search.lowest(profile)
        premium = physical.kappa * math.expm1(best.point[1])
    else:
        premium = FINITE.check("risk_premium", risk_premium)
        best = search.at(math.log(physical.risk_neutral(premium).kappa / physical.kappa), 1.0)
        profile = [best]
    if not math.isfinite(best.loss):
        raise InputError(f"{physical} gives no finite prices for these quotes.")
    physical = replace(physical, v0=search.variance(best.point))
    model = physical.risk_neutral(premium)
    names = ("v0", "risk_premium")[: 2 if risk_premium is None else 1]
    count, freedom = int(used.sum()), int(used.sum()) - len(names)
    noise = max(best.loss / freedom, search.least_noise) if freedom > 0 else math.nan
    residuals, design, held = search.derivatives(best.point, len(names))
    own, inherited = _independent_and_inherited(design, held, noise, matrix)
    chain = Chain.of(quotes, everything, used, loss)
    found = standard_errors(chain, design.T, residuals, np.eye(len(names)), own)
    # What the residuals lack of the least noise is added, as independent errors.
    unseen = own * np.sqrt(np.maximum(1 - best.loss / max(freedom, 1) / noise, 0.0))
    errors, independent = np.hypot([np.hypot(found.values, unseen), own], np.nan_to_num(inherited))

    interval, weakness = (math.nan, math.nan), "" if freedom > 0 else "there are too few quotes"
    if risk_premium is None and freedom > 0:
        from scipy.special import stdtrit

        quantile = float(stdtrit(freedom, (1 + level) / 2))
        half = reach * float(errors[1])
        interval = (max(premium - half, -physical.kappa), premium + half)
        if min(profile[0].loss, profile[-1].loss) < best.loss + quantile**2 * noise:
            end = "−kappa" if profile[0].loss < profile[-1].loss else "99 kappa"
            weakness = f"{end}, the end of its range, fits about as well"
        elif not independent[1] < model.kappa:
            weakness = "its standard error is more than kappa + lambda"
    parts = ["converged" if best.converged else "did not converge"]
    parts += [f"lambda is not identified: {weakness}"] * bool(weakness and risk_premium is None)
    parts += ["v0 is on its bound of zero"] * bool(best.point[0] < _TOUCHING)
    parts += ["the errors leave out the first step's"] * bool(np.isnan(inherited).any())
    parts += [f"{np.sum(~usable)} unusable quotes left out"] * (not usable.all())
    parts += found.notes

    price, vol = prices_and_vols(model, everything.options)
    rmse = vol_rmse(everything, used, vol)
    reviewed = review(quotes, everything, used, loss, price, design.T, residuals, rmse=rmse)
    doubts = [*reviewed.doubts, *first_step_doubts(getattr(dynamics, "doubts", ()))]
    if not best.converged:
        doubts.append(Doubt(_core.NOT_CONVERGED, "The search did not settle. Fix risk_premium."))
    if best.point[0] < _TOUCHING:
        advice = "The first step's dynamics may not suit these quotes; try calibrate."
        doubts.append(Doubt(_core.ON_BOUND, f"v0 is on its bound of zero. {advice}"))
    if weakness and risk_premium is None:
        advice = "Add longer expiries, lengthen the first step's window, or fix risk_premium."
        doubts.append(Doubt(_core.NOT_IDENTIFIED, f"λ is not determined: {weakness}. {advice}"))

    return RiskPremiumFit(
        model=model,
        physical=physical,
        risk_premium=premium,
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        first_step_errors=dict(zip(names, inherited.tolist(), strict=True)),
        interval=interval,
        identified=risk_premium is not None or not weakness,
        converged=best.converged,
        message="; ".join(parts),
        rmse=rmse,
        sse=best.loss,
        quotes_used=count,
        profile={
            "risk_premium": physical.kappa * np.expm1([each.point[1] for each in profile]),
            "v0": np.array([search.variance(each.point) for each in profile]),
            "sse": np.array([each.loss for each in profile]),
        },
        model_price=price,
        model_vol=vol,
        independent_errors=dict(zip(names, independent.tolist(), strict=True)),
        inside_spread=reviewed.inside_spread,
        doubts=(*doubts, *found.doubts),
    )


def first_step_doubts(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The second step holds the first's estimates, and so inherits its doubts."""
    return [Doubt(each.code, f"In the first step: {each.message}") for each in doubts]


def _first_step(dynamics: object, covariance: ArrayLike | None) -> tuple[Heston, Floats]:
    model = getattr(dynamics, "model", dynamics)
    if not (isinstance(model, Heston) and model.kappa > 0 and model.theta > 0):
        raise InputError(
            "dynamics must be the result of fit_heston, or a Heston with positive kappa and theta."
        )
    if covariance is None and hasattr(dynamics, "covariance"):
        covariance = dynamics.covariance[1:, 1:]
    if covariance is None:
        return model, np.full((4, 4), np.nan)
    matrix = np.array(covariance, dtype=np.float64)
    if matrix.shape != (4, 4) or (matrix.diagonal() < 0).any():
        raise InputError("covariance must be the 4 × 4 one of kappa, theta, xi and rho.")
    # A parameter on a bound has no error of its own, and counts as held.
    return model, matrix if np.isnan(matrix).all() else np.nan_to_num(matrix)


def _independent_and_inherited(
    own: Floats, held: Floats, noise: float, matrix: Floats
) -> tuple[Floats, Floats]:
    """Standard errors from independent noise in the quotes, and from the first step's `matrix`."""
    scale = np.sqrt(np.sum(own**2, axis=1)) + 1e-100
    own = own / scale[:, None]
    inverse = np.linalg.inv(np.einsum("in,jn->ij", own, own) + 1e-14 * np.eye(len(own)))
    passed_on = inverse @ np.einsum("in,jn->ij", own, held)
    inherited = np.maximum((passed_on @ matrix @ passed_on.T).diagonal(), 0.0)
    return np.sqrt(noise * inverse.diagonal()) / scale, np.sqrt(inherited) / scale


class _HestonCoordinates:
    """What `Residuals` needs of a search space, for coordinates that are Heston's parameters."""

    names = DIFFUSION_NAMES

    def build(self, point: Floats) -> Heston:
        return Heston(*point.tolist())

    def stretch(self, point: Floats) -> Floats:
        return np.ones(len(point))


class _PremiumSearch:
    """The loss over points (v0 in units of the mean implied variance, log(κ*/κ))."""

    def __init__(self, physical: Heston, targets: Targets, loss: str) -> None:
        self._physical = physical
        self._residuals = Residuals(cast(SearchSpace, _HestonCoordinates()), targets, loss)
        vols = targets.vol[np.isfinite(targets.vol)]
        self._unit = float(np.mean(vols**2)) if len(vols) else physical.theta
        # However well the model fits, no quote is known better than this.
        self.least_noise = (QUOTE_PRECISION * self._residuals.per_unit_vol()) ** 2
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

    def profile(self) -> list[Solution]:
        found: list[Solution] = []
        for log_ratio in _PROFILE.tolist():
            found.append(self.at(log_ratio, max(found[-1].point[0], 0.1) if found else 1.0))
        return found

    def lowest(self, profile: list[Solution]) -> Solution:
        losses = np.array([math.inf, *(each.loss for each in profile), math.inf])
        dips = np.flatnonzero((losses[1:-1] <= losses[:-2]) & (losses[1:-1] <= losses[2:]))
        limits = np.array([0.0, -_PROFILE[0], _HIGHEST_VARIANCE, _PROFILE[-1]])
        region = Region(np.vstack([-np.eye(2), np.eye(2)]), limits)
        found = [
            levenberg_marquardt(self._linearise, profile[i].point, region, self._negligible)
            for i in dips
        ]
        return min(found, key=lambda each: each.loss)

    def derivatives(self, point: Floats, size: int) -> tuple[Floats, Floats, Floats]:
        """The residuals; and their rows of derivatives by (v0, λ)[:size], and by κ, θ, ξ and ρ."""
        residuals, by_v0, by_kappa, by_theta, by_xi, by_rho = self._by_parameters(point)
        kappa, theta = self._physical.kappa * math.exp(point[1]), self._physical.theta
        shrink = math.exp(-point[1])
        by_premium = by_kappa - by_theta * theta * shrink / kappa
        own = np.array([by_v0, by_premium][:size])
        held = np.array([by_premium + by_theta * theta / kappa, by_theta * shrink, by_xi, by_rho])
        return residuals, own, held

    def _by_parameters(self, point: Floats) -> Floats:
        ratio, held = math.exp(point[1]), self._physical
        values = [self.variance(point), held.kappa * ratio, held.theta / ratio, held.xi, held.rho]
        return self._residuals.linearise(np.array(values))

    def _linearise(self, point: Floats) -> Floats:
        errors, by_v0, by_kappa, by_theta = self._by_parameters(point)[:4]
        ratio, held = math.exp(point[1]), self._physical
        by_log_ratio = by_kappa * held.kappa * ratio - by_theta * held.theta / ratio
        return np.array([errors, by_v0 * self._unit, by_log_ratio])

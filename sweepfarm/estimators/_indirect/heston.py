"""Heston's physical parameters by indirect inference (Fiorentini, León and Rubio 2000, B)."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import (
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    Floats,
    InputError,
    SweepfarmWarning,
    whole_number,
)
from sweepfarm._numerics import Minimum, covariance, damped_newton
from sweepfarm.estimators._declaration import (
    NOT_NEGATIVE,
    UNBOUNDED,
    Options,
    Parameters,
    estimator,
)
from sweepfarm.estimators._factors.review import residual_remarks, unit_remarks
from sweepfarm.estimators._fit import HistoryFit, Remark, warn_and_record
from sweepfarm.estimators._forecasts import checked_steps, last_time, later_returns, tail_chance
from sweepfarm.estimators._garch import fit as garch
from sweepfarm.estimators._indirect.binding import Binding
from sweepfarm.estimators._residuals import LARGE_CORRELATION
from sweepfarm.estimators._returns.prepare import as_returns
from sweepfarm.inference._internal import as_generator
from sweepfarm.models import Heston
from sweepfarm.models._internal import parameters_meant_alike

NAMES = ("mu", "kappa", "theta", "xi", "rho")
FEWEST_RETURNS = 100
_MOST_DRAWS = 2 * 10**8
_MATCHED = 0.1  # standard errors of the auxiliary estimates
_NEVER = last_time(())
# Wide, because a path that touches zero is rough in the parameters.
_DIFFERENCES = np.array([0.01, 0.05, 0.02, 0.05, 0.02])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HestonFit(HistoryFit):
    """The result of `fit_heston`: physical parameters, per year.

    Attributes
    ----------
    model
        The fitted `Heston`. Its `v0` is NAGARCH's variance for the next period, per year.
    covariance
        Of the estimates, in the order of `parameters`.
    auxiliary, simulated
        NAGARCH's estimates, per period: on the data, and on the fitted model's paths.
    mismatch
        The distance between them, in standard errors. The fit has `converged` if it is under 0.1.
    """

    model: Heston
    covariance: Floats
    auxiliary: dict[str, float]
    simulated: dict[str, float]
    mismatch: float
    _seen: np.datetime64 = _NEVER

    def forecast(self, steps: ArrayLike) -> Floats:
        """√(θ + (v0 − θ)(1 − e^(−κT))/κT), where T is the length of the `steps` in years.

        Parameters
        ----------
        steps
            How many returns ahead: a whole number, or an array of them.

        Returns
        -------
        ndarray
            Volatility per √year, in the shape of `steps`.
        """
        model, ages = self.model, self.model.kappa * self.dt * checked_steps(steps)
        variance: Floats = model.theta - (model.v0 - model.theta) * np.expm1(-ages) / ages
        return np.sqrt(variance)

    def updated(self, log_returns: ArrayLike) -> Self:
        """The same estimates, with `model.v0` carried on by the auxiliary NAGARCH's recursion.

        Parameters
        ----------
        log_returns
            The later returns, prepared as the fitted ones were.

        Returns
        -------
        HestonFit
            A copy that forecasts from the last of them.
        """
        mu, omega, alpha, beta, gamma = self.auxiliary.values()
        variance = self.model.v0 * self.dt
        for each in later_returns(log_returns, self.dt, self._seen, self).tolist():
            shock = each - mu + gamma * math.sqrt(variance)
            variance = omega + alpha * shock**2 + beta * variance
        seen = np.fmax(self._seen, last_time(log_returns))
        return replace(self, model=replace(self.model, v0=variance / self.dt), _seen=seen)

    def value_at_risk(self, level: float = 0.99, steps: int = 1) -> float:
        """The loss that is exceeded with chance 1 − `level`, from the slope of the model's puts.

        Parameters
        ----------
        level
            Such as 0.99.
        steps
            How many returns ahead.

        Returns
        -------
        float
            A log return, positive for a loss.
        """
        chance, years = tail_chance(level), whole_number("steps", steps, least=1) * self.dt
        logs = float(self.forecast(steps)) * math.sqrt(years) * np.linspace(-15, 2, 1701)
        puts = self.model.price(np.exp(logs), years, spot=1.0, kind="put")
        below = np.maximum.accumulate(np.diff(puts) / np.diff(np.exp(logs)))
        quantile = float(np.interp(chance, below, (logs[1:] + logs[:-1]) / 2))
        return -(quantile + self.parameters["mu"] * years)

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval: normal in the logarithm of κ, θ and ξ, and within ±1 for ρ.

        Parameters
        ----------
        name
            One of `parameters`.
        level
            The confidence level.

        Returns
        -------
        tuple[float, float]
            The lower and the upper end, in the parameter's units.
        """
        value, half_width = self._estimate_and_half_width(name, level)
        if name in ("kappa", "theta", "xi"):
            factor = math.exp(min(half_width / value, 700.0))
            return value / factor, value * factor
        limit = 1.0 if name == "rho" else math.inf
        return max(value - half_width, -limit), min(value + half_width, limit)

    def _title(self) -> str:
        return "Heston by indirect inference"


def fit_heston(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    seed: int | np.random.Generator = 0,
    substeps: int = 10,
    simulations: int = 1,
    length: int | None = None,
) -> HestonFit:
    """Find the Heston model whose simulated returns give the data's NAGARCH(1,1) estimates.

        dS = μ S dt + √v S dW,  dv = κ(θ − v) dt + ξ √v dZ

    This is the indirect inference of Fiorentini, León and Rubio (2000, B). If no model matches, the
    nearest is returned with a warning. Standard errors include the simulation's own noise.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns in decimals.
    dt
        The years between returns. Prepared returns, and a Series on dates, give their own.
    seed
        An integer or a numpy Generator. The same draws serve throughout the search.
    substeps
        The Euler steps in each simulated return.
    simulations, length
        The number of paths, and the returns in each: by default ten times the data's.

    Returns
    -------
    HestonFit
        μ, κ, θ, ξ and ρ, per year.
    """
    given = as_returns(log_returns, dt, FEWEST_RETURNS)
    dt, (returns, centre, scale) = given.dt, garch.standardised(given.log_returns, None)
    count = len(returns)
    substeps, simulations, length = checked_sizes(substeps, simulations, length, count)
    rng = as_generator(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SweepfarmWarning)
        nagarch = garch.fit_nagarch(returns)
    target = np.array(list(nagarch.parameters.values()))
    sizes = {"simulations": simulations, "length": length, "substeps": substeps}
    binding = Binding(rng, scale=scale, start=target, **sizes)
    search = _Search(binding, returns, target, fastest=min(2.0, substeps / 2))
    best = search.run()

    mean, log_kappa, log_theta, log_dispersion, rho = best.point.tolist()
    kappa, theta = math.exp(log_kappa) / dt, math.exp(log_theta) * scale**2 / dt
    xi = math.sqrt(2 * kappa * theta * math.exp(log_dispersion))
    values = [(centre + scale * mean) / dt + theta / 2, kappa, theta, xi, rho]
    slopes = np.diag([scale / dt, kappa, theta, xi / 2, 1.0])
    slopes[0, 2], slopes[3, 1:3] = theta / 2, xi / 2
    free = (best.point > search.lower) & (best.point < search.upper)
    spread = np.zeros((5, 5))
    spread[np.ix_(free, free)] = covariance(search.information(best.point)[free][:, free], None)
    spread = slopes @ spread @ slopes.T * (1 + count / (simulations * length))
    spread[~free] = spread[:, ~free] = np.nan

    mismatch = math.sqrt(2 * best.value)
    bounded = [name for name, inside in zip(NAMES, free.tolist(), strict=True) if not inside]
    gain = nagarch.log_likelihood + count / 2 * math.log(2 * math.pi * math.e)
    remarks = _remarks(mismatch, bounded, gain, nagarch.model.persistence)
    log_forecast, remedy = np.log(nagarch.variance) / 2, "Or try --model multiscale."
    remarks += residual_remarks(given, log_forecast, remedy, LARGE_CORRELATION)
    remarks += unit_remarks(given)

    def in_units(estimates: Floats) -> dict[str, float]:
        scaled = estimates * [scale, scale**2, 1, 1, 1] + [centre, 0, 0, 0, 0]
        return dict(zip(garch.NAMES, scaled.tolist(), strict=True))

    return HestonFit(
        model=Heston(nagarch.model.first_variance * scale**2 / dt, kappa, theta, xi, rho),
        parameters=dict(zip(NAMES, values, strict=True)),
        standard_errors=dict(zip(NAMES, np.sqrt(spread.diagonal()).tolist(), strict=True)),
        covariance=spread,
        auxiliary=in_units(target),
        simulated=in_units(binding(best.point)),
        mismatch=mismatch,
        dt=dt,
        returns_used=count,
        converged=mismatch < _MATCHED,
        **warn_and_record(remarks, log_returns),
        _seen=last_time(log_returns),
    )


def checked_sizes(
    substeps: int, simulations: int, length: int | None, count: int
) -> tuple[int, int, int]:
    """The simulation's sizes, for data with `count` returns."""
    substeps = whole_number("substeps", substeps, least=1)
    simulations = whole_number("simulations", simulations, least=1)
    length = 10 * count if length is None else whole_number("length", length, FEWEST_RETURNS)
    if (draws := substeps * simulations * length) > _MOST_DRAWS:
        raise InputError(
            f"substeps × simulations × length is {draws:,} draws, and at most {_MOST_DRAWS:,} are "
            "held in memory. Lower one of them, or use a longer step."
        )
    return substeps, simulations, length


def _coefficients(estimates: Floats) -> Floats:
    """μ, and those of 1, u², h and 2u√h in the recursion: γ alone is unstable when α is small."""
    mu, omega, alpha, beta, gamma = estimates
    return np.array([mu, omega, alpha, beta + alpha * gamma**2, alpha * gamma])


def _whitener(returns: Floats, estimates: Floats) -> Floats:
    """The matrix that puts a gap in `_coefficients` into independent standard errors."""
    from sweepfarm.estimators._garch.kernels import WORK_ROWS, derivatives

    count = len(returns)
    hessian = np.empty((5, 5))
    derivatives(returns, estimates, 0.0, np.empty((WORK_ROWS, count + 1)), np.empty(5), hessian)
    rows = garch.scores(returns, estimates)[0]
    # NAGARCH is not the true model, so its scores are autocorrelated: Bartlett's window.
    width = round(count ** (1 / 3))
    sums = np.array([np.convolve(row - row.mean(), np.ones(width)) for row in rows])
    outer = np.einsum("it,jt->ij", sums, sums) / width
    alpha, gamma = max(estimates[2], 1e-4), estimates[4]
    slopes = np.eye(5)
    slopes[3, 2], slopes[3, 4], slopes[4, 2], slopes[4, 4] = (
        gamma**2, 2 * alpha * gamma, gamma, alpha,
    )  # fmt: skip
    root = np.linalg.cholesky(outer + np.diag(1e-10 * outer.diagonal() + 1e-10))
    return np.asarray(np.linalg.solve(root, hessian) @ np.linalg.inv(slopes))


class _Search:
    """Gauss-Newton on the whitened gap between the simulated estimates and the data's."""

    def __init__(self, binding: Binding, returns: Floats, target: Floats, fastest: float) -> None:
        self._binding, self._target = binding, target
        self._whitener = _whitener(returns, target)
        self.lower = np.array([-3.0, math.log(0.5 / len(returns)), -3.0, math.log(1e-3), -0.999])
        self.upper = np.array([3.0, math.log(fastest), 3.0, math.log(10.0), 0.999])
        self._least = math.inf

    def run(self) -> Minimum:
        found: list[Minimum] = []
        for start in self._starts():
            self._least = math.inf
            options = {"tolerance": 1e-5, "reach": 0.7}
            found.append(
                damped_newton(
                    self._objective, start, self.lower, self.upper, evaluations=25, **options
                )
            )
            if 2 * found[-1].value < _MATCHED**2:
                break
        return min(found, key=lambda each: each.value)

    def information(self, point: Floats) -> Floats:
        """The inverse of the point's covariance, by central differences."""
        slopes = np.empty((5, 5))
        for index, step in enumerate(np.diag(2 * _DIFFERENCES)):
            low, high = np.maximum(point - step, self.lower), np.minimum(point + step, self.upper)
            slopes[:, index] = (self._gap(high) - self._gap(low)) / (high - low)[index]
        return slopes.T @ slopes

    def _starts(self) -> list[Floats]:
        """NAGARCH's diffusion limit, and then a slower and a faster variance."""
        mu, _, alpha, beta, gamma = self._target.tolist()
        kappa = min(max(1 - alpha * (1 + gamma**2) - beta, 0.005), 0.5)
        dispersion = min(max(2 * alpha**2 * (1 + 2 * gamma**2) / kappa, 0.05), 1.0)
        rho = 0.9 * gamma * math.sqrt(2 / (1 + 2 * gamma**2))
        first = np.array([mu, math.log(kappa), 0.0, math.log(dispersion), rho])
        return [first + np.array([0, shift, 0, 0, 0]) for shift in (0.0, 1.2, -1.2)]

    def _gap(self, point: Floats) -> Floats:
        return self._whitener @ (_coefficients(self._binding(point)) - _coefficients(self._target))

    def _objective(self, point: Floats) -> tuple[float, Floats, Floats]:
        gap, slopes = self._gap(point), np.zeros((5, 5))
        value = float(gap @ gap) / 2
        if value < self._least:  # Any other step is rejected, and needs no slopes.
            self._least = value
            steps = np.where(point + _DIFFERENCES > self.upper, -_DIFFERENCES, _DIFFERENCES)
            for index, step in enumerate(np.diag(steps)):
                slopes[:, index] = (self._gap(point + step) - gap) / step[index]
        return value, gap @ slopes, slopes.T @ slopes


def _remarks(mismatch: float, bounded: list[str], gain: float, persistence: float) -> list[Remark]:
    remarks = [garch.NO_DYNAMICS] if gain < garch.NO_GAIN else []
    if not mismatch < _MATCHED:
        why = f", whose persistence is {persistence:.4f}" if persistence >= 1 else ""
        text = (
            f"No Heston model was found to match the NAGARCH estimates{why}; this is the nearest, "
            f"{mismatch:.2g} standard errors away."
        )
        remarks.append(Remark(text, NOT_CONVERGED, "Try more simulations, or another step."))
        if mismatch > 2:
            text = "The returns may have jumps or a second factor; try a longer step."
            remarks.append(Remark(text, NOT_IDENTIFIED))
    return remarks + garch.on_bounds(bounded)


def _again(options: Options, parameters: Parameters, rng: np.random.Generator) -> Options:
    """Draws shared by all replicates would turn their noise into a bias. A trial may ask for it."""
    return {**options, "seed": rng} if parameters else {"seed": rng, **options}


HESTON = estimator(
    name="heston",
    model=Heston,
    again=_again,
    outputs={"forecast": garch.term_structure},
    ranges={"mu": UNBOUNDED, "rho": (-1, 1), "*": NOT_NEGATIVE},
    truth=lambda true, _: parameters_meant_alike(true, Heston),
)(fit_heston)

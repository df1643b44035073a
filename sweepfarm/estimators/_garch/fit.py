"""GARCH(1,1) and NAGARCH(1,1) by Gaussian maximum likelihood."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, NOT_IDENTIFIED, ON_BOUND, POSITIVE, Flags, Floats, unknown_name
from sweepfarm._numerics import Minimum, covariance, damped_newton
from sweepfarm.estimators._declaration import (
    NOT_NEGATIVE,
    UNBOUNDED,
    Estimator,
    Fitter,
    Parameters,
    attributes,
    estimator,
)
from sweepfarm.estimators._fit import UNFINISHED, HistoryFit, Remark, warn_and_record
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_returns, checked_step
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.models import Garch, Nagarch
from sweepfarm.models._internal import GarchFamily

NAMES = ("mu", "omega", "alpha", "beta", "gamma")
ERRORS = ("robust", "hessian", "outer-product")
# For returns of unit variance.
_LOWER = np.array([-10.0, 1e-10, 0.0, 0.0, -20.0])
_UPPER = np.array([10.0, 100.0, 5.0, 1.0, 20.0])
_STARTS = ((0.09, 0.88), (0.02, 0.975), (0.2, 0.5), (0.1, 0.0))
# With less gain in log-likelihood over constant variance, there are often several maxima.
_CLEAR_GAIN = 25.0
NO_GAIN = 3.0
NO_DYNAMICS = Remark(
    "Constant variance fits about as well, so the dynamics are not determined.",
    NOT_IDENTIFIED,
    "Use a longer history, or else historical_volatility.",
)
_HORIZONS = (1, 2, 5, 10, 21, 42, 63, 126, 252, 504)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VarianceFit(HistoryFit):
    """A model of the conditional variance, per period and in the units of the returns.

    `variance` is that of each return given the earlier ones. `covariance` follows the order of
    `parameters`, and is NaN for one that is fixed or on a bound.
    """

    log_likelihood: float
    variance: Floats
    covariance: Floats

    @property
    def volatility(self) -> Floats:
        """Each return's conditional volatility, per √year."""
        return np.sqrt(self.variance / self.dt)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GarchFit(VarianceFit):
    """`model` starts from the variance of the period after the sample, ready to forecast."""

    model: GarchFamily

    def forecast(self, periods: ArrayLike) -> Floats:
        """The term structure: volatility per √year over the next `periods` (Lin 2002, 4.7)."""
        return np.sqrt(self.model.average_variance(periods) / self.dt)

    def _title(self) -> str:
        return f"{self.model.name.upper()}(1,1) with persistence {self.model.persistence:.4f}"


def fit_garch(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    mean: float | None = None,
    variance0: float | None = None,
    errors: str = "robust",
) -> GarchFit:
    """Fit r = μ + u, h' = ω + α u² + β h, in the units of the returns.

    `dt` (1/252 for a plain array) only annualises. `mean` holds μ fixed. `variance0` is the first
    return's variance; by default the variance and squared shock before the sample are mean(u²).
    `errors` is "robust" (Bollerslev-Wooldridge), "hessian" or "outer-product". Stationarity is
    not imposed: a persistence of 1 or more is warned of.
    """
    return _fit(Garch, log_returns, dt, mean, variance0, errors)


def fit_nagarch(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    mean: float | None = None,
    variance0: float | None = None,
    errors: str = "robust",
) -> GarchFit:
    """Fit h' = ω + α (u + γ√h)² + β h (Fiorentini, León and Rubio 2000, B5), as `fit_garch`."""
    return _fit(Nagarch, log_returns, dt, mean, variance0, errors)


def maximise(
    returns: Floats, start: Floats, *, first: float = 0.0, fixed_mean: bool = False
) -> Minimum:
    """The maximum nearest to `start`, (μ, ω, α, β[, γ]), for returns of about unit variance."""
    from sweepfarm.estimators._garch.kernels import WORK_ROWS, derivatives

    size, work = len(start), np.empty((WORK_ROWS, len(returns) + 1))
    lower, upper = _LOWER[:size].copy(), _UPPER[:size].copy()
    if fixed_mean:
        lower[0] = upper[0] = start[0]

    def objective(theta: Floats) -> tuple[float, Floats, Floats]:
        gradient, hessian = np.empty(size), np.empty((size, size))
        return derivatives(returns, theta, first, work, gradient, hessian), gradient, hessian

    return damped_newton(objective, start, lower, upper, tolerance=1e-10)


def scores(returns: Floats, theta: Floats, first: float = 0.0) -> tuple[Floats, Floats]:
    """The log-likelihood's gradients, [parameter, return], and the variances with the next one."""
    from sweepfarm.estimators._garch.kernels import WORK_ROWS, fill_scores

    work, rows = np.empty((WORK_ROWS, len(returns) + 1)), np.empty((len(theta), len(returns)))
    fill_scores(returns, theta, first, work, rows)
    return rows, work[0]


def standardised(log_returns: ArrayLike, mean: float | None) -> tuple[Floats, float, float]:
    """Returns of unit mean square about their centre, with that centre and the scale."""
    returns = checked_returns(log_returns, least=20)
    centre = float(returns.sum()) / len(returns) if mean is None else FINITE.check("mean", mean)
    returns -= centre
    scale = math.sqrt(returns @ returns / len(returns))
    returns /= scale
    return returns, centre, scale


def chosen_covariance(errors: str, hessian: Floats, rows: Floats, free: Flags) -> Floats:
    if errors not in ERRORS:
        raise unknown_name("kind of errors", errors, ERRORS)
    outer = rows @ rows.T
    if errors == "robust":
        return covariance(hessian, outer, free)
    return covariance(hessian if errors == "hessian" else outer, None, free)


def log_likelihood(loss: float, count: int, scale: float) -> float:
    return -loss - count * (0.5 * math.log(2 * math.pi) + math.log(scale))


def remarks_on(best: Minimum, count: int, persistence: float, bounded: list[str]) -> list[Remark]:
    remarks = [] if best.converged else [UNFINISHED]
    if count / 2 - best.value < NO_GAIN:
        remarks.append(NO_DYNAMICS)
    elif persistence >= 1:
        text = f"Persistence is {persistence:.4f}, so there is no long-run variance."
        remarks.append(Remark(text, NOT_IDENTIFIED, "Look for a break, or use a longer step."))
    return remarks + on_bounds(bounded)


def on_bounds(names: list[str]) -> list[Remark]:
    text = f"On a bound, and so without a standard error: {', '.join(names)}."
    return [Remark(text, ON_BOUND, "Use a longer history, or a simpler model.")] if names else []


def _fit(
    family: type[GarchFamily],
    log_returns: ArrayLike,
    dt: float | None,
    mean: float | None,
    variance0: float | None,
    errors: str,
) -> GarchFit:
    dt = checked_step(log_returns, dt, 1 / TRADING_DAYS)
    returns, centre, scale = standardised(log_returns, mean)
    first = 0.0 if variance0 is None else POSITIVE.check("variance0", variance0) / scale**2
    count, size = len(returns), 5 if family is Nagarch else 4
    found: list[Minimum] = []
    for alpha, beta in _STARTS:
        start = np.array([0.0, 1 - alpha - beta, alpha, beta, 0.0][:size])
        found.append(maximise(returns, start, first=first, fixed_mean=mean is not None))
        if found[0].converged and count / 2 - found[0].value > _CLEAR_GAIN:
            break
    best = min(found, key=lambda each: each.value)

    rows, variance = scores(returns, best.point, first)
    free = (best.point > _LOWER[:size]) & (best.point < _UPPER[:size])
    bounded = [name for name, inside in zip(NAMES, free.tolist(), strict=False) if not inside]
    free[0] &= mean is None
    units = np.array([scale, scale**2, 1.0, 1.0, 1.0][:size])
    spread = chosen_covariance(errors, best.curvature, rows, free) * units * units[:, None]
    mu, *dynamics = (best.point * units).tolist()
    variance = variance * scale**2
    model = family(*dynamics, variance0=float(variance[-1]), period=dt)
    return GarchFit(
        model=model,
        parameters=dict(zip(NAMES, [centre + mu, *dynamics], strict=False)),
        standard_errors=dict(zip(NAMES, np.sqrt(spread.diagonal()).tolist(), strict=False)),
        covariance=spread,
        log_likelihood=log_likelihood(best.value, count, scale),
        variance=variance[:-1],
        dt=dt,
        returns_used=count,
        converged=best.converged,
        **warn_and_record(
            remarks_on(best, count, model.persistence, bounded), log_returns, stacklevel=4
        ),
    )


def _forecast(fit: GarchFit, returns: Returns) -> object:
    return "horizon", fit.forecast(_HORIZONS), {"horizon": _HORIZONS}


variance_estimator = partial(
    estimator,
    default_dt=1 / TRADING_DAYS,
    ranges={"mu": UNBOUNDED, "gamma": UNBOUNDED, "*": NOT_NEGATIVE},
    truth=lambda true, _: true.parameters if isinstance(true, GarchFamily) else {},
    outputs=attributes("log_likelihood") | {"forecast": _forecast},
    curves=attributes("volatility"),
)


def _declared(family: type[GarchFamily], fit: Fitter) -> Estimator:
    def simulate(parameters: Parameters, returns: Returns, rng: np.random.Generator) -> Floats:
        mu, *dynamics = parameters.values()
        model = family(*dynamics, variance0=float(returns.log_returns.var()))
        return np.asarray(model.simulate_returns(len(returns), seed=rng, mean=mu)[0])

    def time_scales(parameters: Parameters, dt: float) -> list[float]:
        _, *dynamics = parameters.values()
        decay = 1 - family(*dynamics).persistence
        return [dt / decay if decay > 0 else math.inf]

    return variance_estimator(
        name=family.name, model=family, simulate=simulate, time_scales=time_scales
    )(fit)


GARCH, NAGARCH = _declared(Garch, fit_garch), _declared(Nagarch, fit_nagarch)

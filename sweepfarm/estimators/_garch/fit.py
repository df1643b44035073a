"""GARCH(1,1), GJR and NAGARCH by maximum likelihood, with normal or Student's t shocks."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import FINITE, NOT_IDENTIFIED, ON_BOUND, POSITIVE, Flags, Floats, unknown_name
from sweepfarm._numerics import Minimum, covariance
from sweepfarm.estimators._declaration import (
    Estimator,
    Fitter,
    Options,
    Parameters,
    attributes,
    estimator,
)
from sweepfarm.estimators._fit import UNFINISHED, HistoryFit, Remark, warn_and_record
from sweepfarm.estimators._forecasts import last_time
from sweepfarm.estimators._garch.result import RANGES, GarchFit as GarchFit
from sweepfarm.estimators._garch.search import (
    Asymmetry,
    Likelihood,
    maximise as maximise,
    scores as scores,
)
from sweepfarm.estimators._residuals import (
    LARGE_CORRELATION,
    clustering_remarks,
    heavy_tails_in_words,
)
from sweepfarm.estimators._returns.inputs import TRADING_DAYS, checked_returns, checked_step
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.models import Garch, GarchT, GjrGarch, GjrGarchT, Model, Nagarch, NagarchT
from sweepfarm.models._internal import GarchFamily

NAMES = ("mu", "omega", "alpha", "beta", "gamma")
ERRORS = ("robust", "hessian", "outer-product")
SHOCKS = ("normal", "t")
NO_GAIN = 3.0
NO_DYNAMICS = Remark(
    "Constant variance fits about as well, so the dynamics are not determined.",
    NOT_IDENTIFIED,
    "Use a longer history, or else historical_volatility.",
)
_RICHER = (
    "Look for a break, a pattern or bad prices, or try --model gjr-garch --shocks t, or "
    "--model multiscale."
)
_HORIZONS = (1, 2, 5, 10, 21, 42, 63, 126, 252, 504)


class _Kind(NamedTuple):
    asymmetry: Asymmetry
    normal: type[GarchFamily]
    student: type[GarchFamily]


_GARCH = _Kind("none", Garch, GarchT)
_NAGARCH = _Kind("shift", Nagarch, NagarchT)
_GJR = _Kind("threshold", GjrGarch, GjrGarchT)


def fit_garch(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    mean: float | None = None,
    variance0: float | None = None,
    errors: str = "robust",
    shocks: str = "normal",
) -> GarchFit:
    """Fit GARCH(1,1) by maximum likelihood: r = μ + u, h' = ω + α u² + β h.

    Stationarity is not imposed: a persistence of 1 or more is warned of.

    Parameters
    ----------
    log_returns
        The result of `prepare_returns`, or a plain series of log returns.
    dt
        The years between returns, which only annualises: by default their own, or else 1/252.
    mean
        Hold μ at this value, per period.
    variance0
        The first return's variance. By default the variance and the squared shock before the sample
        are mean(u²).
    errors
        "robust" (Bollerslev-Wooldridge), "hessian" or "outer-product".
    shocks
        "normal", or "t" for Student's with unit variance, whose `degrees` are estimated.

    Returns
    -------
    GarchFit
        `mu`, `omega`, `alpha` and `beta`, per period and in the units of the returns.

    Examples
    --------
    >>> from sweepfarm.estimators import fit_garch
    >>> from sweepfarm.models import Garch
    >>> returns = Garch(omega=2e-6, alpha=0.08, beta=0.9).simulate_returns(5000, seed=1)[0]
    >>> fit = fit_garch(returns)
    >>> round(fit.parameters["beta"], 1), fit.doubts
    (0.9, ())
    >>> fit.forecast([1, 21, 252]).shape  # Volatility over a day, a month and a year.
    (3,)
    """
    return _fit(_GARCH, log_returns, dt, mean, variance0, errors, shocks)


def fit_nagarch(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    mean: float | None = None,
    variance0: float | None = None,
    errors: str = "robust",
    shocks: str = "normal",
) -> GarchFit:
    """Fit NAGARCH: h' = ω + α (u + γ√h)² + β h (Fiorentini, León and Rubio 2000, B5).

    Parameters
    ----------
    log_returns, dt, mean, variance0, errors, shocks
        As in `fit_garch`.

    Returns
    -------
    GarchFit
        `mu`, `omega`, `alpha`, `beta` and `gamma`, per period and in the units of the returns.
    """
    return _fit(_NAGARCH, log_returns, dt, mean, variance0, errors, shocks)


def fit_gjr_garch(
    log_returns: ArrayLike,
    *,
    dt: float | None = None,
    mean: float | None = None,
    variance0: float | None = None,
    errors: str = "robust",
    shocks: str = "normal",
) -> GarchFit:
    """Fit GJR-GARCH: h' = ω + (α + γ·[u < 0]) u² + β h (Glosten, Jagannathan and Runkle).

    Parameters
    ----------
    log_returns, dt, mean, variance0, errors, shocks
        As in `fit_garch`.

    Returns
    -------
    GarchFit
        `mu`, `omega`, `alpha`, `beta` and `gamma`, per period and in the units of the returns.
    """
    return _fit(_GJR, log_returns, dt, mean, variance0, errors, shocks)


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


def remarks_on(
    best: Minimum, constant_loss: float, persistence: float, bounded: list[str]
) -> list[Remark]:
    remarks = [] if best.converged else [UNFINISHED]
    if constant_loss - best.value < NO_GAIN:
        remarks.append(NO_DYNAMICS)
    elif persistence >= 1:
        text = f"Persistence is {persistence:.4f}, so there is no long-run variance."
        remarks.append(Remark(text, NOT_IDENTIFIED, "Look for a break, or use a longer step."))
    return remarks + on_bounds(bounded)


def shock_remarks(
    shocks: Floats, dt: float, log_returns: ArrayLike, *, errors_need_normal: bool = False
) -> list[Remark]:
    """Fat tails alone are no fault: the estimates, forecasts and robust errors allow for them."""
    per_day = 1 / (dt * getattr(log_returns, "days_per_year", TRADING_DAYS))
    remarks = clustering_remarks(shocks, per_day, _RICHER, LARGE_CORRELATION)
    if errors_need_normal and (words := heavy_tails_in_words(shocks)):
        remarks.append(Remark(words, "poor-fit", 'Use errors="robust", or GARCH with shocks="t".'))
    return remarks


def on_bounds(names: list[str]) -> list[Remark]:
    text = f"On a bound, and so without a standard error: {', '.join(names)}."
    return [Remark(text, ON_BOUND, "Use a longer history, or a simpler model.")] if names else []


def _check(options: Options) -> None:
    if (shocks := options.get("shocks", "normal")) not in SHOCKS:
        raise unknown_name("kind of GARCH shocks", shocks, SHOCKS)


def _fit(
    kind: _Kind,
    log_returns: ArrayLike,
    dt: float | None,
    mean: float | None,
    variance0: float | None,
    errors: str,
    shocks: str,
) -> GarchFit:
    _check({"shocks": shocks})
    dt, student = checked_step(log_returns, dt, 1 / TRADING_DAYS), shocks == "t"
    returns, centre, scale = standardised(log_returns, mean)
    first = 0.0 if variance0 is None else POSITIVE.check("variance0", variance0) / scale**2
    likelihood = Likelihood(returns, kind.asymmetry, student, first, mean is not None)
    best, rows, variance = likelihood.highest()

    family = kind.student if student else kind.normal
    names, (lower, upper) = ["mu", *family.declared_parameters()], likelihood.box
    free = (best.point > lower) & (best.point < upper)
    spread = chosen_covariance(errors, best.curvature, rows, free)
    units = np.array([scale, scale**2] + [1.0] * (len(names) - 2))
    estimates = best.point * units
    estimates[0] += centre
    bounded = [
        name for name, inside in zip(names[1:], free.tolist()[1:], strict=True) if not inside
    ]
    findings = ""
    if student:
        estimates[-1], units[-1] = 1 / best.point[-1], -1 / best.point[-1] ** 2
        if best.point[-1] == lower[-1]:
            bounded.remove("degrees")
            findings += " The shocks are as good as normal, so degrees is at its highest."
    if kind.asymmetry == "threshold":
        estimates[4] -= estimates[2]
        if free[2]:  # The search's parameter is α + γ, and a constant if it is on its bound.
            spread[4] = (spread[4] if free[4] else 0) - spread[2]
            spread[:, 4] = (spread[:, 4] if free[4] else 0) - spread[:, 2]
        if best.point[2] == 0 and free[4]:  # As is usual for an index.
            bounded.remove("alpha")
            findings += " Only falls raise the variance: alpha is 0, and has no standard error."
        bounded = ["alpha + gamma" if name == "gamma" else name for name in bounded]
    spread = spread * units * units[:, None]
    residuals = (returns - best.point[0]) / np.sqrt(variance[:-1])
    variance = variance * scale**2
    model = family(*estimates[1:].tolist(), variance0=float(variance[-1]), period=dt)
    remarks = remarks_on(best, likelihood.constant_loss, model.persistence, bounded)
    need_normal = not student and errors != "robust"
    remarks += shock_remarks(residuals, dt, log_returns, errors_need_normal=need_normal)
    fit = GarchFit(
        model=model,
        parameters=dict(zip(names, estimates.tolist(), strict=True)),
        standard_errors=dict(zip(names, np.sqrt(spread.diagonal()).tolist(), strict=True)),
        covariance=spread,
        log_likelihood=log_likelihood(best.value, len(returns), scale),
        variance=variance[:-1],
        dt=dt,
        returns_used=len(returns),
        converged=best.converged,
        _shocks=residuals,
        _seen_until=last_time(log_returns),
        **warn_and_record(remarks, log_returns, stacklevel=4),
    )
    return replace(fit, message=(fit.message + findings).strip()) if findings else fit


def term_structure(fit: HistoryFit, returns: Returns) -> object:
    """A fit's forecasts, as a study's output."""
    return "horizon", fit.forecast(_HORIZONS), {"horizon": _HORIZONS}


variance_estimator = partial(
    estimator,
    default_dt=1 / TRADING_DAYS,
    ranges=RANGES,
    truth=lambda true, _: true.parameters if isinstance(true, GarchFamily) else {},
    outputs=attributes("log_likelihood") | {"forecast": term_structure},
    curves=attributes("volatility"),
)


def _declared(kind: _Kind, fit: Fitter) -> Estimator:
    def fitted(parameters: Parameters, variance0: float | None = None) -> GarchFamily:
        _, *dynamics = parameters.values()
        family = kind.student if "degrees" in parameters else kind.normal
        return family(*dynamics, variance0=variance0)

    def simulate(parameters: Parameters, returns: Returns, rng: np.random.Generator) -> Floats:
        model = fitted(parameters, float(returns.log_returns.var()))
        return np.asarray(model.simulate_returns(len(returns), seed=rng, mean=parameters["mu"])[0])

    def time_scales(parameters: Parameters, dt: float) -> list[float]:
        decay = 1 - fitted(parameters).persistence
        return [dt / decay if decay > 0 else math.inf]

    def truth(true: Model, returns: Returns) -> Parameters:
        """GJR's gamma and NAGARCH's are different things."""
        known = true.parameters if isinstance(true, GarchFamily) else {}
        return {k: v for k, v in known.items() if k != "gamma" or isinstance(true, kind.normal)}

    return variance_estimator(
        name=kind.normal.name,
        check=_check,
        model=kind.normal,
        simulate=simulate,
        time_scales=time_scales,
        truth=truth,
    )(fit)


GARCH, NAGARCH = _declared(_GARCH, fit_garch), _declared(_NAGARCH, fit_nagarch)
GJR_GARCH = _declared(_GJR, fit_gjr_garch)

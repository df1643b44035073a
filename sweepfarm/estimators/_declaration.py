"""What an estimator declares about itself, so that bootstraps and studies need not know it."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sweepfarm._core import Floats, InputError, reference_to
from sweepfarm.estimators._fit import HistoryFit
from sweepfarm.estimators._returns.prepare import Returns
from sweepfarm.models import Model, model_class

Parameters = Mapping[str, float]
Options = Mapping[str, Any]
Fitter = Callable[..., HistoryFit]
Simulator = Callable[[Returns, np.random.Generator], Floats]
Refit = Callable[[np.random.Generator], Parameters]
Again = Callable[[Options, Parameters, np.random.Generator], Options]
NOT_NEGATIVE, UNBOUNDED = (0.0, math.inf), (-math.inf, math.inf)


class Dynamics(NamedTuple):
    """A model to simulate, and its shocks' degrees of freedom: infinite if they are normal."""

    model: Model
    degrees: float = math.inf


@dataclass(frozen=True, eq=False)
class Estimator:
    """A fitting function, with the arguments of `estimator`. Calling it fits.

    `residual_refit` makes the residual bootstrap of some returns and options, if there is one.
    """

    function: Fitter
    name: str
    check: Callable[[Options], None] | None
    default_dt: float | None
    model: type[Model] | None
    simulate: Callable[[Parameters, Returns, np.random.Generator], Floats] | None
    time_scales: Callable[[Parameters, float], Iterable[float]] | None
    ranges: Mapping[str, tuple[float, float]] | None
    in_logs: Collection[str]
    truth: Callable[[Model, Returns], Parameters] | None
    outputs: Mapping[str, Callable[..., object]]
    curves: Mapping[str, Callable[..., object]]
    headline: tuple[str, ...]
    degrees: str | None = None
    again: Again | None = None
    residual_refit: Callable[[Returns, Options], Refit] | None = None

    def __call__(self, log_returns: object, **options: object) -> HistoryFit:
        fit = self.function(log_returns, **options)
        if not isinstance(fit, HistoryFit):
            raise InputError(
                f"{self.name} returned a {type(fit).__name__}. Return sweepfarm.estimators."
                "HistoryFit(parameters={...}, dt=returns.dt, returns_used=len(returns))."
            )
        named = fit.parameters.items() if isinstance(fit.parameters, Mapping) else ()
        if not named or not all(type(k) is str and isinstance(v, numbers.Real) for k, v in named):
            raise InputError(
                f"the parameters from {self.name} must be single numbers by name, not "
                f"{fit.parameters!r}."
            )
        if self.model and not isinstance(fit.model, self.model):
            raise InputError(
                f"{self.name} declares the model {self.model.__name__}, but its fit has "
                f"model={fit.model!r}. Give the fit that model, or declare none."
            )
        return fit

    @property
    def default_scheme(self) -> str:
        return "parametric" if self.model or self.simulate else "block"

    def takes(self, option: str) -> bool:
        return option in inspect.signature(self.function).parameters

    def replicate_options(
        self, options: Options, parameters: Parameters, rng: np.random.Generator
    ) -> Options:
        return self.again(options, parameters, rng) if self.again else options

    def check_options(self, options: Options) -> None:
        """Refuse an unknown option, and whatever `check` does, without any data."""
        arguments = list(inspect.signature(self.function).parameters.values())[1:]
        if all(each.kind is not each.VAR_KEYWORD for each in arguments):
            valid = {each.name for each in arguments} - {"dt"}
            for name in sorted(options.keys() - valid):
                listed = ", ".join(sorted(valid)) or "none"
                raise InputError(f"{self.name} has no option {name!r}. It has: {listed}.")
        if self.check:
            self.check(options)

    def source(self, parameters: Parameters, model: Model | None) -> Dynamics | Simulator | None:
        """What `resimulate` draws from, for a fit with these parameters and this model."""
        if self.simulate:
            return partial(self.simulate, parameters)
        degrees = parameters.get(self.degrees or "", math.inf)
        return Dynamics(model, degrees) if self.model and model else None

    def true_values(self, true: Model, returns: Returns) -> Parameters:
        if self.truth:
            return self.truth(true, returns)
        return true.parameters if self.model and isinstance(true, self.model) else {}


def estimator(
    *,
    name: str | None = None,
    check: Callable[[Options], None] | None = None,
    default_dt: float | None = None,
    model: type[Model] | None = None,
    simulate: Callable[[Parameters, Returns, np.random.Generator], Floats] | None = None,
    time_scales: Callable[[Parameters, float], Iterable[float]] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    in_logs: Collection[str] = (),
    truth: Callable[[Model, Returns], Parameters] | None = None,
    outputs: Mapping[str, Callable[..., object]] | None = None,
    curves: Mapping[str, Callable[..., object]] | None = None,
    headline: tuple[str, ...] = (),
    degrees: str | None = None,
    again: Again | None = None,
) -> Callable[[Fitter], Estimator]:
    """Declare more about a function that takes `Returns` and options, and gives a `HistoryFit`.

    Parameters
    ----------
    name
        For messages; by default "module:function".
    check
        Called with the options before any work. It raises `InputError` to refuse them.
    default_dt
        The years between the returns of a plain array, if `bootstrap_estimate` is given no `dt`.
    model
        The class of the fit's `model`. Parametric bootstraps and trials simulate its paths.
    simulate
        In place of those paths in a bootstrap: `simulate(parameters, returns, rng)` gives a log
        return for each of `returns`. They then get the data's daily pattern and ticks.
    time_scales
        `time_scales(parameters, dt)` gives the years over which the fitted dynamics forget. A
        bootstrap's blocks span twenty of the longest. By default they are the model's, and if it
        has none, that which Whittle's method measures on the returns.
    ranges
        Each parameter's (lowest, highest), to which basic intervals are cut; "*" is any other.
    in_logs
        The positive parameters whose basic intervals are reflected in the logarithm.
    truth
        `truth(model, returns)` gives the parameters' true values, in a trial that simulates that
        model. By default they are its own if it is a `model`, and are otherwise unknown.
    outputs, curves
        Further outputs of the study estimate, each a function of the fit and the returns. Curves
        are long, and by default a rolling fit does not store them.
    headline
        The parameters to show when fits are compared; by default all.
    degrees
        The parameter, where a fit has it, that is the degrees of freedom of Student's t shocks. A
        parametric bootstrap gives such shocks to the model's paths.
    again
        `again(options, parameters, rng)` gives the options for one replicate: of a bootstrap of the
        estimates `parameters`, or of a trial if those are empty. It can hold what the data chose,
        or give a fit that simulates its own draws.

    Returns
    -------
    callable
        A decorator. What it returns fits when it is called.
    """
    declared: dict[str, Any] = dict(locals(), outputs=outputs or {}, curves=curves or {})
    declared["model"] = model and model_class(model)
    return lambda fit: Estimator(fit, **{**declared, "name": name or reference_to(fit)})


def attributes(*names: str) -> dict[str, Callable[..., object]]:
    """Outputs or curves that are the fit's attributes of the same names."""
    return {name: lambda fit, _, name=name: getattr(fit, name) for name in names}

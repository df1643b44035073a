"""The ways to fit option quotes. Comparisons, bootstraps and the command all read them here."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sweepfarm._core import InputError
from sweepfarm.calibration._evaluation.refits import LinearRefit, Refit, SearchRefit
from sweepfarm.calibration._past_volatility import garch_volatilities, past_volatility
from sweepfarm.calibration._scales.fit import (
    FAST,
    SLOW,
    TWO,
    Scales,
    fit_fast_scale,
    fit_slow_scale,
    fit_two_scale,
)
from sweepfarm.calibration._scales.result import ScaleFit
from sweepfarm.calibration._search.calibrate import calibrate
from sweepfarm.calibration._surface.kahale import kahale_surface
from sweepfarm.calibration._surface.methods import SURFACES, fit_surface, surface_options
from sweepfarm.calibration._surface.slices.sabr import BETA
from sweepfarm.models._internal import built_in_models, can_be_fitted

_METHOD_OF_LOSS = {"vol": "iv", "price": "ols", "relative": "wrp"}
_OF_EVERY_FIT = ("loss", "weights", "window", "robust")


@dataclass(frozen=True)
class Fitter:
    """One way to fit quotes.

    Attributes
    ----------
    name
        Its `--model`; and that of its study, unless it is a surface.
    function
        Takes the quotes, and keywords. The general search takes a model first.
    options
        What `sweepfarm calibrate` lets a user set for it.
    check
        Refuses bad settings of its study, given by keyword, before any data is read.
    method_of_loss
        Where it has a `method` in place of a `loss`, the one for each loss.
    refit, restore
        Give the problem that each resample repeats, if it can be bootstrapped: from a fit, its
        quotes and its keywords; or from `function`, the model, the quotes and a stored cell.
    compared_as
        Its name in a comparison, if it can take part, with its keywords there under each loss.
    words
        What it is, if a comparison gives its name to another fit.
    surface_method
        If it is a method of `fit_surface`. Those share one study, and one way to be resampled.
    """

    name: str
    function: Callable[..., Any]
    options: Collection[str]
    check: Callable[..., None] = lambda **settings: None
    method_of_loss: Mapping[str, str] = field(default_factory=dict)
    refit: Callable[..., Refit] | None = None
    restore: Callable[..., Refit] | None = None
    compared_as: Mapping[str, Callable[[str], Mapping[str, object]]] = field(default_factory=dict)
    words: str = ""
    surface_method: str = ""


def check_surface(method: object, options: Mapping[str, object]) -> None:
    """Refuse what `fit_surface` would, before any data is read."""
    known = surface_options(method)
    for name in options:
        if name not in known:
            takers = " and ".join(each for each in SURFACES if name in surface_options(each))
            raise InputError(f"the method {method} does not take {name}, which is for {takers}.")
    BETA.check("beta", options.get("beta", 1.0))


def _surface(name: str, method: str) -> Fitter:
    return Fitter(
        name,
        partial(fit_surface, method=method),
        surface_options(method),
        compared_as={name: lambda loss: {}},
        surface_method=method,
    )


def _regression(
    scales: Scales,
    function: Callable[..., ScaleFit],
    *options: str,
    compared_as: Mapping[str, Callable[[str], Mapping[str, object]]],
    words: str = "",
) -> Fitter:
    return Fitter(
        scales.name,
        function,
        (*_OF_EVERY_FIT, "method", "sigma_bar", "moneyness", "prices", *options),
        check=scales.check,
        method_of_loss=_METHOD_OF_LOSS,
        refit=lambda fit, quotes, **_: LinearRefit(fit),
        restore=LinearRefit.restored,
        compared_as=compared_as,
        words=words,
    )


SEARCH = Fitter(
    "calibrate",
    calibrate,
    (*_OF_EVERY_FIT, "hold", "bounds", "feller", "starts"),
    refit=SearchRefit.of,
    restore=SearchRefit.restored,
)
# The fitters with a model of their own. A comparison gives a model's name to the search, so there
# the two-scale regression needs another.
FITTERS = {
    each.name: each
    for each in (
        _regression(FAST, fit_fast_scale, "alpha", "nu", compared_as={}),
        _regression(
            SLOW,
            fit_slow_scale,
            compared_as={SLOW.name: lambda loss: {"method": _METHOD_OF_LOSS[loss]}},
        ),
        _regression(
            TWO,
            fit_two_scale,
            compared_as={"two-step": lambda _: {"sigma_bar": None}},
            words="Gómez's regression",
        ),
        Fitter("kahale", kahale_surface, ("smooth",)),
        _surface("surface", "mixture"),
        _surface("svi", "svi"),
        _surface("sabr", "sabr"),
    )
}
# Rivals in a comparison that fit no quote: Black-Scholes at a volatility from the price history.
FROM_HISTORY = {"historical": past_volatility, "garch": garch_volatilities}


def models_with_formula() -> list[str]:
    """The built-in models that have one, acronyms first as stored comparisons are."""
    models = sorted(built_in_models().values(), key=lambda each: not each.__name__.isupper())
    return [each.name for each in models if each.has_formula()]


def searched_models() -> list[str]:
    """The built-in models that the search can fit."""
    return [name for name, each in built_in_models().items() if can_be_fitted(each)]


def which_fit(labels: Iterable[object]) -> list[str]:
    """For the names in a comparison that mean another fit when they stand alone."""
    fitters = (FITTERS[name] for name in labels if isinstance(name, str) and name in FITTERS)
    return [
        f"here {each.name} is the least-squares search; "
        f"{each.words} is {' or '.join(each.compared_as)}"
        for each in fitters
        if each.words
    ]


def compared_fitters() -> dict[str, Fitter]:
    return {name: each for each in FITTERS.values() for name in each.compared_as}

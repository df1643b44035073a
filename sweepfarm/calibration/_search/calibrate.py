"""Fit any model that has a price formula, or fixed draws, to option quotes."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sweepfarm._core import InputError, unknown_name
from sweepfarm.calibration._search.outcome import outcome
from sweepfarm.calibration._search.problem import Problem
from sweepfarm.calibration._search.result import Calibration
from sweepfarm.calibration._search.space import SearchSpace
from sweepfarm.calibration._search.starts import Search
from sweepfarm.calibration._search.window import Window
from sweepfarm.calibration._tables import Quotes
from sweepfarm.calibration._targets import Targets
from sweepfarm.models import Model, model_class
from sweepfarm.models._internal import can_be_fitted


def calibrate(
    model: str | type[Model],
    quotes: Quotes,
    *,
    loss: str = "vol",
    fixed: Mapping[str, object] | None = None,
    weights: ArrayLike | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    feller: bool = False,
    start: Model | Mapping[str, float] | None = None,
    starts: int | None = None,
    window: int | None = None,
    robust: bool = False,
) -> Calibration:
    """Fit a model to one day's quotes, or a window of days, by bounded Levenberg-Marquardt.

    Parameters
    ----------
    model
        A name such as "heston" or "my_module:MyModel", or a model's class.
    quotes
        A DataFrame, or a mapping of arrays, with the columns strike, tau, kind, price and spot, and
        rate and dividend where they are not zero.
    loss
        What is squared and summed: errors in implied volatility ("vol"), in price ("price"), or in
        price over the market's ("relative").
    fixed
        Parameters to hold, by name.
    weights
        One factor for each quote's squared error, or the name of a column of them. "spread" divides
        each error by the quote's bid-ask spread. "vega" multiplies a squared error in volatility by
        the vega, and divides an error in price by it.
    bounds
        (lower, upper) by name, in place of the model's own.
    feller
        Whether to require 2κθ ≥ ξ², for each of the model's `feller_conditions`.
    start
        A model, or some parameters by name. By default the start is derived from the quotes.
    starts
        How many starts to try. By default the model's own guesses; and up to four more if they
        disagree, or the best does not converge, is on a bound, is not identified or fits poorly.
        With a `start`, only if that does not converge.
    window
        Fit the last so many dates of the quotes together. Each has its own state, such as Heston's
        v0, and they share the other parameters. The result is the last date's.
    robust
        Minimise Cauchy's loss, Σ c² log(1 + r²/c²), in which a gross error r has almost no say. c
        is 3.5 times the median error.

    Returns
    -------
    Calibration
        The fitted model, with its standard errors, its prices and volatilities, and any doubts.

    Examples
    --------
    >>> from sweepfarm.calibration import calibrate
    >>> from sweepfarm.market import prepare_quotes, simulate_quotes
    >>> fit = calibrate("heston", prepare_quotes(simulate_quotes(days=1)))
    >>> round(fit.model.v0, 3), round(fit.model.rho, 1), fit.doubts  # Truly 0.04 and -0.7.
    (0.04, -0.7, ())
    """
    check_search(starts, robust)
    for label, given in (("fixed", fixed), ("bounds", bounds)):
        if not isinstance(given, Mapping | None):
            raise InputError(f"{label} must be a dict by parameter name, not {given!r}.")
    model = model_class(model)
    if not can_be_fitted(model):
        raise InputError(
            f"{model.name} has no price formula, so it cannot be fitted to quotes. Choose one "
            "that has, such as 'heston', or 'fast-scale' for exp-OU volatility."
        )
    chosen = Window.of(quotes, window, weights, loss)
    targets, day = chosen.targets, chosen.day[chosen.used]
    given = _given_start(model, start)
    is_whole = given.keys() == model.declared_parameters().keys()
    days = [targets.take(day == at) for at in range(day.max() + 1)] if day.any() else [targets]
    *earlier, guessed = ({} if is_whole else _guess(model, each) for each in days)
    spot = float(targets.options.spot.mean())
    space = SearchSpace(model, fixed or {}, bounds or {}, feller, starts=guessed | given, spot=spot)
    given = space.in_order(given)
    problem = Problem(space, targets, loss, day)
    states = [space.start(given, each) for each in earlier]
    usual = {
        n: each.start for n, each in model.declared_parameters().items() if each.start is not None
    }
    others = model.other_guesses(usual | guessed) if start is None else []
    points = (problem.point([*states, space.start(given, guessed | e)]) for e in ({}, *others))
    declared = list({each.tobytes(): each for each in points}.values())

    search = Search(problem)
    best = search.run(declared, starts, is_given=start is not None, robust=robust)
    if not math.isfinite(best.loss):
        first = problem.models(declared[0])[-1]
        first.price_options(targets.options)  # If the model refused, let it say why.
        raise InputError(
            f"{first} gives no finite prices for these quotes. Give another start or bounds."
        )
    taken = sorted(space.fixed.keys() & guessed.keys() - given.keys() - (fixed or {}).keys())
    return outcome(chosen, problem, search, best, taken)


def check_search(starts: object, robust: object) -> None:
    if starts is not None and not (isinstance(starts, int | np.integer) and starts >= 1):
        raise InputError(f"starts must be a whole number, at least 1, not {starts!r}.")
    if robust not in (True, False):
        raise InputError(f"robust must be true or false, not {robust!r}.")


def _given_start(model: type[Model], start: Model | Mapping[str, float] | None) -> dict[str, float]:
    declared = model.declared_parameters()
    if not isinstance(start, Model | Mapping | None):
        raise InputError(f"start must be a model or a dict by parameter name, not {start!r}.")
    values = start.parameters if isinstance(start, Model) else start or {}
    for name in values:
        if name not in declared:
            raise unknown_name(f"parameter of {model.name} in start:", name, declared)
    return {name: declared[name].check(f"the start for {name}", values[name]) for name in values}


def _guess(model: type[Model], targets: Targets) -> dict[str, float]:
    has_vol = np.isfinite(targets.vol)
    known = targets if has_vol.all() else targets.take(has_vol)
    return model.guess(known.options, known.vol) if len(known) else {}
